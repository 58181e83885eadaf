from itertools import product

import pytest

import pace_pl as pace
from pace_pl.dynamics.event import Event
from pace_pl.dynamics.rocof import MaxRocof
from pace_pl.dynamics.stability import check_stability
from tests.dynamics.oracle import stock

MACHINES = {1: (5, 0.3, 400), 2: (4, 0.3, 150), 3: (3, 0.3, 100), 6: (2, 0.3, 100), 8: (6, 0.3, 50)}
GROUPS = [[1, 2, 3, 8], [6]]


@pytest.fixture(scope="module")
def every_split():
    """case14, and the cut and steepest slope at 60 Hz of each of its splits, from the branches."""
    grid = pace.load_grid("case14")
    problem, free, splits = pace.Problem(grid, GROUPS), [4, 5, 7, 9, 10, 11, 12, 13, 14], []
    energies = [sum(MACHINES[bus][0] * MACHINES[bus][2] for bus in group) for group in GROUPS]
    for sides in product((0, 1), repeat=len(free)):
        first = {*GROUPS[0], *(bus for bus, side in zip(free, sides, strict=True) if side)}
        if not problem.broken_rules([first, set(range(1, 15)) - first]):
            cut = [b for b in grid.branches if (b.from_bus in first) != (b.to_bus in first)]
            sent = sum(b.transfer_mw if b.from_bus in first else -b.transfer_mw for b in cut)
            splits.append((sum(b.flow_mw for b in cut), 60 * abs(sent) / (2 * min(energies))))
    return grid, splits


@pytest.mark.parametrize(("limit", "hertz"), [(9, 60), (5, 60), (4, 60), (4, 50), (2.5, 60)])
def test_the_optimum_is_that_of_brute_force(every_split, limit, hertz):
    grid, splits = every_split
    rule = MaxRocof(limit, machines=MACHINES, hertz=hertz)
    result = pace.solve(pace.Problem(grid, GROUPS, rules=[rule]), method="exact", check=False)
    least = min(cut for cut, slope in splits if slope * hertz / 60 <= limit)
    assert result.cut_mw == pytest.approx(least)
    assert (least > min(splits)[0]) == (limit < 9)


def test_where_no_split_exists_the_nearest_limit_is_named(every_split):
    grid, splits = every_split
    nearest = min(slope for _, slope in splits)
    with pytest.raises(pace.InfeasibleError, match="rocof rule cannot be met") as caught:
        rule = MaxRocof(nearest / 2, machines=MACHINES)
        pace.solve(pace.Problem(grid, GROUPS, rules=[rule]), method="exact")
    named = float(str(caught.value).split("at most ")[-1].split()[0])
    assert named == pytest.approx(nearest, abs=0.01)


def test_the_rule_foretells_the_simulated_slope(kundur, kundur_dyr):
    areas = [[1, 2, 5, 6, 7], [3, 4, 8, 9, 10]]
    sent = sum(b.transfer_mw for b in kundur.branches if (b.from_bus, b.to_bus) == (7, 8))
    slopes = MaxRocof(1, dynamics=kundur_dyr).slopes(kundur, areas)
    assert slopes == pytest.approx([30 * sent / (1800 * 6.5), -30 * sent / (1800 * 6.175)])
    found = check_stability(kundur, Event(kundur_dyr, 8, 0.001, duration=1.1), areas)
    for island, slope in zip(found.islands, slopes, strict=True):
        assert 0.3 < island.rocof_hz_per_s / slope < 1.1  # the loads follow the voltage, and help


def test_inertias_are_read_beside_models_that_andes_lacks():
    grid = pace.load_grid(stock("nordic44/N44_BC.raw"))
    upper, lower = MaxRocof(25, dynamics=stock("nordic44/N44_BC.dyr")).rows(grid)
    hosts = {bus for bus, amount in upper.amounts.items() if amount + lower.amounts[bus] < -1}
    assert hosts == {unit.bus for unit in grid.generators if unit.in_service}


def test_estimated_inertias_give_a_warning(nine):
    with pytest.warns(pace.PaceWarning, match="H = 4 s, for bus 2, 3. The RoCoF rule rests"):
        MaxRocof(1, machines={1: 5}).rows(nine)


@pytest.mark.parametrize("limit", [0, -1, float("nan"), float("inf"), "1", True])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(pace.InputError, match="must be a number above 0"):
        MaxRocof(limit)
