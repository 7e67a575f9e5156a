"""`fit` from end to end: known truths, invariances and bad input."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import quantletqfr as qfr

QUICK = {"draws": 800, "burn": 20, "chains": 8, "random_state": 0}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not settled")


@pytest.fixture(scope="module")
def data():
    """The arm stretches the distribution, the dose shifts it by 0.5 a unit, and the site does nothing."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": ["a", "b"] * 18, "dose": rng.uniform(0, 10, 36), "site": list("xyz") * 12})
    table = table.set_axis([f"s{number:02}" for number in range(36)]).rename_axis("id")
    scale = np.where(table["arm"] == "b", 2, 1) * rng.lognormal(0, 0.1, 36)
    level = 0.5 * table["dose"].to_numpy() + rng.normal(size=36)
    values = {name: level[i] + scale[i] * rng.gamma(3, size=300 + i) for i, name in enumerate(table.index)}
    return values, qfr.Samples.from_arrays(values), table


@pytest.fixture(scope="module")
def fit(data):
    return qfr.fit("arm + dose + site", *data[1:], **QUICK)


def test_known_effects_are_recovered(fit):
    p = [0.1, 0.5, 0.9]
    for term, truth in {"arm": stats.gamma(3).ppf(p), "dose": 0.5, "site[y]": 0}.items():
        effect = fit.effect(term, p=p)
        assert ((effect["joint_lower"] < truth) & (truth < effect["joint_upper"])).all()
    summary = fit.summary()
    assert (summary.loc[["arm[b vs a]", "dose"], ["gbpv", "permutation_p"]] < 0.01).all(axis=None)
    assert (summary.loc["site", ["gbpv", "permutation_p"]] > 0.05).all()
    moments = fit.moment_tests()
    assert moments.loc[("dose", "mean"), "difference"] == pytest.approx(0.5, abs=0.15)
    assert moments.loc[("arm[b vs a]", "sd"), "difference"] == pytest.approx(np.sqrt(3), abs=0.25)


def test_the_tables_agree_with_one_another(fit):
    summary, arm = fit.summary(), fit.effect("arm")
    assert list(arm) == ["mean", "sd", "lower", "upper", "joint_lower", "joint_upper", "simbas"]
    assert summary.loc["arm[b vs a]", "gbpv"] == arm["simbas"].min() < 1 / 801, (
        "it has no floor from the draws"
    )
    assert summary.loc["arm[b vs a]", "flagged_share"] == (arm["joint_lower"] > 0).mean()
    a, b = ({"arm": level, "dose": 3, "site": "x"} for level in "ab")
    np.testing.assert_allclose(fit.predict(b).iloc[0] - fit.predict(a).iloc[0], arm["mean"])
    pd.testing.assert_frame_equal(fit.contrast(b, a), arm)
    baseline = fit.predict(a | {"dose": 0}).iloc[0]
    np.testing.assert_allclose(fit.effect("Intercept")["mean"], baseline)
    difference = fit.effect("site[z]")["mean"] - fit.effect("site[y]")["mean"]
    np.testing.assert_allclose(fit.effect({"site[z]": 1, "site[y]": -1})["mean"], difference, atol=1e-12)
    pd.testing.assert_frame_equal(fit.effect("arm", p=fit.p[[5, 900]]), arm.iloc[[5, 900]])


@pytest.mark.parametrize("basis", ["quantlets", "pca", "pointwise"])
def test_flat_fits_match_least_squares_at_one_p(data, fit, basis):
    _, samples, table = data
    options = {"basis": basis} | ({} if basis == "pointwise" else {"covariance": "full"})
    options |= {"basis": fit.basis} if basis == "quantlets" else {}
    ours = qfr.fit("arm + dose", samples, table, prior="flat", variance_prior=1e-6, **options, **QUICK)
    errors = "HC2" if basis == "pointwise" else "nonrobust"
    theirs = smf.ols("q ~ arm + dose", table.assign(q=samples.at(0.75)[0.75])).fit(cov_type=errors)
    effect = ours.effect("arm", p=0.75).iloc[0]
    assert effect["mean"] == pytest.approx(theirs.params.iloc[1], abs=0.06)
    assert effect["sd"] == pytest.approx(theirs.bse.iloc[1], rel=0.1)
    predicted = ours.predict(table.iloc[:3], p=0.75)[0.75]
    np.testing.assert_allclose(predicted, theirs.fittedvalues.iloc[:3], atol=0.1)


