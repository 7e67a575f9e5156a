"""The captions and alt text of figures. `python docs/captions.py [NB ...]` lists the figures without them."""

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]


def directive(cell: dict, name: str) -> str:
    """The text of a cell's `#| name:` lines, joined."""
    lines = re.findall(rf"^#\| *{name}:(.*)$", "".join(cell["source"]), re.MULTILINE)
    return " ".join(line.strip() for line in lines).strip()


def is_hidden(cell: dict) -> bool:
    return bool(re.search(r"^#\| *(hide|include: *false) *$", "".join(cell["source"]), re.MULTILINE))


def count_figures(cell: dict) -> int:
    outputs = cell.get("outputs", [])
    return sum(any(kind.startswith("image/") for kind in output.get("data", {})) for output in outputs)


def gaps(path: Path) -> Iterator[str]:
    """Describe each figure of a notebook that the site would show without its own caption and alt text."""
    for number, cell in enumerate(json.loads(path.read_text(encoding="utf-8"))["cells"], 1):
        count = 0 if is_hidden(cell) else count_figures(cell)
        faults = [f"no {name}" for name in ("fig-cap", "fig-alt") if count and not directive(cell, name)]
        if count > 1:
            faults.append(f"{count} figures in one cell")
        if faults:
            code = [line for line in "".join(cell["source"]).splitlines() if line and line[0] != "#"]
            yield f"{path.name}, cell {number} ({code[0][:50]}): {', '.join(faults)}"


def notebooks() -> list[Path]:
    return sorted(path for path in ROOT.glob("nbs/**/*.ipynb") if ".ipynb_checkpoints" not in path.parts)


if __name__ == "__main__":
    found = [gap for path in sys.argv[1:] or notebooks() for gap in gaps(Path(path))]
    print("\n".join(found) or "Every figure has a caption and alt text.")
    sys.exit(bool(found))
