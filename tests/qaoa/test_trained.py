"""Continuing a Trained, in this process and from its file."""

import json
import subprocess
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np
import optax
import pennylane as qml
import pytest

import pace_pl as pace
from tests.qaoa.oracle import X, Z, knapsack, probabilities
from tests.reference import DATA

COST, LOAD, _, _ = knapsack()


class Pair(NamedTuple):
    gamma: float
    beta: float


class Repeated(pace.Parameters):
    def init(self, key, layout):
        return Pair(0.4, -0.3)

    def __call__(self, params, layout):
        return params


def stored_training():
    """What tests/data/trained-format-1.json holds the first 6 steps of."""
    ansatz = pace.QAOA(COST, 2, mixer=pace.WarmStart([0.2, 0.5, 0.7, 0.4]))
    loss = pace.lagrangian(ansatz, [LOAD <= 1.5], fields=True)
    return loss, pace.multiplier_method(optax.adam(0.05), every=4, step=0.3), ansatz.init()


def assert_same(found, expected):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(one, other)


TRAININGS = {
    "fields": ({}, {"fields": True}, "adam"),
    "multi-angle": ({"parameters": pace.MultiAngle()}, {}, "lbfgs"),
    "valid": ({"mixer": pace.ValidMixer([[0, 1]]), "wires": "abcd"}, {"shots": 30}, "adam"),
    "matrix": (
        {"mixer": qml.Hermitian(X + Z, 0) + 2 * qml.Y(1), "parameters": pace.FourierAngles(3)},
        {"shots": 30, "gradient": "spsa"},
        optax.noisy_sgd(0.05, key=1),
    ),
}


@pytest.mark.parametrize("name", TRAININGS)
def test_pieces_through_a_file_equal_one_run(name, tmp_path):
    circuit, options, optimizer = TRAININGS[name]
    ansatz, key = pace.QAOA(COST, 2, **circuit), jax.random.key(5)
    loss = pace.lagrangian(ansatz, [LOAD <= 1.5], **options)
    method = pace.multiplier_method(optimizer, every=8, step=lambda round_: 0.3 + round_)
    whole, pieces = (pace.train(loss, method, ansatz.init(), n, key=key) for n in (17, 7))
    pace.train(loss, method, pieces, 3).save(tmp_path / "run.json")
    loaded = pace.load_trained(tmp_path / "run.json")
    assert_same(pace.train(loss, method, loaded, 7), whole)
    assert whole.multipliers != loss.multipliers
    expected = probabilities(
        lambda: loss.ansatz_at(loaded.multipliers)(loaded.params), ansatz.wires
    )
    np.testing.assert_allclose(probabilities(loaded.circuit, ansatz.wires), expected, atol=1e-12)
    assert [path.name for path in tmp_path.iterdir()] == ["run.json"]


def test_the_memory_of_rare_draws_is_continued():
    y = pace.Polynomial.bits(17)
    loss = pace.lagrangian(pace.QAOA(sum(y)), [sum(y) <= 12], fallback_shots=16)
    whole, first = (pace.train(loss, "adam", loss.ansatz.init(), n) for n in (12, 5))
    assert first.state["estimator/chance"] < 1
    assert_same(pace.train(loss, "adam", first, 7), whole)


def test_a_batch_is_continued_under_vmap_and_refused_outside():
    loss, method, _ = stored_training()
    starts = jax.vmap(loss.ansatz.init)(jax.random.split(jax.random.key(0), 2))

    def more(start, steps):
        return jax.vmap(lambda one: pace.train(loss, method, one, steps))(start)

    half = more(starts, 3)
    np.testing.assert_allclose(more(half, 3).params, more(starts, 6).params, atol=1e-12)
    with pytest.raises(pace.InputError, match="batch of runs"):
        pace.train(loss, method, half)


