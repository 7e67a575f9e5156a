"""Where the model reduces to a textbook one, a fit gives the textbook's answer.

Every subject here is Gaussian, so its quantile function is level + spread * z, and the regression is two
ordinary ones.
"""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import quantletqfr as qfr

NORMAL = stats.norm.ppf(np.arange(1, 500) / 500)
MODEL = {
    "basis": "gaussian",
    "prior": "flat",
    "covariance": "diagonal",
    "errors": "normal",
    "random_state": 0,
}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not settled")


def subjects(table):
    return qfr.Samples.from_arrays(table[["level"]].to_numpy() + table[["spread"]].to_numpy() * NORMAL)


def fit(formula, table, **options):
    return qfr.fit(formula, subjects(table), table, **MODEL | {"variance_prior": 1e-6} | options)


def correlated(rng, count, correlation):
    return rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count, method="cholesky").T


@pytest.fixture(scope="module")
def trial():
    """Two arms of 100, whose levels differ by 1.5 standard errors."""
    rng, treated = np.random.default_rng(0), np.arange(200) % 2 == 1
    level = rng.normal(size=200)
    level[treated] += 1.5 * np.sqrt(2 / 100) - (level[treated].mean() - level[~treated].mean())
    table = pd.DataFrame(
        {"arm": np.where(treated, "b", "a"), "level": level, "spread": rng.normal(10, 1, 200)}
    )
    return table, fit("arm", table, draws=8000)


@pytest.fixture(scope="module")
def visits():
    """Level and spread rise together between patients, and go opposite ways between visits."""
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(100), 4)
    level, spread = correlated(rng, 100, 0.7)[:, patient] + correlated(rng, 400, -0.7)
    table = pd.DataFrame({"patient": patient, "x": patient % 2, "spread": 20 + spread})
    table["level"] = level + 3 * table["x"]
    return table, fit("x", table, groups="patient", covariance="full")


def test_the_score_and_interval_of_a_mean_are_those_of_the_two_sided_t_test(trial):
    table, result = trial
    classical = stats.ttest_ind(*(table.loc[table["arm"] == arm, "level"] for arm in "ba"))
    for found in [
        result.moment_tests(alpha=0.3).loc["arm[b vs a]", "mean"],
        result.quantity(lambda q, p: q.mean(), {"arm": "b"}, versus={"arm": "a"}, alpha=0.3).iloc[0],
    ]:
        assert found["score"] == pytest.approx(classical.pvalue, abs=0.02)
        np.testing.assert_allclose(found[["lower", "upper"]], classical.confidence_interval(0.7), atol=0.01)


def test_the_joint_band_of_a_prediction_has_the_width_of_a_simultaneous_band_for_a_line(trial):
    table, result = trial
    band, z = result.predict_band({"arm": "b"}), stats.norm.ppf(result.p[::16])
    level, spread = (table[name].groupby(table["arm"]).var().mean() ** 0.5 for name in ("level", "spread"))
    errors = stats.t(198).rvs((20_000, 2), random_state=0) * [level, spread]
    worst = np.max(np.abs(errors[:, :1] + errors[:, 1:] * z) / np.hypot(level, spread * z), axis=1)
    reach = (band["joint_upper"] - band["joint_lower"]) / 2 / band["sd"]
    np.testing.assert_allclose(reach, np.quantile(worst, 0.95), rtol=0.04)


def test_the_cdf_beyond_the_grid_is_close_to_the_normal_one(trial):
    table, result = trial
    level, spread = table.loc[table["arm"] == "a", ["level", "spread"]].mean()
    beyond = result.p[0] / 2
    low, high = stats.norm(level, spread).ppf([beyond, 1 - beyond])
    below, up_to = result.cdf({"arm": "a"}, values=[low, high])["mean"]
    np.testing.assert_allclose([below, 1 - up_to], beyond, rtol=0.2)


