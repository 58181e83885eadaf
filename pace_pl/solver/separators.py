"""Quadratic penalties for the separators that the circuit's samples violate."""

from collections.abc import Callable, Sequence

import numpy as np
import pennylane as qml

from pace_pl.encoding.formulation import Formulation
from pace_pl.encoding.separators import Separator, violated_separators
from pace_pl.islanding.violations import feasible
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.schedules import ramp_starts
from pace_pl.simulator.device import ExactDevice

_ROUNDS = 4
_SHOTS = 1000
_STRINGS_EXAMINED = 32
_RAMP = ramp_starts(1)[0]


def find_separators(
    build: Callable[[Sequence[Separator]], Formulation],
    draw: Callable[[QAOA], np.ndarray | None],
    known: Sequence[Separator] = (),
    repeats: bool = False,
) -> list[Separator]:
    """Draw shots, penalise what the best of them violate, and do so again.

    Only strings with less energy than any feasible one matter: training would seek them out.
    With `repeats`, a separator that is still violated counts again, which raises its weight.
    """
    found = list(known)
    for _ in range(_ROUNDS):
        formulation = build(found)
        working, drawn = formulation.problem.working, draw(QAOA(formulation))
        if drawn is None:
            break
        bits = np.unique(drawn, axis=0)
        labels = formulation.decode(bits[np.argsort(formulation.ising.energies(bits))])
        tempting = labels[np.cumsum(feasible(working, labels)) == 0][:_STRINGS_EXAMINED]
        new = violated_separators(working, tempting).difference(() if repeats else found)
        if not new:
            break
        found = sorted([*found, *new])
    return found


def one_layer_shots(simulator: ExactDevice, ansatz: QAOA) -> np.ndarray:
    measured = {"measurements": [qml.sample(wires=ansatz.wires)], "shots": _SHOTS}
    return qml.execute([ansatz.tape(ansatz.gates(_RAMP)).copy(**measured)], simulator)[0]