def test_the_default_grid_holds_all_of_an_uncertain_density(fit):
    density = fit.density({"arm": "a", "dose": 100, "site": "x"})["mean"].droplevel("row")
    assert np.trapezoid(density, density.index) == pytest.approx(1, abs=0.01)


def test_a_gaussian_basis_finds_no_change_of_shape(data):
    scores = qfr.fit("arm + dose", *data[1:], basis="gaussian", **QUICK).moment_tests()["score"].unstack()
    assert (scores[["skewness", "kurtosis"]] == 1).all(axis=None)


def test_units_origins_and_order_change_nothing(data, fit):
    values, _, table = data
    samples = qfr.Samples.from_arrays({name: 1e6 + 1e3 * values[name][::-1] for name in reversed(values)})
    changed = table.assign(dose=2e4 + table["dose"] / 50).sample(frac=1, random_state=0)
    other = qfr.fit("arm + dose + site", samples, changed, **QUICK)
    for column in ("gbpv", "permutation_p"):
        np.testing.assert_allclose(other.summary()[column], fit.summary()[column], atol=0.06)
    np.testing.assert_allclose(other.effect("dose")["mean"] / 5e4, fit.effect("dose")["mean"], atol=0.02)
    np.testing.assert_allclose(other.moment_tests()["score"], fit.moment_tests()["score"], atol=0.12)
    assert other.r_squared() == pytest.approx(fit.r_squared(), abs=1e-3)


def test_the_seed_is_recorded_and_global_state_is_left_alone(data, fit):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first = qfr.fit("arm", *data[1:], basis=fit.basis, draws=100)
    again = qfr.fit("arm", *data[1:], basis=fit.basis, draws=100, random_state=first.options["random_state"])
    pd.testing.assert_frame_equal(first.summary(), again.summary())
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_n_jobs_changes_nothing():
    rng = np.random.default_rng(1)
    samples = qfr.Samples.from_arrays(rng.gamma(2, size=(140, 60)))
    table, basis = pd.DataFrame({"x": rng.normal(size=140)}), qfr.Quantlets(shapes=[0.5, 1, 2, 4, 8, 16])
    one, two = (qfr.fit("x", samples, table, basis=basis, n_jobs=n_jobs, **QUICK) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.effect("x"), two.effect("x"), check_exact=True)


def test_the_summary_reads_well_and_keeps_text_as_text(data, fit, capsys):
    table = data[2].rename(columns={"dose": "<b>dose"})
    table.loc["s03", "<b>dose"] = np.nan
    result = qfr.fit("`<b>dose`", data[1], table, basis=fit.basis, missing="drop", **QUICK)
    assert "Left out 1 subject (missing <b>dose): 's03'" in repr(result)
    assert "35 subjects" in repr(result) and " 0.000 " not in repr(result)
    assert "&lt;b&gt;dose" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert "no terms" in repr(qfr.fit("1", *data[1:], basis=fit.basis, **QUICK))
    assert capsys.readouterr() == ("", "")


def test_the_papers_model_suggests_the_robust_one_only_when_residuals_correlate():
    rng, normal = np.random.default_rng(2), stats.norm.ppf(np.arange(1, 200) / 200)
    level, other, x = rng.normal(size=(3, 200, 1))
    for spread, expected in [(level + 0.3 * other, True), (other, False)]:
        samples = qfr.Samples.from_arrays(level + (10 + spread) * normal)
        result = qfr.fit(
            "x", samples, pd.DataFrame({"x": x[:, 0]}), basis="gaussian", covariance="diagonal", **QUICK
        )
        assert ('covariance="robust"' in repr(result)) is expected


@pytest.mark.parametrize("prior", ["spike_slab", "horseshoe"])
def test_shrinkage_with_a_full_covariance_leaves_the_mean_effect_alone(data, fit, prior):
    flat, shrunk = (
        qfr.fit("arm + site", *data[1:], basis=fit.basis, covariance="full", prior=name, **QUICK)
        for name in ("flat", prior)
    )
    effects = [result.summary(permutations=0)["mean_effect"].dropna() for result in (flat, shrunk)]
    np.testing.assert_allclose(*effects, atol=0.15)


def test_a_basis_from_other_data_is_judged_on_these(data, fit):
    values, _, table = data
    two_modes = qfr.Samples.from_arrays(
        {name: x + 100 * (np.arange(len(x)) % 2) for name, x in values.items()}
    )
    with pytest.warns(qfr.QuantletWarning, match="built from other data"):
        result = qfr.fit("arm", two_modes, table, basis=fit.basis, **QUICK)
    assert "lowest concordance 0.99" in repr(fit) and "lowest concordance 0.99" not in repr(result)


