"""The sampler against closed forms, exact enumeration and statsmodels."""

import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats

from quantletqfr.dependence.kinds import choose_dependence
from quantletqfr.model import coefficients as coefficient_step
from quantletqfr.model.covariance import draw_inverse_wishart
from quantletqfr.model.empirical_bayes import empirical_bayes, least_squares
from quantletqfr.model.estimation import Shrinking, draw_posterior
from quantletqfr.model.likelihood import collect_sums, normal_equations, whiten
from quantletqfr.model.options import Options
from quantletqfr.model.priors import HorseshoePrior
from quantletqfr.model.structure import Structure

PRIORS = ["spike_slab", "flat", "horseshoe"]


def regression(seed, n=30, size=3):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(n, 1))
    design = np.c_[np.ones(n), 50 + shared + 0.7 * rng.normal(size=(n, 2))]
    noise = rng.normal(size=(n, size)) + rng.normal(size=(n, 1))
    return design, (design @ rng.normal(size=(3, size)) + noise) * 10.0 ** -np.linspace(0, 3, size)


def run(design, response, groups=None, seed=0, **options):
    energy, rng = response.var(axis=0), np.random.default_rng(seed)
    model, shrinking = (
        Options(**{"covariance": "diagonal"} | options),
        Shrinking(energy, 2, np.eye(len(energy))),
    )
    return draw_posterior(
        design, response, model, Structure(choose_dependence(len(design), groups)), shrinking, rng
    )


@pytest.mark.parametrize(("covariance", "size"), [("diagonal", 3), ("full", 3), ("full", 35)])
def test_flat_prior_gives_the_t_posterior_of_least_squares(covariance, size):
    design, response = regression(1, size=size)
    posterior = run(design, response, prior="flat", covariance=covariance, draws=4000, variance_prior=1e-6)
    estimates, errors = least_squares(design, response)
    t = (posterior.coefficients - estimates) / errors
    distances = [stats.kstest(t[:, a, k], stats.t(27).cdf).statistic for a in range(3) for k in range(3)]
    assert max(distances) < 0.04


def test_variances_have_the_inverse_gamma_posterior():
    design, response = regression(2)
    posterior = run(design, response, prior="flat", draws=4000, variance_prior=1e-6)
    squares = np.linalg.lstsq(design, response)[1]
    assert stats.kstest((squares / posterior.covariance).ravel(), stats.chi2(27).cdf).statistic < 0.02


def test_inverse_wishart_agrees_with_scipy():
    scale, rng = np.array([[2, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 3]]), np.random.default_rng(0)
    ours = draw_inverse_wishart(np.tile(scale, (10000, 1, 1)), 7, rng)
    theirs = stats.invwishart(7, scale).rvs(10000, random_state=rng)
    assert stats.ks_2samp(ours.reshape(-1, 9), theirs.reshape(-1, 9)).statistic.max() < 0.03


def enumerate_models(design, response, covariance, slab, share):
    """The posterior mean and inclusion probability of each coefficient, by visiting every model."""
    columns = np.kron(design, np.eye(response.shape[1]))
    weighted = np.linalg.solve(covariance, columns)
    gram, cross = columns.T @ weighted, weighted.T @ response.ravel()
    optional, logs, means, members = np.isfinite(slab).ravel(), [], [], []
    for choice in itertools.product([False, True], repeat=optional.sum()):
        inside = np.ones(slab.size, dtype=bool)
        inside[optional] = choice
        precision = (gram + np.diag(1 / slab.ravel()))[np.ix_(inside, inside)]
        mean = np.zeros(slab.size)
        mean[inside] = np.linalg.solve(precision, cross[inside])
        prior = (
            stats.bernoulli(share).logpmf(choice).sum() - np.log(slab.ravel()[inside & optional]).sum() / 2
        )
        logs.append(prior + (mean @ cross - np.linalg.slogdet(precision)[1]) / 2)
        means.append(mean)
        members.append(inside)
    weights = special.softmax(logs)
    return (weights @ means).reshape(slab.shape), (weights @ members).reshape(slab.shape)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("route", ["diagonal", "full", "full, a row at a time"])
