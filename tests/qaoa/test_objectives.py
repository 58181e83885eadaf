import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.encoding.formulation import formulate_with
from pace_pl.qaoa.circuit import build_qnode
from pace_pl.qaoa.cost import Cost
from pace_pl.qaoa.objectives import Energy, Enumerated, Sampled
from pace_pl.qaoa.shots import ParameterShift, Spsa
from pace_pl.settings import Settings
from pace_pl.simulator.samples import Samples
from tests.cases import builtin
from tests.encoding.definitions import all_strings, energy_mw, indicators
from tests.strategies import make_grid

ANGLES = np.array([[0.3, 0.6], [-0.5, -0.2]])


def cost_of(problem, **options):
    settings = Settings(**options)
    return Cost(formulate_with(problem, settings), settings)


def exact(**options):
    return qml.device("pace.exact", seed=5, **options)


def multipliers(cost):
    return 3.0 + np.arange(len(cost.rules))


def lagrangian_by_hand(cost, angles):
    """The costs of an E2 problem's strings from the definitions, and their probabilities."""
    formulation, (nu_size, nu_load) = cost.formulation, multipliers(cost)
    working, costs = formulation.problem.working, []
    for bits in all_strings(formulation.qubits):
        inside = np.array(indicators(working, "e2", bits)[0]) > 0
        size = np.maximum(0, working.min_size - working.sizes @ inside).sum()
        load = np.count_nonzero(~inside[working.is_load].any(axis=0))
        energy = energy_mw(formulation, bits) / formulation.scale
        costs.append(energy + nu_size * size + nu_load * load + (size**2 + load**2) / 2)
    qnode = build_qnode(formulation, qml.device("default.qubit", formulation.qubits), qml.probs)
    return np.array(costs), np.asarray(qnode(angles))


def noiseless_shots(tapes):
    """A stand-in sampler whose counts are the exact probabilities."""
    measured = [tape.copy(measurements=[qml.probs(wires=sorted(tape.wires))]) for tape in tapes]
    results = qml.execute(measured, qml.device("default.qubit"))
    return [Samples(all_strings(len(tapes[0].wires)), np.asarray(shares)) for shares in results]


def test_enumeration_is_the_lagrangian_of_the_definition():
    cost = cost_of(builtin("case9", min_size=4))
    costs, shares = lagrangian_by_hand(cost, ANGLES)
    found = Enumerated(cost, exact()).evaluate(ANGLES, multipliers(cost))
    assert found.value == pytest.approx(costs @ shares, abs=1e-9)
    assert (found.violations > 0.01).all()


def test_cvar_is_the_mean_of_the_best_share():
    cost = cost_of(builtin("case9"), cvar=0.3)
    costs, shares = lagrangian_by_hand(cost, ANGLES)
    order = np.argsort(costs)
    taken = np.diff(np.minimum(np.r_[0, np.cumsum(shares[order])], 0.3))
    objective = Enumerated(cost, exact())
    found = objective.evaluate(ANGLES, multipliers(cost))
    assert found.value == pytest.approx(taken @ costs[order] / 0.3, abs=1e-9)
    steps = 1e-6 * np.eye(4).reshape(4, 2, 2)
    values = [
        [objective.evaluate(ANGLES + s * d, multipliers(cost)).value for s in (1, -1)]
        for d in steps
    ]
    np.testing.assert_allclose(found.gradient.ravel(), np.array(values) @ [1, -1] / 2e-6, atol=1e-6)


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
    cost = cost_of(builtin(case, min_size), **options)
    nu = multipliers(cost)
    truth = Enumerated(cost, exact()).evaluate(ANGLES, nu)
    sampled = Sampled(cost, exact(method=method), shots=32)
    draws = [sampled.evaluate(ANGLES, nu) for _ in range(300)]
    for part, expected in zip(zip(*draws, strict=True), truth, strict=True):
        error = np.std(part, axis=0) / np.sqrt(len(draws))
        assert (np.abs(np.mean(part, axis=0) - expected) <= 4 * error + 1e-9).all()
    # The check means something only if the rules move the gradient by far more than that error.
    energy_alone = Energy(cost, exact()).evaluate(ANGLES, nu).gradient
    error = np.std([draw.gradient for draw in draws], axis=0) / np.sqrt(len(draws))
    assert (np.abs(truth.gradient - energy_alone) > 8 * error).any()