def test_short_chains_are_warned_about(data, fit):
    with pytest.warns(qfr.QuantletWarning, match="more draws"):
        qfr.fit("arm", *data[1:], basis=fit.basis, covariance="diagonal", draws=40, burn=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "lasso"}, "prior='lasso' is not known"),
        ({"basis": "wavelet"}, "basis='wavelet' is not known"),
        ({"draws": 5}, "draws must be"),
        ({"draws": 10**11}, "fewer draws"),
        ({"random_state": -1}, "random_state must be"),
        ({"basis": "pointwise", "covariance": "full"}, "each p on its own"),
        ({"groups": "dose"}, "has one row"),
        ({"groups": "site"}, "already tells all 3 levels"),
        ({"groups": "sites"}, "Did you mean 'site'"),
        ({"formula": "arm + dosage"}, "dosage"),
        ({"formula": "dose + I(2 * dose)"}, "collinear"),
        ({"samples": [[1, 2, 3]]}, "Samples.from_arrays"),
    ],
)
def test_bad_requests_fail_before_the_basis_is_built(data, options, message, monkeypatch):
    monkeypatch.setattr(qfr.Quantlets, "fit", lambda *_: pytest.fail("the long work started"))
    request = {"formula": "arm + site", "samples": data[1], "covariates": data[2]} | options
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        qfr.fit(**request)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.effect("site"), "has 2 effects"),
        (lambda fit: fit.effect("arm", alpha=95), "alpha must lie"),
        (lambda fit: fit.effect("arm", p=1), "covers p from"),
        (lambda fit: fit.effect({"arm": 0}), "not all zero"),
        (lambda fit: fit.predict({"arm": "c", "dose": 1, "site": "x"}), "'c'"),
        (lambda fit: fit.predict({"arm": "a"}), "needs 'dose'"),
        (lambda fit: fit.predict(fit.covariates, bounds=(5, 1)), "bounds must be"),
        (lambda fit: fit.new_subject_band(fit.covariates, alpha=0.01), "at least 99 subjects"),
        (lambda fit: fit.variance_share(), "no groups"),
        (lambda fit: fit.quantity(lambda q, p: q, fit.covariates[:1]), "one finite number"),
        (lambda fit: fit.density(fit.covariates[:1], values=[2, 1]), "increasing"),
    ],
)
def test_bad_questions_name_the_cure(fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit)


def test_a_constant_subject_is_fitted_and_identical_subjects_are_refused(data, fit):
    values, _, table = data
    constant = qfr.Samples.from_arrays(values | {"s00": np.full(300, 4.0)})
    assert qfr.fit("arm", constant, table, basis=fit.basis, **QUICK).effect("arm").notna().all(axis=None)
    with pytest.raises(ValueError, match="same distribution"):
        qfr.fit("arm", qfr.Samples.from_arrays(dict.fromkeys(values, values["s00"])), table, basis="gaussian")


@pytest.mark.skipif(
    not Path(os.environ.get("QUANTLETQFR_DATA", ""), "gbm").is_dir(),
    reason="QUANTLETQFR_DATA has no gbm folder",
)
def test_the_papers_findings_come_back_with_its_model():
    formula = "sex + age + DDIT3 + EGFR + mesenchymal + early_death"
    result = qfr.fit(formula, *qfr.datasets.load_gbm(), covariance="diagonal", random_state=0)
    assert result.basis.n_basis_ <= 27 and result.basis.subject_concordance_.min() >= 0.9985
    gbpv = result.summary(permutations=0)["gbpv"]
    assert (gbpv[["sex[male vs female]", "DDIT3"]] < 0.05).all() and (gbpv[["age", "EGFR"]] > 0.05).all()
    effect = result.effect("DDIT3", p=[0.1, 0.5, 0.8, 0.95])
    assert effect.loc[0.5, "mean"] == pytest.approx(10, abs=1)
    assert (effect["simbas"] < 0.05).tolist() == [False, False, True, True]


def test_warnings_point_at_the_line_that_the_user_wrote(data):
    values, _, table = data
    with pytest.warns(qfr.QuantletWarning) as caught:
        samples = qfr.Samples.from_arrays({**values, "s00": [1.0, 2.0]}, min_values=5)
        qfr.fit("site", samples, table.assign(site=[*"xX"] * 18).drop("s00"), basis="gaussian")
    assert len(caught) >= 2 and {each.filename for each in caught} == {__file__}
