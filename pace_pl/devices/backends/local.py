"""The back end for any PennyLane device that runs on this machine, by name or as an object."""

import copy
import inspect
import math
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pennylane as qml
from numpy.random import Generator
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pace_pl.devices.backends.gate_level import GateBackend, Measured, next_seed
from pace_pl.devices.circuits import GateCircuit, Order, logical_resources
from pace_pl.devices.compilation.stages import coloured_gates
from pace_pl.devices.estimate import Resources
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.names import DeviceString
from pace_pl.devices.sdk import sdk_errors
from pace_pl.errors import InputError
from pace_pl.simulator.memory import free_memory
from pace_pl.simulator.samples import Samples

# Peak bytes for each amplitude while sampling, with the simulator's working copies.
_STATE_VECTORS = {
    "default.qubit": 80,
    "lightning.qubit": 40,
    "qiskit.aer": 32,
    "qiskit.basicsim": 80,
    "reference.qubit": 80,
    "braket.local.qubit": 80,
}
_KNOWN_LOCAL = ("default.", "lightning.", "qiskit.", "braket.local.", "reference.", "null.")
_EXACT = ("state-vector", "density-matrix")
_AER_OPTIONS = ("optimization_level", "seed_transpiler", "seed_simulator", "precision")
_PIECE_QUBITS = 12  # splitting a circuit speeds up a simulator, down to this width
_SET_BY_US = frozenset({"self", "wires", "shots"})


class LocalBackend(GateBackend):
    """A local PennyLane device. Without a `device` object, a new one is made for each call."""

    def __init__(
        self, string: DeviceString, seed: int | None, plugin: str, device: Device | None = None
    ) -> None:
        super().__init__(string, seed)
        self._plugin = plugin
        self._given = device
        self._options = string.own_options
        if device is None:
            self._parameters = _parameters(plugin)
            string.allow_only(self._parameters)
        probe = self._device(1)
        self._method = _method(plugin, probe)
        self.reads_perfectly = self._method in _EXACT and not getattr(probe, "readout_err", None)
        self.piece_qubits = _PIECE_QUBITS
        limits = [_memory_limit(plugin, self._method), device and len(device.wires or ())]
        self.max_qubits = min(filter(None, limits), default=None)

    def _describe(self) -> dict[str, Any]:
        return {"method": self._method, "exact": self.reads_perfectly, "simulator": self._plugin}

    def pennylane_device(self, wires: int) -> Device | None:
        if self._plugin.startswith("qiskit.") or wires > (self.max_qubits or wires):
            return None
        return self._device(wires)

    def _resources(self, circuit: GateCircuit) -> Resources:
        return logical_resources(self._ordered(circuit))

    def _measure(
        self, orders: Sequence[Order], ledger: Ledger | None, rng: Generator
    ) -> list[Measured]:
        return [
            measured for order in orders for measured in self._run(order.circuits, order.shots, rng)
        ]

    def _run(self, circuits: Sequence[GateCircuit], shots: int, rng: Generator) -> list[Measured]:
        results: dict[int, Measured] = {}
        for qubits in sorted({circuit.qubits for circuit in circuits}):
            chosen = [index for index, circuit in enumerate(circuits) if circuit.qubits == qubits]
            counts = self._execute([self._ordered(circuits[index]) for index in chosen], shots, rng)
            for index, seen in zip(chosen, counts, strict=True):
                results[index] = Measured(Samples.from_counts(seen), tuple(range(qubits)))
        return [results[index] for index in range(len(circuits))]

    def _preflight(self, circuits: Sequence[GateCircuit], shots: int) -> list[str]:
        for circuit in circuits:
            device = self._device(circuit.qubits)
            with self._refusals():
                device.preprocess_transforms()([_counts_tape(circuit, device, shots)])
        if self._plugin.startswith(_KNOWN_LOCAL):
            return []
        return [f"{self._plugin} is taken to be local. If it bills, no budget or ledger guards it."]

    def _execute(
        self, circuits: Sequence[GateCircuit], shots: int, rng: Generator
    ) -> list[dict[str, int]]:
        if rng is self._rng:  # the batch has no seed of its own
            device = self._device(circuits[0].qubits)
        elif self._plugin.startswith("qiskit.") and len(circuits) > 1:
            # Aer seeds the circuits of a batch so close together that noisy shots repeat.
            return [self._execute([circuit], shots, rng)[0] for circuit in circuits]
        else:
            device = self._seeded_device(circuits[0].qubits, rng)
        tapes = [_counts_tape(circuit, device, shots) for circuit in circuits]
        start = time.perf_counter()
        with self._refusals():
            results = qml.execute(tapes, device, diff_method=None)
        self.device_seconds += time.perf_counter() - start
        # qiskit.remote wraps a lone measurement in a tuple.
        return [result[0] if isinstance(result, tuple) else result for result in results]

    def _ordered(self, circuit: GateCircuit) -> GateCircuit:
        return circuit.select(coloured_gates(circuit.gates)) if self._chip_aware else circuit

    def _refusals(self) -> AbstractContextManager[None]:
        doing = f"{self._label} cannot sample this circuit"
        return sdk_errors(InputError, doing, "Choose another device.")

    def _device(self, wires: int) -> Device:
        if self._given is not None:
            return self._given
        # A fresh seed each time: Aer would otherwise repeat its draws in every call.
        return self._open(wires, self._seed_options(self._rng) | self._options)

    def _seeded_device(self, wires: int, rng: Generator) -> Device:
        """Return a device that draws from `rng`, whatever seed the user gave it."""
        if self._given is not None:
            return _reseeded(self._given, rng)
        return _reseeded(self._open(wires, self._options | self._seed_options(rng)), rng)

    def _seed_options(self, rng: Generator) -> dict[str, int]:
        seeds = {name: next_seed(rng) for name in ("seed", "seed_simulator")}
        return {name: seed for name, seed in seeds.items() if name in self._parameters}

    def _open(self, wires: int, options: dict[str, Any]) -> Device:
        if self._plugin == "qiskit.aer":
            # Higher levels synthesise pairs of qubits again, which fails on some valid circuits.
            options = {"optimization_level": 1} | options
        with sdk_errors(InputError, f"Cannot open {self.name}", "Check its options."):
            return qml.device(self._plugin, wires=wires, **options)


