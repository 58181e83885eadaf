"""Each plan is applied to the user's own model, and solved by PYPOWER or pandapower."""

import copy

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen
from pypower.ppoption import ppoption
from pypower.runpf import runpf
from pytest import approx

from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.ac_check.baseline import baseline_of
from pace_pl.islanding.ac_check.check import check_islands
from pace_pl.islanding.ac_check.dispatch import Response
from pace_pl.islanding.ac_check.power_flow import PowerFlow
from tests.islanding.ac_check.cases import best_islands


def island_case(grid, buses, check):
    """The island's rows of the case, with the plan applied."""
    case = {name: np.array(grid.source.fields[name]) for name in ("bus", "gen", "branch")}
    bus, gen, branch = case.values()
    whole = runpf(case | {"version": "2", "baseMVA": 100.0}, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    gen[:, idx_gen.PG] = whole["gen"][:, idx_gen.PG]
    for limit, wider in ((idx_gen.QMAX, np.maximum), (idx_gen.QMIN, np.minimum)):
        gen[:, limit] = wider(gen[:, limit], whole["gen"][:, idx_gen.QG])
    for move in check.redispatch:
        gen[move.index - 1, [idx_gen.PG, idx_gen.GEN_STATUS]] = move.after_mw, not move.tripped
    for change in check.set_points:
        gen[gen[:, 0] == change.bus, idx_gen.VG] = change.after_pu
    for shed in check.shedding:
        bus[bus[:, 0] == shed.bus, idx_bus.PD : idx_bus.QD + 1] *= 1 - shed.shed_mw / shed.load_mw
    bus[bus[:, idx_bus.BUS_TYPE] == idx_bus.REF, idx_bus.BUS_TYPE] = idx_bus.PV
    return {
        "bus": bus[np.isin(bus[:, 0], buses)],
        "gen": gen[np.isin(gen[:, 0], buses) & (gen[:, idx_gen.GEN_STATUS] > 0)],
        "branch": branch[np.isin(branch[:, :2], buses).all(axis=1)],
        "version": "2",
        "baseMVA": 100.0,
    }


def solve_within_reactive_limits(case):
    """PYPOWER's power flow, fixing the MVAr of the bus furthest past its limit each time."""
    bus, gen = case["bus"], case["gen"]
    at = np.searchsorted(bus[:, 0], gen[:, 0])
    least, most = (np.bincount(at, gen[:, q], len(bus)) for q in (idx_gen.QMIN, idx_gen.QMAX))
    while True:
        holding = np.flatnonzero(np.isin(bus[:, 0], gen[:, 0]) & (bus[:, 1] != idx_bus.PQ))
        bus[holding, 1] = idx_bus.PV
        bus[holding[0], 1] = idx_bus.REF
        solved, converged = runpf(copy.deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0))
        assert converged
        mvar = np.bincount(at, solved["gen"][:, idx_gen.QG], len(bus))
        beyond = (mvar - mvar.clip(least, most))[holding]
        if np.abs(beyond).max() < 1e-3:
            return solved
        worst = np.abs(beyond).argmax()
        units = at == holding[worst]
        gen[units, idx_gen.QG] = gen[units, idx_gen.QMAX if beyond[worst] > 0 else idx_gen.QMIN]
        bus[holding[worst], 1] = idx_bus.PQ


@pytest.mark.parametrize(
    "name", ["case9", "case14", "case24_ieee_rts", "case39", "case57", "case118"]
)
def test_pypower_reaches_the_reported_state(name):
    grid = load_grid(name)
    islands = best_islands(grid)
    for buses, check in zip(islands, check_islands(grid, islands), strict=True):
        case = island_case(grid, buses, check)
        planned, gen = case["gen"][:, idx_gen.PG].copy(), case["gen"]
        assert (gen[:, idx_gen.PMIN] - 1e-6 <= planned).all()
        assert (planned <= gen[:, idx_gen.PMAX] + 1e-6).all()
        assert not check.shed_mw or planned == approx(gen[:, idx_gen.PMAX])
        solved = solve_within_reactive_limits(case)
        bus, branch = solved["bus"], solved["branch"]
        assert solved["gen"][:, idx_gen.PG] == approx(planned, abs=1e-3)  # the slack adds nothing
        assert check.losses_mw == approx(planned.sum() - bus[:, idx_bus.PD].sum(), abs=1e-3)
        size = bus[:, idx_bus.VM]
        assert (check.lowest_pu, check.highest_pu) == approx((size.min(), size.max()), abs=1e-5)
        outside = np.abs(size - size.clip(bus[:, idx_bus.VMIN], bus[:, idx_bus.VMAX])) > 1e-4
        assert {v.bus for v in check.voltages + check.earlier_voltages} == set(bus[outside, 0])
        rated = branch[branch[:, idx_brch.RATE_A] > 0]
        mva = np.hypot(rated[:, [idx_brch.PF, idx_brch.PT]], rated[:, [idx_brch.QF, idx_brch.QT]])
        percent = 100 * mva.max(axis=1) / rated[:, idx_brch.RATE_A]
        reported = sorted(o.loading_percent for o in check.overloads + check.earlier_overloads)
        assert reported == approx(sorted(percent[percent > 100.01]), abs=1e-2)


