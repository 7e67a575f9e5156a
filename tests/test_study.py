import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.linear_model import QuantileRegressor

import quantletqfr as qfr
from quantletqfr import study
from quantletqfr.design.matrix import build_design
from quantletqfr.study.calibration import simulation_experiment, tally
from quantletqfr.study.trial import Trial, group_questions

SCALE = "group[scale vs reference]"


@pytest.fixture(scope="module")
def small():
    return study.simulate({"null": 0, "scale": 1}, n_subjects=8, n_values=100, random_state=0)


@pytest.fixture(scope="module")
def comparison():
    pytest.importorskip("statsmodels")
    return study.compare_methods(random_state=0)


def test_study_loads_on_first_use_and_without_plotting():
    code = (
        "import sys, quantletqfr as qfr; assert 'quantletqfr.study' not in sys.modules; qfr.study.simulate;"
        "assert not {'matplotlib', 'statsmodels'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_default_groups_are_the_papers_skew_normals():
    data = study.simulate(n_subjects=20, random_state=0)
    parameters = [(1, 5, 0), (3, 5, 0), (1, 6.5, 0), (9.11, 7.89, -4)]
    groups = data.covariates.groupby("group", observed=True).groups
    for (name, ids), (centre, scale, shape) in zip(groups.items(), parameters, strict=True):
        law, values = stats.skewnorm(shape, centre, scale), data.samples.select(ids).quantiles
        assert np.allclose(data.distributions[name].ppf([0.01, 0.5, 0.99]), law.ppf([0.01, 0.5, 0.99]))
        levelled = values - values.mean(axis=1, keepdims=True) + law.mean()
        assert stats.kstest(levelled.ravel(), law.cdf).pvalue > 0.01


def test_subjects_levels_vary_as_the_noise_says():
    levels = study.simulate({"null": 0}, n_subjects=1000, n_values=100, random_state=0).samples
    variance = np.var([levels.values(subject).mean() for subject in levels.subjects])
    assert variance == pytest.approx(0.966 + 25 / 100, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "size", "expected"),
    [
        ("null", 0, [1, 25, 0]),
        ("location", 2, [3, 25, 0]),
        ("scale", -1, [1, 16, 0]),
        ("skewness", 0.6, [1, 25, 0.6]),
        ("skewness", 0, [1, 25, 0, 0]),
        ("tails", 1.5, [1, 25, 0, 1.5]),
        ("tails", 0, [1, 25, 0, 0]),
    ],
)
def test_an_alternative_changes_only_its_own_moment(kind, size, expected):
    law = study.simulate({kind: size}, n_subjects=2, n_values=10, random_state=0).distributions[kind]
    assert np.allclose(law.stats("mvsk")[: len(expected)], expected)


def test_the_truth_is_the_mean_empirical_quantile_function():
    data = study.simulate({"skewness": -0.8, "tails": 6}, n_subjects=4000, n_values=40, random_state=0)
    curves = data.samples.quantiles.reshape(3, 4000, -1)
    truth = (data.effects.to_numpy() @ [[1, 1, 1], [0, 1, 0], [0, 0, 1]]).T
    errors = curves.std(axis=1) / np.sqrt(4000)
    assert np.abs((curves.mean(axis=1) - truth) / errors).max() < 4
    population = data.distributions["reference"].ppf(data.samples.p)
    assert np.abs((curves[0].mean(axis=0) - population) / errors[0]).max() > 10


def test_a_seed_repeats_the_data(small):
    again = study.simulate({"null": 0, "scale": 1}, n_subjects=8, n_values=100, random_state=0)
    assert np.array_equal(again.samples.quantiles, small.samples.quantiles)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ({"tail": 1}, "Choose from"),
        ({"skewness": 1.2}, "between -0.99 and 0.99"),
        ({"null": 1}, "must be 0"),
        ({"scale": np.nan}, "must lie between"),
        ("tails", "a size for each kind"),
        ({}, "a size for each kind"),
    ],
)
def test_impossible_effects_are_refused(effects, message):
    with pytest.raises(ValueError, match=message):
        study.simulate(effects)


