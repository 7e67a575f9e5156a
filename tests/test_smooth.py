"""Penalised smooth terms, s(x)."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantletqfr as qfr
from quantletqfr.errors import InputError

QUICK = {"basis": "gaussian", "draws": 400, "random_state": 0}
NORMAL = stats.norm.ppf(np.arange(1, 100) / 100)
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.random(200), "z": RNG.random(200), "sex": RNG.choice(["f", "m"], 200)})
X = TABLE["x"].to_numpy()
NOISE = RNG.normal(size=(2, 200))
WAVE = np.sin(3 * np.pi * X)
PLACES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# gam(y ~ s(x, bs = "cr"), method = "REML") of mgcv, for y = WAVE + NOISE[0] / 2
MGCV_FIT = [0.5615, 0.3324, -0.9001, 0.1494, 0.8846]
MGCV_ERRORS = [0.0981, 0.0872, 0.0979, 0.0923, 0.083]


def subjects(level, spread=3 + 0.1 * NOISE[1]):
    return qfr.Samples.from_arrays(level[:, None] + spread[:, None] * NORMAL)


def fitted(level, formula="s(x)", **options):
    return qfr.fit(formula, subjects(level + NOISE[0] / 2), TABLE, **QUICK | options)


def notes(fit):
    return " ".join(fit.summary(permutations=0).attrs["notes"])


@pytest.fixture(scope="module")
def fit():
    return fitted(WAVE)


def test_the_curve_and_its_errors_agree_with_mgcv(fit):
    np.testing.assert_allclose(fit.predict({"x": PLACES}, p=0.5)[0.5], MGCV_FIT, atol=0.03)
    band = fit.predict_band({"x": PLACES}, p=0.5)
    assert 0.9 < np.mean(band["sd"] / MGCV_ERRORS) < 1.25


def test_the_draws_and_the_sandwich_give_the_same_errors():
    result = fitted(2 * X, draws=4000)
    drawn = result.predict_band({"x": 0.9}, p=0.5)["sd"].item()
    row = result._record.design.encode({"x": 0.9})[0]
    exact = result.effect(dict(zip(["Intercept", *result.terms], row, strict=True)), p=0.5)["sd"].item()
    assert drawn == pytest.approx(exact, rel=0.1)


def test_a_wave_is_called_curved_and_a_line_is_not(fit):
    assert fit.test("x", beyond="linear")["omnibus_p"] < 1e-6
    line = fitted(2 * X)
    assert line.test("x", beyond="linear")["omnibus_p"] > 0.05
    by_mgcv = [0.0819, 0.5801, 1.0705, 1.3211, 1.8558]
    np.testing.assert_allclose(line.predict({"x": PLACES}, p=0.5)[0.5], by_mgcv, atol=0.01)


def test_the_spread_can_follow_a_wave_while_the_level_follows_a_line():
    samples = subjects(X + 3 * NOISE[0], 3 + 0.3 * WAVE + 0.05 * NOISE[1])
    curves = qfr.fit("s(x)", samples, TABLE, **QUICK).predict({"x": PLACES}, p=stats.norm.cdf([-1, 1]))
    np.testing.assert_allclose(np.diff(curves)[:, 0] / 2, 3 + 0.3 * np.sin(3 * np.pi * PLACES), atol=0.04)


def test_each_term_gets_its_own_smoothness():
    result = fitted(WAVE * (TABLE["sex"] == "m").to_numpy() + TABLE["z"].to_numpy(), "s(x) * sex + s(z)")
    for sex, height in [("f", 0), ("m", 1)]:
        found = result.predict({"x": PLACES, "sex": sex, "z": 0.5}, p=0.5)[0.5]
        np.testing.assert_allclose(found, 0.5 + height * np.sin(3 * np.pi * PLACES), atol=0.35)


@pytest.mark.filterwarnings("ignore:The chains have not settled")
@pytest.mark.parametrize(
    "options", [{"covariance": "diagonal"}, {"errors": "student"}, {"order": "z"}, {"sampling_weights": "z"}]
)
def test_other_models_are_smoothed_too(options):
    found = fitted(WAVE, **options).predict({"x": PLACES}, p=0.5)[0.5]
    np.testing.assert_allclose(found, MGCV_FIT, atol=0.2)


def test_the_penalty_predicts_a_line_better_than_the_same_spline_without_it():
    table = qfr.cross_validate(["s(x, k=40)", "cr(x, df=39)"], subjects(X + NOISE[0]), TABLE, **QUICK)
    assert table["error"].idxmin() == "s(x, k=40)"


def test_a_smooth_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.qfr")
    loaded = qfr.load(tmp_path / "fit.qfr")
    assert loaded.contrast({"x": 0.2}, {"x": 1.2}).equals(fit.contrast({"x": 0.2}, {"x": 1.2}))
    assert "penalised spline" in notes(loaded) and "more knots" not in notes(loaded)


def test_a_curve_too_rough_for_its_knots_is_named():
    assert "more knots" in notes(fitted(5 * np.sin(7 * np.pi * X)))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("s(sex)", "numeric"),
        ("s(x > 0.5)", "3 distinct"),
        ("s(x, k=2)", "between 3"),
        ("s(x, z)", "not allowed"),
        ("s(x, by=sex)", "takes a covariate, then k"),
        ("x + s(x)", "collinear"),
        ("x + (1 + s(x) | sex)", "cannot be penalised"),
    ],
)
def test_mistakes_are_refused(formula, words):
    with pytest.raises(InputError, match=words):
        fitted(X, formula)


def test_an_outcome_model_refuses_a_penalty():
    with pytest.raises(InputError, match="cannot penalise"):
        qfr.fit_outcome("z ~ s(x)", subjects(X), TABLE)
