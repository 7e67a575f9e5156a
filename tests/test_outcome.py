"""fit_outcome: agreement with other software, its level, its refusals, and its files."""

import json
import os
import sys
import zipfile
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal, special, stats

import quantletqfr as qfr
from quantletqfr.data.comparable import comparable_curves, expected_sorted, ruler_for
from quantletqfr.errors import InputError
from quantletqfr.outcome import scoring
from quantletqfr.outcome.evidence import lay_ground, two_tests
from quantletqfr.outcome.lengths import fair_versions
from quantletqfr.outcome.response import Outcome

pytestmark = pytest.mark.filterwarnings("error", "ignore:The range of p is narrowed")
FORMULAS = {
    "gaussian": "y ~ age + site",
    "binomial": "ill ~ age + site",
    "cox": "Surv(days, ill) ~ age + site",
}


def records(rng, n, size=60):
    level, spread, skew = rng.normal([10, 0, 0.2], [1, 0.3, 0.1], (n, 3)).T[:, :, None]
    noise = rng.normal(size=(n, size))
    return level + np.exp(spread) * (noise + skew * noise**2)


@pytest.fixture(scope="module")
def cohort():
    """The outcomes depend on age, the mean and the spread."""
    rng = np.random.default_rng(0)
    values = records(rng, 200)
    age = rng.normal(50, 10, 200) + 3 * values.mean(axis=1)
    index = 0.03 * age + 0.5 * values.mean(axis=1) + 2 * values.std(axis=1)
    index -= index.mean()
    people = pd.DataFrame({"age": age, "site": rng.choice(list("abc"), 200)}).rename_axis("id")
    people["y"] = index + rng.normal(size=200)
    people["ill"] = rng.random(200) < special.expit(index)
    people["days"] = np.ceil(30 * rng.exponential(np.exp(-index)))
    return values, qfr.Samples.from_arrays(values), people


@pytest.fixture(scope="module", params=FORMULAS)
def model(request, cohort):
    return qfr.fit_outcome(FORMULAS[request.param], *cohort[1:], family=request.param, random_state=0)


def library_fit(family, people, columns):
    """Give the estimates and standard errors of age, two sites and the columns."""
    design = np.column_stack([people["age"], people["site"] == "b", people["site"] == "c", columns])
    if family == "cox":
        fitted = sm.PHReg(people["days"].to_numpy(), design, people["ill"].to_numpy(), ties="efron").fit()
        return fitted.params, fitted.bse
    if family == "gaussian":
        fitted = sm.OLS(people["y"].to_numpy(), sm.add_constant(design)).fit(cov_type="HC3")
    else:
        fitted = sm.Logit(people["ill"].to_numpy(), sm.add_constant(design)).fit(disp=False)
    return fitted.params[1:], fitted.bse[1:]


def test_the_effect_of_the_mean_is_that_of_a_plain_regression(model, cohort):
    values, _, people = cohort
    estimates, errors = library_fit(model.options["family"], people, values.mean(axis=1))
    row = model.effects().loc["mean"]
    assert row["estimate"] == pytest.approx(estimates[-1], rel=1e-6)
    assert row["upper"] - row["estimate"] == pytest.approx(1.96 * errors[-1], rel=0.01)


def test_covariates_are_adjusted_for_the_distribution_and_the_profile_follows_its_definition(model, cohort):
    values, _, people = cohort
    curves = np.sort(values)
    design = np.column_stack([np.ones(200), people["age"], people["site"] == "b", people["site"] == "c"])
    shape = sm.OLS(curves, np.column_stack([design, curves.mean(axis=1)])).fit().resid
    features = np.column_stack([curves.mean(axis=1), curves @ np.linalg.svd(shape)[2][:4].T])
    estimates, _ = library_fit(model.options["family"], people, features)
    assert model.summary().loc["age", "estimate"] == pytest.approx(estimates[0], rel=1e-5)

    quantile = sm.OLS(curves[:, 50], design).fit()
    slope = sm.OLS(features @ estimates[3:], quantile.resid / np.sqrt(quantile.scale)).fit().params[0]
    assert model.profile(p=51 / 61)["mean"].item() == pytest.approx(slope, rel=1e-5)


