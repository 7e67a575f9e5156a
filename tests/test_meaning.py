"""Numbers mean what a reader takes them to mean, or say that they do not."""

import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import quantletqfr as qfr
from quantletqfr.quantities import quantile, share_above, share_below, share_between

QUICK = {"basis": "gaussian", "draws": 400, "random_state": 0}
NORMAL = stats.norm.ppf(np.arange(1, 200) / 200)
ARMS = pd.DataFrame({"x": np.arange(60) % 2})
DATA = Path(os.environ.get("QUANTLETQFR_DATA", "unset"))
needs_data = pytest.mark.skipif(not (DATA / "hall_cgm").is_dir(), reason="QUANTLETQFR_DATA is not set")
pytestmark = pytest.mark.filterwarnings("error::quantletqfr.QuantletWarning")


def readings(level, seed=0, sd=25, size=300):
    return np.random.default_rng(seed).normal(np.asarray(level, float)[:, None], sd, (len(level), size))


def fitted(values, table=ARMS, formula="x", **options):
    samples = values if isinstance(values, qfr.Samples) else qfr.Samples.from_arrays(values)
    return qfr.fit(formula, samples, table, **QUICK | options)


@pytest.fixture(scope="module")
def glucose():
    return readings(np.random.default_rng(1).normal(105 + 15 * ARMS["x"], 12))


@pytest.fixture(scope="module")
def hall():
    """The glucose data of Hall et al. (2018), PLOS Biology, doi:10.1371/journal.pbio.2005143."""
    samples = qfr.read_samples(DATA / "hall_cgm/readings.csv", subject="id", value="gl")
    people = qfr.read_covariates(DATA / "hall_cgm/subjects.csv", subject="userID").dropna(subset="A1C")
    return samples.select(people.index), people


def test_the_subject_average_is_that_of_the_raw_shares_with_welchs_interval(glucose, tmp_path):
    fit, own = fitted(glucose), pd.Series((glucose > 130).mean(axis=1)).groupby(ARMS["x"])
    both = fit.quantity(share_above(130), {"x": [0, 1]}, average="subjects")
    np.testing.assert_allclose(both["mean"], own.mean(), atol=0.001)
    assert both.columns.name == "average subject"
    assert fit.quantity(share_above(130), {"x": 0}).columns.name == "predicted distribution"
    change = fit.quantity(share_above(130), {"x": 1}, versus={"x": 0}, average="subjects")
    welch = stats.ttest_ind(own.get_group(1), own.get_group(0), equal_var=False).confidence_interval()
    np.testing.assert_allclose(change[["lower", "upper"]].iloc[0], welch, atol=0.012)
    fit.save(tmp_path / "fit.qfr")
    again = qfr.load(tmp_path / "fit.qfr").quantity(share_above(130), {"x": [0, 1]}, average="subjects")
    pd.testing.assert_frame_equal(again, both)


def test_shares_below_within_and_above_add_up_and_follow_a_rise_and_fall():
    table = pd.DataFrame({"x": np.linspace(-3, 3, 200)})
    fit, new = fitted(readings(100 + 15 * table["x"]), table), {"x": [-2.5, 0, 2.5]}
    parts = share_below(80), share_between(80, 120), share_above(120)
    below, within, above = (fit.quantity(part, new, average="subjects")["mean"] for part in parts)
    np.testing.assert_allclose(below + within + above, 1)
    truth = np.diff(stats.norm.cdf([[80], [120]], [62.5, 100, 137.5], 25), axis=0)[0]
    np.testing.assert_allclose(within, truth, atol=0.03)  # the true curves are probit, not logistic


def test_any_function_can_be_averaged_and_a_linear_one_is_unchanged(glucose):
    fit, new = fitted(glucose), {"x": [0, 1]}
    variation = fit.quantity(lambda q, p: 100 * q.std() / q.mean(), new, average="subjects")["mean"]
    own = pd.Series(100 * glucose.std(axis=1) / glucose.mean(axis=1)).groupby(ARMS["x"]).mean()
    np.testing.assert_allclose(variation, own, rtol=0.03)
    medians = [fit.quantity(quantile(0.5), new, average=kind) for kind in ("subjects", "distribution")]
    np.testing.assert_array_equal(*medians)
    with pytest.raises(ValueError, match="average='people' is not known"):
        fit.quantity(quantile(0.5), new, average="people")


