"""What has been released stays: names, parameters, result columns, files, flags and the chapters' imports.

Each `fixtures/released-<commit>.json` describes one release. Additions pass, and anything that goes fails.
Run as a script, this file prints the same description of the package that Python finds.
"""

import ast
import contextlib
import inspect
import io
import json
import re
import runpy
import sys
import tempfile
import warnings
from functools import cache, reduce
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import quantletqfr as qfr

RELEASES = ["567167e", "a0028f8"]
MODULES = ["datasets", "quantities", "plots", "widgets", "study"]
MODEL = {"prior": "flat", "covariance": "diagonal", "draws": 40, "burn": 5, "random_state": 0}
Parameter = inspect.Parameter


@cache
def examples():
    """Make one small object of each public kind, and the arguments of the fit."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.normal(size=24), "arm": list("abc") * 8, "site": np.arange(24) // 4})
    samples = qfr.Samples.from_arrays([rng.gamma(2 + person % 3, size=60) for person in people.index])
    basis = qfr.Quantlets(shapes=[0.3, 3], min_count=3, random_state=0).fit(samples)
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning):
        fit = qfr.fit("age + arm", samples, people, basis=basis, errors="student", groups="site", **MODEL)
        comparison = qfr.study.compare_methods(methods=["F"], random_state=0)
    objects = {"Samples": samples, "Quantlets": basis, "Fit": fit}
    return objects | {"Comparison": comparison, "Simulation": comparison.data}, ("age + arm", samples, people)


def resolve(path):
    """Find a dotted name. The attributes of a class are looked up on an example of it."""
    first, *rest = path.split(".")
    objects, _ = examples()
    return reduce(getattr, rest, objects[first] if rest and first in objects else getattr(qfr, first))


def members(example):
    """List an object's public attributes, apart from those that scikit-learn makes for its own use."""
    foreign = r"_.*|set_\w+_request|get_metadata_routing"
    return sorted(name for name in dir(example) if not re.fullmatch(foreign, name))


def names():
    found = {"qfr": qfr.__all__} | {module: getattr(qfr, module).__all__ for module in MODULES}
    found |= {kind: members(example) for kind, example in examples()[0].items()}
    return found | {
        "Fit.options": list(resolve("Fit.options")),
        "Quantlets.stages_": list(resolve("Quantlets.stages_")._fields),
    }


def parameters(function):
    """Write a signature as a list. "*" starts the keyword-only part, and "name=" is optional."""
    bare = [
        each.replace(annotation=Parameter.empty, default=Parameter.empty if each.default is each.empty else 0)
        for each in inspect.signature(function).parameters.values()
    ]
    return list(filter(None, str(inspect.Signature(bare))[1:-1].replace("=0", "=").split(", ")))


def signatures():
    paths = [
        *qfr.__all__,
        *(f"{module}.{name}" for module in MODULES for name in getattr(qfr, module).__all__),
    ]
    paths += [f"{kind}.{name}" for kind, example in examples()[0].items() for name in members(example)]
    not_called = ["Fit", "Samples", "QuantletWarning"]  # users get these from other functions
    return {
        path: parameters(resolve(path))
        for path in paths
        if path not in not_called and callable(resolve(path))
    }


def broken_calls(released, current):
    """Say which calls that the `released` parameters allow would fail or change meaning under `current`."""

    def positional(listed):
        ends = [place for place, name in enumerate(listed) if name.startswith("*")]
        return [name.rstrip("=") for name in listed[: min(ends, default=len(listed))]]

    old, new = (
        {name.rstrip("="): name.endswith("=") for name in each if name != "*"} for each in (released, current)
    )
    problems = [f"{name} is gone" for name in old if name not in new]
    problems += [
        f"{name} has become required"
        for name, optional in new.items()
        if not optional and old.get(name, True) and not name.startswith("*")
    ]
    if positional(current)[: len(positional(released))] != positional(released):
        problems.append(f"the positional order was {positional(released)}")
    return problems


