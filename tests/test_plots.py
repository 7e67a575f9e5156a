"""What the plots draw, checked against the tables that they show."""

import io
import subprocess
import sys
import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import quantletqfr as qfr
from quantletqfr import plots
from quantletqfr.basis.alternatives import fitted_basis

pytestmark = pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")
mpl.use("Agg")
NEW = {"arm": ["_control", "$drug$"], "dose": 1.0, "smoker": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    """Half of the values are zero, the drug acts only above them, and the labels look like markup."""
    rng, ids = np.random.default_rng(0), [f"_s${i}$" for i in range(40)]
    columns = {
        "arm": pd.Categorical(["_control", "$drug$"] * 20, ["_control", "$drug$"]),
        "dose": rng.uniform(0, 2, 40),
        "smoker": rng.random(40) < 0.5,
        "site": np.repeat(list("abcdefghij"), 4),
    }
    values = np.maximum(rng.normal(size=(40, 200)), 0) * np.tile([1, 2], 20)[:, None]
    values[7] *= 1.6
    table = pd.DataFrame({"id": np.repeat(ids, 200), r"cost $\bad{$": values.ravel()})
    return qfr.Samples.from_long(table, subject="id", value=table.columns[1]), pd.DataFrame(columns, ids)


@pytest.fixture(scope="module")
def fit(data):
    basis = qfr.Quantlets(shapes=[0.5, 1, 2, 5, 10, 30])
    options = {"groups": "site", "errors": "student", "draws": 200, "burn": 50, "random_state": 0}
    return qfr.fit("arm + dose + smoker", *data, basis=basis, **options)


def assert_band(collection, lower, upper):
    """Compare a filled band's two edges with those of a table."""
    corners = pd.DataFrame(collection.get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose(corners.min(), lower)
    np.testing.assert_allclose(corners.max(), upper)


def legend_of(ax):
    return [text.get_text().replace(r"\$", "$").strip() for text in ax.get_legend().get_texts()]


def arguments(name, fit, samples):
    special = {"quantile_functions": [samples], "concordance": [fit.basis], "basis_functions": [fit.basis]}
    special |= dict.fromkeys(["effect", "percentiles", "trace"], [fit, "arm"])
    special |= dict.fromkeys(["predictions", "densities", "cdfs"], [fit, NEW])
    if name == "power":
        with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning):
            return [qfr.study.power(samples, 0.1, subjects=[6, 10], studies=100, random_state=0)]
    return special.get(name, [fit])


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_draws_on_a_bare_figure_and_leaves_no_trace(name, fit, data):
    figure, before = Figure(layout="constrained", figsize=(8, 6), dpi=40), mpl.rcParams.copy()
    is_grid = name in ("basis_functions", "effects", "predictive_check")
    target = figure if is_grid else figure.add_subplot()
    drawn = getattr(plots, name)(*arguments(name, fit, data[0]), **{"figure" if is_grid else "ax": target})
    figure.savefig(io.BytesIO())  # the measurement's name is not valid mathtext
    assert drawn is target and all(ax.has_data() for ax in figure.axes)
    assert plt.get_fignums() == [] and mpl.rcParams == before


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_refuses_the_wrong_object_before_opening_a_figure(name, fit, data):
    with pytest.raises(TypeError, match="not a DataFrame"):
        getattr(plots, name)(data[1], *arguments(name, fit, data[0])[1:])
    assert plt.get_fignums() == []


def test_plotting_libraries_load_on_first_use_and_pyplot_keeps_its_state():
    code = """
import sys, quantletqfr as qfr
assert not {"matplotlib", "seaborn", "ipywidgets"} & set(sys.modules)
assert {"plots", "widgets"} <= set(dir(qfr)) and not hasattr(qfr, "plot")
ax = qfr.plots.quantile_functions([[1, 2, 3, 5], [2, 3, 5, 8]])
assert not ax.spines["top"].get_visible() and "ipywidgets" not in sys.modules
import matplotlib.pyplot as plt
assert plt.subplots()[1].spines["top"].get_visible() and qfr.widgets.FitExplorer
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_quantile_functions_join_by_id_and_show_missing_levels(data):
    samples, covariates = data
    by = covariates["arm"].copy()
    by.iloc[0] = None
    ax = plots.quantile_functions(samples, by=by.iloc[::-1])
    assert legend_of(ax) == ["_control (19)", "$drug$ (20)", "missing (1)"]
    treated = (by[samples.subjects] == "$drug$").to_numpy()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), samples.quantiles[treated].mean(axis=0))
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], samples.quantiles)
    assert (ax.collections[0].get_colors()[treated, :3] == to_rgb(ax.lines[1].get_color())).all()
    assert plots.quantile_functions(samples, by=covariates["dose"]).figure.axes[1].get_ylabel() == "dose"
    with pytest.raises(ValueError, match=r"no entry for 1 subject: '_s\$0\$'"):
        plots.quantile_functions(samples, by=by.iloc[1:])


def test_a_cohort_is_thinned_openly_and_averaged_in_full():
    samples = qfr.Samples.from_arrays(np.random.default_rng(0).normal(size=(600, 20)))
    ax = plots.quantile_functions(samples)
    assert len(ax.collections[0].get_segments()) == 500 and "500 of 600" in ax.get_title("right")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), samples.quantiles.mean(axis=0))


@pytest.mark.parametrize("kind", ["pca", "gaussian", "pointwise"])
def test_concordance_shows_every_size_of_both_bases(fit, data, kind):
    other = fitted_basis(kind, data[0])
    ax = plots.concordance(fit.basis, compare=other)
    for line, basis in [(ax.lines[0], fit.basis), (ax.lines[2], other)]:
        expected = sorted(basis.concordance_[["n_basis", "min"]].to_numpy().tolist())
        np.testing.assert_allclose(sorted(line.get_xydata().tolist()), expected, atol=2e-7)
        assert ax.get_ylim()[0] < line.get_ydata().min() and line.get_ydata().max() < ax.get_ylim()[1]
    assert legend_of(ax)[-1] == f"chosen: K = {fit.basis.n_basis_}"


def test_basis_functions_stop_at_the_count_or_the_basis(fit, data):
    axes = plots.basis_functions(fit.basis, count=3).axes
    np.testing.assert_array_equal([ax.lines[0].get_ydata() for ax in axes], fit.basis.functions_[:, :3].T)
    assert len(plots.basis_functions(fitted_basis("gaussian", data[0])).axes) == 2
    with pytest.raises(ValueError, match="100 panels are too many"):
        plots.basis_functions(fitted_basis("pointwise", data[0]), count=100)


def test_effect_has_both_bands_and_flags_where_simbas_is_small(fit):
    ax, table = plots.effect(fit, "arm", alpha=0.1), fit.effect("arm", alpha=0.1)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table["mean"])
    assert_band(ax.collections[0], table["lower"], table["upper"])
    assert_band(ax.collections[1], table["joint_lower"], table["joint_upper"])
    spans = [patch.get_bbox().intervalx for patch in ax.patches if not patch.get_hatch()]
    shaded = np.any([(start - 1e-9 <= fit.p) & (fit.p <= stop + 1e-9) for start, stop in spans], axis=0)
    np.testing.assert_array_equal(shaded, table["simbas"] < 0.1)
    assert shaded[fit.p > 0.8].any() and not shaded[fit.p < 0.3].any()
    assert "90% joint band" in legend_of(ax)


def test_titles_say_what_is_compared(fit):
    titles = [ax.get_title("left") for ax in plots.effects(fit).axes]
    assert titles == [r"arm: \$drug\$ vs _control", "dose, per unit", "smoker: True vs False"]
    assert plots.effect(fit, {"dose": 2, "smoker": -1}).get_title("left") == "2 × dose -1 × smoker"
    with pytest.raises(ValueError, match="Did you mean 'dose'"):
        plots.effects(fit, terms=["doze"])


def test_a_long_title_keeps_its_reference_level(data):
    arm = data[1]["arm"].cat.rename_categories({"$drug$": "long words " * 40})
    fit = qfr.fit("arm", data[0], arm.to_frame(), basis="gaussian", draws=100, random_state=0)
    title = plots.effect(fit, "arm").get_title("left")
    assert title.count("\n") <= 3 and title.replace("\n", " ").endswith("vs _control")


@pytest.mark.parametrize("new_subject", [False, True])
def test_predictions_draw_the_band_that_is_asked_for(fit, new_subject):
    ax = plots.predictions(fit, NEW, new_subject=new_subject, monotone=True, bounds=(0, None))
    if new_subject:
        band = fit.new_subject_band(NEW, bounds=(0, None)).loc[1, ["lower", "upper"]]
    else:
        band = fit.predict_band(NEW, monotone=True, bounds=(0, None)).loc[1, ["joint_lower", "joint_upper"]]
    assert_band(ax.collections[1], *band.to_numpy().T)
    assert np.diff(ax.lines[1].get_ydata(), prepend=0).min() >= -1e-12
    assert legend_of(ax) == ["arm = _control", "arm = $drug$", "many at the floor, 0"]


def test_rows_are_named_by_labels_or_index_even_when_it_repeats(fit):
    assert legend_of(plots.cdfs(fit, NEW, labels=["_a", "$b$"])) == ["_a", "$b$"]
    ax = plots.predictions(fit, pd.DataFrame(NEW, ["same", "same"]))
    assert legend_of(ax)[:2] == ["same", "same"] and len(ax.lines[0].get_xdata()) == len(fit.p)
    with pytest.raises(ValueError, match="2 rows, but labels has 1"):
        plots.densities(fit, NEW, labels=["one"])


def test_a_point_mass_is_a_stem_in_the_density_and_a_jump_in_the_cdf(fit):
    mass = fit.point_masses(NEW, bounds=(0, None)).loc[(0, 0.0), "mean"]
    assert mass == pytest.approx(0.5, abs=0.1)
    ax = plots.densities(fit, NEW, bounds=(0, None))
    np.testing.assert_allclose(ax.lines[2].get_xydata(), [[0, 0], [0, mass * ax.get_ylim()[1]]])
    assert legend_of(ax)[0].endswith(f"P(0) = {mass:.2f}")
    values, density = ax.lines[0].get_data()
    assert np.trapezoid(density, values) + mass == pytest.approx(1, abs=0.01)
    values, shares = plots.cdfs(fit, NEW, bounds=(0, None)).lines[0].get_data()
    assert np.ptp(shares[np.abs(values) < 1e-300]) == pytest.approx(mass)


def test_residuals_and_influence_name_the_planted_outlier(fit):
    ax = plots.residuals(fit, highlight=1)
    assert legend_of(ax) == ["_s$7$"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fit.residuals().loc["_s$7$"], atol=1e-12)
    ax, table = plots.influence(fit), fit.influence()
    assert legend_of(ax)[0].startswith("_s$7$")
    np.testing.assert_allclose(ax.collections[0].get_offsets(), table[["leverage", "distance"]])
    np.testing.assert_allclose(ax.collections[0].get_array(), fit.weights)


def test_predictive_check_marks_the_observed_features(fit):
    axes, table = plots.predictive_check(fit, replicates=30).axes, fit.predictive_check(replicates=30)
    assert [ax.get_xlabel() for ax in axes] == list(table.index)
    np.testing.assert_allclose([ax.lines[0].get_xdata()[0] for ax in axes], table["observed"])


def test_shares_of_variance_are_those_of_the_fit(fit):
    table = fit.variance_share()
    assert_band(plots.variance_share(fit).collections[0], table["lower"], table["upper"])
    ax = plots.r_squared(fit)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.r_squared_by_p())
    assert ax.lines[1].get_ydata()[0] == fit.r_squared()
    assert fit.r_squared_by_p().isna().any()  # at the edge of the ties
    assert ("cut off" in ax.get_title("right")) == (fit.r_squared_by_p().min() < -0.25)


def test_trace_has_every_draw_once(fit):
    chains = [line.get_ydata() for line in plots.trace(fit, "arm", p=0.9).lines]
    assert np.shape(chains) == (4, 50)
    assert np.mean(chains) == pytest.approx(fit.effect("arm", p=0.9)["mean"].item())
