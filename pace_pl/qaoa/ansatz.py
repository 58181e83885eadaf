"""The one circuit definition, which every device runs."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pace_pl.algebra.arrays import namespace
from pace_pl.algebra.ising import Ising
from pace_pl.checking import checked
from pace_pl.errors import InputError
from pace_pl.qaoa.mixers import Mixer, ValidMixer, Wires, XMixer, as_mixer
from pace_pl.qaoa.parameters import Layout, Parameters, SharedAngles
from pace_pl.qaoa.pytree import Node
from pace_pl.simulator.operations import IsingLayer

MAX_LAYERS = 1000
_GENERIC_ANGLE = 0.37


class Gates(NamedTuple):
    """The angle of every gate, as NumPy or JAX arrays."""

    phases: Any  # (layers, words of the cost after the identity): 2·γ·coefficient
    betas: Any  # (layers, sites of the mixer)


class QAOA(Node):
    """A start, then in each layer `exp(-iγH)` and a mixer. Calling it on params queues the gates.

    H is taken as given. Divide a polynomial by its `scale`, and good angles are of order 1.
    An ansatz is a JAX pytree, so it can pass through `jit` and `vmap`.

    Args:
        cost: H: a `Polynomial`, a formulation, or a diagonal `qml.Hamiltonian`.
        layers: The depth p.
        mixer: A `Mixer`; a `qml.Hamiltonian`, whose terms act in turn; or a function of
            `(beta, wires)`. The default is `XMixer()`, or the mixer of the formulation.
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

    leaves = ("coefficients", "mixer", "parameters")

    def __init__(
        self,
        cost: Any,
        layers: int = 1,
        *,
        mixer: Any = None,
        start: Callable[[Wires], Any] | None = None,
        parameters: Parameters | None = None,
        wires: Sequence[Hashable] | None = None,
    ) -> None:
        if wires is None and isinstance(cost, qml.operation.Operator):
            extra = mixer.wires if isinstance(mixer, qml.operation.Operator) else []
            wires = list(dict.fromkeys([*cost.wires, *extra]))
            with suppress(TypeError):
                wires = sorted(wires)  # type: ignore[type-var]
        model = as_ising(cost, None if wires is None else tuple(wires))
        self.wires = tuple(range(model.qubits) if wires is None else wires)
        if not model.qubits:
            raise InputError("This cost has no qubits: every node's island is already fixed.")
        if not len(set(self.wires)) == len(self.wires) == model.qubits:
            raise InputError(f"wires must be {model.qubits} different labels, but is {wires!r}.")
        if mixer is None:
            is_valid = getattr(cost, "mixer", None) == "valid"
            mixer = ValidMixer(cost.indicators) if is_valid else XMixer()
        if not isinstance(parameters, Parameters | None):
            raise InputError(f"parameters must be an object like MultiAngle(), not {parameters!r}.")
        if not (start is None or callable(start)):
            raise InputError(f"start must be a function of the wires, but is {start!r}.")
        self.basis, self.coefficients, self.present = model.basis, model.coefficients, model.present
        self.layers = checked("layers", layers, int, least=1, most=MAX_LAYERS)
        self.mixer: Mixer = as_mixer(mixer, self.wires)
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
    def hamiltonian(self) -> Any:
        """The H of the phase, as a `qml.Hamiltonian`."""
        return self.ising.to_hamiltonian(self.wires)

    def init(self, key: Any = None) -> Any:
        """Starting params: a linear ramp, whose height is random if a JAX key is given."""
        return self.parameters.init(key, self.layout)

    def __call__(self, params: Any) -> None:
        self.apply(self.gates(params))

    def with_layers(self, layers: int) -> "QAOA":
        """The same ansatz at another depth."""
        return self.replace(layers=checked("layers", layers, int, least=1, most=MAX_LAYERS))

    def with_fields(self, fields: Any) -> "QAOA":
        """The same ansatz, with `Σ_q fields[q]·Z_q` added to H. Its params keep their shape."""
        xp = namespace(fields)
        added = xp.pad(xp.asarray(fields), (1, len(self.basis) - 1 - self.qubits))
        return self.replace(coefficients=self.coefficients + added)

    def gates(self, params: Any) -> Gates:
        """The angle of every gate."""
        layout = self.layout
        gammas, betas = self.parameters(params, layout)
        for name, given, count in ("γ", gammas, layout.terms), ("β", betas, layout.sites):
            if np.shape(given) not in ((), (self.layers, 1), (self.layers, count)):
                raise InputError(
                    f"{type(self.parameters).__name__} gave {name} of shape {np.shape(given)}, "
                    f"where it must be (), ({self.layers}, 1) or ({self.layers}, {count})."
                )
        if np.shape(gammas)[1:] > (1,):
            # A term that H lacks, and that only a multiplier's field can add, takes the mean.
            places = np.maximum(np.cumsum(self.present) - 1, 0)
            mean = gammas.sum(axis=1)[:, None] / layout.terms
            gammas = gammas[:, places] * self.present + mean * ~self.present
        column = np.ones((self.layers, 1))
        phases = 2 * gammas * column * self.coefficients[1:]
        return Gates(phases, betas * column * np.ones(layout.sites))

    def apply(self, gates: Gates, wires: Wires | None = None) -> None:
        """Queue the circuit at these gate angles."""
        wires = list(self.wires if wires is None else wires)
        qubits, edges = self.qubits, [(a, b) for a, b in self.basis.edges.tolist()]
        pairs = qubits + len(edges)
        longer = self.basis.words[1 + pairs :] if len(self.basis) > 1 + pairs else ()
        (self.start or self.mixer.start)(wires)
        for layer in range(self.layers):
            phases = gates.phases[layer]
            IsingLayer(phases[:qubits], phases[qubits:pairs], wires, edges)
            for at, word in enumerate(longer, pairs):
                qml.MultiRZ(phases[at], [wires[q] for q in word])
            self.mixer(gates.betas[layer], wires)

    def tape(self, gates: Gates) -> Any:
        """The circuit on wires 0 … n - 1, with no measurement, ready for a back end."""
        plain = Gates(*map(np.asarray, gates))
        return qml.tape.make_qscript(self.apply)(plain, range(self.qubits))

    def outline(self) -> Any:
        """`tape` at generic angles, for sizing it: compilers drop gates at special ones."""
        column = np.full((self.layers, 1), _GENERIC_ANGLE)
        phases = 2 * column * np.asarray(self.coefficients)[1:]
        return self.tape(Gates(phases, column * np.ones(self.layout.sites)))

    def __repr__(self) -> str:
        kinds = (type(part).__name__.lstrip("_") for part in (self.mixer, self.parameters))
        size = f"{self.qubits} qubits, {int(self.present.sum())} terms, depth {self.layers}"
        return f"QAOA({size}, {', '.join(kinds)})"


def as_ising(cost: Any, wires: Sequence[Hashable] | None) -> Ising:
    """The coefficients of a polynomial or a formulation, or of an operator on `wires`."""
    if isinstance(cost, qml.operation.Operator):
        return Ising.of_operator(cost, cost.wires if wires is None else wires)
    model = cost if isinstance(cost, Ising) else getattr(cost, "ising", None)
    if not isinstance(model, Ising):
        raise InputError(
            f"Expected a polynomial, a formulation or a diagonal qml.Hamiltonian, and got a "
            f"{type(cost).__name__}. For a grid, use formulate(problem)."
        )
    return model
