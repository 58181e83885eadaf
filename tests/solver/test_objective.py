import jax
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.qaoa.estimators import Energy, Enumerated, Evaluation, Sampled
from pace_pl.qaoa.shot_gradients import ParameterShift, Spsa
from pace_pl.settings import Settings
from pace_pl.simulator.samples import Samples
from pace_pl.solver.planning import islanding_loss
from pace_pl.solver.resources import formulation_of
from tests.cases import builtin
from tests.encoding.definitions import all_strings, energy_mw, indicators
from tests.qaoa.oracle import ANGLES, differences, probabilities
from tests.strategies import make_grid

EXACT = qml.device("pace.exact")


def loss_of(problem, layers=2, **options):
    """What `solve` would train on, enumerated, with multipliers of 3, 4 and so on."""
    settings = Settings(**options)
    loss = islanding_loss(formulation_of(problem, settings), settings)[0]
    return loss.replace(
        ansatz=loss.ansatz.with_layers(layers),
        estimator=Enumerated(EXACT),
        multipliers=3.0 + np.arange(len(loss.names)),
    )


def evaluate(loss, estimator=None, angles=ANGLES, seed=0):
    loss = loss.replace(estimator=estimator or loss.estimator)
    return loss.evaluate(angles, None, jax.random.key(seed), loss.first_memory())[0]


def steps(loss, estimator, count):
    """What training would see, if it stood still."""
    method = pace.multiplier_method("sgd", learning_rate=0.0, step=0)
    history = pace.train(loss.replace(estimator=estimator), method, ANGLES, count).history
    return Evaluation(*map(np.asarray, (history.value, history.gradient, history.violations)))


def lagrangian_by_hand(problem):
    """The costs of an E2 problem's strings from the definitions, and their probabilities."""
    formulation, working, costs = pace.formulate(problem), problem.working, []
    for bits in all_strings(formulation.qubits):
        inside = np.array(indicators(working, "e2", bits)[0]) > 0
        size = np.maximum(0, working.min_size - working.sizes @ inside).sum()
        load = np.count_nonzero(~inside[working.is_load].any(axis=0))
        energy = energy_mw(formulation, bits) / formulation.scale
        costs.append(energy + 3 * size + 4 * load + (size**2 + load**2) / 2)
    ansatz = pace.QAOA(formulation, layers=2)
    return np.array(costs), probabilities(lambda: ansatz(ANGLES), ansatz.wires)


def noiseless_shots(tapes, seed=None):
    """A stand-in sampler whose counts are the exact probabilities."""
    measured = [tape.copy(measurements=[qml.probs(wires=sorted(tape.wires))]) for tape in tapes]
    results = qml.execute(measured, qml.device("default.qubit"))
    return [Samples(all_strings(len(tapes[0].wires)), np.asarray(shares)) for shares in results]


def test_enumeration_is_the_lagrangian_of_the_definition():
    problem = builtin("case9", min_size=4)
    costs, shares = lagrangian_by_hand(problem)
    found = evaluate(loss_of(problem))
    assert found.value == pytest.approx(costs @ shares, abs=1e-9)
    assert (found.violations > 0.01).all()


def test_cvar_is_the_mean_of_the_best_share():
    costs, shares = lagrangian_by_hand(builtin("case9"))
    order = np.argsort(costs)
    taken = np.diff(np.minimum(np.r_[0, np.cumsum(shares[order])], 0.3))
    loss = loss_of(builtin("case9"), cvar=0.3)
    found = evaluate(loss)
    assert found.value == pytest.approx(taken @ costs[order] / 0.3, abs=1e-9)
    np.testing.assert_allclose(found.gradient, differences(lambda a: loss(a)[0], ANGLES), atol=1e-6)


