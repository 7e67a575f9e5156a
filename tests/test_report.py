"""The report: its sentences against known truth, and the page in a parser and a browser."""

import os
import shutil
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantletqfr as qfr
from quantletqfr.fitted import record_of
from quantletqfr.reporting import page as report
from quantletqfr.reporting.readings import term_readings
from quantletqfr.reporting.sentences import describe, evidence, verdict
from quantletqfr.result.draws import combination

pytestmark = pytest.mark.filterwarnings("ignore::quantletqfr.QuantletWarning")

N = 90
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "age": np.linspace(20, 70, N).round(),
        "arm": pd.Categorical(np.resize(["placebo", "low", "high"], N), ["placebo", "low", "high"]),
        "smoker": np.arange(N) % 2 == 1,
        "noise": RNG.normal(size=N),
    }
).rename_axis("id")
LEVEL, SPREAD = RNG.normal(0, 0.3, (2, N))


def fitted(formula, location=0.0, scale=3.0, people=PEOPLE, name="pain", **options):
    """Fit normal subjects whose true location and scale are given."""
    z = stats.norm.ppf(np.arange(1, 100) / 100)
    values = np.asarray(location + LEVEL)[:, None] + np.asarray(scale + SPREAD)[:, None] * z
    samples = qfr.Samples.from_arrays(values, subjects=people.index, name=name)
    options = {"basis": "gaussian", "draws": 200, "burn": 20, "random_state": 0} | options
    return qfr.fit(formula, samples, people, **options)


def readings(fit):
    return {
        reading.title: reading for found in term_readings(record_of(fit).design).values() for reading in found
    }


def sentences(fit):
    def words(reading):
        return " ".join(
            describe(
                record_of(fit),
                reading,
                fit.effect(dict(zip(["Intercept", *fit.terms], reading.weights, strict=True))),
                0.05,
            )
        )

    return {title: words(reading) for title, reading in readings(fit).items()}


def test_sentences_for_numbers_levels_and_truth_values():
    location = 0.5 * PEOPLE["age"] - 8 * PEOPLE["smoker"]
    said = sentences(
        fitted(
            "age + arm + smoker + noise", location, 3 + 4 * (PEOPLE["arm"] == "high"), covariance="diagonal"
        )
    )
    assert said["age"].startswith("One more unit of age goes with higher pain across the whole distribution.")
    assert "Having smoker = True rather than False goes with lower pain across the whole" in said["smoker"]
    wider = said["arm[high vs placebo]"]
    assert wider.startswith("Having arm = high rather than placebo goes with higher pain from the 5")
    assert "percentile up, and lower pain up to the 4" in wider and "standard deviation by +3." in wider
    assert (
        "does not establish" in said["noise"] and "does not show that there is no difference" in said["noise"]
    )


def test_sentences_say_where_a_main_effect_holds_beside_an_interaction():
    said = sentences(fitted("age * arm", PEOPLE["age"] * np.where(PEOPLE["arm"] == "high", -1, 1)))
    assert said["age"].startswith("Where arm = placebo, one more unit of age goes with higher pain")
    assert said["arm[low vs placebo]"].startswith("Where age = 0, ")
    assert "extrapolation" in said["arm[low vs placebo]"] and "extrapolation" not in said["age"]
    assert said["age:arm[high vs placebo]"].startswith(
        "With arm = high rather than placebo, the difference in pain that goes with one more unit of age is "
        "more negative across the whole distribution."
    )
    nested = sentences(fitted("arm + arm:age", PEOPLE["age"] * np.where(PEOPLE["arm"] == "high", -1, 1)))
    assert nested["arm[high]:age"].startswith("Where arm = high, one more unit of age goes with lower pain")


@pytest.mark.parametrize("formula", ["bs(age, df=4)", "age + I(age**2)", "poly(age, 2) + smoker"])
def test_a_u_shape_is_told_in_two_steps(formula):
    said = sentences(fitted(formula, (PEOPLE["age"] - 45) ** 2 / 40))
    assert said["age: 45 vs 25"].startswith("Having age = 45 rather than 25 goes with lower pain across")
    assert said["age: 65 vs 45"].startswith("Having age = 65 rather than 45 goes with higher pain across")
    assert not any("unit" in text for text in said.values())


