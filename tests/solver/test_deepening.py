import math

import numpy as np
import pytest

import pace_pl as pace
from pace_pl.qaoa import estimators
from pace_pl.solver import training

QUICK = {"starts": 1, "rounds": 1, "steps": 15, "shots": 50, "check": False, "seed": 1}
APPROXIMATE = "on a matrix product state, with approximate gradients"


@pytest.fixture(autouse=True)
def only_depth_1_is_exact(monkeypatch):
    seconds = estimators.planned_seconds

    def shallow(device, ansatz, *arguments):
        is_deep = ansatz.layers > 1 and device.method != "mps"
        return math.inf if is_deep else seconds(device, ansatz, *arguments)

    monkeypatch.setattr(estimators, "planned_seconds", shallow)


def solve(**options):
    return pace.solve(pace.Problem(pace.load_grid("case14")), certificate=False, **QUICK | options)


@pytest.mark.parametrize("options", [{}, {"cvar": 0.3, "mixer": "valid"}])
def test_an_asked_depth_is_trained_approximately_and_says_so(options, tmp_path):
    with pytest.warns(pace.PaceWarning, match=APPROXIMATE):
        result = solve(layers=3, **options)
    training = result.training
    assert (training.trained_layers, result.layers) == (3, 3)
    assert 0.99 < training.fidelity <= 1
    assert "Training: approximate (mps; estimated fidelity" in str(result)
    deep = [step.objective for step in training.history if len(step.angles[0]) == 3]
    assert np.mean(deep[-4:]) < deep[0]
    result.save(tmp_path / "result.json")
    assert pace.load_result(tmp_path / "result.json").training.fidelity == training.fidelity


def test_a_default_depth_stays_exact_unless_a_deeper_one_is_allowed():
    exact = solve()
    assert (exact.layers, exact.training.fidelity) == (1, None)
    with pytest.warns(pace.PaceWarning, match=APPROXIMATE):
        assert solve(mps_layers=3).layers == 3


def test_it_can_be_forbidden():
    with pytest.warns(pace.PaceWarning, match="depth 1 and stretched"):
        assert solve(layers=3, mps_layers=0).training.fidelity is None


def test_a_state_of_poor_fidelity_is_not_trained_on(monkeypatch):
    monkeypatch.setattr(training, "_fidelity", lambda *_: 0.4)
    with pytest.warns(pace.PaceWarning, match="depth 1 and stretched"):
        assert solve(layers=3).training.fidelity is None
