"""The report: its sentences against known truth, and the page in a parser and a browser."""

import os
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantletqfr as qfr
from quantletqfr.fitted import record_of
from quantletqfr.record import SavedTests
from quantletqfr.reporting import methods
from quantletqfr.reporting import page as report
from quantletqfr.reporting.findings import findings
from quantletqfr.reporting.sentences import headline, sizes
from quantletqfr.result.wording import with_interval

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


def found(fit):
    return {finding.name: finding for finding in findings(record_of(fit), 0.05)[0]}


def headlines(fit):
    """Give the headline that each comparison would have, by its label."""
    return {
        each.comparison.label: headline(record_of(fit), each, 0.05)
        for finding in found(fit).values()
        for each in finding.all_differences
    }


def numbers_in(text):
    return [float(number) for number in re.findall(r"(?<![\w.])-?\d[\d.]*\b(?!%)", text.replace("−", "-"))]


def test_headlines_give_the_true_sizes_in_the_units_of_the_data():
    location, scale = 0.5 * PEOPLE["age"] - 8 * PEOPLE["smoker"], 3 + 4 * (PEOPLE["arm"] == "high")
    said = headlines(fitted("age + arm + smoker", location, scale, name="glucose (mg/dL)"))
    truths = {
        "age: for every 10 units more": (r"Average glucose is \S+ mg/dL higher", 5),
        "smoker: true compared with false": (r"Average glucose is \S+ mg/dL lower", 8),
        "arm: high compared with placebo": (
            r"The standard deviation of glucose is \S+ mg/dL larger",
            4 * stats.truncnorm.std(*stats.norm.ppf([0.01, 0.99])),
        ),
    }
    for label, (pattern, truth) in truths.items():
        size, lower, upper = numbers_in(said[label])
        assert re.match(pattern, said[label]) and lower < size < upper and abs(size - truth) < 0.2


def test_a_slope_is_given_in_each_subgroup():
    slopes = PEOPLE["age"] * np.where(PEOPLE["arm"] == "high", -1, 1)
    for formula in ("age * arm", "arm + arm:age"):
        said = headlines(fitted(formula, slopes))
        assert "higher" in said["age: for every 10 units more, where arm is placebo"]
        falling = said["age: for every 10 units more, where arm is high"]
        assert "lower" in falling and numbers_in(falling)[0] == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("formula", ["bs(age, df=4)", "age + I(age**2)", "poly(age, 2) + smoker"])
def test_a_u_shape_is_told_in_two_steps(formula):
    said = headlines(fitted(formula, (PEOPLE["age"] - 45) ** 2 / 40))
    assert "lower" in said["age: 45 compared with 25"] and "higher" in said["age: 65 compared with 45"]
    assert not any("for every" in label for label in said)


def test_a_spline_in_an_interaction_is_read_as_the_contrast_it_names():
    fit = fitted("smoker * cr(age, df=3)", PEOPLE["smoker"] * (PEOPLE["age"] - 45))
    bands = {
        each.comparison.label: each.band
        for finding in found(fit).values()
        for each in finding.all_differences
    }
    direct = fit.contrast({"smoker": True, "age": 65}, {"smoker": False, "age": 65})
    band = bands["smoker: true compared with false, where age is 65"]
    assert np.allclose(band, direct[band.columns])


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((5.53, -0.0393, 11.1), "6 (0 to 11)"),
        ((5.57, 0.0393, 11.1), "6 (0.04 to 11)"),
        ((-0.0821, -0.1132, -0.0514), "-0.082 (-0.113 to -0.051)"),
        ((12345, 9100, 15590), "12,300 (9,100 to 15,600)"),
        ((2.13e-9, 1.2e-9, 3.04e-9), "2.1e-9 (1.2e-9 to 3e-9)"),
        ((11.14, np.nan, np.nan), "11"),
        ((0, 0, 0), "0 (0 to 0)"),
    ],
)
def test_numbers_are_rounded_to_their_precision(numbers, text):
    assert with_interval(*numbers) == text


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


