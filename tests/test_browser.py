"""The widgets, a chapter and the lecture, run in JupyterLab and driven in Chromium.

Run with `pytest -m browser`. Screenshots are left in pytest's temporary folder (see --basetemp).
"""

import json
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
NBS = Path(__file__).parents[1] / "nbs"
(CHAPTER,) = NBS.glob("*_explore.ipynb")
(WHOLE_CHAPTER,) = NBS.glob("*_dictionary.ipynb")
LECTURE = NBS / "lecture.ipynb"
# Every wait is for a condition. These limits, in seconds, only end a test that has failed.
PATIENCE, PATIENCE_FOR_A_MOVE = 600, 90
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium's sandbox refuses to run as root
DICTIONARY, CHOOSER, INSPECTOR, FIT, MARKUP = range(5)
NAME, LEVEL = r"<b>cost</b> $x$ \(y\)", "<img src=x> $z$"
WITH_MARKUP = f"""
odd = covariates.assign(**{{{NAME!r}: np.where(covariates["rain"] == "dry", "0", {LEVEL!r})}})
odd["flights"] = samples.sizes
formula = {f"C(`{NAME}`) + flights"!r}
qfr.widgets.FitExplorer(qfr.fit(formula, samples, odd, basis=fit.basis, order="date", random_state=0))
"""
SETTINGS = {
    "apputils-extension/notification": {"fetchNews": "false"},
    "notebook-extension/tracker": {"windowingMode": "none"},  # draw the cells that are out of view too
}
KERNEL_IS_READY = """() => {
    const kernel = window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel;
    return kernel?.connectionStatus === "connected" && kernel.status === "idle";
}"""
ROUND_TRIP = """async () => {
    await new Promise(requestAnimationFrame);
    const kernel = jupyterapp.shell.currentWidget.sessionContext.session.kernel;
    await kernel.requestExecute({code: "pass", silent: true}).done;
}"""
# A hash of what the browser has decoded of a picture, or null while it is still loading.
PIXELS = """image => {
    if (!image.complete || !image.naturalWidth) return null;
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
    canvas.drawImage(image, 0, 0);
    const {buffer} = canvas.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data;
    return String(new Int32Array(buffer).reduce((hash, pixel) => (hash * 31 + pixel) | 0, 0));
}"""


def wait_until_listening(server, port, log):
    deadline = time.monotonic() + PATIENCE
    while server.poll() is None and time.monotonic() < deadline:
        if f":{port}/" in log.read_text():
            return
        time.sleep(0.2)
    pytest.fail(f"JupyterLab did not start:\n{log.read_text()}")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("browser")


def short_chapter():
    """Keep the chapter's formulas and widgets, and add a widget whose labels look like HTML and LaTeX."""
    notebook = nbformat.read(CHAPTER, 4)
    wanted = ("import ", "load_flights", "qfr.widgets.", "$$")
    cells = [cell for cell in notebook.cells if any(words in cell.source for words in wanted)]
    cells = [cell for cell in cells if not cell.source.startswith("<details>")]
    notebook.cells = [*cells, nbformat.v4.new_code_cell(WITH_MARKUP)]
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = []
    return notebook


@pytest.fixture(scope="module")
def address(folder):
    """Start a JupyterLab that leaves the user's own settings and the network alone."""
    log, token = folder / "lab.log", secrets.token_hex()
    nbformat.write(short_chapter(), folder / CHAPTER.name)
    for notebook in (WHOLE_CHAPTER, LECTURE):
        shutil.copy(notebook, folder)
    for name, settings in SETTINGS.items():
        path = folder / "settings" / "@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}", "--ServerApp.port_retries=0"),
        f"--IdentityProvider.token={token}",
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        f"--LabApp.user_settings_dir={folder / 'settings'}",
        f"--LabApp.workspaces_dir={folder / 'workspaces'}",
    ]
    own = {f"JUPYTER_{name}_DIR": str(folder / name.lower()) for name in ("CONFIG", "DATA", "RUNTIME")}
    with log.open("w") as output:
        command = [sys.executable, "-m", "jupyterlab", *options]
        server = subprocess.Popen(command, cwd=folder, env=os.environ | own, stdout=output, stderr=output)
    try:
        wait_until_listening(server, port, log)
        yield f"http://127.0.0.1:{port}/doc/tree/{{}}?token={token}"
    finally:
        server.terminate()
        try:
            server.wait(PATIENCE_FOR_A_MOVE)
        finally:
            server.kill()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or pytest.fail(
        "No chromium on the PATH. Run: apt-get install chromium"
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, chromium_sandbox=not IS_ROOT)
        yield browser
        browser.close()


def command(page, name):
    page.evaluate("name => jupyterapp.commands.execute(name).then(() => null)", name)


