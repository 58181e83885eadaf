"""Circuits too wide for a dense state, side by side with quimb and Qiskit Aer.

python benchmarks/wide.py [energy] [shots] [fallback] [scaling] [--patience SECONDS]

A peer gets `--patience` seconds for each job (Aer three times that on case39).
Past that it is stopped. Nothing is extrapolated: an unfinished energy has no row, and unfinished
shots have a lower bound. `energy --patience 150` lets quimb finish case39.
Every pace.exact figure goes through a QNode.
"""

import argparse
import json
import math
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pennylane as qml
import psutil
import wide_peers as peers
from measuring import row, timed

import pace_pl as pace
from pace_pl.grid.coherency import find_groups
from pace_pl.qaoa.schedules import ramp_starts
from pace_pl.simulator.device import ExactDevice

MODELS = json.loads((Path(__file__).parents[1] / "tests/data/ising.json").read_text())
SHOTS, BOND = 2000, 32
GRIDS = "case57", "case118", "case300", "case1354pegase"


def reference(name):
    model = next(model for model in MODELS if model["name"] == name)
    return peers.Model(model["h"], model["J"], np.array([model["gammas"], model["betas"]]))


def from_grid(name, layers):
    ising = pace.formulate(pace.Problem(pace.load_grid(name))).ising
    couplings = [(a, b, J) for (a, b), J in zip(ising.edges.tolist(), ising.couplings, strict=True)]
    return peers.Model(ising.fields, couplings, schedule(layers))


def schedule(layers):
    return ramp_starts(layers, 1, np.random.default_rng(0))[0]


def qnode(model, device, measure, shots=None):
    """As a user would write it, gate by gate."""
    kinds = {"h": qml.Hadamard, "rz": qml.RZ, "rzz": qml.IsingZZ, "rx": qml.RX}

    def circuit(angles):
        for name, parameters, wires in model.gates(angles):
            kinds[name](*parameters, wires=wires)
        return measure()

    return qml.QNode(circuit, device, shots=shots)


def energy_function(model, device):
    weights, wires = zip(*model.terms, strict=True)
    hamiltonian = qml.Hamiltonian(weights, [qml.prod(*map(qml.Z, each)) for each in wires])
    return qnode(model, device, lambda: qml.expval(hamiltonian))


def repeated(function, angles):
    """The median of some calls, each at new angles."""
    times = []
    while len(times) < 3 or (len(times) < 50 and sum(times) < 1):
        times.append(timed(function, angles + 1e-3 * (len(times) + 1))[0])
    return np.median(times)


def heading(title, *columns):
    print(f"\n## {title}\n")
    row(*columns)
    row("---", *["---:"] * (len(columns) - 1))


def energy_rows(name, patience):
    model = reference(name)
    first = peers.quimb_energy(model, model.angles, patience)
    if first is None:
        print(f"{name} is left out: quimb took over {patience:g} s.", file=sys.stderr)
        return
    again = peers.quimb_energy(model, model.angles + 0.1, math.inf)  # it may reuse its paths
    plain = energy_function(model, ExactDevice())
    jitted = jax.jit(plain)
    ours = {
        "first": timed(plain, model.angles)[0],
        "repeated": repeated(plain, model.angles),
        "first under jit": timed(jitted, model.angles)[0],
        "repeated under jit": repeated(jitted, model.angles),
    }
    for call, seconds in ours.items():
        peer = first if "first" in call else again
        value = (jitted if "jit" in call else plain)(peer.angles)
        row(
            name, len(model.terms), call, f"{seconds:.3g}", f"{peer.seconds:.3g}",
            f"{peer.seconds / seconds:.0f}", f"{abs(value - peer.value):.0e}",
        )  # fmt: skip


def energy(patience):
    small = reference("case14-p2")  # both sides load their compiled code before any timing
    for method in "light-cone", "dense":
        jax.jit(energy_function(small, ExactDevice(method=method)))(small.angles)
    peers.quimb_energy(small, small.angles, math.inf)
    heading(
        "Energy at depth 2",
        "Model", "Terms", "Call", "pace.exact, s", "quimb with greedy paths, s", "Ratio",
        "Difference",
    )  # fmt: skip
    for name in "case57-p2", "case39-p2":
        energy_rows(name, patience)
    print("\nOur first call plans. The first under jit traces every gate, and XLA compiles them.")


