"""The circuits of wide.py, and how quimb and Qiskit Aer run them."""

import multiprocessing
import time
from typing import Any, NamedTuple

import numpy as np

from pace_pl.simulator.circuit import Site, Structure
from pace_pl.simulator.mps.order import chain_order
from pace_pl.simulator.tensor.blocks import Blocks


class Model(NamedTuple):
    fields: Any
    couplings: list  # (a, b, J)
    angles: np.ndarray  # [gammas, betas]

    @property
    def terms(self):
        """(weight, qubits)"""
        terms = [(h, (q,)) for q, h in enumerate(self.fields) if h]
        return terms + [(J, (a, b)) for a, b, J in self.couplings]

    def gates(self, angles):
        """(name, parameters, qubits)"""
        qubits = [(q,) for q in range(len(self.fields))]
        yield from (("h", (), wires) for wires in qubits)
        for gamma, beta in zip(*(2 * angles), strict=True):
            for weight, wires in self.terms:
                yield "r" + "z" * len(wires), (gamma * weight,), wires
            yield from (("rx", (beta,), wires) for wires in qubits)

    def energies(self, bits):
        spins = 1.0 - 2.0 * np.asarray(bits)
        return sum(weight * spins[:, wires].prod(axis=1) for weight, wires in self.terms)

    def in_chain_order(self):
        """The model with coupled qubits close together, and the new place of each qubit."""
        sites = tuple(Site((q,)) for q in range(len(self.fields)))
        edges = tuple((a, b) for a, b, _ in self.couplings)
        order = chain_order(Blocks(Structure(sites, edges, 1)))
        place = np.argsort(order).tolist()
        couplings = sorted((*sorted((place[a], place[b])), J) for a, b, J in self.couplings)
        return Model(np.asarray(self.fields)[order], couplings, self.angles), place


class Shots(NamedTuple):
    seconds: float
    bits: np.ndarray | None  # None if it was stopped
    fidelity: float | None = None


class Energy(NamedTuple):
    seconds: float
    value: float
    angles: np.ndarray


def quimb_energy(model, angles, patience):
    """Every term, by greedy paths. None if they are not all done within the patience."""
    import quimb
    import quimb.tensor

    circuit = quimb.tensor.Circuit(len(model.fields))
    for name, parameters, wires in model.gates(angles):
        circuit.apply_gate(name, params=parameters, qubits=wires)
    start, value = time.perf_counter(), 0.0
    for weight, wires in model.terms:
        if time.perf_counter() - start > patience:
            return None
        operator = quimb.kron(*[quimb.pauli("Z")] * len(wires))
        value += weight * circuit.local_expectation(operator, wires, optimize="greedy").real
    return Energy(time.perf_counter() - start, value, angles)


def aer_shots(model, shots, bond):
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator

    circuit = QuantumCircuit(len(model.fields))
    for name, parameters, wires in model.gates(model.angles):
        getattr(circuit, name)(*parameters, *wires)
    circuit.measure_all()
    simulator = AerSimulator(
        method="matrix_product_state", matrix_product_state_max_bond_dimension=bond
    )
    rows = simulator.run(circuit, shots=shots, memory=True, seed_simulator=1).result().get_memory()
    return [[int(bit) for bit in reversed(text)] for text in rows], None


def quimb_shots(model, shots, bond):
    import quimb.tensor

    circuit = quimb.tensor.CircuitMPS(len(model.fields), max_bond=bond)
    for name, parameters, wires in model.gates(model.angles):
        circuit.apply_gate(name, params=parameters, qubits=wires)
    rows = [[int(bit) for bit in text] for text in circuit.sample(shots, seed=1)]
    return rows, circuit.fidelity_estimate()


def within(patience, peer, model, shots, bond):
    """Run a peer in a process of its own, which is the only way to stop it."""
    warm_up = Model([1, 1, 1], [(0, 2, 1), (0, 1, 1)], model.angles)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(peer, (warm_up, 1, bond))
        start = time.perf_counter()
        try:
            rows, fidelity = pool.apply_async(peer, (model, shots, bond)).get(patience)
        except multiprocessing.TimeoutError:
            return Shots(patience, None)
        return Shots(time.perf_counter() - start, np.array(rows), fidelity)
