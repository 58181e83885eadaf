"""Outages and scaled loads, against PYPOWER and pandapower on a model changed by hand."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pypower.api import ppoption, runpf
from pytest import approx

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.changes import scale_loads, take_out
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.io.write import split_grid_file
from pace_pl.grid.lookup import find_elements, label
from pace_pl.grid.model import Grid
from tests.grid.models import FAULTS, chain_net, flows, substation


@pytest.fixture(scope="module")
def rts():
    return load_grid("case24_ieee_rts")


def tables_of(grid):
    return {key: copy.copy(grid.source.fields[key]) for key in ("baseMVA", "bus", "gen", "branch")}


def pypower_flows(case):
    solved, converged = runpf(case | {"version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0))
    branch = solved["branch"]
    assert converged
    return np.abs(branch[branch[:, 10] > 0][:, [13, 15]]).mean(axis=1).tolist()


def test_outages_give_the_flows_of_the_case_without_them(rts):
    before, case = flows(rts), tables_of(rts)
    case["branch"][[3, 25], 10] = case["gen"][8, 7] = 0
    grid = take_out(rts, "2-4, 15-21:2, gen:9")
    assert flows(grid) == approx(pypower_flows(case), abs=1e-5)
    assert grid.outages == ("branch:4", "branch:26", "gen:9")
    assert not grid.generators[8].in_service and "gen 9 (bus 7)" in grid.notes[-1]
    assert (grid.origin, grid.packaged_case) == (rts.origin, rts.packaged_case)
    assert flows(rts) == before and rts.source.fields["branch"][:, 10].all()


def test_outages_add_up_and_can_be_replayed(rts, save):
    grid = take_out(take_out(rts, "15-21:1"), "15-21:1")
    again = take_out(rts, grid.outages)
    assert grid.outages == ("branch:25", "branch:26") and again.branches == grid.branches
    name, content = split_grid_file(grid, ())
    assert load_grid(save(content, name)).branches == grid.branches


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("21-15", ["branch:25", "branch:26"]),
        (" 15 – 21 : 2 ;Branch 26,", ["branch:26"]),
        ([(2, 4), "gen:3"], ["branch:4", "gen:3"]),
        ("gen@7", ["gen:9", "gen:10", "gen:11"]),
        ([], []),
    ],
)
def test_ways_to_name_elements(rts, spec, expected):
    assert list(map(label, find_elements(rts, spec))) == expected


def test_elements_by_name_and_by_value():
    grid = load_grid(substation())
    found = find_elements(grid, ["t1", "B11-B12", grid.generators[1], "Q40,trafo3w:2"])
    assert list(map(label, found)) == ["trafo3w:2", "line:9", "gen:0", "switch:40"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("1-4", "Bus 1 is joined to 2, 3, 5"),
        ("1-99", "unknown bus 99"),
        ("15-21:3", "has 2 in service"),
        ("branch:0", "between 1 and 38"),
        ("line:3", "only branch, gen"),
        ("gen@3", "no unit in service"),
        ("7", "names no single branch"),
        ("", "names no single branch"),
        ((2, 4), r"\[\(4, 5\)\]"),
        (None, "names no branch"),
    ],
)
def test_an_element_that_cannot_be_found(rts, spec, message):
    with pytest.raises(InputError, match=message):
        take_out(rts, spec)


def test_what_an_outage_cuts_off_or_overloads_is_told(rts):
    with pytest.warns(PaceWarning, match="cut off bus 7, with 125 MW of load and 240 MW of gen"):
        assert take_out(rts, "7-8").pieces[1] == {7}
    with pytest.warns(PaceWarning, match="above its limit of 197 MW"):
        take_out(rts, "gen@18")


def test_grids_that_cannot_be_solved_again(rts):
    with pytest.raises(InputError, match="With its loads scaled: The AC power flow"):
        scale_loads(rts, 30)
    with pytest.raises(InputError, match="no impedances"):
        take_out(Grid("g", rts.buses, rts.branches, rts.generators), "2-4")
    pp.runpp(net := chain_net(), numba=False)
    with pytest.raises(InputError, match="no longer hold"):
        take_out(load_grid(net, flow="stored"), "gen:0")
    for factors in ({99: 1}, {1: -1}, {1: np.nan}, "1"):
        with pytest.raises(InputError, match="load factor"):
            scale_loads(rts, factors)


def test_a_switch_of_a_case_can_go_out():
    grid = take_out(load_grid(FAULTS / "extra_tables.m"), "1-4")
    assert grid.outages == ("switch:1",) and flows(grid)[2] == approx(40, abs=0.1)


def test_outages_in_a_net():
    net = substation()
    grid = take_out(load_grid(net), "switch:42,gen:0,sgen:0")
    net.switch.loc[42, "closed"] = net.gen.loc[0, "in_service"] = False
    net.sgen["in_service"] = False
    assert grid.branches == load_grid(net).branches and len(grid.outages) == 3


@pytest.mark.filterwarnings("ignore::pace_pl.errors.PaceWarning")
@pytest.mark.parametrize("outage", ["ext_grid:0", "line:0"])
def test_a_net_that_loses_its_slack_takes_its_largest_gen(outage):
    grid = take_out(load_grid(chain_net()), outage)
    assert grid.generators[1].p_mw == approx(35, abs=0.1)
    assert "A slack bus is missing, so bus 2 is used." in grid.notes


def test_scaled_loads_give_the_flows_of_the_scaled_case(rts):
    case = tables_of(rts)
    case["bus"][[2, 17], 2:4] *= [[1.2], [0]]
    assert flows(scale_loads(rts, {3: 1.2, 18: 0})) == approx(pypower_flows(case), abs=1e-5)


def test_every_kind_of_load_in_a_net_is_scaled():
    net = chain_net()
    pp.create_motor(net, 1, 2, 0.9)
    pp.create_ward(net, 1, 1, 0.5, 0.3, 0.1)
    pp.create_asymmetric_load(net, 3, 1, 2, 3)
    pp.create_storages(net, [3, 3], [2, -1], 10)
    grid = load_grid(net)
    scaled = scale_loads(grid, 1.5)
    for old, new in zip(grid.buses, scaled.buses, strict=True):
        assert (new.load_mw, new.load_mvar) == approx((1.5 * old.load_mw, 1.5 * old.load_mvar))
    assert scaled.generators[0].p_mw - grid.generators[0].p_mw == approx(46 / 2, abs=0.3)
