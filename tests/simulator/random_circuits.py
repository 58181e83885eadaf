"""Seeded circuits from much of PennyLane's vocabulary. A gate takes an angle and four wires."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pennylane as qml
from scipy.stats import unitary_group

from pace_pl.simulator.operations import IsingLayer

WIRES = ["b", 3, "a", 0]
U2, U4 = (unitary_group.rvs(size, random_state=size) for size in (2, 4))
HERMITIAN = U4 + U4.conj().T


@qml.QueuingManager.stop_recording()
def ising(w):
    terms = [qml.Z(w[0]) @ qml.Z(w[1]), qml.Z(w[1]) @ qml.Z(w[2]), qml.Z(w[0]), qml.I(w[0])]
    return qml.Hamiltonian([0.7, -1.2, 0.4, 0.3], terms)


@qml.QueuingManager.stop_recording()
def tilted(w):
    return qml.dot([0.6, 0.8, -0.5], [qml.X(w[0]), qml.Z(w[0]), qml.Y(w[1])])


@qml.QueuingManager.stop_recording()
def xy_ring(w):
    return qml.qaoa.xy_mixer(nx.cycle_graph(w[:3]))


@qml.QueuingManager.stop_recording()
def total(*parts):
    return qml.sum(*parts).simplify()


def ladder(t, w):
    for pair in pairwise(w):
        qml.CNOT(pair)
    qml.RZ(t, [w[-1]])
    for pair in reversed(list(pairwise(w))):
        qml.CNOT(pair)


def layer(t, w):
    fields, couplings = (qml.math.stack([t * c for c in cs], -1) for cs in ([1, 2, -1], [0.5, 3]))
    IsingLayer(fields, couplings, w[:3], [(0, 1), (2, 0)])


# These stay on the kernels in any order.
NATIVE = [
    *(lambda t, w, g=g: g(t, w[:1]) for g in (qml.RX, qml.RY, qml.RY, qml.RZ, qml.PhaseShift)),
    *(
        lambda t, w, g=g: g(w[:1])
        for g in (qml.H, qml.H, qml.X, qml.Y, qml.Z, qml.S, qml.T, qml.SX)
    ),
    *(
        lambda t, w, g=g: g(t, w[:2])
        for g in (qml.IsingZZ, qml.MultiRZ, qml.CRZ, qml.CPhase, qml.CPhaseShift01)
    ),
    lambda t, w: qml.CZ(w[:2]),
    lambda t, w: qml.SWAP(w[:2]),
    lambda t, w: ladder(t, w[:2]),
    lambda t, w: (qml.H(w[1:2]), qml.CNOT(w[:2]), qml.H(w[1:2])),
    lambda t, w: qml.Rot(t, 2 * t, 0.3, w[:1]),
    lambda t, w: qml.U3(0.2, t, -t, w[:1]),
    lambda t, w: qml.QubitUnitary(U2, w[:1]),
    lambda t, w: qml.QubitUnitary(qml.Rot.compute_matrix(t, t, -2 * t), w[:1]),
    lambda t, w: qml.DiagonalQubitUnitary(np.exp(1j * np.array([0.3, 2, -1, 3])), w[:2]),
    lambda t, w: qml.DiagonalQubitUnitary(qml.CRZ.compute_eigvals(3 * t), w[:2]),
    lambda t, w: qml.ctrl(qml.RZ(t, w[:1]), w[1:2], control_values=[0]),
    lambda t, w: qml.ctrl(qml.S(w[:1]), w[1:2]),
    lambda t, w: qml.adjoint(qml.T(w[:1])),
    lambda t, w: qml.GlobalPhase(t),
    lambda t, w: qml.qaoa.cost_layer(t, ising(w)),
    lambda t, w: qml.qaoa.mixer_layer(t, qml.qaoa.x_mixer(w)),
    lambda t, w: qml.CommutingEvolution(ising(w), t),
    lambda t, w: qml.TrotterProduct(total(ising(w), tilted(w)), t, n=1, order=2),
    lambda t, w: qml.evolve(ising(w), t),
    lambda t, w: qml.evolve(tilted(w), t),
    lambda t, w: qml.exp(qml.Y(w[0]), 0.5j * t),
    lambda t, w: qml.pow(qml.evolve(ising(w), t), 2),
    lambda t, w: qml.adjoint(qml.evolve(tilted(w), t)),
    layer,
]
OTHERS = [
    *(lambda t, w: qml.CNOT(w[:2]) for _ in range(6)),
    *(
        lambda t, w, g=g: g(t, w[:2])
        for g in (qml.IsingXX, qml.IsingYY, qml.IsingXY, qml.CRX, qml.CRY, qml.SingleExcitation)
    ),
    *(lambda t, w, g=g: g(w[:2]) for g in (qml.CY, qml.CH, qml.ISWAP)),
    *(lambda t, w, g=g: g(w[:3]) for g in (qml.Toffoli, qml.CCZ, qml.CSWAP, qml.QFT)),
    lambda t, w: qml.MultiControlledX(w, [1, 0, 1]),
    lambda t, w: qml.MultiRZ(t, w[:3]),
    lambda t, w: ladder(t, w[:3]),
    lambda t, w: qml.PauliRot(t, "XIYZ", w),
    lambda t, w: qml.QubitUnitary(U4, w[:2]),
    lambda t, w: qml.QubitUnitary(qml.IsingXY.compute_matrix(t), w[:2]),
    lambda t, w: qml.ctrl(qml.Rot(t, 0.0, t, w[:1]), w[1:3], control_values=[1, 0]),
    lambda t, w: qml.ctrl(qml.evolve(ising(w), t), w[3:]),
    lambda t, w: qml.ctrl(qml.IsingXY(t, w[:2]), w[2:3]),
    lambda t, w: qml.ctrl(qml.SingleExcitation(t, w[:2]), w[2:3]),
    lambda t, w: qml.ctrl(qml.CRY(t, w[:2]), w[2:3]),
    lambda t, w: qml.adjoint(qml.CRot(t, 0.1, t, w[:2])),
    lambda t, w: qml.qaoa.mixer_layer(t, xy_ring(w)),
    lambda t, w: qml.qaoa.mixer_layer(t, qml.qaoa.bit_flip_mixer(nx.path_graph(w[:3]), 0)),
    lambda t, w: qml.evolve(xy_ring(w), t),
    lambda t, w: qml.evolve(qml.Hermitian(HERMITIAN, w[:2]), t),
]
STARTS = [
    lambda t: None,
    lambda t: [qml.H([wire]) for wire in WIRES],
    lambda t: [qml.RY(t + at, [wire]) for at, wire in enumerate(WIRES)],
    lambda t: [qml.StatePrep(U2[at % 2], [wire]) for at, wire in enumerate(WIRES)],
    lambda t: qml.StatePrep(qml.RX.compute_matrix(t)[..., 0], WIRES[:1]),
    lambda t: qml.BasisState(np.array([1, 0, 1, 1]), WIRES),
]
NATIVE_MEASUREMENTS = [
    lambda w: qml.probs(),
    lambda w: qml.probs(wires=w[:2]),
    lambda w: qml.probs(op=qml.X(w[0]) @ qml.Y(w[1])),
    lambda w: qml.expval(ising(w)),
    lambda w: qml.expval(total(ising(w), tilted(w), xy_ring(w))),
    lambda w: qml.expval(qml.X(w[0]) @ qml.Z(w[1]) @ qml.Y(w[2]) + qml.Z(w[3])),
    lambda w: qml.expval(qml.Hermitian(HERMITIAN, w[:2]) + 2 * qml.Projector([1], w[2:3])),
    lambda w: qml.var(ising(w)),
    lambda w: qml.var(qml.Y(w[0]) @ qml.X(w[1])),
    lambda w: qml.var(tilted(w)),
]
OTHER_MEASUREMENTS = [
    lambda w: qml.state(),
    lambda w: qml.density_matrix(w[:2]),
    lambda w: qml.purity(w[:1]),
    lambda w: qml.var(xy_ring(w)),
    lambda w: qml.probs(op=qml.Hermitian(HERMITIAN, w[:2])),
    lambda w: qml.expval(qml.Projector([1, 0, 1], w[:3])),
]
SPECIAL_ANGLES = np.pi * np.array([0, 0, 1, -1, 0.5, 0.25, 2])


def random_circuit(seed, gates, measurements, length=8):
    """A function of three angles, and values for them. Half of the seeds take special angles."""
    rng = np.random.default_rng(seed)

    def picks(choices, count):
        chosen = rng.choice(len(choices), count)
        return [(choices[at], [WIRES[q] for q in rng.permutation(4)]) for at in chosen]

    start, body, ends = STARTS[seed % len(STARTS)], picks(gates, length), picks(measurements, 2)

    def circuit(angles):
        start(angles[0])
        for at, (gate, wires) in enumerate(body):
            gate(angles[at % 3], wires)
        return tuple(measure(wires) for measure, wires in ends)

    return circuit, rng.choice(SPECIAL_ANGLES, 3) if rng.integers(2) else rng.normal(size=3)
