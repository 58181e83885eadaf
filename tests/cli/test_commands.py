import json
import os
import subprocess
import sys

import pytest

from pace_pl.cli.main import main
from pace_pl.grid.io.builtin import case_paths
from tests.reference import CASES

RATES = {"feasible_rate", "optimal_rate", "raw_feasible_rate", "raw_optimal_rate"}
QUICK = "--layers 1 --starts 1 --steps 3 --seed 1"


@pytest.fixture
def pace_pl(capsys):
    def run(command, *more):
        code = main([*command.split(), *map(str, more)])
        return code, *capsys.readouterr()

    return run


def test_solve_prints_the_documented_json(pace_pl):
    code, out, err = pace_pl(f"solve case14 --json {QUICK}")
    result = json.loads(out)
    assert (code, err, result["format"], result["feasible"], result["qubits"]) == (
        0,
        "",
        1,
        True,
        9,
    )
    assert result["islands"] == CASES["case14"]["islands"]
    assert (
        result["cut_mw"] == pytest.approx(result["optimum_mw"]) == pytest.approx(88.2413, abs=1e-3)
    )
    assert result.keys() >= RATES and RATES | {"cut_mw"} <= result["control"].keys()
    assert result["simulation"]["exact"] is True
    opened = [(b["from_bus"], b["to_bus"], b["index"]) for b in result["open_branches"]]
    assert opened == [(4, 7, 8), (4, 9, 9), (5, 6, 10)]


def test_solve_prints_a_summary(pace_pl):
    code, out, _ = pace_pl(f"solve case9 {QUICK}")
    assert code == 0
    for expected in (
        "cut 100.948 MW",
        "gap 0.00%",
        "Group 2: 2 3",
        "Island 1: 1 4 5",
        "Raw optimal",
        "Random",
    ):
        assert expected in out


@pytest.mark.parametrize("case", [c for c in CASES if CASES[c]["groups_are"] == "inferred"])
def test_the_exact_method_proves_the_reference_optimum(pace_pl, case):
    result = json.loads(pace_pl(f"solve {case} --method exact --json")[1])
    assert result["status"] == "optimal"
    assert result["cut_mw"] == pytest.approx(CASES[case]["cut_mw"], abs=1e-3)


def test_groups_keep_the_order_that_they_are_given_in(pace_pl):
    _, out, _ = pace_pl("solve case14 --method exact --json --groups 8,6;3,2,1")
    assert json.loads(out)["islands"] == CASES["case14"]["islands"][::-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere.m", "no file"),
        ("case14 --groups 1,2;99", "99"),
        ("case14 --groups 1,2;4,5", "generator"),
        ("case14 --groups 1,2;2,6", "overlap"),
        ("case14 --groups 1,2", "two groups"),
        ("case5", "--groups"),
        ("case14 --shots 0", "shots must be"),
        ("case14 --machines m.csv", "--islands"),
        ("case14 --device pace.exatc", "pace.exact"),
        ("case14 --dry-run --out plan", "--out"),
        ("case57 --device pace.exact?method=dense", "GiB|PiB|TiB"),
    ],
)
def test_bad_input_exits_2_with_its_cause(pace_pl, arguments, message):
    code, out, err = pace_pl(f"solve {arguments}")
    assert (code, out) == (2, "")
    assert err.startswith("error: ") and any(part in err for part in message.split("|"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.branch = [", "mpc.branch = [[", "line"),
        ("5\t1\t90\t30", "5\t1\t9000\t3000", "converge"),
        (
            "0.0576\t0\t250\t250\t250\t0\t0\t1",
            "0.0576\t0\t250\t250\t250\t0\t0\t0",
            "piece|isolated",
        ),
    ],
)
def test_a_faulty_file_exits_2_with_its_cause(pace_pl, tmp_path, old, new, message):
    text = case_paths()["case9"].read_text()
    assert old in text
    (tmp_path / "mine.m").write_text(text.replace(old, new))
    code, _, err = pace_pl("solve --groups 1;2,3", tmp_path / "mine.m")
    assert code == 2 and any(part in err for part in message.split("|"))


def test_rules_that_cannot_be_met_exit_1(pace_pl):
    code, out, err = pace_pl("solve case9 --min-size 5 --json")
    assert (code, json.loads(out)["feasible"], json.loads(out)["status"]) == (
        1,
        False,
        "infeasible",
    )
    assert "buses" in err
    assert json.loads(out)["groups"] == [[1], [2, 3]]


def test_a_dry_run_counts_what_training_on_the_device_would_send(pace_pl):
    _, out, _ = pace_pl(f"solve case9 --dry-run --json --train spsa --rounds 2 --shots 10 {QUICK}")
    assert json.loads(out)["shots"] == (2 * 3 * 2 + 1) * 10


def test_full_presolve_needs_no_other_flag_and_can_leave_nothing_to_send(pace_pl):
    code, out, _ = pace_pl("solve case14 --presolve-level full --dry-run --json")
    assert (code, json.loads(out)["circuits"]) == (0, 0)
    counts = json.loads(pace_pl("resources case14 --presolve-level full --json")[1])
    assert counts["formulations"]["e2-lagrangian"]["qubits"] == 0


def test_resources_and_cases(pace_pl):
    counts = json.loads(pace_pl("resources case39 --json")[1])["formulations"]
    assert counts["e2-lagrangian"] == {"qubits": 58, "terms": 227}
    assert "e1-slack" in pace_pl("resources case9 --device default.qubit")[1]
    cases = json.loads(pace_pl("cases --json")[1])["cases"]
    assert (len(cases), cases["case9"]["groups"]) == (78, [[1], [2, 3]])
    assert "case69" in pace_pl("cases")[1]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pace_pl", "solve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported and "--layers" in done.stdout
    assert not imported & {"numpy", "jax", "pennylane", "scipy", "pandas"}


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar(pace_pl, monkeypatch):
    import termios

    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, 80))
    with open(writer, "w", encoding="utf-8") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        pace_pl(f"solve case9 {QUICK}")
        shown = os.read(reader, 4096).decode(errors="replace")
    os.close(reader)
    assert "training:" in shown and "/9" in shown
