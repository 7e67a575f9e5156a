"""The widgets of the chapter "Explore it yourself", served by Voilà and driven in Chromium.

Run with `pytest -m browser`. Screenshots are left in pytest's temporary folder (see --basetemp).
"""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest

pytestmark = pytest.mark.browser
CHAPTER = Path(__file__).parents[1] / "nbs" / "22_explore.ipynb"
PATIENCE = 300  # seconds, for a busy machine to run the chapter
DICTIONARY, CHOOSER, INSPECTOR, FIT, MARKUP = range(5)
NAME, LEVEL = r"<b>cost</b> $x$ \(y\)", "<img src=x> $z$"
WITH_MARKUP = f"""
odd = covariates.assign(**{{{NAME!r}: np.where(covariates["rain"] == "dry", "0", {LEVEL!r})}})
odd["flights"] = samples.sizes
qfr.widgets.FitExplorer(qfr.fit({f"C(`{NAME}`) + flights"!r}, samples, odd, basis="gaussian", random_state=0))
"""


def wait_until_listening(server, port, log):
    deadline = time.monotonic() + PATIENCE
    while server.poll() is None and time.monotonic() < deadline:
        if f":{port}/" in log.read_text():
            return
        time.sleep(0.2)
    pytest.fail(f"Voilà did not start:\n{log.read_text()}")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("browser")


@pytest.fixture(scope="module")
def address(folder):
    """Serve the chapter, with one more widget whose labels look like HTML and LaTeX."""
    notebook, log, token = nbformat.read(CHAPTER, 4), folder / "voila.log", secrets.token_hex()
    notebook.cells.append(nbformat.v4.new_code_cell(WITH_MARKUP))
    nbformat.write(notebook, folder / CHAPTER.name)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = [
        "--no-browser",
        "--Voila.ip=127.0.0.1",
        f"--port={port}",
        "--Voila.port_retries=0",
        f"--token={token}",
    ]
    with log.open("w") as output:
        command = [sys.executable, "-m", "voila", CHAPTER.name, "--show_tracebacks=True", *options]
        server = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
    try:
        wait_until_listening(server, port, log)
        yield f"http://127.0.0.1:{port}/?token={token}"
    finally:
        server.terminate()
        server.wait(60)


@pytest.fixture(scope="module")
def page(address):
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or pytest.fail(
        "No chromium on the PATH. Run: apt-get install chromium"
    )
    with sync_playwright() as playwright:
        # Chromium's sandbox refuses to run as root.
        browser = playwright.chromium.launch(executable_path=chromium, chromium_sandbox=os.geteuid() != 0)
        page = browser.new_page(viewport={"width": 1100, "height": 900})
        page.set_default_timeout(1000 * PATIENCE)
        origin = address.partition("?")[0]
        page.route(lambda url: not url.startswith((origin, "blob:", "data:")), lambda route: route.abort())
        page.goto(address)
        page.locator(".quantletqfr-widget img").nth(MARKUP).wait_for()
        page.set_default_timeout(60_000)
        yield page
        browser.close()


def pixels(widget):
    """Read what the browser has decoded of a widget's picture."""
    return widget.locator("img").evaluate(
        """async image => {
            await image.decode();
            const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
            canvas.drawImage(image, 0, 0);
            const data = canvas.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data;
            return data.reduce((hash, byte) => (hash * 31 + byte) | 0, 0);
        }"""
    )


def slide(number, key):
    return lambda widget: widget.get_by_role("slider").nth(number).press(key)


def pick(number, label):
    return lambda widget: widget.locator("select").nth(number).select_option(label=label)


MOVES = {
    "dictionary-a": (DICTIONARY, slide(0, "Home"), "Beta(0.1,"),
    "dictionary-b": (DICTIONARY, slide(1, "End"), ", 100)"),
    "chooser": (CHOOSER, slide(0, "End"), "at least 1 subject selected"),
    "inspector-quantlet": (INSPECTOR, slide(0, "ArrowRight"), "Quantlet 4 comes from"),
    "inspector-subject": (INSPECTOR, pick(0, "2013-03-08"), "for 2013-03-08"),
    "fit-term": (FIT, pick(0, "weekday: Sat vs Mon"), "weekday: Sat vs Mon: flagged"),
    "fit-alpha": (FIT, slide(0, "ArrowRight"), "With 99% intervals"),
    "fit-factor": (FIT, pick(1, "rainy"), "Difference"),
    "fit-number": (MARKUP, slide(1, "Home"), "Difference"),
}


@pytest.mark.parametrize("name", MOVES)
def test_moving_a_control_changes_the_picture_and_the_caption(page, folder, name):
    number, move, words = MOVES[name]
    widget = page.locator(".quantletqfr-widget").nth(number)
    caption, before = widget.locator(".widget-html-content"), pixels(widget)
    assert words not in caption.inner_text()
    move(widget)
    caption.filter(has_text=words).wait_for()  # the caption is sent after the picture
    assert pixels(widget) != before
    widget.screenshot(path=folder / f"{name}.png")


def test_labels_stay_text(page):
    widget = page.locator(".quantletqfr-widget").nth(MARKUP)
    assert NAME in widget.locator("label").all_inner_texts()
    assert LEVEL in widget.locator(".widget-html-content").inner_text()
    assert widget.locator("img").count() == 1 and widget.locator("mjx-container, .MathJax").count() == 0


def test_the_chapter_shows_its_formulas_and_no_errors(page):
    page.locator("mjx-container, .MathJax").first.wait_for()
    assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").all_inner_texts() == []