def test_spike_and_slab_agrees_with_exact_enumeration(route, grouped, monkeypatch):
    rng, n, chains, full = np.random.default_rng(3), 18, 400, route != "diagonal"
    if "row" in route:
        monkeypatch.setattr(coefficient_step, "LARGEST_JOINT_DRAW", 0)
    design = np.c_[np.ones(n), rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=(n, 2))]
    within = np.diag([1.0, 2.0, 0.5]) + full * 0.4 * (1 - np.eye(3))
    between = np.diag([0.5, 0.4, 1.0]) - full * 0.2 * (1 - np.eye(3))
    groups, weights = np.repeat(np.arange(5), [2, 3, 3, 4, 6]), rng.uniform(0.5, 1.5, n)
    response = design @ [[1, 0, 2], [0.5, 0.5, 0], [0, 0, 0.3]] + rng.normal(size=(n, 3))
    slab = np.full((3, 3), np.inf)
    slab[1:, 1:] = [[0.5, 1.0], [2.0, 0.3]]
    covariance = np.kron(np.diag(1 / weights), within) + grouped * np.kron(groups[:, None] == groups, between)
    mean, inclusion = enumerate_models(design, response, covariance, slab, 0.4)

    def stack(matrix):
        return np.array([matrix if full else np.diag(matrix)] * chains)

    white = whiten(stack(within), stack(between) if grouped else None)
    sums = collect_sums(design, response, weights[None], groups if grouped else None, full)
    prior = 1 / slab[None], np.where(np.isfinite(slab), special.logit(0.4) - np.log(slab) / 2, np.inf)
    state = coefficient_step.Coefficients(np.zeros((chains, 3, 3)), np.ones((chains, 3, 3), dtype=bool))
    kept = []
    equations = normal_equations(sums, white)
    for _ in range(70):
        state = coefficient_step.draw_coefficients(equations, white, state, *prior, rng)
        kept.append(state.values)
    draws = np.concatenate(kept[20:])
    assert 0.1 < inclusion[1:, 1:].min() < 0.9
    np.testing.assert_allclose((draws != 0).mean(axis=0), inclusion, atol=0.02)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.02)


def test_horseshoe_agrees_with_numerical_integration():
    z, chains, rng = 2.5, 2000, np.random.default_rng(0)
    prior, kept = HorseshoePrior(np.full((2, 1), z), np.ones((2, 1)), 0, chains), []
    for _ in range(150):
        variance = 1 / (1 + prior.precision)
        kept.append(variance * z + np.sqrt(variance) * rng.standard_normal(variance.shape))
        prior.update(kept[-1], rng)
    # The logarithm of a product of two half-Cauchy variables has a density proportional to t / sinh(t).
    t = np.linspace(-20, 20, 4000)
    weight = t / np.sinh(t) * stats.norm.pdf(z, scale=np.sqrt(1 + np.exp(2 * t)))
    exact = z * integrate.trapezoid(weight * special.expit(2 * t), t) / integrate.trapezoid(weight, t)
    assert np.mean(np.array(kept)[50:, :, 1]) == pytest.approx(exact, abs=0.03)


def test_empirical_bayes_recovers_a_known_mixture_and_never_collapses():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(1, 5000)) * np.where(rng.random(5000) < 0.3, np.sqrt(1 + 25), 1)
    share, ratio = empirical_bayes(z)
    assert (share.item(), ratio.item()) == pytest.approx((0.3, 25), rel=0.1)
    share, ratio = empirical_bayes(np.zeros((1, 10)))
    assert 0 < share.item() < 1
    assert ratio.item() > 0


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_variance_components_agree_with_mixedlm(covariance):
    from statsmodels.regression.mixed_linear_model import MixedLM

    rng = np.random.default_rng(4)
    groups = np.repeat(np.arange(80), rng.integers(2, 7, 80))
    design = np.c_[np.ones(len(groups)), rng.normal(size=80)[groups], rng.normal(size=len(groups))]
    response = design @ [3, 1, -1] + 2 * rng.normal(size=80)[groups] + 1.5 * rng.normal(size=len(groups))
    theirs = MixedLM(response, design, groups).fit(reml=True)
    ours = run(design, response[:, None], groups, covariance=covariance)
    assert np.median(ours.covariance) == pytest.approx(theirs.scale, rel=0.05)  # the prior adds about 2%
    assert np.median(ours.group_covariance) == pytest.approx(theirs.cov_re.item(), rel=0.05)
    np.testing.assert_allclose(ours.coefficients.mean(axis=0)[:, 0], theirs.fe_params, atol=0.03)
    np.testing.assert_allclose(ours.coefficients.std(axis=0)[:, 0], theirs.bse_fe, rtol=0.08)
    effects = [effect.item() for effect in theirs.random_effects.values()]
    np.testing.assert_allclose(ours.group_curves[:, 0], effects, atol=0.1)


def test_student_errors_recover_the_degrees_and_the_scale():
    response = 2 * np.random.default_rng(5).standard_t(4, (3000, 1))
    posterior = run(np.ones((3000, 1)), response, errors="student", draws=400, burn=50)
    assert 3 < posterior.degrees.mean() < 5.5
    np.testing.assert_allclose(posterior.covariance.mean(), 4, rtol=0.15)


@pytest.mark.parametrize(
    "options", [*itertools.product(PRIORS, ["robust", "diagonal", "full"], ["normal", "student"])]
)
@pytest.mark.parametrize("grouped", [False, True])
def test_every_combination_finds_a_clear_effect_with_more_functions_than_subjects(options, grouped):
    rng, (prior, covariance, errors) = np.random.default_rng(6), options
    design = np.c_[np.ones(12), np.arange(12) % 2]
    response = 20 * np.outer(design[:, 1], np.arange(14) % 3 == 0) + rng.normal(size=(12, 14))
    settings = {"prior": prior, "covariance": covariance, "errors": errors, "draws": 60, "burn": 20}
    posterior = run(design, response, np.arange(12) // 3 if grouped else None, chains=1, **settings)
    np.testing.assert_allclose(
        posterior.coefficients[:, 1].mean(axis=0), 20 * (np.arange(14) % 3 == 0), atol=4
    )
