"""Single steps of the model and the inference, on plain arrays, against closed forms and known truths."""

import numpy as np
import pytest
from scipy import signal, stats

from quantletqfr.inference.bands import factor_p_value
from quantletqfr.inference.distributions import with_tails
from quantletqfr.inference.moments import gaussianity, probability_score
from quantletqfr.inference.profile import profile_residuals
from quantletqfr.model.convergence import convergence
from quantletqfr.model.covariance import draw_adaptive_covariance, spread_ratio
from quantletqfr.model.empirical_bayes import energy_clusters
from quantletqfr.model.priors import SpikeSlabPrior
from quantletqfr.model.sampler import Options, sample_posterior

P = np.arange(1, 1025) / 1025


@pytest.mark.parametrize("place", range(6))
def test_the_factor_test_of_independent_points_is_sidaks_wherever_the_effect_lies(place):
    draws = np.random.default_rng(0).normal(size=(6, 40_000, 2))
    draws[place] += [2, -2]
    exact = 1 - stats.chi2(2).cdf(8) ** 6
    assert factor_p_value(np.split(draws, 3)) == pytest.approx(exact, abs=0.01)


def test_the_probability_score_of_normal_draws_is_the_two_sided_p_value():
    z = np.array([-2.5, -1, 0, 0.5, 1.96])
    draws = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)[:, None] + z
    np.testing.assert_allclose(probability_score(draws), 2 * stats.norm.sf(np.abs(z)), atol=5e-4)


@pytest.mark.parametrize("law", [stats.norm(), stats.logistic(5, 3), stats.laplace()])
def test_extrapolated_tails_reach_about_as_far_as_the_true_ones(law):
    curve = law.ppf(P)
    (whole,), p = with_tails(curve[None], P)
    low, high = p <= P[0], p >= P[-1]
    ours = [np.trapezoid(curve[0] - whole[low], p[low]), np.trapezoid(whole[high] - curve[-1], p[high])]
    true_excess = law.expect(lambda value: value - curve[-1], lb=curve[-1])  # each law is symmetric
    np.testing.assert_allclose(ours, true_excess, rtol=0.25)


def test_gaussianity_is_the_squared_correlation_with_normal_scores():
    curves = np.array([P, stats.expon.ppf(P), stats.t(3).ppf(P)])
    expected = [stats.pearsonr(curve, stats.norm.ppf(P)).statistic ** 2 for curve in curves]
    np.testing.assert_allclose(gaussianity(curves, P), expected)


def test_the_scales_of_residuals_make_up_for_what_the_fit_absorbs():
    rng = np.random.default_rng(0)
    design, curves = rng.normal(size=(12, 6)), rng.normal(0, 3, (12, 4000))
    hat = design @ np.linalg.pinv(design)
    profile = profile_residuals(
        curves,
        np.linspace(0.1, 0.9, 4000),
        lambda rows: hat[rows] @ curves,
        np.diag(hat),
        lambda sizes, *_: (None, np.ones_like(sizes)),
    )
    assert np.sum(profile.scales**2, axis=0).mean() == pytest.approx(3**2, rel=0.05)


def test_ignoring_a_positive_correlation_understates_a_sum_and_overstates_a_difference():
    residuals = np.linalg.cholesky([[1, 0.8], [0.8, 1]]).T
    ratio = spread_ratio(residuals, np.array([[1, 1], [1, -1], [1, 0]]))
    np.testing.assert_allclose(ratio, np.sqrt([2 / 3.6, 2 / 0.4, 1]))


def test_the_adaptive_variance_of_one_coefficient_has_the_posterior_of_a_flat_prior_on_its_sd():
    rng, squares, count = np.random.default_rng(0), np.full((4000, 1, 1), 7.0), 10
    variance = np.ones_like(squares)
    for _ in range(30):
        variance = draw_adaptive_covariance(squares, count, variance, 1e-9, rng)
    assert stats.kstest((squares / variance).ravel(), stats.chi2(count - 1).cdf).statistic < 0.03


@pytest.mark.parametrize("prior", ["spike_slab", "horseshoe"])
def test_with_many_subjects_the_full_covariance_is_that_of_the_residuals(prior):
    rng, units = np.random.default_rng(0), np.array([10, 1, 0.1, 0.01])
    design = np.c_[np.ones(1000), rng.normal(size=1000)]
    response = design @ rng.normal(size=(2, 4)) + rng.normal(size=(1000, 4)) + rng.normal(size=(1000, 1))
    options = Options(
        prior=prior, covariance="full", errors="normal", draws=400, burn=50, variance_prior=1e-6
    )
    posterior = sample_posterior(design, response * units, options, energy=units**2, rng=rng)
    residuals = response - design @ np.linalg.lstsq(design, response)[0]
    found = posterior.covariance.mean(axis=0) / np.outer(units, units)
    np.testing.assert_allclose(found, np.cov(residuals.T), rtol=0.04)


def test_the_slab_has_the_variance_of_the_effects_that_are_not_zero():
    rng, errors = np.random.default_rng(0), np.full((2, 5000), 0.3)
    effects = rng.normal(0, 2, errors.shape) * (rng.random(errors.shape) < 0.4)
    prior = SpikeSlabPrior(rng.normal(effects, errors), errors, np.ones(5000), 2)
    np.testing.assert_allclose(1 / prior.precision[0, 1, 2:], 2**2, rtol=0.1)


def test_functions_share_a_cluster_when_their_energies_share_a_power_of_ten():
    energy = np.array([1, 0.2, 0.09, 0.02, 0.003, 2e-5, 2e-6, 1e-12])
    assert energy_clusters(energy).tolist() == [0, 0, 1, 1, 2, 3, 4, 4]


def test_convergence_reports_the_worst_column():
    draws = np.random.default_rng(0).normal(size=(4, 5000, 3))
    draws[..., 1] = signal.lfilter([1], [1, -0.8], draws[..., 1])
    r_hat, ess = convergence(draws.reshape(-1, 3), 4)
    assert r_hat < 1.01 and ess == pytest.approx(20_000 * (1 - 0.8) / (1 + 0.8), rel=0.15)

    draws[0, :, 2] += 1  # one chain strays, so two of the eight half-chains lie one sd from the others
    r_hat, _ = convergence(draws.reshape(-1, 3), 4)
    assert r_hat == pytest.approx(np.sqrt(1 + np.var([1, 1, 0, 0, 0, 0, 0, 0], ddof=1)), abs=0.02)
