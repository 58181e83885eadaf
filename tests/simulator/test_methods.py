"""One contract for every method: whatever it offers to do agrees with brute force."""

import numpy as np
import pytest
from scipy.stats import chisquare

from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.method import Limits, SimulationTask
from pace_pl.simulator.planner import METHODS
from tests.simulator import brute_force

QUBIT = (1, True)
SHAPES = {
    "one qubit": ([QUBIT], 1),
    "depth 1": ([QUBIT] * 6, 1),
    "depth 3": ([QUBIT] * 6, 3),
    "sites": ([QUBIT, (2, True), (3, False), (2, False), (3, True)], 2),
}
OFFERED = {
    "closed-form": {"expectation"},
    "dense": {"expectation", "sample", "likelihood", "probabilities"},
    "light-cone": {"expectation"},
    "amplitude": {"sample", "likelihood"},
    "mps": {"expectation", "sample", "likelihood"},
}
LIMITS = Limits(2**30, max_bond=64)


class Case:
    def __init__(self, kind, shape):
        self.rng = np.random.default_rng(5)
        self.structure = brute_force.random_structure(self.rng, *SHAPES[shape])
        self.angles = brute_force.random_angles(self.rng, self.structure)
        self.strings = brute_force.strings(self.structure)
        self.method = kind(self.structure, LIMITS)

    def distribution(self, angles):
        return brute_force.distribution(self.structure, angles)

    def check(self, run, expected):
        """Values alone; then, from an exact method, the same with a gradient."""
        values = expected(self.angles)
        outcome = run(None)
        np.testing.assert_allclose(outcome.values, values, atol=1e-10)
        assert outcome.gradient is None
        assert outcome.fidelity == pytest.approx(1)
        if self.method.exact:
            weights = self.rng.normal(size=len(values))
            outcome = run(weights)
            np.testing.assert_allclose(outcome.values, values, atol=1e-10)
            brute_force.assert_gradient(
                outcome.gradient, lambda angles: weights @ expected(angles), self.angles, self.rng
            )


def cases(task):
    found = [
        pytest.param(Case(kind, shape), id=f"{kind.name}, {shape}")
        for kind in METHODS["auto"]
        for shape, (_, layers) in SHAPES.items()
        if task in OFFERED[kind.name] and (kind.name != "closed-form" or layers == 1)
    ]
    return pytest.mark.parametrize("case", found)


@pytest.mark.parametrize("kind", METHODS["auto"])
@pytest.mark.parametrize("task", sorted(OFFERED["dense"]))
def test_a_cost_is_given_for_just_the_tasks_on_offer(kind, task):
    cost = Case(kind, "depth 1").method.cost(SimulationTask(task, shots=10))
    assert (cost is not None) == (task in OFFERED[kind.name])
    assert cost is None or (0 < cost.seconds < 1 and 0 < cost.bytes < LIMITS.max_memory)


@cases("expectation")
def test_expectation(case):
    qubits = case.structure.qubits
    pairs = tuple((a, b) for b in range(qubits) for a in range(b) if (a + b) % 3)
    terms = brute_force.term_values(case.strings, pairs)
    case.check(
        lambda weights: case.method.expectation(case.angles, pairs, weights),
        lambda angles: case.distribution(angles) @ terms,
    )


@cases("expectation")
def test_a_batch_is_its_points(case):
    points = [brute_force.random_angles(case.rng, case.structure) for _ in range(3)]
    batch = Angles(*map(np.stack, zip(*points, strict=True)))
    terms = brute_force.term_values(case.strings, ())
    expected = [case.distribution(point) @ terms for point in points]
    np.testing.assert_allclose(
        case.method.expectations(batch, (), None).values, expected, atol=1e-10
    )


@cases("likelihood")
def test_likelihood(case):
    rows = case.rng.permutation(len(case.strings))[:7]
    case.check(
        lambda weights: case.method.likelihood(case.angles, case.strings[rows], weights),
        lambda angles: np.log(case.distribution(angles)[rows]),
    )


@cases("probabilities")
def test_probabilities(case):
    qubits = tuple(case.rng.permutation(case.structure.qubits)[:4].tolist())
    outcomes = case.strings[:, qubits] @ 2 ** np.arange(len(qubits))[::-1]
    case.check(
        lambda weights: case.method.probabilities(case.angles, qubits, weights),
        lambda angles: np.bincount(outcomes, case.distribution(angles), 2 ** len(qubits)),
    )


@cases("sample")
def test_any_part_of_the_shots_follows_the_distribution(case):
    def draw():
        return case.method.sample(case.angles, 12_000, np.random.default_rng(1)).values

    shots = draw()
    assert (shots == draw()).all()
    seen = (shots[:6000, None] == case.strings).all(axis=2).sum(axis=0)
    expected = 6000 * case.distribution(case.angles)
    bins = np.where(expected < 5, expected.argmax(), np.arange(len(expected)))
    seen, expected = (np.bincount(bins, counts)[np.unique(bins)] for counts in (seen, expected))
    assert chisquare(seen, expected).pvalue > 1e-3
