"""Every solver under operating rules with signed amounts, against enumeration."""

import itertools
import json
import re

import numpy as np
import pytest

from pace_pl.errors import InfeasibleError
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.milp.solve import explain_infeasible, solve_exact
from pace_pl.islanding.presolve.dominance import merge_followers
from pace_pl.islanding.presolve.reduce import LEVELS, presolve
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.rules import KeepClosed, LinearRule, MaxExchange, MinReserve, MustOpen
from pace_pl.islanding.violations import feasible
from tests.islanding.ruled import exchange, reserve, ruled_problems, splits_under
from tests.reference import DATA
from tests.strategies import make_grid

REFERENCE = json.loads((DATA / "rules.json").read_text())
KINDS = {"max_exchange": MaxExchange, "min_reserve": MinReserve, "keep_closed": KeepClosed}


@pytest.fixture(scope="module")
def drawn():
    problems = list(ruled_problems(150))
    assert 10 < sum(not splits for _, splits in problems) < 75
    return problems


def optimum(splits):
    return pytest.approx(min(splits.values())) if splits else None


def noise(working, shots):
    return np.random.default_rng(0).integers(-1, working.islands, (shots, working.nodes))


def test_the_table_and_the_verdict_accept_the_true_splits_and_no_other(drawn):
    for problem, splits in drawn[:40]:
        working = problem.working
        choices = [range(working.islands) if k < 0 else [k] for k in working.group]
        labels = np.array(list(itertools.product(*choices)))
        assert {problem.bus_islands(row) for row in labels[feasible(working, labels)]} == {*splits}
        for split in splits_under([], problem.points[:1], problem.groups, problem.min_size):
            assert (problem.broken_rules(split) == []) == (split in splits)


@pytest.mark.parametrize("reduce", [True, False])
def test_the_milp_matches_enumeration_without_help_from_repair(drawn, reduce, monkeypatch):
    monkeypatch.setattr("pace_pl.islanding.milp.branching.repair", lambda _, labels: labels)
    for problem, splits in drawn:
        certificate = solve_exact(problem.working, reduce=reduce)
        assert certificate.status == ("optimal" if splits else "infeasible")
        assert certificate.cut_mw == optimum(splits)
        assert not splits or problem.bus_islands(certificate.labels) in splits


@pytest.mark.parametrize("level", LEVELS)
def test_presolve_keeps_the_optimum(drawn, level):
    for problem, splits in drawn:
        try:
            reduced = presolve(problem, level=level)
        except InfeasibleError:
            assert not splits
            continue
        working = reduced.working
        choices = [range(working.islands) if k < 0 else [k] for k in working.group]
        labels = np.array(list(itertools.product(*choices)))
        kept = [reduced.bus_islands(row) for row in labels[feasible(working, labels)]]
        assert min((splits[split] for split in kept), default=None) == optimum(splits)


@pytest.mark.parametrize("more", [[], [(3, 4, 1)]], ids=["on a leaf", "on a stray"])
def test_a_node_does_not_follow_its_neighbour_when_a_counted_bus_hangs_on_it(more):
    # Bus 2 counts in no rule and is pulled towards bus 4, but it is bus 3's only way to group 1.
    grid = make_grid([(1, 2, 1), (2, 3, 1), (2, 4, 9), *more], {1, 4}, {1, 4})
    working = Problem(grid, [[1], [4]], min_size=1, rules=[MustOpen("3-4")]).working
    for max_degree in (2, 3):
        reduced = merge_followers(working, max_degree)
        assert solve_exact(reduced, reduce=False).cut_mw == 9 + len(more)


def test_the_milp_does_not_count_on_a_stray_that_would_meet_the_rule(monkeypatch):
    monkeypatch.setattr("pace_pl.islanding.milp.branching.repair", lambda _, labels: labels)
    grid = make_grid([(1, 2, 1), (2, 3, 1), (2, 4, 9), (3, 4, 1)], {1, 4}, {1, 4})
    working = Problem(grid, [[1], [4]], min_size=1, rules=[MustOpen("3-4")]).working
    assert solve_exact(working, reduce=False).cut_mw == 10