def test_another_process_continues_the_stored_sample(tmp_path):
    script = f"""
import pace_pl as pace
from tests.qaoa.test_trained import DATA, stored_training
loss, method, _ = stored_training()
first = pace.load_trained(DATA / "trained-format-1.json")
pace.train(loss, method, first, 6).save({str(tmp_path / "more.json")!r})
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=DATA.parents[1])
    found, expected = pace.load_trained(tmp_path / "more.json"), pace.train(*stored_training(), 12)
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10)


def test_own_classes_come_back_from_the_loss_and_not_from_the_file(tmp_path):
    ansatz, path = pace.QAOA(COST, 2, parameters=Repeated()), tmp_path / "own.json"
    pace.train(ansatz, "adam", Pair(np.array([[0.4], [0.1]]), -0.3), 3).save(path)
    with pytest.raises(pace.InputError, match=r"class Pair.*Give load_trained the loss"):
        pace.load_trained(path)
    loaded = pace.load_trained(path, ansatz)
    assert isinstance(pace.train(ansatz, "adam", loaded, 2).params, Pair)
    assert probabilities(loaded.circuit, range(4)).sum() == pytest.approx(1)


def test_a_plain_function_with_multipliers_continues_and_keeps_nan(tmp_path):
    def loss(params, multipliers, key):
        return params["x"][0] ** 2 * multipliers[0], np.array([1.0, np.nan])

    method, start = pace.multiplier_method("sgd", every=2), {"x": (1.0, None)}
    whole, first = (pace.train(loss, method, start, n, multipliers=[1, 1]) for n in (6, 3))
    first.save(tmp_path / "plain.json")
    assert_same(pace.train(loss, method, pace.load_trained(tmp_path / "plain.json"), 3), whole)


def test_another_optimiser_or_other_rules_are_refused():
    loss, method, start = stored_training()
    trained = pace.train(loss, method, start, 2)
    with pytest.raises(pace.InputError, match="another kind of optimiser"):
        pace.train(loss, optax.sgd(0.1), trained)
    with pytest.raises(pace.InputError, match="has 1 multipliers, and the loss has 0 rules"):
        pace.train(loss.ansatz, method, trained)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2.*Upgrade"),
        ({"kind": None}, "use load_result"),
        ({"params": {"shape": [3], "values": [1, 2, 3]}}, "history does not match"),
        ({"state": {"count": {"shape": [], "values": ["os.system"]}}}, "not a whole"),
        ({"ansatz": {"wires": [0]}}, "not a whole"),
        ({"key_kind": "other"}, "not a whole"),
    ],
)
def test_a_damaged_file_is_named(change, message, tmp_path):
    document = json.loads((DATA / "trained-format-1.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(document | change))
    with pytest.raises(pace.InputError, match=message):
        pace.load_trained(tmp_path / "bad.json")


@pytest.mark.parametrize("parameters", [None, Repeated()])
def test_loading_with_the_loss_of_another_circuit_is_warned_of(parameters, tmp_path):
    ansatz, other = (pace.QAOA(cost, parameters=parameters) for cost in (COST, -COST))
    pace.train(ansatz, "adam", ansatz.init(), 2).save(tmp_path / "saved.json")
    with warnings.catch_warnings(action="error", category=pace.PaceWarning):
        pace.load_trained(tmp_path / "saved.json", ansatz)
    with pytest.warns(pace.PaceWarning, match="trained on another circuit"):
        pace.load_trained(tmp_path / "saved.json", other)


def scaled_mixer(held):
    return lambda beta, wires: [qml.RX(held[0] * beta, wire) for wire in wires]


@pytest.mark.parametrize("other", [{}, {"mixer": scaled_mixer([3.0])}])
def test_loading_with_other_functions_is_warned_of(other, tmp_path):
    ansatz = pace.QAOA(COST, mixer=scaled_mixer([1.0]))
    pace.train(ansatz, "adam", ansatz.init(), 2).save(tmp_path / "saved.json")
    with pytest.warns(pace.PaceWarning, match="trained on another circuit"):
        pace.load_trained(tmp_path / "saved.json", pace.QAOA(COST, **other))


def test_a_trained_circuit_does_not_follow_a_later_change():
    held = [1.0]
    ansatz = pace.QAOA(COST, mixer=scaled_mixer(held))
    runs = [pace.train(ansatz, "adam", ansatz.init(), 2)]
    runs.append(pace.train_restarts(ansatz, "adam", [ansatz.init()], 2))
    for run in runs:
        held[0] = 1.0
        assert probabilities(run.circuit, range(4)).sum() == pytest.approx(1)
        held[0] = 2.0
        with pytest.raises(pace.InputError, match="changed since this training"):
            run.circuit()


def test_rules_in_another_order_are_refused_and_another_bound_is_not(tmp_path):
    ansatz = pace.QAOA(COST)
    first, swapped, tighter = (
        pace.lagrangian(ansatz, rules, fields=True)
        for rules in ([LOAD <= 2, LOAD >= -1], [LOAD >= -1, LOAD <= 2], [LOAD <= 1, LOAD >= -1])
    )
    trained = pace.train(first, "adam", ansatz.init(), 2)
    trained.save(tmp_path / "saved.json")
    for earlier in trained, pace.load_trained(tmp_path / "saved.json"):
        assert len(pace.train(tighter, "adam", earlier, 2).history.value) == 4
        with pytest.raises(pace.InputError, match="another order"):
            pace.train(swapped, "adam", earlier, 2)


def test_a_round_keeps_the_field_that_it_was_trained_under():
    loss = pace.lagrangian(pace.QAOA(COST), [LOAD <= 1], fields=True)
    rounds = pace.train_restarts(loss, pace.multiplier_method(every=80), pace.ramp_starts(1))
    assert rounds.multipliers == 0 < rounds.best.next_multipliers
    assert loss(rounds.params, rounds.multipliers)[0] == pytest.approx(rounds.best.value, abs=0.02)
