"""ANDES, as we set it up, against a separate integration of the classical model."""

from dataclasses import replace

import numpy as np
import pytest

from pace_pl.dynamics import andes
from pace_pl.dynamics.event import Event
from pace_pl.dynamics.simulation import simulate_event
from pace_pl.dynamics.stability import check_stability
from pace_pl.grid.changes import take_out
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.lookup import find_elements
from tests.dynamics.conftest import NINE_H
from tests.dynamics.oracle import classical_swings

SPLIT = [[1, 4, 5], [2, 3, 6, 7, 8, 9]]


def assert_follows(swings, grid, event, islands=(), inertias=NINE_H):
    tripped = find_elements(grid, event.trip or [])
    cut = grid.branches_between({bus: k for k, buses in enumerate(islands) for bus in buses})
    stages = [(event.clear, tripped), (event.split_s, tripped + cut)]
    angles, hertz = classical_swings(grid, inertias, event.fault, stages, swings.times)
    assert np.ptp(angles - angles[0], axis=1).max() > 10
    assert swings.angles == pytest.approx(angles, abs=1.5)
    assert swings.frequencies == pytest.approx(hertz, abs=0.03)


@pytest.mark.parametrize(
    ("fault", "trip", "islands"),
    [
        (8, "8-9", ()),
        (2, None, ()),  # at a machine's terminals, where a voltage of zero also balances
        (5, "5-6", SPLIT),  # the split opens the tripped line again
        (7, None, [[3], [1, 2, 4, 5, 6, 7, 8, 9]]),  # a bus that is left without a line
    ],
)
def test_the_swings_are_those_of_the_classical_model(nine, nine_dyr, fault, trip, islands):
    event = Event(nine_dyr, fault, 0.06, trip, duration=1.2)
    assert_follows(simulate_event(nine, event, islands or None), nine, event, islands)


def test_a_grid_at_50_hz_swings_at_50_hz(nine, nine_dyr):
    grid = replace(nine, source=replace(nine.source, hertz=50.0))
    event = Event(nine_dyr, 8, 0.08, duration=1.2)
    assert_follows(simulate_event(grid, event), grid, event)


def test_outages_are_simulated(nine, nine_dyr):
    grid, event = take_out(nine, "5-6,gen@3"), Event(nine_dyr, 8, 0.05, duration=1.2)
    swings = simulate_event(grid, event)
    assert swings.buses.tolist() == [1, 2]
    assert_follows(swings, grid, event, inertias=NINE_H[:2])


def test_the_critical_clearing_time_is_that_of_the_equal_area_criterion(tmp_path):
    """One machine, a lossless line and an infinite bus, which is a GENCLS without inertia."""
    bus = [[n, kind, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for n, kind in ((1, 2), (2, 3))]
    gen = [[n, p, 0, 999, -999, 1, mva, 1, 999, -999] for n, p, mva in ((1, 80, 100), (2, 0, 1e6))]
    line = [[1, 2, 0, 0.3, 0, 0, 0, 0, 0, 0, 1, -360, 360]]
    grid = load_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": line})
    (dyr := tmp_path / "one.dyr").write_text("1 'GENCLS' 1 4 0 /\n2 'GENCLS' 1 0 0 /")
    terminal = np.exp(1j * np.arcsin(0.8 * 0.3))
    start = np.angle(terminal + (terminal - 1))
    critical = np.arccos((np.pi - 2 * start) * np.sin(start) - np.cos(start))
    seconds = np.sqrt(4 * 4 * (critical - start) / (2 * np.pi * 60 * 0.8))
    runs = [simulate_event(grid, Event(dyr, 1, seconds * f, duration=2)) for f in (0.98, 1.02)]
    assert [run.stable for run in runs] == [True, False]


def test_the_figures_of_each_island(nine, nine_dyr):
    found = check_stability(nine, Event(nine_dyr, 7, 0.05, duration=1.2), SPLIT)
    cut = find_elements(nine, "5-6,4-9")
    times = np.linspace(0, 1.2, 1201)
    angles, hertz = classical_swings(nine, NINE_H, 7, [(0.05, ()), (0.1, cut)], times)
    for island, columns in zip(found.islands, ([0], [1, 2]), strict=True):
        centre = np.average(hertz[:, columns], axis=1, weights=np.array(NINE_H)[columns])
        assert island.rocof_hz_per_s == pytest.approx((centre[200] - centre[100]) / 0.1, abs=0.02)
        assert island.max_spread_deg == pytest.approx(np.ptp(angles[:, columns], 1).max(), abs=0.3)
        extremes = hertz[:, columns].min(), hertz[:, columns].max()
        assert (island.min_hz, island.max_hz) == pytest.approx(extremes, abs=0.02)


def test_an_island_that_only_the_tripped_line_joins_does_not_hold(nine, nine_dyr):
    found = check_stability(nine, Event(nine_dyr, 7, 0.02, "6-7", duration=1.1), SPLIT)
    assert [island.stable for island in found.islands] == [True, False]
    assert found.stable_split is False
    assert "falls apart" in str(found)


def test_an_island_without_governors_is_in_step_but_off_frequency(nine, nine_dyr):
    found = check_stability(nine, Event(nine_dyr, 7, 0.02, duration=3), SPLIT)
    assert (found.stable_split, found.off_frequency) == (True, (2,))
    assert "island 2 strays over 5%" in found.notes[-1]


def test_a_run_that_stops_converging_is_unknown(nine_dyr, monkeypatch):
    before_step = andes.RotorMonitor._before_step

    def failing(watch, target, system):
        if target > 0.9:
            system.TDS.config.tol = -1  # which no Newton step can meet
            system.TDS.config.max_iter = 0
        before_step(watch, target, system)

    monkeypatch.setattr(andes.RotorMonitor, "_before_step", failing)
    found = check_stability(load_grid("case9"), Event(nine_dyr, 7, 0.02, duration=2), SPLIT)
    assert (found.stable_unsplit, found.stable_split) == (None, None)
    assert [island.stable for island in found.islands] == [None, None]
    assert "unknown, as the simulation stopped converging" in found.islands[0].verdict


def test_progress_runs_to_its_end(nine, nine_dyr):
    calls = []
    simulate_event(
        nine, Event(nine_dyr, 4, 0.01, duration=1.1), progress=lambda *c: calls.append(c)
    )
    done = [call[1] for call in calls]
    assert (calls[0], calls[-1]) == (("fault, unsplit", 0, 100), ("fault, unsplit", 100, 100))
    assert done == sorted(done)
    assert len(set(done)) > 20