def test_repair_reaches_the_optimum(drawn):
    for problem, splits in drawn:
        working = problem.working
        repaired = repair(working, noise(working, 20))
        found = [problem.bus_islands(row) for row in repaired[feasible(working, repaired)]]
        assert min((splits[split] for split in found), default=None) == optimum(splits)


@pytest.mark.parametrize("effort", [0, 1])
def test_repair_makes_no_feasible_sample_worse(drawn, effort):
    for problem, splits in drawn[:60]:
        working = problem.working
        samples = np.array([problem.labels_of(split) for split in splits])
        repaired = repair(working, (samples + 1) % problem.islands, effort=effort)
        assert feasible(working, repaired).all()
        assert (working.cut(repaired) <= [cut + 1e-9 for cut in splits.values()]).all()


def test_a_total_that_misses_by_less_than_the_lp_tolerance_is_no_optimum(monkeypatch):
    monkeypatch.setattr("pace_pl.islanding.milp.branching.repair", lambda _, labels: labels)
    grid = make_grid([(1, 2, 9), (2, 3, 8), (3, 4, 1), (4, 5, 9)], {1, 5}, {1, 5})
    rule = LinearRule("own", {2: 1, 3: 1e-8}, most=1)
    problem = Problem(grid, [[1], [5]], min_size=1, rules=[rule])
    assert solve_exact(problem.working, reduce=False).cut_mw == 8


@pytest.mark.parametrize("entry", REFERENCE, ids=lambda e: f"{e['case']}-{'-'.join(e['rules'])}")
def test_reference_optima(entry):
    rules = [KINDS[key](value) for key, value in entry["rules"].items()]
    problem = Problem(load_grid(entry["case"]), entry["groups"], rules=rules)
    working, cut = problem.working, entry["cut_mw"] and pytest.approx(entry["cut_mw"], abs=1e-3)
    assert solve_exact(working).cut_mw == cut
    assert solve_exact(working, reduce=False).cut_mw == cut
    assert solve_exact(presolve(problem).working).cut_mw == cut
    repaired = repair(working, noise(working, 40))
    assert min(working.cut(repaired[feasible(working, repaired)]), default=None) == cut
    assert (repair(working, noise(working, 40)[35:36]) == repaired[35]).all()


@pytest.mark.parametrize("kind", [MaxExchange, MinReserve])
def test_names_the_nearest_limit(drawn, kind):
    named = 0
    for problem, _ in drawn[:14]:
        points, groups, size = problem.points, problem.groups, problem.min_size
        measure = exchange if kind is MaxExchange else lambda grid, island: -reserve(grid, island)
        splits = splits_under([], points, groups, size)
        edge = min(max(measure(p, island) for p in points for island in split) for split in splits)
        if (kind is MaxExchange and edge < 1) or np.isinf(edge):
            continue
        rule = MaxExchange(edge // 2) if kind is MaxExchange else MinReserve(17 - edge)
        asked = Problem(points[0], groups, min_size=size, rules=[rule], points=points[1:])
        reason = explain_infeasible(asked)
        nearest = re.search(r"nearest limit that can be met is .* (\S+) MW\.", reason)[1]
        assert rule.name in reason
        assert float(nearest) == pytest.approx(edge if kind is MaxExchange else -edge, abs=1e-9)
        named += 1
    assert named > 6


def test_names_only_the_pairs_that_conflict():
    line = make_grid([(bus, bus + 1, 1) for bus in range(1, 8)], {1, 8}, {1, 8})
    rules = [KeepClosed("1-2,6-7"), MustOpen("2-3,4-5"), MinReserve(0)]
    reason = explain_infeasible(Problem(line, [[1], [8]], rules=rules))
    assert reason.startswith("The open rule cannot be met: no connected split has 2-3 open and 4-5")
    assert "closed" not in reason and "reserve" not in reason


def test_the_nearest_limit_is_one_that_the_other_rules_allow():
    line = make_grid([(bus, bus + 1, 1) for bus in range(1, 6)], {1, 6}, {1, 6})
    rules = [LinearRule("own", dict.fromkeys(range(1, 7), 1), most=2), KeepClosed("3-4")]
    assert "met is a total of at most 4 for" in explain_infeasible(
        Problem(line, [[1], [6]], rules=rules)
    )
