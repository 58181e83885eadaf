from dataclasses import replace

import pandapower as pp
import pytest
from pandapower import networks

from pace_pl.errors import InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Branch, Bus, Generator, Grid
from pace_pl.islanding.margins import Margin, exchange_by_bus, margins, reserve_by_bus
from pace_pl.records import from_plain, to_plain
from tests.grid.models import FAULTS
from tests.reference import CASES

GRID = Grid(
    "two",
    (Bus(1, load_mw=30, load_mvar=5), Bus(2, load_mw=-4)),
    (),
    (Generator(1, 20, 50, 15), Generator(1, 7, 100, 40, in_service=False)),
)


def test_matches_the_published_margins():
    name = "case_RTS_GMLC"
    found = margins(load_grid(name), CASES[name]["islands"], count_offline=True)
    assert [m.delta_p_mw for m in found] == pytest.approx([3948.9, 730.3, 1320.6], abs=0.05)
    assert [m.delta_q_mvar for m in found] == pytest.approx([834, 1011, 821], abs=0.5)


def test_offline_units_add_capacity_on_request_and_never_output():
    assert margins(GRID, [[1], [2]]) == (
        Margin(1, 30, 5, 20, 50, 15, 20, 10, -10),
        Margin(1, -4, 0, 0, 0, 0, 4, 0, 4),
    )
    assert margins(GRID, [[1]], count_offline=True) == (
        Margin(1, 30, 5, 20, 150, 55, 120, 50, -10),
    )


def test_refuses_an_unknown_bus():
    with pytest.raises(InputError, match="unknown bus 3"):
        margins(GRID, [[1, 3]])


def linked_net():
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 110, index=[1, 2, 3, 4])
    pp.create_ext_grid(net, 1, max_p_mw=200)
    pp.create_gen(net, 3, 30, max_p_mw=45)
    pp.create_loads(net, [2, 4], [60, 25])
    for bus in (1, 2, 3):
        pp.create_line_from_parameters(net, bus, bus + 1, 10, 0.1, 0.4, 9, 0.6)
    pp.create_dcline(net, 4, 2, 30, 0, 0, 1, 1)
    return net


@pytest.mark.parametrize("source", [lambda: FAULTS / "dc_margin.m", linked_net])
def test_margins_count_dc_links(source):
    grid = load_grid(source())
    first, second = margins(grid, [[1, 2], [3, 4]])
    assert (second.imbalance_mw, second.delta_p_mw) == pytest.approx((-25, -10))
    assert (first.link_mw, second.link_mw) == pytest.approx((30, -30))
    assert reserve_by_bus(grid) == pytest.approx({1: 200, 2: -30, 3: 45, 4: -55})
    exchange = exchange_by_bus(grid)
    assert exchange[3] + exchange[4] == pytest.approx(-25, abs=0.5)


def test_shunt_consumption_stands_beside_the_margin():
    grid = load_grid("case145")
    (whole,) = margins(grid, [[bus.number for bus in grid.buses]])
    losses = grid.source.solved.branch[:, [13, 15]].sum()
    assert whole.shunt_mw == pytest.approx(whole.imbalance_mw - losses)
    assert whole.shunt_mw > 70_000
    assert whole.delta_p_mw == whole.p_max_mw - whole.load_mw


def test_exchange_is_each_bus_injection_through_switches_and_three_windings():
    net = networks.example_multivoltage()
    exchange = exchange_by_bus(load_grid(net, flow="dc"))
    pp.rundcpp(net, numba=False)
    drawn = net.res_bus.p_mw.copy()
    assert exchange == pytest.approx((-drawn).to_dict(), abs=1e-6)


def test_exchange_needs_signed_flows():
    with pytest.raises(InputError, match="branch 1-2 has no direction"):
        exchange_by_bus(replace(GRID, branches=(Branch(1, 2, 5.0),)))
    signed = replace(GRID, branches=(Branch(1, 2, 5.0, transfer_mw=-5.0), Branch(1, 2, 0.0)))
    assert exchange_by_bus(signed) == {1: -5, 2: 5}


def test_records_without_signed_flows_equal_those_read_again():
    grid = load_grid(FAULTS / "dc_margin.m")
    added = ("transfer_mw", "link_mw", "link_mvar", "shunt_mw")
    for item in (*grid.buses, *grid.branches):
        stored = {key: value for key, value in to_plain(item).items() if key not in added}
        assert from_plain(type(item), stored) == item
