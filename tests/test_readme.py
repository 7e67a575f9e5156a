"""The README's code runs, its numbers are true, and it and the index lead to every page."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
script = runpy.run_path(ROOT / "scripts/readme_figure.py")


def links(text):
    return set(re.findall(r"\]\((?!https?:)([^)#]+)", text))


def test_the_first_analysis_gives_what_the_readme_says(tmp_path):
    fit = script["run_readme"](tmp_path)["fit"]
    plt.close("all")
    assert plt.imread(tmp_path / script["FIGURE"]).std() > 0
    stated = re.search(r"Rain adds (\d+) minutes .*?, (\d+) at its median and (\d+) at", README).groups()
    found = fit.effect("rain", p=[0.1, 0.5, 0.9])["mean"]
    # Half a minute for rounding, and a little for Monte Carlo error.
    assert list(found) == pytest.approx([int(minutes) for minutes in stated], abs=0.7)


def test_the_readme_links_every_page_of_the_manual():
    pages = {f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")}
    assert pages - links(README) == {"docs/index.md", "docs/appendix.md"}
    assert [link for link in links(README) if not (ROOT / link).exists()] == []


def test_the_version_stands_in_settings_ini_alone():
    source = (ROOT / "quantletqfr/__init__.py").read_text(encoding="utf-8")
    assert "__version__" not in source, "Undo nbdev-bump-version, and change the version in settings.ini."


def test_the_index_links_every_chapter():
    linked = links((ROOT / "nbs/index.ipynb").read_text(encoding="utf-8"))
    chapters = {chapter.name for chapter in (ROOT / "nbs").glob("[0-9]*.ipynb")}
    assert {link for link in linked if link[0].isdigit()} == chapters
