"""A first guess of the voltages after a switching, from which ANDES's Newton steps converge.

ANDES balances powers, which a voltage of zero also does. Started from the voltages of a moment
before, it often diverges, or settles on that false solution as if the fault had never cleared.
With the rotors' fluxes held, the network is linear in the currents and has one solution.
"""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import spsolve

_LEAK_PU = 1e-8  # keeps a dead bus from making the matrix singular


def restart_voltages(system: Any) -> None:
    """Set the voltages and the stator currents to fit the network as it now stands."""
    bus, y = system.Bus, system.dae.y
    shunts, currents = np.full(bus.n, _LEAK_PU, complex), np.zeros(bus.n, complex)
    np.add.at(shunts, _rows(system.PQ), system.PQ.Req.v - 1j * system.PQ.Xeq.v)
    fault = system.Fault
    np.add.at(shunts, _rows(fault), fault.uf.v * (fault.gf.v + 1j * fault.bf.v))
    if (inverter := system.REGCA1).n:
        along = np.exp(1j * inverter.a.v)
        np.add.at(currents, _rows(inverter), (inverter.Ipout.v - 1j * inverter.Iqout_y.v) * along)
    stators = [(model, *_stator(model)) for model in (system.GENCLS, system.GENROU) if model.n]
    for model, emf, impedance in stators:
        np.add.at(shunts, _rows(model), 1 / impedance)
        np.add.at(currents, _rows(model), emf / impedance)
    passive = system.build_ybus()
    entries = (np.ravel(passive.V), (np.ravel(passive.I), np.ravel(passive.J)))
    after = spsolve(
        csc_array(csc_array(entries, shape=passive.size) + diags_array(shunts)), currents
    )
    # Stabilisers read a bus's frequency from its angle, which so must not jump by whole turns.
    y[bus.a.a] += np.angle(after * np.exp(-1j * bus.a.v))
    y[bus.v.a] = np.abs(after)
    for model, emf, impedance in stators:
        to_rotor, voltage = np.exp(-1j * model.delta.v), after[_rows(model)]
        volts, amps = voltage * to_rotor, (emf - voltage) / impedance * to_rotor
        y[model.vq.a], y[model.vd.a] = volts.real, -volts.imag
        y[model.Iq.a], y[model.Id.a] = amps.real, -amps.imag
    system.vars_to_models()


def _rows(model: Any) -> np.ndarray:
    """The bus of each device. The angles come first among ANDES's variables, in bus order."""
    return np.asarray(model.a.a, dtype=int)


def _stator(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each machine's inner voltage, and the impedance that it lies behind."""
    impedance = model.ra.v + 1j * getattr(model, "xd2", model.xd1).v
    volts, amps = model.vq.v - 1j * model.vd.v, model.Iq.v - 1j * model.Id.v
    return (volts + impedance * amps) * np.exp(1j * model.delta.v), impedance