def _reseeded(device: Device, rng: Generator) -> Device:
    """Return a copy of a simulator that draws from `rng`. An unknown kind is returned as it is.

    PennyLane has no public way to change a device's seed, so this sets private attributes.
    """
    if isinstance(getattr(device, "_rng", None), Generator):
        twin = copy.copy(device)
        twin._rng = np.random.default_rng(next_seed(rng))
        # A JAX key would override the generator, and Lightning's state holds the old generator.
        for name in vars(twin).keys() & {"_prng_key", "_prng_seed", "_statevector"}:
            setattr(twin, name, None)
        return twin
    if getattr(device, "short_name", None) in ("qiskit.aer", "qiskit.basicsim"):
        twin = copy.copy(device)
        plugin = twin.target_device
        plugin.run_args = plugin.run_args | {"seed_simulator": next_seed(rng)}
        # With method=statevector, the plugin would draw from NumPy's global generator.
        plugin.sample_basis_states = lambda states, shares: rng.choice(
            states, plugin.shots, p=shares / shares.sum()
        )
        return twin
    return device


def _counts_tape(circuit: GateCircuit, device: Device, shots: int) -> QuantumScript:
    """Return the circuit as a tape on the device's first wires, whatever their labels."""
    labels = list(device.wires or range(circuit.qubits))[: circuit.qubits]
    operations = circuit.operations()
    if labels != list(range(circuit.qubits)):
        operations = [op.map_wires(dict(enumerate(labels))) for op in operations]
    return qml.tape.QuantumScript(operations, [qml.counts(wires=labels)], shots=shots)


def _parameters(plugin: str) -> set[str]:
    """Return the options that a plugin names. It might ignore any other in silence."""
    with sdk_errors(InputError, f"Cannot load {plugin}", "Install its plugin again."):
        signature = inspect.signature(qml.plugin_devices[plugin].load().__init__)
    named = {
        name
        for name, parameter in signature.parameters.items()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }
    return (named | set(_AER_OPTIONS if plugin == "qiskit.aer" else ())) - _SET_BY_US


def _method(plugin: str, device: Device) -> str:
    """Return the simulation method. It is an exact one only if the gates are surely noiseless."""
    if plugin == "qiskit.aer":
        options = device.backend.options
        if options.noise_model is not None:
            return "noise model"
        if options.method not in ("automatic", "statevector"):
            return {"matrix_product_state": "mps"}.get(
                options.method, options.method.replace("_", "-")
            )
    if getattr(device, "_noise_model", None) is not None or getattr(device, "_mcmc", False):
        return plugin
    if plugin == "braket.local.qubit" and device._device.name != "StateVectorSimulator":
        return "density-matrix"
    if plugin == "default.mixed":
        return "density-matrix"
    return "state-vector" if plugin in _STATE_VECTORS else plugin


def _memory_limit(plugin: str, method: str) -> int | None:
    """Return the most qubits that fit in the memory that is free now."""
    if method not in _EXACT:
        return None
    bits = int(math.log2(free_memory() / _STATE_VECTORS.get(plugin, 80)))
    return bits if method == "state-vector" else bits // 2
