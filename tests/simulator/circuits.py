"""Circuits as a user would write them, with plain gates."""

import json
from pathlib import Path

import numpy as np
import pennylane as qml

MODELS = {
    model["name"]: model
    for model in json.loads((Path(__file__).parents[1] / "data" / "ising.json").read_text())
}


def random_model(qubits, seed=0, edges=None):
    """A ring with one chord, unless edges are given."""
    rng = np.random.default_rng(seed)
    if edges is None:
        edges = [(q, (q + 1) % qubits) for q in range(qubits)] + [(0, qubits // 2)]
    return {"h": rng.normal(size=qubits).tolist(), "J": [(a, b, rng.normal()) for a, b in edges]}


def hamiltonian(model):
    terms = [qml.Z(q) for q in range(len(model["h"]))]
    terms += [qml.Z(a) @ qml.Z(b) for a, b, _ in model["J"]]
    return qml.Hamiltonian([*model["h"], *(weight for *_, weight in model["J"])], terms)


def qaoa(model, angles):
    wires = range(len(model["h"]))
    for wire in wires:
        qml.Hadamard(wire)
    for gamma, beta in zip(angles[0], angles[1], strict=True):
        for wire in wires:
            qml.RZ(2 * model["h"][wire] * gamma, wire)
        for a, b, weight in model["J"]:
            qml.IsingZZ(2 * weight * gamma, [a, b])
        for wire in wires:
            qml.RX(2 * beta, wire)


def qnode(model, device, measure=None, **options):
    """From `[gammas, betas]` to the measurement, by default the model's energy."""

    def circuit(angles):
        qaoa(model, angles)
        return measure() if measure else qml.expval(hamiltonian(model))

    return qml.QNode(circuit, device, **options)


def ramp(layers):
    steps = (np.arange(layers) + 0.5) / layers
    return np.array([0.7 * steps, -0.6 * (1 - steps)])
