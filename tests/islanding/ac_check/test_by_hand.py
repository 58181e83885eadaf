import math

import pytest
from pytest import approx

from pace_pl.errors import InputError
from pace_pl.grid.network import Network
from pace_pl.islanding.ac_check import check as check_module
from pace_pl.islanding.ac_check.check import check_islands
from pace_pl.islanding.ac_check.findings import IslandCheck
from pace_pl.records import from_plain, to_plain
from tests.islanding.ac_check.cases import check_alone, grid_beside_a_strong_one, line, unit
from tests.strategies import make_grid


def outputs(check):
    return {move.index: move.after_mw for move in check.redispatch}


def test_units_rise_in_proportion_to_their_headroom():
    check = check_alone([0, 100], [unit(1, 20, most=50), unit(1, 20, most=110)], [line(1, 2)])
    assert outputs(check) == approx({1: 35, 2: 65})
    assert check.passed and check.shed_mw == 0 and check.slack_bus == 1


def test_units_fall_in_proportion_to_their_room_above_pmin():
    units = [unit(1, 100, least=80), unit(1, 100, least=20)]
    assert outputs(check_alone([0, 150], units, [line(1, 2)])) == approx({1: 90, 2: 60})


def test_an_unlimited_unit_takes_the_whole_imbalance():
    units = [unit(1, 20, most=math.inf, least=-math.inf, mvar=math.inf), unit(1, 20)]
    assert outputs(check_alone([0, 100], units, [line(1, 2)])) == approx({1: 80})
    assert outputs(check_alone([0, 5], units, [line(1, 2)])) == approx({1: -15})


def test_the_shedding_is_the_deficit_with_its_losses():
    # With no reactance to speak of, 0.8 pu sent at 1 pu loses 0.8² r.
    check = check_alone([0, 100], [unit(1, 50, most=80)], [line(1, 2, r=0.05, x=1e-6)])
    assert check.losses_mw == approx(3.2)
    assert check.shed_mw == approx(23.2)
    assert outputs(check) == approx({1: 80})
    assert check.secure and not check.passed and not check.collapses
    assert "23.2 MW (23.2%) where 0% is allowed" in check.verdict


@pytest.mark.parametrize(("max_shed", "passed"), [(0.19, False), (0.21, True)])
def test_an_island_passes_with_as_much_shedding_as_is_allowed(max_shed, passed):
    check = check_alone([0, 100], [unit(1, most=80)], [line(1, 2)], max_shed=max_shed)
    assert check.passed is passed
    assert check.verdict.startswith("passes" if passed else "fails")


def test_a_surplus_trips_the_unit_whose_loss_sheds_no_load():
    units = [unit(1, 50, least=45, most=200), unit(1, 60, least=55, most=60)]
    check = check_alone([0, 70], units, [line(1, 2)])
    assert outputs(check) == approx({1: 70, 2: 0})
    assert [move.index for move in check.redispatch if move.tripped] == [2]
    assert check.passed and "trips 1 unit" in check.verdict


def test_tripping_the_slack_hands_its_role_on():
    units = [unit(1, 200, least=150, most=900), unit(2, 10, most=100)]
    check = check_alone([0, 70], units, [line(1, 2)])
    assert check.slack_bus == 2 and check.passed and outputs(check) == approx({1: 0, 2: 70})


def test_a_surplus_that_nothing_can_absorb_fails():
    check = check_alone([-10, 30], [unit(1, 100, least=50)], [line(1, 2)])
    assert check.curtailed_mw == approx(10)
    assert check.unmet_mw == approx(-20) and outputs(check) == approx({1: 50})
    assert not check.secure and "cannot absorb 20.0 MW" in check.verdict


def test_a_load_past_the_nose_is_shed_down_to_it():
    # A lossless line at unity power factor carries at most V² / 2x, and V may rise to 1.1.
    check = check_alone([0, 200], [unit(1)], [line(1, 2, x=0.5)])
    assert check.converged and check.collapses and not check.secure
    assert 200 - 121 <= check.shed_mw <= 200 - 121 + 200 / 64


def test_without_rescue_no_load_is_shed_against_collapse():
    grid = grid_beside_a_strong_one([0, 200], [unit(1)], [line(1, 2, x=0.5)])
    collapsed, sound = check_islands(grid, [[1, 2], [91, 92]], rescue=False)
    assert collapsed.verdict == "fails: the AC power flow does not converge" and sound.passed


def test_only_the_load_behind_the_weak_line_is_shed():
    check = check_alone([0, 200, 500], [unit(1)], [line(1, 2, x=0.5), line(1, 3)], flow="dc")
    (shed,) = check.shedding
    assert (shed.bus, shed.load_mw, shed.shed_mw) == (2, 200, approx(check.shed_mw))
    assert 200 - 121 <= check.shed_mw <= 200 - 121 + 2


