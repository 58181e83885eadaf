"""MkDocs hooks: a line `<!-- generated: NAME -->` becomes what the code says of NAME."""

import argparse
import html
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pace_pl
from pace_pl.cli.parser import build_parser
from pace_pl.settings import OPTIONS, PRESETS, Settings

EXAMPLES = Path(__file__).parents[2] / "examples"
SUBJECTS = {
    "solver": "Solving",
    "grid": "Grids",
    "islanding": "Problems, rules and checks",
    "dynamics": "Dynamics",
    "algebra": "Polynomials",
    "encoding": "Encodings",
    "qaoa": "Circuits and training",
    "devices": "Devices",
    "simulator": "Devices",
    "report": "Output",
    "errors": "Errors",
}
# Users meet these without importing them.
RETURNED = (
    "islanding.ac_check.findings.IslandCheck",
    "islanding.margins.Margin",
    "simulator.device.ExactDevice",
    "simulator.plan.Plan",
)


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples.md#\1py)", markdown)
    return re.sub(r"<!-- generated: (\w+) -->", lambda m: "\n\n".join(PARTS[m[1]]()), markdown)


def api() -> Iterator[str]:
    sections: dict[str, list[str]] = {title: [] for title in SUBJECTS.values()}
    for name in sorted(set(pace_pl.__all__) - {"studies"}, key=str.lower):
        package = getattr(pace_pl, name).__module__.split(".")[1]
        sections[SUBJECTS[package]].append(name)
    sections["Studies"] = [f"studies.{name}" for name in pace_pl.studies.__all__]
    for title, names in sections.items():
        if names:
            yield f"## {title}"
        for name in names:
            inherits = "\n    options: {inherited_members: true}" if name == "Result" else ""
            yield f"::: pace_pl.{name}{inherits}"
    yield "## Objects that you are given"
    for name in RETURNED:
        yield f"::: pace_pl.{name}\n    options: {{members: false}}"


def options() -> Iterator[str]:
    for topic in dict.fromkeys(option.topic for option in OPTIONS.values()):
        yield f"### {topic.capitalize()}"
        rows = (
            (
                f"`{name}`",
                _value(getattr(Settings, name)),
                _value(PRESETS["tuned"].get(name)),
                _meaning(option.help, option.choices),
            )
            for name, option in OPTIONS.items()
            if option.topic == topic
        )
        yield _table(("Option", "Default", "Tuned", "Meaning"), rows)


def commands() -> Iterator[str]:
    """Each command's flags. A group that an earlier command has too is a link to that one."""
    first_with: dict[str, str] = {}
    for name, parser in _leaves(build_parser()):
        yield f"## {name}"
        yield f"{parser.description[0].upper()}{parser.description[1:].rstrip('. ')}."
        yield f"```text\n{parser.format_usage().removeprefix('usage: ').strip()}\n```"
        shared: dict[str, list[str]] = {}
        for group in parser._action_groups:
            rows = [_flag(action) for action in group._group_actions if action.dest != "help"]
            if not rows:
                continue
            table = _table((group.title.capitalize(), "Meaning"), rows)
            is_own = group in (parser._positionals, parser._optionals)
            if is_own or first_with.setdefault(table, name) == name:
                yield table
            else:
                shared.setdefault(first_with[table], []).append(f"*{group.title}*")
        for other, titles in shared.items():
            link = f"[`{other}`](#{other.replace(' ', '-')})"
            yield f"It also takes these flags of {link}: {', '.join(titles)}."


def examples() -> Iterator[str]:
    for script in sorted(EXAMPLES.glob("*.py")):
        _, about, code = script.read_text("utf-8").split('"""', 2)
        yield from (f"## {script.name}", about.strip(), f"```python\n{code.strip()}\n```")


PARTS: dict[str, Callable[[], Iterator[str]]] = {
    part.__name__: part for part in (api, options, commands, examples)
}


def _leaves(parser: argparse.ArgumentParser) -> Iterator[tuple[str, Any]]:
    branches = [a for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
    if not branches:
        yield parser.prog.removeprefix("pace-pl "), parser
    for branch in branches:
        for child in branch.choices.values():
            yield from _leaves(child)


def _flag(action: argparse.Action) -> tuple[str, str]:
    value = action.metavar or action.dest.upper()
    value = value if isinstance(value, str) else " ".join(value)
    value += " ..." if action.nargs in ("+", "*") else ""
    names = [flag if action.nargs == 0 else f"{flag} {value}" for flag in action.option_strings]
    spelled = "<br>".join(f"`{name}`" for name in names or [value])
    return spelled, _meaning(action.help or "", action.choices or ())


def _meaning(text: str, choices: Iterable[str]) -> str:
    listed = ", ".join(f"`{choice}`" for choice in choices)
    return "<br>".join(filter(None, [html.escape(text, quote=False), listed]))


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value is None else f"`{value}`"


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ("---",) * len(header), *rows))
