"""What the widgets show when their controls move. test_browser.py moves them in a browser."""

import base64
import html
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.exceptions import NotFittedError

import quantletqfr as qfr
from quantletqfr.figures.predictions import draw_densities
from quantletqfr.interactive.basis import bent_normal
from quantletqfr.widgets import BasisChooser, BasisInspector, DictionaryExplorer, FitExplorer

pytestmark = pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")
QUICK = {"draws": 200, "burn": 50, "random_state": 0}


@pytest.fixture(scope="module")
def data():
    rng, ids = np.random.default_rng(1), [f"<i>{i}</i> $x^$" for i in range(30)]
    covariates = pd.DataFrame({"<u>arm</u>": ["<b>a", "b"] * 15, "age": rng.integers(20, 80, 30)}, ids)
    values = rng.gamma(np.tile([2, 5], 15)[:, None], size=(30, 150))
    return qfr.Samples.from_arrays(dict(zip(ids, values, strict=True))), covariates


@pytest.fixture(scope="module")
def fit(data):
    basis = qfr.Quantlets(shapes=[0.2, 0.5, 1, 2, 5, 10, 30])
    return qfr.fit("`<u>arm</u>` + age", *data, basis=basis, **QUICK)


@pytest.fixture(autouse=True)
def no_lasso(fit, monkeypatch):
    monkeypatch.setattr("quantletqfr.basis.quantlets.select_elements", lambda *_, **__: pytest.fail("lasso"))


def caption(widget):
    return widget.children[-1].value


def alert(widget):
    return widget.children[-3].value


def picture(widget):
    return bytes(widget.children[-2].value)


def curve_of(samples, subject):
    return samples.quantiles[samples.subjects.get_loc(subject)]


def test_each_widget_works_on_a_loaded_file_and_has_a_still_picture(fit, tmp_path):
    fit.save(tmp_path / "fit.qfr")
    loaded = qfr.load(tmp_path / "fit.qfr")
    moves = [(BasisChooser, "min_count"), (BasisInspector, "quantlet"), (DictionaryExplorer, "a")]
    for kind, name, value in [*[(*move, 1) for move in moves], (FitExplorer, "term", "age")]:
        widget = kind(loaded)
        before = picture(widget)
        widget.controls[name].value = 2 if widget.controls[name].value == value else value
        bundle = widget._repr_mimebundle_()
        assert base64.b64decode(bundle["image/png"]) == picture(widget) != before
        assert picture(widget).startswith(b"\x89PNG") and "application/vnd.jupyter.widget-view+json" in bundle
    assert plt.get_fignums() == []


def test_the_chooser_shows_the_worst_subject_and_its_basis_goes_into_fit(fit, data):
    samples, original = data[0], fit.basis.min_count_
    chooser = BasisChooser(fit.basis, samples)
    count = chooser.controls["min_count"].value = chooser.controls["min_count"].options[-3]
    basis, (search, top, bottom) = chooser.basis, chooser.figure.axes
    row, worst = fit.basis.concordance_.loc[count], basis.subject_concordance_.idxmin()
    assert basis.n_basis_ == row["n_basis"] and fit.basis.min_count_ == original != count
    np.testing.assert_allclose(search.lines[-1].get_ydata(), row[["min", "mean"]])
    rebuilt = basis.inverse_transform(basis.transform(samples.select([worst])))[0]
    np.testing.assert_allclose(top.lines[0].get_ydata(), curve_of(samples, worst))
    np.testing.assert_allclose(bottom.lines[1].get_ydata(), curve_of(samples, worst) - rebuilt, atol=1e-9)
    assert "&lt;i&gt;" in caption(chooser) and "<i>" not in caption(chooser)
    assert qfr.fit("age", *data, basis=basis, **QUICK).basis.min_count_ == count


def test_the_inspector_shows_the_stages_and_rebuilds_from_the_first_k(fit, data):
    samples, inspector = data[0], BasisInspector(fit, data[0])
    stages, _, rebuilt, _ = inspector.figure.axes
    subject = inspector.controls["subject"].value = samples.subjects[4]
    np.testing.assert_array_equal(
        [x.get_ydata() for x in stages.lines], [x[:, 2] for x in fit.basis.stages_[:3]]
    )
    assert f"{fit.basis.stages_.threshold[2]:.2g}" in stages.get_title("left")
    inspector.controls["quantlet"].value = 2
    normal = stats.norm.ppf(fit.p)
    line = np.polyval(np.polyfit(normal, curve_of(samples, subject), 1), normal)
    np.testing.assert_allclose(rebuilt.lines[1].get_ydata(), line)
    assert len(rebuilt.lines) == 2


def test_a_bent_normal_is_a_distribution_for_every_quantlet(fit):
    for function in [*fit.basis.functions_.T, *-fit.basis.functions_.T]:
        _, values, density = bent_normal(fit.p, function)
        assert density.min() > 0 and np.trapezoid(density, values) == pytest.approx(np.ptp(fit.p), abs=0.01)


