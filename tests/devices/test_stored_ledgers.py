"""Ledgers that release 0.1 left in the middle of training on a device.

A resume is a replay, so it must ask for the very circuits that the ledger holds. Beside each
ledger, `expected.json` has the steps that were taken before the interruption, and the numbers of
jobs and steps with which that release went on to finish.
"""

import json
import shutil

import numpy as np
import pytest

import pace_pl as pace
from pace_pl.devices.jobs.ledger import runs_folder, unfinished_runs
from tests.reference import DATA


@pytest.mark.parametrize("name", ["spsa", "parameter-shift", "grown"])
def test_an_interrupted_training_resumes_and_pays_only_for_the_rest(name, prepare):
    stored = DATA / f"ledger-1-{name}"
    run, expected = (json.loads((stored / f).read_text()) for f in ("run.json", "expected.json"))
    service = prepare(run["device"])
    folder = shutil.copytree(stored, runs_folder() / "sample")

    result = pace.resume()

    assert result.feasible
    assert not unfinished_runs()
    assert len(service.jobs) == expected["jobs"] - run["jobs"]
    assert len(result.jobs["ids"]) == expected["jobs"]
    for job in stored.glob("job-*.json"):
        assert (folder / job.name).read_text() == job.read_text()
    history = result.to_dict()["training"]["history"]
    assert len(history) == expected["steps"]
    for step, then in zip(history, expected["history"], strict=False):
        assert (step["start"], step["round"]) == (then["start"], then["round"])
        np.testing.assert_allclose(step["angles"], then["angles"], atol=1e-9)
        for key in ("objective", "violations", "multipliers"):
            assert step[key] == pytest.approx(then[key])
