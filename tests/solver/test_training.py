from itertools import groupby, pairwise

import jax
import numpy as np
import optax
import pytest

import pace_pl as pace
from pace_pl.qaoa import compiling
from pace_pl.qaoa.estimators import Enumerated, Sampled
from tests.cases import builtin


def train(case="case9", min_size=2, **options):
    options = {"layers": 1, "seed": 1, "certificate": False, "shots": 100} | options
    return pace.solve(builtin(case, min_size), **options).training


def test_multipliers_follow_the_update_rule_without_a_recompile(monkeypatch):
    traces, loss = [], Enumerated.value
    compiling._compiled.clear()
    monkeypatch.setattr(Enumerated, "value", lambda *args: traces.append(1) or loss(*args))
    training = train(min_size=4, starts=1, rounds=3, steps=10)
    rounds = [list(steps) for _, steps in groupby(training.history, lambda step: step.round)]
    assert rounds[0][0].multipliers == {"size": 10, "load": 10}
    for before, after in pairwise(rounds):
        best = min(before, key=lambda step: step.objective)
        expected = {rule: nu + 2 * best.violations[rule] for rule, nu in best.multipliers.items()}
        assert after[0].multipliers == pytest.approx(expected)
        assert after[0].angles == best.angles
    assert training.multipliers["size"] > 10.1
    assert (len(rounds), len(traces)) == (3, 1)


def test_a_multiplier_at_its_cap_is_reported():
    with pytest.warns(pace.PaceWarning, match="size.* reached its cap"):
        training = train(min_size=4, max_multiplier=10.1, starts=1, steps=5)
    assert "size" in training.saturated
    assert training.multipliers["size"] == 10.1


@pytest.mark.parametrize(
    "optimizer",
    ["adam", "lbfgs", "rmsprop", optax.chain(optax.clip(1.0), optax.sgd(0.02, momentum=0.5))],
    ids=["adam", "lbfgs", "rmsprop", "own"],
)
def test_any_optimiser_finds_the_best_point_of_a_scan(optimizer):
    energy = jax.vmap(pace.qaoa_energy(pace.formulate(builtin("case14"))))
    scan = np.stack(np.meshgrid(np.linspace(0, 1, 21), np.linspace(-0.8, 0, 21)), -1)
    training = train("case14", optimizer=optimizer, starts=1)
    assert training.objective <= float(energy(scan.reshape(-1, 2)).min()) + 0.02


@pytest.mark.parametrize("method", ["spsa", "parameter-shift"])
def test_training_from_shots_lowers_the_exact_energy(method):
    start = [[0.05], [-0.05]]
    training = train("case14", train=method, initial_angles=start, steps=16, rounds=1, shots=400)
    energy = pace.qaoa_energy(pace.formulate(builtin("case14")))
    assert training.estimator == method
    assert energy(np.array(training.angles)) < energy(np.array(start)) - 1


def test_the_rules_steer_a_wide_circuit():
    def size_violation(multiplier, rho):
        options = {"multiplier": multiplier, "multiplier_step": 0, "quadratic_penalty": rho}
        result = pace.solve(
            builtin("case57", 27),
            layers=1,
            starts=1,
            rounds=1,
            seed=1,
            certificate=False,
            **options,
        )
        assert (result.training.estimator, result.qubits) == ("sampled", 50)
        return result.violations["size"]

    assert size_violation(30, 1) < 0.7 * size_violation(0, 0)


def test_depth_grows_only_while_it_pays():
    training = train("case14", layers=3, grow=True, starts=1, rounds=1)
    by_depth = {}
    for step in training.history:
        by_depth.setdefault(len(step.angles[0]), []).append(step.objective)
    assert min(by_depth[1]) > min(by_depth[2]) > min(by_depth[3]) == training.objective
    # With one free node, one layer already reaches the ground state.
    grid = builtin("case9").grid
    trivial = pace.Problem(grid, [[1, 4, 5], [2, 3, 6, 7, 8]])
    assert pace.solve(trivial, grow=True, seed=1, certificate=False).layers <= 2


def test_angles_transfer_to_another_grid_and_depth(tmp_path):
    pace.solve(builtin("case14"), layers=2, seed=1, starts=1).save(tmp_path / "small.json")
    moved = train("case30", layers=3, steps=0, initial_angles=tmp_path / "small.json")
    formulation = pace.formulate(builtin("case30"))
    gain = formulation.ising.constant - pace.qaoa_energy(formulation, 3)(np.array(moved.angles))
    assert (moved.history, len(moved.angles[0])) == ((), 3)
    assert gain > 5


def test_max_layers_caps_the_depth_of_given_angles():
    given = [[0.1, 0.2, 0.3], [-0.3, -0.2, -0.1]]
    for cap, depth in (2, 2), (5, 3), (None, 3):
        training = train(layers=None, initial_angles=given, max_layers=cap, steps=0)
        assert len(training.angles[0]) == depth


def test_slow_samples_are_drawn_at_fewer_steps_before_the_rules_are_dropped(monkeypatch):
    monkeypatch.setattr(Sampled, "_draw_seconds", lambda *_: 1.0)
    options = {"starts": 1, "rounds": 2, "steps": 30, "check": False}
    with pytest.warns(pace.PaceWarning, match="a random share of the steps"):
        thinned = train("case39", 12, training_time=15, **options)
    with pytest.warns(pace.PaceWarning, match="H alone"):
        dropped = train("case39", 12, training_time=5, **options)
    assert (thinned.estimator, dropped.estimator) == ("sampled", "energy")
    assert thinned.multipliers["size"] > dropped.multipliers["size"] == 10


def test_a_depth_past_the_training_time_is_trained_shallower_and_says_so():
    with pytest.warns(pace.PaceWarning, match="trained at depth 1 and stretched"):
        training = train("case30", layers=6, training_time=0.02, starts=1, rounds=1, steps=20)
    assert (training.trained_layers, len(training.angles[0])) == (1, 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adm"}, "Did you mean 'adam'"),
        ({"optimizer": 3}, "Optax optimiser"),
        ({"initial_angles": [0.1, 0.2, 0.3]}, r"shape \(2, layers\)"),
        ({"layer": 2}, "Did you mean 'layers'"),
        ({"shots": 0}, "shots must be a whole number of at least 1"),
        ({"cvar": 0}, "above 0 and at most 1"),
        ({"steps": True}, "steps must be a whole number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pace.InputError, match=message):
        train(**options)