@pytest.fixture
def text_of(tmp_path, monkeypatch):
    """Give a report's text, without the work of drawing its figures."""
    for module in (report, methods):
        monkeypatch.setattr(module, "picture", lambda *arguments, **options: report.tag("img"))

    def write(fit, **options):
        fit.report(tmp_path / "report.html", overwrite=True, **options)
        return Page(tmp_path / "report.html").text.replace("\xa0", " ")

    return write


def test_a_finding_that_no_percentile_shows_is_explained(text_of):
    """Levels that vary widely hide a change of spread from the band, but not from the omnibus test."""
    level = 20 * np.repeat(np.random.default_rng(1).normal(size=N // 2), 2)
    fit = fitted("smoker", level, 3 + 1.0 * PEOPLE["smoker"])
    assert fit.summary().loc["smoker", "omnibus_p"] < 0.001 and fit.effect("smoker")["simbas"].min() > 0.5
    opening = text_of(fit).split("The subjects' own distributions")[0]
    assert "The standard deviation of pain is" in opening and "No single percentile shows it" in opening
    assert "no clear evidence" not in opening and "no single one" in repr(fit)


def test_a_band_that_the_test_does_not_confirm_is_no_finding(text_of):
    fit = fitted("smoker", 5 * PEOPLE["smoker"])
    saved = {2000: SavedTests(np.array([0.01]), np.array([0.2]), ["level"], resampled=False)}
    fit = qfr.Fit(replace(record_of(fit), saved_tests=saved))
    text = text_of(fit)
    assert "no clear evidence of a difference by smoker (p = 0.20)" in text and "Take it as a lead" in text
    assert "higher" not in text and "The findings in detail" not in text
    assert re.search(r"smoker +0\.20 +\S+ \(.*\) \*\n", repr(fit)) and "take it as a lead" in repr(fit)


def test_the_summary_prints_one_test_and_keeps_its_columns():
    summary = fitted("age + arm", 0.5 * PEOPLE["age"]).summary()
    assert "gbpv" not in repr(summary) and "permutation_p" not in repr(summary)
    assert re.search(r"age +<0\.001 +level +0\.\d+ \(0\.49\d* to 0\.50\d*\) +1-99", repr(summary))
    assert "gbpv" in repr(pd.DataFrame(summary)) and "cross-validated" in repr(summary)
    summary["mine"] = "kept"
    assert "kept" in repr(summary)
    del summary["aspect"]
    assert "gbpv" in repr(summary)


def test_the_opening_names_the_design_and_a_negative_r_squared(text_of):
    people = PEOPLE.assign(ward=np.arange(N) // 3, day=np.arange(N), w=1 + np.arange(N) % 4)
    fit = fitted("noise * smoker + arm", people=people, groups="ward", order="day", sampling_weights="w")
    opening, held_out = text_of(fit).split("The subjects' own")[0], fit.r_squared(cross_validated=True)
    assert all(
        words in opening for words in ["30 wards with 3 samples each", "neighbours in day", "weighted by w"]
    )
    assert held_out < -0.005 and f"cross-validated R² −{-held_out:.2f}" in opening and "no better" in opening


def test_quantities_are_the_subjects_own_averages(text_of):
    fit = fitted("smoker", 2 * PEOPLE["smoker"])
    text = text_of(fit, quantities={"Over 4": qfr.quantities.share_above(4)})
    z = stats.norm.ppf(np.arange(1, 100) / 100)
    own = np.mean((2 * PEOPLE["smoker"].to_numpy() + LEVEL)[:, None] + (3 + SPREAD)[:, None] * z > 4, axis=1)
    for label, truth in {"All subjects": own.mean(), "smoker: True": own[PEOPLE["smoker"]].mean()}.items():
        assert float(re.search(rf"{label}([\d.]+)%", text)[1]) == pytest.approx(100 * truth, abs=0.15)
    with pytest.raises(TypeError, match="dict by name"):
        text_of(fit, quantities=[qfr.quantities.share_above(4)])


MARKUP = "<script>document.title='ran'</script>"
NAME = r"cost in $\frac$ & <i>"


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    people = PEOPLE.assign(ward=np.arange(N) // 3, age=PEOPLE["age"].mask(PEOPLE.index == 0))
    people["<u>"] = np.where(people["smoker"], "$5 to $_", MARKUP)
    people.index = [MARKUP, "x" * 90, *(f"<i>{i}" for i in range(N - 2))]
    fit = fitted(
        "`<u>` + age",
        people["smoker"],
        people=people,
        name=NAME,
        missing="drop",
        groups="ward",
        errors="student",
    )
    path = tmp_path_factory.mktemp("report") / "report.html"
    before = dict(plt.rcParams), plt.get_fignums()
    fit.report(path, description=MARKUP, quantities={MARKUP: qfr.quantities.share_above(0)})
    assert (dict(plt.rcParams), plt.get_fignums()) == before
    return fit, path


def test_the_page_is_whole_self_contained_and_keeps_text_as_text(awkward):
    fit, path = awkward
    page = Page(path)
    assert not {"script", "i", "u"} & set(page.tags)
    assert all(link.startswith(("data:", "#")) for link in page.links) and page.tags.count("img") == 6
    wanted = [
        MARKUP,
        NAME,
        "30 wards with 2 to 3 samples each",
        "missing age",
        "arXiv:1711.00031",
        "random seed 0",
    ]
    for words in [*wanted, f"numpy {np.__version__}", "Student t", "cluster-robust", "concordance"]:
        assert words in page.text
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.report(path)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("1", {"basis": "pca"}, "no terms to test"),
        ("smoker", {"basis": "pointwise", "draws": 40}, "Effects were not shrunk"),
        ("smoker", {"basis": "pointwise", "covariance": "diagonal", "draws": 40}, "no valid interval"),
        ("smoker", {"covariance": "diagonal"}, "R-hat"),
        ("arm * smoker * noise", {}, "true vs false, where arm is low"),
        ("age + I(age**2)", {}, "age: 45 vs 25"),
        ("log(age) * smoker + I(noise / age)", {}, "true vs false, where age is 45"),
        ("I(noise > 0) + I(arm != 'placebo') * smoker", {}, "I(noise > 0): true vs false"),
        ("C(age)", {}, "Only the 12 clearest comparisons"),
    ],
)
def test_unusual_models_get_a_report(formula, options, words, text_of):
    text = text_of(fitted(formula, PEOPLE["smoker"], **options))
    assert words in text and "nan" not in text.split()


@pytest.mark.browser
@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_in_a_browser(awkward, width):
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on PATH")
    address, requests, complaints = awkward[1].as_uri(), [], []
    with playwright.sync_playwright() as driver:
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        browser = driver.chromium.launch(executable_path=chromium, chromium_sandbox=not is_root)
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        assert page.title() == f"The distribution of {NAME}" and MARKUP in page.inner_text("header")
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        words, figure = (page.locator(f".pair > {part}").first.bounding_box() for part in ("div", "figure"))
        assert (figure["x"] > words["x"]) == (width > 800)
        assert page.locator(".headline").first.bounding_box()["y"] < 800
        assert width < 800 or figure["y"] + figure["height"] < 800
        assert "arXiv" not in page.inner_text("body")
        page.click("#methods summary")
        assert "arXiv" in page.inner_text("body")
        page.emulate_media(media="print")
        assert "missing age" in page.inner_text("#data") and page.pdf().startswith(b"%PDF")
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [address] and not complaints


def test_sizes_are_quoted_away_from_a_tie():
    values = np.maximum(stats.norm.ppf(np.arange(1, 100) / 100), 0) * (3 + SPREAD[:, None])
    samples = qfr.Samples.from_arrays(values)
    fit = qfr.fit("noise", samples, PEOPLE, basis="pca", draws=200, burn=20, random_state=0)
    assert "75th percentile" in sizes(record_of(fit), found(fit)["noise"].lead)
