"""Solves and studies that are interrupted, repeated, cut short, or given a `pace.device`."""

import json
import shutil

import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from pace_pl.devices.jobs.ledger import Ledger, runs_folder, unfinished_runs
from pace_pl.solver.request import read_request
from tests.devices.circuits import interrupt
from tests.reference import DATA

QUICK = {"layers": 1, "steps": 0, "shots": 100, "check": False, "certificate": False}


@pytest.fixture(scope="module")
def problem():
    return read_request(json.loads((DATA / "ledger-1" / "run.json").read_text())["request"])[0]


def stopped(problem, service, step="CreateQuantumTask", **options):
    interrupt(service.after, step)
    with pytest.raises(KeyboardInterrupt):
        pace.solve(problem, **QUICK | options)
    return unfinished_runs()[-1].id


@pytest.mark.parametrize("seed", [None, 1])
def test_the_same_solve_names_the_unfinished_run_and_carries_on(problem, braket, seed):
    options = {"device": "braket:iqm", "budget": 5, "seed": seed, "train": "spsa", "steps": 2}
    run = stopped(problem, braket, **options)
    with pytest.warns(pace.PaceWarning, match=run):
        pace.estimate(problem, **QUICK | options)
    with pytest.warns(pace.PaceWarning, match=f"{run}.*carries on"):
        result = pace.solve(problem, **QUICK | options | {"budget": 6})
    assert result.jobs["run"] == run
    assert len(braket.jobs) == len(result.jobs["ids"]) == braket.requests_to_create
    assert not unfinished_runs()


def test_a_repeat_keeps_to_the_chip_that_was_least_busy(problem, ibm):
    options = {"device": "ibm:least_busy", "confirm": lambda _: True}
    stopped(problem, ibm, "create", **options)
    ibm.queues["ibm_five"] = 0
    with pytest.warns(pace.PaceWarning, match="carries on"):
        assert pace.solve(problem, **QUICK | options).device == "ibm:ibm_sixteen"
    assert len(ibm.jobs) == 1


def test_another_solve_starts_afresh(problem, braket, recwarn):
    options = QUICK | {"device": "braket:iqm", "budget": 5, "seed": 1}
    run = stopped(problem, braket, **options)
    pace.solve(problem, **options | {"seed": 2})
    pace.solve(pace.Problem(problem.grid, problem.groups, min_size=1), **options)
    assert not [warning for warning in recwarn if run in str(warning.message)]
    with pytest.warns(pace.PaceWarning, match=f"{run}.*pays again"):
        pace.solve(problem, **options | {"device": "braket:aqt"})
    with Ledger.open(run), pytest.warns(pace.PaceWarning, match="pays again"):
        pace.solve(problem, **options)
    assert len(braket.jobs) == 5


def test_a_refused_solve_goes_on_once_a_bucket_is_named(problem, braket, capsys):
    braket.may_create_buckets = False
    with pytest.raises(pace.JobError, match="permanent"):
        pace.solve(problem, device="braket:ionq", budget=9, **QUICK)
    main(["resume", "--list"])
    assert "cost: $0.00" in capsys.readouterr().out
    with pytest.warns(pace.PaceWarning, match="carries on"):
        pace.solve(problem, device="braket:ionq?s3_destination_folder=ours", budget=9, **QUICK)
    assert not unfinished_runs()


def test_giving_up(problem, braket, capsys):
    run = stopped(problem, braket, device="braket:iqm", budget=5)
    assert main(["resume", "--give-up"]) == 0
    assert run in capsys.readouterr().out
    assert not unfinished_runs()


@pytest.mark.parametrize("sample", ["ledger-1", "ledger-2"])
def test_a_stored_solve_with_all_its_results_needs_no_credentials(sample, braket):
    def refuse():
        raise ConnectionError

    braket.on_call = refuse
    shutil.copytree(DATA / sample, runs_folder() / "sample")
    result = pace.resume()
    assert result.cut_mw == pytest.approx(2 + 1)
    assert ("Garnet" in result.compiled["target"]) == (sample == "ledger-2")


def test_a_short_task_is_reported_with_its_true_shots(problem, braket):
    braket.shots_run[0] = 37
    with pytest.warns(pace.PaceWarning, match="only 37 of the 1,000"):
        result = pace.solve(problem, device="braket:iqm", budget=5, **QUICK | {"shots": 1000})
    assert result.settings["shots"] == 37
    assert "37 shots" in str(result)
    assert "37 of 1,000" in result.notes[-1]


def test_a_solve_and_a_study_spend_from_the_device_that_they_are_given(problem, braket):
    def script(**approval):
        device = pace.device("braket:iqm", run="both", **approval)
        result = pace.solve(problem, device=device, seed=1, train="spsa", **QUICK | {"steps": 1})
        pace.studies.landscape(problem, device=device, points=2, seed=1, steps=0, shots=50)
        return result, device.usage

    with pytest.raises(pace.InputError, match="over the budget"):
        script(budget=1)
    assert not braket.jobs
    shown = []
    result, usage = script(confirm=lambda estimate: not shown.append(estimate))
    assert len(shown) == 2
    assert result.jobs["run"] == usage.run == "both"
    assert script()[1] == usage
    assert len(braket.jobs) == usage.jobs
    with pytest.raises(pace.InputError, match="keeps its own budget"):
        pace.solve(problem, device=pace.device("braket:iqm"), budget=5, **QUICK)
    with pytest.raises(pace.InputError, match="give mitigate=True"):
        pace.solve(problem, device=pace.device("braket:iqm"), mitigate=True, **QUICK)
