"""What holds for the package as a whole."""

import ast
import importlib
import inspect
import json
import subprocess
import sys
from collections import Counter
from operator import attrgetter
from pathlib import Path

import pytest

import pace_pl as pace
from tests.reference import DATA

SOURCES = {
    path: ast.parse(path.read_text("utf-8")) for path in Path(pace.__path__[0]).rglob("*.py")
}
NODES = [node for tree in SOURCES.values() for node in ast.walk(tree)]


def test_no_class_name_is_used_twice():
    names = Counter(node.name for node in NODES if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_import_of_our_own_exists_even_a_late_one():
    imports = (node for node in NODES if isinstance(node, ast.ImportFrom))
    for module in {node.module for node in imports if node.module.startswith("pace_pl")}:
        path = Path(pace.__path__[0]).parent.joinpath(*module.split("."))
        assert path.is_dir() or path.with_suffix(".py") in SOURCES, module


@pytest.mark.parametrize("code", ["import pace_pl", "import pace_pl.cli.main"])
def test_starting_imports_nothing_heavy(code):
    script = f"{code}; import sys; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"jax", "pennylane", "numpy", "numba", "pandas"} & set(done.stdout.split())


def test_the_released_interface_is_kept():
    """The sample lists each public name of the last release, with its arguments and members."""
    for name, released in json.loads((DATA / "released-interface.json").read_text()).items():
        found = attrgetter(name)(pace)
        assert name.rpartition(".")[2] in (pace.studies if "." in name else pace).__all__
        if released["arguments"]:
            now = inspect.signature(found).parameters
            by_position = [n for n, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
            assert by_position[: len(released["by position"])] == released["by position"], name
            assert set(released["arguments"]) <= set(now), name
        assert [member for member in released["members"] if not hasattr(found, member)] == [], name
    old_path = importlib.import_module("pace_pl.simulator.wrapped_errors")
    assert old_path.unwrap_errors is pace.unwrap_errors