def test_feature_extraction_is_least_squares_on_the_moments(small):
    formulas = pytest.importorskip("statsmodels.formula.api")
    covariates = small.covariates.assign(age=np.random.default_rng(0).uniform(20, 80, 24))
    table = study.feature_extraction("group + age", small.samples, covariates[::-1], alpha=0.1)
    values = np.array([small.samples.values(subject) for subject in covariates.index])
    features = {
        "mean": values.mean(axis=1),
        "sd": values.std(axis=1),
        "skewness": stats.skew(values, axis=1),
        "kurtosis": stats.kurtosis(values, axis=1),
    }
    for moment, feature in features.items():
        theirs = formulas.ols("y ~ group + age", covariates.assign(y=feature)).fit()
        expected = np.c_[theirs.params, theirs.conf_int(0.1), theirs.pvalues][1:]
        assert np.allclose(table.xs(moment, level="moment"), expected)


def test_feature_extraction_finds_nothing_in_a_moment_that_all_share(small):
    shape = np.linspace(-1, 1, 50)
    samples = qfr.Samples.from_arrays([shape + shift for shift in np.linspace(0, 7, 24)])
    scores = study.feature_extraction("group", samples, small.covariates)["score"][SCALE]
    assert scores["mean"] < 0.001 and scores.drop("mean").min() > 0.9


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_pooled_regression_agrees_with_linear_programming(small, unit):
    pytest.importorskip("statsmodels")
    covariates = pd.DataFrame({"age": np.linspace(20, 80, 24)})
    values = [small.samples.values(subject)[:: 1 + subject % 3] for subject in range(24)]
    samples = qfr.Samples.from_arrays([unit * each for each in values])
    table = study.pooled_quantile_regression("age", samples, covariates, p=[0.2], random_state=0)
    x = np.repeat(covariates.to_numpy(), [len(each) for each in values], axis=0)
    exact = QuantileRegressor(quantile=0.2, alpha=0).fit(x, np.concatenate(values))
    assert np.all(np.abs(table["mean"] - unit * np.r_[exact.intercept_, exact.coef_]) < 0.2 * table["sd"])


def test_pooled_standard_errors_are_right_for_independent_values():
    pytest.importorskip("statsmodels")
    samples = qfr.Samples.from_arrays(np.random.default_rng(0).normal(size=(20, 500)))
    covariates, p = pd.DataFrame({"x": [0, 1] * 10}), np.array([0.25, 0.5])
    table = study.pooled_quantile_regression("x", samples, covariates, p=p, random_state=0)
    expected = np.sqrt(2 * p * (1 - p) / 5000) / stats.norm.pdf(stats.norm.ppf(p))
    assert np.allclose(table.loc["x", "sd"], expected, rtol=0.12)


@pytest.mark.parametrize(("p", "message"), [([0, 0.5], "between 0 and 1"), ([1e-5], "too few or too tied")])
def test_pooled_regression_refuses_levels_out_of_reach(small, p, message):
    pytest.importorskip("statsmodels")
    with pytest.raises(ValueError, match=message):
        study.pooled_quantile_regression("group", small.samples, small.covariates, p=p)


def test_pooled_regression_names_its_extra(small, monkeypatch):
    monkeypatch.setitem(sys.modules, "statsmodels.regression.quantile_regression", None)
    with pytest.raises(ImportError, match=r"\[study\]"):
        study.pooled_quantile_regression("group", small.samples, small.covariates)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("robust", {}),
        ("E", {"covariance": "diagonal"}),
        ("full_flat", {"prior": "flat", "covariance": "full"}),
        ("F", {"basis": "gaussian", "covariance": "diagonal"}),
    ],
)
def test_the_study_measures_what_fit_reports(small, method, options):
    basis = qfr.Quantlets(shapes=[0.2, 0.5, 1, 2, 5, 20], min_count=3).fit(small.samples)
    fit = qfr.fit("group", small.samples, small.covariates, **{"basis": basis} | options, random_state=3)
    trial = Trial(small.samples, build_design("group", small.covariates), 3, lambda: basis)
    band, effect = trial.drawn(method).band(np.eye(3)[2]), fit.effect(SCALE)
    assert np.allclose(np.c_[band.mean - band.reach, band.simbas], effect[["joint_lower", "simbas"]])
    scores = trial.moment_scores(method, group_questions(trial.design))
    assert np.allclose(scores.ravel(), fit.moment_tests()["score"])
    if method == "E":
        assert trial.permutation_p(2) == fit.summary().loc[SCALE, "permutation_p"]


def test_the_band_table_orders_the_methods_as_the_paper_does(comparison):
    width, coverage = (comparison.bands[name].drop("intercept", level=1) for name in ("width", "coverage"))
    assert width["E"].mean() < width["D"].mean() < width["B"].mean()
    assert np.allclose(width["B"], comparison.bands.loc["B", "published_width"][1:], rtol=0.15)
    assert coverage["E"].min() > 0.95 and coverage["F", "skewness"] < 0.6
    assert width["A"].max() < width["F"].min()  # pooling ignores that subjects differ