def our_shots(model, method):
    device = ExactDevice(seed=1, method=method, max_bond=BOND)
    seconds, bits = timed(qnode(model, device, qml.sample, SHOTS), model.angles)
    return peers.Shots(seconds, bits, device.last_plan.fidelity)


def compare_shots(title, model, runs):
    heading(title, "Simulator", "Time, s", "Ratio", "Error in mean energy", "Stated fidelity")
    exact = energy_function(model, ExactDevice())(model.angles)
    base = next(iter(runs.values())).seconds
    for name, (seconds, bits, fidelity) in runs.items():
        if bits is None:
            row(name, f"> {seconds:.3g}", f"> {seconds / base:.1f}", "stopped", "")
            continue
        energies = model.energies(bits)
        error = f"{energies.mean() - exact:+.2f} ± {energies.std() / len(bits) ** 0.5:.2f}"
        stated = "none" if fidelity is None else f"{fidelity:.3g}"
        row(name, f"{seconds:.3g}", f"{seconds / base:.1f}", error, stated)
    print(f"\nThe exact mean is {exact:.2f}, and that of uniform bits 0. ± is one standard error.")


def shots(patience):
    model = reference("case39-p2")
    our_shots(reference("case14-p2"), "amplitude")
    runs = {
        "pace.exact, first call": our_shots(model, "auto"),
        "pace.exact, repeated": our_shots(model, "auto"),
        f"pace.exact MPS, bond {BOND}": our_shots(model, "mps"),
        f"Aer MPS, bond {BOND}": peers.within(3 * patience, peers.aer_shots, model, SHOTS, BOND),
    }
    compare_shots(f"{SHOTS:,} shots of case39 at depth 2", model, runs)


def fallback(patience):
    model = from_grid("case89pegase", layers=1)
    runs = {"pace.exact MPS": our_shots(model, "mps")}
    ordered, place = model.in_chain_order()
    for name, peer in ("Aer MPS", peers.aer_shots), ("quimb CircuitMPS", peers.quimb_shots):
        run = peers.within(patience, peer, ordered, SHOTS, BOND)
        runs[name] = run if run.bits is None else run._replace(bits=run.bits[:, place])
    compare_shots(f"{SHOTS:,} shots of case89pegase at depth 1, bond {BOND}", model, runs)
    print("The peers are given the qubit order that pace.exact finds.")


def gradient_step(formulation, layers):
    """First and repeated time, the memory that one step allocates, and the method."""
    device, angles = ExactDevice(), schedule(layers)
    step = jax.jit(jax.value_and_grad(pace.qaoa_energy(formulation, layers, device=device)))
    first, again = timed(step, angles)[0], repeated(step, angles)
    tracemalloc.start()
    timed(step, angles)
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return first, again, allocated, device.last_plan.method


def scaling(_patience):
    heading(
        "A gradient step with two islands",
        "Grid", "Depth", "Qubits", "Method", "First, s", "Repeated, ms", "µs per qubit",
        "Allocated, MiB", "Process, MiB",
    )  # fmt: skip
    points = {1: [], 2: []}
    for name in GRIDS:
        grid = pace.load_grid(name)
        formulation = pace.formulate(pace.Problem(grid, find_groups(grid, 2).groups))
        qubits = formulation.qubits
        for layers, series in points.items():
            first, again, allocated, method = gradient_step(formulation, layers)
            series.append((qubits, again, allocated))
            row(
                name, layers, qubits, method, f"{first:.2f}", f"{1e3 * again:.3g}",
                f"{1e6 * again / qubits:.3g}", f"{allocated / 2**20:.2f}",
                f"{psutil.Process().memory_info().rss / 2**20:.0f}",
            )  # fmt: skip
    print()
    for layers, series in points.items():
        logs = np.log(series)
        seconds, memory = np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
        print(f"Depth {layers}: time grows as qubits^{seconds:.2f}, memory as qubits^{memory:.2f}.")


def main():
    parts = {part.__name__: part for part in (energy, shots, fallback, scaling)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--patience", type=float, default=20, help="seconds for each job of a peer")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    for name in options.parts or parts:
        parts[name](options.patience)


if __name__ == "__main__":
    main()
