import csv
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from pace_pl.cli.study_parser import OWN_FLAGS
from tests.studies.models import paths

QUICK = "case9 --formulation e2-lagrangian --layers 1 --steps 2 --starts 1 --seed 7"
COMMANDS = {
    "landscape": f"{QUICK} --points 5 --directions gamma1 1,1 --groups 1,2;3",
    "trainability": f"{QUICK} --samples 5",
    "ablation": f"{QUICK} --target pace.exact",
    "noise": f"{QUICK} --devices pace.exact lightning.qubit",
    "sensitivity": f"{QUICK} --preset tuned",
    "resources": "case9 case14 --seed 7 --formulations e1-slack,e2-slack --islands 2",
}


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", COMMANDS)
def test_a_study_writes_tables_figures_and_a_manifest(name, tmp_path, capsys):
    assert main(["study", name, *COMMANDS[name].split(), "--out", str(tmp_path), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    manifest = json.loads((tmp_path / f"{name}.json").read_text())
    assert (manifest["format"], manifest["seeds"], manifest["settings"]["seed"]) == (1, [7], 7)
    assert manifest["versions"]["pace-pl"] == pace.__version__
    assert {Path(file).suffix for file in manifest["files"]} == {".csv", ".png", ".svg"}
    assert all((tmp_path / file).stat().st_size for file in manifest["files"])
    rows = read_csv(tmp_path / f"{name}.csv")
    assert [list(row) for row in rows] == [list(row) for row in printed["rows"]]
    assert rows[0]["case"] == "case9"


def test_a_sweep_with_a_failed_point_exits_1(tmp_path, capsys):
    file = tmp_path / "sweep.toml"
    file.write_text('cases = ["case9", "case39"]\nsteps = 0\nlayers = 1\ndevice = "default.qubit"')
    assert main(["study", "sweep", str(file), "--out", str(tmp_path), "--workers", "0"]) == 1
    assert "Note on case39" in capsys.readouterr().out
    assert [row["status"] for row in read_csv(tmp_path / "sweep.csv")] == ["exact", "failed"]


def test_the_folder_is_checked_before_the_case_is_loaded(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["study", "landscape", "no-such-case", "--out", str(tmp_path / "file")]) == 2
    assert "is not a folder" in capsys.readouterr().err


def test_a_name_stays_text(tmp_path):
    name = "=SUM(A1)<b>$x$/../y"
    data = pace.studies.landscape({name: paths()}, formulation="e2-lagrangian", points=2, steps=0)
    written = pace.save_study(data, tmp_path)
    assert {path.parent for path in written} == {tmp_path}
    assert read_csv(tmp_path / "landscape.csv")[0]["case"] == "'" + name
    assert "<b>" not in (tmp_path / "landscape_gallery.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", pace.studies.__all__)
def test_every_argument_has_a_flag(name):
    given_otherwise = {
        "cases",
        "file",
        "out",
        "confirm",
        "progress",
        "retry_failed",
        "options",
        "params",
    }
    arguments = inspect.signature(getattr(pace.studies, name)).parameters.keys()
    assert arguments - given_otherwise - {"layers", "mitigate"} <= OWN_FLAGS[name].keys()


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from pace_pl.cli.parser import build_parser; build_parser();"
        "sys.exit(len({'numpy', 'pandas', 'jax'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