def run_all(browser, address, notebook):
    """Open a notebook in a page that can reach nothing but JupyterLab, and run all its cells."""
    page = browser.new_page(viewport={"width": 1400, "height": 1000})
    page.set_default_timeout(1000 * PATIENCE)
    origin = address.partition("doc/")[0]
    page.route(lambda url: not url.startswith((origin, "blob:", "data:")), lambda route: route.abort())
    page.goto(address.format(notebook.name) + "&reset")
    page.wait_for_function(KERNEL_IS_READY)
    command(page, "notebook:run-all-cells")
    assert page.locator(".jp-OutputArea-output:has-text('Traceback')").all_inner_texts() == []
    page.set_default_timeout(1000 * PATIENCE_FOR_A_MOVE)
    return page


@pytest.fixture(scope="module")
def page(browser, address):
    page = run_all(browser, address, CHAPTER)
    page.locator(".quantletqfr-widget img").nth(MARKUP).wait_for()
    return page


def wait_for_picture(widget, unlike=None):
    """Wait until a widget shows a picture other than the given one, and return its hash."""
    return widget.page.wait_for_function(
        f"([image, old]) => {{ const now = ({PIXELS})(image); return now !== old && now; }}",
        arg=[widget.locator("img").element_handle(), unlike],
        polling=100,
    ).json_value()


def slide(number, key):
    return lambda widget: widget.get_by_role("slider").nth(number).press(key)


def pick(number, label):
    return lambda widget: widget.locator("select").nth(number).select_option(label=label)


def enter(number, text):
    def move(widget):
        widget.get_by_role("textbox").nth(number).fill(text)
        widget.get_by_role("textbox").nth(number).press("Enter")

    return move


MOVES = {
    "dictionary-a": (DICTIONARY, slide(0, "Home"), "Beta(0.1,"),
    "dictionary-b": (DICTIONARY, slide(1, "End"), ", 100)"),
    "chooser": (CHOOSER, slide(0, "Home"), "at least 1 subject selected"),
    "inspector-quantlet": (INSPECTOR, slide(0, "ArrowRight"), "Quantlet 4 comes from"),
    "inspector-subject": (INSPECTOR, pick(0, "2013-03-08"), "for 2013-03-08"),
    "fit-term": (FIT, pick(0, "weekday: Sat vs Mon"), "weekday: Sat vs Mon: flagged"),
    "fit-alpha": (FIT, slide(0, "ArrowRight"), "With 90% intervals"),
    "fit-factor": (FIT, pick(1, "rainy"), "Difference"),
    "fit-number": (MARKUP, slide(1, "Home"), "Difference"),
}


@pytest.mark.parametrize("name", MOVES)
def test_moving_a_control_changes_the_picture_and_the_caption(page, folder, name):
    number, move, words = MOVES[name]
    widget = page.locator(".quantletqfr-widget").nth(number)
    caption, before = widget.locator(".quantletqfr-caption"), wait_for_picture(widget)
    assert words not in caption.inner_text()
    move(widget)
    caption.filter(has_text=words).wait_for()
    wait_for_picture(widget, unlike=before)
    widget.screenshot(path=folder / f"{name}.png")


# All but the quantlet lie between two of the slider's stops.
TYPED = {
    "shape": (DICTIONARY, 0, "7.25", "Beta(7.25,"),
    "threshold": (CHOOSER, 0, "77", "at least 77 subjects"),
    "quantlet": (INSPECTOR, 0, "6", "Quantlet 6 comes from"),
    "alpha": (FIT, 0, "0.025", "With 97.5% intervals"),
    "covariate": (MARKUP, 1, "300.5", "Difference"),
}


@pytest.mark.parametrize("name", TYPED)
def test_a_typed_value_takes_effect_and_stays_and_the_slider_rises_from_it(page, name):
    number, place, text, words = TYPED[name]
    widget = page.locator(".quantletqfr-widget").nth(number)
    caption, box = widget.locator(".quantletqfr-caption"), widget.get_by_role("textbox").nth(place)
    enter(place, "none")(widget)
    widget.get_by_role("alert").filter(has_text="number from").wait_for()
    enter(place, text)(widget)
    caption.filter(has_text=words).wait_for()
    widget.locator("img").wait_for()
    for _ in range(2):  # a slider that rounded the value would send it to the kernel, and get an answer
        page.evaluate(ROUND_TRIP)
    assert box.input_value() == text and words in caption.inner_text()
    slide(place, "ArrowRight")(widget)
    page.wait_for_function(
        "([box, text]) => Number(box.value) > text", arg=[box.element_handle(), float(text)]
    )


@pytest.mark.parametrize(("number", "text", "end"), [(CHOOSER, "99", "128"), (FIT, "0.03", "0.5")])
def test_after_a_typed_value_the_slider_can_still_be_dragged_to_its_right_end(page, number, text, end):
    widget = page.locator(".quantletqfr-widget").nth(number)
    before = wait_for_picture(widget)
    enter(0, text)(widget)
    wait_for_picture(widget, unlike=before)
    page.evaluate(ROUND_TRIP)
    widget.get_by_role("slider").first.hover()
    track = widget.locator(".noUi-base").first.bounding_box()
    page.mouse.down()
    page.mouse.move(track["x"] + track["width"] + 20, track["y"], steps=2)
    page.mouse.up()
    box = widget.get_by_role("textbox").first.element_handle()
    page.wait_for_function("([box, end]) => box.value === end", arg=[box, end])


