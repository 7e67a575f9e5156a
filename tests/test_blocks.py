"""Steps that work in blocks to save memory, on tables large enough to need several."""

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.algebra import orthonormal
from quantletqfr.common import column_blocks, fewer_rows
from quantletqfr.inference.aspects import reader_for
from quantletqfr.inference.ties import repeated_values
from quantletqfr.model.structure import Working


@pytest.fixture(scope="module")
def table():
    rows = np.random.default_rng(0).gamma(2, size=(9000, 130))
    assert len(column_blocks(rows)) > 2
    return rows


def test_fewer_rows_keep_the_sums_of_products(table):
    short = fewer_rows(table)
    assert len(short) < len(table) / 10
    np.testing.assert_allclose(short.T @ short, table.T @ table)


def test_fewer_rows_keep_a_tiny_difference_between_columns(table):
    alike = table[:, :1] + 1e-9 * table[:, 1:3]
    short = fewer_rows(alike)
    assert np.linalg.norm(short @ [1, -1]) == pytest.approx(np.linalg.norm(alike @ [1, -1]), rel=1e-5)


def test_recurring_values_are_counted_across_blocks(table):
    curves = np.sort(table[:, :5].round(1))
    values, shares = repeated_values(curves, np.full(5, 0.2), np.full(len(curves), 1 / len(curves)))
    expected = pd.Series(curves.ravel()).value_counts(normalize=True).sort_index()
    expected = expected[expected >= 0.001]
    np.testing.assert_array_equal(values, expected.index)
    np.testing.assert_allclose(shares, expected)


def test_residuals_are_those_of_generalised_least_squares(table):
    ratio, design = 0.7, np.c_[np.ones(len(table)), np.linspace(0, 1, len(table)) ** 2]
    values, vectors = np.linalg.eigh(np.eye(3) + ratio)
    whitening = vectors / np.sqrt(values) @ vectors.T
    x, y = ((whitening @ each.reshape(-1, 3, each.shape[1])).reshape(each.shape) for each in (design, table))
    working = Working(np.ones(len(table)), np.arange(len(table)) // 3, ratio)
    expected = y - x @ np.linalg.lstsq(x, y)[0]
    np.testing.assert_allclose(working.residuals(table, orthonormal(x)), expected, atol=1e-10)


def test_every_curve_is_read(table):
    curves, p = np.sort(table), np.arange(1, 131) / 131
    reader = reader_for(curves.mean(axis=0), p, np.ones(130, bool))
    values = reader.read(curves)
    np.testing.assert_allclose(np.abs(values[:, 0]), curves.mean(axis=1))
    np.testing.assert_array_equal(values[:, 4:], curves[:, reader.points])


def test_a_large_fit_does_not_depend_on_the_order_of_its_subjects(table):
    covariates = pd.DataFrame({"x": np.random.default_rng(1).lognormal(size=len(table))})
    values = table * (1 + covariates[["x"]].to_numpy())
    first, second = (
        qfr.fit(
            "x",
            qfr.Samples.from_arrays(values[::step]),
            covariates[::step].reset_index(drop=True),
            basis="gaussian",
            random_state=0,
        )
        for step in (1, -1)
    )
    costs = [fit.r_squared() - fit.r_squared(cross_validated=True) for fit in (first, second)]
    assert costs[0] > 0
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)
