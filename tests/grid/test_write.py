import json

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.io.matpower.mat_file import mat_file
from pace_pl.grid.io.write import split_grid_file
from pace_pl.grid.model import Grid
from tests.grid.models import RING, case_of, flows
from tests.reference import CASES

HALVES = {10: 0, 20: 0, 35: 1, 40: 1}


@pytest.mark.parametrize("suffix", [".m", ".mat", ".json"])
def test_a_case_comes_back_split_in_its_own_format(ring, save, suffix):
    fields = ring.source.fields
    as_json = json.dumps(fields, default=np.ndarray.tolist)
    content = {".m": RING, ".mat": mat_file(fields), ".json": as_json}[suffix]
    grid = load_grid(save(content, "2 rings" + suffix))
    name, written = split_grid_file(grid, grid.branches_between(HALVES))
    split = load_grid(save(written, name))
    assert name == "grid_2_rings_split" + suffix
    assert [branch.index for branch in split.branches] == [1, 3]
    assert flows(split) == pytest.approx([60, 50], abs=0.5)
    assert (split.buses, split.notes) == (ring.buses, ())


def test_only_statuses_and_slacks_change_and_pypower_solves_it(save):
    grid, islands = load_grid("case_RTS_GMLC"), CASES["case_RTS_GMLC"]["islands"]
    opened = grid.branches_between({bus: k for k, buses in enumerate(islands) for bus in buses})
    name, content = split_grid_file(grid, opened)
    before, after = grid.source.fields, load_grid(save(content, name)).source.fields
    assert before.keys() == after.keys()
    for field in before.keys() - {"bus", "branch"}:
        np.testing.assert_array_equal(after[field], before[field])
    assert np.argwhere(after["branch"] != before["branch"]).tolist() == [
        [branch.index - 1, 10] for branch in opened
    ]
    slacks = set(after["bus"][after["bus"][:, 1] == 3, 0])
    assert [len(slacks & set(buses)) for buses in islands] == [1, 1, 1]
    tables = {field: after[field] for field in ("version", "baseMVA", "bus", "gen", "branch")}
    assert runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0))[1]


def test_converted_units_are_not_converted_twice(save):
    grid = load_grid("case69")
    name, content = split_grid_file(grid, ())
    assert flows(load_grid(save(content, name))) == flows(grid)


def test_a_name_cannot_become_code(save):
    case = case_of({2: 10}, {1: 0}, [(1, 2, 0.1)]) | {"bus_name": ["a'};\nmpc.baseMVA = 1; %", "b"]}
    name, content = split_grid_file(load_grid(case), ())
    split = load_grid(save(content, name))
    assert (split.source.fields["baseMVA"], split.buses[0].name) == (100, "a'}; mpc.baseMVA = 1; %")


@pytest.mark.parametrize(("p_max", "message"), [(900, "redispatched"), (10, "load shedding")])
def test_an_island_that_its_slack_cannot_carry(save, p_max, message):
    lines = [(1, 2, 0.01), (2, 3, 0.01), (3, 4, 0.4)]
    case = case_of({3: 400}, {1: 0, 3: 0, 4: 0}, lines)
    case["gen"][1:, 8] = p_max, 901
    grid = load_grid(case)
    with pytest.warns(PaceWarning, match=message):
        name, content = split_grid_file(grid, grid.branches_between({1: 0, 2: 0, 3: 1, 4: 1}))
    flow = "ac" if p_max == 900 else "dc"
    assert load_grid(save(content, name), flow=flow).generators[1].p_mw == 200 * (p_max == 900)


def test_a_grid_built_by_hand_has_no_file():
    with pytest.raises(InputError, match="built by hand"):
        split_grid_file(Grid("g", (), (), ()), ())
