"""Check that the package holds what the notebooks export, and nothing else. No file is changed."""

import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

PACKAGE = "quantletqfr"


def modules(root: Path) -> dict[str, str]:
    """Read the package's modules, by path. nbdev's own index is not part of it."""
    paths = [p for p in (root / PACKAGE).rglob("*.py") if p.name != "_modidx.py"]
    return {p.relative_to(root).as_posix(): p.read_text(encoding="utf-8") for p in paths}


def fresh_export(root: Path) -> dict[str, str]:
    """Export a copy of the notebooks, beside the hand-written ``__init__.py`` files alone."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copy(root / "pyproject.toml", copy)
        shutil.copytree(root / "nbs", copy / "nbs")
        for init in (root / PACKAGE).rglob("__init__.py"):
            target = copy / init.relative_to(root)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(init, target)
        subprocess.run([Path(sysconfig.get_path("scripts")) / "nbdev-export"], cwd=copy, check=True)
        return modules(copy)


def differences(root: Path) -> list[str]:
    """Describe each module that is not as the notebooks would write it."""
    found, expected = modules(root), fresh_export(root)
    problems = []
    for name in sorted(found | expected):
        if name not in expected:
            problems.append(f"{name} comes from no notebook. Delete it, or move its code into one.")
        elif name not in found:
            problems.append(f"{name} is missing. Run `make export`.")
        elif found[name] != expected[name]:
            problems.append(f"{name} differs from its notebook. Edit the notebook, then run `make export`.")
    return problems


if __name__ == "__main__":
    if problems := differences(Path(__file__).resolve().parents[1]):
        sys.exit("\n".join(problems))
    print("The package matches the notebooks.")
