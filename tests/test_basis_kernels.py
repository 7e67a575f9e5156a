"""The tuned dictionary, lasso and leave-one-out search, each against a plain computation."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LassoLars

import quantletqfr as qfr
from quantletqfr.basis.alternatives import component_concordance, principal_axes
from quantletqfr.basis.cross_validation import screen_of, select_block, start_lasso, validation_errors
from quantletqfr.basis.denoising import denoise, wavelet_threshold
from quantletqfr.basis.dictionary import beta_elements, gaussian_pair, off_pair, shape_values
from quantletqfr.basis.leave_one_out import climb, profiles_of
from quantletqfr.basis.low_rank import low_rank_dictionary
from quantletqfr.basis.search import concordance
from quantletqfr.basis.selection import N_FOLDS, PENALTIES, one_standard_error

SMALL = np.array([0.3, 1.5, 4.0, 11.0, 40.0])


@pytest.fixture(scope="module")
def days():
    samples, _ = qfr.datasets.load_flights()
    return samples.select(samples.subjects[::24])


def least_squares_fit(curve, columns):
    return columns @ np.linalg.lstsq(columns, curve)[0]


def plain_lasso(columns, curve, penalty):
    return LassoLars(alpha=penalty, fit_intercept=False).fit(columns, curve).coef_


def test_elements_are_beta_distribution_functions_off_the_pair():
    p = np.linspace(0.01, 0.99, 200)
    cdf = stats.beta(2, 7).cdf(p)
    left = cdf - np.polyval(np.polyfit(stats.norm.ppf(p), cdf, 1), stats.norm.ppf(p))
    np.testing.assert_allclose(beta_elements(p, 2, 7)[:, 0], left / left.std(), atol=1e-10)
    assert len(shape_values()) ** 2 == 11_881


@pytest.mark.parametrize(
    ("margin", "shapes"),
    [(1 / 1025, None), (1 / 6, None), (1 / 300, [0.05, 0.5, 1.5, 2.5, 30, 400]), (1 / 50, [3])],
)
def test_low_rank_dictionary_rebuilds_its_elements(margin, shapes):
    p = np.linspace(margin, 1 - margin, 1024)
    dictionary = low_rank_dictionary(p, shape_values(shapes))
    some = slice(None, None, 1 + len(dictionary.a) // 150)
    exact = beta_elements(p, dictionary.a[some], dictionary.b[some])
    assert (dictionary.directions @ dictionary.coordinates[some].T - exact).std(axis=0).max() < 1e-6


def test_screen_finds_the_strongest_element(days):
    screen = screen_of(low_rank_dictionary(days.p, shape_values()))
    elements = screen.elements
    residuals = np.random.default_rng(0).normal(size=(100, elements.shape[1]))
    residuals[:50, :30] *= 1e-6  # nearly all in the coordinates that the first pass skips
    pull = residuals @ elements.T
    limit = np.abs(pull).max(axis=1) * np.tile([1 - 1e-9, 1 + 1e-9], 50)
    _, found = screen.strongest(residuals, limit)
    np.testing.assert_array_equal(np.flatnonzero(found.any(axis=1)), np.arange(0, 100, 2))
    strongest, found = screen.strongest(residuals, 0 * limit)
    np.testing.assert_allclose(found, np.take_along_axis(pull, strongest, axis=1), rtol=1e-8)
    expected = [np.abs(pull[:, members[members >= 0]]).max(axis=1) for members in screen.members]
    np.testing.assert_allclose(np.abs(found).T, expected, rtol=1e-8)


def test_lasso_is_optimal_on_the_full_matrix(days):
    dictionary = low_rank_dictionary(days.p, shape_values())
    full = beta_elements(days.p, dictionary.a, dictionary.b)
    assert full.shape == (1024, 11_881)
    curves, lasso = start_lasso(days.quantiles, dictionary)
    for penalty in (0.01, 0.07, 0.6):
        lasso.solve(penalty)
        weights = lasso.coefficients(full.shape[1])
        pull = (curves - weights @ full.T) @ full / len(full) / penalty
        assert np.abs(pull).max() < 1 + 1e-5
        assert weights.any(axis=1).all()
        np.testing.assert_allclose(pull[weights != 0], np.sign(weights[weights != 0]), atol=1e-5)


def test_lasso_agrees_with_scikit_learn(days):
    dictionary = low_rank_dictionary(days.p, SMALL)
    full = beta_elements(days.p, dictionary.a, dictionary.b)
    curves, lasso = start_lasso(days.quantiles[:6], dictionary)
    for penalty in (0.01, 0.2):
        lasso.solve(penalty)
        expected = [plain_lasso(full, curve, penalty) for curve in curves]
        np.testing.assert_allclose(lasso.coefficients(full.shape[1]), expected, atol=1e-5)


def test_validation_errors_agree_with_refitting_each_fold(days):
    dictionary = low_rank_dictionary(days.p, SMALL)
    full, pair = beta_elements(days.p, dictionary.a, dictionary.b), gaussian_pair(days.p)
    curves, lasso = start_lasso(days.quantiles[:2], dictionary)
    errors = validation_errors(curves, dictionary, lasso, give_up=np.inf)
    for fold in range(N_FOLDS):
        train = np.arange(1024) % 3 != fold
        for row, step in [(0, 0), (1, 10), (1, 35)]:
            columns, curve = off_pair(full[train], days.p[train]), off_pair(curves[row, train], days.p[train])
            left = curves[row] - full @ plain_lasso(columns, curve, PENALTIES[step])
            left -= pair @ np.linalg.lstsq(pair[train], left[train])[0]
            assert errors[row, step, fold] == pytest.approx(np.mean(left[~train] ** 2), rel=1e-4)


def test_leaving_the_path_early_keeps_the_chosen_penalty(days):
    dictionary = low_rank_dictionary(days.p, shape_values())
    curves, lasso = start_lasso(days.quantiles, dictionary)
    whole = one_standard_error(validation_errors(curves, dictionary, lasso, give_up=np.inf))
    np.testing.assert_array_equal(one_standard_error(validation_errors(curves, dictionary, lasso)), whole)


@pytest.mark.parametrize("shapes", [SMALL, shape_values()])
def test_leave_one_out_agrees_with_brute_force(days, shapes):
    dictionary = low_rank_dictionary(days.p, shapes)
    chosen = select_block(days.quantiles[:12], days.p, shapes)  # the last four subjects do not vote
    profiles = profiles_of(days.quantiles, days.p, dictionary.directions)
    ladder = climb(dict(enumerate(chosen)), profiles, dictionary.coordinates)
    union = np.unique(np.concatenate(chosen))
    elements = beta_elements(days.p, dictionary.a[union], dictionary.b[union])
    votes = np.array([np.isin(union, own) for own in chosen])
    for count in ladder.counts:
        expected = []
        for row, curve in enumerate(days.quantiles):
            kept = votes[np.arange(12) != row].sum(axis=0) >= count
            fit = least_squares_fit(curve, np.column_stack([gaussian_pair(days.p), elements[:, kept]]))
            expected.append(concordance(curve, fit))
        # Least squares also uses the nearly dependent elements that the search drops, and so gains a little.
        independent = ladder.n_basis[-count] - 2 == np.sum(votes.sum(axis=0) >= count)
        gain = expected - ladder.concordance_at(count)
        assert gain.min() > -1e-6 and gain.max() < (1e-6 if independent else 1e-3)
    assert ladder.n_basis[-2] > 8


@pytest.mark.parametrize(("n", "n_points", "tolerance"), [(12, 200, 1e-9), (160, 150, 1e-6)])
def test_components_left_out_agree_with_brute_force(n, n_points, tolerance):
    curves = np.sort(np.random.default_rng(0).gamma(2, size=(n, n_points)), axis=1)
    mean = curves.mean(axis=0)
    rho = component_concordance(curves, mean, *principal_axes(curves, mean))
    for row in (0, 5, rho[:, 9].argmin()):
        others = np.delete(curves, row, axis=0)
        centre = others.mean(axis=0)
        axes = np.linalg.svd(others - centre, full_matrices=False).Vh
        for size in (1, 4, min(n - 2, 30)):
            fit = centre + least_squares_fit(curves[row] - centre, axes[:size].T)
            assert rho[row, size - 1] == pytest.approx(concordance(curves[row], fit), abs=tolerance)


def test_denoising_finds_the_noise_level_and_spares_the_ends():
    clean = stats.norm.ppf(np.linspace(0.01, 0.99, 1024))[:, None]
    noisy = clean + np.random.default_rng(0).normal(scale=0.05, size=clean.shape)
    threshold = wavelet_threshold(noisy)
    assert threshold[0] == pytest.approx(0.05 * np.sqrt(2 * np.log(1024)), rel=0.1)
    assert (denoise(noisy, threshold) - clean).std() < 0.4 * 0.05
    assert np.abs(denoise(clean, wavelet_threshold(clean)) - clean).max() < 1e-3
