import math
import time

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

from pace_pl.errors import InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.milp.solve import explain_infeasible, solve_exact
from pace_pl.islanding.problem import Problem
from tests.reference import CASES
from tests.strategies import brute_force, make_grid, problems


def lattice(side):
    """A square mesh, numbered row by row from 1, with a generator and a load at every bus."""
    mesh = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side), 1)
    weights = np.random.default_rng(side).integers(1, 100, len(mesh.edges))
    return make_grid([(*e, w) for e, w in zip(mesh.edges, weights, strict=True)], mesh, mesh)


@pytest.mark.parametrize("reduce", [True, False])
@settings(max_examples=60)
@given(problem=problems(max_buses=10, max_min_size=4))
def test_matches_brute_force(problem, reduce):
    certificate, optimum = solve_exact(problem.working, reduce=reduce), brute_force(problem)
    if optimum is None:
        assert (certificate.status, certificate.labels) == ("infeasible", None)
        assert certificate.bound_mw == math.inf
    else:
        assert certificate.status == "optimal"
        assert certificate.cut_mw == certificate.bound_mw == pytest.approx(optimum)
        assert problem.broken_rules(problem.bus_islands(certificate.labels)) == []


@settings(max_examples=60)
@given(problems(min_buses=8, max_buses=10, max_min_size=4, solvable=True))
def test_finds_the_optimum_without_help_from_repair(problem):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pace_pl.islanding.milp.branching.repair", lambda _, labels: labels)
        certificate = solve_exact(problem.working, reduce=False)
    assert certificate.cut_mw == pytest.approx(brute_force(problem))


@pytest.mark.parametrize("name", CASES)
def test_proves_the_reference_optima(name):
    problem = Problem(load_grid(name))
    certificate = solve_exact(problem.working)
    assert certificate.status == "optimal"
    assert certificate.cut_mw == pytest.approx(CASES[name]["cut_mw"], abs=1e-3)
    assert problem.broken_rules(problem.bus_islands(certificate.labels)) == []


def test_a_time_limit_gives_a_split_and_a_true_bound(monkeypatch):
    working = Problem(lattice(6), [[1], [6], [36]], min_size=11).working
    optimum = solve_exact(working).cut_mw
    # A clock that gains a second at each reading stops the search at the same point every time.
    for limit in (1, 8, 40):
        monkeypatch.setattr(time, "monotonic", iter(range(10**6)).__next__)
        certificate = solve_exact(working, time_limit=limit)
        monkeypatch.undo()
        assert certificate.status == "time_limit"
        assert certificate.bound_mw < optimum <= certificate.cut_mw
    assert certificate.bound_mw > 0


def test_never_returns_less_than_its_start():
    working = Problem(lattice(6), [[1], [6], [36]], min_size=11).working
    best = solve_exact(working)
    hurried = solve_exact(working, time_limit=1e-9, start=(best.labels + 1) % 3)
    assert (hurried.status, hurried.cut_mw) == ("time_limit", best.cut_mw)


@pytest.mark.parametrize(
    "options", [{"time_limit": 0}, {"time_limit": math.nan}, {"start": [0, 1]}, {"start": [7] * 9}]
)
def test_refuses_bad_options(options):
    with pytest.raises(InputError, match=r"time limit|shape|from 0 to 1"):
        solve_exact(Problem(lattice(3), [[1], [9]]).working, **options)


def test_names_the_groups_and_buses_that_cross():
    # In a plane, paths between opposite corners must meet. Group 2 and bus 6 are bystanders.
    problem = Problem(lattice(4), [[1, 6, 16], [15], [4, 13]], min_size=1)
    assert solve_exact(problem.working).status == "infeasible"
    reason = explain_infeasible(problem)
    assert "Groups 1 and 3 conflict" in reason
    assert "group 1 holds buses 1 and 16; group 3 holds buses 4 and 13" in reason


def test_names_the_groups_that_compete_for_a_load():
    edges = [(1, 3, 1), (2, 3, 1), (3, 4, 1), (4, 5, 1), (5, 6, 1), (6, 7, 1)]
    problem = Problem(make_grid(edges, {1, 2, 7}, {4, 5, 7}), [[1], [7], [2]], min_size=1)
    assert "load rule cannot be met: groups 1 and 3" in explain_infeasible(problem)


def test_names_the_largest_size_that_can_be_met():
    edges = [(1, 2, 1), (2, 3, 1), (3, 4, 1), (4, 5, 1), *[(3, leaf, 1) for leaf in range(6, 10)]]
    grid = make_grid(edges, {1, 5}, {1, 5})
    assert "minimum island size to 2," in explain_infeasible(Problem(grid, [[1], [5]], min_size=4))
    assert "exists" in explain_infeasible(Problem(grid, [[1], [5]]))
    assert "time ran out" in explain_infeasible(Problem(grid, [[1], [5]]), time_limit=1e-9)
