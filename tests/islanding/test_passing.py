"""The search for a split that passes, on made-up checks whose answer enumeration gives."""

import random
import zlib
from collections import Counter

import numpy as np
import pytest

import pace_pl as pace
from pace_pl.islanding.ac_check.findings import IslandCheck, Overload
from pace_pl.islanding.ac_search import search
from pace_pl.islanding.ac_search.search import ac_check, find_passing
from pace_pl.islanding.milp.solve import solve_exact
from tests.cases import builtin
from tests.islanding.ruled import ruled_problems
from tests.strategies import feasible_splits, make_grid

PROBLEMS = [(problem, splits) for problem, splits in ruled_problems(40, seed=3) if len(splits) > 2]


def drawn(island):
    """A number from 0 to 1 that depends on the island alone, and follows no pattern."""
    return random.Random(zlib.crc32(repr(island).encode())).random()


def shedding(mw, **fields):
    return IslandCheck(converged=True, load_mw=100.0, shed_mw=mw, **fields)


def run(problem, judge, **options):
    """The search's result and its split, and how often it asked about each island."""
    asked = Counter()

    def check(islands, k, rescue):
        assert not problem.broken_rules(islands)
        asked[islands[k], rescue] += 1
        found = judge(islands[k], rescue)
        return found if isinstance(found, list) else [found]

    start = solve_exact(problem.working).labels
    found = find_passing(problem, start[None], check, **{"patience": 3} | options)
    return found, problem.bus_islands(found.labels), asked


def ladder(rungs):
    """Two rails from one generator to the other. The rails weigh more at each rung."""
    edges = [(2 * i + side, 2 * i + side + 2, 1 + i) for i in range(1, rungs) for side in (0, 1)]
    edges += [(2 * i, 2 * i + 1, 0.5) for i in range(1, rungs + 1)]
    ends = [[2, 3], [2 * rungs, 2 * rungs + 1]]
    return pace.Problem(make_grid(edges, {2, 2 * rungs}, range(2, 2 * rungs + 2)), ends)


@pytest.mark.parametrize(("problem", "splits"), PROBLEMS)
def test_it_finds_what_enumeration_does_under_every_rule(problem, splits):
    def shed(island):
        return round(max(0, 50 * drawn(island) - 20))

    found, islands, asked = run(problem, lambda island, _: shedding(shed(island)))
    lost = {split: sum(map(shed, split)) for split in splits}
    assert found.passed == (min(lost.values()) == 0)
    assert (lost[islands], splits[islands]) == pytest.approx(
        min((lost[s], splits[s]) for s in lost)
    )
    assert set(Counter(island for island, _ in asked.elements()).values()) == {1}
    if not found.passed:
        assert found.enough_shed == min(max(map(shed, split)) for split in splits) / 100


def test_an_island_must_pass_at_every_operating_point():
    def judge(island, _):
        return [shedding(5.0 * (2 in island and bus not in island)) for bus in (5, 8)]

    problem = ladder(6)
    found, islands, _ = run(problem, judge)
    best = min((cut, split) for cut, split in feasible_splits(problem) if {5, 8} <= {*split[0]})
    assert (found.passed, islands) == (True, best[1])


def test_a_costly_test_sees_only_splits_that_pass_and_would_be_the_best():
    problem, seen = ladder(6), []

    def confirm(islands):
        seen.append(islands)
        return 8 in islands[0]

    def judge(island, _):
        return shedding(5.0 * (2 in island and 5 not in island))

    found, islands, _ = run(problem, judge, confirm=confirm)
    cuts = {split: cut for cut, split in feasible_splits(problem)}
    assert islands == min((s for s in cuts if {5, 8} <= {*s[0]}), key=cuts.get)
    assert found.refused == sum(8 not in split[0] for split in seen) > 0
    assert all(5 in split[0] for split in seen) and len(set(seen)) == len(seen)
    for index, split in enumerate(seen):
        assert all(cuts[split] < cuts[earlier] for earlier in seen[:index] if 8 in earlier[0])

    found, islands, _ = run(problem, judge, confirm=lambda _: False)
    assert (found.passed, 5 in islands[0], found.enough_shed) == (False, True, 0.05)


def test_an_overload_draws_the_search_to_it():
    """Of 30 spurs that could change sides, only the one at the overload matters."""
    spurs = range(10, 40)
    edges = [(end, spur, end) for spur in spurs for end in (1, 2)] + [(1, 3, 1), (2, 4, 1)]
    edges += [(spur, spur + 100, 1) for spur in spurs]
    problem = pace.Problem(make_grid(edges, {1, 2}, {3, 4}), [[1], [2]])

    def checks_until_passed(named):
        def judge(island, _):
            overload = Overload("branch", 1, "", named, named, 100.0, 150.0, 50.0)
            return shedding(0.0, overloads=(overload,) * (2 in island and 127 in island))

        counts = []
        for seed in range(5):
            found, _, asked = run(problem, judge, seed=seed, patience=2)
            passes = (2 in island and 127 not in island for island, _ in asked)
            counts.append(list(passes).index(True) if found.passed else len(asked))
        return np.mean(counts)

    assert 2 * checks_until_passed(127) < checks_until_passed(4)


def test_a_solution_for_every_island_comes_before_the_least_loss():
    def judge(island, _):
        if island == (2, 3):
            return IslandCheck(converged=False, load_mw=1.0)
        return shedding(10.0 + len(island) if 2 in island else 0.0)

    found, islands, _ = run(ladder(4), judge)
    assert (found.passed, len(islands[0])) == (False, 3)


def test_a_collapse_is_not_priced_once_a_split_passes():
    order = []

    def judge(island, rescue):
        order.append((island, rescue))
        if 2 not in island or 9 in island:
            return shedding(0.0)
        return shedding(30.0, collapses=True) if rescue else IslandCheck(converged=False)

    found, *_ = run(ladder(7), judge)
    first = next(i for i, (island, _) in enumerate(order) if {2, 9} <= {*island})
    assert found.passed and order[first + 2 :]
    assert not any(rescue for _, rescue in order[first + 2 :])


def test_a_seed_repeats_the_search():
    def asked(seed):
        return list(run(ladder(12), lambda i, _: shedding(1 + drawn(i)), seed=seed, patience=1)[2])

    assert asked(1) == asked(1) != asked(2)


def test_no_check_begins_after_the_time_limit(monkeypatch):
    clock, shown = [0.0], []
    monkeypatch.setattr(search, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))

    def judge(island, _):
        clock[0] += 1
        return shedding(1 + drawn(island))

    found, *_ = run(ladder(12), judge, time_limit=7.5, progress=lambda *args: shown.append(args))
    assert (found.timed_out, found.checked, shown[-1]) == (True, 8, (7, 8))


def test_a_piece_without_a_group_is_left_alone():
    edges = [(1, 2, 1), (2, 3, 2), (3, 4, 3), (4, 5, 4), (8, 9, 1)]
    problem = pace.Problem(make_grid(edges, {1, 5, 8}, {1, 5, 9}), [[1], [5]], min_size=1)
    _, islands, _ = run(problem, lambda island, _: shedding(1.0 * ({3, 5} <= {*island})))
    assert islands == ((1, 2, 3), (4, 5))


def test_case30_passes_far_from_its_least_cut():
    problem = builtin("case30")
    start = solve_exact(problem.working).labels
    found = find_passing(problem, start[None], ac_check(problem), seed=2, time_limit=1e9)
    checks = pace.check_islands(problem.grid, problem.bus_islands(found.labels))
    assert found.passed and all(check.passed for check in checks)
    assert problem.working.cut(found.labels) <= 53.6
