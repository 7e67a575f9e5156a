"""Bands, tests and distributions on plain arrays: properties, and brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from quantletqfr.inference import distributions
from quantletqfr.inference.bands import factor_p_value, largest_deviations, summarise_curve
from quantletqfr.inference.moments import moments
from quantletqfr.inference.valid import nearest_monotone

seeds = st.integers(0, 10**6)
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@quick
@given(seeds, st.sampled_from([0.01, 0.05, 0.1, 0.5]), st.integers(150, 400))
def test_a_point_is_flagged_exactly_when_the_joint_band_leaves_out_zero(seed, alpha, count):
    draws = np.random.default_rng(seed).normal(np.linspace(-5, 5, 30), size=(count, 30))
    draws[:, 3] = 0
    table = summarise_curve(draws, largest_deviations(draws), alpha)
    assert np.array_equal(table["simbas"] < alpha, (table["joint_lower"] > 0) | (table["joint_upper"] < 0))
    inside = (table["joint_lower"] - 1e-9 <= draws) & (draws <= table["joint_upper"] + 1e-9)
    assert inside.all(axis=1).mean() >= 1 - alpha
    assert table["simbas"].min() > 0 and table["simbas"][3] == 1


def test_the_factor_test_at_one_point_is_the_chi_squared_test():
    covariance, mean = np.array([[1, 0.6, 0], [0.6, 2, 0], [0, 0, 1e-12]]), np.array([1.5, -1, 1e-6])
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 50_000, method="cholesky")
    exact = stats.chi2(3).sf(mean @ np.linalg.solve(covariance, mean))
    assert factor_p_value([draws[None]]) == pytest.approx(exact, abs=0.005)


@quick
@given(seeds)
def test_moments_are_those_of_the_values(seed):
    values = np.sort(np.random.default_rng(seed).gamma(2, size=50))
    expected = [values.mean(), values.std(), stats.skew(values), stats.kurtosis(values, fisher=False)]
    np.testing.assert_allclose(moments(values[None])[0], expected)


@quick
@given(seeds)
def test_pinned_isotonic_regression_is_the_constrained_optimum(seed):
    curve, pinned = np.random.default_rng(seed).normal(size=9), np.isin(np.arange(9), [0, 5])
    curve[pinned] = -0.5, 0.5
    rules = [{"type": "ineq", "fun": np.diff}, {"type": "eq", "fun": lambda q: (q - curve)[pinned]}]
    brute = optimize.minimize(lambda q: np.sum((q - curve) ** 2), curve, constraints=rules, tol=1e-12).x
    np.testing.assert_allclose(nearest_monotone(curve[None], pinned)[0], brute, atol=1e-5)


@quick
@given(seeds)
def test_any_curve_gives_a_valid_distribution(seed):
    wild = np.cumsum(np.random.default_rng(seed).normal(0.02, 0.3, size=(3, 99)), axis=1)
    curves, p = distributions.with_tails(
        np.clip(nearest_monotone(wild), 0, 2), np.arange(1, 100) / 100, (0, 2)
    )
    values, atoms = np.linspace(-1, 3, 81), np.array([0.0, 2.0])
    cdf, density = distributions.cdf(curves, p, values), distributions.density(curves, p, values, atoms)
    assert (np.diff(cdf) >= 0).all() and (cdf[:, 0] == 0).all() and (cdf[:, -1] == 1).all()
    np.testing.assert_allclose(
        0.05 * density.sum(axis=1) + distributions.masses(curves, p, atoms).sum(axis=1), 1
    )
