import numpy as np
import pytest

import pace_pl as pace
from pace_pl.studies.inputs import as_cases
from pace_pl.studies.sweeps.points import Point
from tests.cases import builtin
from tests.encoding.definitions import all_strings
from tests.qaoa import oracle

QUICK = {"presolve": True, "layers": 1, "steps": 5, "starts": 1, "seed": 1, "check": False}


def test_a_deep_ramp_replaces_a_poor_training_and_says_so():
    problem = builtin("case30")
    trained, ramped = (pace.solve(problem, ramp_layers=depth, **QUICK) for depth in (0, 30))
    assert (trained.layers, ramped.training.trained_layers) == (1, 0)
    assert ramped.layers in (10, 30)
    assert f"An untrained ramp of depth {ramped.layers}" in ramped.notes[-1]
    assert ramped.raw_optimal_rate > 2 * trained.raw_optimal_rate
    # The stored angles are those that were sampled.
    formulation = pace.formulate(pace.presolve(problem))
    energies = formulation.ising.energies(all_strings(formulation.qubits))
    shares = oracle.shares(energies, np.array(ramped.angles))
    assert ramped.raw_optimal_rate == pytest.approx(shares[energies.argmin()], abs=0.06)
    assert pace.solve(problem, **ramped.settings).angles == ramped.angles


def test_the_preset_leaves_a_chosen_depth_and_other_devices_alone():
    options = {"preset": "tuned", "steps": 1, "starts": 1, "rounds": 1, "check": False}
    for choice in ({"layers": 2}, {"max_layers": 2}, {"device": "default.qubit"}):
        result = pace.solve(builtin("case14"), **options, **choice)
        assert (result.settings["ramp_layers"], result.layers) == (0, result.settings["layers"])


def test_a_tuned_point_of_a_sweep_keeps_the_key_that_was_released():
    (case,) = as_cases("case14")
    plain, same, off = (
        Point(case, {"preset": "tuned", "seed": 1} | extra, "pace.exact", False).key
        for extra in ({}, {"ramp_layers": 48}, {"ramp_layers": 0})
    )
    assert plain == same == "abc048ba2bc2d06af5e9" != off
