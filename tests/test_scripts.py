"""The scripts behind `make check-export` and `make notebook`, on small projects of their own."""

import os
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell, new_notebook

ROOT = Path(__file__).parents[1]
export = runpy.run_path(ROOT / "scripts/check_export.py")
refresh = runpy.run_path(ROOT / "scripts/refresh_notebook.py")["refresh"]


def write_notebook(path, *sources):
    path.parent.mkdir(exist_ok=True)
    nbformat.write(new_notebook(cells=[new_code_cell(source) for source in sources]), path)
    return path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_export_check_names_edited_missing_and_stray_modules_and_changes_nothing(tmp_path):
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for name in ["edited", "missing", "right"]:
        write_notebook(tmp_path / f"nbs/{name}.ipynb", f"#| default_exp {name}", "#| export\nx = 1")
    package = tmp_path / "quantletqfr"
    package.mkdir()
    for name, text in export["fresh_export"](tmp_path).items():
        (tmp_path / name).write_text(text)
    (package / "edited.py").write_text((package / "edited.py").read_text().replace("x = 1", "x = 2"))
    (package / "missing.py").rename(package / "stray.py")
    before = contents(tmp_path)

    edited, missing, stray = export["differences"](tmp_path)

    assert "edited.py differs" in edited
    assert "missing.py is missing" in missing
    assert "stray.py comes from no notebook" in stray
    assert contents(tmp_path) == before


def test_refreshing_a_notebook_twice_gives_the_same_file(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    plot = "import matplotlib.pyplot as plt\nplt.plot([1, 2]);"
    path = write_notebook(tmp_path / "a.ipynb", plot, "# Solution\n6 * 7")
    refresh(path)
    first = path.read_bytes()
    refresh(path)
    assert path.read_bytes() == first
    figure, solution = nbformat.read(path, 4).cells
    assert "image/png" in figure.outputs[0].data
    assert solution.cell_type == "markdown"
    assert "```python\n6 * 7\n```\n\nIt shows:\n\n```text\n42\n```\n\n</details>" in solution.source


def test_a_folded_solution_still_runs(tmp_path):
    path = write_notebook(tmp_path / "a.ipynb", "x = 1", "# Solution\nassert x == 1")
    refresh(path)
    path.write_text(path.read_text(encoding="utf-8").replace("x = 1", "x = 2"), encoding="utf-8")
    with pytest.raises(CellExecutionError, match="AssertionError"):
        refresh(path)


def test_a_progress_bar_shows_in_a_notebook_and_leaves_nothing_behind(tmp_path):
    loop = "from quantletqfr.common import progress_bar\nfor _ in progress_bar(range(3), 'Counting', True):"
    notebook = nbformat.read(write_notebook(tmp_path / "a.ipynb", f"{loop}\n    pass"), 4)
    client = NotebookClient(notebook)
    shown = []
    process = client.process_message

    def watch(message, *rest):
        shown.append(message["content"])
        return process(message, *rest)

    client.process_message = watch
    client.execute()
    assert "Counting:   0%" in str(shown)
    assert [output.data for output in notebook.cells[0].outputs] == [{"text/plain": ""}]


def test_nbdev_clean_changes_no_notebook(tmp_path):
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs", ignore=shutil.ignore_patterns(".*"))
    refresh(write_notebook(tmp_path / "nbs/fresh.ipynb", "#| echo: false\n6 * 7"))
    before = contents(tmp_path / "nbs")
    program = shutil.which("nbdev-clean", path=sysconfig.get_path("scripts"))
    own = {"JUPYTER_DATA_DIR": str(tmp_path / "jupyter")}  # it signs the notebooks as trusted
    subprocess.run([program], cwd=tmp_path, env=os.environ | own, check=True)
    changed = [path.name for path, text in before.items() if path.read_bytes() != text]
    assert changed == [], "Run nbdev-clean, or `make notebook` on these."


def test_a_failing_notebook_is_left_as_it_was(tmp_path):
    path = write_notebook(tmp_path / "a.ipynb", "print(1)", "1 / 0")
    before = path.read_bytes()
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        refresh(path)
    assert path.read_bytes() == before
