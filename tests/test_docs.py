"""The manual's Python examples run, its links lead somewhere, and it names every option."""

import re
from pathlib import Path

import pytest

import pace_pl
from pace_pl.settings import OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = [
    "README.md",
    "docs/rules.md",
    "docs/passing.md",
    *(
        f"docs/{name}.md"
        for name in ("solving", "simulator", "wide-circuits", "island-checks", "output", "groups")
    ),
]


@pytest.mark.parametrize("page", RUNNABLE)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert examples
    exec(compile("\n".join(examples), page, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)\s]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_is_documented():
    manual = (ROOT / "docs" / "solving.md").read_text("utf-8")
    assert [name for name in OPTIONS if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("name", pace_pl.__all__)
def test_every_public_name_exists_and_is_described(name):
    assert getattr(pace_pl, name).__doc__
