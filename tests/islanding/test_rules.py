import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from pace_pl.errors import InfeasibleError, InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.milp.solve import explain_infeasible, solve_exact
from pace_pl.islanding.operating_points import spread_loads
from pace_pl.islanding.presolve.reduce import presolve
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.rules import KeepClosed, LinearRule, MaxExchange, MinReserve, MustOpen, Rule
from pace_pl.islanding.violations import feasible
from tests.strategies import make_grid

EDGES = [(1, 2, 5), (2, 3, 1), (3, 4, 4), (4, 5, 3), (5, 6, 5)]
LINE = make_grid(EDGES, {1, 6}, {2, 3, 5})
PIECES = make_grid([*EDGES, (7, 8, 2), (8, 9, 1), (9, 10, 2)], {1, 6, 7, 10}, {2, 5, 8, 9})


class Balanced(Rule):
    name = "balanced"

    def rows(self, grid):
        loads = {bus.number: bus.load_mw for bus in grid.buses}
        return [LinearRule(self.name, loads, most=20), LinearRule(self.name, {4: 1, 6: 1}, most=1)]


def best(problem):
    return problem.bus_islands(solve_exact(problem.working).labels)


def test_a_rule_of_ones_own_class_gives_several_rows():
    problem = Problem(LINE, "1;6", rules=[Balanced()])
    assert problem.working.operating.names == ("balanced", "balanced")
    assert best(problem) == ((1, 2, 3, 4), (5, 6))


def test_rules_survive_json_and_pickling():
    own = LinearRule("own", {np.int64(9): np.float64(-1.5), 4: 2}, least=-1)
    rules = [MaxExchange(90), MinReserve(-5, True), KeepClosed("4-5"), MustOpen([(5, 6)]), own]
    problem = Problem(load_grid("case14"), rules=[*rules, Balanced()])
    again = Problem(
        problem.grid, rules=json.loads(json.dumps(problem.plain_rules, allow_nan=False))
    )
    assert again.rules[:5] == pickle.loads(pickle.dumps(problem)).rules[:5] == tuple(rules)
    for column in ("names", "amounts", "least", "most"):
        assert np.array_equal(*(getattr(p.working.rules, column) for p in (problem, again)))


def test_broken_rules_say_what_is_broken_and_by_how_much():
    rules = [MaxExchange(50), MinReserve(100), KeepClosed("4-9,1-2"), MustOpen("2-3")]
    problem = Problem(load_grid("case14"), [[1, 2], [6, 8]], rules=rules)
    broken = problem.broken_rules([range(1, 6), range(6, 15)])
    assert broken == [
        "Island 1 exports 88.241 MW, above the exchange limit of 50 MW.",
        "Island 2 imports 88.241 MW, above the exchange limit of 50 MW.",
        "Buses 4 and 9 are in different islands, and 4-9 must be closed.",
        "Buses 2 and 3 are in one island, and 2-3 must be open.",
    ]


def test_offline_units_count_towards_reserve_only_when_asked():
    spare = replace(LINE.generators[0], in_service=False)
    grid = replace(LINE, generators=(*LINE.generators, spare, replace(spare, bus=6)))
    assert solve_exact(Problem(grid, "1;6", rules=[MinReserve(60)]).working).labels is None
    assert best(Problem(grid, "1;6", rules=[MinReserve(60, count_offline=True)]))[0] == (1, 2)


def test_presolve_merges_a_line_that_is_kept_closed_and_then_goes_on():
    reduced = presolve(Problem(load_grid("case39"), rules=[KeepClosed("14-15")]))
    assert any({14, 15} <= set(buses) for buses in reduced.working.members)
    assert (reduced.working.operating.names, len(reduced.working.binding)) == (("closed",), 0)


def test_a_pair_without_a_branch_holds_and_is_noted():
    problem = Problem(LINE, "1;6", rules=[KeepClosed("2-4")])
    assert "No branch in service joins 2-4" in problem.notes[0]
    assert best(problem)[0] == (1, 2, 3, 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [MaxExchange(-1)], "0 MW or more"),
        (lambda: [MaxExchange("40")], "finite number"),
        (lambda: [MaxExchange(40)], "no direction"),
        (lambda: [MinReserve(math.nan)], "finite number"),
        (lambda: [KeepClosed("4-5,7")], "pairs of bus numbers"),
        (lambda: [KeepClosed((4, 5))], "pairs of bus numbers"),
        (lambda: [KeepClosed("")], "pairs of bus numbers"),
        (lambda: [KeepClosed([(4.5, 5)])], "whole numbers"),
        (lambda: [MustOpen("4-4")], "with itself"),
        (lambda: [MustOpen("4-77")], "'open' names unknown bus 77"),
        (lambda: [LinearRule("size", {1: 1}, most=1)], "name of its own"),
        (lambda: [LinearRule("own", [1, 2], most=1)], "map bus numbers"),
        (lambda: [LinearRule("own", {1: math.inf}, most=1)], "bus 1's amount"),
        (lambda: [LinearRule("own", {1: 1})], "needs `least` or `most`"),
        (lambda: [LinearRule("own", {1: 1}, least=2, most=1)], "least ≤ most"),
        (lambda: "exchange", "takes a list"),
        (lambda: [40], "is not a rule"),
        (lambda: [{"rule": "exchange", "limit": 4}], "takes mw; got limit"),
    ],
)
def test_a_bad_rule_names_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        Problem(LINE, "1;6", rules=make())


