"""A plain power flow of the plan file, in PYPOWER or pandapower, must give the checked state."""

import numpy as np
import pandapower as pp
import pytest
from pypower.api import ppoption, runpf
from pytest import approx

from pace_pl.errors import PaceWarning
from pace_pl.grid.io.builtin import BUILTIN_CASES
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.io.matpower.statements import read_case_fields
from pace_pl.grid.io.write import plan_grid_file, split_grid_file
from pace_pl.islanding.ac_check.check import check_islands
from tests.grid.models import FAULTS, case_of, chain_net, substation
from tests.islanding.ac_check.cases import best_islands

UP_TO_300 = [name for name in BUILTIN_CASES if name not in ("case1354pegase", "case2869pegase")]


def opening(grid, islands):
    return grid.branches_between({bus: k for k, buses in enumerate(islands) for bus in buses})


def plan_of(grid, islands):
    checks = check_islands(grid, islands)
    points = [check.operating_point for check in checks if check.converged]
    return checks, plan_grid_file(grid, opening(grid, islands), points)[1].decode()


def pypower_solution(text):
    fields = read_case_fields(text, "plan")
    case = {key: fields[key] for key in ("bus", "gen", "branch")}
    options = ppoption(VERBOSE=0, OUT_ALL=0)
    solved, converged = runpf(case | {"version": "2", "baseMVA": fields["baseMVA"].item()}, options)
    assert converged
    return solved


def assert_pypower_agrees(grid, islands):
    checks, text = plan_of(grid, islands)
    bus, gen = (pypower_solution(text)[table] for table in ("bus", "gen"))
    found = dict(bus[:, [0, 7]].tolist())
    for buses, check in zip(islands, checks, strict=True):
        if not check.converged:
            assert (bus[np.isin(bus[:, 0], buses), 1] == 4).all()
            continue
        voltages = {state.bus: state.voltage_pu for state in check.operating_point.buses}
        assert {n: found[n] for n in buses} == approx(voltages, abs=1e-6)
        assert min(voltages.values()) == approx(check.lowest_pu)
        units = gen[np.isin(gen[:, 0], buses) & (gen[:, 7] > 0)]
        assert (units[:, 9] - 1e-3 <= units[:, 1]).all() and (
            units[:, 1] <= units[:, 8] + 1e-3
        ).all()
        for move in check.redispatch:
            assert gen[move.index - 1, 1] == approx(move.after_mw, abs=1e-3)
    return checks, bus


@pytest.mark.filterwarnings("ignore:The plan file leaves out")
@pytest.mark.parametrize("name", UP_TO_300)
def test_the_plan_of_a_built_in_grid(name):
    grid = load_grid(name)
    checks, bus = assert_pypower_agrees(grid, best_islands(grid))
    shed = sum(s.shed_mw for check in checks for s in check.shedding if not s.element)
    assert bus[:, 2].clip(0).sum() == approx(sum(max(b.load_mw, 0) for b in grid.buses) - shed)


@pytest.mark.parametrize(
    ("name", "islands"),
    [
        ("pump_dropped", [[1, 2], [3, 4]]),
        ("dc_margin", [[1, 2], [3, 4]]),
        ("slack_over_limit", [[1, 2], [3, 4, 5]]),
        ("extra_tables", [[1, 2], [3, 4]]),
        ("extra_tables", [[1, 4], [2, 3]]),
    ],
)
def test_the_plan_of_an_awkward_case(name, islands):
    assert_pypower_agrees(load_grid(FAULTS / f"{name}.m"), islands)


def test_an_island_without_a_solution_is_out_of_service_and_other_pieces_stay():
    lines = [(1, 2, 0.1), (2, 3, 0.1), (7, 8, 0.1)]
    grid = load_grid(case_of({2: 10, 3: 10, 8: 5, 9: 1}, {1: 0, 7: 2}, lines))
    with pytest.warns(PaceWarning, match="leaves out bus 3"):
        _, bus = assert_pypower_agrees(grid, [[1, 2], [3]])
    assert bus[:, 1].tolist() == [3, 1, 4, 3, 1, 4] and bus[4, 2] == 5
    assert pypower_solution(split_grid_file(grid, ())[1].decode())["gen"][1, 1] == approx(5)


def crowded_chain():
    net = chain_net()
    net.load.loc[1, ["p_mw", "q_mvar"]] = 70, 5
    pp.create_storage(net, 3, 4, 100, min_p_mw=-10, max_p_mw=10)
    pp.create_storage(net, 3, 3, 100)
    pp.create_gen(net, 2, -5)
    pp.create_motor(net, 3, 2, 0.9)
    pp.create_asymmetric_sgen(net, 3, 1, 1, 2)
    pp.create_dcline(net, 1, 3, 4, 1, 0, 1.0, 0.995)
    return net


def inverters_only():
    net = chain_net()
    net.gen["in_service"] = False
    pp.create_sgen(net, 2, 9, max_p_mw=30, min_q_mvar=-9, max_q_mvar=9)
    return net


def two_external_grids():
    net = chain_net()
    pp.create_ext_grid(net, 1, 1.001, 0.1)
    pp.set_user_pf_options(net, distributed_slack=True)
    return net


def with_a_ward():
    net = chain_net()
    net.line["length_km"] = 60.0
    pp.create_xward(net, 3, 12, 6, 0.2, 0.1, 1, 30, 1.0)
    return net


@pytest.mark.parametrize(
    ("make", "first"),
    [
        (crowded_chain, {0, 1}),
        (inverters_only, {0, 1}),
        (two_external_grids, {0, 1}),
        (substation, {3, 5, 6, 8}),
        (substation, {20, 21}),
        (with_a_ward, {0, 1}),
    ],
)
@pytest.mark.filterwarnings("error::pace_pl.errors.PaceWarning")
def test_the_plan_of_a_net(make, first):
    grid = load_grid(make())
    checks, text = plan_of(grid, [first, {bus.number for bus in grid.buses} - first])
    net = pp.from_json_string(text)
    pp.runpp(net, numba=False)
    for point in (check.operating_point for check in checks):
        found = net.res_bus.vm_pu[[state.bus for state in point.buses]].tolist()
        assert found == approx([state.voltage_pu for state in point.buses], abs=1e-4)
        for unit in (unit for unit in point.units if unit.element in ("gen", "ext_grid")):
            assert net[f"res_{unit.element}"].p_mw[unit.index] == approx(unit.p_mw, abs=5e-3)


def test_a_plan_that_pandapower_solves_differently_says_so():
    net = chain_net()
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    net.load.loc[1, "q_mvar"], net.line.loc[2, "length_km"] = 25, 150
    net.gen["max_p_mw"] = 5.0
    with pytest.warns(PaceWarning, match="from the checked voltages"):
        plan_of(load_grid(net), [[0, 1], [2, 3]])
