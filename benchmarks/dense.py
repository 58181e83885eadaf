"""Value plus gradient of one QNode, on pace.exact and on lightning.qubit with adjoint gradients.

python benchmarks/dense.py [--qubits 20 22 24] [--layers 2] [--layer-qubits 24] [--memory-qubits 22]

The QNode is written gate by gate for a random connected Ising model with 1.5 couplings a qubit.
Both devices run under jax.jit, in double precision, with compilation left out of the times.
"""

import argparse
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pennylane as qml
import psutil
from measuring import timed

from pace_pl.cores import thread_count
from pace_pl.simulator.device import ExactDevice

SMALL_QUBITS = 8, 14
DEPTHS = 1, 4, 16
BATCH = 1000


class Model:
    """A ring with random chords, and random angles for it."""

    def __init__(self, qubits, layers):
        rng = np.random.default_rng(qubits)
        edges = {tuple(sorted((q, (q + 1) % qubits))) for q in range(qubits)}
        while len(edges) < qubits * 3 // 2:
            edges.add(tuple(sorted(rng.choice(qubits, 2, replace=False).tolist())))
        self.fields = dict(enumerate(rng.normal(size=qubits)))
        self.couplings = {edge: rng.normal() for edge in sorted(edges)}
        self.angles = rng.uniform(-0.5, 0.5, (2, layers))

    def energy(self, angles):
        for wire in self.fields:
            qml.Hadamard(wire)
        for gamma, beta in zip(*(2 * angles), strict=True):
            for wire, field in self.fields.items():
                qml.RZ(gamma * field, wire)
            for wires, coupling in self.couplings.items():
                qml.IsingZZ(gamma * coupling, wires)
            for wire in self.fields:
                qml.RX(beta, wire)
        terms = [*map(qml.Z, self.fields), *(qml.Z(a) @ qml.Z(b) for a, b in self.couplings)]
        return qml.expval(qml.Hamiltonian([*self.fields.values(), *self.couplings.values()], terms))


def compiled_step(model, device, **options):
    step = jax.value_and_grad(qml.QNode(model.energy, device, **options))
    return jax.jit(step).lower(model.angles).compile()


def best_time(function, argument, patience=2.0):
    """The least time of as many calls as fit the patience, and the result."""
    times = []
    while sum(times) < patience and len(times) < 200:
        seconds, result = timed(function, argument)
        times.append(seconds)
    return min(times), result


def speed(sizes, layers):
    print(f"\n## Value plus gradient at depth {layers}, on {thread_count()} threads\n")
    print("| Qubits | lightning.qubit | pace.exact, dense | Ratio | pace.exact, default | Ratio | "
          "Largest difference |")  # fmt: skip
    print("| --- " * 7 + "|")
    for qubits in sizes:
        model = Model(qubits, layers)
        lightning = qml.device("lightning.qubit", wires=qubits)
        peer, expected = best_time(
            compiled_step(model, lightning, diff_method="adjoint"), model.angles
        )
        cells, difference = [str(qubits), f"{1e3 * peer:,.2f} ms"], 0.0
        for method in ("dense", "auto"):
            device = ExactDevice(qubits, method=method)
            step = compiled_step(model, device)
            jax.block_until_ready(step(model.angles))  # Numba compiles or loads its kernels
            seconds, found = best_time(step, model.angles)
            chosen = f" ({device.last_plan.method})" if method == "auto" else ""
            cells += [f"{1e3 * seconds:,.2f} ms{chosen}", f"{peer / seconds:.0f}×"]
            errors = (np.abs(a - b).max() for a, b in zip(found, expected, strict=True))
            difference = max(difference, *errors)
        print("|", " | ".join(cells), f"| {difference:.0e} |", flush=True)


def batches(layers):
    print(f"\n## {BATCH} points at depth {layers} under jax.vmap, for each point\n")
    print("| Qubits | Value | Value plus gradient |\n| --- | --- | --- |")
    for qubits in SMALL_QUBITS:
        model = Model(qubits, layers)
        energy = qml.QNode(model.energy, ExactDevice(qubits))
        points = np.random.default_rng(0).uniform(-1, 1, (BATCH, 2, layers))
        steps = (jax.jit(jax.vmap(f)).lower(points) for f in (energy, jax.value_and_grad(energy)))
        times = [best_time(step.compile(), points, patience=1.0)[0] / BATCH for step in steps]
        print(f"| {qubits} | {1e6 * times[0]:.3g} µs | {1e6 * times[1]:.3g} µs |", flush=True)


def layer(qubits):
    """One more layer, against the least that touching every amplitude can take."""
    print(f"\n## A layer on {qubits} qubits, on {thread_count()} threads\n")
    times = []
    for layers in 1, 5:
        model = Model(qubits, layers)
        energy = jax.jit(qml.QNode(model.energy, ExactDevice(qubits, method="dense")))
        jax.block_until_ready(energy(model.angles))
        times.append(best_time(energy, model.angles)[0])
    parts = np.array_split(np.ones(2 * 2**qubits), thread_count())
    with ThreadPoolExecutor(len(parts)) as pool:
        negate = partial(pool.map, lambda part: np.negative(part, out=part))
        one_pass = best_time(lambda parts: list(negate(parts)), parts, patience=1.0)[0]
    added = (times[1] - times[0]) / 4
    print("| Layer | Read-and-write pass, in place | Ratio |\n| --- | --- | --- |")
    print(f"| {1e3 * added:.3g} ms | {1e3 * one_pass:.3g} ms | {added / one_pass:.1f} |")


def memory_rise(function, argument):
    """How far the process's resident memory rises during a call, in bytes."""
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    jax.block_until_ready(function(argument))
    done.set()
    watcher.join()
    return max(seen) - seen[0]


def memory(qubits):
    print(f"\n## Memory of a dense gradient on {qubits} qubits\n")
    print("| Depth | Rise in resident memory | Planned |\n| --- | --- | --- |")
    for layers in DEPTHS:
        model, device = Model(qubits, layers), ExactDevice(qubits, method="dense")
        rise = memory_rise(compiled_step(model, device), model.angles)
        print(f"| {layers} | {rise / 2**20:.0f} MiB | {device.last_plan.bytes / 2**20:.0f} MiB |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--qubits", type=int, nargs="+", default=[*SMALL_QUBITS, 20, 22, 24])
    parser.add_argument("--layers", type=int, default=2)
    parser.add_argument("--memory-qubits", type=int, default=22)
    parser.add_argument("--layer-qubits", type=int, default=24)
    options = parser.parse_args()
    speed(options.qubits, options.layers)
    batches(options.layers)
    layer(options.layer_qubits)
    memory(options.memory_qubits)


if __name__ == "__main__":
    main()
