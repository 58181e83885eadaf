import numpy as np
from hypothesis import given

from pace_pl.islanding.alternatives import alternatives
from pace_pl.islanding.problem import Problem
from tests.strategies import feasible_splits, make_grid, problems


@given(problem=problems(solvable=True))
def test_alternatives_are_distinct_feasible_splits(problem):
    every = [islands for _, islands in sorted(feasible_splits(problem))]
    start = problem.labels_of(every[0])[None]
    found = [problem.bus_islands(labels) for labels in alternatives(problem.working, start)]
    assert found[0] == every[0]
    assert len(set(found)) == len(found)
    assert set(found) <= set(every)


def test_a_moved_node_takes_its_spur_along():
    edges = [(1, 2, 1), (2, 3, 5), (3, 4, 2), (2, 5, 9)]
    problem = Problem(make_grid(edges, {1, 4}, {1, 4}), [[1], [4]], min_size=1)
    start = problem.labels_of([[1], [2, 3, 4, 5]])[None]
    cuts = problem.working.cut(np.array(list(alternatives(problem.working, start))))
    assert cuts.tolist() == [1, 5, 2]
