"""Groups, outliers, valid predictions, quantities, fit quality and ties, through `fit`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import quantletqfr as qfr
from quantletqfr import quantities

QUICK = {"draws": 600, "burn": 40, "chains": 6, "random_state": 0}
NORMAL = stats.norm.ppf(np.arange(1, 500) / 500)
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not settled")


def gaussian_subjects(level, spread):
    return qfr.Samples.from_arrays(np.asarray(level)[:, None] + np.asarray(spread)[:, None] * NORMAL)


@pytest.fixture(scope="module")
def visits():
    """Levels vary between patients (sd 2) and visits (sd 1); spreads only between visits."""
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(60), 4)
    table = pd.DataFrame({"x": patient % 2, "patient": patient})
    table["level"] = 100 + 10 * table["x"] + 2 * rng.normal(size=60)[patient] + rng.normal(size=240)
    return gaussian_subjects(table["level"], rng.normal(20, 1, 240)), table


@pytest.fixture(scope="module")
def plain(visits):
    return qfr.fit("x", *visits, basis="gaussian", **QUICK)


@pytest.mark.parametrize("options", [{"covariance": "diagonal"}, {"covariance": "full", "errors": "student"}])
def test_groups_split_the_variance_and_personalise_predictions(visits, options):
    fit, table = qfr.fit("x", *visits, basis="gaussian", groups="patient", **options, **QUICK), visits[1]
    share = fit.variance_share(p=[0.5, stats.norm.cdf(2)])["mean"]
    np.testing.assert_allclose(share, [4 / 5, 4 / 9], atol=0.1)

    rows = pd.DataFrame({"x": 0, "patient": ["6", "stranger", None]}, index=["known", "new", "average"])
    band = fit.predict_band(rows, p=0.5).droplevel("p")
    np.testing.assert_allclose(band["mean"], fit.predict(rows, p=0.5)[0.5])
    assert band.loc["known", "mean"] == pytest.approx(table.query("patient == 6")["level"].mean(), abs=0.4)
    assert band.loc["new", "mean"] == pytest.approx(band.loc["average", "mean"])
    np.testing.assert_allclose(band["sd"], [0.5, 2, 2 / np.sqrt(30)], rtol=0.25)
    widths = fit.new_subject_band(rows, p=0.5).eval("upper - lower")
    assert widths.iloc[0] < 0.7 * widths.iloc[1]


def test_one_switched_visit_does_not_cost_the_permutation_test_its_power(visits):
    table = visits[1].assign(x=np.r_[1, visits[1]["x"][1:]])
    fit = qfr.fit("x", visits[0], table, basis="gaussian", groups="patient", **QUICK)
    assert fit.summary(permutations=199).loc["x", "permutation_p"] == 1 / 200


def test_paired_visits_give_the_paired_t_interval_however_much_patients_differ():
    rng, table = np.random.default_rng(7), pd.DataFrame({"after": [0, 1] * 30, "patient": np.arange(60) // 2})
    level = 20 * rng.normal(size=30)[table["patient"]] + table["after"] + rng.normal(size=60)
    fit = qfr.fit(
        "after",
        gaussian_subjects(level, np.ones(60)),
        table,
        basis="gaussian",
        groups="patient",
        random_state=0,
    )
    paired = stats.ttest_rel(level[1::2], level[::2]).confidence_interval()
    np.testing.assert_allclose(fit.effect("after", p=0.5)[["lower", "upper"]].iloc[0], paired, atol=0.06)
    strangers = fit.contrast({"after": 0, "patient": "A"}, {"after": 0, "patient": "B"}, p=0.5)
    assert strangers["sd"].item() == pytest.approx(np.sqrt(2) * level.std(), rel=0.15)
    with pytest.raises(ValueError, match="leading zeros"):
        fit.predict({"after": 0, "patient": "007"})


def test_bounds_leave_the_band_alone_where_they_do_not_bind(plain):
    free, bounded = (plain.predict_band({"x": 0}, bounds=bounds) for bounds in (None, (100, None)))
    pd.testing.assert_frame_equal(free.iloc[-100:], bounded.iloc[-100:])
    assert bounded["joint_lower"].min() == 100


def test_student_errors_set_wrong_subjects_aside(visits):
    level = visits[1]["level"].where(~visits[1].index.isin([5, 7, 13]), 1000)
    spoilt = gaussian_subjects(level, np.random.default_rng(1).normal(20, 1, 240))
    normal, student = (
        qfr.fit("x", spoilt, visits[1], basis="gaussian", errors=errors, **QUICK)
        for errors in ("normal", "student")
    )
    assert abs(student.effect("x")["mean"].mean() - 10) < 1 < abs(normal.effect("x")["mean"].mean() - 10)
    assert (
        set(student.weights.nsmallest(3).index)
        == set(normal.influence()["cook"].nlargest(3).index)
        == {5, 7, 13}
    )
    assert "Weight below 0.1 for 3 subjects" in repr(student)
    assert normal.predictive_check().loc["largest / median distance", "score"] < 0.02


def test_the_predictive_check_passes_a_true_model(plain):
    assert plain.predictive_check()["score"].min() > 0.02


def test_influence_and_r_squared_are_the_classical_ones_for_pure_shifts():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": rng.normal(size=40)})
    table["y"] = table["x"] + rng.normal(size=40)
    fit = qfr.fit("x", gaussian_subjects(table["y"], np.ones(40)), table, basis="gaussian", random_state=0)
    classical = smf.ols("y ~ x", table).fit()
    np.testing.assert_allclose(fit.influence()["leverage"], classical.get_influence().hat_matrix_diag)
    np.testing.assert_allclose(
        fit.influence()["cook"], classical.get_influence().cooks_distance[0], atol=0.01
    )
    pd.testing.assert_frame_equal(fit.residuals("3"), fit.residuals([3]))
    np.testing.assert_allclose(fit.residuals(p=0.5)[0.5], classical.resid, atol=0.03)
    np.testing.assert_allclose([fit.r_squared(), *fit.r_squared_by_p()], classical.rsquared, atol=1e-3)

    samples = gaussian_subjects(table["y"], np.ones(40))
    left_out = qfr.cross_validate("x", samples, table, basis="gaussian", folds=40, burn=5, random_state=0)
    press = np.mean(classical.get_influence().resid_press ** 2)
    assert left_out.loc["x", "error"] == pytest.approx(press, rel=0.02)


def test_cross_validation_compares_formulas_on_the_same_subjects(visits):
    table = visits[1].assign(noise=np.r_[np.nan, np.random.default_rng(3).normal(size=239)])
    settings = {"basis": "gaussian", "groups": "patient", "draws": 80, "burn": 10, "random_state": 0}
    result = qfr.cross_validate(["x", "noise"], visits[0], table, missing="drop", **settings)
    assert result.attrs["excluded"] == {0: "missing noise"}
    assert (
        result.loc["x", "excess"] == 0
        and result.loc["noise", "excess"] > 4 * result.loc["noise", "excess_se"]
    )
    with pytest.raises(ValueError, match="fold held out"):
        qfr.cross_validate("rare", visits[0], table.assign(rare=["a"] + ["b", "c"] * 119 + ["c"]), **settings)


def test_quantities_and_densities_match_the_normal_distribution(plain):
    truth, new = stats.norm(*plain.moments({"x": 1})["mean"].iloc[:2] * [1, 1 / NORMAL.std()]), {"x": 1}
    for function, expected in [
        (quantities.quantile(0.9), truth.ppf(0.9)),
        (quantities.interquartile_range(), truth.ppf(0.75) - truth.ppf(0.25)),
        (quantities.share_between(70, 140), truth.cdf(140) - truth.cdf(70)),
        (quantities.share_above(120), truth.sf(120)),
    ]:
        assert plain.quantity(function, new)["mean"].item() == pytest.approx(expected, rel=0.01)
    density = plain.density(new, values=np.linspace(70, 150, 41))["mean"].droplevel("row")
    np.testing.assert_allclose(density, truth.pdf(density.index), atol=3e-4)
    contrast = plain.quantity(quantities.quantile(0.9), new, versus={"x": 0})
    effect = plain.effect("x", p=0.9).iloc[0]
    assert contrast["mean"].item() == pytest.approx(effect["mean"], rel=1e-4)
    # A quantity's interval comes from the draws, so it has Monte Carlo error.
    ends = ["lower", "upper"]
    np.testing.assert_allclose(contrast[ends].iloc[0], effect[ends], atol=0.35 * effect["sd"])
    assert plain.gaussianity(new)["lower"].item() == pytest.approx(1)


def test_far_predictions_fall_unless_made_valid():
    rng, x = np.random.default_rng(4), np.linspace(0, 1, 30)
    samples = gaussian_subjects(rng.normal(size=30), 3 - 2 * x + rng.normal(0, 0.05, 30))
    fit, far = qfr.fit("x", samples, pd.DataFrame({"x": x}), basis="gaussian", **QUICK), {"x": 3}
    assert (
        fit.monotonicity()["monotone_share"].min() == 1 and fit.monotonicity(far)["largest_drop"].item() > 10
    )
    np.testing.assert_allclose(fit.predict(far, monotone=True), fit.predict(far).to_numpy().mean())
    assert fit.predict(far, bounds=(0, None)).to_numpy().min() == 0
    cdf = fit.cdf(far)["mean"]
    assert cdf.is_monotonic_increasing and cdf.iloc[-1] - cdf.iloc[0] > 0.99


def test_the_new_subject_band_holds_new_skewed_curves():
    rng, table, held = np.random.default_rng(5), pd.DataFrame({"x": np.arange(79) % 2}), []
    for _ in range(20):
        level, spread = rng.exponential(size=(2, 279))
        fit = qfr.fit(
            "x",
            gaussian_subjects(level[:79], spread[:79]),
            table,
            basis="gaussian",
            draws=80,
            burn=5,
            random_state=0,
        )
        band, curves = fit.new_subject_band({"x": 0}), gaussian_subjects(level[79:], spread[79:]).quantiles
        held.append(((band["lower"].to_numpy() <= curves) & (curves <= band["upper"].to_numpy())).all(axis=1))
    assert 0.92 < np.mean(held) < 0.98


@pytest.mark.parametrize("options", [{}, {"basis": "pointwise"}, {"basis": "pca", "covariance": "full"}])
def test_zeros_and_a_ceiling_invent_no_effect(options):
    rng, table = np.random.default_rng(6), pd.DataFrame({"x": np.arange(24) % 2})
    counts = rng.poisson(6 + 4 * table.to_numpy(), (24, 300)) * (rng.random((24, 300)) < 0.5)
    samples = qfr.Samples.from_arrays(np.minimum(counts, 9))
    fit, tied = qfr.fit("x", samples, table, **options, **QUICK), np.ptp(samples.quantiles, axis=0) == 0
    effect = fit.effect("x")
    assert tied[0] and tied[-1] and (effect.loc[tied, "mean"] == 0).all()
    assert "ceiling of 9" in repr(fit) and "floor" not in repr(fit)
    assert (effect.loc[tied, "simbas"] == 1).all() and (effect.loc[0.7:0.8, "simbas"] < 0.05).all()
    np.testing.assert_array_equal(
        fit.predict({"x": 1}, monotone=True).iloc[0][tied], samples.quantiles[0, tied]
    )
    masses = fit.point_masses({"x": 0}, average="distribution")["mean"].droplevel("row")
    assert masses.index.tolist() == [0, 9] and 0.4 < masses[0] < 0.55
    tables = [fit.summary(), fit.moment_tests(), fit.density({"x": 1}), fit.new_subject_band({"x": 1})]
    assert fit.r_squared_by_p()[tied].eq(0).all() and fit.r_squared_by_p()[0.7:0.8].gt(0).all()
    tables += [fit.influence(), fit.predictive_check(replicates=20), fit.diagnostics()]
    assert all(table.notna().all(axis=None) for table in tables)
