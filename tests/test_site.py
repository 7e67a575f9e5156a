"""The built site in Chromium, with no network: what Sphinx's warnings cannot see."""

import shutil
from pathlib import Path

import pytest

pytestmark = pytest.mark.browser
SITE = Path(__file__).parents[1] / "site"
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
        ...all(".cell_input").filter(e => /^#\|/m.test(e.textContent)).map(e => "directive"),
        ...all(".tag_solution").filter(e => !e.querySelector("details:not([open])")).map(e => "solution"),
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
        yield browser.new_page(viewport={"width": 1024, "height": 800}, offline=True)
        browser.close()


@pytest.mark.skipif(not PAGES, reason="the site is not built: run `make docs`")
@pytest.mark.parametrize("page", PAGES)
def test_the_page_is_ready_to_read(tab, page):
    tab.goto((SITE / page).as_uri())
    assert tab.evaluate(FAULTS) == []
