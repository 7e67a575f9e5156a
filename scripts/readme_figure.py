"""Remake the README's figure by running the README's own code."""

import contextlib
import re
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
FIGURE = "rain-effect.png"


def run_readme(folder: Path) -> dict:
    """Run the README's Python blocks in a folder, and return the names they define."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    names: dict = {}
    with contextlib.chdir(folder):
        for block in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            exec(block, names)
    return names


if __name__ == "__main__":
    import matplotlib

    matplotlib.rcParams["savefig.dpi"] = 120
    with tempfile.TemporaryDirectory() as scratch:
        run_readme(Path(scratch))
        with Image.open(Path(scratch) / FIGURE) as image:
            image.convert("RGB").save(ROOT / "docs/images" / FIGURE, optimize=True)
