from dataclasses import replace

import numpy as np
import pytest

from pace_pl.dynamics.grouping import swing_groups
from pace_pl.dynamics.swings import Swings
from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.problem import Problem

TIMES = np.linspace(0, 3, 181)


def swinging(grid, speeds, starts=0.0, times=TIMES, failure=None):
    """Machines, by bus, whose angles move at steady rates."""
    angles = starts + np.outer(times, list(speeds.values()))
    whole = (tuple(bus.number for bus in grid.buses),)
    buses, energies = np.array(list(speeds)), np.ones(len(speeds))
    return Swings(times, angles, 0 * angles + 60, buses, energies, whole, failure=failure)


@pytest.fixture(scope="module")
def grid():
    return load_grid("case14")


def test_machines_are_grouped_by_their_motion_and_not_by_where_they_start(grid):
    swings = swinging(grid, {1: 0, 2: 5, 3: 100, 6: 300, 8: 310}, np.array([80, 0, 0, 0, 80]))
    assert swing_groups(grid, swings, 3).groups == ((1, 2), (3,), (6, 8))
    assert Problem(grid, swing_groups(grid, swings, 2)).groups == ((1, 2, 3), (6, 8))


def test_a_machine_that_cannot_be_joined_to_its_group_is_left_out():
    """In case39, buses 33 and 34 share the one way out, through bus 19."""
    grid = load_grid("case39")
    speeds = {bus: 200.0 * (bus in (30, 37, 33)) for bus in range(30, 40)}
    with pytest.warns(PaceWarning, match="conflicts with"):
        found = swing_groups(grid, swinging(grid, speeds), 2)
    assert len({33, 34} & set(found.left_out)) == 1
    assert len(found.left_out) <= 2


def test_a_group_is_not_grown_from_a_machine_that_is_cut_off_from_it(grid):
    """Bus 8 is reached only through bus 7, which is given to the other group."""
    moved = [replace(unit, bus=7) if unit.bus == 6 else unit for unit in grid.generators]
    swings = swinging(grid, {1: 0, 2: 0, 3: 0, 7: 200, 8: 0})
    with pytest.warns(PaceWarning, match="conflicts with"):
        found = swing_groups(replace(grid, generators=tuple(moved)), swings, 2)
    assert (found.groups, found.left_out) == (((1, 2, 3), (7,)), (8,))


def test_a_wide_grid_is_not_out_of_step_at_rest(grid):
    starts = np.array([0, 170])
    assert swinging(grid, {1: 0, 8: 10}, starts).stable is True
    assert swinging(grid, {1: 0, 8: 100}, starts).lost_step_s(0) == pytest.approx(1.8, abs=0.02)


def test_step_that_was_lost_before_a_failure_stays_lost(grid):
    assert swinging(grid, {1: 0, 8: 100}, failure="stopped").stable is False
    assert swinging(grid, {1: 0, 8: 10}, failure="stopped").stable is None


@pytest.mark.parametrize("islands", [1, 3, 2.5])
def test_the_number_of_groups_is_checked(grid, islands):
    with pytest.raises(InputError, match="from 2 to 2"):
        swing_groups(grid, swinging(grid, {1: 0, 8: 10}), islands)


def test_a_run_that_failed_at_once_gives_no_groups(grid):
    swings = swinging(grid, {1: 0, 8: 10}, times=TIMES[:5], failure="stopped converging")
    with pytest.raises(InputError, match="stopped converging, too soon"):
        swing_groups(grid, swings, 2)
