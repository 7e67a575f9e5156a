"""Averaged effects and tests of any question, against least squares done by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from scipy import stats

import quantletqfr as qfr
from quantletqfr.errors import InputError

N = 96
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "arm": np.resize(["control", "drug"], N),
        "age": RNG.uniform(30, 80, N).round(),
        "sex": RNG.choice(["f", "m"], N),
        "patient": np.arange(N) // 4,
        "w": RNG.uniform(0.5, 3, N),
    }
).rename_axis("id")
DRUG = (PEOPLE["arm"] == "drug").to_numpy()
AGE = PEOPLE["age"].to_numpy()
Z = stats.norm.ppf(np.arange(1, 100) / 100)
NOISE = RNG.normal(size=(2, N))
ARMS = {"arm": "drug"}, {"arm": "control"}


def values_of(location):
    return (location + 5 * NOISE[0])[:, None] + (20 + NOISE[1])[:, None] * Z


def fitted(formula, location, people=PEOPLE, **options):
    samples = qfr.Samples.from_arrays(values_of(location), subjects=people.index)
    options = {"basis": "gaussian", "prior": "flat", "draws": 400, "random_state": 0} | options
    return qfr.fit(formula, samples, people, **options)


def by_hand(formula, high, low, response, units):
    """Give the averaged contrast, and its CR2 and its ordinary standard error."""
    matrix = model_matrix(formula, PEOPLE)
    design = matrix.to_numpy()
    first, second = (matrix.model_spec.get_model_matrix(PEOPLE.assign(**side)) for side in (high, low))
    weights = (first - second).mean().to_numpy() @ np.linalg.pinv(design)
    hat = design @ np.linalg.pinv(design)
    residuals = response - hat @ response
    pieces = []
    for unit in np.unique(units):
        rows = np.flatnonzero(units == unit)
        sizes, axes = np.linalg.eigh(np.eye(len(rows)) - hat[np.ix_(rows, rows)])
        pieces.append(weights[rows] @ (axes / np.sqrt(sizes)) @ axes.T @ residuals[rows])
    return weights @ response, np.linalg.norm(pieces)


@pytest.mark.parametrize(
    ("formula", "sides"),
    [("arm * age + sex", ARMS), ("bs(age, df=4) * sex + arm", ({"age": 70.0}, {"age": 50.0}))],
)
def test_an_averaged_effect_is_that_of_least_squares(formula, sides):
    location = 100 - 0.5 * AGE * DRUG + (AGE - 55) ** 2 / 30
    table = fitted(formula, location).contrast(*sides, others="average", p=0.9)
    estimate, error = by_hand(formula, *sides, values_of(location)[:, 89], np.arange(N))
    assert table["mean"].item() == pytest.approx(estimate, abs=0.02)
    assert table["sd"].item() == pytest.approx(error, rel=0.03)


def test_an_averaged_effect_with_groups_is_that_of_least_squares():
    """Every patient has both arms twice, and one age, so least squares is also the best weighting."""
    people = PEOPLE.assign(age=np.repeat(AGE[::4], 4))
    own = np.random.default_rng(1).normal(size=(2, N // 4)).repeat(4, axis=1)
    location = 100 + 10 * own[0] + DRUG * (4 * own[1] - 0.5 * people["age"].to_numpy())
    table = fitted("arm * age", location, people, groups="patient").contrast(*ARMS, others="average", p=0.9)
    changes = values_of(location)[:, 89].reshape(-1, 4) @ [-0.5, 0.5, -0.5, 0.5]
    ages = AGE[::4]
    plain = sm.OLS(changes, sm.add_constant(ages - ages.mean())).fit(cov_type="HC2")
    assert table["mean"].item() == pytest.approx(plain.params[0], abs=0.02)
    assert table["sd"].item() == pytest.approx(plain.bse[0], rel=0.03)


@pytest.fixture(scope="module")
def trial():
    return fitted("arm * age + sex", 100 - 0.5 * AGE * DRUG)


def test_averaged_predictions_use_the_weights_and_are_labelled_by_the_covariates():
    fit = fitted("arm * age + sex", 100 - 0.5 * AGE * DRUG, sampling_weights="w")
    table = fit.predict({"arm": ["control", "drug"]}, others="average")
    each = fit.predict(PEOPLE.assign(arm="drug"))
    assert np.allclose(table.loc["drug"], np.average(each, axis=0, weights=PEOPLE["w"]))
    assert table.index.name == "arm"


@pytest.mark.parametrize("method", ["predict_band", "moments", "cdf", "density", "monotonicity"])
def test_every_table_of_new_rows_can_average(trial, method):
    averaged = getattr(trial, method)({"arm": ["control", "drug"], "sex": "f"}, others="average")
    plain = getattr(trial, method)({"arm": ["control", "drug"], "sex": "f", "age": AGE.mean()})
    assert averaged.index.names[:2] == ["arm", "sex"]
    assert np.allclose(averaged.to_numpy(float), plain.to_numpy(float))


def test_an_averaged_share_is_the_average_of_the_subjects_predictions(trial):
    low = qfr.quantities.share_below(70)
    averaged = trial.quantity(low, {"arm": "drug"}, others="average", average="subjects")
    each = trial.quantity(low, PEOPLE.assign(arm="drug"), average="subjects")
    assert averaged.loc["drug", "mean"] == pytest.approx(each["mean"].mean())


def test_slips_in_averaged_rows_are_caught(trial):
    with pytest.raises(InputError, match=r"'age', 'sex'.*others=\"average\""):
        trial.contrast(*ARMS)
    with pytest.raises(InputError, match="'agee' but no 'age'"):
        trial.predict({"agee": 50}, others="average")
    with pytest.raises(InputError, match="no level 'durg'"):
        trial.predict({"arm": "durg"}, others="average")
    with pytest.raises(ValueError, match="others"):
        trial.predict({"arm": "drug"}, others="mean")
    with pytest.warns(qfr.QuantletWarning, match="does not use 'height'"):
        trial.predict({"height": 170}, others="average")


def test_a_contrast_has_the_p_value_of_the_same_coefficient_in_a_centred_model(trial):
    centred = fitted("arm * center(age) + sex", 100 + 3 * DRUG)
    plain = fitted("arm * age + sex", 100 + 3 * DRUG)
    wanted = centred.summary(permutations=0).loc[centred.terms[0], "omnibus_p"]
    assert plain.test(*ARMS, others="average")["omnibus_p"] == pytest.approx(wanted, rel=1e-4)
    assert plain.test("arm").omnibus_p == pytest.approx(centred.test("arm").omnibus_p, rel=1e-4)
    assert trial.test(["arm", "age:arm"]).equals(trial.test("arm"))
    assert trial.test("arm").omnibus_p < 1e-10 and "t tests" in repr(trial.test("arm"))
    with pytest.warns(qfr.QuantletWarning, match="reference level or zero"):
        assert trial.test(["arm"]).omnibus_p > 0.05


@pytest.mark.parametrize("formula", ["cr(age, df=4)", "bs(age, df=5) * arm", "age + I(age**2)"])
def test_a_curve_is_more_than_linear_whatever_line_is_added(formula):
    flat, sloping, bent = (
        fitted(formula, location).test("age", beyond="linear").omnibus_p
        for location in (0 * AGE, 3 * AGE, (AGE - 55) ** 2 / 30)
    )
    assert flat == pytest.approx(sloping, rel=1e-3) and flat > 0.05 and bent < 1e-6


def test_a_covariate_is_tested_alike_however_its_terms_are_written():
    location = 20 * DRUG + 2 * AGE
    nested, crossed = (fitted(f, location).summary(permutations=0) for f in ("arm / age", "arm * age"))
    row = "arm, depends on age"
    assert nested.loc[row, "omnibus_p"] == pytest.approx(crossed.loc[row, "omnibus_p"], rel=1e-4)
    cells = fitted("arm:sex", 20 * DRUG)
    assert cells.test("arm").omnibus_p < 1e-6 and cells.test("sex").omnibus_p > 0.05


def test_one_bend_has_the_p_value_of_the_squared_term():
    fit = fitted("age + I(age**2)", (AGE - 55) ** 2 / 150)
    wanted = fit.summary(permutations=0).loc[fit.terms[1], "omnibus_p"]
    assert fit.test("age", beyond="linear").omnibus_p == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (["agee"], {}, "Did you mean"),
        ([[]], {}, "no terms"),
        ([ARMS[0]], {}, "needs another"),
        ([ARMS[0], ARMS[0]], {"others": "average"}, "nothing to test"),
        (["arm", "age"], {}, "two sets of rows"),
        (["age"], {"beyond": "linear"}, "spline"),
        ([{"Intercept": 1}], {}, "intercept"),
    ],
)
def test_a_question_that_cannot_be_tested_gets_a_cure(trial, arguments, options, words):
    with pytest.raises(InputError, match=words):
        trial.test(*arguments, **options)


def test_a_share_warns_with_both_averages_only_if_they_differ():
    fit = fitted("arm", 120 + 3 * 5 * NOISE[0])
    own = np.mean(values_of(120 + 15 * NOISE[0])[DRUG] < 80)
    low = qfr.quantities.share_below(80)
    with pytest.warns(qfr.QuantletWarning, match="own shares average") as caught:
        share = fit.quantity(low, ARMS[0])["mean"].item()
    said = [float(word.strip("%,")) / 100 for word in str(caught[0].message).split() if "%" in word]
    assert said == pytest.approx([share, own], abs=0.004)
    with warnings.catch_warnings(action="error"):
        fit.quantity(low, ARMS[0], average="distribution")
        fit.quantity(qfr.quantities.share_below(120), ARMS[0])
        fit.density(ARMS[0])


def test_a_density_warns_if_it_fills_the_gap_between_two_modes():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(N, 200)) + 20 * (rng.random((N, 200)) < rng.uniform(0.2, 0.8, (N, 1)))
    fit = qfr.fit("arm", qfr.Samples.from_arrays(values), PEOPLE, basis="pca", draws=400, random_state=0)
    with pytest.warns(qfr.QuantletWarning, match="where no subject has"):
        fit.density(ARMS[0])