def test_pypower_agrees_that_the_shedding_against_collapse_is_enough():
    grid = load_grid("case300")
    islands = best_islands(grid)
    checked = zip(islands, check_islands(grid, islands), strict=True)
    ((buses, check),) = (pair for pair in checked if pair[1].collapses)
    case = island_case(grid, buses, check)
    planned = case["gen"][:, idx_gen.PG].copy()
    solved = solve_within_reactive_limits(case)
    assert solved["gen"][:, idx_gen.PG] == approx(planned, abs=1e-3)
    assert solved["bus"][:, idx_bus.VM].min() == approx(check.lowest_pu, abs=1e-5)
    assert check.shed_share < 0.03  # an equal share would be 10%


@pytest.mark.parametrize("name", ["case14", "case30", "case89pegase", "case300"])
def test_a_grid_left_whole_needs_nothing(name):
    grid = load_grid(name)
    (check,) = check_islands(grid, [[bus.number for bus in grid.buses]])
    assert check.passed and not check.set_points
    assert all(v.voltage_pu == approx(v.before_pu, abs=5e-3) for v in check.earlier_voltages)


@pytest.mark.parametrize("by_current", [False, True])
def test_gradients_match_finite_differences(by_current):
    network = baseline_of(load_grid("case30")).network
    flow, slack = PowerFlow(network, by_current=by_current), Response(network).control.slack
    voltage, count = flow.stored_voltage, len(network.bus)
    step = np.random.default_rng(0).normal(size=2 * count) * 1e-8
    step[slack] = 0
    moved = (np.abs(voltage) + step[count:]) * np.exp(1j * (np.angle(voltage) + step[:count]))
    power = (flow.power(moved) - flow.power(voltage)) / network.base_mva
    predicted = flow.jacobian(voltage, np.zeros(count), slack) @ step
    assert predicted == approx(np.append(power.real, power.imag), abs=1e-11)
    loaded = flow.loading(voltage) > 1
    change = (flow.loading(moved) - flow.loading(voltage))[loaded]
    assert (flow.loading_gradient(voltage, slack) @ step)[loaded] == approx(change, abs=1e-8)


def substation_net():
    """Two towns behind a three-winding transformer, with a bus coupler and a solar plant."""
    import pandapower as pp

    net = pp.create_empty_network()
    hv, bar, far = (pp.create_bus(net, 110, index=i) for i in (10, 11, 12))
    mv, town = (pp.create_bus(net, 20, index=i, name=f"Town {i}") for i in (20, 21))
    lv = pp.create_bus(net, 10, index=30)
    pp.create_ext_grid(net, hv, vm_pu=1.02)
    pp.create_switch(net, hv, bar, "b")
    pp.create_line(net, bar, far, 20, "149-AL1/24-ST1A 110.0")
    pp.create_transformer3w(net, far, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_line(net, mv, town, 3, "NA2XS2Y 1x95 RM/25 12/20 kV", index=7, name="Town cable")
    pp.create_gen(net, mv, 2, vm_pu=1.0, max_p_mw=9, min_p_mw=0)
    pp.create_sgen(net, mv, 2)
    pp.create_load(net, town, 14, 3)
    pp.create_load(net, lv, 5, 1)
    pp.create_gen(net, lv, 1, vm_pu=1.0, max_p_mw=3, min_p_mw=0)
    net.line.loc[7, "max_i_ka"] = 0.2
    return net


@pytest.mark.parametrize(
    "islands",
    [[[10, 11, 12, 30], [20, 21]], [[10, 11, 12], [20, 21, 30]], [[10], [11, 12, 20, 21, 30]]],
)
def test_pandapower_reaches_the_reported_state(islands):
    import pandapower as pp

    from pace_pl.grid.io.pandapower.write import split_net

    grid = load_grid(substation_net())
    checks = check_islands(grid, islands)
    island_of = {bus: k for k, buses in enumerate(islands) for bus in buses}
    net = split_net(grid.source, grid.branches_between(island_of), [])
    for check in checks:
        for shed in check.shedding:
            net.load.loc[net.load.bus == shed.bus, "scaling"] = 1 - shed.shed_mw / shed.load_mw
        for move in check.redispatch:
            net[move.element].loc[move.index, "p_mw"] = move.after_mw
        for change in check.set_points:
            net.gen.loc[net.gen.bus == change.bus, "vm_pu"] = change.after_pu
    pp.runpp(net, numba=False)
    for buses, check in zip(islands, checks, strict=True):
        size = net.res_bus.vm_pu[buses]
        assert (check.lowest_pu, check.highest_pu) == approx((size.min(), size.max()), abs=1e-5)
        for move in check.redispatch:
            assert net[f"res_{move.element}"].p_mw[move.index] == approx(move.after_mw, abs=1e-4)
    assert checks[1].shed_mw > 3
    (over,) = checks[1].overloads + checks[1].earlier_overloads
    assert (over.element, over.index, over.name) == ("line", 7, "Town cable")
    assert over.loading_percent == approx(net.res_line.loading_percent[7], abs=1e-3)
