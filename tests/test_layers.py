"""Imports run one way: a module uses its own layer and those below it."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "quantletqfr"
LAYERS = [
    {"common", "memory"},
    {"storage"},
    {"data", "datasets"},
    {"basis"},
    {"model"},
    {"inference", "quantities"},
    {"result", "analysis", "validation", "storage.loading"},
    {"__init__"},
    {"view", "plots", "widgets"},
    {"study", "cli", "__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
MODULES = sorted(p.relative_to(PACKAGE).as_posix() for p in PACKAGE.rglob("*.py") if p.name != "_modidx.py")


def part_of(name):
    """Find the entry of LAYERS that a dotted name inside the package falls under."""
    return max((part for part in HEIGHT if f"{name}.".startswith(f"{part}.")), key=len, default=None)


def eager_imports(node):
    """Find the import statements that run when the module is loaded."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
        for child in node.orelse:
            yield from eager_imports(child)
    elif not isinstance(node, ast.FunctionDef):
        for child in ast.iter_child_nodes(node):
            yield from eager_imports(child)


def parts_used(source, package):
    """Name the parts of the package that a module imports."""
    for node in eager_imports(ast.parse(source)):
        prefix = ""
        if isinstance(node, ast.ImportFrom):
            prefix = resolve_name("." * node.level + (node.module or ""), package) + "."
        for alias in node.names:
            top, _, name = f"{prefix}{alias.name}".partition(".")
            if top == "quantletqfr":
                yield part_of(name) or "__init__"


@pytest.mark.parametrize("module", MODULES)
def test_imports_run_down_the_layers(module):
    path = Path(module)
    own = part_of(".".join(path.with_suffix("").parts))
    assert own, f"Give {module} a place in LAYERS, and in docs/contributing.md."
    source = (PACKAGE / path).read_text(encoding="utf-8")
    used = parts_used(source, ".".join(["quantletqfr", *path.parent.parts]))
    assert {part for part in used if HEIGHT[part] > HEIGHT[own]} == set()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from ..model.sampler import Options", ["model"]),
        ("from .. import plots, fit", ["plots", "__init__"]),
        ("from ..storage import saving, loading", ["storage", "storage.loading"]),
        ("from .samples import Samples", ["data"]),
        ("import numpy, quantletqfr.reporting.page, quantletqfr", ["view", "__init__"]),
        ("try:\n    from ..cli import main\nexcept ImportError:\n    pass", ["cli"]),
        ("class A:\n    def plot(self):\n        from .. import plots", []),
        ("if TYPE_CHECKING:\n    from ..result.fit import Fit", []),
    ],
)
def test_each_form_of_import_is_understood(source, expected):
    assert list(parts_used(source, "quantletqfr.data")) == expected


def test_importing_the_package_loads_no_plotting_extras_or_notebook_tools():
    code = "import sys, quantletqfr; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=PACKAGE.parent).split()
    heavy = {"matplotlib", "seaborn", "ipywidgets", "IPython", "nbdev", "fastcore"}
    extras = {"dask", "duckdb", "nibabel", "openpyxl", "statsmodels"}
    assert (heavy | extras).isdisjoint(loaded)