def test_the_tables_have_their_rows_and_find_the_spread(model):
    summary = model.summary()
    assert list(summary.index[:4]) == ["distribution", "beyond the mean", "age", "site"]
    assert (summary["p_value"].iloc[:2] < 0.01).all()
    assert "Cross-validated" in repr(model) and "beyond the mean" in model._repr_html_()
    fixed = model.profile(fixed_mean=True, p=[0.1, 0.9])
    assert list(fixed) == ["mean", "sd", "lower", "upper", "joint_lower", "joint_upper", "simbas"]
    assert fixed["joint_upper"].iloc[0] < 0 < fixed["joint_lower"].iloc[1]
    assert model.cross_validate()["score"].is_monotonic_increasing


def test_simbas_is_the_level_at_which_the_joint_band_touches_zero(model):
    simbas = model.profile(fixed_mean=True, p=0.3)["simbas"].item()
    assert model.profile(fixed_mean=True, p=0.3, alpha=simbas)["joint_upper"].item() == pytest.approx(
        0, abs=1e-6
    )


def test_the_plot_draws_both_profiles(model):
    import matplotlib.pyplot as plt

    figure = model.plot()
    for ax, fixed_mean in zip(figure.axes, [False, True], strict=True):
        np.testing.assert_array_equal(ax.lines[1].get_ydata(), model.profile(fixed_mean=fixed_mean)["mean"])
    plt.close(figure)


def test_the_answers_do_not_depend_on_units_order_or_seed(model, cohort):
    values, _, people = cohort
    backwards = qfr.Samples.from_arrays(1e6 + 1e3 * values[::-1], subjects=people.index[::-1])
    table = people.assign(age=1e9 * people["age"], y=1e-9 * people["y"])
    other = qfr.fit_outcome(model.formula, backwards, table, family=model.options["family"], folds=None)
    np.testing.assert_allclose(other.summary()["p_value"], model.summary()["p_value"], rtol=1e-4)


def test_a_prediction_does_not_depend_on_who_else_is_predicted(model, cohort):
    values, _, people = cohort
    covariates = people[["age", "site"]]
    together = model.predict(qfr.Samples.from_arrays({7: values[7], 3: np.tile(values[3], 3)}), covariates)
    assert list(together.index) == [7, 3]
    alone = model.predict(qfr.Samples.from_arrays({3: np.tile(values[3], 3)}), covariates)
    assert together[3] == pytest.approx(alone[3])
    with pytest.warns(qfr.QuantletWarning, match="far fewer for 1 subject"):
        model.predict(qfr.Samples.from_arrays({3: values[3, :10]}), covariates)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_prediction_from_the_mean_is_that_of_a_plain_regression(family, cohort):
    values, samples, people = cohort
    model = qfr.fit_outcome("ill ~ age", samples, people, family=family, folds=None)
    design = sm.add_constant(np.column_stack([people["age"], values.mean(axis=1)]))
    kind = sm.families.Binomial() if family == "binomial" else sm.families.Gaussian()
    expected = sm.GLM(people["ill"].astype(float), design, kind).fit().fittedvalues
    np.testing.assert_allclose(model.predict(samples, people, using="mean"), expected, atol=1e-3)


def test_a_saved_model_gives_the_same_answers_without_statsmodels(model, cohort, tmp_path, monkeypatch):
    model.save(tmp_path / "model.qfr")
    for name in [name for name in sys.modules if name.startswith("statsmodels")]:
        monkeypatch.setitem(sys.modules, name, None)
    loaded = qfr.load(tmp_path / "model.qfr")
    assert repr(loaded) == repr(model) and loaded.options == model.options
    for question in ("summary", "effects", "profile", "cross_validate"):
        pd.testing.assert_frame_equal(getattr(loaded, question)(), getattr(model, question)())
    pd.testing.assert_series_equal(loaded.predict(*cohort[1:]), model.predict(*cohort[1:]))
    with pytest.raises(ImportError, match=r'pip install "statsmodels".*\[outcome\]'):
        qfr.fit_outcome("y ~ 1", *cohort[1:])