@pytest.mark.parametrize(
    ("groups", "rules", "message"),
    [
        ("1,2;4,5,6", [KeepClosed("2-3,4-3")], "keeping 2-3, 3-4 closed joins groups 1 and 2"),
        ("1,2;6", [MustOpen("1-2")], "1-2 must open.*held together by group 1"),
        ("1;6", [KeepClosed("3-4"), MustOpen("4-3")], "4-3 must open.*keeping 4-3 closed"),
    ],
)
def test_pairs_that_evidently_conflict_are_refused(groups, rules, message):
    with pytest.raises(InfeasibleError, match=message):
        Problem(LINE, groups, rules=rules)


def test_a_spread_is_seeded_and_within_its_share():
    grid = load_grid("case14")
    points, more = (
        spread_loads(grid, 0.2, count=2, seed=3),
        spread_loads(grid, 0.2, count=3, seed=3),
    )
    assert [point.buses for point in points] == [point.buses for point in more[:2]]
    assert points[0].buses != spread_loads(grid, 0.2, count=1, seed=4)[0].buses
    loaded = [(a, b) for a, b in zip(grid.buses, points[0].buses, strict=True) if a.load_mw]
    factors = [after.load_mw / before.load_mw for before, after in loaded]
    assert 0.8 <= min(factors) < 0.95 and 1.05 < max(factors) <= 1.2
    assert points[0].branches[0].flow_mw != grid.branches[0].flow_mw


@pytest.mark.parametrize("options", [{"spread": 10}, {"spread": 0}, {"count": 0}, {"seed": -1}])
def test_a_bad_spread_is_refused(options):
    with pytest.raises(InputError, match=r"share|whole number"):
        spread_loads(load_grid("case9"), **{"spread": 0.1} | options)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (PIECES, "point 2.*only one of them has buses 7, 8, 9 and 10"),
        (replace(LINE, branches=LINE.branches[1:]), "branch 1 in service between buses 1 and 2"),
        (replace(LINE, generators=LINE.generators[:1]), "point 2: Group 2 has no bus with a gen"),
        ("case9", "load_grid"),
    ],
)
def test_points_must_be_of_one_network(point, message):
    with pytest.raises(InputError, match=message):
        Problem(LINE, "1;6", points=[point])


@pytest.mark.parametrize(
    ("groups", "islands", "untouched"),
    [
        ("1;6", ((1, 2), (3, 4, 5, 6)), (7, 8, 9, 10)),
        ("7;10", ((7, 8), (9, 10)), (1, 2, 3, 4, 5, 6)),
        ("7;1;6", ((7, 8, 9, 10), (1, 2), (3, 4, 5, 6)), ()),
        ("1;7", ((1, 2, 3, 4, 5, 6), (7, 8, 9, 10)), ()),
    ],
)
@pytest.mark.parametrize("rules", [[], [LinearRule("own", {3: 1, 8: 1, 2: 1}, most=2)]])
def test_only_the_pieces_that_hold_groups_are_split(groups, islands, untouched, rules):
    problem = Problem(PIECES, groups, rules=rules)
    working = problem.working
    assert (best(problem), problem.untouched) == (islands, untouched)
    assert best(presolve(problem)) == islands and problem.broken_rules(islands) == []
    assert any("left as they are" in note for note in problem.notes) == bool(untouched)
    noise = np.random.default_rng(0).integers(-1, working.islands, (8, working.nodes))
    repaired = repair(working, noise)
    assert feasible(working, repaired).all()
    assert {problem.bus_islands(row) for row in repaired} == {islands}


def test_what_pieces_rule_out_is_named():
    with pytest.raises(InfeasibleError, match="group 1 has bus 1 in one and bus 7 in another"):
        Problem(PIECES, "1,7;6")
    with pytest.raises(InputError, match=r"group 2 reaches only 4 of the 5 .* in its piece"):
        Problem(PIECES, "1;7", min_size=5)
    with pytest.raises(InputError, match="8-9 has a bus in a piece"):
        Problem(PIECES, "1;6", rules=[MustOpen("8-9")])
    fork = [(1, 3, 1), (2, 3, 1), (3, 4, 1), (4, 5, 1), (7, 8, 1)]
    problem = Problem(make_grid(fork, {1, 2, 7}, {4, 5, 8}), "1;7;2", min_size=1)
    assert "load rule cannot be met: groups 1 and 3" in explain_infeasible(problem)