def test_a_lack_of_reactive_power_sheds_the_worst_power_factor_first():
    # 70 MVAr are wanted and 40 given. Bus 3 frees one for each MW, and bus 2 only a fifth.
    lines = [line(1, 2, x=1e-4), line(1, 3, x=1e-4)]
    check = check_alone([0, 100 + 20j, 50 + 50j], [unit(1, mvar=40, pu=0.9995)], lines, tie=1)
    assert [(shed.bus, shed.shed_mw) for shed in check.shedding] == [(3, approx(30, abs=0.7))]


def test_a_unit_tripped_while_load_was_shed_comes_back_with_the_load():
    # Only half the load solves at first, which is below the two minimums together.
    units = [unit(1, 60, least=60, most=100), unit(1, 60, least=50, most=100)]
    check = check_alone([0, 200], units, [line(1, 2, x=0.37)])
    assert sum(outputs(check).values()) == approx(1.1**2 / 0.74 * 100, abs=4)
    assert not any(move.tripped for move in check.redispatch)


def test_a_unit_above_its_limit_is_brought_back_and_noted():
    check = check_alone([0, 100], [unit(1, 100, most=90)], [line(1, 2)])
    assert check.shed_mw == approx(10) and "bus 1 were above Pmax" in check.notes[0]


def test_a_lack_of_reactive_power_is_met_by_shedding():
    check = check_alone([0, 100 + 50j], [unit(1, mvar=20)], [line(1, 2, x=1e-4)], flow="dc")
    before = grid_beside_a_strong_one([0, 100 + 50j], [unit(1, mvar=20)], [line(1, 2, x=1e-4)])
    allowed = before.source.network().gen[0, 2]  # it was already past its limit
    assert 20 < allowed < 50 and "past their reactive limits" in check.notes[0]
    assert check.collapses and check.shed_share == approx(1 - allowed / 50, abs=1 / 100)


def test_line_charging_that_no_unit_can_absorb_fails():
    lines = [line(1, 2, x=0.1), line(2, 3, x=1e-4, b=0.5)]
    check = check_alone([0, 10, 0], [unit(1, mvar=5)], lines)
    assert check.unmet_mvar < -30 and check.shed_mw == 0 and not check.secure


def test_a_unit_at_its_reactive_limit_gives_up_its_voltage():
    # Bus 2 gives its 10 MVAr, and the other 40 cross x = 0.1: V² - V + 0.04 = 0.
    units, lines = [unit(1), unit(2, most=0, mvar=10)], [line(1, 2, x=0.1), line(2, 3, x=1e-3)]
    grid = grid_beside_a_strong_one([0, 0, 1e-3 + 50j], units, [*lines, line(3, 91, x=1e-5)])
    check = check_islands(grid, [[1, 2, 3], [91, 92]])[0]
    assert check.passed and check.lowest_pu == approx((1 + math.sqrt(0.84)) / 2, abs=1e-3)


def test_a_low_voltage_is_cleared_by_a_set_point_where_it_can_be():
    check = check_alone([0, 1e-3 + 100j], [unit(1)], [line(1, 2, x=0.12)])
    (change,) = check.set_points
    assert check.passed and check.cleared == 1 and check.lowest_pu == approx(0.9, abs=3e-3)
    assert change.after_pu == approx(check.lowest_pu + 0.12 / check.lowest_pu)


def test_a_low_voltage_that_no_set_point_clears_is_reported():
    check = check_alone([0, 1e-3 + 100j], [unit(1)], [line(1, 2, x=0.22)])
    (low,) = check.voltages
    assert (low.bus, low.limit_pu) == (2, 0.9)
    assert low.voltage_pu == approx((1.1 + math.sqrt(1.1**2 - 4 * 0.22)) / 2, abs=1e-4)
    assert low.before_pu == approx(1, abs=0.01) and not check.passed


def test_an_overload_is_cleared_by_redispatch_where_it_can_be():
    units = [unit(1, 10), unit(2, 10, most=200)]
    check = check_alone([0, 150], units, [line(1, 2, mva=60)])
    assert check.passed and check.cleared == 1
    assert outputs(check) == approx({1: 60, 2: 90}, abs=0.5)


def test_an_overload_is_reported_and_never_shed_away():
    check = check_alone([0, 150], [unit(1, 10)], [line(1, 2, x=1e-4, mva=100)])
    (over,) = check.overloads
    assert (over.element, over.index, over.from_bus, over.to_bus) == ("branch", 1, 1, 2)
    assert over.loading_percent == approx(150, abs=0.01) and over.before_percent < 100
    assert check.shed_mw == 0 and not check.earlier_overloads and not check.passed