def test_a_file_whose_parts_disagree_is_damaged(model, tmp_path):
    model.save(tmp_path / "good.qfr")
    with zipfile.ZipFile(tmp_path / "good.qfr") as good, zipfile.ZipFile(tmp_path / "bad.qfr", "w") as bad:
        manifest = json.loads(good.read("manifest.json"))
        weights = manifest["predictors"]
        weights["of_design"], weights["of_curves"] = weights["of_curves"], weights["of_design"]
        for name in good.namelist():
            bad.writestr(name, json.dumps(manifest) if name == "manifest.json" else good.read(name))
    with pytest.raises(ValueError, match="damaged.*of_design"):
        qfr.load(tmp_path / "bad.qfr")


def test_the_c_index_counts_the_pairs_that_can_be_compared():
    rng = np.random.default_rng(1)
    outcome = Outcome("cox", rng.integers(2, size=30) * 1.0, rng.integers(8, size=30) * 1.0)
    index = rng.integers(5, size=30) * 1.0
    credit = []
    for pair in combinations(range(30), 2):
        first, second = sorted(pair, key=lambda i: (outcome.times[i], -outcome.values[i]))
        is_tie = outcome.times[first] == outcome.times[second] and outcome.values[second]
        if outcome.values[first] and not is_tie:
            credit.append((index[first] > index[second]) + (index[first] == index[second]) / 2)
    right, pairs = scoring.concordant_pairs(outcome, index[:, None])
    assert (right.sum(), pairs.sum()) == (2 * sum(credit), 2 * len(credit))


def test_held_out_subjects_play_no_part_in_their_predictions():
    rng = np.random.default_rng(2)
    scores = []
    for _ in range(12):
        outcome = Outcome("binomial", np.arange(60) % 2.0, np.ones(60))
        design = np.column_stack([np.ones(60), rng.normal(size=(60, 8))])
        scores.append(scoring.held_out_scores(outcome, design, np.sort(records(rng, 60, 20)), 3, 0)[:, 0])
    assert np.abs(np.mean(scores, axis=0) - 0.5).max() < 0.08  # fitted to everyone, they are above 0.7


@pytest.mark.parametrize("size", [6, 30, 3000])
def test_a_curve_has_its_records_l_moments(size):
    ordered = np.sort(np.random.default_rng(size).lognormal(size=size))
    curve = expected_sorted(ordered[None], 12)[0]

    def spread(values):
        return np.tril(np.subtract.outer(values, values)).sum() / (len(values) * (len(values) - 1))

    assert (curve.mean(), spread(curve)) == pytest.approx((ordered.mean(), spread(ordered)))


def null_p_values(rng, trap):
    """Draw a study in which nothing matters beyond the mean."""
    n = 120
    ones = np.ones(n)
    values = records(rng, n, 80)
    sizes = 80 * ones
    if trap == "short records":
        outcome = Outcome("cox", 1.0 * (np.arange(n) < 15), rng.random(n))
        values = 10 + rng.lognormal(0, 0.8, (n, 80))
        sizes[:15] = 10
    elif trap == "curved mean":
        level = rng.normal(size=(n, 1))
        bent = np.hypot(1, level)
        values = 5 * level + bent * (values - values.mean(axis=1, keepdims=True))
        outcome = Outcome("gaussian", 2 * bent[:, 0] + rng.normal(size=n), ones)
    else:
        outcome = Outcome("gaussian", values.std(axis=1) ** 2 * rng.normal(size=n), ones)
    samples = qfr.Samples.from_arrays([row[: int(size)] for row, size in zip(values, sizes, strict=True)])
    ruler = ruler_for(samples)
    versions, _ = fair_versions(samples, ruler, comparable_curves(samples, ruler), outcome)
    grounds = [lay_ground(outcome, ones[:, None], ["Intercept"], curves) for curves in versions]
    return np.max([two_tests(outcome, ground, sizes) for ground in grounds], axis=0)


@pytest.mark.parametrize("trap", ["short records", "curved mean", "unequal variances"])
def test_beyond_the_mean_holds_its_level(trap):
    rng = np.random.default_rng(3)
    p_values = np.array([null_p_values(rng, trap)[1] for _ in range(100)])
    assert np.mean(p_values < 0.05) < 0.12 and np.mean(p_values < 0.5) > 0.2


