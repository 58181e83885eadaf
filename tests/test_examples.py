"""Every script in examples/ and every `>>>` in a docstring runs, on public names alone."""

import ast
import doctest
import importlib
import inspect
import re
import runpy
from dataclasses import fields
from pathlib import Path

import jax
import numpy as np
import optax
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.islanding.ac_check.findings import IslandCheck
from pace_pl.islanding.margins import Margin

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "pace_pl").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]
NAMES = {"pace": pace, "np": np, "jax": jax, "jnp": jax.numpy, "qml": qml, "optax": optax}
PUBLIC = {name: getattr(pace, name) for name in pace.__all__} | {
    f"studies.{name}": getattr(pace.studies, name) for name in pace.studies.__all__
}
PUBLIC["pace.exact"] = type(qml.device("pace.exact"))


def private_uses(source):
    """Imports from inside the package, and names of it that are not public."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pace_pl."):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("pace_pl."))
        elif isinstance(node, ast.Attribute):
            is_ours = getattr(node.value, "id", None) == "pace"
            if (is_ours and node.attr not in pace.__all__) or node.attr.startswith("_"):
                yield node.attr


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_the_script_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert list(private_uses(script.read_text("utf-8"))) == []
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(importlib.import_module(name), globs=dict(NAMES)):
        assert list(private_uses("".join(example.source for example in test.examples))) == []
        runner.run(test)
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_function_and_class_has_an_example(name):
    item = PUBLIC[name]
    if inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        assert item.__doc__
    else:
        assert ">>> " in item.__doc__


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_each_public_function_gives_its_arguments_and_result(name):
    text = inspect.getdoc(PUBLIC[name])
    arguments = re.search(r"^Args:\n((?: .*\n|\n)*)", text, re.MULTILINE)
    described = re.findall(r"^ {4}\**(\w+):", arguments[1], re.MULTILINE) if arguments else []
    assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters)
    assert "\nReturns:\n" in text


@pytest.mark.parametrize("record", [pace.Result, IslandCheck, Margin])
def test_each_field_of_a_result_is_described(record):
    described = re.findall(r"^ {4}(\w+):", inspect.getdoc(record), re.MULTILINE)
    assert {field.name for field in fields(record)} <= set(described)
