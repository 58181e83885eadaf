"""The gradient of method="mps" against the exact one, and what it costs.

python benchmarks/mps_gradient.py [errors] [cost] [training] [--bond 32] [--steps 20]

An error is the length of the difference over the length of the exact gradient: in every gate's own
angle, and in γ and β. The score is that of CVaR training, on 256 shots.
"""

import argparse
import warnings

import jax
import numpy as np
import optax
import pennylane as qml
from measuring import row, timed

import pace_pl as pace
from pace_pl.qaoa.ansatz import Gates
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.measurements import log_likelihood

SHOTS, TAIL = 256, 0.2
DEPTHS = {"case39": 3, "case118": 4}


class Model:
    """A grid's Ising model, with an angle of its own on every gate."""

    def __init__(self, name, layers):
        self.formulation = pace.formulate(pace.Problem(pace.load_grid(name)))
        self.ansatz, ising = pace.QAOA(self.formulation, layers), self.formulation.ising
        self.fields, self.couplings, self.edges = ising.fields, ising.couplings, ising.edges

    def gates(self, schedule):
        phases, betas = self.ansatz.gates(schedule)
        return phases, 2 * betas

    def qnode(self, device, measure=None, shots=None):
        def circuit(gates):
            phases, turns = gates
            self.ansatz.apply(Gates(phases, turns / 2))
            return measure() if measure else qml.expval(self.formulation.hamiltonian)

        return qml.QNode(circuit, device, shots=shots)

    def score(self, device, gates):
        """The measurement whose gradient is the score function of the lowest shots."""
        bits = self.qnode(device, qml.sample, SHOTS)(gates)
        spins = 1 - 2 * bits
        energies = spins @ self.fields + spins[:, self.edges].prod(axis=2) @ self.couplings
        weights = np.minimum(energies - np.quantile(energies, TAIL), 0)
        return lambda: log_likelihood(bits, weights - weights.mean())


def ramp(layers, height=0.9):
    times = (np.arange(layers) + 0.5) / layers
    return np.array([height * times, -0.7 * (1 - times)])


def error(found, exact):
    found, exact = (np.hstack(parts) for parts in (found, exact))
    return f"{np.linalg.norm(found - exact) / np.linalg.norm(exact):.2%}"


def errors(options):
    row("Grid", "Depth", "γ up to", "Fidelity", "Energy: gates", "γ, β", "Score: gates", "γ, β")
    row(*["---"] * 8)
    for name in options.cases:
        layers = DEPTHS.get(name, 2)
        model = Model(name, layers)
        for height in options.heights:
            gates, pull_back = jax.vjp(model.gates, ramp(layers, height))
            gates = tuple(map(np.asarray, gates))
            device, cells = ExactDevice(method="mps", max_bond=options.bond, seed=0), []
            for measure in None, model.score(device, gates):
                both = [jax.grad(model.qnode(d, measure))(gates) for d in (device, ExactDevice())]
                cells += [error(*both), error(*map(pull_back, both))]
            row(name, layers, height, f"{device.last_plan.fidelity:.4f}", *cells)


def cost(options):
    row("Depth of case39", "Fidelity", "Value", "With its gradient", "Ratio", "Planned")
    row(*["---"] * 6)
    formulation = pace.formulate(pace.Problem(pace.load_grid("case39")))
    for layers in options.depths:
        device, schedule = ExactDevice(method="mps", max_bond=options.bond), ramp(layers)
        energy = pace.qaoa_energy(formulation, layers, device=device)
        steps = [jax.jit(f).lower(schedule).compile() for f in (energy, jax.value_and_grad(energy))]
        value, both = (min(timed(step, schedule)[0] for _ in range(2)) for step in steps)
        plan = device.last_plan
        times = f"{value:.2f} s", f"{both:.2f} s", f"{both / value:.1f}", f"{plan.seconds:.2f} s"
        row(layers, f"{plan.fidelity:.3f}", *times)


def training(options):
    """Adam on the energy of case39 at depth 8, at half the bond, then checked at twice it."""
    formulation = pace.formulate(pace.Problem(pace.load_grid("case39")))
    bonds = options.bond // 2, 2 * options.bond
    devices = [ExactDevice(method="mps", max_bond=bond) for bond in bonds]
    trained, checked = (pace.qaoa_energy(formulation, 8, device=device) for device in devices)
    gradient, adam, schedules = jax.jit(jax.grad(trained)), optax.adam(0.03), [ramp(8)]
    state = adam.init(schedules[0])
    for _ in range(options.steps):
        update, state = adam.update(gradient(schedules[-1]), state)
        schedules.append(schedules[-1] + update)
    row("Step", *(f"Energy at bond {bond} | Fidelity" for bond in bonds))
    row(*["---"] * 5)
    for step in 0, options.steps:
        runs = zip((trained, checked), devices, strict=True)
        cells = [f"{float(f(schedules[step])):.4f} | {d.last_plan.fidelity:.3f}" for f, d in runs]
        row(step, *cells)


def main():
    parts = {part.__name__: part for part in (errors, cost, training)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--cases", nargs="+", default=list(DEPTHS), help="for the errors")
    parser.add_argument("--bond", type=int, default=32)
    parser.add_argument("--heights", type=float, nargs="+", default=[0.9, 1.8])
    parser.add_argument("--depths", type=int, nargs="+", default=[1, 3, 8])
    parser.add_argument("--steps", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pace.PaceWarning)  # the tables give the fidelity
    for name in options.parts:
        print(f"\n## {name.capitalize()}\n")
        parts[name](options)


if __name__ == "__main__":
    main()
