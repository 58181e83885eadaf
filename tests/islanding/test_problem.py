import math
import pickle
from dataclasses import FrozenInstanceError, replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pace_pl.errors import InfeasibleError, InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Generator
from pace_pl.islanding.problem import Problem
from tests.reference import CASES
from tests.strategies import enumerate_splits, make_grid, problems, random_case

LINE = [(bus, bus + 1, bus) for bus in range(1, 6)]
GRID = make_grid(LINE, generators={1, 3, 6}, loads={2, 5})


@pytest.mark.parametrize("name", [name for name in CASES if "working_buses" in CASES[name]])
def test_working_graph_matches_the_reference(name):
    case, problem = CASES[name], Problem(load_grid(name))
    working = problem.working
    assert (working.nodes, len(working.free)) == (case["working_buses"], case["free_buses"])
    assert working.cut(problem.labels_of(case["islands"])) == pytest.approx(
        case["cut_mw"], abs=1e-3
    )


def test_only_a_connected_group_is_merged_and_parallel_branches_add():
    grid = make_grid([*LINE, (3, 2, 10), (1, 3, 0.5), (4, 4, 99)], {1, 6}, {2, 5})
    graph = Problem(grid, "1,2;4,6").graph
    assert [graph.nodes[i]["buses"] for i in graph] == [(1, 2), (3,), (4,), (5,), (6,)]
    assert [graph.nodes[i]["group"] for i in graph] == [0, None, 1, None, 1]
    assert graph.nodes[0]["is_generator"] and graph.nodes[0]["is_load"]
    assert list(graph.edges(data="weight")) == [(0, 1, 12.5), (1, 2, 3), (2, 3, 4), (3, 4, 5)]


@given(problems())
def test_the_working_cut_is_the_physical_cut(problem):
    labels = np.random.default_rng(0).integers(0, problem.islands, problem.working.nodes)
    home = {bus: k for k, island in enumerate(problem.bus_islands(labels)) for bus in island}
    physical = sum(branch.flow_mw for branch in problem.grid.branches_between(home))
    assert problem.working.cut(labels) == pytest.approx(physical)


def test_is_immutable_and_survives_pickling():
    problem = Problem(GRID, [[1], [6]])
    with pytest.raises(FrozenInstanceError):
        problem.min_size = 3
    assert nx.is_frozen(problem.graph)
    again = pickle.loads(pickle.dumps(problem))
    assert again.bus_islands([1, 1, 0, 0, 0, 0]) == ((1, 2), (3, 4, 5, 6))


@pytest.mark.parametrize(
    ("grid", "groups", "min_size", "message"),
    [
        (GRID, None, 2, "--groups.*--islands"),
        (GRID, [[1]], 2, "at least two groups"),
        (GRID, [[1], [6, 77]], 2, "77"),
        (GRID, [[1, 2], [2, 6]], 2, "Bus 2 is in both groups 1 and 2"),
        (GRID, [[1], [5]], 2, "Group 2 has no bus with a generator.*1, 3 and 6"),
        (replace(GRID, generators=(Generator(1, in_service=False),)), "1;6", 2, "has none"),
        (GRID, "1;6", 0, "at least 1"),
        (GRID, "1;6", 2.5, "whole number"),
        ("case9", "1;2", 2, "load_grid"),
        (make_grid([*LINE, (1, 6, math.nan)], {1, 6}, {2, 5}), "1;6", 2, "finite weight"),
        (replace(GRID, buses=GRID.buses + GRID.buses[:1]), "1;6", 2, "bus 1 more than once"),
    ],
)
def test_bad_input_names_its_cause(grid, groups, min_size, message):
    with pytest.raises(InputError, match=message):
        Problem(grid, groups, min_size=min_size)


@pytest.mark.parametrize(
    ("groups", "min_size", "message"),
    [
        ("1;6", 4, "need 8 buses, and the grid has 6"),
        ("1;6", 10**30, "the grid has 6"),
        ("1;3;6", 1, "needs a load bus"),
        ("1,6;3", 1, "group 1 cannot join bus 1 to bus 6 without passing through group 2"),
        ("1;2,3", 1, "group 1 reaches no load bus"),
        ("1;3", 3, "group 1 reaches only 2 of the 3 buses"),
    ],
)
def test_evidently_impossible_rules_name_their_cause(groups, min_size, message):
    with pytest.raises(InfeasibleError, match=message):
        Problem(GRID, groups, min_size=min_size)


@settings(max_examples=100)
@given(st.randoms(use_true_random=True), st.integers(2, 3))
def test_never_refuses_a_problem_that_has_a_split(rng, count):
    case = random_case(rng, 7, count, 3)
    try:
        Problem(case[0], case[1], min_size=case[2])
    except InfeasibleError:
        assert not list(enumerate_splits(*case))


@pytest.mark.parametrize(
    ("islands", "message"),
    [
        ([[1, 2], [4, 5, 6]], "No island holds bus 3."),
        ([[1, 2, 3], [3, 4, 5, 6]], "More than one island holds bus 3."),
        ([[1, 2, 3], [4, 5, 6, 9]], "The grid does not have bus 9."),
        ([[1, 2, 4], [3, 5, 6]], "Island 1 is in 2 pieces."),
        ([[1], [2, 3, 4, 5, 6]], "Island 1 has 1 of the 2 buses that it needs."),
        ([[1], [2, 3, 4, 5, 6]], "Island 1 has no load bus."),
        ([[1, 2, 3, 6], [4, 5]], "Island 2 has no generator bus."),
        ([[1, 2, 3, 6], [4, 5]], "Island 1 is shared by groups 1 and 2."),
        ([[1, 2], [3, 4, 5, 6]], "Group 1 does not lie in one island."),
        ([[1, 2, 3, 4, 5, 6]], "There must be 2 islands, not 1."),
    ],
)
def test_the_final_check_names_each_broken_rule(islands, message):
    problem = Problem(GRID, [[1, 3], [6]])
    assert problem.broken_rules([[4, 5, 6], [1, 2, 3]]) == []
    assert message in problem.broken_rules(islands)
