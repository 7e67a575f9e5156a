"""Groups, random terms and sampling weights, against statsmodels, whole matrices and known truths."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import stats

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.inference.profile import one_for_each_unit, profile_residuals

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
MODEL = {"basis": "gaussian", "prior": "flat", "random_state": 0}
SCORES = stats.norm.ppf(np.arange(1, 100) / 100)
NESTED = "x + (1 | site) + (1 + x | site:patient)"


def subjects(table):
    return qfr.Samples.from_arrays(table["y"].to_numpy()[:, None] + np.outer(table["spread"], SCORES))


def fit(formula, table, **options):
    return qfr.fit(formula, subjects(table), table, **MODEL | options)


@pytest.fixture(scope="module")
def study():
    """Unbalanced visits of patients at sites. `y` is the median, and only the spread is free of them all."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(60), rng.integers(3, 8, 60))
    table = pd.DataFrame({"id": person, "site": person // 5, "patient": person % 5, "arm": person % 2})
    table["x"] = rng.normal(size=len(table)) + 0.5 * rng.normal(size=60)[person]
    base, slope = rng.multivariate_normal([0, 1], [[4, 1], [1, 1]], 60)[person].T
    site = 2 * rng.normal(size=12)[table["site"]]
    table["y"] = site + base + slope * table["x"] + rng.normal(size=len(table))
    return table.assign(spread=rng.normal(20, 2, len(table)), weight=rng.lognormal(0, 0.5, len(table)))


@pytest.fixture(scope="module")
def nested(study):
    return fit(NESTED, study.assign(spread=20))  # alike at all p, so that the basis holds the own curves


@pytest.mark.parametrize("p", [0.5, 0.9])
def test_slopes_agree_with_mixedlm_at_each_p(study, p):
    table = study.assign(q=study["y"] + stats.norm.ppf(p) * study["spread"])
    theirs = smf.mixedlm("q ~ x", table, groups="id", re_formula="~x").fit()
    ours = fit("x + (1 + x | id)", study, basis="pointwise", draws=40)
    parts, between = ours.variance_components(p=p), theirs.cov_re.to_numpy()
    np.testing.assert_allclose(parts["variance"], [*np.diag(between), theirs.scale], rtol=0.02)
    assert parts["correlation"].iloc[1] == pytest.approx(
        between[0, 1] / np.diag(between).prod() ** 0.5, abs=0.02
    )
    own = pd.DataFrame(theirs.random_effects).T["x"] + theirs.fe_params["x"]
    np.testing.assert_allclose(ours.group_effects("x", p=p)[p], own, atol=0.15)


def test_nested_levels_agree_with_mixedlm(study):
    theirs = smf.mixedlm("y ~ x", study, groups="site", re_formula="1", vc_formula={"id": "0 + C(id)"}).fit()
    ours = fit("x + (1 | site/patient)", study).variance_components(p=0.5)["variance"].droplevel("p")
    assert list(ours.index) == ["Intercept | site", "Intercept | site:patient", "residual"]
    np.testing.assert_allclose(ours, [theirs.cov_re.iloc[0, 0], theirs.vcomp[0], theirs.scale], rtol=0.02)


def test_uncorrelated_slopes_agree_with_mixedlm(study):
    theirs = smf.mixedlm("y ~ x", study, groups="id", re_formula="1", vc_formula={"x": "0 + x"}).fit()
    ours = fit("x + (x || id)", study).variance_components(p=0.5)
    np.testing.assert_allclose(
        ours["variance"], [theirs.cov_re.iloc[0, 0], theirs.vcomp[0], theirs.scale], rtol=0.02
    )
    assert ours["correlation"].isna().all()


def test_own_curves_and_their_errors_are_those_of_whole_matrices(study, nested):
    parts = nested.variance_components(p=0.5).droplevel("p")
    site, base, slope, noise = parts["variance"]
    shared = parts["correlation"].iloc[2] * np.sqrt(base * slope)
    z, x = np.c_[np.ones(len(study)), study["x"]], study["x"].to_numpy()
    same_site, same_id = (np.equal.outer(*[study[name].to_numpy()] * 2) for name in ("site", "id"))
    signal = site * same_site + z @ [[base, shared], [shared, slope]] @ z.T * same_id
    smoother = signal @ np.linalg.inv(signal + noise * np.eye(len(study)))
    common = nested.predict({"x": x}, p=0.5)[0.5].to_numpy()
    expected = common + smoother @ (study["y"] - common)
    np.testing.assert_allclose(nested.predict(study, p=0.5)[0.5], expected, atol=0.2)
    np.testing.assert_allclose(
        nested.residuals(p=0.5)[0.5], study["y"] - nested.predict(study, p=0.5)[0.5], atol=1e-3
    )
    own = [nested.group_effects(term, p=0.5)[0.5].to_numpy()[study["id"]] for term in ("Intercept", "x")]
    np.testing.assert_allclose(own[0] + own[1] * x, nested.predict(study, p=0.5)[0.5])
    found = nested.predict_band(study[:4], p=0.5)["sd"]
    np.testing.assert_allclose(found, np.sqrt(np.diag(signal - smoother @ signal))[:4], rtol=0.25)


def test_the_less_is_known_of_a_group_the_wider_its_bands(nested):
    rows = pd.DataFrame({"x": 0, "site": [3, 3, "new"], "patient": [1, "new", "new"]})
    site, base = nested.variance_components(p=0.5)["variance"].iloc[:2]
    spreads = nested.predict_band(rows, p=0.5)["sd"].to_numpy()
    assert spreads[0] ** 2 < base < spreads[1] ** 2 < 0.95 * (site + base) < spreads[2] ** 2
    means = nested.predict(rows, p=0.5)[0.5]
    assert means[1] == pytest.approx(nested.group_effects(level="site", p=0.5).loc[3, 0.5])
    assert means[2] == pytest.approx(nested.effect("Intercept", p=0.5)["mean"].item())
    widths = nested.new_subject_band(rows, alpha=0.1, p=0.5).eval("upper - lower")
    assert widths.iloc[0] < widths.iloc[1:].min()


def test_a_contrast_within_one_person_is_their_own_effect(study):
    result = fit("x + (1 + x | id)", study.assign(spread=20))
    known, new = (result.contrast({"x": 1, "id": who}, {"x": 0, "id": who}, p=0.5) for who in (7, "new"))
    assert known["mean"].item() == pytest.approx(result.group_effects("x", p=0.5).loc[7, 0.5])
    slope = result.variance_components(p=0.5).loc["x | id", "sd"].item()
    assert known["sd"].item() < 0.8 * slope and new["sd"].item() == pytest.approx(slope, rel=0.15)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("x + (1 | id)", "id"),
        ("(x | ID) + x", "id"),
        ("x + (1 | site/patient)", "site"),
        ("~ (1 | id) + x + (1|`site`)", "site"),
        ("x + (1 | patient:site)", "id"),
    ],
)
def test_effects_are_those_of_grouping_by_the_outermost_level(study, formula, column):
    pd.testing.assert_frame_equal(fit(formula, study).effect("x"), fit("x", study, groups=column).effect("x"))


