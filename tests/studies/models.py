"""Tiny problems, and a state vector to check them against."""

import json

import numpy as np
import pennylane as qml

import pace_pl as pace
from tests.strategies import make_grid

QUICK = {"steps": 3, "starts": 1, "rounds": 1}


def paths(count=1):
    """`count` uncoupled qubits, each with ⟨H⟩ / scale = constant + sin 2γ · sin 2β.

    Each free bus lies between the two anchors, on 30 MW and 10 MW, so the scale is 10 MW.
    """
    middles = range(3, 3 + count)
    edges = [edge for bus in middles for edge in ((1, bus, 30), (bus, 2, 10))]
    return pace.Problem(make_grid(edges, [1, 2], [1, 2]), [[1], [2]], min_size=1)


MESH = ((1, 4, 30), (4, 2, 10), (4, 5, 7), (4, 5, 5), (5, 3, 22), (5, 2, 0), (1, 6, 9), (6, 2, 4))


def mesh(edges=MESH):
    """Three islands and two free buses, with parallel circuits, an idle one and a merged group."""
    grid = make_grid(edges, [1, 2, 3], [1, 2, 4, 5])
    return pace.Problem(grid, [[1, 6], [2], [3]], min_size=1)


def distribution(formulation, angles):
    """Every bit string and its probability, from PennyLane's own simulator."""
    width = formulation.qubits
    ansatz = pace.QAOA(formulation, len(angles[0]))
    tape = qml.tape.make_qscript(ansatz)(np.array(angles, dtype=float))
    measured = tape.copy(measurements=[qml.probs(wires=range(width))])
    (shares,) = qml.execute([measured], qml.device("default.qubit"))
    return np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1, shares


def energy(formulation, angles):
    bits, shares = distribution(formulation, angles)
    return shares @ formulation.ising.energies(bits)


def manifest(result):
    return json.loads(result.attrs["manifest"])