@cache
def tables():
    objects, data = examples()
    fit, new, study = objects["Fit"], {"age": 0.0, "arm": "a"}, qfr.study
    other, median = new | {"arm": "b"}, qfr.quantities.quantile(0.5)
    plain = "summary moment_tests diagnostics influence r_squared_by_p variance_share residuals monotonicity"
    of_rows = "predict predict_band new_subject_band moments gaussianity cdf density point_masses"
    rates = {"methods": ["F", "G", "permutation"], "data_sets": 2, "random_state": 0}
    with warnings.catch_warnings(action="ignore", category=qfr.QuantletWarning):
        found = {f"Fit.{name}": getattr(fit, name)() for name in plain.split()}
        found |= {f"Fit.{name}": getattr(fit, name)(new) for name in of_rows.split()}
        found |= {
            "Fit.effect": fit.effect("age"),
            "Fit.contrast": fit.contrast(new, other),
            "Fit.quantity": fit.quantity(median, new),
            "Fit.quantity(versus)": fit.quantity(median, new, versus=other),
            "Fit.predictive_check": fit.predictive_check(replicates=20),
            "Fit.variance_components": fit.variance_components(p=0.5),
            "Fit.group_effects": fit.group_effects(p=[0.5]),
            "Samples.at": objects["Samples"].at([0.5]),
            "cross_validate": qfr.cross_validate(*data, folds=2, basis="gaussian", **MODEL),
            "datasets.load_flights": qfr.datasets.load_flights()[1],
            "study.calibrate": study.calibrate(n_subjects=5, n_values=50, **rates),
            "study.calibrate_shuffled": study.calibrate_shuffled(*data, shuffle="age", **rates),
            "study.feature_extraction": study.feature_extraction(*data),
            "study.pooled_quantile_regression": study.pooled_quantile_regression(
                *data, p=[0.5], random_state=0
            ),
        }
    held = {
        f"{kind}.{name}": getattr(example, name)
        for kind, example in objects.items()
        for name in members(example)
    }
    return found | {
        path: table for path, table in held.items() if isinstance(table, pd.DataFrame | pd.Series)
    }


def layout(table):
    """Describe a table by its index's names, and by those of its labels that are words."""
    frame = pd.DataFrame(table)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    fixed = ["term", "moment", "feature", "method", "measure", "effect"]
    return {
        "index": list(frame.index.names),
        "columns": [name for name in frame.columns if isinstance(name, str)],
        "column_index": [name for name in frame.columns.names if name],
        "rows": [label for level in levels if level.name in fixed for label in level.unique()],
        "attrs": list(table.attrs),
    }


@cache
def exports():
    """List the columns of each CSV file, and the dimensions of each ArviZ variable."""
    fit = examples()[0]["Fit"]
    with tempfile.TemporaryDirectory() as folder:
        fit.to_csv(folder)
        found = {path.name: list(pd.read_csv(path)) for path in sorted(Path(folder).iterdir())}
    return found | {f"arviz {name}": list(draws.dims) for name, draws in fit.to_arviz()["posterior"].items()}


