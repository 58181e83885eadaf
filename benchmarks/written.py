"""Value plus gradient of QAOA in the other ways that people write it, against lightning.qubit.

python benchmarks/written.py [--qubits 22] [--layers 2] [--ring 100]

The model is that of dense.py. Both devices get the same QNode, under jax.jit, with compilation
left out of the times. The last table times a warm-started ring, which only pace.exact can hold.
"""

import argparse

import jax
import numpy as np
import pennylane as qml
from dense import Model, best_time, compiled_step
from measuring import row

from pace_pl.simulator.device import ExactDevice


class Ladders(Model):
    """Each coupling is CNOT, RZ, CNOT."""

    def start(self):
        for wire in self.fields:
            qml.Hadamard(wire)

    def mix(self, beta):
        for wire in self.fields:
            qml.RX(beta, wire)

    def energy(self, angles):
        self.start()
        for gamma, beta in zip(*(2 * angles), strict=True):
            for wire, field in self.fields.items():
                qml.RZ(gamma * field, wire)
            for wires, coupling in self.couplings.items():
                qml.CNOT(wires)
                qml.RZ(gamma * coupling, wires[1])
                qml.CNOT(wires)
            self.mix(beta)
        terms = [*map(qml.Z, self.fields), *(qml.Z(a) @ qml.Z(b) for a, b in self.couplings)]
        return qml.expval(qml.Hamiltonian([*self.fields.values(), *self.couplings.values()], terms))


class WarmStart(Ladders):
    """Each qubit starts at its own tilt, and its mixer turns about that state."""

    def tilts(self):
        return enumerate(np.random.default_rng(0).uniform(0.3, 2.8, len(self.fields)))

    def start(self):
        for wire, tilt in self.tilts():
            qml.RY(tilt, wire)

    def mix(self, beta):
        for wire, tilt in self.tilts():
            qml.RY(-tilt, wire)
            qml.RZ(beta, wire)
            qml.RY(tilt, wire)


class XYMixer(WarmStart):
    """The kernels cannot run it, so this measures what handing it on costs."""

    def mix(self, beta):
        for wire in self.fields:
            qml.IsingXY(beta, [wire, (wire + 1) % len(self.fields)])


def warm_time(model, device):
    step = compiled_step(model, device)
    jax.block_until_ready(step(model.angles))  # Numba compiles or loads its kernels
    return best_time(step, model.angles)


def speed(qubits, layers):
    print(f"\n## {qubits} qubits at depth {layers}\n")
    row("Circuit", "lightning.qubit", "pace.exact", "Ratio", "Largest difference")
    row(*["---"] * 5)
    for kind, method in (Ladders, "dense"), (WarmStart, "dense"), (XYMixer, "auto"):
        model, device = kind(qubits, layers), ExactDevice(qubits, method=method)
        lightning = qml.device("lightning.qubit", wires=qubits)
        step = compiled_step(model, lightning, diff_method="adjoint")
        peer, expected = best_time(step, model.angles)
        seconds, found = warm_time(model, device)
        difference = max(np.abs(a - b).max() for a, b in zip(found, expected, strict=True))
        ours = f"{1e3 * seconds:,.1f} ms ({device.last_plan.method})"
        row(
            kind.__name__,
            f"{1e3 * peer:,.1f} ms",
            ours,
            f"{peer / seconds:.3g}×",
            f"{difference:.0e}",
        )


def rings(qubits, layers):
    print(f"\n## A ring of {qubits} qubits at depth {layers}\n")
    row("Circuit", "pace.exact", "Method")
    row(*["---"] * 3)
    for kind in Ladders, WarmStart:
        model, device = kind(qubits, layers), ExactDevice(qubits)
        model.couplings = {(q, (q + 1) % qubits): 1.0 for q in range(qubits)}
        seconds, _ = warm_time(model, device)
        row(kind.__name__, f"{1e3 * seconds:,.2f} ms", device.last_plan.method)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--qubits", type=int, default=22)
    parser.add_argument("--layers", type=int, default=2)
    parser.add_argument("--ring", type=int, default=100)
    options = parser.parse_args()
    speed(options.qubits, options.layers)
    rings(options.ring, options.layers)


if __name__ == "__main__":
    main()