@pytest.mark.parametrize(
    ("case", "min_size", "options", "method"),
    [
        ("case9", 2, {}, "dense"),
        ("case9", 4, {}, "tensor"),
        ("case14", 7, {"connectivity": True}, "tensor"),
        ("case9", 2, {"formulation": "e1-lagrangian"}, "dense"),
    ],
)
def test_the_sampled_gradient_is_unbiased_where_the_rules_bind(case, min_size, options, method):
    loss = loss_of(builtin(case, min_size), **options)
    truth = evaluate(loss)
    draws = steps(loss, Sampled(qml.device("pace.exact", method=method), shots=32), 300)
    for part, expected in zip(draws, truth, strict=True):
        error = np.std(part, axis=0) / np.sqrt(300)
        assert (np.abs(np.mean(part, axis=0) - expected) <= 4 * error + 1e-9).all()
    # The check means something only if the rules move the gradient by far more than that error.
    energy_alone = evaluate(loss, Energy(EXACT)).gradient
    error = np.std(draws.gradient, axis=0) / np.sqrt(300)
    assert (np.abs(truth.gradient - energy_alone) > 8 * error).any()


def test_draws_at_a_share_of_the_steps_leave_the_gradient_unbiased():
    loss = loss_of(builtin("case9", min_size=4))
    truth, energy_alone = evaluate(loss), evaluate(loss, Energy(EXACT))
    _, gradients, violations = steps(loss, Sampled(EXACT, shots=32, share=0.25), 1200)
    drawn = np.abs(gradients - energy_alone.gradient).max(axis=(1, 2)) > 1e-9
    assert drawn.sum() == pytest.approx(300, abs=50)
    error = gradients.std(axis=0) / np.sqrt(len(gradients))
    assert (np.abs(gradients.mean(axis=0) - truth.gradient) < 4 * error).all()
    assert (np.abs(truth.gradient - np.median(gradients, axis=0)) > 8 * error).any()
    # A step without a draw must not look as if it broke no rule.
    assert violations[:, 0].min() > 0


def test_rules_that_the_anchors_meet_leave_the_energy_alone():
    problem = builtin("case14")
    loss = loss_of(problem)
    assert loss.objective.is_energy
    assert not loss_of(builtin("case14", min_size=3)).objective.is_energy
    measured = pace.indicators(problem).violations("size", "load")
    full = evaluate(pace.lagrangian(loss.ansatz, [measured]))
    for part, expected in zip(evaluate(loss, Energy(EXACT)), full, strict=True):
        np.testing.assert_allclose(part, expected, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"mixer": "valid"}, {"cvar": 0.4}])
def test_parameter_shift_gives_the_exact_gradient(options):
    edges = [(1, 4, 3), (2, 4, 2), (3, 5, 4), (4, 5, 1), (2, 5, 1)]
    problem = pace.Problem(make_grid(edges, {1, 2, 3}, {1, 2, 5}), [[1], [2], [3]], min_size=1)
    loss, sent = loss_of(problem, **options), []
    shifts = ParameterShift(
        lambda tapes, seed: sent.append(len(tapes)) or noiseless_shots(tapes), 16
    )
    for part, expected in zip(evaluate(loss, shifts), evaluate(loss), strict=True):
        np.testing.assert_allclose(part, expected, atol=1e-9)
    assert sent == [shifts.circuits_per_step(loss.ansatz, loss.objective)]


def test_spsa_points_along_the_gradient_on_average():
    loss, angles = loss_of(builtin("case9"), layers=1), ANGLES[:, :1]
    spsa = Spsa(noiseless_shots, 64)
    mean = np.mean([evaluate(loss, spsa, angles, seed).gradient for seed in range(40)], axis=0)
    truth = evaluate(loss, angles=angles).gradient
    assert np.linalg.norm(mean - truth) < 0.3 * np.linalg.norm(truth)


def test_a_slack_formulation_trains_on_the_cut_and_all_six_violations():
    problem = builtin("case9")
    cost = loss_of(problem, formulation="e2-slack").objective
    labels = problem.labels_of([[1, 4, 5], [2, 3, 6, 7, 8, 9]])
    ((base, *broken),) = cost.scores((labels[problem.working.free] == 0)[None].astype(np.uint8))
    assert base * problem.working.weights.mean() == pytest.approx(100.9483, abs=1e-3)
    assert broken == [0] * 6