@pytest.mark.parametrize("unmoved", [0, -1])
def test_a_factor_is_found_although_one_end_of_the_distribution_stays_put(unmoved):
    rng, step = np.random.default_rng(0), np.arange(60) % 3
    table = pd.DataFrame({"site": np.array(list("abc"))[step]})
    for name, effect in {"level": -NORMAL[unmoved], "spread": 1}.items():
        noise = pd.Series(rng.normal(size=60))
        table[name] = 20 + effect * step + noise - noise.groupby(step).transform("mean")
    at_the_ends = subjects(table).quantiles[:, [unmoved, -1 - unmoved]]
    still, moved = stats.f_oneway(*(at_the_ends[step == site] for site in range(3))).pvalue
    assert still > 0.99 and moved < 1e-6
    assert fit("site", table).summary(permutations=0).loc["site", "gbpv"] < 0.002


def test_the_residual_note_gives_the_ratio_of_the_bands_to_the_least_squares_ones():
    rng = np.random.default_rng(0)
    level, spread = correlated(rng, 200, 0.8)
    table = pd.DataFrame({"x": rng.normal(size=200), "level": level, "spread": 10 + spread})
    result = fit("x", table, draws=8000)
    curves = subjects(table).quantiles.T[::8]
    called_for = [stats.linregress(table["x"], values).stderr for values in curves]
    ratio = result.effect("x")["sd"].iloc[::8] / called_for
    stated = re.search(r"([\d.]+) to ([\d.]+) times as wide", " ".join(result.summary().attrs["notes"]))
    np.testing.assert_allclose(np.array(stated.groups(), float), [ratio.min(), ratio.max()], rtol=0.05)


def test_the_flagged_range_is_where_the_joint_band_leaves_out_zero():
    rng, treated = np.random.default_rng(0), np.arange(80) % 2
    table = pd.DataFrame({"x": treated, "level": rng.normal(size=80), "spread": rng.normal(10, 1, 80)})
    table["spread"] += 3 * treated
    result = fit("x", table)
    effect = result.effect("x")
    below, above = effect.index[effect["joint_upper"] < 0], effect.index[effect["joint_lower"] > 0]
    expected = f"{below[0]:.2f}-{below[-1]:.2f}, {above[0]:.2f}-{above[-1]:.2f}"
    assert result.summary(permutations=0).loc["x", "flagged_p"] == expected


def test_the_band_for_a_new_subject_widens_with_leverage_as_a_prediction_interval_does():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=40), "level": rng.normal(size=40), "spread": 10.0})
    new = pd.DataFrame({"x": [0, 3, 10]})
    ours = fit("x", table).new_subject_band(new, p=0.5).eval("upper - lower").to_numpy()
    classical = smf.ols("level ~ x", table).fit().get_prediction(new).se_obs
    np.testing.assert_allclose(ours / ours[0], classical / classical[0], rtol=0.01)


@pytest.mark.parametrize("prior", ["spike_slab", "horseshoe"])
def test_a_full_covariance_under_shrinkage_gives_the_standard_errors_of_least_squares(prior):
    rng = np.random.default_rng(0)
    level, spread = correlated(rng, 200, 0.6)
    table = pd.DataFrame({"x": np.arange(200) % 2})
    bend = 0.5 * table["x"].to_numpy() + rng.normal(0, 0.1, 200)  # a clear effect, which is hardly shrunk
    curves = level[:, None] + (10 + spread[:, None]) * NORMAL + bend[:, None] * (NORMAL**2 - 1)
    samples, p = qfr.Samples.from_arrays(curves), [0.1, 0.5, 0.9]
    result = qfr.fit("x", samples, table, **MODEL | {"basis": "pca", "covariance": "full", "prior": prior})
    assert result.basis.n_basis_ > 2  # or nothing would be shrunk
    classical = [stats.linregress(table["x"], values).stderr for _, values in samples.at(p).items()]
    np.testing.assert_allclose(result.effect("x", p=p)["sd"], classical, rtol=0.1)


def test_cross_validation_with_groups_leaves_out_whole_groups():
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(8), 6)
    level = pd.Series(3 * rng.normal(size=8)[patient] + rng.normal(size=48))
    table = pd.DataFrame({"patient": patient, "level": level, "spread": 10.0})
    # With groups of one size, the estimate is the mean of the other patients' visits.
    errors = [np.mean((level[patient == out] - level[patient != out].mean()) ** 2) for out in range(8)]
    found = qfr.cross_validate("1", subjects(table), table, groups="patient", folds=8, draws=2000, **MODEL)
    np.testing.assert_allclose(
        found.loc["1", ["error", "se"]], [np.mean(errors), stats.sem(errors)], rtol=0.04
    )


