"""References for the dynamics: ANDES on its own reading of a case, and the classical model."""

import numpy as np
from pypower.idx_brch import BR_STATUS
from pypower.idx_bus import PD, QD, VA, VM
from pypower.idx_gen import MBASE, PG, QG
from pypower.makeYbus import makeYbus
from scipy.integrate import solve_ivp

from pace_pl.dynamics.andes import load_andes, new_system, quietly


def stock(name):
    """The path of a file that ANDES installs, such as kundur/kundur.raw."""
    return load_andes().get_case(name)


def stock_system(raw, dyr=None, events=()):
    """One of ANDES's own cases, read by its own parser, with the power flow solved."""
    with quietly():
        psse, system = load_andes().io.psse, new_system()
        psse.read(system, stock(raw))
        if dyr:
            psse.read_add(system, stock(dyr))
            system.Toggle.u.v = [0] * system.Toggle.n
        for model, values in events:
            system.add(model, dict(values))
        system.setup()
        assert system.PFlow.run()
    return system


def classical_swings(grid, inertias, fault, stages, times, reactance=0.3):
    """Rotor angles (°) and frequencies (Hz) of constant voltages behind a reactance.

    `stages` pairs each time, of which the first clears the fault, with all that is open by then.
    """
    solved, hertz = grid.source.network().solve(), grid.source.hertz
    base, gen = solved.base_mva, solved.gen[solved.online]
    at, voltage = solved.unit_buses[solved.online], solved.bus[:, VM] + 0j
    voltage *= np.exp(1j * np.radians(solved.bus[:, VA]))
    stator = gen[:, MBASE] / base / (1j * reactance)
    emf = voltage[at] + np.conj((gen[:, PG] + 1j * gen[:, QG]) / base / voltage[at]) / stator
    loads = (solved.bus[:, PD] - 1j * solved.bus[:, QD]) / base / abs(voltage) ** 2
    feeds = np.zeros((len(voltage), len(at)), complex)
    feeds[at, range(len(at))] = stator
    mass = 2 * np.array(inertias) * gen[:, MBASE] / base

    def reduced(opened, shorted):
        network = grid.source.network(opened)
        closed = network.branch[network.branch[:, BR_STATUS] > 0]
        matrix = makeYbus(base, network.bus, closed)[0].toarray()
        matrix += np.diag(loads + feeds.sum(axis=1) - 1e4j * shorted * (solved.numbers == fault))
        return np.diag(stator) - feeds.T @ np.linalg.solve(matrix, feeds)

    def motion(_, state, matrix):
        angle, slip = state.reshape(2, -1)
        inner = abs(emf) * np.exp(1j * angle)
        surplus = gen[:, PG] / base - (inner * np.conj(matrix @ inner)).real
        return np.concatenate([2 * np.pi * hertz * slip, surplus / mass])

    state = np.concatenate([np.angle(emf), np.zeros(len(at))])
    states = np.tile(state, (len(times), 1))
    starts = [0, *(time for time, _ in stages)]
    matrices = [reduced((), True), *(reduced(opened, False) for _, opened in stages)]
    for start, end, matrix in zip(starts, [*starts[1:], times[-1]], matrices, strict=True):
        run = solve_ivp(motion, (start, end), state, args=(matrix,), rtol=1e-9, atol=1e-11,
                        dense_output=True)  # fmt: skip
        within = (times >= start) & (times <= end)
        states[within], state = run.sol(times[within]).T, run.y[:, -1]
    return np.degrees(states[:, : len(at)]), hertz * (1 + states[:, len(at) :])
