"""Compiling for an IBM chip through the PennyLane plugin, once for each circuit structure."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import pennylane as qml
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction, Measure, ParameterVector, Qubit
from qiskit.circuit.library import CXGate, RZGate
from qiskit.providers import BackendV2
from qiskit.transpiler import (
    InstructionProperties,
    PassManager,
    Target,
    TranspilerError,
    generate_preset_pass_manager,
)
from qiskit_ibm_runtime.transpiler.passes import FoldRzzAngle

from pace_pl.devices.circuits import ROTATIONS, Gate, GateCircuit, count_resources
from pace_pl.devices.compilation.chip import Chip
from pace_pl.devices.compilation.routing import route
from pace_pl.devices.compilation.stages import coloured_gates
from pace_pl.devices.estimate import Resources
from pace_pl.devices.names import DeviceString
from pace_pl.errors import InputError, TooWideError

COMPILER_OPTIONS = ("optimization_level", "seed_transpiler")
_QISKIT_SEEDS = 6


@dataclass(frozen=True, eq=False)
class Template:
    """A compiled circuit whose parameter k is the angle of the original's gate k.

    Classical bit q holds wire q.
    """

    circuit: QuantumCircuit

    @cached_property
    def operations(self) -> list[tuple[Instruction, tuple[int, ...]]]:
        """Each gate with its qubits on the chip."""
        return [
            (step.operation, tuple(self.circuit.find_bit(qubit).index for qubit in step.qubits))
            for step in self.circuit.data
            if step.name not in ("measure", "barrier")
        ]

    @cached_property
    def readout(self) -> tuple[int, ...]:
        place = self.circuit.find_bit
        read = {
            place(step.clbits[0]).index: place(step.qubits[0]).index
            for step in self.circuit.get_instructions("measure")
        }
        return tuple(read[wire] for wire in sorted(read))

    def bind(self, circuit: GateCircuit) -> QuantumCircuit:
        """Return the compiled circuit with the angles of `circuit`."""
        angles = [circuit.angles[parameter.index] for parameter in self.circuit.parameters]
        bound = self.circuit.assign_parameters(angles)
        if "rzz" not in bound.count_ops():
            return bound
        # The native rzz takes angles from 0 to π/2 only. Folding leaves a gate that no chip has.
        folded = PassManager(FoldRzzAngle()).run(bound)
        folded.data = [step for step in folded.data if step.name != "global_phase"]
        return folded

    def resources(self, target: str) -> Resources:
        return count_resources(target, (on for _, on in self.operations), self.readout)


class IbmCompiler:
    def __init__(self, backend: BackendV2, string: DeviceString) -> None:
        self._backend = backend
        self._level = string.integer("optimization_level", 2, least=0, most=3)
        self._seed = string.integer("seed_transpiler", 1, least=0, most=2**31)
        self._chip_aware = string.switch("chip_aware")
        self._templates: dict[Hashable, Template] = {}

    def resources(self, circuit: GateCircuit) -> Resources:
        how = "chip-aware" if self._chip_aware else f"Qiskit level {self._level}"
        return self.template(circuit).resources(f"{self._backend.name}, {how}")

    def template(self, circuit: GateCircuit) -> Template:
        if circuit.structure not in self._templates:
            self._templates[circuit.structure] = self._compile(circuit)
        return self._templates[circuit.structure]

    def _compile(self, circuit: GateCircuit) -> Template:
        order = range(len(circuit.gates))
        try:
            if circuit.pinned is not None or self._chip_aware:
                return min(self._candidates(circuit), key=_size)
            return self._by_qiskit(circuit, order, self._level, self._seed)
        except TranspilerError as error:
            self._chip.region(max(map(len, circuit.components())))  # raises if too wide
            raise InputError(
                f"The circuit cannot be compiled for {self._backend.name}: {error.message} "
                "Choose another device."
            ) from error

    def _candidates(self, circuit: GateCircuit) -> Iterator[Template]:
        """Yield our own routing, and Qiskit's best, which can win where few gates commute."""
        with suppress(TooWideError):  # the components may still fit on separate parts of the chip
            routed = route(circuit, self._chip)
            yield self._in_native_gates(
                _parametric(routed.gates, routed.sources, routed.readout), 1
            )
        if circuit.pinned is None:
            for offset in range(_QISKIT_SEEDS if _has_cnot(circuit) else 1):
                yield self._by_qiskit(
                    circuit, coloured_gates(circuit.gates), 3, self._seed + offset
                )

    def _by_qiskit(
        self, circuit: GateCircuit, order: Sequence[int], level: int, seed: int
    ) -> Template:
        gates = [circuit.gates[k] for k in order]
        passes = generate_preset_pass_manager(level, target=self._target, seed_transpiler=seed)
        passes.translation = passes.optimization = passes.scheduling = None
        routed = passes.run(_parametric(gates, order, range(circuit.qubits)))
        # Beyond level 1, Qiskit resynthesises blocks. That gains little once SWAPs are merged,
        # and spoils the form of Cliffords and rotations that the fast noise simulation needs.
        polish = level if _has_cnot(circuit) else min(level, 1)
        return self._in_native_gates(merge_swaps(routed) if level else routed, polish)

    def _in_native_gates(self, routed: QuantumCircuit, level: int) -> Template:
        """Translate a circuit that is on the chip's qubits already."""
        device = qml.device(
            "qiskit.remote",
            wires=routed.num_qubits,
            backend=self._backend,
            target=self._target,
            initial_layout=list(range(routed.num_qubits)),
            routing_method="none",
            optimization_level=level,
            seed_transpiler=self._seed,
        )
        (compiled,) = device.compile_circuits([routed])
        compiled.global_phase = 0
        return Template(compiled)

    @cached_property
    def _target(self) -> Target:
        """The chip without its broken couplers, which Qiskit would otherwise route across."""
        full = self._backend.target
        target = Target(
            num_qubits=full.num_qubits, dt=full.dt, qubit_properties=full.qubit_properties
        )
        for name, places in full.items():
            if None not in places:
                working = {
                    on: known for on, known in places.items() if len(on) == 1 or _error(known) < 1
                }
                if working:
                    target.add_instruction(full.operation_from_name(name), working, name=name)
        if "measure" not in target:  # the oldest snapshots leave it out
            target.add_instruction(Measure(), {(qubit,): None for qubit in range(full.num_qubits)})
        return target

    @cached_property
    def _chip(self) -> Chip:
        couplers: dict[tuple[int, int], float] = {}
        for places in self._target.values():
            for on, known in places.items():
                if len(on) == 2:
                    pair = (min(on), max(on))
                    couplers[pair] = max(couplers.get(pair, 0.0), _error(known))
        readout = {on[0]: _error(known) for on, known in self._target["measure"].items()}
        return Chip(couplers, readout, native_zz="rzz" in self._target)


