"""The pieces of an error, against clubSandwich, dense algebra and simulation."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from quantletqfr.dependence import sandwich
from quantletqfr.dependence.groups import Crossed, Grouped
from quantletqfr.dependence.sandwich import Independent, Pieces, mean_and_degrees, standard_errors
from quantletqfr.dependence.serial import Panel, Serial
from quantletqfr.inference.omnibus import search_p, turning_angles
from quantletqfr.model import robust
from quantletqfr.model.structure import Structure, Working, working_model

STORED = json.loads((Path(__file__).parent / "fixtures/clubsandwich.json").read_text(encoding="utf-8"))
STUDY = pd.DataFrame(STORED["study"])
CLUSTERS = STUDY["cluster"].to_numpy(int) - 1
ONES = np.ones(len(STUDY))
PLAIN = np.c_[ONES, STUDY["dose"], STUDY["arm"]]
OWN_MEANS = np.c_[ONES, STUDY["dose"], np.eye(9)[CLUSTERS, 1:]]
CASES = {
    "independent": (PLAIN, Working(ONES, None, 0), Independent(len(ONES)), [0, 1, 2]),
    "clustered": (PLAIN, Working(ONES, CLUSTERS, 0), Grouped(CLUSTERS), [0, 1, 2]),
    "precision": (
        PLAIN,
        Working(np.sqrt(STUDY["precision"].to_numpy()), None, 0),
        Independent(len(ONES)),
        [0, 1, 2],
    ),
    "generalised": (PLAIN, Working(ONES, CLUSTERS, 2), Grouped(CLUSTERS), [0, 1, 2]),
    "own means": (OWN_MEANS, Working(ONES, CLUSTERS, 0), Grouped(CLUSTERS), [1]),
}


def without_trend(regressed):
    kept = 1 - np.sum(regressed.model.frame**2, axis=1)
    return replace(regressed, sizes=np.tile(np.sqrt(np.maximum(kept, sandwich.EXACT)), (2, 1)))


@pytest.mark.parametrize("case", CASES)
def test_covariances_and_degrees_are_those_of_clubsandwich(case):
    design, working, dependence, columns = CASES[case]
    model = robust.least_squares(design, working, dependence)
    regressed = without_trend(robust.regress(model, STUDY[["y"]].to_numpy()))
    cuts = [robust.plan_along(regressed, model.directions[column]).cuts[0] for column in columns]
    pieces = np.hstack([robust.cut_error(regressed, None, cut) for cut in cuts])
    np.testing.assert_allclose((pieces.T @ pieces).ravel(), STORED[case]["covariance"], rtol=1e-7)
    np.testing.assert_allclose([cut.degrees.item() for cut in cuts], STORED[case]["degrees"], rtol=1e-7)


def test_the_moments_are_those_of_the_dense_matrix_and_the_short_cut_is_cautious(monkeypatch):
    rng = np.random.default_rng(0)
    frame = np.linalg.qr(rng.lognormal(size=(30, 4))).Q
    cutter = rng.normal(size=(7, 30))
    variances = rng.lognormal(size=30)
    spread = cutter @ (np.eye(30) - frame @ frame.T)
    omega = spread * variances @ spread.T
    exact = np.trace(omega), np.trace(omega) ** 2 / np.sum(omega**2)
    np.testing.assert_allclose(mean_and_degrees(cutter, frame, variances), exact)

    mean, degrees = mean_and_degrees(cutter, frame, np.ones(30))
    monkeypatch.setattr(sandwich, "MOST_WORK", 0)
    quick_mean, quick_degrees = mean_and_degrees(cutter, frame, np.ones(30))
    assert quick_mean == pytest.approx(mean)
    assert 0.7 * degrees < quick_degrees <= degrees


PLACE, DAY = np.divmod(np.arange(120), 15)


@pytest.mark.parametrize(
    "dependence", [Independent(120), Grouped(PLACE), Serial(np.arange(120.0)), Panel(PLACE, DAY * 1.0)]
)
@pytest.mark.parametrize("sampled", [False, True])
def test_every_split_is_unbiased_under_the_working_model(dependence, sampled):
    rng = np.random.default_rng(1)
    design = np.c_[np.ones(120), rng.normal(size=120).cumsum(), rng.lognormal(size=120)]
    weights = rng.lognormal(0, sampled, 120)
    working = Working(np.sqrt(weights / weights.mean()), dependence.groups, 0, sampled)
    model = robust.least_squares(design, working, dependence)
    regressed = robust.regress(model, rng.normal(size=(120, 4000)))
    pieces = robust.pieces_along(regressed, model.directions[1])
    true_variance = np.sum(robust.estimator(model, model.directions[1]) ** 2)
    for own in pieces.own:
        assert sandwich.squares(own).mean() == pytest.approx(true_variance, rel=0.05)
    assert sandwich.squares(pieces.pooled).mean() == pytest.approx(true_variance, rel=0.15)


def two_way_and_true_errors(dependence, x, errors, effect=(0, 1)):
    """Give the root mean square standard error of x's effect, and the estimates' true spread."""
    design = np.c_[np.ones(len(x)), x]
    working = working_model(design, errors[:, :20], Structure(dependence))
    model = robust.least_squares(design, working, dependence)
    direction = np.array(effect) @ model.directions
    found, _ = standard_errors(robust.pieces_along(robust.regress(model, errors), direction))
    return np.sqrt(np.mean(found**2)), np.std(robust.estimator(model, direction) @ errors)


def test_a_second_split_does_not_magnify_what_varies_within_the_groups():
    """The covariate belongs to the groups, and each item responds to it in its own way."""
    rng = np.random.default_rng(3)
    person, item = np.divmod(np.arange(600), 20)
    x = person % 2
    errors = 2 * rng.normal(size=(30, 2000))[person] + rng.normal(size=(600, 2000))
    errors += x[:, None] * rng.normal(size=(20, 2000))[item]
    found, true = two_way_and_true_errors(Crossed(person, item), x, errors)
    assert found == pytest.approx(true, rel=0.1)


def test_a_second_split_sees_what_the_groups_means_share():
    """The groups lie in regions, to which the covariate and most of the error belong."""
    rng = np.random.default_rng(4)
    person = np.arange(600) // 5
    region = person // 6
    errors = 2 * rng.normal(size=(20, 2000))[region] + rng.normal(size=(600, 2000))
    found, true = two_way_and_true_errors(Crossed(person, region), region % 2, errors)
    assert found == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("filled", [1, 0.4, 0.2])
@pytest.mark.parametrize("varies_with", ["nothing", "people", "items", "both in turn", "trials"])
def test_crossed_errors_are_those_of_generalised_least_squares(varies_with, filled):
    rng = np.random.default_rng(5)
    person, item = np.divmod(np.sort(rng.permutation(600)[: int(600 * filled)]), 20)
    by_design = {"people": person % 2, "items": item % 2, "both in turn": (person + item) % 2}
    x = by_design.get(varies_with, rng.normal(size=len(item)))
    effect = np.array([1, 0] if varies_with == "nothing" else [0, 1])
    covariance = np.eye(len(x)) + 2 * np.equal.outer(person, person) + np.equal.outer(item, item)
    errors = np.linalg.cholesky(covariance) @ rng.normal(size=(len(x), 1000))
    design = np.c_[np.ones(len(x)), x]
    best = np.sqrt(effect @ np.linalg.inv(design.T @ np.linalg.solve(covariance, design)) @ effect)
    found, true = two_way_and_true_errors(Crossed(person, item), x, errors, effect)
    assert 0.93 * true < found < 1.1 * best


def test_too_many_items_to_weigh_still_give_a_true_error(monkeypatch):
    monkeypatch.setattr("quantletqfr.model.structure.MOST_CROSSED", 10)
    rng = np.random.default_rng(6)
    person, item = np.divmod(np.sort(rng.permutation(600)[:240]), 20)
    errors = rng.normal(size=(30, 2000))[person] + rng.normal(size=(20, 2000))[item]
    errors += rng.normal(size=errors.shape)
    found, true = two_way_and_true_errors(Crossed(person, item), item % 2, errors)
    assert found == pytest.approx(true, rel=0.1)


def test_variance_is_borrowed_only_upwards():
    pieces = Pieces([np.array([[1.0, 3.0]])], [np.array([4.5])], None, np.array([[2.0, 2.0]]))
    errors, degrees = standard_errors(pieces)
    np.testing.assert_allclose(errors**2, [1 + 0.1 * (4 - 1), 9])
    np.testing.assert_allclose(degrees, [4.5 / (1 - 0.3 / 4) ** 2, 4.5])


@pytest.mark.parametrize("ratio", [1, 4, 25])
def test_borrowing_keeps_the_level_of_three_subjects_who_vary_more(ratio):
    rng = np.random.default_rng(0)
    three = np.sqrt(ratio) * rng.normal(size=(3, 100_000))
    variance, degrees = sandwich.borrow(three.var(axis=0, ddof=1) / 3, np.array(1 / 3), np.array(2.0))
    p_values = 2 * stats.t.sf(np.abs(three.mean(axis=0)) / np.sqrt(variance), degrees)
    assert 0.015 < np.mean(p_values < 0.05) < 0.055
    assert np.mean(p_values < 0.01) < 0.015


def test_two_splits_add_up_less_their_overlap_and_to_at_least_either():
    own = [np.sqrt([[4.0, 4.0]]), np.sqrt([[3.0, 1.0]])]
    pieces = Pieces(own, [np.array([10.0]), np.array([5.0])], np.sqrt([[2.0, 2.0]]), np.zeros((1, 2)))
    variance, degrees = sandwich.sandwich_variance(pieces)
    np.testing.assert_allclose(variance, [5, 4])
    np.testing.assert_allclose(degrees, [25 / (16 / 10 + 9 / 5), 16 / (16 / 10 + 1 / 5)])


def test_a_variance_that_grows_with_a_skewed_covariate_costs_degrees_of_freedom():
    rng = np.random.default_rng(2)
    x = rng.lognormal(size=100)
    model = robust.least_squares(np.c_[np.ones(100), x], Working(np.ones(100), None, 0), Independent(100))
    errors = rng.normal(size=(100, 10))
    even, growing = (
        robust.plan_along(robust.regress(model, response), model.directions[1]).cuts[0].degrees.item()
        for response in (errors, errors * np.sqrt(x)[:, None])
    )
    assert growing < 0.6 * even


@pytest.mark.parametrize("degrees", [5, 30])
def test_rices_formula_bounds_the_largest_t_of_a_smooth_curve_closely(degrees):
    rng = np.random.default_rng(3)
    turn = np.linspace(0, 1.2, 60)
    waves = np.array([np.cos(turn), np.sin(turn), np.cos(3 * turn), np.sin(3 * turn)])
    curves = rng.normal(size=(degrees + 1, 20_000, 4)) @ waves
    heights = np.max(np.abs(curves[0]) / np.sqrt(np.mean(curves[1:] ** 2, axis=0)), axis=1)
    angles = turning_angles(Pieces([waves], [], None, waves))
    assert angles.sum() == pytest.approx(1.2 * np.sqrt(5), rel=0.01)
    bound = search_p(np.quantile(heights, 0.95), np.array(degrees), angles)
    assert 0.046 < bound < 0.058
    assert search_p(np.array(2.0), np.array(degrees), 0 * angles) == pytest.approx(2 * stats.t.sf(2, degrees))


@pytest.mark.parametrize("dependence", [Independent(120), Grouped(PLACE), Panel(PLACE, DAY * 1.0)])
def test_the_draws_have_the_variance_of_the_bands(dependence):
    rng = np.random.default_rng(4)
    design = np.c_[np.ones(120), rng.normal(size=15)[DAY] + rng.normal(size=120)]
    model = robust.least_squares(design, Working(np.ones(120), dependence.groups, 0), dependence)
    response = rng.normal(size=(15, 1))[DAY] + rng.exponential(size=(120, 1))
    regressed = robust.regress(model, response)
    errors, _ = robust.draw_errors(regressed, 20_000, rng)
    for drawn, direction in zip(errors[..., 0].T, np.eye(2), strict=True):
        wanted, _ = standard_errors(robust.pieces_along(regressed, direction))
        assert drawn.std() == pytest.approx(wanted.item(), rel=0.03)
