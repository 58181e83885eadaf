"""The one circuit definition, which every device runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml

from pace_pl.devices.resolve import open_backend
from pace_pl.encoding.formulation import Formulation
from pace_pl.errors import InputError
from pace_pl.settings import check_setting
from pace_pl.simulator import operations
from pace_pl.simulator.circuit import Angles, Site

jax.config.update("jax_enable_x64", True)


def sites(formulation: Formulation) -> list[Site]:
    """What the mixer acts on: single qubits, or whole nodes under the valid mixer."""
    y = formulation.indicators
    if formulation.mixer == "x":
        return [Site((wire,)) for wire in range(y.qubits)]
    nodes = [Site(tuple(wires), y.encoding != "onehot") for wires in y.wires.tolist()]
    return nodes + [Site((wire,)) for wire in range(y.node_bits, y.qubits)]


def gate_angles(formulation: Formulation, angles: Any) -> Angles:
    """`RZ(2γh)`, `IsingZZ(2γJ)` and `RX(2β)` for each layer."""
    gammas, betas = 2 * angles[0][:, None], 2 * angles[1][:, None]
    ising = formulation.ising
    every_site = np.ones(len(sites(formulation)))
    return Angles(gammas * ising.fields, gammas * ising.couplings, betas * every_site)


def apply_gates(formulation: Formulation, gates: Angles) -> None:
    """Queue the circuit: a uniform start, then `exp(-iγH)` and the mixer in turn."""
    mixed = sites(formulation)
    edges = [(a, b) for a, b in formulation.ising.edges.tolist()]
    for site in mixed:
        if len(site.qubits) == 1:
            qml.Hadamard(site.qubits)
        else:
            operations.ValidState(site.qubits, site.allows_empty)
    for fields, couplings, mixers in zip(*gates, strict=True):
        operations.IsingLayer(fields, couplings, range(formulation.qubits), edges)
        operations.MixerLayer(mixers, range(formulation.qubits), mixed)


def build_tape(formulation: Formulation, gates: Angles) -> Any:
    """The circuit at fixed angles, with no measurement, ready for a back end."""
    return qml.tape.make_qscript(apply_gates)(formulation, gates)


def circuit_tape(formulation: Formulation, angles: np.ndarray) -> Any:
    """`build_tape` from a schedule of γ and β."""
    return build_tape(formulation, gate_angles(formulation, angles))


def outline_tape(formulation: Formulation, layers: int) -> Any:
    """The circuit at generic angles, for sizing it: compilers drop gates at special ones."""
    return circuit_tape(formulation, np.full((2, layers), 0.37))


def build_qnode(
    formulation: Formulation, device: Any, measure: Callable[..., Any], shots: int | None = None
) -> Any:
    """The QNode `(angles, *arguments) -> measure(*arguments)`."""

    def circuit(angles: Any, *arguments: Any) -> Any:
        apply_gates(formulation, gate_angles(formulation, angles))
        return measure(*arguments)

    return qml.QNode(circuit, device, interface="jax", shots=shots)


def energy_qnode(formulation: Formulation, device: Any) -> Any:
    """The QNode `angles -> ⟨H⟩`."""
    hamiltonian = formulation.hamiltonian
    return build_qnode(formulation, device, lambda: qml.expval(hamiltonian))


def qaoa_energy(
    formulation: Formulation, layers: int = 1, *, device: Any = "pace.exact"
) -> Callable[[Any], jax.Array]:
    """The function from angles to `⟨formulation.hamiltonian⟩`.

    It takes `[gammas, betas]`, of shape (2, layers) or flattened. `jax.jit`, `grad`, `vmap` and
    `hessian` work on it. `device` is a string or a PennyLane device that runs without shots.
    """
    layers = check_setting("layers", layers)
    if not isinstance(formulation, Formulation):
        raise InputError(
            f"qaoa_energy needs a formulation, and got a {type(formulation).__name__}. "
            "Make one with formulate(problem)."
        )
    if not formulation.qubits:
        raise InputError("This formulation has no qubits: every node's island is already fixed.")
    runner = open_backend(device).pennylane_device(formulation.qubits)
    if runner and runner.wires and not set(range(formulation.qubits)) <= set(runner.wires):
        raise InputError(
            f"The circuit is on wires 0 to {formulation.qubits - 1}, and the device has other "
            f"labels. Make it with wires={formulation.qubits}."
        )
    qnode = energy_qnode(formulation, runner)

    def energy(angles: Any) -> jax.Array:
        schedule = jnp.asarray(angles, dtype=float)
        if schedule.shape not in ((2, layers), (2 * layers,)):
            raise InputError(
                f"angles must be [gammas, betas], of shape (2, {layers}), but has shape "
                f"{schedule.shape}."
            )
        return qnode(schedule.reshape(2, layers))

    return jax.jit(energy)