def test_in_a_cohort_the_subject_is_typed_and_a_wrong_id_is_explained(fit):
    cohort = qfr.Samples.from_arrays(np.random.default_rng(0).normal(size=(1001, 150)))
    inspector = BasisInspector(fit.basis, cohort)
    inspector.controls["subject"].value = "<nobody>"
    assert "No subject is called" in alert(inspector) and "<nobody>" not in alert(inspector)
    assert inspector.children[-2].layout.visibility == "hidden"
    inspector.controls["subject"].value = "1000"
    np.testing.assert_allclose(inspector.figure.axes[2].lines[0].get_ydata(), cohort.quantiles[1000])
    assert inspector.children[-2].layout.visibility is None


def test_the_dictionary_shows_the_element_and_who_selected_it(fit):
    explorer, elements = DictionaryExplorer(fit.basis), fit.basis.elements_
    k = elements.index[elements["a"] != elements["b"]][0]
    a, b, count = elements.loc[k, ["a", "b", "count"]]
    explorer.controls["a"].value, explorer.controls["b"].value = a, b
    cdf, element, selections = explorer.figure.axes
    np.testing.assert_allclose(cdf.lines[0].get_ydata(), stats.beta.cdf(fit.p, a, b))
    np.testing.assert_allclose(element.lines[0].get_ydata(), fit.basis.stages_.raw[:, k - 1], atol=0.01)
    dots = selections.collections[0]
    assert dots.get_array()[(dots.get_offsets() == [a, b]).all(axis=1)].item() == count
    assert dots.get_array().sum() == fit.basis.selection_counts_.to_numpy().sum()
    assert f"<b>{count:.0f}</b> of 30 subjects, and became quantlet {k}" in caption(explorer)


def test_the_fit_explorer_shows_the_numbers_of_the_fit(fit):
    explorer, new = FitExplorer(fit), {"<u>arm</u>": "b", "age": 40}
    explorer.controls["alpha"].value = 0.2
    for name, value in new.items():
        explorer.covariates[name].value = value
    effect, density = explorer.figure.axes
    table, (values, heights) = fit.effect(fit.terms[0], alpha=0.2), density.lines[0].get_data()
    assert effect.collections[1].get_paths()[0].vertices[:, 1].max() == table["joint_upper"].max()
    np.testing.assert_allclose(heights, fit.density(new, values=values)["mean"], atol=1e-12)
    shown = re.findall(r"(-?[\d.]+) \((-?[\d.]+) to (-?[\d.]+)\)", caption(explorer))
    np.testing.assert_allclose(np.array(shown[:4], float), fit.moments(new, alpha=0.2), atol=0.051)
    assert len(shown) == 12 and "flagged for p from" in caption(explorer)
    assert "<u>" not in caption(explorer) + explorer.covariates["<u>arm</u>"].description
    assert min(explorer.controls["alpha"].options) == 0.01  # 200 draws cannot do more


