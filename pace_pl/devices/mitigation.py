"""Readout-error mitigation with M3, from the `mthree` package.

M3 inverts each qubit's confusion matrix on the strings that were seen. So it reweights samples,
and never adds a string that was not measured.
"""

import warnings
from collections.abc import Iterable

import numpy as np

from pace_pl.devices.circuits import Gate, GateCircuit, samples_to_counts
from pace_pl.devices.sdk import require
from pace_pl.errors import InputError, PaceWarning
from pace_pl.simulator.samples import Samples

_LEAST_CONTRAST = 0.2  # below it, inverting a qubit's matrix mostly amplifies shot noise


def require_library() -> None:
    require("mitigation", "Readout mitigation")


def calibration_circuits(qubits: Iterable[int]) -> list[GateCircuit]:
    """Return the circuits that prepare all zeros and all ones on these qubits of the device."""
    pinned = tuple(qubits)
    gates = tuple(Gate("PauliX", (wire,)) for wire in range(len(pinned)))
    return [
        GateCircuit(len(pinned), (), np.zeros(0), pinned),
        GateCircuit(len(pinned), gates, np.zeros(len(gates)), pinned),
    ]


def calibration_to_price(circuits: Iterable[GateCircuit]) -> list[GateCircuit]:
    """Return calibration circuits as large as those that will follow these circuits."""
    require_library()
    return calibration_circuits(range(max(circuit.qubits for circuit in circuits)))


def flip_rates(zeros: Samples, ones: Samples) -> np.ndarray:
    """Return P(read 1 | 0) and P(read 0 | 1) for each qubit, from the calibration's shots."""
    rates = np.column_stack([zeros.shares @ zeros.bits, ones.shares @ (1 - ones.bits)])
    return rates.clip(0, 1)


def correct_readout(samples: Samples, flips: np.ndarray) -> Samples:
    """Return the probability distribution nearest to M3's, scaled to the same number of shots.

    `flips` is (qubits, 2): P(read 1 | 0) and P(read 0 | 1).
    """
    require_library()
    from mthree import M3Mitigation

    qubits = samples.bits.shape[1]
    flips = np.array(flips, dtype=float)
    if flips.shape != (qubits, 2) or not ((flips >= 0) & (flips <= 1)).all():
        raise InputError(f"flips must be probabilities of shape ({qubits}, 2), not {flips!r}.")
    blind = flips.sum(axis=1) > 1 - _LEAST_CONTRAST
    if blind.any():
        message = f"Wires {np.flatnonzero(blind).tolist()} read out too poorly to be mitigated."
        warnings.warn(message, PaceWarning, stacklevel=2)
        flips[blind] = 0
    mitigator = M3Mitigation()
    mitigator.cals_from_matrices(
        [np.array([[1 - up, down], [up, 1 - down]], dtype=np.float32) for up, down in flips]
    )
    # M3 reads its first qubit from the right of a string, and wire 0 is on the left.
    quasi = mitigator.apply_correction(samples_to_counts(samples), list(range(qubits))[::-1])
    nearest = Samples.from_counts(quasi.nearest_probability_distribution())
    weights = nearest.counts.astype(float)
    return Samples(nearest.bits, weights * (samples.counts.sum() / weights.sum()))
