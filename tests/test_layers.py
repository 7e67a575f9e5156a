"""Imports run one way: a module uses its own part of the package and the layers below it."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "quantletqfr"
LAYERS = [
    {"errors", "threads", "moved"},
    {"common"},
    {"memory", "algebra"},
    {"disk"},
    {"data"},
    {"dependence"},
    {"design"},
    {"files", "datasets"},
    {"basis"},
    {"model"},
    {"inference"},
    {"record"},
    {"fitting"},
    {"result", "quantities"},
    {"averages"},
    {"storage", "figures"},
    {"reporting", "outcome"},
    {"fitted"},
    {"analysis", "validation", "plots"},
    {"screening"},
    {"study"},
    {"interactive"},
    {"widgets", "course"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
READERS = "storage", "figures", "reporting", "study"
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
MODULES = sorted(p.relative_to(PACKAGE).as_posix() for p in PACKAGE.rglob("*.py") if p.name != "_modidx.py")


def part_of(name):
    """Find the entry of LAYERS that a dotted name inside the package falls under."""
    return max((part for part in HEIGHT if f"{name}.".startswith(f"{part}.")), key=len, default=None)


def parts_used(source, package):
    """Name the parts of the package that a module imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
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
    assert {part for part in used if part != own and HEIGHT[part] >= HEIGHT[own]} == set()


@pytest.mark.parametrize("module", [name for name in MODULES if name.startswith(READERS)])
def test_what_reads_a_record_reaches_into_nothing_private(module):
    nodes = ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8")))
    private = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)]
    private = [node for node in private if node.attr not in ("_fields", "_asdict")]  # public in a named tuple
    assert [ast.unparse(node) for node in private if ast.unparse(node.value) != "self"] == []


@pytest.mark.parametrize("module", [name for name in MODULES if name.startswith("result/")])
def test_a_result_never_fits(module):
    source = (PACKAGE / module).read_text(encoding="utf-8")
    assert "fitting" not in set(parts_used(source, "quantletqfr.result"))
    assert not re.search(r"model\.(estimation|mixed|outliers|robust|sampler|subject_values) import", source)


def test_each_support_notebook_stands_at_the_path_of_its_module():
    support = PACKAGE.parent / "nbs" / "support"
    for path in support.rglob("[!.]*.ipynb"):
        if ".ipynb_checkpoints" not in path.parts:
            module = ".".join(path.relative_to(support).with_suffix("").parts)
            module = "__main__" if module == "main" else module  # nbdev skips names that start with _
            assert f'default_exp {module}"' in path.read_text(encoding="utf-8"), path


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from ..model.sampler import Options", ["model"]),
        ("from .. import plots, fit", ["plots", "__init__"]),
        ("from ..result import summary, notes", ["result", "result"]),
        ("from .samples import Samples", ["data"]),
        ("import numpy, quantletqfr.reporting.page, quantletqfr", ["reporting", "__init__"]),
        ("try:\n    from ..cli import main\nexcept ImportError:\n    pass", ["cli"]),
        ("class A:\n    def plot(self):\n        from .. import plots", ["plots"]),
        ("if TYPE_CHECKING:\n    from ..fitted import Fit", ["fitted"]),
    ],
)
def test_each_form_of_import_is_understood(source, expected):
    assert list(parts_used(source, "quantletqfr.data")) == expected


def test_importing_the_package_loads_no_plotting_extras_or_notebook_tools():
    code = "import sys; from quantletqfr import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=PACKAGE.parent).split()
    heavy = {"matplotlib", "seaborn", "ipywidgets", "IPython", "nbdev", "fastcore"}
    extras = {"dask", "pyreadstat", "rdata", "xlrd", "nibabel", "openpyxl", "statsmodels"}
    assert (heavy | extras).isdisjoint(loaded)
