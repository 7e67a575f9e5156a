"""The package and the command load a library only when it is needed."""

import ast
import inspect
import subprocess
import sys
from importlib import import_module

import pytest

import quantletqfr as qfr

HEAVY = {"pandas", "scipy", "sklearn", "matplotlib", "formulaic", "pywt", "joblib", "pyarrow", "IPython"}


@pytest.mark.parametrize(
    ("arguments", "exit_code"), [("--help", 0), ("--version", 0), ("fit --help", 0), ("fit", 2), ("", 2)]
)
def test_help_and_usage_errors_load_no_heavy_library(arguments, exit_code):
    command = [sys.executable, "-X", "importtime", "-m", "quantletqfr", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == exit_code and "argparse" in loaded
    assert HEAVY & loaded == set()


def test_type_checkers_see_the_names_that_python_finds():
    imports = [node for node in ast.walk(ast.parse(inspect.getsource(qfr))) if type(node) is ast.ImportFrom]
    typed = {alias.name: node.module for node in imports for alias in node.names}
    del typed["keep_old_imports"]  # it runs once, and is no part of the package's surface
    assert sorted(typed) == dir(qfr)
    for name, module in typed.items():
        assert getattr(qfr, name) is getattr(import_module(module), name)
    assert inspect.isfunction(qfr.fit)
