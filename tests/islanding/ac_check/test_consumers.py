"""Units that consume: pumps and dispatchable loads are load, and storage is not."""

import pandapower as pp
import pytest
from pytest import approx

from pace_pl.errors import InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.ac_check.check import check_islands
from tests.grid.models import FAULTS, case_of, chain_net
from tests.islanding.ac_check.cases import best_islands, check_alone, line, unit


def outputs(check):
    return {move.index: move.after_mw for move in check.redispatch}


def test_a_load_given_as_a_negative_generator_counts_as_shed():
    sound, short = check_islands(load_grid(FAULTS / "pump_dropped.m"), [[1, 2], [3, 4]])
    (shed,) = short.shedding
    assert (shed.bus, shed.element, shed.index, shed.load_mw) == (4, "gen", 3, 60)
    assert short.shed_mw == shed.shed_mw == approx(50, abs=0.02)
    assert short.load_mw == 70 and short.secure and not short.passed and sound.passed


def test_a_pump_keeps_running_while_any_unit_has_headroom():
    units = [unit(1, 10, most=100), unit(2, -60, least=-80, most=500)]
    check = check_alone([0, 30], units, [line(1, 2)])
    assert check.passed and outputs(check) == approx({1: 90})


def test_a_pump_stops_and_generates_before_other_load_is_shed():
    units = [unit(1, 10, most=20), unit(2, -60, least=-60, most=30)]
    check = check_alone([0, 70], units, [line(1, 2)])
    assert outputs(check) == approx({1: 20, 2: 30})
    assert [(s.element, s.shed_mw) for s in check.shedding] == [("gen", 60), ("", approx(20))]


def test_a_pump_is_not_dropped_to_clear_an_overload():
    units = [unit(1, 10), unit(2, -150, least=-150, most=0)]
    check = check_alone([0, 0], units, [line(1, 2, mva=100)])
    assert check.overloads and not check.shed_mw and 2 not in outputs(check)


def test_a_pump_past_the_nose_is_shed_down_to_it():
    units = [unit(1), unit(2, -200, least=-200, most=0, mvar=0)]
    check = check_alone([0, 0], units, [line(1, 2, x=0.5)])
    assert check.collapses and check.shed_mw == approx(200 + outputs(check)[2])
    assert 200 - 121 <= check.shed_mw <= 110


def test_a_slack_that_absorbed_power_is_no_load():
    grid = load_grid(
        case_of({2: 10, 4: 10}, {1: 0, 3: 90}, [(1, 2, 0.1), (2, 3, 0.1), (3, 4, 0.1)])
    )
    assert grid.generators[0].p_mw == approx(-70)
    assert all(check.passed for check in check_islands(grid, [[1, 2], [3, 4]]))


@pytest.mark.parametrize("create", [pp.create_gen, pp.create_sgen])
def test_a_negative_generator_of_a_net_is_load(create):
    net = chain_net()
    create(net, 3, -20)
    assert check_islands(load_grid(net), [[0, 1], [2, 3]])[1].shed_mw == approx(
        15 + 20 - 22, abs=0.1
    )


@pytest.mark.parametrize(
    ("p_mw", "soc", "load", "shed"),
    [(0, 90, 30, 0), (-0.001, 90, 30, 0), (12, 90, 50, 0), (12, 90, 60, 8), (0, 0, 30, 8)],
)
def test_a_battery_gives_what_it_can_whatever_it_did_before(p_mw, soc, load, shed):
    net = chain_net()
    net.load.loc[1, "p_mw"] = load
    pp.create_storage(net, 3, p_mw, 100, soc_percent=soc, min_p_mw=-30, max_p_mw=30)
    check = check_islands(load_grid(net), [[0, 1], [2, 3]])[1]
    assert check.shed_mw == approx(shed, abs=0.1) and check.passed is (not shed)


def test_a_piece_may_be_left_out_only_whole():
    lines = [(1, 2, 0.1), (2, 3, 0.1), (3, 4, 0.1), (7, 8, 0.1)]
    grid = load_grid(case_of({2: 10, 4: 10, 8: 5}, {1: 0, 3: 5, 7: 5}, lines))
    checks = check_islands(grid, [[1, 2], [3, 4]])
    assert all(check.passed for check in checks)
    assert check_islands(grid, [[1, 2], [3, 4]], only=[1]) == checks[1:]
    with pytest.raises(InputError, match="leave out bus 8"):
        check_islands(grid, [[1, 2], [3, 4], [7]])


def test_case89pegase_loses_most_of_the_load_at_bus_4586():
    grid = load_grid("case89pegase")
    islands = best_islands(grid)
    (check,) = check_islands(grid, islands, only=[k for k in range(3) if 4586 in islands[k]])
    (shed,) = check.shedding
    assert check.converged and not check.passed
    assert shed.bus == 4586 and 400 < shed.shed_mw == check.shed_mw < 514
