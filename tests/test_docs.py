"""The manual's examples run on public names alone, and its links and commands lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import pace_pl
from pace_pl.cli.parser import build_parser
from pace_pl.settings import OPTIONS
from tests.test_examples import private_uses

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
HOOKS = runpy.run_path(str(ROOT / "docs" / "tools" / "reference.py"))


def blocks(page, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", PAGES[page], re.DOTALL)


def generated(page):
    return HOOKS["on_page_markdown"](PAGES[f"docs/{page}.md"])


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PACE_HOME", str(tmp_path))
    script = "\n".join(blocks(page, "python"))
    assert list(private_uses(script)) == []
    exec(compile(script, page, "exec"), {})
    written = re.findall(rf"`({Path(page).stem}/\w+\.\w+)`", PAGES[page])
    assert [name for name in written if not (tmp_path / name).is_file()] == []


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh|console")])
def test_the_commands_parse(page):
    script = "".join(blocks(page, "sh|console")).replace("\\\n", "")
    for command in re.findall(r"^(?:\$ )?pace-pl (.*)", script, re.MULTILINE):
        build_parser().parse_args(shlex.split(command, comments=True))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)\s]*\)", PAGES[page])
    assert [target for target in targets if not ((ROOT / page).parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    names = {*pace_pl.__all__, *(f"studies.{name}" for name in pace_pl.studies.__all__)}
    assert names - set(re.findall(r"::: pace_pl\.(\S+)", generated("api"))) == {"studies"}


def test_the_reference_has_every_option_and_its_flag():
    options, commands = generated("solving"), generated("commands")
    assert [name for name in OPTIONS if f"| `{name}` |" not in options] == []
    assert [name for name in OPTIONS if f"`--{name.replace('_', '-')}" not in commands] == []
