import json
import math
import warnings

import pytest

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid import coherency
from pace_pl.grid.coherency import find_groups
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.milp.solve import solve_exact
from pace_pl.islanding.problem import Problem
from tests.grid.models import case_of, substation

KUNDUR_MACHINES = {bus: (h, 0.3, 900) for bus, h in {1: 6.5, 2: 6.5, 3: 6.175, 4: 6.175}.items()}


@pytest.fixture(scope="module")
def two_areas():
    """Kundur's two-area system, without losses or shunts."""
    step_ups = [(unit, bus, 0.15 / 9) for unit, bus in {1: 5, 2: 6, 3: 11, 4: 10}.items()]
    kilometres = [(5, 6, 25), (6, 7, 10), (7, 8, 55), (8, 9, 55), (9, 10, 10), (10, 11, 25)]
    lines = step_ups + [(a, b, km / 1000) for a, b, km in kilometres]
    return load_grid(case_of({7: 1000, 9: 1800}, {3: 700, 1: 700, 2: 700, 4: 700}, lines))


def test_the_two_area_system_has_its_known_groups_and_modes(two_areas):
    found = find_groups(two_areas, 2, machines=KUNDUR_MACHINES)
    assert found.groups == ((1, 2), (3, 4))
    assert found.suggested_islands == 2
    # The textbook's detailed model has an inter-area mode at 0.55 Hz and local ones near 1.1 Hz.
    assert found.frequencies_hz == pytest.approx([0, 0.55, 1.1, 1.1], abs=0.12)
    assert found.notes == ()


def test_estimated_data_is_declared(two_areas):
    found = find_groups(two_areas, 2)
    assert found.groups == ((1, 2), (3, 4))
    assert "estimated from ratings" in str(found)
    assert json.loads(json.dumps(found.to_dict()))["gaps"][0]["ratio"] == found.gaps[2]
    partly = find_groups(two_areas, 2, machines={1: 6.5, 2: {"H": 6.5, "X'd": 0.3}})
    assert partly.notes[0].endswith("bus 3, 4.")
    assert partly.notes[1].endswith("bus 1, 3, 4.")


def test_two_machines_match_the_closed_form():
    grid = load_grid(case_of({1: 1, 2: 1}, {1: 1, 2: 1}, [(1, 2, 0.5)]))
    found = find_groups_quietly(grid, 2, machines={1: (3, 0.2, 100), 2: (2, 0.6, 200)})
    stiffness, omega = 1 / (0.2 + 0.5 + 0.3), 2 * math.pi * 60
    assert found.eigenvalues[1] == pytest.approx(stiffness * omega * (1 / 6 + 1 / 8))


def find_groups_quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=PaceWarning):
        return find_groups(*arguments, **options)


def test_inertia_decides_the_groups():
    lines = [(1, 2, 0.1), (2, 3, 0.1), (1, 4, 0.1), (3, 5, 0.1)]
    grid = load_grid(case_of({4: 9, 5: 9}, {1: 6, 2: 6, 3: 6}, lines))
    assert find_groups(grid, 2, machines={1: 3, 2: 3, 3: 90}).groups == ((1, 2), (3,))
    assert find_groups(grid, 2, machines={1: (3, 0.1), 2: 3, 3: (3, 0.9)}).groups == ((1, 2), (3,))
    assert find_groups(grid, 2, machines={1: (3, 0.9), 2: 3, 3: (3, 0.1)}).groups == ((1,), (2, 3))


def test_the_three_areas_of_the_reliability_test_system_are_found():
    groups = find_groups(load_grid("case_RTS_GMLC"), 3).groups
    assert [{bus // 100 for bus in group} for group in groups] == [{1}, {2}, {3}]


def test_the_sparse_eigensolver_matches_the_dense_one(monkeypatch):
    grid = load_grid("case300")
    dense = find_groups(grid, 4)
    monkeypatch.setattr(coherency, "_DENSE_UP_TO", 0)
    sparse = find_groups(grid, 4)
    assert sparse.groups == dense.groups
    assert sparse.eigenvalues == pytest.approx(dense.eigenvalues)


@pytest.mark.parametrize(
    ("name", "islands"),
    [("case9", 3), ("case39", 4), ("case60nordic", 3), ("case118", 3), ("case145", 2)],
)
def test_the_groups_admit_a_split(name, islands):
    grid = load_grid(name)
    found = find_groups_quietly(grid, islands)
    hosts = {unit.bus for unit in grid.generators if unit.in_service}
    assert sorted(sum(found.groups, found.left_out)) == sorted(hosts)
    assert solve_exact(Problem(grid, found.groups).working).status == "optimal"


def test_a_machine_that_cannot_be_joined_to_its_group_is_named():
    with pytest.warns(PaceWarning, match=r"Group \d conflicts with group \d") as caught:
        found = find_groups(load_grid("case60nordic"), 3)
    assert str(found.left_out[0]) in str(caught[0].message)
    assert str(caught[0].message) in found.notes


def test_inverters_anchor_a_group_only_when_machines_are_too_few():
    grid = load_grid(substation())
    assert find_groups(grid, 3).groups == ((3,), (12,), (21,))
    found = find_groups_quietly(grid, 4)
    assert (6,) in found.groups
    assert "grid-forming" in found.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "bus,h,xd,mva\n1,6.5,0.3,900\n2,6.5,.3,900\n3,6.175,0.3,900\n4,6.175,0.3,900\n",
        "Machines\n\nRating (MVA);Bus;Xd;X''d;X'd [pu];H (s)\n450;1;1,8;0,2;0,3;6,5\n"
        "450;1;1,8;0,2;0,3;6,5\n900;2;;;0,3;6,5\n;;;\n900;3;;;0,3;6,175\n900;4;;;0,3;6,175\n",
    ],
)
def test_machine_files(two_areas, save, content):
    found = find_groups(two_areas, 2, machines=save(content.encode("utf-16"), "machines.csv"))
    expected = find_groups(two_areas, 2, machines=KUNDUR_MACHINES)
    assert found.eigenvalues == pytest.approx(expected.eigenvalues)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,6.5,0.3\n", "no header"),
        ("bus,h\n1,-2\n", "line 2: h of bus 1 is '-2'"),
        ("bus,h\n1,6,5\n", "decimal commas"),
        ("bus,h\n7,6\n", "bus 7, where case has no generator"),
        ("bus,h\n70,6\n", "unknown bus 70"),
        ("bus;h;mva\n1;6,5;1.200\n", "1.200 is ambiguous"),
    ],
)
def test_bad_machine_files(two_areas, save, content, message):
    with pytest.raises(InputError, match=message):
        find_groups(two_areas, 2, machines=save(content, "machines.csv"))


@pytest.mark.parametrize(("islands", "message"), [(1, "from 2"), (2.5, "from 2"), (5, "has 4")])
def test_bad_island_counts(two_areas, islands, message):
    with pytest.raises(InputError, match=message):
        find_groups(two_areas, islands)


def test_a_grid_in_pieces_has_the_groups_of_its_largest():
    lines = [(1, 2, 0.1), (3, 4, 0.1), (4, 5, 0.1), (5, 6, 0.1)]
    whole = find_groups(load_grid(case_of({2: 1, 4: 1, 5: 1}, {1: 0, 3: 0, 6: 1}, lines)), 2)
    alone = find_groups(load_grid(case_of({4: 1, 5: 1}, {3: 0, 6: 1}, lines[1:])), 2)
    assert whole.groups == ((3,), (6,)) and "already in 2 pieces" in whole.notes[-1]
    assert whole.eigenvalues == pytest.approx(alone.eigenvalues)
