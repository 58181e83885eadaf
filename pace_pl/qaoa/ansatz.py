"""The QAOA ansatz: the one definition of the circuit, which every device runs."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from hashlib import sha256
from typing import NamedTuple, Protocol

import jax
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pace_pl.algebra.arrays import check_precision
from pace_pl.algebra.ising import Ising
from pace_pl.checking import checked
from pace_pl.devices.circuits import from_tapes
from pace_pl.errors import InputError
from pace_pl.qaoa.guards import tracing_errors
from pace_pl.qaoa.mixers import (
    BUILT_IN_MIXERS,
    Mixer,
    MixerFunction,
    Registers,
    ValidMixer,
    Wires,
    XMixer,
    as_mixer,
)
from pace_pl.qaoa.parameters import BUILT_IN_PARAMETERS, Layout, Parameters, Params, SharedAngles
from pace_pl.qaoa.pytree import Node, on_host, tracers_in
from pace_pl.simulator.operations import IsingLayer
from pace_pl.tracing import Array, is_traced, namespace

MAX_LAYERS = 1000
_GENERIC_ANGLE = 0.37
_QASM_NAMES = {"Hadamard": "h", "PauliX": "x", "CNOT": "cx", "RX": "rx", "RY": "ry", "RZ": "rz"}


class HasIsing(Protocol):
    """A diagonal cost, such as a `Polynomial` or a formulation.

    If it also has `valid_registers`, and they are not None, its default mixer is a `ValidMixer`.
    """

    @property
    def ising(self) -> Ising: ...


class Gates(NamedTuple):
    """The angle of every gate."""

    phases: Array  # (layers, words of the cost after the identity): 2·γ·coefficient
    betas: Array  # (layers, sites of the mixer)


class QAOA(Node):
    """A start, then in each layer `exp(-iγH)` and a mixer. Calling it on params queues the gates.

    H is taken as given. Divide a polynomial by its `scale`, and good angles are of order 1.
    An ansatz is a JAX pytree, so it can pass through `jit` and `vmap`.

    Args:
        cost: H: a `Polynomial`, a formulation, or a diagonal `qml.Hamiltonian`.
        layers: The depth p.
        mixer: A `Mixer`; a function of `(beta, wires)`; or a `qml.Hamiltonian`, whose terms act
            in turn. A term that is a matrix or a projector acts as a whole. The default is
            `XMixer()`, or the mixer of the formulation.
        start: A function of `wires` that prepares the first state. The default is the mixer's.
        parameters: The map from params to angles. The default is `SharedAngles()`.
        wires: The wire of each qubit. The default is the Hamiltonian's own, sorted, or 0 … n - 1.

    Example:
        >>> ansatz = pace.QAOA(qml.Z(0) @ qml.Z(1), layers=1)
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def circuit(params):
        ...     ansatz(params)
        ...     return qml.expval(ansatz.hamiltonian)
        >>> round(float(circuit([[np.pi / 4], [-np.pi / 8]])), 6)
        -1.0
    """

    leaves = ("coefficients", "mixer", "parameters", "nonzero")

    def __init__(
        self,
        cost: HasIsing | Ising | Operator,
        layers: int = 1,
        *,
        mixer: Mixer | Operator | MixerFunction | None = None,
        start: Callable[[Wires], object] | None = None,
        parameters: Parameters | None = None,
        wires: Wires | None = None,
    ) -> None:
        if wires is None and isinstance(cost, Operator):
            extra = mixer.wires if isinstance(mixer, Operator) else []
            wires = list(dict.fromkeys([*cost.wires, *extra]))
            with suppress(TypeError):
                wires = sorted(wires)  # type: ignore[type-var]
        model = as_ising(cost, None if wires is None else tuple(wires))
        self.wires = tuple(range(model.qubits) if wires is None else wires)
        if not model.qubits:
            raise InputError(
                "This cost is a constant, and has no qubits, so a circuit has nothing to choose. "
                "To build one all the same, give a Hamiltonian and its `wires`."
            )
        if not len(set(self.wires)) == len(self.wires) == model.qubits:
            raise InputError(f"wires must be {model.qubits} different labels, but is {wires!r}.")
        if mixer is None:
            registers: Registers | None = getattr(cost, "valid_registers", None)
            mixer = XMixer() if registers is None else ValidMixer(registers)
        if not isinstance(parameters, Parameters | None):
            raise InputError(f"parameters must be an object like MultiAngle(), not {parameters!r}.")
        if not (start is None or callable(start)):
            raise InputError(f"start must be a function of the wires, but is {start!r}.")
        self.basis, self.coefficients, self.present = model.basis, model.coefficients, model.present
        self.has_fields = False
        # Which of the traced terms really exist is known only when the circuit runs.
        self.nonzero = 1.0 * (self.coefficients[1:] != 0) if is_traced(self.coefficients) else None
        self.layers = checked("layers", layers, int, least=1, most=MAX_LAYERS)
        self.mixer = as_mixer(mixer, self.wires)
        self.start, self.parameters = start, parameters or SharedAngles()
        self.mixer.sites(self.qubits)  # a mixer that does not fit says so now

    @property
    def qubits(self) -> int:
        return len(self.wires)

    @property
    def layout(self) -> Layout:
        """The numbers of layers, of Pauli terms and of the mixer's sites."""
        return Layout(self.layers, int(self.present.sum()), self.mixer.sites(self.qubits))

    @property
    def ising(self) -> Ising:
        return Ising(self.basis, self.coefficients)

    @property
    def hamiltonian(self) -> qml.Hamiltonian:
        """The H of the phase, as a `qml.Hamiltonian`."""
        return self.ising.to_hamiltonian(self.wires)

    @property
    def turning(self) -> np.ndarray:
        """Which phase gates may have an angle: the terms of H, and any added fields."""
        return self.present | (self.has_fields & (np.arange(len(self.present)) < self.qubits))

    @property
    def has_user_gates(self) -> bool:
        """Whether a user's code queues the start or the mixer."""
        return self.start is not None or type(self.mixer) not in BUILT_IN_MIXERS

    @property
    def has_user_code(self) -> bool:
        """Whether the circuit calls a user's code, whose result may change between calls."""
        return self.has_user_gates or type(self.parameters) not in BUILT_IN_PARAMETERS

    def init(self, key: jax.Array | None = None) -> Params:
        """Return starting params: a linear ramp, whose height is random if a JAX key is given."""
        return self.parameters.init(key, self.layout)

    def __call__(self, params: Params) -> None:
        gates = self.gates(params)
        blocks = self.mixing_gates(gates.betas, self.wires)
        # PennyLane orders qubits by their first use, in exports and in `qml.probs()`.
        used = list(dict.fromkeys(wire for gate in blocks[0] for wire in gate.wires))
        if self.has_user_gates and used != list(self.wires[: len(used)]):
            for wire in self.wires:
                qml.Identity([wire])
        self.queue(gates.phases, blocks, self.wires)

    def to_qasm(self, params: Params, *, measure: bool = True) -> str:
        """Return the circuit as OpenQASM 2. Qubit `q[i]` is `wires[i]`, and is read into `c[i]`.

        Args:
            params: As for a call.
            measure: Whether to end by measuring every qubit.
        """
        gates = self.gates(params)
        if tracers_in((self, gates)):
            raise InputError("to_qasm needs plain numbers. Call it outside jit, vmap and grad.")
        (circuit,) = from_tapes([self.tape(gates)])
        lines = ["OPENQASM 2.0", 'include "qelib1.inc"', f"qreg q[{circuit.qubits}]"]
        lines += [f"creg c[{self.qubits}]"] * measure
        for (name, wires), angle in zip(circuit.gates, circuit.angles, strict=True):
            on, turn = (
                ",".join(f"q[{w}]" for w in wires),
                np.format_float_positional(angle, trim="0"),
            )
            if name == "IsingZZ":  # the standard library has no rzz
                lines += [f"cx {on}", f"rz({turn}) q[{wires[1]}]", f"cx {on}"]
            else:
                lines.append(_QASM_NAMES[name] + (f"({turn}) " if name[0] == "R" else " ") + on)
        lines += [f"measure q[{q}] -> c[{q}]" for q in range(self.qubits) if measure]
        return ";\n".join(lines) + ";\n"

    def with_layers(self, layers: int) -> "QAOA":
        """Return the same ansatz at another depth."""
        return self.replace(layers=checked("layers", layers, int, least=1, most=MAX_LAYERS))

    def with_fields(self, fields: Array | Sequence[float]) -> "QAOA":
        """Return the ansatz with `Σ_q fields[q]·Z_q` added to H. Its params keep their shape."""
        xp = namespace(fields)
        added = xp.pad(xp.asarray(fields), (1, len(self.basis) - 1 - self.qubits))
        return self.replace(coefficients=self.coefficients + added, has_fields=True)

    def gates(self, params: Params) -> Gates:
        """Return the angle of every gate."""
        for leaf in jax.tree.leaves(params):
            check_precision(leaf, "params")
        layout = self.layout
        with tracing_errors(type(self.parameters).__name__):
            gammas, betas = self.parameters(params, layout)
        present: Array = self.present
        terms = layout.terms
        if self.nonzero is not None and np.ndim(gammas) == 2 and 1 < np.shape(gammas)[1] < terms:
            terms = np.shape(gammas)[1]
            present = _with_count(self.nonzero != 0, terms)
        for name, given, count in ("γ", gammas, terms), ("β", betas, layout.sites):
            if np.shape(given) not in ((), (self.layers, 1), (self.layers, count)):
                raise InputError(
                    f"{type(self.parameters).__name__} gave {name} of shape {np.shape(given)}, "
                    f"where it must be (), ({self.layers}, 1) or ({self.layers}, {count})."
                )
        if np.shape(gammas)[1:] > (1,):
            xp = namespace(present)
            gammas = xp.asarray(gammas) if is_traced(present) else gammas
            # A term that H lacks, and that only a multiplier's field can add, takes the mean.
            places = xp.maximum(xp.cumsum(present) - 1, 0)
            mean = gammas.sum(axis=1)[:, None] / terms
            gammas = gammas[:, places] * present + mean * ~present
        column = np.ones((self.layers, 1))
        phases = 2 * gammas * column * self.coefficients[1:]
        return Gates(phases, betas * column * np.ones(layout.sites))

    def mixing_gates(self, betas: Array, wires: Wires) -> list[list[Operator]]:
        """Return the gates of the start, and then those of the mixer for each row of `betas`.

        A user's function always sees the ansatz's own wires, since it may name them. Its gates are
        then moved to `wires`.
        """
        seen = self.wires if self.has_user_gates else wires
        with tracing_errors("The start or the mixer"):
            blocks = [_recorded(self.start or self.mixer.start, list(seen))]
            blocks += [_recorded(self.mixer, betas[at], list(seen)) for at in range(len(betas))]
        return self._moved(blocks, wires) if self.has_user_gates else blocks

    def queue(self, phases: Array, blocks: Sequence[Sequence[Operator]], wires: Wires) -> None:
        """Queue the start, and then each layer's phase and mixer. See `mixing_gates`."""
        qubits, edges = self.qubits, [(a, b) for a, b in self.basis.edges.tolist()]
        pairs = qubits + len(edges)
        longer = self.basis.words[1 + pairs :] if len(self.basis) > 1 + pairs else ()
        for layer, block in enumerate(blocks):
            if layer:
                angles = phases[layer - 1]
                IsingLayer(angles[:qubits], angles[qubits:pairs], list(wires), edges)
                for at, word in enumerate(longer, pairs):
                    qml.MultiRZ(angles[at], [wires[q] for q in word])
            if qml.QueuingManager.recording():
                for gate in block:
                    qml.apply(gate)

    def apply(self, gates: Gates, wires: Wires | None = None) -> None:
        """Queue the circuit at these gate angles."""
        wires = self.wires if wires is None else wires
        self.queue(gates.phases, self.mixing_gates(gates.betas, wires), wires)

    def tape(self, gates: Gates) -> QuantumScript:
        """Return the circuit on wires 0 … n - 1, with no measurement, ready for a back end."""
        plain = Gates(*map(np.asarray, gates))
        return qml.tape.make_qscript(self.apply)(plain, range(self.qubits))

    def outline(self) -> QuantumScript:
        """Return `tape` at generic angles, for sizing it. Compilers drop gates at special ones."""
        column = np.full((self.layers, 1), _GENERIC_ANGLE)
        phases = 2 * column * np.asarray(self.coefficients)[1:]
        return self.tape(Gates(phases, column * np.ones(self.layout.sites)))

    def sample_layer(self) -> list[Operator]:
        """Return the start and one mixer at a fixed β, to see what they use besides the params."""
        betas = np.full((1, self.layout.sites), _GENERIC_ANGLE)
        with jax.ensure_compile_time_eval():
            start, mixer = self.mixing_gates(betas, range(self.qubits))
        return start + mixer

    @property
    def width(self) -> int:
        """The number of qubits, with any ancillas that a user's start or mixer brings."""
        used = (gate.wires for gate in self.sample_layer()) if self.has_user_gates else ()
        return len(set(range(self.qubits)).union(*used))

    def traced_pieces(self) -> list[jax.Array]:
        """Return the traced numbers in the start and the mixer, such as a warm start's angles."""
        gates = self.sample_layer() if self.has_user_gates else []
        return tracers_in((self.mixer, [gate.data for gate in gates]))

    def signature(self, params: Params) -> str | None:
        """Return a hash of what the start, the mixer and the map from params give now.

        Only the shape of `params` counts, and no coefficient of H. It is None if it cannot be made.
        """

        def generic(leaf: Array) -> np.ndarray:
            return np.linspace(0.1, _GENERIC_ANGLE, np.size(leaf)).reshape(np.shape(leaf))

        try:
            with jax.ensure_compile_time_eval():
                angles = self.parameters(jax.device_put(jax.tree.map(generic, params)), self.layout)
            gates = self.sample_layer()
            numbers = [*angles, *(value for gate in gates for value in gate.data)]
            rounded = [np.round(np.asarray(value, complex), 8) + 0j for value in numbers]
        except Exception:  # a piece is traced, or a user's code does not take these params
            return None
        shape = self.layers, self.basis.rows.tolist(), [(g.name, g.wires.tolist()) for g in gates]
        content = repr(shape).encode() + b"".join(array.tobytes() for array in rounded)
        return sha256(content).hexdigest()[:16]

    def _moved(self, blocks: list[list[Operator]], wires: Wires) -> list[list[Operator]]:
        """Move gates from the ansatz's wires to `wires`. On 0 … n - 1, ancillas come next."""
        used = dict.fromkeys(wire for block in blocks for gate in block for wire in gate.wires)
        labels: dict[Hashable, Hashable] = dict(zip(self.wires, wires, strict=True))
        ancillas = [wire for wire in used if wire not in labels]
        if mistaken := [wire for wire in ancillas if wire in wires]:
            raise InputError(
                f"The start or the mixer acts on wires {mistaken}, but the ansatz is on "
                f"{list(self.wires)!r:.80}. Use the `wires` that the function is given. For an "
                "ancilla, choose a label that is not a qubit's number."
            )
        if isinstance(wires, range):
            labels |= {wire: at for at, wire in enumerate(ancillas, len(wires))}
        if all(old == new for old, new in labels.items()):
            return blocks
        with qml.QueuingManager.stop_recording():
            return [[gate.map_wires(labels) for gate in block] for block in blocks]

    def __repr__(self) -> str:
        kinds = (type(part).__name__.lstrip("_") for part in (self.mixer, self.parameters))
        size = f"{self.qubits} qubits, {int(self.present.sum())} terms, depth {self.layers}"
        return f"QAOA({size}, {', '.join(kinds)})"


