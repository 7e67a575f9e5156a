"""Samples from quantile matrices and histograms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from quantletqfr import Samples

RAW = np.random.default_rng(0).gamma(3, 10, size=(4, 500))


def test_quantiles_make_a_round_trip():
    samples = Samples.from_arrays(RAW, subjects=list("abcd"))
    again = Samples.from_quantiles(samples.at(samples.p), sizes=samples.sizes[::-1])
    assert again.sizes.equals(samples.sizes)
    assert_allclose(again.p, samples.p)
    assert_allclose(again.quantiles, samples.quantiles)


def test_uneven_quantiles_are_joined_by_lines_within_a_symmetric_range():
    p = [0.02, 0.1, 0.5, 0.6, 0.95]
    given = np.quantile(RAW, p, axis=1).T
    samples = Samples.from_quantiles(given, p)
    assert_allclose(samples.p[[0, -1]], [0.05, 0.95])
    assert_allclose(samples.quantiles, [np.interp(samples.p, p, row) for row in given])
    assert_allclose(samples.select([3]).quantiles, samples.quantiles[[3]])
    assert "5 quantiles each" in repr(samples)
    assert Samples.from_quantiles(given, p, sizes=9).p[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    "quantiles, p, options, message",
    [
        ([[1, 2, 3]], None, {}, "with p="),
        (pd.DataFrame({"q10": [1], "q90": [2]}), None, {}, "'q10', 'q90' are not probabilities"),
        ([[1, 2, 3]], [0.1, 0.9], {}, "2 values for 3 columns"),
        ([[1, 2]], [10, 90], {}, "Divide percentages"),
        ([[1, 2]], [0.9, 0.1], {}, "must increase"),
        ([[1, 2]], [0.5, 0.9], {}, "both sides of the median"),
        ([1, 2], [0.1, 0.9], {}, "a row for each subject"),
        ([[1, 2], [3]], [0.1, 0.9], {}, "equally long"),
        ({"a": [1, 2], "b": [4, 3]}, [0.1, 0.9], {}, "fall as p rises.*'b'"),
        ({"a": [1, 2], "b": [None, 3]}, [0.1, 0.9], {}, "missing quantiles.*'b'"),
        ({"a": [1, np.inf]}, [0.1, 0.9], {}, "subject 'a'.*infinite"),
        ({"a": [1, 2]}, [0.1, 0.9], {"sizes": {"b": 10}}, "no usable sizes.*'a'"),
        ({"a": [1, 2]}, [0.1, 0.9], {"sizes": [10, 20]}, "2 numbers for 1 subject"),
        ({"a": [1, 2]}, [0.1, 0.9], {"subjects": ["b"]}, "have ids already"),
    ],
)
def test_bad_quantiles(quantiles, p, options, message):
    with pytest.raises(ValueError, match=message):
        Samples.from_quantiles(quantiles, p, **options)


@pytest.mark.parametrize("bins", [5, 40, 2_000])
def test_a_histogram_is_off_by_less_than_a_bin(bins):
    counts, edges = zip(*(np.histogram(row, bins) for row in RAW), strict=True)
    error = Samples.from_histograms(counts, edges).quantiles - Samples.from_arrays(RAW).quantiles
    assert np.all(np.abs(error).max(axis=1) < np.diff(edges).max(axis=1))


def test_shares_with_sizes_are_counts():
    counts, edges = np.array([[10, 0, 30], [5, 20, 25]]), [0, 1, 5, 6]
    shares = counts / counts.sum(axis=1, keepdims=True)
    samples = Samples.from_histograms(shares, edges, sizes=[40, 50])
    assert_allclose(samples.quantiles, Samples.from_histograms(counts, edges).quantiles)
    assert samples.values(0).mean() == pytest.approx((10 * 0.5 + 30 * 5.5) / 40)


def test_huge_counts_give_the_piecewise_uniform_distribution():
    samples = Samples.from_histograms([[10**12, 3 * 10**12]], [0, 1, 2])
    assert samples.sizes[0] == 4 * 10**12
    assert_allclose(samples.quantiles[0], np.interp(samples.p, [0, 0.25, 1], [0, 1, 2]), atol=1e-9)


@pytest.mark.parametrize(
    "counts, edges, message",
    [
        ([3, 4], [0.5, 1.5], "Give 3 edges"),
        ([3, 4], [0, 1, np.inf], "Close an open bin"),
        ([3, 4], [0, 1, 1], "must increase"),
        ([3, -4], [0, 1, 2], "negative counts.*'b'"),
        ([0, 0], [0, 1, 2], "only empty bins.*'b'"),
        ([0, 1], [0, 1, 2], "only one value: 'b'"),
        ([0.4, 0.6], [0, 1, 2], "not whole numbers.*'b'.*sizes="),
        ([3, np.nan], [0, 1, 2], "missing counts.*'b'"),
    ],
)
def test_bad_histograms(counts, edges, message):
    with pytest.raises(ValueError, match=message):
        Samples.from_histograms({"a": [2, 2], "b": counts}, edges)
