import json
import os
import shutil
from unittest import mock

import pandas as pd
import psutil
import pytest

import pace_pl as pace
from pace_pl.grid.io.builtin import case_paths
from pace_pl.studies.sweeps import cluster
from tests.reference import DATA

UNTRAINED = "steps = 0\nlayers = 1\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a sweep's text in this process. Returns its table, and how many points were solved."""
    solved, solve_point = [], cluster.solve_point
    monkeypatch.setattr(cluster, "solve_point", lambda *a: solved.append(a) or solve_point(*a))

    def run(text, **options):
        solved.clear()
        (tmp_path / "sweep.toml").write_text(text)
        table = pace.studies.sweep(tmp_path / "sweep.toml", tmp_path / "out", workers=0, **options)
        return table, len(solved)

    return run


def test_a_point_is_a_solve(run):
    table, _ = run(UNTRAINED + 'cases = "case9"\nseeds = [3]\nneighbour_weight = [0, 90]')
    problem = pace.Problem(pace.load_grid("case9"))
    for row in table.itertuples():
        weight = row.neighbour_weight
        result = pace.solve(problem, steps=0, layers=1, seed=3, neighbour_weight=weight)
        assert (row.raw_feasible_rate, row.cut_mw) == (result.raw_feasible_rate, result.cut_mw)
    assert table.raw_feasible_rate.nunique() == 2


def test_a_rerun_does_only_what_is_missing(run, tmp_path):
    first, solved = run(UNTRAINED + 'cases = ["case9"]\nseeds = [1, 2]')
    assert solved == 2
    edited = UNTRAINED + 'seed = [2, 3, 1]\nshots = 1000\ncase = "case9"'
    second, solved = run(edited)
    assert solved == 1
    pd.testing.assert_series_equal(first.seconds, second.seconds[[2, 0]], check_index=False)
    (tmp_path / "out" / "points" / f"{first.key[0]}.json").write_text('{"format": 1, "ke')
    with pytest.warns(pace.PaceWarning, match="damaged"):
        assert run(edited)[1] == 1


def test_a_changed_grid_is_run_again(run, tmp_path):
    original = case_paths()["case9"].read_text()
    text = UNTRAINED + 'cases = [{case = "mine.m", groups = "1;2,3", name = "mine"}]'
    (tmp_path / "mine.m").write_text(original)
    before, _ = run(text)
    (tmp_path / "mine.m").write_text(original.replace("\t90\t30\t", "\t60\t30\t"))
    after, solved = run(text)
    assert (solved, after.case.item()) == (1, "mine")
    assert after.optimum_mw.item() != before.optimum_mw.item()


def test_a_failed_point_is_recorded_and_the_rest_runs(run):
    text = UNTRAINED + 'cases = ["case39", "case9"]\ndevices = "lightning.qubit"'
    with pytest.warns(pace.PaceWarning, match="1 of 2 points failed"):
        table, _ = run(text)
        assert (run(text)[1], run(text, retry_failed=True)[1]) == (0, 1)
    assert table.status.tolist() == ["failed", "exact"]
    assert "58 qubits" in table.note[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('cases = "case9"\nshot = [10]', "no key 'shot'. Did you mean 'shots'"),
        ('cases = [{case = "case9", gruops = "1;2"}]', "Did you mean 'groups'"),
        ('cases = "case9"\n[grid]\nlayers = 1', "under no .heading."),
        ('cases = "case9"\nseed = 1\nseeds = [2]', "second time"),
        ('cases = "case9"\ndepths = [1, 0]', "layers must be"),
        ('cases = "case9"\nseeds = []', "is empty"),
        ('cases = "case9"\noptimisers = ["adm"]', "no optimiser 'adm'"),
        ('cases = "case9"\ndevices = ["pace.exakt"]', "pace.exakt"),
        ('cases = "case9"\nbudget = [1, 2]', "budget must be"),
        ('cases = "case9"\nformat = 2', "Upgrade"),
        ("layers = 1", "needs its cases"),
        ("cases = [", "not valid TOML"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(run, tmp_path, text, message):
    with pytest.raises(pace.InputError, match=message):
        run(text)
    assert not (tmp_path / "out").exists()


def test_the_stored_sample_opens(run, tmp_path):
    shutil.copytree(DATA / "sweep" / "points", tmp_path / "out" / "points")
    text = (DATA / "sweep" / "sweep.toml").read_text()
    with pytest.warns(pace.PaceWarning, match="1 of 2 points failed"):
        table, solved = run(text)
    assert (solved, table.status.tolist()) == (0, ["failed", "exact"])
    assert table.cut_mw[1] == pytest.approx(100.948, abs=1e-3)
    (tmp_path / "out" / "points" / f"{table.key[1]}.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(pace.InputError, match="Upgrade"):
        run(text)


@mock.patch.dict(os.environ)  # Dask leaves OMP_NUM_THREADS=1 behind, for every later test
def test_a_cluster_that_loses_a_worker_gives_the_serial_table(tmp_path):
    from distributed import LocalCluster

    plan = {"cases": "case9", "layers": 1, "steps": 2, "starts": 1, "seeds": [1, 2, 3, 4]}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as local:
        killed = []

        def kill_a_busy_worker(stage, done, total):
            if not killed:
                busy = next(w for w in local.scheduler.workers.values() if w.processing)
                killed.append(local.workers[busy.name].pid)
                psutil.Process(killed[0]).kill()

        parallel = pace.studies.sweep(
            plan, tmp_path / "dask", scheduler=local.scheduler_address, progress=kill_a_busy_worker
        )
    serial = pace.studies.sweep(plan, tmp_path / "serial", workers=0)
    assert not psutil.pid_exists(killed[0])
    assert set(serial.status) == {"exact"}
    pd.testing.assert_frame_equal(parallel.drop(columns="seconds"), serial.drop(columns="seconds"))


def test_a_local_cluster_leaves_this_process_its_threads(tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    table = pace.studies.sweep({"cases": "case9", "layers": 1, "steps": 0}, tmp_path, workers=1)
    assert table.status.tolist() == ["exact"]
    assert (os.getenv("OMP_NUM_THREADS"), os.getenv("MKL_NUM_THREADS")) == (None, "3")
