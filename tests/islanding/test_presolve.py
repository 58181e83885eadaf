import pickle

import pytest
from hypothesis import given, settings

from pace_pl.errors import InfeasibleError, InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.milp.solve import solve_exact
from pace_pl.islanding.presolve.reduce import LEVELS, presolve
from pace_pl.islanding.problem import Problem
from tests.reference import CASES
from tests.strategies import feasible_splits, make_grid, problems

TRIAL_QUBITS = {
    "case14": 4,
    "case24_ieee_rts": 12,
    "case30": 6,
    "case39": 34,
    "case57": 13,
    "case_RTS_GMLC": 24,
}


def qubits(problem):
    return (problem.islands - 1) * len(problem.working.free)


def check_optimum_is_kept(problem):
    splits = list(feasible_splits(problem))
    for level in LEVELS:
        try:
            reduced = presolve(problem, level=level)
        except InfeasibleError:
            assert not splits
            continue
        kept = []
        for cut, split in splits:
            labels = reduced.labels_of(split)
            anchors = reduced.working.group >= 0
            if labels.min() >= 0 and (labels == reduced.working.group)[anchors].all():
                assert reduced.working.cut(labels) == pytest.approx(cut)
                assert reduced.bus_islands(labels) == split
                kept.append(cut)
        assert min(kept, default=None) == min((cut for cut, _ in splits), default=None)


@settings(max_examples=120)
@given(problems(max_buses=9, max_min_size=4))
def test_keeps_the_optimum(problem):
    check_optimum_is_kept(problem)


@settings(max_examples=60)
@given(problems(min_buses=8, max_buses=11, islands=2, max_min_size=5))
def test_keeps_the_optimum_of_larger_islands(problem):
    check_optimum_is_kept(problem)


@pytest.mark.parametrize(
    ("edges", "groups", "loads", "min_size"),
    [
        ([(1, 2, 1), (2, 3, 9), (3, 4, 9)], [[1], [4]], {2, 4}, 1),
        ([(1, 2, 1), (2, 3, 9), (3, 4, 9), (4, 5, 9)], [[1], [5]], {1, 5}, 2),
        (
            [(1, 2, 1), (2, 3, 1), (2, 4, 9), (1, 5, 1), (5, 3, 1), (5, 4, 20)],
            [[1, 3], [4]],
            {1, 4},
            1,
        ),
    ],
    ids=["load", "size", "connectivity"],
)
def test_keeps_a_node_that_its_lighter_neighbour_needs(edges, groups, loads, min_size):
    problem = Problem(make_grid(edges, {g[0] for g in groups}, loads), groups, min_size=min_size)
    assert 2 in min(feasible_splits(problem))[1][0]
    check_optimum_is_kept(problem)


@pytest.mark.parametrize("name", CASES)
def test_shrinks_real_grids_and_keeps_their_optima(name):
    problem = Problem(load_grid(name))
    light, full = (presolve(problem, level=level) for level in LEVELS)
    assert qubits(full) < qubits(light) <= TRIAL_QUBITS.get(name, qubits(problem) - 1)
    for reduced in (light, full):
        certificate = solve_exact(reduced.working, reduce=False)
        assert certificate.cut_mw == pytest.approx(CASES[name]["cut_mw"], abs=1e-3)
        assert problem.broken_rules(reduced.bus_islands(certificate.labels)) == []


def test_leaves_the_original_alone():
    problem = Problem(load_grid("case14"))
    assert len(problem.graph) == 12
    reduced = pickle.loads(pickle.dumps(presolve(problem)))
    assert (len(problem.graph), len(reduced.graph)) == (12, 7)
    assert reduced.groups == problem.groups


def test_names_a_bus_that_two_groups_need():
    star = make_grid([(leaf, 9, 1) for leaf in range(1, 5)], {1, 3}, {1, 3})
    with pytest.raises(InfeasibleError, match="groups 1 and 2 each need bus 9"):
        presolve(Problem(star, [[1, 2], [3, 4]]), level="full")


def test_refuses_an_unknown_level():
    with pytest.raises(InputError, match="light, full"):
        presolve(Problem(load_grid("case9")), level="heavy")