@pytest.mark.parametrize("step", ["shorter", "sparser"])
def test_consecutive_readings_of_unequal_number_predict_nothing(step):
    rng = np.random.default_rng(4)
    values = signal.lfilter([1], [1, -0.97], rng.normal(size=(300, 500)))[:, 100:]
    people = pd.DataFrame({"ill": np.arange(300) % 2}).rename_axis("id")
    fewer = slice(40) if step == "shorter" else slice(None, None, 10)
    cut = [row[fewer] if ill else row for row, ill in zip(values, people["ill"], strict=True)]
    model = qfr.fit_outcome("ill ~ 1", qfr.Samples.from_arrays(cut), people, family="binomial", folds=None)
    assert model.summary().loc["beyond the mean", "p_value"] > 0.01
    assert model.profile(fixed_mean=True)["simbas"].min() > 0.01
    assert ("stretches of 40 consecutive" in " ".join(model.summary().attrs["notes"])) == (step == "shorter")
    if step == "shorter":
        assert stats.ttest_ind([*map(np.std, cut[::2])], [*map(np.std, cut[1::2])]).pvalue < 1e-10


def test_lengths_that_go_with_the_outcome_give_the_largest_p_value_of_three_versions():
    rng = np.random.default_rng(5)
    people = pd.DataFrame({"ill": np.arange(80) % 2}).rename_axis("id")
    cut = [rng.lognormal(0, 1 + ill / 2, 20 if ill else 60) for ill in people["ill"]]
    middles = [row if len(row) == 20 else row[20:40] for row in cut]
    whole, equal = (
        qfr.fit_outcome("ill ~ 1", qfr.Samples.from_arrays(each), people, family="gaussian").summary()
        for each in (cut, middles)
    )
    assert (whole["p_value"] >= equal["p_value"] * (1 - 1e-9)).all()
    assert "The length goes with the outcome" in " ".join(whole.attrs["notes"])


def test_a_few_short_records_that_go_with_the_outcome_are_named(cohort):
    values, _, people = cohort
    worst = people["y"].nlargest(6).index
    samples = qfr.Samples.from_arrays([row[:12] if i in worst else row for i, row in enumerate(values)])
    with pytest.warns(qfr.QuantletWarning, match="6 subjects with the shortest records.*min_values=60"):
        qfr.fit_outcome("y ~ 1", samples, people, folds=None)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("age", {}, "needs an outcome"),
        ("y ~ age", {"groups": "site"}, "cannot allow for groups='site'"),
        ("y ~ age", {"sampling_weights": "age"}, "cannot allow for sampling_weights"),
        ("y ~ age + (1 | site)", {}, "cannot allow for random terms"),
        ("y ~ age + y", {}, "y is on both sides"),
        ("site ~ age", {"family": "binomial"}, "holds words.*site == 'a'"),
        ("ill + 1 ~ age", {"family": "binomial"}, "must be 0 or 1"),
        ("y ~ age", {"family": "cox"}, "Write Surv"),
        ("Surv(age, days, ill) ~ 1", {}, "Late entry"),
        ("Surv(-days, ill) ~ 1", {}, "negative for 200 subjects"),
        ("Surv(days, rare) ~ age", {}, "Too few events: there are 3"),
        ("1 - rare ~ 1", {"family": "binomial"}, "Too few non-events"),
        ("ill & (site != 'c') ~ site + age", {"family": "binomial"}, "separated, mainly by 'site\\[c vs a"),
        ("Surv(days, ill & (site != 'c')) ~ site", {}, "separated, mainly by 'site\\[c vs a"),
        ("level > 10 ~ age", {"family": "binomial"}, "separated, mainly by the mean"),
        ("level ~ age", {}, "exact function"),
        ("gappy ~ age", {}, "2 subjects.*missing 'gappy'.*missing=\"drop\""),
        ("y ~ age", {"folds": 500}, "more than the 200 subjects"),
    ],
)
def test_a_refusal_names_its_cause(formula, options, message, cohort):
    values, samples, people = cohort
    table = people.assign(rare=people.index < 3, level=values.mean(axis=1), gappy=people["y"].shift(2))
    with pytest.raises(InputError, match=message):
        qfr.fit_outcome(formula, samples, table, **options)