@pytest.mark.parametrize(
    "options",
    [
        {"groups": "site"},
        {"order": "day"},
        {"sampling_weights": "age"},
        {"errors": "student"},
        {"covariance": "diagonal"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_fit_explorer_agrees_with_each_kind_of_model(fit, data, options):
    covariates = data[1].assign(site=np.arange(30) // 3, day=np.arange(30))
    model = qfr.fit("age", data[0], covariates, basis=fit.basis, **options, **QUICK)
    explorer = FitExplorer(model)
    explorer.covariates["age"].value = 40
    band = explorer.figure.axes[0].collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == model.effect("age")["joint_upper"].max() and list(explorer.covariates) == ["age"]
    shown = re.findall(r"(-?[\d.]+) \((-?[\d.]+) to (-?[\d.]+)\)", caption(explorer))
    np.testing.assert_allclose(np.array(shown[:2], float), model.moments({"age": 40})[:2], atol=0.051)


def test_the_fit_explorer_repeats_a_warning_that_the_reader_of_a_file_never_saw(tmp_path):
    drifting = np.random.default_rng(0).normal(np.linspace(0, 5, 40)[:, None], size=(40, 100))
    covariates = pd.DataFrame({"arm": ["a", "b"] * 20})
    with pytest.warns(qfr.QuantletWarning, match="order=") as caught:
        model = qfr.fit("arm", qfr.Samples.from_arrays(drifting), covariates, basis="gaussian", **QUICK)
    model.save(tmp_path / "fit.qfr")
    assert html.escape(str(caught[0].message)) in caption(FitExplorer(qfr.load(tmp_path / "fit.qfr")))


def test_the_fit_explorer_draws_masses_once_however_often_it_redraws(fit):
    explorer = FitExplorer(fit, bounds=(1, None))
    explorer.controls["alpha"].value = 0.1
    ax = explorer.figure.axes[1]
    assert len(ax.child_axes) == 1 and list(ax.lines[1].get_xdata()) == [1, 1] and len(ax.lines) == 2


@pytest.mark.parametrize("formula", ["1", "bs(age, df=4)", "old", "tiny", "C(stage)"])
def test_the_fit_explorer_takes_any_formula(data, formula):
    age = data[1]["age"]
    covariates = data[1].assign(old=age > 50, tiny=age * 1e-9, stage=age // 30)
    explorer = FitExplorer(qfr.fit(formula, data[0], covariates, basis="gaussian", **QUICK))
    for control in explorer.covariates.values():
        control.value = control.max if hasattr(control, "max") else control.options[-1][1]
    assert len(explorer.figure.axes[1].lines) == 1 + len(explorer.covariates)
    assert "0.0000" not in caption(explorer)  # rounding error is not shown as skewness


def box_of(widget, slider):
    pairs = [
        each.children
        for row in widget.children[:-3]
        for each in row.children
        if each.get_state().get("children")
    ]
    return next(box for holder, box in pairs if holder.children[0] is slider)


def sliders(fit):
    chooser, inspector, dictionary, explorer = (
        kind(fit) for kind in (BasisChooser, BasisInspector, DictionaryExplorer, FitExplorer)
    )
    return [
        (chooser, chooser.controls["min_count"], chooser.controls["min_count"].options[-1] - 1),
        (inspector, inspector.controls["quantlet"], 1),
        (dictionary, dictionary.controls["a"], 7.25),
        (explorer, explorer.controls["alpha"], 0.025),
        (explorer, explorer.covariates["age"], 41.625),
    ]


def test_sliders_rise_and_a_typed_value_is_taken_exactly_or_refused(fit):
    for widget, slider, number in sliders(fit):
        box, before = box_of(widget, slider), picture(widget)
        box.value = f" {number} "
        assert slider.value == number == float(box.value) and picture(widget) != before
        stops = [stop[1] if isinstance(stop, tuple) else stop for stop in getattr(slider, "options", [])]
        assert stops == sorted(stops)
        for text in ["1e9", "-1", "nan", "inf", "", "<i>", *["1.5"] * isinstance(number, int)]:
            box.value = text
            assert slider.value == number == float(box.value)
            assert "number from" in alert(widget) and "<i>" not in alert(widget)
        box.value = f"{number} "
        assert alert(widget) == "" and widget.children[-2].layout.visibility is None


def test_a_value_between_two_stops_can_be_set_from_code(fit):
    explorer = FitExplorer(fit)
    explorer.controls["alpha"].value = 0.03
    assert "With 97% intervals" in caption(explorer)
    chooser = BasisChooser(fit)
    slider = chooser.controls["min_count"]
    slider.options = [1, 3, 20]
    slider.value = 2
    assert chooser.basis.min_count_ == 2 and slider.options == (1, 2, 3, 20)


def test_a_spike_in_the_band_does_not_flatten_a_density():
    table = pd.DataFrame({"mean": [0.1, 0.4, 0.1], "lower": 0, "upper": [0.2, 0.5, 90]})
    ax = Figure().subplots()
    draw_densities(ax, pd.concat({0: table}), pd.DataFrame(), ["one"], "value")
    assert 0.5 < ax.get_ylim()[1] < 1


def test_a_typed_shape_outside_the_dictionary_is_drawn_and_said_to_be_outside(fit):
    explorer = DictionaryExplorer(fit)
    box_of(explorer, explorer.controls["a"]).value = "7.25"
    expected = stats.beta.cdf(fit.p, 7.25, explorer.controls["b"].value)
    np.testing.assert_allclose(explorer.figure.axes[0].lines[0].get_ydata(), expected)
    assert "no subject could select it" in caption(explorer)


def test_help_shows_the_names_and_arguments_that_a_user_types():
    assert list(inspect.signature(BasisChooser).parameters) == ["source", "samples"]
    for owner in (qfr.Fit, qfr.plots):
        for name, function in inspect.getmembers(owner, inspect.isfunction):
            assert function.__name__ == name
            assert name == "__init__" or "record" not in inspect.signature(function).parameters


def test_wrong_input_names_the_cure(fit, data):
    with pytest.raises(NotFittedError, match="Call fit"):
        BasisChooser(qfr.Quantlets())
    with pytest.raises(TypeError, match="not a gaussian basis"):
        DictionaryExplorer(qfr.fit("age", *data, basis="gaussian", **QUICK))
    with pytest.raises(TypeError, match=r"BasisInspector\(basis, samples\)"):
        BasisInspector(fit.basis)
    with pytest.raises(ValueError, match="Pass the samples that it was fitted to"):
        BasisChooser(fit, qfr.Samples.from_arrays(np.random.default_rng(0).normal(size=(3, 150))))
    with pytest.raises(ValueError, match="bounds must be"):
        FitExplorer(fit, bounds=(1, 0))
