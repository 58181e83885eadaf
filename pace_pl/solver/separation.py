"""Quadratic penalties for the separators that the circuit's samples violate."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pace_pl.encoding.formulation import Formulation
from pace_pl.encoding.separators import Separator, violated_separators
from pace_pl.islanding.violations import feasible
from pace_pl.qaoa.angles import ramps
from pace_pl.qaoa.ansatz import QAOA

_ROUNDS = 4
_SHOTS = 1000
_STRINGS_EXAMINED = 32
_RAMP = ramps(1, 1, np.random.default_rng(0))[0]


def find_separators(
    build: Callable[[Sequence[Separator]], Formulation], simulator: Any
) -> list[Separator]:
    """Sample a one-layer ramp, penalise what its best strings violate, and repeat.

    Only strings with less energy than any feasible one matter: training would seek them out.
    """
    found: set[Separator] = set()
    for _ in range(_ROUNDS):
        formulation = build(sorted(found))
        working = formulation.problem.working
        ansatz = QAOA(formulation)
        measured = {"measurements": [qml.sample(wires=ansatz.wires)], "shots": _SHOTS}
        (drawn,) = qml.execute([ansatz.tape(ansatz.gates(_RAMP)).copy(**measured)], simulator)
        bits = np.unique(drawn, axis=0)
        labels = formulation.decode(bits[np.argsort(formulation.ising.energies(bits))])
        tempting = labels[np.cumsum(feasible(working, labels)) == 0][:_STRINGS_EXAMINED]
        new = violated_separators(working, tempting) - found
        if not new:
            break
        found |= new
    return sorted(found)