def as_ising(cost: object, wires: Wires | None) -> Ising:
    """Return the coefficients of a polynomial or a formulation, or of an operator on `wires`."""
    if isinstance(cost, Operator):
        qml.QueuingManager.remove(cost)  # written inside a QNode, it would also act as a gate
        with qml.QueuingManager.stop_recording():
            return Ising.of_operator(cost, cost.wires if wires is None else wires)
    model = cost if isinstance(cost, Ising) else getattr(cost, "ising", None)
    if not isinstance(model, Ising):
        raise InputError(
            f"Expected a polynomial, a formulation or a diagonal qml.Hamiltonian, and got a "
            f"{type(cost).__name__}. Write a cost with Polynomial.bits(n), take a graph's from "
            "qml.qaoa, or a grid's from formulate(problem)."
        )
    return model


def _recorded(function: Callable[..., object], *arguments: object) -> list[Operator]:
    return qml.tape.make_qscript(function)(*arguments).operations


def _with_count(present: Array, count: int) -> Array:
    """Return the mask of the terms that exist, after checking that there are `count` of them."""

    def check(mask: np.ndarray) -> np.ndarray:
        if mask.sum() != count:
            raise InputError(
                f"The params have angles for {count} terms, and at these weights the cost has "
                f"{mask.sum()}. Make the params with init(), at weights that cancel the same terms."
            )
        return mask

    return on_host(check, jax.ShapeDtypeStruct(present.shape, bool), present)
