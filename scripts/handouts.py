"""Write the course without its solutions and answers to handouts/."""

import argparse
import hashlib
import re
from pathlib import Path

import nbformat
from solutions import CODE_MARK, FOLD_MARK

ROOT = Path(__file__).resolve().parents[1]
WITHHELD = CODE_MARK, FOLD_MARK, "<details><summary>Answer</summary>"
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:|\.\./)[\w./-]+(?=[#)])")


def fingerprint(notebook: nbformat.NotebookNode) -> str:
    """Sum up the cells' text, which running a notebook does not change."""
    return hashlib.sha256(repr([cell.source for cell in notebook.cells]).encode()).hexdigest()


def handout(chapter: Path) -> nbformat.NotebookNode:
    """Drop a chapter's solutions and answers, and send links to anything but a chapter back to nbs/."""

    def relink(link: re.Match) -> str:
        return link[0] if re.fullmatch(r"[\w-]+\.ipynb", link[0]) else f"../{chapter.parent.name}/{link[0]}"

    notebook = nbformat.read(chapter, as_version=4)
    notebook.cells = [cell for cell in notebook.cells if not cell.source.startswith(WITHHELD)]
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = RELATIVE_LINK.sub(relink, cell.source)
    notebook.metadata["handout"] = fingerprint(notebook)
    return notebook


def holds_work(path: Path) -> bool:
    """Say whether someone has written in a handout since it was made."""
    if not path.exists():
        return False
    notebook = nbformat.read(path, as_version=4)
    return notebook.metadata.get("handout") != fingerprint(notebook)


def write_handouts(root: Path, force: bool = False) -> list[Path]:
    """Write a handout for each chapter, and return those that were left alone because they hold work."""
    folder, kept = root / "handouts", []
    folder.mkdir(exist_ok=True)
    for chapter in sorted((root / "nbs").glob("[!.]*.ipynb")):
        target = folder / chapter.name
        if not force and holds_work(target):
            kept.append(target)
        else:
            nbformat.write(handout(chapter), target)
    return kept


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--force", action="store_true", help="also replace handouts that have been edited")
    for path in write_handouts(ROOT, parser.parse_args().force):
        print(f"Kept handouts/{path.name}, which was edited. `make handouts ARGS=--force` replaces it.")
    print("The handouts are in handouts/. Start with handouts/index.ipynb.")