def test_five_pairs_that_all_rise_give_the_p_value_of_the_sign_test():
    table = pd.DataFrame({"patient": np.arange(10) // 2, "after": np.arange(10) % 2, "spread": 10.0})
    table["level"] = np.c_[[3, 9, 1, 7, 5], [4.0, 10.2, 1.9, 8.1, 5.8]].ravel()
    found = fit("after", table, groups="patient", draws=200).summary(permutations=4000)
    assert found.loc["after", "permutation_p"] == pytest.approx(stats.binomtest(5, 5).pvalue, abs=0.015)


def test_the_variance_share_is_the_intraclass_correlation_at_each_p(visits):
    table, result = visits
    p, expected = [0.16, 0.5, 0.84], []
    for _, values in subjects(table).at(p).items():
        by_patient = (values - values.groupby(table["x"]).transform("mean")).groupby(table["patient"])
        within = by_patient.var().mean()
        between = by_patient.mean().var(ddof=2) - within / 4
        expected.append(between / (between + within))
    np.testing.assert_allclose(result.variance_share(p=p)["mean"], expected, atol=0.04)


def test_r_squared_gives_no_credit_for_the_groups_own_curves(visits):
    table, result = visits
    curves = pd.DataFrame(subjects(table).quantiles)
    left = curves - curves.groupby(table["x"]).transform("mean")
    assert result.r_squared() == pytest.approx(1 - left.var().sum() / curves.var().sum(), abs=0.005)


def test_replicates_vary_between_groups_as_the_data_do(visits):
    spreads = visits[1].predictive_check().filter(like="sd at", axis=0)
    assert len(spreads) == 3
    np.testing.assert_allclose(spreads["mean"], spreads["observed"], rtol=0.07)


def test_replicates_of_student_errors_have_students_spread():
    rng = np.random.default_rng(0)
    level, spread = rng.normal(size=(2, 1000)) / np.sqrt(rng.chisquare(5, 1000) / 5)
    table = pd.DataFrame({"x": rng.normal(size=1000), "level": level, "spread": 30 + spread})
    check = fit("x", table, errors="student", draws=400).predictive_check()
    assert check.loc["sd at p = 0.50", "mean"] == pytest.approx(stats.t(5).std(), rel=0.1)


@pytest.mark.parametrize(
    ("prior", "visits", "most"), [("flat", 1, 1.1), ("spike_slab", 1, 1.1), ("flat", 3, 1.2)]
)
def test_a_full_covariance_gives_least_squares_errors_on_positive_data(prior, visits, most):
    rng, patient, p = np.random.default_rng(0), np.repeat(np.arange(60), visits), [0.01, 0.1, 0.5, 0.9]
    table = pd.DataFrame({"x": patient % 2, "patient": patient})
    scales = rng.lognormal(0, 0.5, 60)[patient] * rng.lognormal(0, 0.2, len(patient))
    samples = qfr.Samples.from_arrays(
        scales[:, None] * rng.exponential(size=(len(patient), 400)) + 0.1 * table[["x"]].to_numpy()
    )
    options = {"covariance": "full", "prior": prior, "groups": "patient" if visits > 1 else None}
    result = qfr.fit("x", samples, table, draws=800, burn=60, random_state=0, **options)
    curves = result.basis.transform(samples) @ result.basis.evaluate(p).T
    means = table.assign(**dict(zip("abcd", curves.T, strict=True))).groupby("patient").mean()
    ratios = result.effect("x", p=p)["sd"] / [smf.ols(f"{name} ~ x", means).fit().bse["x"] for name in "abcd"]
    summary = result.summary(permutations=0)
    assert ratios.min() > 0.9 and summary.loc["x", "gbpv"] < 0.01
    if prior != "flat":  # shrinkage needs a prior that stays wide at the very lowest p, and says so
        assert 'use prior="flat"' in " ".join(summary.attrs["notes"])
        ratios = ratios[0.1:]
    assert ratios.max() < most
