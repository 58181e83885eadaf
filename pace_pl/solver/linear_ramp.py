"""Deep linear ramps, which need no training, and may replace the trained circuit on a simulator.

A slow enough ramp ends near the ground state of H, and stays so little entangled that a small
matrix product state follows it. Raw shots alone decide, and never repair or the MILP.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pace_pl.encoding.formulation import Formulation
from pace_pl.errors import CapacityError, PaceWarning
from pace_pl.islanding.violations import feasible
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.schedules import ramp_shape
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.routes import POOR_FIDELITY
from pace_pl.solver.records import Training, as_tuples, is_optimal

# The peak of γ, the peak of β for a site of two states, and the power with which β falls.
# Light branches settle last, so a β that lingers near 0 suits grids with a wide range of flows.
_SHAPES = ((0.9, -0.5, 1), (1.4, -0.7, 2), (1.8, -0.5, 3))
_WORTH_DEPTH = 1.2  # a deeper circuit must do this many times as well
_SHOTS = 500
_BOND = 8
_EXACT_SECONDS = 0.5  # past this estimate, the trial uses a small matrix product state
_MOST_SECONDS = 10.0


def deep_ramp(ansatz: QAOA, layers: int, shape: tuple[float, ...] = _SHAPES[1]) -> np.ndarray:
    gamma, beta, power = shape
    rising, falling = ramp_shape(layers)
    states = np.max(ansatz.mixer.gaps(ansatz.qubits))  # type: ignore[arg-type]
    return np.stack([gamma * rising, beta * 2 / states * falling**power])


def _trial_shots(ansatz: QAOA, angles: np.ndarray, seed: int | None) -> np.ndarray | None:
    """Return a few quick shots, or None where they would be slow or of poor fidelity."""
    tape = _sampling(ansatz, angles, _SHOTS)
    device = ExactDevice(seed=seed, max_bond=_BOND)
    if _seconds(device, tape) > _EXACT_SECONDS:
        device = ExactDevice(seed=seed, method="mps", max_bond=_BOND)
    if _seconds(device, tape) > _MOST_SECONDS:
        return None
    with warnings.catch_warnings(action="ignore", category=PaceWarning):
        (bits,) = qml.execute([tape], device)
    plan = device.last_plan
    return bits if plan and (plan.fidelity or 0.0) >= POOR_FIDELITY else None


def deep_shots(layers: int, seed: int | None, ansatz: QAOA) -> np.ndarray | None:
    return _trial_shots(ansatz, deep_ramp(ansatz, layers), seed)


def better_of(
    training: Training, formulation: Formulation, layers: int, device: Device, seed: int | None
) -> Training:
    """Return `training`, or a ramp of up to `layers` if more of its shots are the best split seen.

    A ramp comes with one note, which says so.
    """
    ansatz = QAOA(formulation)
    ansatz = ansatz.with_fields(training.fields) if training.fields else ansatz
    trained = np.array(training.angles)
    schedules = [trained] + [
        deep_ramp(ansatz, depth, shape)
        for depth in (layers // 3, layers)
        if depth > trained.shape[1]
        and _seconds(device, _sampling(ansatz, deep_ramp(ansatz, depth), _SHOTS)) < math.inf
        for shape in _SHAPES
    ]
    if len(schedules) == 1:
        return training
    cuts = np.array([_feasible_cuts(formulation, _trial_shots(ansatz, s, seed)) for s in schedules])
    shares = (np.isfinite(cuts) & is_optimal(cuts, cuts.min())).mean(axis=1)
    depths = np.array([schedule.shape[1] for schedule in schedules])
    best = int((shares / _WORTH_DEPTH ** np.unique(depths, return_inverse=True)[1]).argmax())
    if not best:
        return training
    note = (
        f"An untrained ramp of depth {depths[best]} was sampled in place of the trained circuit of "
        f"depth {depths[0]}: in a trial, {shares[best]:.0%} of its shots were the best split seen, "
        f"against {shares[0]:.0%}."
    )
    return replace(
        training,
        angles=as_tuples(schedules[best]),
        objective=None,
        trained_layers=0,
        notes=(note,),
    )


def _sampling(ansatz: QAOA, angles: np.ndarray, shots: int) -> QuantumScript:
    ansatz = ansatz.with_layers(angles.shape[1])
    measurement = qml.sample(wires=range(ansatz.qubits))
    return ansatz.tape(ansatz.gates(angles)).copy(measurements=[measurement], shots=shots)


def _seconds(device: Device, tape: QuantumScript) -> float:
    """Return the estimated time on two cores, so that a seed repeats a run on any machine."""
    try:
        return device.plan(tape).reference_seconds
    except CapacityError:
        return math.inf


def _feasible_cuts(formulation: Formulation, bits: np.ndarray | None) -> np.ndarray:
    """Return the cut of each shot, which is infinite where it breaks a rule."""
    if bits is None:
        return np.full(_SHOTS, np.inf)
    working, labels = formulation.problem.working, formulation.decode(bits)
    return np.where(feasible(working, labels), working.cut(labels), np.inf)