@pytest.mark.parametrize(("before_mw", "is_new"), [(150, False), (149, False), (120, True)])
def test_an_earlier_overload_counts_only_if_it_grows(before_mw, is_new):
    check = check_alone([0, 150], [unit(1, before_mw)], [line(1, 2, x=1e-4, mva=100)])
    assert (len(check.overloads), len(check.earlier_overloads)) == (is_new, not is_new)
    assert check.passed is not is_new


def test_an_earlier_voltage_violation_does_not_fail_the_island():
    check = check_alone([0, 10], [unit(1, 10, pu=1.12)], [line(1, 2, x=1e-4)], tie=1)
    assert check.passed and not check.voltages
    assert {found.bus for found in check.earlier_voltages} == {1, 2}


def test_a_weak_link_is_spared_when_sharing_by_headroom_would_break_it():
    units = [unit(1, 0, most=5000), unit(2, 0, most=500)]
    check = check_alone([0, 400], units, [line(1, 2, x=1.0)])
    assert check.passed and outputs(check)[2] > 340


def test_a_grid_with_no_ac_solution_is_still_checked():
    lines = [line(1, 2, x=0.5)]
    check = check_alone([0, 200], [unit(1)], lines, tie=1, flow="dc")
    assert check.collapses and "no AC solution before the split" in check.notes[0]
    assert check.voltages[0].before_pu is None


def test_an_absurd_load_in_one_island_does_not_fail_the_other():
    units, lines = [unit(1, 10), unit(4, 10)], [line(1, 2, x=0.1), line(2, 3), line(3, 4)]
    grid = grid_beside_a_strong_one([0, 10, 0, 60_000], units, lines, tie=1, flow="dc")
    sound, absurd = check_islands(grid, [[1, 2, 91, 92], [3, 4]])
    assert sound.passed and absurd.shed_mw == approx(59_000)


@pytest.fixture
def chain():
    return grid_beside_a_strong_one([0, 10, 10], [unit(1)], [line(1, 2), line(2, 3)])


def test_islands_that_cannot_run_do_not_hide_the_others(chain):
    scattered, dead, sound = check_islands(chain, [[1, 3], [2], [91, 92]])
    assert scattered.verdict == "fails: it is in 2 pieces"
    assert dead.verdict == "fails: it has no unit in service"
    assert sound.passed


def test_an_island_that_raises_does_not_hide_the_others(chain, monkeypatch):
    operate = check_module.find_steady_state

    def faulty(flow, *rest):
        return operate(flow, *rest) if 91 in flow.network.numbers else 1 / 0

    monkeypatch.setattr(check_module, "find_steady_state", faulty)
    broken, sound = check_islands(chain, [[1, 2, 3], [91, 92]])
    assert not broken.converged and "ZeroDivisionError" in broken.verdict and sound.passed


def test_an_island_of_one_bus():
    grid = grid_beside_a_strong_one([30, 10], [unit(1)], [line(1, 2)])
    assert outputs(check_islands(grid, [[1], [2, 91, 92]])[0]) == approx({1: 30})


def test_the_whole_grid_is_solved_once_and_never_changed(chain, monkeypatch):
    solves, solve, tables = [], Network.solve, chain.source.network()
    monkeypatch.setattr(Network, "solve", lambda self: solves.append(1) or solve(self))
    first = check_islands(chain, [[1, 2, 3], [91, 92]])
    check_islands(chain, [[1], [2, 3, 91, 92]])
    assert check_islands(chain, [[1, 2, 3], [91, 92]]) == first and len(solves) == 1
    assert (chain.source.network().gen == tables.gen).all()


def test_a_check_survives_json():
    check = check_alone([0, 100 + 100j], [unit(1)], [line(1, 2, x=0.2, mva=50)])
    assert check.voltages and check.overloads and check.set_points and check.redispatch
    assert from_plain(IslandCheck, to_plain(check)) == check


@pytest.mark.parametrize(
    ("islands", "cause"),
    [
        ([[1, 2, 3, 7], [91, 92]], "unknown bus 7"),
        ([[1, 2], [91, 92]], "leave out bus 3"),
        ([[1, 2, 3], [3, 91, 92]], "repeat bus 3"),
    ],
)
def test_islands_must_cover_the_grid_once(chain, islands, cause):
    with pytest.raises(InputError, match=cause):
        check_islands(chain, islands)


def test_other_bad_input(chain):
    with pytest.raises(InputError, match="max_shed"):
        check_islands(chain, [[1, 2, 3], [91, 92]], max_shed=30)
    with pytest.raises(InputError, match="no impedances"):
        check_islands(make_grid([(1, 2, 1.0)], [1], [2]), [[1], [2]])