def test_the_papers_model_takes_a_random_intercept(study):
    options = {"covariance": "diagonal", "draws": 400, "burn": 30}
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning):
        written, named = fit("x + (1 | id)", study, **options), fit("x", study, groups="id", **options)
    assert written.options == named.options and written.effect("x").equals(named.effect("x"))
    np.testing.assert_allclose(written.group_effects(), written.predict({"x": 0, "id": range(60)}))


def test_with_one_sample_a_condition_the_residual_is_the_sampling_error():
    rng, table = np.random.default_rng(1), pd.DataFrame({"id": np.arange(600) // 2, "x": [0, 1] * 300})
    levels = rng.normal(size=300)[table["id"]] + 0.3 * rng.normal(size=300)[table["id"]] * table["x"]
    samples = qfr.Samples.from_arrays(levels.to_numpy()[:, None] + rng.normal(size=(600, 60)))
    result = qfr.fit("x + (1 + x | id)", samples, table, **MODEL | {"basis": "pointwise", "draws": 40})
    found = result.variance_components(p=0.5)["sd"]
    np.testing.assert_allclose(found, [1, 0.3, np.sqrt(np.pi / 2 / 60)], rtol=0.15)
    assert "sampling error" in " ".join(result.summary(permutations=0).attrs["notes"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + (1 | id) + (x | id)", {}, "make the same groups"),
        ("x + (1 | id) + (0 + x | id)", {}, r"\(1 \+ x \|\| id\)"),
        ("x + (1 | id)", {"groups": "site"}, "groups= names 'site'"),
        ("x + (x | id)", {"covariance": "diagonal"}, 'need covariance="robust"'),
        ("x + (1 | site/patient)", {"covariance": "full"}, 'need covariance="robust"'),
        ("arm + (arm | id)", {}, "never changes within"),
        ("x + (1 | sites)", {}, "Did you mean 'site'"),
        ("x + (xx | id)", {}, "'xx', which is not a column"),
        ("x * (1 | id)", {}, "brackets of its own"),
        ("x | id", {}, "brackets of its own"),
        ("x + (1 | site + id)", {}, "followed by a column"),
        ("x - 1 + (1 | id)", {}, "needs its intercept"),
        ("x + (1 | y)", {}, "Leave out the random term for 'y'"),
    ],
)
def test_what_is_not_supported_is_explained(study, formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, study, **options)


def test_questions_that_have_no_answer_are_explained(study, nested):
    by_id = fit("x + (1 | site) + (1 | id)", study)
    assert by_id.predict({"x": 0, "id": 7}).equals(by_id.predict({"x": 0, "id": 7, "site": 1}))
    for ask, message in [
        (lambda: by_id.predict({"x": 0, "id": 7, "site": 2}), "belongs to another 'site'"),
        (lambda: by_id.group_effects("x"), "not one of the effects that vary"),
        (lambda: nested.group_effects("x", level="site"), "not of 'site'"),
        (lambda: nested.predict({"x": 0, "patient": 1}), "Give them all"),
        (lambda: fit("x", study).variance_components(), "no groups"),
        (lambda: fit("x + (1 | id)", study.assign(id=study["id"].replace(3, np.nan))), "missing 'id'"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_the_answers_do_not_depend_on_a_slopes_units(study):
    first, second = (fit("x + (x | id)", study.assign(x=x)) for x in (study["x"], 1e9 + 1e5 * study["x"]))
    np.testing.assert_allclose(first.group_effects("x"), 1e5 * second.group_effects("x"), atol=0.01)


def test_a_saved_fit_gives_the_same_answers(study, nested, tmp_path):
    nested.save(tmp_path / "fit.qfr")
    loaded, rows = qfr.load(tmp_path / "fit.qfr"), study[:2]
    assert loaded.options == nested.options and repr(loaded) == repr(nested)
    assert "x | site:patient" in repr(loaded)
    for ask in (
        lambda fit: fit.variance_components(),
        lambda fit: fit.group_effects("x"),
        lambda fit: fit.predict_band(rows),
        lambda fit: fit.new_subject_band(rows),
        lambda fit: fit.covariates,
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(nested))


def test_cross_validation_holds_out_the_outermost_groups(study):
    settings = {"samples": subjects(study), "covariates": study, "draws": 40, **MODEL}
    written = qfr.cross_validate(["1", NESTED], **settings)
    assert written["error"].iloc[1] == qfr.cross_validate("x", groups="site", **settings)["error"].item()
    with pytest.raises(ValueError, match="different outermost groups"):
        qfr.cross_validate(["x + (1 | id)", NESTED], **settings)


def test_the_plots_draw_the_tables(nested):
    ax = qfr.plots.variance_components(nested, ax=Figure().gca())
    np.testing.assert_allclose(
        np.ravel([line.get_ydata() for line in ax.lines]), nested.variance_components()["sd"]
    )
    ax = qfr.plots.group_effects(nested, "x", ax=Figure().gca())
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], nested.group_effects("x"))


def test_the_command_writes_the_groups_tables(study, nested, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = pd.DataFrame(study["y"].to_numpy()[:, None] + 20 * SCORES)
    values.stack().droplevel(1).rename("value").rename_axis("visit").to_csv("values.csv")
    study.rename_axis("visit").to_csv("visits.csv")
    words = "values.csv --subject visit --value value --covariates visits.csv --basis gaussian --out results"
    assert main(["fit", *words.split(), "--formula", NESTED, "--seed", "0", "--quiet"]) == 0
    parts, own = (pd.read_csv(f"results/{name}.csv") for name in ("variance_components", "group_effects"))
    np.testing.assert_allclose(parts["sd"], nested.variance_components()["sd"], rtol=1e-2)
    slopes = own.set_index("group").query("term == 'x'")["0.5"]
    assert slopes["3:1"] == pytest.approx(nested.group_effects("x", p=0.5).loc[(3, 1), 0.5], abs=0.01)
    assert "own curve for x" in Path("results/report.html").read_text(encoding="utf-8")


def assert_same_estimates(ours, theirs, terms, rtol=0.1):
    found = pd.concat([ours.effect(term, p=0.5) for term in terms])
    np.testing.assert_allclose(
        (found["mean"].to_numpy() - theirs.params[terms]) / theirs.bse[terms], 0, atol=0.1
    )
    np.testing.assert_allclose(found["sd"], theirs.bse[terms], rtol=rtol)


def test_a_group_level_effect_has_the_cluster_robust_standard_error(study):
    table = study.groupby("id").head(3).reset_index(drop=True)  # with equal sizes, GLS is least squares
    theirs = smf.ols("y ~ arm", table).fit(cov_type="cluster", cov_kwds={"groups": table["id"]})
    assert_same_estimates(fit("arm", table, groups="id"), theirs, ["arm"])


@pytest.mark.parametrize("groups", [None, "id"])
def test_sampling_weights_agree_with_weighted_least_squares(study, groups):
    sandwich = {"cov_type": "cluster", "cov_kwds": {"groups": study["id"]}} if groups else {"cov_type": "HC2"}
    theirs = smf.wls("y ~ x + arm", study, weights=study["weight"]).fit(**sandwich)
    assert_same_estimates(
        fit("x + arm", study, sampling_weights="weight", groups=groups), theirs, ["x", "arm"]
    )


@pytest.mark.parametrize("sizes", [[1, 2, 3, 40, 5] * 4, [300, 2, 400]])
def test_a_visit_is_scored_with_the_scales_of_other_patients(sizes):
    rng = np.random.default_rng(0)
    units = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    curves, scores = rng.gamma(2, size=(len(units), 7)) - 2, []
    for curve, unit in zip(curves, units, strict=True):
        sides = np.array(
            [np.mean(side(curves[units != unit], 0) ** 2, axis=0) for side in (np.minimum, np.maximum)]
        )
        scores.append(np.max(np.abs(curve) / np.sqrt(np.where(curve < 0, *sides) + 0.01 * sides.mean())))
    found = profile_residuals(
        curves,
        np.linspace(0.1, 0.9, 7),
        lambda rows: 0,
        np.zeros(len(units)),
        lambda sizes, *_: (None, np.ones_like(sizes)),
        units=units,
    )
    np.testing.assert_allclose(found.scores, one_for_each_unit(np.array(scores), units))


@pytest.mark.parametrize("shared", [0, 0.5, 0.99])
def test_the_largest_of_19_patients_scores_holds_95_percent(shared):
    rng, units, held = np.random.default_rng(0), np.repeat(np.arange(19), 6), []
    for _ in range(300):
        scores = shared**0.5 * rng.normal(size=19)[units] + (1 - shared) ** 0.5 * rng.normal(size=len(units))
        held.append(stats.norm.cdf(one_for_each_unit(scores, units)[-1]))
    assert np.mean(held) == pytest.approx(0.95, abs=0.012)


def test_the_band_for_a_new_patient_says_when_there_are_too_few(study):
    result = fit("x", study[study["id"] < 6], groups="id")
    with pytest.warns(qfr.QuantletWarning, match="6 levels of 'id' are too few.*about 86%") as caught:
        band = result.new_subject_band({"x": 0})
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert band.equals(result.new_subject_band({"x": 0}, alpha=1 / 7))
        result.new_subject_band({"x": 0, "id": 2})


@pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")
@pytest.mark.parametrize("correlated", [False, True])
def test_the_check_for_correlated_residuals_looks_between_groups(correlated):
    rng, table = np.random.default_rng(0), pd.DataFrame({"id": np.arange(120) // 4})
    level, spread = rng.normal(size=(2, 30))[:, table["id"]]
    table["y"] = 3 * level + rng.normal(size=120)
    table["spread"] = 20 + 3 * (level if correlated else spread) + rng.normal(size=120)
    result = fit("1", table, groups="id", covariance="diagonal", draws=40, burn=20)
    assert ("Ignoring that" in repr(result)) == correlated


@pytest.mark.parametrize("noise", [None, 0.01])
def test_the_gradient_of_the_deviance_agrees_with_differences(noise):
    from quantletqfr.design.levels import find_levels
    from quantletqfr.model import mixed

    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.arange(96) // 24, "id": np.arange(96) // 6, "x": rng.normal(size=96)})
    levels, _ = find_levels("(1 + x | site/id)", table)
    columns = np.linalg.qr(rng.normal(size=(96, 3)))[0]
    products = mixed.unit_products(levels, np.hstack([level.matrix for level in levels]), columns)
    free = mixed._free_entries(levels)
    root = rng.normal(size=free.shape) * free

    def deviance(root):
        return mixed._deviance(products, root, 3, 94, noise)

    steps = 1e-6 * np.eye(free.size)[free.ravel()].reshape(-1, *free.shape)
    slopes = [(deviance(root + step).value - deviance(root - step).value) / 2e-6 for step in steps]
    assert np.allclose(mixed._gradient(products, root, deviance(root))[free], slopes, atol=1e-5)