def test_a_spline_in_an_interaction_is_read_as_the_contrast_it_names():
    fit = fitted("smoker * cr(age, df=3)", PEOPLE["smoker"] * (PEOPLE["age"] - 45))
    said = sentences(fit)
    assert (
        "Where age = 25, having smoker = True rather than False goes with lower"
        in said["smoker: True vs False, at age = 25"]
    )
    weights = readings(fit)["smoker: True vs False, at age = 65"].weights
    direct = fit.contrast({"smoker": True, "age": 65}, {"smoker": False, "age": 65})["mean"]
    assert np.allclose(combination(record_of(fit), weights).mean(axis=0), direct)


@pytest.mark.parametrize(
    ("gbpv", "permutation_p", "word", "phrase"),
    [
        (0.01, 0.02, "flagged", "permutation p-value 0.020."),
        (0.01, 0.2, "tests disagree", "only the Bayesian one"),
        (0.3, 0.0005, "tests disagree", "only the permutation test"),
        (0.3, np.nan, "not flagged", "no permutation test"),
    ],
)
def test_a_disagreement_is_said(gbpv, permutation_p, word, phrase):
    assert verdict(gbpv, permutation_p, 0.05) == word and phrase in evidence(gbpv, permutation_p, 0.05)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


MARKUP = "<script>document.title='ran'</script>"
NAME = r"cost in $\frac$ & <i>"


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    people = PEOPLE.assign(ward=np.arange(N) // 3, age=PEOPLE["age"].mask(PEOPLE.index == 0))
    people["<u>"] = np.where(people["smoker"], "$5 to $_", MARKUP)
    people.index = [MARKUP, "x" * 90, *(f"<i>{i}" for i in range(N - 2))]
    fit = fitted("`<u>` + age", people=people, name=NAME, missing="drop", groups="ward", errors="student")
    path = tmp_path_factory.mktemp("report") / "report.html"
    before = dict(plt.rcParams), plt.get_fignums()
    fit.report(path, description=MARKUP)
    assert (dict(plt.rcParams), plt.get_fignums()) == before
    return fit, path


def test_the_page_is_whole_self_contained_and_keeps_text_as_text(awkward):
    fit, path = awkward
    page = Page(path)
    assert not {"script", "i", "u"} & set(page.tags)
    assert all(link.startswith(("data:", "#")) for link in page.links) and page.tags.count("img") == 6
    wanted = [MARKUP, NAME, "89 subjects in 30 groups", "missing age", "arXiv:1711.00031", "random seed 0"]
    for words in [
        *wanted,
        f"numpy {np.__version__}",
        "Student t",
        "R-hat",
        "Concordance",
        "have not settled",
    ]:
        assert words in page.text
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.report(path)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("1", {"basis": "pca"}, "no terms to test"),
        ("smoker", {"basis": "pointwise", "draws": 40}, "Effects had a flat prior"),
        ("arm * smoker * noise", {}, "draws at most 8 effects"),
        ("age + I(age**2)", {}, "under the other terms of its covariates"),
    ],
)
def test_unusual_models_get_a_report(formula, options, words, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "MAX_FIGURES", 8)
    monkeypatch.setattr(report, "picture", lambda *arguments, **options: report.tag("img"))
    fitted(formula, **options).report(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert words in text and "nan" not in text.split()


@pytest.mark.browser
@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_in_a_browser(awkward, width):
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on PATH")
    address, requests, complaints = awkward[1].as_uri(), [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, chromium_sandbox=os.geteuid() != 0)
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        assert page.title() == f"The distribution of {NAME}" and MARKUP in page.inner_text("#data")
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        words, figure = (page.locator(f".effect > {part}").first.bounding_box() for part in ("div", "figure"))
        assert (figure["x"] > words["x"]) == (width > 800)
        page.click("nav >> text=Methods")
        assert page.evaluate("scrollY") > 0 and page.pdf().startswith(b"%PDF")
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [address] and not complaints


def test_sizes_are_quoted_away_from_a_tie():
    values = np.maximum(stats.norm.ppf(np.arange(1, 100) / 100), 0) * (3 + SPREAD[:, None])
    samples = qfr.Samples.from_arrays(values)
    fit = qfr.fit("noise", samples, PEOPLE, basis="pca", draws=200, burn=20, random_state=0)
    assert "75th percentile" in sentences(fit)["noise"]