def test_the_tables_are_those_of_the_fit(comparison):
    effect = comparison.fit.effect(SCALE)
    width = (effect["joint_upper"] - effect["joint_lower"]).mean()
    assert comparison.bands.loc[("E", "scale"), "width"] == pytest.approx(width)
    assert np.allclose(comparison.simbas["E", "scale"], effect["simbas"])
    scores = comparison.moment_scores["score"]
    expected = comparison.fit.moment_tests().loc[(SCALE, "mean"), "score"]
    assert scores["E", "mean", "scale vs reference", "equal"] == expected
    assert len(scores) == 6 * 7 and scores.xs("differ", level="truth").drop("F", level="method").max() < 0.01
    assert comparison.monotonicity.loc["E", "monotone_share"].min() > 0.99


def test_the_figures_leave_the_style_alone(comparison):
    before = dict(matplotlib.rcParams)
    assert len(comparison.plot(figure=Figure()).axes) == 6
    assert len(comparison.plot_simbas(figure=Figure()).axes) == 2
    assert dict(matplotlib.rcParams) == before


def test_calibration_recovers_the_size_and_power_of_the_t_test():
    effects = {"null": 0, "location": 1}
    rates = study.calibrate(effects, methods="G", data_sets=100, n_subjects=10, n_values=50, random_state=0)
    rates, limit = rates.loc["G", "rejects_mean"], stats.t.isf(0.025, 27)
    power = stats.nct.sf(limit, 27, 1 / np.sqrt(2 * (0.966 + 25 / 50) / 10))
    assert np.all(np.abs(rates["value"] - [power, 0.05]) < 3 * rates["mc_error"])


def test_a_name_and_the_papers_letter_give_the_same_results_under_their_own_labels():
    methods = ["F", "gaussian", "G", "features"]
    rates = study.calibrate(
        {"null": 0}, methods=methods, data_sets=2, n_subjects=5, n_values=20, random_state=0
    )
    pd.testing.assert_frame_equal(rates.loc["F"], rates.loc["gaussian"])
    pd.testing.assert_frame_equal(rates.loc["G"], rates.loc["features"])


def test_the_default_model_stands_beside_the_papers_with_no_published_values(comparison):
    named = study.compare_methods(methods="robust", random_state=0)
    pd.testing.assert_frame_equal(named.bands.loc["spike_slab"], comparison.bands.loc["E"])
    robust = named.bands.loc["robust"]
    assert robust["coverage"].min() > 0.95 and robust.filter(like="published").isna().all(axis=None)
    assert named.moment_scores["published"]["robust"].isna().all()


def test_a_data_set_does_not_depend_on_those_before_it():
    one, other = (simulation_experiment({"null": 0}, 0, 2, n_subjects=5, n_values=20) for _ in range(2))
    one(0, ["F"])
    pd.testing.assert_frame_equal(one(1, ["F"]), other(1, ["F"]))


def test_identical_data_sets_in_a_batch_count_once():
    values = pd.DataFrame(
        {"method": "E", "measure": "width", "term": "x", "value": [1.0, 2, 6], "batch": range(3)}
    )
    assert tally(pd.concat([values] * 4))["mc_error"].item() == pytest.approx(values["value"].sem())


def test_shuffling_removes_a_real_effect(small):
    arguments = "group", small.samples, small.covariates
    assert study.feature_extraction(*arguments).loc[(SCALE, "sd"), "score"] < 0.01
    rates = study.calibrate_shuffled(*arguments, shuffle="group", methods="G", data_sets=40, random_state=0)
    assert rates.loc[("G", "rejects_sd", SCALE), "value"] < 0.2
    usual = study.calibrate_shuffled(*arguments, shuffle="group", data_sets=2, random_state=0)
    assert set(usual.index.unique("method")) == {"robust", "spike_slab", "permutation", "features"}
    assert ("robust", "rejects_omnibus", SCALE) in usual.index
    with pytest.raises(ValueError, match="not in the formula. Choose from 'group'"):
        study.calibrate_shuffled(*arguments, shuffle="age")
    with pytest.raises(ValueError, match="'H' is not known"):
        study.calibrate_shuffled(*arguments, shuffle="group", methods=["E", "H"])
