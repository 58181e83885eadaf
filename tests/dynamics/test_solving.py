"""The event as part of a solve: the command, the Result, the report and a resume."""

import json
import shutil
import subprocess
import sys

import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from pace_pl.studies.sweeps.file import read_sweep
from tests.devices.braket_service import BraketService
from tests.dynamics.oracle import stock

FAST = ["--method", "exact", "--json"]


def run(capsys, *args):
    code = main(["solve", *map(str, args)])
    out, err = capsys.readouterr()
    return code, json.loads(out) if out.startswith("{") else out, err


def test_from_kundurs_files_to_a_plan_that_holds(capsys, kundur_dyr, tmp_path):
    event = ["--dynamics", kundur_dyr, "--fault", 8, "--clear", 0.7]
    raw = stock("kundur/kundur.raw")
    code, plan, _ = run(capsys, raw, *event, "--islands", 2, "--out", tmp_path, *FAST)
    assert (code, plan["groups"]) == (0, [[1, 2], [3, 4]])
    assert [(b["from_bus"], b["to_bus"]) for b in plan["open_branches"]] == [(7, 8)] * 3
    assert (plan["dynamics"]["stable_unsplit"], plan["dynamics"]["stable_split"]) == (False, True)
    stored = pace.load_result(tmp_path)
    assert stored.to_dict() == plan
    assert "Island 2: in step, angles within 24°, 58.8 to 62.4 Hz" in str(stored)
    assert str(stored).splitlines()[0].endswith("; stable after the fault")
    assert "events in kundur_full.dyr (1) are left out" in str(stored)
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in ("Without the split: unstable", "With the split: stable", "rotors swing after"):
        assert text in page


def test_require_passing_passes_over_a_split_that_does_not_hold(nine, nine_dyr):
    """The least cut leaves the tripped line as the only link to the load at bus 5."""
    problem, options = pace.Problem(nine), {"method": "exact", "max_shed": 1}
    event = pace.Event(nine_dyr, 5, 0.02, "4-5", duration=1.1)
    least = pace.solve(problem, dynamics=event, **options)
    assert (least.checks_passed, least.dynamics.stable_split) == (True, False)
    best = pace.solve(problem, dynamics=event, require_passing=True, candidates=2, **options)
    assert (best.checks_passed, best.dynamics.stable_split) == (True, True)
    assert best.cut_mw > least.cut_mw


def test_the_exit_code_tells_that_no_split_holds(capsys, nine_dyr, tmp_path):
    event = ["--dynamics", nine_dyr, "--fault", 2, "--clear", 0.4, "--duration", 1.5]
    passing = ["--require-passing", "--max-shed", 1, "--candidates", 1, "--out", tmp_path]
    code, plan, _ = run(capsys, "case9", *event, *passing, *FAST)
    assert (code, plan["checks_passed"], plan["dynamics"]["stable_split"]) == (1, True, False)
    assert "Not every island survives" in (tmp_path / "report.html").read_text("utf-8")


def test_max_rocof_takes_inertias_from_either_file(capsys, nine_dyr, tmp_path):
    (table := tmp_path / "machines.csv").write_text("bus,h\n1,23.64\n2,6.4\n3,3.01\n")
    plans = [
        run(capsys, "case9", "--max-rocof", 1, *source, "--no-check", *FAST)[1]
        for source in (["--dynamics", nine_dyr], ["--machines", table])
    ]
    assert plans[0]["rules"] == plans[1]["rules"] != []
    assert plans[0]["dynamics"] is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--fault", "8"], "Missing: dynamics, clear"),
        (["--dynamics", "a.dyr"], "Missing: fault, clear"),
        (["--split-after", "0.2"], "Missing: dynamics, fault, clear"),
        (["--dynamics", "a.dyr", "--max-rocof", "1", "--machines", "m.csv"], "is not used"),
    ],
)
def test_flags_that_do_not_go_together(capsys, flags, message):
    code, _, err = run(capsys, "case9", *flags)
    assert code == 2
    assert message in err


def test_a_bad_event_is_refused_before_a_device_is_opened(nine, nine_dyr):
    with pytest.raises(pace.InputError, match="unknown bus 77"):
        pace.solve(pace.Problem(nine), device="nowhere", dynamics=nine_dyr, fault=77, clear=0.1)


@pytest.mark.disable_socket
@pytest.mark.parametrize("file_is_kept", [True, False])
def test_a_resumed_run_keeps_its_event(nine, nine_dyr, tmp_path, monkeypatch, file_is_kept):
    def interrupt(stage, done, total):
        if stage == "fault, split":
            raise KeyboardInterrupt

    monkeypatch.setenv("PACE_HOME", str(tmp_path / "home"))
    service = BraketService(tmp_path / "braket", monkeypatch)
    monkeypatch.chdir(tmp_path)
    shutil.copy(nine_dyr, "nine.dyr")
    problem = pace.Problem(nine, rules=[pace.MaxRocof(5, dynamics="nine.dyr")])
    quick = {"layers": 1, "steps": 0, "starts": 1, "shots": 100, "seed": 1, "check": False}
    event = pace.Event("nine.dyr", 7, 0.03, duration=1.1)
    with pytest.raises(KeyboardInterrupt):
        pace.solve(
            problem, device="braket:iqm", budget=9, dynamics=event, progress=interrupt, **quick
        )
    monkeypatch.chdir(tmp_path / "home")
    if file_is_kept:
        assert pace.resume().dynamics.stable_split
    else:
        (tmp_path / "nine.dyr").unlink()
        with pytest.warns(pace.PaceWarning, match="without its check of transient stability"):
            result = pace.resume()
        assert (result.feasible, result.dynamics, result.rules[0]["name"]) == (True, None, "rocof")
    assert len(service.jobs) == 1


def test_a_sweep_takes_the_rule_but_no_event(tmp_path):
    (tmp_path / "h.csv").write_text("bus,h\n1,23.64\n2,6.4\n3,3.01\n")
    (file := tmp_path / "sweep.toml").write_text('case="case9"\nmax_rocof=[1,9]\nmachines="h.csv"')
    rules = [case.problem.rules[0] for case in read_sweep(file).cases]
    assert rules == [pace.MaxRocof(limit, machines=tmp_path / "h.csv") for limit in (1, 9)]
    with pytest.raises(pace.InputError, match="simulates no fault"):
        read_sweep({"case": "case9", "clear": 0.1})


def test_andes_is_imported_only_on_request():
    script = (
        "import sys, pace_pl as pace\n"
        "pace.Event, pace.MaxRocof, pace.check_stability, pace.Result\n"
        "sys.exit('andes' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
