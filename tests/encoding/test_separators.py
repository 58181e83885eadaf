import numpy as np
from hypothesis import given, settings

import pace_pl as pace
from pace_pl.encoding.separators import Separator, violated_separators
from tests.encoding.definitions import all_strings
from tests.strategies import feasible_splits, make_grid, problems


def test_both_sides_of_a_ring_separate_opposite_anchors():
    edges = [(1, 2, 1), (2, 3, 1), (3, 4, 1), (4, 1, 1), (2, 5, 9), (4, 5, 9)]
    problem = pace.Problem(make_grid(edges, {1, 5}, {1, 5}), [[1, 3], [5]], min_size=1)
    labels = problem.labels_of([[1, 3], [2, 4, 5]])
    assert violated_separators(problem.working, labels[None]) == {Separator(0, (1, 3))}


@settings(max_examples=60)
@given(problem=problems(solvable=True))
def test_penalties_fall_on_violators_and_never_on_a_feasible_split(problem):
    plain = pace.formulate(problem)
    strings = all_strings(plain.qubits)
    labels = plain.decode(strings)
    valid = (labels >= 0).all(axis=1)
    separators = sorted(violated_separators(problem.working, labels[valid]))
    penalised = pace.formulate(problem, separators=separators)
    energies = penalised.ising.energies(strings) * penalised.scale
    extra = (energies - plain.ising.energies(strings) * plain.scale) / penalised.penalties.separator

    missed = sum((labels[:, list(s.nodes)] != s.island).all(axis=1) for s in separators)
    np.testing.assert_allclose(extra[valid], (missed * np.ones(len(valid)))[valid], atol=1e-7)
    for _, islands in feasible_splits(problem):
        assert abs(extra[(labels == problem.labels_of(islands)).all(axis=1)]).max() < 1e-7
    assert valid[energies.argmin()]