def test_draws_at_a_share_of_the_steps_leave_the_gradient_unbiased(monkeypatch):
    cost = cost_of(builtin("case9", min_size=4))
    nu, drawn, measure = multipliers(cost), [], Cost.measure
    truth = Enumerated(cost, exact()).evaluate(ANGLES, nu)
    monkeypatch.setattr(Cost, "measure", lambda *given: drawn.append(1) or measure(*given))
    thinned = Sampled(cost, exact(), shots=32, share=0.25)
    steps = [thinned.evaluate(ANGLES, nu) for _ in range(1200)]
    assert len(drawn) == pytest.approx(300, abs=50)
    gradients = np.array([step.gradient for step in steps])
    error = gradients.std(axis=0) / np.sqrt(len(steps))
    assert (np.abs(gradients.mean(axis=0) - truth.gradient) < 4 * error).all()
    assert (np.abs(truth.gradient - np.median(gradients, axis=0)) > 8 * error).any()
    # A step without a draw must not look as if it broke no rule.
    assert min(step.violations[0] for step in steps) > 0


def test_rules_that_the_anchors_meet_leave_the_energy_alone():
    cost = cost_of(builtin("case14"))
    assert cost.is_energy
    assert not cost_of(builtin("case14", min_size=3)).is_energy
    quick, full = (
        kind(cost, exact()).evaluate(ANGLES, multipliers(cost)) for kind in (Energy, Enumerated)
    )
    for part, expected in zip(quick, full, strict=True):
        np.testing.assert_allclose(part, expected, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"mixer": "valid"}, {"cvar": 0.4}])
def test_parameter_shift_gives_the_exact_gradient(options):
    edges = [(1, 4, 3), (2, 4, 2), (3, 5, 4), (4, 5, 1), (2, 5, 1)]
    problem = pace.Problem(make_grid(edges, {1, 2, 3}, {1, 2, 5}), [[1], [2], [3]], min_size=1)
    cost = cost_of(problem, **options)
    objective = ParameterShift(cost, noiseless_shots, np.random.default_rng(0))
    assert len(list(objective.probes(ANGLES))) == objective.circuits_per_step(cost.formulation, 2)
    found = objective.evaluate(ANGLES, multipliers(cost))
    truth = Enumerated(cost, exact()).evaluate(ANGLES, multipliers(cost))
    for part, expected in zip(found, truth, strict=True):
        np.testing.assert_allclose(part, expected, atol=1e-9)


def test_spsa_points_along_the_gradient_on_average():
    cost = cost_of(builtin("case9"))
    objective = Spsa(cost, noiseless_shots, np.random.default_rng(0))
    angles = ANGLES[:, :1]
    mean = np.mean(
        [objective.evaluate(angles, multipliers(cost)).gradient for _ in range(40)], axis=0
    )
    truth = Enumerated(cost, exact()).evaluate(angles, multipliers(cost)).gradient
    assert np.linalg.norm(mean - truth) < 0.3 * np.linalg.norm(truth)


def test_a_slack_formulation_trains_on_the_cut_and_all_six_violations():
    problem = builtin("case9")
    cost = cost_of(problem, formulation="e2-slack")
    labels = problem.labels_of([[1, 4, 5], [2, 3, 6, 7, 8, 9]])
    base, broken = cost.measure((labels[problem.working.free] == 0)[None].astype(np.uint8))
    assert base * problem.working.weights.mean() == pytest.approx(100.9483, abs=1e-3)
    assert broken.tolist() == [[0] * 6]
