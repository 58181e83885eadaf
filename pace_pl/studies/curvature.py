"""How the cost and the state bend around a point: the Hessian and the Fubini-Study metric."""

from typing import Any

import numpy as np
import pennylane as qml

from pace_pl.errors import CapacityError
from pace_pl.simulator.memory import format_size, free_memory
from pace_pl.studies.surface import CircuitSurface, Surface
from pace_pl.studies.time_limits import require_time, state_vector_seconds

_STEP = 1e-5  # rad
_SPARE_STATES = 4


def hessian(surface: Surface, vector: np.ndarray) -> np.ndarray:
    """Central differences of the exact gradient, since few devices differentiate twice.

    `vector` is in the circuit's own params, and the Hessian on the view's scale.
    """
    moves = _STEP * np.eye(len(vector))
    _, gradients = surface.gradients(np.r_[vector + moves, vector - moves] / surface.param_scale)
    ahead, behind = gradients.reshape(2, len(vector), len(vector))
    found = (ahead - behind) / (2 * _STEP) * surface.param_scale[:, None]
    return (found + found.T) / 2


def metric(surface: CircuitSurface, vector: np.ndarray) -> np.ndarray:
    """`Re(⟨∂_i ψ|∂_j ψ⟩ - ⟨∂_i ψ|ψ⟩⟨ψ|∂_j ψ⟩)`, from central differences of the ideal state.

    Raises CapacityError where the states do not fit in memory or in the cell's time.
    """
    ansatz = surface.loss.ansatz_at(surface.multipliers)
    needed = 16 * 2**ansatz.qubits * (len(vector) + _SPARE_STATES)
    if needed > free_memory() // 2:
        size = format_size(needed) if ansatz.qubits < 60 else "more memory than there is"
        raise CapacityError(f"{len(vector)} states of {ansatz.qubits} qubits would take {size}.")
    runs = 2 * len(vector) + 1
    require_time(runs * state_vector_seconds(ansatz), surface.cell_time, f"{runs} state vectors")
    device = qml.device("lightning.qubit", wires=ansatz.qubits)

    def state(point: np.ndarray) -> Any:
        tape = ansatz.tape(ansatz.gates(surface.space.params(point)))
        return qml.execute([tape.copy(measurements=[qml.state()])], device, diff_method=None)[0]

    centre = state(vector).copy()
    slopes = np.empty((len(vector), len(centre)), complex)
    for slope, move in zip(slopes, _STEP * np.eye(len(vector)), strict=True):
        slope[:] = state(vector + move)
        slope -= state(vector - move)
        slope -= np.vdot(centre, slope) * centre
    parts = slopes.view(float)  # the real part of a Hermitian product is that of the parts
    return parts @ parts.T / (2 * _STEP) ** 2 * np.outer(surface.param_scale, surface.param_scale)
