"""What the summary, the report and the plots say of studies whose truth is known."""

import html
import re

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr
from quantletqfr.cli import main
from quantletqfr.errors import InputError
from quantletqfr.reporting import methods, page

mpl.use("Agg")
QUICK = {"basis": "gaussian", "draws": 200, "random_state": 0}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    for module in (page, methods):
        monkeypatch.setattr(module, "picture", lambda draw, alt, *more, **options: page.tag("p", alt))
    yield
    plt.close("all")


def people_of(count):
    rng = np.random.default_rng(0)
    columns = {
        "arm": np.resize(["control", "drug"], count),
        "dose": pd.Categorical(np.resize(["placebo", "low", "high"], count), ["placebo", "low", "high"]),
        "age": rng.integers(40, 81, count),
        "sex": rng.choice(["f", "m"], count),
    }
    return pd.DataFrame(columns).rename_axis("id")


def fitted(formula, people, shift, name="glucose (mg/dL)", **options):
    rng = np.random.default_rng(1)
    levels = 140 + np.asarray(shift) + 8 * rng.normal(size=len(people))
    values = levels[:, None] + 20 * rng.normal(size=(len(people), 100))
    samples = qfr.Samples.from_arrays(values, subjects=people.index, name=name)
    return qfr.fit(formula, samples, people, **QUICK | options)


def text_of(path):
    body = path.read_text(encoding="utf-8").partition("<main>")[2]
    lines = re.sub(r"</(p|li|h\d|tr)>", "\n", body)
    return html.unescape(re.sub(r"<.*?>", "", lines)).replace("\xa0", " ").replace("−", "-")


def first_screen(fit, folder):
    fit.report(folder / "report.html", overwrite=True)
    return text_of(folder / "report.html").partition("The subjects' own distributions")[0]


def stated(text, label, direction):
    """Give the ends of the interval in the line that starts with a label, which must have its p-value."""
    line = rf"(?m)^{label}: Average glucose is \S+ mg/dL {direction} \(95% interval (\S+) to (\S+)\)\. p [<=]"
    return map(float, re.search(line, text).groups())


PEOPLE = people_of(120)
DRUG = PEOPLE["arm"] == "drug"


@pytest.fixture(scope="module")
def by_age():
    return fitted("arm * age", PEOPLE, -0.5 * PEOPLE["age"] * DRUG)


@pytest.fixture(scope="module")
def u_shape():
    return fitted("cr(age, df=3) + sex", PEOPLE, (PEOPLE["age"] - 58) ** 2 / 10)


def test_a_drug_that_interacts_with_age_is_found_with_its_size_at_each_age(by_age, tmp_path):
    text = first_screen(by_age, tmp_path)
    lower, upper = stated(text, "drug compared with control, on average over age", "lower")
    assert lower < 0.5 * PEOPLE["age"].mean() < upper
    ages = [int(age) for age in re.findall(r"where age is (\d+)", text)]
    assert len(ages) == 3 and all(40 <= age <= 80 for age in ages)
    for age in ages:
        lower, upper = stated(text, f"drug compared with control, where age is {age}", "lower")
        assert lower - 1 < 0.5 * age < upper + 1
    assert "The difference depends on age" in text and "no clear evidence" not in text
    assert "Predicted percentiles of glucose (mg/dL) against age, by arm" in text


def test_the_summary_speaks_of_covariates_and_keeps_its_rows(by_age):
    summary = by_age.summary(permutations=0)
    assert list(summary.index[:3]) == by_age.terms
    assert summary["mean_effect"].iloc[0] == pytest.approx(by_age.effect("arm")["mean"].mean())
    assert summary.loc["arm, overall", "omnibus_p"] == by_age.test("arm").omnibus_p
    average = by_age.contrast({"arm": "drug"}, {"arm": "control"}, others="average")["mean"].mean()
    assert summary.loc["arm: drug vs control, on average", "mean_effect"] == pytest.approx(average)
    assert re.search(r"arm, overall +<0.001", repr(summary)) and by_age.terms[0] not in repr(summary)


