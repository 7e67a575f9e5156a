"""The built site in Chromium, with no network: what Sphinx's warnings cannot see."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtri

import quantletqfr as qfr

SITE = Path(__file__).parents[1] / "site"
pytestmark = [
    pytest.mark.browser,
    pytest.mark.skipif(not SITE.exists(), reason="the site is not built: run `make docs`"),
]
PAGES = sorted(
    path.relative_to(SITE).as_posix()
    for pattern in ["README.html", "nbs/*.html", "docs/**/*.html"]
    for path in SITE.glob(pattern)
)
FAULTS = r"""async () => {
    await window.MathJax?.startup?.promise;
    const all = selector => [...document.querySelectorAll(`article ${selector}`)];
    const undrawn = e => !e.querySelector("svg") || e.querySelector("[data-mjx-error], [fill=red]");
    const prose = document.querySelector("article").cloneNode(true);
    prose.querySelectorAll("code, pre, .math, .cell").forEach(e => e.remove());
    return [
        ...all(".math").filter(undrawn).map(e => `formula: ${e.textContent}`),
        ...(prose.textContent.match(/\$\S.*?\$/g) ?? []).map(text => `raw formula: ${text}`),
        ...all("img").filter(e => !e.naturalWidth).map(e => `image: ${e.src}`),
        ...all("figure.drawn").filter(e => !e.querySelector("img, .replayed")).map(e => "caption, no figure"),
        ...all("img").filter(e => !/\w \w/.test(e.alt)).map(e => `no alt text: ${e.src}`),
        ...all("figure.drawn").filter(e => !e.querySelector("figcaption")?.textContent.trim())
            .map(e => "figure, no caption"),
        ...all("figure[class*=replay-] img").map(e => "a widget that was not replayed"),
        ...all(".cell_input").filter(e => /^#\|/m.test(e.textContent)).map(e => "directive"),
        ...all(".tag_solution").filter(e => !e.querySelector("details:not([open])")).map(e => "solution"),
        ...all("details[open]").map(e => `an open fold: ${e.textContent}`),
        ...all(".stderr").map(e => `warning: ${e.textContent}`),
        ...(document.documentElement.scrollWidth > innerWidth ? ["wider than the window"] : []),
    ];
}"""


@pytest.fixture(scope="module")
def tab():
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1024, "height": 800}, offline=True)
        page.set_default_timeout(120_000)  # on a busy machine, a long page's formulas take a while
        yield page
        browser.close()


@pytest.mark.parametrize("page", PAGES)
def test_the_page_is_ready_to_read(tab, page):
    tab.goto((SITE / page).as_uri())
    for width in (390, 1024):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate(FAULTS) == [], f"at a width of {width}"


@pytest.fixture
def chapter(tab):
    (page,) = SITE.glob("nbs/*_explore.html")
    tab.goto(page.as_uri())
    return tab


@pytest.fixture(scope="module")
def flights():
    samples, covariates = qfr.datasets.load_flights()
    fit = qfr.fit("rain + season + weekday", samples, covariates, order="date", random_state=0)
    return samples, fit.basis


def drawn(panel, number):
    """Read a line back from a panel, in the units of its axes' labels."""
    points = np.array(
        [
            pair.split(",")
            for pair in panel.locator("svg[role] polyline").nth(number).get_attribute("points").split()
        ],
        float,
    )
    ticks = panel.locator("text[x]").evaluate_all(
        "all => all.map(e => [e.matches('.end'), e.x.baseVal[0].value, e.y.baseVal[0].value, e.textContent])"
    )[:-1]
    across = np.array([(x, text) for left, x, _, text in ticks if not left], float)
    up = np.array([(y - 4, text.replace("−", "-")) for left, _, y, text in ticks if left], float)
    return [np.polyval(np.polyfit(*axis.T, 1), at) for axis, at in zip((across, up), points.T, strict=True)]


def test_the_slider_chooses_c_without_a_kernel(chapter, flights):
    widget, (samples, basis) = chapter.locator(".replayed").first, flights
    slider, counts = widget.get_by_role("slider"), []
    assert slider.get_attribute("aria-valuetext") == str(basis.min_count_)
    for key in ["Home", "ArrowRight", "PageUp", "End"]:
        slider.press(key)
        counts.append(count := int(widget.locator(".readout").inner_text()))
        size, least = basis.concordance_.loc[count, ["n_basis", "min"]]
        worst = basis.worst_subjects_[count]
        assert f"C = {count} gives K = {size:.0f}" in widget.inner_text()
        assert f"{least:.5f} for {worst}" in widget.get_by_role("status").inner_text()
        p, values = drawn(widget.locator(".panel").nth(1), 0)
        curve = np.quantile(samples.values(worst), p, method="weibull")
        assert np.median(np.abs(values - curve)) < 0.01 * np.ptp(curve)
    assert counts == sorted(set(counts)) and counts[0] == 1 and size == 2


def test_the_inspector_rebuilds_a_day_without_a_kernel(chapter, flights):
    widget, (samples, basis) = chapter.locator(".replayed").nth(1), flights
    widget.get_by_role("combobox").select_option(label="2013-03-08")
    widget.get_by_role("slider").press("Home")
    widget.get_by_role("slider").press("ArrowRight")
    assert "Quantlet 2 is the normal" in widget.inner_text() and "for 2013-03-08" in widget.inner_text()
    curve = np.quantile(samples.values("2013-03-08"), basis.p_, method="weibull")
    p, values = drawn(widget.locator(".panel").nth(2), 1)
    expected = np.polyval(np.polyfit(ndtri(basis.p_), curve, 1), ndtri(p))
    np.testing.assert_allclose(values, expected, atol=0.02 * np.ptp(curve))


def test_each_figure_has_its_caption_and_alt_text(chapter):
    figures = chapter.locator("figure.drawn").all()
    assert len(figures) >= 4
    for figure in figures:
        picture = figure.locator("img, .replayed")
        assert len((picture.get_attribute("alt") or picture.get_attribute("aria-label")).split()) > 10
        assert figure.locator("figcaption").inner_text().strip()


def test_a_chapter_downloads_as_its_notebook(chapter):
    link = chapter.get_by_role("link", name="Download this notebook")
    with chapter.expect_download() as started:
        link.click()
    assert started.value.suggested_filename.endswith("_explore.ipynb")
    copy = json.loads(started.value.path().read_text(encoding="utf-8"))
    assert copy == json.loads((SITE / "nbs" / link.get_attribute("href")).read_text(encoding="utf-8"))
    assert any("#| replay" in "".join(cell["source"]) for cell in copy["cells"])


@pytest.mark.parametrize("words", ["p-value", "fit", "mixed model"])
def test_search_puts_the_manual_first_and_the_support_notebooks_last(tab, words):
    tab.goto(f"{(SITE / 'search.html').as_uri()}?q={words}")
    tab.get_by_text("Search finished").wait_for()
    links = tab.locator("ul.search > li > a").evaluate_all("all => all.map(e => e.getAttribute('href'))")
    is_support = [link.startswith("nbs/support/") for link in links]
    assert links[0].startswith("docs/") and any(is_support) and is_support == sorted(is_support)


def test_the_sidebar_shows_the_manual_without_scrolling(tab):
    tab.set_viewport_size({"width": 1280, "height": 800})
    tab.goto((SITE / "docs/index.html").as_uri())
    assert tab.locator(".sidebar-tree").get_by_role("link", name="Models").bounding_box()["y"] < 780


def test_a_wide_table_keeps_its_row_names_in_sight(tab):
    tab.set_viewport_size({"width": 390, "height": 800})
    tab.goto((SITE / "docs/calibration.html").as_uri())
    table = tab.locator(".table-wrapper:has(th:nth-child(6))").first
    assert table.evaluate("e => (e.scrollLeft = 1000, e.scrollLeft)") > 0
    assert table.locator("td").first.bounding_box()["x"] >= 0


def test_an_example_is_copied_without_prompts_and_results(tab):
    tab.goto((SITE / "docs/api/widgets.html").as_uri())
    tab.evaluate("document.addEventListener('copy', () => { window.copied = document.activeElement.value })")
    tab.locator("button.copybtn").first.click()
    copied = tab.evaluate("window.copied")
    assert copied.startswith("import quantletqfr") and copied.rstrip().endswith("chooser.basis.min_count_")


def test_the_reference_shows_real_signatures(tab):
    shown = []
    for page in SITE.glob("docs/api/*.html"):
        tab.goto(page.as_uri())
        shown += tab.locator("dt.sig").all_text_contents()
    assert any("BasisChooser(source, samples=None)" in text for text in shown)
    assert [text for text in shown if re.search(r"\*\w|\brecord\b|\bself\b", text)] == []


def test_the_reference_says_what_fit_returns(tab):
    tab.goto((SITE / "docs/api/fit.html").as_uri())
    fields = tab.locator("[id='quantletqfr.fit'] + dd")
    assert fields.locator("dt:has-text('Returns') + dd").inner_text().strip()
    assert fields.locator("dt:has-text('Return type') + dd a").inner_text() == "Fit"
