import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

from pace_pl.errors import InputError
from pace_pl.islanding.violations import NAMES, feasible, violations
from tests.strategies import feasible_splits, problems


def by_definition(problem, y):
    graph, nodes = problem.graph, problem.graph.nodes
    islands = [set(np.flatnonzero(column > 0).tolist()) for column in y.T]
    held = [{nodes[i]["group"] for i in island} - {None} for island in islands]
    sizes = [sum(len(nodes[i]["buses"]) for i in island) for island in islands]
    pieces = [nx.number_connected_components(graph.subgraph(island)) for island in islands]
    spans = [sum(group in groups for groups in held) for group in range(problem.islands)]
    return {
        "size": sum(max(0, problem.min_size - size) for size in sizes),
        "generator": sum(not any(nodes[i]["is_generator"] for i in island) for island in islands),
        "load": sum(not any(nodes[i]["is_load"] for i in island) for island in islands),
        "validity": sum(abs(sum(i in island for island in islands) - 1) for i in graph),
        "connectivity": sum(max(0, count - 1) for count in pieces),
        "coherency": sum(max(0, count - 1) for count in [*spans, *map(len, held)]),
    }


@pytest.mark.parametrize("one_hot", [True, False])
@given(problem=problems())
def test_matches_the_definitions(problem, one_hot):
    y = np.random.default_rng(0).integers(0, 2, (20, problem.working.nodes, problem.islands))
    if not one_hot:
        y[..., -1] = 1 - y[..., :-1].sum(axis=-1)
    for indicators, found in zip(y, violations(problem.working, y).tolist(), strict=True):
        assert dict(zip(NAMES, found, strict=True)) == by_definition(problem, indicators)


@given(problems(max_buses=7))
def test_feasible_accepts_each_split_in_every_numbering_and_nothing_else(problem):
    count = problem.islands
    labels = np.array(list(itertools.product(range(-1, count), repeat=problem.working.nodes)))
    accepted = [problem.bus_islands(row) for row in labels[feasible(problem.working, labels)]]
    numberings = len(list(itertools.permutations(range(count))))
    assert sorted(accepted) == sorted([split for _, split in feasible_splits(problem)] * numberings)


@given(problems())
def test_refuses_the_wrong_shape(problem):
    with pytest.raises(InputError, match="shape"):
        violations(problem.working, np.zeros((1, problem.working.nodes + 1, problem.islands)))
