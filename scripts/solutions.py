"""Copy nbs/ to build/solved, with the solutions as code cells, so that nbdev-test runs them.

A saved chapter keeps each solution and its output as folded text, which no front end runs or opens by itself.
"""

import argparse
import inspect
import re
import shutil
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell

ROOT = Path(__file__).resolve().parents[1]
CODE_MARK = "# Solution\n"
FOLD_MARK = "<details><summary>Solution</summary>\n\n"


def unfolded(cell: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Turn a folded solution into a code cell, and leave any other cell as it is."""
    if not cell.source.startswith(FOLD_MARK):
        return cell
    code = re.search(r"^```python\n(.*?)\n```$", cell.source, re.MULTILINE | re.DOTALL)[1]
    return new_code_cell(CODE_MARK + code, id=cell.id)


def folded(cell: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Turn a solution that has been run into folded text, and leave any other cell as it is."""
    if not cell.source.startswith(CODE_MARK):
        return cell
    texts = []
    for output in cell.outputs:
        if "image/png" in output.get("data", {}):
            raise ValueError("A folded solution cannot hold a figure. Let it show a table or a number.")
        text = output.text if output.output_type == "stream" else output.data["text/plain"]
        texts += [line.rstrip() for line in text.splitlines()]
    body = f"```python\n{cell.source.removeprefix(CODE_MARK).strip()}\n```\n\n"
    if texts:
        body += "It shows:\n\n```text\n" + "\n".join(texts) + "\n```\n\n"
    return new_markdown_cell(f"{FOLD_MARK}{body}</details>", id=cell.id)


def try_the_check(check, solution):
    """Make sure that a check takes a right answer in lists, and has words for ordinary wrong ones."""

    def changed(change):
        def attempt(*arguments):
            result = solution(*arguments)
            return tuple(map(change, result)) if isinstance(result, tuple) else change(result)

        return attempt

    import numpy as np

    check(changed(lambda part: np.asarray(part).tolist()))
    wrong = {
        "nothing": lambda *arguments: None,
        "text": lambda *arguments: "done",
        "another shape": changed(lambda part: [np.transpose(part)] * 3),
        "NaN": changed(lambda part: np.asarray(part) * np.nan),
        "other numbers": changed(lambda part: 2 * np.asarray(part) + 1),
    }
    for name, attempt in wrong.items():
        try:
            check(attempt)
        except AssertionError as error:
            assert str(error), f"The check has no message for an attempt that returns {name}."
        else:
            raise AssertionError(f"The check accepts an attempt that returns {name}.")


def solved(chapter: Path) -> nbformat.NotebookNode:
    """Unfold a chapter's solutions, and follow each that calls a check with a trial of that check."""
    notebook = nbformat.read(chapter, as_version=4)
    uses_checks = any("quantletqfr.course.checks" in cell.source for cell in notebook.cells)
    cells = []
    for cell in map(unfolded, notebook.cells):
        cells.append(cell)
        call = re.search(r"^check\((\w+)\)", cell.source, re.MULTILINE)
        if uses_checks and call and cell.source.startswith(CODE_MARK):
            trial = f"{inspect.getsource(try_the_check)}\n\ntry_the_check(check, {call[1]})"
            cells.append(new_code_cell(trial))
    notebook.cells = cells
    return notebook


def write_solved(folder: Path) -> None:
    """Make `folder` a copy of nbs/ whose chapters are solved."""
    shutil.copytree(ROOT / "nbs", folder, ignore=shutil.ignore_patterns(".*"))
    for chapter in folder.glob("*.ipynb"):
        nbformat.write(solved(chapter), chapter)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    shutil.rmtree(ROOT / "build" / "solved", ignore_errors=True)
    write_solved(ROOT / "build" / "solved")