def test_no_comparison_is_made_at_an_age_that_one_arm_lacks():
    people = PEOPLE.assign(age=np.where(DRUG, PEOPLE["age"] + 30, PEOPLE["age"]))
    summary = repr(fitted("arm * age", people, -0.5 * people["age"] * DRUG).summary(permutations=0))
    ages = [int(age) for age in re.findall(r"where age is (\d+)", summary)]
    assert ages and all(70 <= age <= 80 for age in ages) and "extrapolation" in summary


def test_every_clear_arm_of_a_trial_is_stated(tmp_path):
    shift = np.select([PEOPLE["dose"] == "low", PEOPLE["dose"] == "high"], [-12, -25])
    text = first_screen(fitted("dose", PEOPLE, shift), tmp_path)
    for label, truth in [("low compared with placebo", 12), ("high compared with placebo", 25)]:
        lower, upper = stated(text, label, "lower")
        assert lower - 1 < truth < upper + 1
    assert "high compared with low: Average" in text


@pytest.mark.parametrize("formula", ["cr(age, df=3) + sex", "s(age)"])
def test_a_u_is_told_as_a_fall_and_a_rise(formula, tmp_path):
    u_shape = fitted(formula, PEOPLE, (PEOPLE["age"] - 58) ** 2 / 10)
    text = first_screen(u_shape, tmp_path)
    assert "not a straight line (p < 0.001): average glucose first falls and then rises" in text
    assert "against age" in text and re.search(r"age, more than linear +<0.001", repr(u_shape))


def test_visits_are_not_called_subjects(tmp_path):
    keys = pd.MultiIndex.from_product([range(24), range(4)], names=["patient", "visit"])
    people = pd.DataFrame({"arm": np.repeat(["control", "drug"], 48)}, keys)
    fit = fitted("arm", people, 0.0, name="value", groups="patient")
    for text in (first_screen(fit, tmp_path), repr(fit)):
        assert "24 patients with 4 visits each" in text
        assert "control (48 visits from 12 patients)" in text
        assert "96 subjects" not in text and "values of value" not in text


def test_the_sizes_of_the_compared_groups_are_given(tmp_path):
    people = PEOPLE.assign(arm=["drug"] * 45 + ["control"] * 75)
    treated = people["arm"] == "drug"
    women = people["sex"] == "f"
    found = fitted("arm * sex", people, -30 * (treated & women))
    for fit in (found, fitted("arm", people, 0.0)):
        for text in (first_screen(fit, tmp_path), repr(fit)):
            assert "Sizes by arm: control (n = 75) and drug (n = 45)." in text
    sizes = rf"\(n = {sum(treated & women)} against n = {sum(~treated & women)}\)"
    assert re.search(rf"drug compared with control, where sex is f: .*{sizes}", first_screen(found, tmp_path))


@pytest.mark.parametrize(
    ("scale", "step", "example"),
    [(1, "10 units", "10, such as from 60 to 70"), (0.1, "unit", "1, such as from 6 to 7")],
)
def test_the_step_of_a_number_is_shown_by_two_of_its_values(scale, step, example, tmp_path):
    people = PEOPLE.assign(age=scale * np.linspace(43, 79, len(PEOPLE)))
    text = first_screen(fitted("age", people, people["age"] / scale), tmp_path)
    assert f"age: for every {step} more" in text and f"a step of {example}." in text
    assert f"age runs from {43 * scale:g} to {79 * scale:g}" in text


def test_only_a_negative_r_squared_is_explained(by_age, tmp_path):
    null = fitted("dose + sex", PEOPLE, 0.0)
    assert null.r_squared(cross_validated=True) < -0.005
    for fit in (null, by_age):
        for text in (first_screen(fit, tmp_path), repr(fit)):
            assert ("An R² below zero means" in text) == (fit is null)