def _error(properties: InstructionProperties | None) -> float:
    return getattr(properties, "error", None) or 0.0


def _has_cnot(circuit: GateCircuit) -> bool:
    return any(gate.name == "CNOT" for gate in circuit.gates)


def _size(template: Template) -> tuple[int, int]:
    resources = template.resources("")
    return resources.two_qubit_gates, resources.depth


def _parametric(
    gates: Sequence[Gate], sources: Sequence[int], readout: Sequence[int]
) -> QuantumCircuit:
    """Return a Qiskit circuit in which each rotation takes the parameter that `sources` names."""
    angles = ParameterVector("angle", max(sources, default=0) + 1)
    qubits = 1 + max([*readout, *(max(gate.wires) for gate in gates)])
    circuit = QuantumCircuit(qubits, len(readout))
    for (name, wires), source in zip(gates, sources, strict=True):
        parameters = [angles[source]] if name in ROTATIONS else []
        circuit.append(QISKIT_OPERATION_MAP[name](*parameters), wires)
    circuit.measure(list(readout), range(len(readout)))
    return circuit


def merge_swaps(circuit: QuantumCircuit) -> QuantumCircuit:
    """Merge each SWAP with a ZZ gate beside it, which leaves three two-qubit gates of five.

    Qiskit finds this only once the angles are numbers, and we compile before they are.
    """
    slots: list[
        list[CircuitInstruction]
    ] = []  # one for each instruction, emptied or rewritten by a merge
    since: dict[Qubit, list[int]] = {}  # a qubit's slots, from its last gate with another qubit
    for step in circuit.data:
        slots.append([step])
        if len(step.qubits) == 2:
            _merge_with_earlier(slots, [since.get(qubit, []) for qubit in step.qubits])
        for qubit in step.qubits:
            earlier = since.get(qubit, []) if len(step.qubits) == 1 else []
            since[qubit] = [*earlier, len(slots) - 1]
    merged = circuit.copy_empty_like()
    for slot in slots:
        for step in slot:
            merged.append(step)
    return merged


def _merge_with_earlier(slots: list[list[CircuitInstruction]], histories: list[list[int]]) -> None:
    """Merge the last slot with the gate before it on the same pair, if they are SWAP and ZZ."""
    first, second = histories
    if not (first and second and first[0] == second[0]):
        return
    pair = {slots[at][0].name: at for at in (first[0], -1) if len(slots[at]) == 1}
    if pair.keys() != {"swap", "rzz"}:
        return
    (gate,) = slots[pair["rzz"]]
    a, b = gate.qubits
    # The SWAP moves to the ZZ gate, so the one-qubit gates between them change sides.
    for at in first[1:] + second[1:]:
        (between,) = slots[at]
        slots[at] = [between.replace(qubits=[b if between.qubits[0] == a else a])]
    slots[pair["swap"]] = []
    slots[pair["rzz"]] = [
        CircuitInstruction(CXGate(), (a, b)),
        CircuitInstruction(RZGate(gate.params[0]), (b,)),
        CircuitInstruction(CXGate(), (b, a)),
        CircuitInstruction(CXGate(), (a, b)),
    ]
