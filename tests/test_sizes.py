"""Subjects with unequal numbers of values are compared fairly, or the summary says that they may not be."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import quantletqfr as qfr
from quantletqfr.data.sizes import size_bias

pytestmark = pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")
QUICK = {"basis": "gaussian", "draws": 100, "random_state": 0}


def record(rng, size, correlation=0.97):
    shocks = rng.normal(size=size + 200) * np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], shocks)[200:]


def summary_of(values, brief, **options):
    table = pd.DataFrame({"brief": brief})
    return qfr.fit("brief", qfr.Samples.from_arrays(values), table, **QUICK | options).summary(permutations=0)


def test_the_estimated_bias_is_that_of_exponential_order_statistics():
    rng = np.random.default_rng(0)
    few = np.arange(400) % 2
    samples = qfr.Samples.from_arrays([rng.exponential(size=10 if brief else 400) for brief in few])

    def expected(m):
        return np.interp(samples.p, np.arange(1, m + 1) / (m + 1), np.cumsum(1 / np.arange(m, 0, -1)))

    found = size_bias(samples, samples.p).weighted(few[None] / 200)[0]
    np.testing.assert_allclose(found, expected(10) - expected(400), atol=0.04)


def test_the_donors_parts_give_the_corrections_own_variance():
    rng = np.random.default_rng(1)
    p = np.array([0.9])
    steps = []
    variances = []
    for _ in range(200):
        samples = qfr.Samples.from_arrays([record(rng, size) for size in [40, 160] * 15])
        bias = size_bias(samples, p)
        steps.append(bias.steps.item())
        variances.append(np.sum(bias.parts**2))
    assert np.sqrt(np.mean(variances)) == pytest.approx(np.std(steps), rel=0.2)


def test_the_corrections_error_reaches_the_standard_error():
    """The short records' mean has two independent errors: their own, and that of the donors' correction."""
    rng = np.random.default_rng(2)
    is_long = np.arange(70) < 10
    samples = qfr.Samples.from_arrays([record(rng, 1000 if long else 50) for long in is_long])
    fit = qfr.fit("long", samples, pd.DataFrame({"long": is_long}), **QUICK | {"basis": "pointwise"})
    at = 1000
    bias = size_bias(samples, fit.p)
    corrected = (samples.at(fit.p).to_numpy() - bias.loads @ bias.steps)[~is_long, at]
    own = corrected.std(ddof=1) / np.sqrt(60)
    donated = bias.loads[~is_long].mean() * np.linalg.norm(bias.parts[:, 0, at])
    assert donated > 0.4 * own
    assert fit.effect("Intercept")["sd"].iloc[at] == pytest.approx(np.hypot(own, donated), rel=0.01)


MAKERS = {
    "consecutive": lambda rng, brief: record(rng, 100 if brief else 500),
    "spaced": lambda rng, brief: record(rng, 500)[:: 5 if brief else 1],
    "independent": lambda rng, brief: rng.negative_binomial(
        2, 2 / 3, rng.integers(30, 60) * (1 if brief else 10)
    ),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_unequal_records_make_no_effect(kind):
    rng = np.random.default_rng(3)
    brief = np.arange(60) % 2
    sets = [[MAKERS[kind](rng, each) for each in brief] for _ in range(40)]
    p_values = np.array([summary_of(values, brief).loc["brief", "omnibus_p"] for values in sets])
    assert np.mean(p_values < 0.05) <= 0.15
    samples = qfr.Samples.from_arrays(sets[0])
    assert size_bias(samples, samples.p).values_are == kind


def test_a_true_change_of_spread_survives_the_correction():
    rng = np.random.default_rng(4)
    brief = np.arange(400) % 2
    values = [(1 + 0.5 * each) * MAKERS["consecutive"](rng, each) for each in brief]
    fit = qfr.fit("brief", qfr.Samples.from_arrays(values), pd.DataFrame({"brief": brief}), **QUICK)
    long_curve = np.mean([np.quantile(own, [0.1, 0.9]) for own in values[::2]], axis=0)
    found = np.ptp(fit.effect("brief", p=[0.1, 0.9])["mean"])
    assert found == pytest.approx(0.5 * np.ptp(long_curve), rel=0.2)


def test_the_summary_says_that_a_bias_was_removed_only_when_it_was():
    rng = np.random.default_rng(5)
    brief = np.arange(100) % 2
    values = [MAKERS["consecutive"](rng, each) for each in brief]
    in_order = " ".join(summary_of(values, brief).attrs["notes"])
    assert "That bias was removed, taking the values as consecutive" in in_order
    assert "remains" not in in_order

    without_order = " ".join(summary_of([np.sort(own) for own in values], brief).attrs["notes"])
    assert "was removed" not in without_order
    assert "a bias remains" in without_order
    assert "in the order in which they were measured" in without_order

    of_the_paper = " ".join(summary_of(values, brief, covariance="diagonal").attrs["notes"])
    assert "was removed" not in of_the_paper


def test_sizes_that_merely_vary_bring_no_caution():
    rng = np.random.default_rng(6)
    values = [np.sort(record(rng, size)) for size in rng.integers(100, 500, 40)]
    assert "remains" not in " ".join(summary_of(values, np.arange(40) % 2).attrs["notes"])


def test_the_order_of_independent_values_does_not_matter():
    rng = np.random.default_rng(7)
    brief = np.arange(30) % 2
    values = [rng.gamma(2, size=rng.integers(20, 200)) for _ in brief]
    shuffled, ordered = (summary_of(each, brief) for each in (values, [np.sort(own) for own in values]))
    assert shuffled.loc["brief", "omnibus_p"] == ordered.loc["brief", "omnibus_p"]


def test_three_tiny_subjects_set_neither_the_range_nor_the_effect():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": np.arange(160) % 2})
    sizes = np.r_[2, 2, 2, np.full(157, 50)]
    values = [rng.normal(size=m) * (1 + x) for m, x in zip(sizes, table["x"], strict=True)]
    fit = qfr.fit("x", qfr.Samples.from_arrays(values), table, basis="pca", random_state=0)
    levels = [0.1, 0.5, 0.9]
    assert fit.p[0] == pytest.approx(1 / 51)
    np.testing.assert_allclose(fit.effect("x", p=levels)["mean"], stats.norm.ppf(levels), atol=0.15)


def test_the_longest_record_alone_does_not_correct_everyone_else():
    """A step with one donor is noisy, and has no residual to show it."""
    rng = np.random.default_rng(7)
    sizes = np.r_[rng.integers(100, 300, 99), 330]
    samples = qfr.Samples.from_arrays([rng.lognormal(size=size) for size in sizes])
    top_step = size_bias(samples, samples.p).loads[:, -1]
    assert 1 <= np.count_nonzero(top_step) <= 10