def test_a_change_in_the_tails_is_told_in_plain_words(tmp_path):
    rng = np.random.default_rng(4)
    normal = rng.normal(size=(120, 400))
    flat = rng.uniform(-(3**0.5), 3**0.5, (120, 400))
    values = np.where(DRUG.to_numpy()[:, None], flat, normal) * rng.uniform(0.7, 1.3, (120, 1))
    fit = qfr.fit("arm", qfr.Samples.from_arrays(values + rng.normal(size=(120, 1))), PEOPLE, **QUICK)
    assert fit.test("arm").aspect == "tails"
    for text in (first_screen(fit, tmp_path), repr(fit)):
        assert "how far the extreme values lie from the rest" in " ".join(text.split())


def test_a_shift_in_a_few_pairs_is_called_a_change_of_level():
    people = pd.DataFrame({"person": np.arange(24) // 2, "time": ["after", "before"] * 12})
    fit = fitted("time", people, 14 * (people["time"] == "after"), groups="person")
    assert fit.test("time").aspect == "level"


def test_a_factor_without_evidence_prints_one_row():
    people = PEOPLE.assign(week=[f"w{number % 30:02d}" for number in range(120)])
    summary = fitted("week", people, 0.0).summary(permutations=0)
    assert summary.loc["week", "omnibus_p"] > 0.05 and len(summary) == 30
    assert len(repr(summary).split("\n\n")[1].splitlines()) == 2 and "are not printed" in repr(summary)
    assert "Sizes by week: 30 levels, each with n = 4." in repr(summary)


def write_study(folder, levels, people):
    rng = np.random.default_rng(2)
    table = people.loc[people.index.repeat(60)].reset_index(drop=True)
    table["rt"] = (np.repeat(levels, 60) + rng.gamma(4, 10, len(table))).round(1)
    table.to_csv(folder / "trials.csv", index=False)
    return folder / "trials.csv"


def run_command(folder, *arguments):
    quick = ["--basis", "gaussian", "--draws", "400", "--seed", "0", "--out", str(folder / "results")]
    assert main(["fit", *map(str, arguments), "--value", "rt", *quick]) == 0
    return text_of(folder / "results" / "report.html")


def test_a_large_effect_in_six_people_is_found(tmp_path, capsys):
    people = pd.DataFrame({"id": np.repeat(list("abcdef"), 2), "condition": ["easy", "hard"] * 6})
    own = np.repeat([400, 520, 450, 610, 480, 560], 2)
    path = write_study(tmp_path, own + np.ravel([[0, gap] for gap in (184, 211, 195, 203, 190, 208)]), people)
    samples = qfr.read_samples(path, subject=["id", "condition"], value="rt")
    assert qfr.fit("condition", samples, groups="id", **QUICK).test("condition").omnibus_p < 0.001
    text = run_command(
        tmp_path, path, "--subject", "id", "condition", "--formula", "condition", "--groups", "id"
    )
    assert re.search(r"Average rt is (19|20)\d higher", text) and "no clear evidence" not in text
    assert re.search(r"6 subjects \(id\) with 2 conditions each(?s:.*)<0.001", capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore:.*rests on a single subject")
def test_a_level_of_one_is_not_testable_wherever_it_is_shown(tmp_path, capsys):
    people = pd.DataFrame({"id": range(20), "clinic": ["east"] + ["west"] * 19})
    path = write_study(tmp_path, np.random.default_rng(3).normal(500, 20, 20), people)
    people.to_csv(tmp_path / "people.csv", index=False)
    fit = qfr.fit("clinic", qfr.read_samples(path, subject="id", value="rt"), people.set_index("id"), **QUICK)
    files = [path, "--covariates", tmp_path / "people.csv"]
    texts = [
        run_command(tmp_path, *files, "--subject", "id", "--formula", "clinic"),
        capsys.readouterr().out,
        repr(fit),
        repr(fit.test("clinic")),
        qfr.plots.effect(fit, "clinic").texts[0].get_text(),
        qfr.plots.effects(fit).axes[0].texts[0].get_text(),
        qfr.plots.percentiles(fit, "clinic").texts[0].get_text(),
        qfr.widgets.FitExplorer(fit)._caption.value.partition("</b>")[2].partition("<div")[0],
    ]
    for text in texts:
        assert (
            "not testable" in text and "no clear evidence" not in text.lower() and "nan" not in text.split()
        )
    with pytest.warns(qfr.QuantletWarning, match="single subject"):
        band = fit.predict_band({"clinic": ["east", "west"]}, p=0.5)
    assert band["lower"].isna().tolist() == band["joint_lower"].isna().tolist() == [True, False]


def test_a_lone_level_among_others_is_named_as_not_testable(tmp_path):
    people = PEOPLE.assign(clinic=["east"] + ["north", "west"] * 59 + ["north"])
    text = first_screen(fitted("clinic", people, 30 * (people["clinic"] == "west")), tmp_path)
    assert re.search(r"north compared with east: It rests on a single.*not testable", text)
    assert "west compared with north: Average glucose" in text


def test_percentiles_draws_the_averaged_predictions_and_the_subjects(by_age):
    ax = qfr.plots.percentiles(by_age, "age", p=0.9, by="arm")
    line = next(line for line in ax.lines if line.get_label().startswith("arm = drug"))
    ages, heights = line.get_data()
    band = by_age.predict_band({"arm": "drug", "age": ages[[0, -1]]}, others="average", p=0.9)
    assert np.allclose(heights[[0, -1]], band["mean"])
    assert np.isclose(ax.collections[2].get_paths()[0].vertices[:, 1].min(), band["lower"].min())
    assert np.array_equal(ax.collections[3].get_offsets()[:, 0], PEOPLE["age"][DRUG])
    with pytest.raises(InputError, match="no covariate called 'agee'"):
        qfr.plots.percentiles(by_age, "agee")


def test_plots_say_where_an_effect_holds_and_give_its_test(by_age, u_shape):
    ax = qfr.plots.effect(by_age, "arm", legend=False)
    assert "where age is 0 (outside the data)" in ax.get_title("left") and ax.get_legend() is None
    ax = qfr.plots.effect(by_age, {"arm": "drug"}, versus={"arm": "control"}, others="average")
    assert ax.texts[0].get_text() == "omnibus p < 0.001"
    titles = [ax.get_title("left") for ax in qfr.plots.effects(u_shape).axes]
    assert len(titles) == 3 and all(re.fullmatch(r"age: \d+ vs \d+", title) for title in titles[:2])
    for plot in (qfr.plots.predictions, qfr.plots.densities, qfr.plots.cdfs):
        legend = plot(by_age, {"arm": ["control", "drug"]}, others="average").get_legend()
        assert [text.get_text() for text in legend.texts] == ["arm = control", "arm = drug"]


def test_long_labels_stay_inside_the_figure():
    long = "Interstitial Glucose Measured By The Sensor On The Upper Arm (mg/dL)"
    people = PEOPLE.assign(
        arm=np.where(DRUG, "Metformin With Dietary Advice And Weekly Coaching", "Usual Care")
    )
    fit = fitted("arm * age", people, 0.0, name=long)
    figures = [
        qfr.plots.effect(fit, "arm").figure,
        qfr.plots.effects(fit),
        qfr.plots.percentiles(fit, "age", by="arm").figure,
        qfr.plots.predictions(fit, {"age": [50, 70]}, others="average").figure,
        qfr.plots.residuals(fit).figure,
    ]
    for number, figure in enumerate(figures):
        figure.draw_without_rendering()
        drawn = figure.get_tightbbox()
        assert min(drawn.min) > -0.02 and np.all(drawn.max < figure.get_size_inches() + 0.02), number