def run_command(*arguments):
    with (
        mock.patch.object(sys, "argv", ["quantletqfr", *map(str, arguments)]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("quantletqfr", run_name="__main__")
    return printed.getvalue()


def flags(*command):
    """List a command's flags from its help, and each choice as "--flag choice"."""
    with mock.patch.dict("os.environ", NO_COLOR="1"):
        entries = re.findall(r"^  (-\S.*?)(?:  |$)", run_command(*command, "--help"), re.MULTILINE)
    found = []
    for entry in entries:
        spellings = re.findall(r"(?<!\S)--?[\w-]+", entry)
        choices = [choice for listed in re.findall(r"\{(.*?)\}", entry) for choice in listed.split(",")]
        found += [*spellings, *(f"{spellings[0]} {choice}" for choice in choices)]
    return found


@cache
def command():
    """List the flags of each command, and the files that `fit` writes."""
    _, samples, people = examples()[1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        values = pd.concat({person: pd.Series(samples.values(person)) for person in people.index}).droplevel(
            1
        )
        values.rename("y").to_csv(folder / "values.csv", index_label="id")
        people.to_csv(folder / "people.csv", index_label="id")
        files = [folder / "values.csv", "--covariates", folder / "people.csv", "--out", folder / "out"]
        model = "--formula age --basis gaussian --prior flat --covariance diagonal --draws 40 --quiet"
        run_command("fit", *files, "--subject", "id", "--value", "y", *model.split())
        written = sorted(path.name for path in (folder / "out").iterdir())
    commands = {name: flags(name) for name in ("fit", "check", "demo")}
    return {"quantletqfr": flags(), **commands, "files of fit": written}


def chapter_imports(folder):
    """List what the chapters import from the package, in the cells that the site shows."""
    lines = set()
    for path in folder.glob("*.ipynb"):
        for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            source = "".join(cell["source"])
            if cell["cell_type"] != "code" or re.search(r"^#\| *hide", source, re.MULTILINE):
                continue
            for node in ast.walk(ast.parse(re.sub(r"^[%!].*", "", source, flags=re.MULTILINE))):
                if isinstance(node, ast.ImportFrom):
                    lines |= {f"from {node.module} import {alias.name}" for alias in node.names}
                elif isinstance(node, ast.Import):
                    lines |= {f"import {alias.name}" for alias in node.names}
    return sorted(line for line in lines if line.split()[1].split(".")[0] == "quantletqfr")


def gone(released, current):
    return [
        f"{key}: {item}"
        for key, items in released.items()
        for item in items
        if item not in current.get(key, [])
    ]


@pytest.fixture(scope="module", params=RELEASES)
def released(request):
    path = Path(__file__).parent / f"fixtures/released-{request.param}.json"
    return json.loads(path.read_text(encoding="utf-8"))


def test_public_names_and_attributes_remain(released):
    assert gone(released["names"], names()) == []


def test_released_calls_still_bind(released):
    problems = {
        path: broken_calls(old, parameters(resolve(path))) for path, old in released["signatures"].items()
    }
    assert {path: found for path, found in problems.items() if found} == {}


def test_results_keep_their_columns_and_index(released):
    problems = []
    for path, old in released["tables"].items():
        new = layout(tables()[path])
        problems += [f"{path} has lost {item}" for item in gone(old, new)]
        if new["index"] != old["index"]:
            problems.append(f"{path} is indexed by {new['index']}, not {old['index']}")
    assert problems == []


def test_exports_keep_their_files_and_columns(released):
    assert gone(released["exports"], exports()) == []


def test_the_command_keeps_its_flags_and_files(released):
    assert gone(released["command"], command()) == []


def test_imports_shown_in_the_chapters_still_work(released):
    failed = []
    for line in released["imports"]:
        try:
            exec(line, {})
        except ImportError:
            failed.append(line)
    assert failed == []


@pytest.mark.parametrize(
    ("function", "allowed"),
    [
        (lambda a, b=1, *, c=1: 0, True),
        (lambda a=0, b=1, d=1, *, e=1, c=2: 0, True),
        (lambda a, b=1, c=1: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, b, *, c=1: 0, False),
        (lambda a, *, b=1, c=1: 0, False),
        (lambda a, d=1, b=1, *, c=1: 0, False),
        (lambda a, b=1, *, c=1, d: 0, False),
        (lambda a, /, b=1, *, c=1: 0, False),
        (lambda z, b=1, *, c=1: 0, False),
    ],
)
def test_a_signature_may_only_grow(function, allowed):
    assert (broken_calls(["a", "b=", "*", "c="], parameters(function)) == []) == allowed


if __name__ == "__main__":
    description = {
        "names": names(),
        "signatures": signatures(),
        "tables": {path: layout(table) for path, table in tables().items()},
        "exports": exports(),
        "command": command(),
        "imports": chapter_imports(Path(qfr.__file__).parents[1] / "nbs"),
    }
    # One line for each function or table keeps the file readable.
    print(re.sub(r"\n {3,}|\n  (?=[\]}])", " ", json.dumps(description, indent=1)))