def test_the_subject_average_allows_for_sampling_weights_and_groups():
    rng = np.random.default_rng(2)
    table = ARMS.assign(x=np.arange(60) // 30, ward=np.arange(60) // 4, w=rng.lognormal(size=60))
    values = readings(rng.normal(110, 12, 15)[table["ward"]] + rng.normal(0, 3, 60) + 3 * table["w"])
    own = table.assign(share=(values > 130).mean(axis=1))
    weighted = fitted(values, table, groups="ward", sampling_weights="w").quantity(
        share_above(130), {"x": 1}, average="subjects"
    )
    assert weighted["mean"].item() == pytest.approx(
        np.average(own["share"][30:], weights=own["w"][30:]), abs=0.002
    )

    rows = {"ward": [None, 3, "new"]}
    found = fitted(values, table, "1", groups="ward").quantity(share_above(130), rows, average="subjects")
    wards, widths = own.groupby("ward")["share"].mean(), found["upper"] - found["lower"]
    np.testing.assert_allclose(found["mean"], [wards.mean(), wards[3], wards.mean()], atol=0.015)
    assert widths[0] == pytest.approx(np.ptp(stats.ttest_1samp(wards, 0).confidence_interval()), rel=0.15)
    assert widths[2] > 3 * widths[0] > 0


def test_shares_that_few_or_no_subjects_have_say_so():
    values = readings(100 + 100 * (ARMS.index < 8) * ARMS["x"], sd=10)
    fit = fitted(values)
    with pytest.warns(qfr.QuantletWarning, match="0 in all but 4 subjects"):
        rare = fit.quantity(share_above(180), {"x": [0, 1]}, average="subjects")
    exact = stats.binomtest(0, 30).proportion_ci().high
    assert rare["mean"][0] < 0.001 and rare["lower"][0] == 0 and exact < rare["upper"][0] < 2 * exact
    with pytest.warns(qfr.QuantletWarning, match="no interval"):
        never = fit.quantity(share_above(900), {"x": 0}, average="subjects")
    assert never["mean"].item() == 0 and never[["lower", "upper"]].isna().all(axis=None)


def test_a_file_of_format_1_gives_the_subject_average_from_its_basis():
    fit = qfr.load(Path(__file__).parent / "fixtures/full-v1.qfr")
    samples = qfr.datasets.load_flights()[0]
    own = np.mean([np.mean(samples.values(day) > 15) for day in fit.covariates.index])
    with pytest.warns(qfr.QuantletWarning, match="smoothed curve"):
        found = fit.quantity(share_above(15), fit.covariates, average="subjects")
    assert found["mean"].mean() == pytest.approx(own, abs=0.02)


@needs_data
def test_time_above_range_on_the_hall_data(hall):
    samples, people = hall
    own = people.assign(share=[np.mean(samples.values(person) > 180) for person in people.index])
    fit = qfr.fit("Age + BMI + A1C", samples, people, **QUICK)
    with pytest.warns(qfr.QuantletWarning, match="A few subjects hold much"):
        ours = own.assign(share=fit.quantity(share_above(180), people, average="subjects")["mean"])
    assert round(own["share"].mean(), 4) == 0.0082
    assert ours["share"].mean() == pytest.approx(own["share"].mean(), rel=0.01)
    slopes = [smf.ols("share ~ Age + BMI + A1C", table).fit().params["A1C"] for table in (own, ours)]
    assert slopes[1] == pytest.approx(slopes[0], rel=0.02)
    logistic = smf.glm("share ~ Age + BMI + A1C", own, family=sm.families.Binomial()).fit()
    np.testing.assert_allclose(ours["share"], logistic.fittedvalues, rtol=0.05)


def test_a_falling_sd_has_the_right_sign_with_a_lognormal_covariate():
    rng, wrong_at_extremes = np.random.default_rng(0), 0
    for _ in range(3):
        x = rng.lognormal(size=1000)
        fit = fitted(
            rng.normal(100, 2, (1000, 1)) + 10 * np.exp(-0.4 * x)[:, None] * NORMAL, pd.DataFrame({"x": x})
        )
        sd = fit.moment_tests().loc[("x", "sd")]
        slope = np.polyfit(x, 10 * np.exp(-0.4 * x) * stats.norm.ppf(fit.p).std(), 1)[0]
        assert sd["difference"] == pytest.approx(slope, rel=0.01) and sd["difference"] < 0
        np.testing.assert_allclose(sd[["low", "high"]], np.quantile(x, [0.25, 0.75], method="nearest"))
        with warnings.catch_warnings(record=True, action="always") as caught:
            wrong = fit.moment_tests(compare="extremes").loc[("x", "sd"), "difference"] > 0
        assert not wrong or "falls" in str(caught[0].message)
        wrong_at_extremes += wrong
    assert wrong_at_extremes > 0


def test_student_errors_resist_gross_errors_and_leave_a_wide_spread_alone():
    rng = np.random.default_rng(3)
    level = rng.normal(100 + 5 * ARMS["x"], 5)
    clean = level[:, None] + rng.lognormal(2, 0.3, (60, 1)) * NORMAL
    spoilt = clean * np.where(np.isin(ARMS.index, [1, 3, 5]), 18, 1)[:, None]
    truth = smf.ols("level ~ x", ARMS.assign(level=level).drop([1, 3, 5])).fit().params["x"]
    with pytest.warns(qfr.QuantletWarning, match="18 times larger"):
        fit = fitted(spoilt, errors="student")
    assert fit.effect("x", p=0.5)["mean"].item() == pytest.approx(truth, abs=0.4)
    assert fit.weights[[1, 3, 5]].max() < 0.01 and fitted(clean, errors="student").weights.mean() > 0.98


@needs_data
def test_student_errors_keep_the_fit_amid_the_skewed_gbm_data():
    samples, patients = qfr.datasets.load_gbm()
    fit = qfr.fit(" + ".join(patients), samples, patients, errors="student", **QUICK | {"basis": "pca"})
    assert 0.4 <= np.mean(samples.at(0.5)[0.5] > fit.predict(patients, p=0.5)[0.5]) <= 0.6
    assert fit.r_squared() > 0 and np.mean(fit.weights == 1) > 0.75


def test_pointwise_moments_are_right_or_marked_invalid(glucose, tmp_path):
    means = qfr.Samples.from_arrays(glucose).quantiles.mean(axis=1)
    welch = stats.ttest_ind(means[1::2], means[::2], equal_var=False).confidence_interval()
    right = fitted(glucose, basis="pointwise").moment_tests().loc[("x", "mean"), ["lower", "upper"]]
    np.testing.assert_allclose(right, welch, atol=1)
    with warnings.catch_warnings(action="ignore"):
        fit = fitted(glucose, basis="pointwise", covariance="diagonal", draws=40, burn=5)
        fit.to_csv(tmp_path)
    questions = [fit.moments, fit.gaussianity, fit.cdf, fit.density, lambda new: fit.moment_tests()]
    for ask in [*questions, lambda new: fit.quantity(share_above(130), new)]:
        with pytest.warns(qfr.QuantletWarning, match="invalid"):
            assert "INVALID" in repr(ask({"x": 0}))
    assert pd.read_csv(tmp_path / "moment_tests.csv")["covers"].str.startswith("INVALID").all()
    assert "invalid" in repr(fit) and fit.summary()["mean_lower"].isna().all()


def test_five_quantiles_name_their_range_and_warn_of_the_tail(glucose):
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    fit = fitted(qfr.Samples.from_quantiles(np.quantile(glucose, levels, axis=1).T, levels))
    assert all(words in repr(fit) for words in ["300 given quantiles", "5th to the 95th", "Only 5 quantiles"])
    with pytest.warns(qfr.QuantletWarning, match="Only 5|most extreme 10%") as caught:
        assert fit.moments({"x": 0}).columns.name.startswith("percentiles 5 to 95")
    assert len(caught) == 2 and np.mean(glucose[::2] > 175) > 0.004
    for average in ("distribution", "subjects"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit.quantity(share_above(175), {"x": 0}, average=average)
            fit.quantity(share_above(110), {"x": 0}, average=average)
        tails = [str(each.message) for each in caught if "extrapolated tail" in str(each.message)]
        assert len(tails) == 1 and "175" in tails[0] and "Up to 5%" in tails[0]
    with pytest.warns(qfr.QuantletWarning, match="Only 5"):
        assert fit.cdf({"x": 0}, values=[110, 175])["extrapolated"].tolist() == [False, True]


def test_a_wide_bin_is_named_and_shares_at_its_edges_are_exact(glucose, tmp_path):
    warnings.filterwarnings("ignore", "A few subjects hold much")
    edges = [-50, 54, 70, 180, 250, 400]
    counts = np.array([np.histogram(values, edges)[0] for values in glucose])
    fitted(qfr.Samples.from_histograms(counts, edges)).save(tmp_path / "fit.qfr")
    fit, words = qfr.load(tmp_path / "fit.qfr"), f"from 70 to 180, holds {counts[:, 2].mean() / 300:.0%}"
    assert words in repr(fit)
    with pytest.warns(qfr.QuantletWarning, match=words):
        fit.moment_tests()
    with pytest.warns(qfr.QuantletWarning, match="140 lies inside the bin from 70 to 180"):
        fit.quantity(share_above(140), {"x": 0}, average="subjects")
    in_range = fit.quantity(share_between(70, 180), {"x": 0}, average="subjects")["mean"].item()
    assert in_range == pytest.approx(counts[::2, 2].mean() / 300, abs=0.001)
    fine = np.arange(-50, 300, 5)
    fitted(qfr.Samples.from_histograms([np.histogram(row, fine)[0] for row in glucose], fine)).moment_tests()


def test_a_ceiling_is_marked_where_subjects_sit_at_it(glucose):
    values = np.minimum(readings(np.random.default_rng(4).normal(250 + 60 * ARMS["x"], 20), sd=70), 400)
    fit, start = fitted(values, basis="pca"), np.sort(np.mean(values < 400, axis=1))[2]
    axes = [qfr.plots.effect(fit, "x"), qfr.plots.effects(fit).axes[0], qfr.plots.predictions(fit, {"x": 1})]
    for ax in axes:
        (hatched,) = [patch for patch in ax.patches if patch.get_hatch()]
        assert hatched.get_x() == pytest.approx(start, abs=0.01) and "ceiling, 400" in hatched.get_label()
    plt.close("all")
    assert "sit at a ceiling of 400" in repr(fit) and "floor" not in repr(fit)
    assert "floor of -400" in repr(fitted(-values)) and "sit at" not in repr(fitted(glucose.round()))


def test_the_share_of_zeros_is_the_subjects_own_and_r_squared_is_not_absurd_beside_them():
    values = np.maximum(readings(np.random.default_rng(5).normal(10 * ARMS["x"], 8)), 0)
    fit = fitted(values)
    zeros = fit.quantity(share_between(0, 0), {"x": [0, 1]}, average="subjects")["mean"]
    np.testing.assert_allclose(zeros, [np.mean(values[::2] == 0), np.mean(values[1::2] == 0)], atol=0.002)
    by_p = fit.r_squared_by_p()
    assert by_p.isna().any() and by_p[:0.25].min() >= 0 and by_p[0.6:].notna().all()


@pytest.mark.parametrize("options", [{}, {"groups": "ward", "sampling_weights": "w"}, {"order": "day"}])
def test_the_cross_validated_r_squared_is_that_of_refitting(glucose, options):
    rng = np.random.default_rng(6)
    table = ARMS.assign(
        z=rng.normal(size=60), ward=rng.integers(12, size=60), w=rng.uniform(1, 3, 60), day=range(60)
    )
    samples, weights = qfr.Samples.from_arrays(glucose), table["w"].to_numpy() ** ("groups" in options)
    units = table["ward"] if "groups" in options else table["day"] // (6 if options else 1)
    design, curves, errors = np.c_[np.ones(60), table[["x", "z"]]], samples.quantiles, np.empty(60)
    for test in (np.asarray(units == unit) for unit in set(units)):
        root = np.sqrt(weights[~test, None])
        solution = np.linalg.lstsq(design[~test] * root, curves[~test] * root)[0]
        errors[test] = np.mean((curves[test] - design[test] @ solution) ** 2, axis=1)
    spread = np.mean((curves - np.average(curves, axis=0, weights=weights)) ** 2, axis=1)
    fit = fitted(samples, table, "x + z", **options)
    assert fit.r_squared(cross_validated=True) == pytest.approx(
        1 - errors @ weights / (spread @ weights), abs=0.003
    )