def test_a_level_with_one_subject_is_as_uncertain_as_that_subject(cohort):
    values, samples, people = cohort
    table = people.assign(alone=people.index == 0, noise=np.random.default_rng(6).normal(size=200))
    row = qfr.fit_outcome("noise ~ alone", samples, table, folds=None).summary().loc["alone"]
    assert row["upper"] - row["estimate"] == pytest.approx(1.96, rel=0.2)


def test_missing_outcomes_can_be_dropped(cohort):
    _, samples, people = cohort
    model = qfr.fit_outcome("y ~ age", samples, people.assign(y=people["y"].shift(2)), missing="drop")
    assert model.excluded.to_dict() == {0: "missing y", 1: "missing y"}
    assert "198 subjects; 2 left out" in repr(model)


def test_visits_that_share_an_outcome_are_refused(cohort):
    values, _, people = cohort
    visits = pd.MultiIndex.from_product([range(100), [1, 2]], names=["id", "visit"])
    with pytest.raises(InputError, match="share each 'id' and its outcome"):
        qfr.fit_outcome("y ~ age", qfr.Samples.from_arrays(values, subjects=visits), people[:100])


def test_a_yes_or_no_needs_its_family(cohort):
    with pytest.warns(qfr.QuantletWarning, match='family="binomial"'):
        qfr.fit_outcome("ill ~ age", *cohort[1:], folds=None)


def test_curves_that_differ_only_in_level_or_only_in_shape(cohort):
    values, _, people = cohort
    means = values.mean(axis=1, keepdims=True)
    shifted = qfr.fit_outcome("y ~ age", qfr.Samples.from_arrays(means + values[0]), people)
    assert shifted.summary()["p_value"].iloc[:2].isna().tolist() == [False, True]
    assert "nothing beyond it to test" in " ".join(shifted.summary().attrs["notes"])
    centred = qfr.fit_outcome("y ~ age", qfr.Samples.from_arrays(values - means), people)
    assert centred.effects()["estimate"].isna().tolist() == [True, False, False]
    assert centred.cross_validate().loc["mean", "gain"] == pytest.approx(0)
    assert centred.summary().loc["beyond the mean", "p_value"] < 0.001


def test_given_quantiles_are_used_as_they_are(cohort):
    _, samples, people = cohort
    given = qfr.Samples.from_quantiles(samples.at([0.1, 0.25, 0.5, 0.75, 0.9]))
    model = qfr.fit_outcome("y ~ age", given, people, folds=None)
    assert model.summary().loc["beyond the mean", "p_value"] < 0.001
    np.testing.assert_allclose(model.profile().index[[0, -1]], [0.1, 0.9])
    with pytest.raises(InputError, match="holds only quantiles"):
        qfr.fit_outcome("y ~ age", samples, people, folds=None).predict(given, people)


@pytest.mark.skipif(not os.environ.get("QUANTLETQFR_DATA"), reason="QUANTLETQFR_DATA is not set")
def test_only_the_mean_predicts_diabetes_in_the_colas_data():
    data = qfr.datasets.load_colas()
    model = qfr.fit_outcome("Surv(days, diabetes) ~ age", *data, missing="drop", random_state=0)
    mean = model.effects().loc["mean"]
    assert mean["estimate"] == pytest.approx(0.0727838, rel=1e-5)  # from R's survival::coxph
    assert mean["p_value"] == pytest.approx(2.90568e-06, rel=1e-2)
    assert model.summary().loc["beyond the mean", "p_value"] > 0.2
    assert 0.7 < model.cross_validate().loc["mean", "score"] < 0.85


def test_a_file_of_version_3_gives_the_numbers_that_it_gave():
    folder = Path(__file__).parent / "fixtures/outcome"
    model = qfr.load(folder / "cox-v3.qfr")
    samples, days = qfr.datasets.load_flights()
    expected = json.loads((folder / "cox-v3.json").read_text())
    np.testing.assert_allclose(model.summary()["p_value"], expected["p_value"])
    np.testing.assert_allclose(model.profile(p=[0.1, 0.9]), expected["profile"])
    np.testing.assert_allclose(model.predict(samples.select(days.index[:3]), days), expected["predict"])