def test_a_refusal_stands_by_the_box_and_the_box_goes_back_to_the_value_in_use(page, folder):
    widget = page.locator(".quantletqfr-widget").nth(INSPECTOR)
    box = widget.get_by_role("textbox").first
    before = box.input_value()
    enter(0, "99")(widget)
    alert = widget.get_by_role("alert")
    assert f"stays at {before}" in alert.inner_text()
    assert 0 < alert.bounding_box()["y"] - box.bounding_box()["y"] < 80
    page.wait_for_function("([box, text]) => box.value === text", arg=[box.element_handle(), before])
    widget.screenshot(path=folder / "refusal.png")
    pick(0, "2013-07-10")(widget)
    alert.wait_for(state="detached")
    assert box.input_value() == before


def test_labels_stay_text(page):
    widget = page.locator(".quantletqfr-widget").nth(MARKUP)
    assert NAME in widget.locator("label").all_inner_texts()
    assert LEVEL in widget.locator(".quantletqfr-caption").inner_text()
    assert widget.locator("img").count() == 1 and widget.locator("mjx-container, .MathJax").count() == 0


def test_the_chapter_shows_its_formulas_and_no_errors(page):
    page.locator(".jp-MarkdownOutput mjx-container").first.wait_for()
    assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").all_inner_texts() == []


def test_the_widgets_fit_a_phone(page, folder):
    page.evaluate("jupyterapp.shell.collapseLeft()")
    page.set_viewport_size({"width": 390, "height": 800})
    for number, widget in enumerate(page.locator(".quantletqfr-widget").all()):
        widget.screenshot(path=folder / f"phone-{number}.png")
        edges = widget.locator("input, select, img, .widget-html-content").evaluate_all(
            "all => all.map(each => each.getBoundingClientRect().right)"
        )
        assert max(edges) <= 390


@pytest.fixture(scope="module")
def chapter(browser, address):
    return run_all(browser, address, WHOLE_CHAPTER)


def test_running_all_cells_shows_no_solution_until_one_is_opened(chapter, folder):
    folds = chapter.locator("details:has(summary:text-is('Solution'))")
    shown = chapter.locator(".jp-Notebook").inner_text()
    assert folds.count() == 4 and "def one_element" not in shown and "largest error" not in shown
    assert chapter.locator(".jp-OutputArea:has-text('Correct.')").count() == 0
    folds.first.locator("summary").click()
    assert "def one_element" in folds.first.inner_text() and "Correct." in folds.first.inner_text()
    chapter.screenshot(path=folder / "solution.png")


def test_a_saved_chapter_reopens_with_a_still_picture_and_no_error(chapter, folder):
    still = chapter.locator(".quantletqfr-still img")
    chapter.locator(".quantletqfr-widget img").wait_for()
    assert not still.is_visible()
    command(chapter, "docmanager:save")
    chapter.evaluate("jupyterapp.shell.currentWidget.sessionContext.shutdown()")
    chapter.reload()
    chapter.wait_for_function(KERNEL_IS_READY)
    error = chapter.get_by_text("model not found")
    error.wait_for(state="attached")
    still.scroll_into_view_if_needed()
    assert still.is_visible() and not error.is_visible()
    chapter.screenshot(path=folder / "reopened.png")
    command(chapter, "notebook:run-all-cells")
    chapter.locator(".quantletqfr-widget img").wait_for()
    assert not still.is_visible()


def test_the_lecture_opens_as_slides_whose_widgets_work(browser, address, folder):
    cells = nbformat.read(LECTURE, 4).cells
    starts = [cell.source for cell in cells if cell.metadata.slideshow.slide_type == "slide"]
    titles = [source.splitlines()[0].lstrip("# ") for source in starts]
    page = run_all(browser, address, LECTURE)
    page.set_viewport_size({"width": 1280, "height": 720})
    page.evaluate("jupyterapp.shell.currentWidget.content.activeCellIndex = 0")
    command(page, "deck:start")
    stepped = 0
    for number, title in enumerate(titles):
        page.get_by_role("heading", name=title).wait_for()
        if page.locator(".jp-deck-mod-onscreen").count() > 1:
            command(page, "deck:forward")
            page.locator(".jp-OutputArea img:visible").wait_for()
        assert page.locator(".jp-Cell :is(h1, h2):visible").count() == 1
        assert page.locator(".jp-WindowedPanel-outer").evaluate("e => e.scrollTop") == 0
        assert page.locator("strong:text-is('To present.'):visible").count() == 0
        widget = page.locator(".quantletqfr-widget:visible")
        if widget.get_by_role("button", name="Next").count():
            before = wait_for_picture(widget)
            widget.get_by_role("button", name="Next").click()
            wait_for_picture(widget, unlike=before)
            stepped += 1
        page.screenshot(path=folder / f"slide-{number:02}.png")
        command(page, "deck:forward")
    assert len(titles) > 10 and stepped == 2
