"""Mixers, each with the start that suits it."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
import pennylane as qml

from pace_pl.algebra.arrays import real_array
from pace_pl.algebra.ising import pauli_terms
from pace_pl.errors import InputError
from pace_pl.qaoa.pytree import Node, tracers_in
from pace_pl.simulator import operations
from pace_pl.simulator.circuit import Site
from pace_pl.tracing import Array, is_traced, namespace

Wires = Sequence[Hashable]
MixerFunction = Callable[[Array, Wires], object]
_ROUNDING = 1e-10  # relative to the largest eigenvalue


class Registers(Protocol):
    """What `ValidMixer` needs of the indicators `Y`."""

    @property
    def wires(self) -> np.ndarray: ...

    @property
    def allows_empty(self) -> bool: ...


class Mixer(Node):
    """The base of every mixer. A subclass needs only `__call__`.

    A mixer has one angle β for each of its *sites*. By default those are the qubits, and the
    circuit starts in `|+…+⟩`. Name any attribute that JAX should trace in `leaves`.

    Example:
        >>> class YMixer(pace.Mixer):
        ...     def __call__(self, betas, wires):
        ...         for beta, wire in zip(betas, wires):
        ...             qml.RY(2 * beta, wire)
        >>> pace.QAOA(qml.Z(0) @ qml.Z(1), mixer=YMixer())
        QAOA(2 qubits, 1 terms, depth 1, YMixer, SharedAngles)
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Gaps describe the gates of the class that states them. Other gates must not inherit them.
        nearest = next(base for base in cls.__mro__ if {"gaps", "__call__"} & vars(base).keys())
        if "gaps" not in vars(nearest):
            cls.gaps = Mixer.gaps  # type: ignore[method-assign]

    def __call__(self, betas: Array, wires: Wires) -> None:
        """Queue one layer. `betas` has an angle for each site."""
        raise NotImplementedError

    def start(self, wires: Wires) -> None:
        """Queue the gates that prepare the first state from `|0…0⟩`."""
        for wire in wires:
            qml.Hadamard([wire])

    def sites(self, qubits: int) -> int:
        """Return how many angles a layer takes on this many qubits."""
        return qubits

    def gaps(self, qubits: int) -> np.ndarray | None:
        """Return the gap between the two eigenvalues of each site's generator: 2 for `exp(-iβX)`.

        Parameter shift then takes two circuits for each site. With None, it shifts each gate.
        """
        return None


class XMixer(Mixer):
    """The default mixer: `exp(-iβ ΣX)`, from `|+…+⟩`.

    Example:
        >>> pace.QAOA(qml.Z(0) @ qml.Z(1), mixer=pace.XMixer()).layout.sites
        2
    """

    def __call__(self, betas: Array, wires: Wires) -> None:
        operations.MixerLayer(2 * betas, wires, [Site((q,)) for q in range(len(wires))])

    def gaps(self, qubits: int) -> np.ndarray:
        return np.full(qubits, 2.0)


class ValidMixer(Mixer):
    """A mixer that keeps at most one bit of each register set, so that no shot is invalid.

    A register starts in the uniform superposition of its d valid states, and is mixed by
    `exp(-iβ(J - I))`, where J is the d by d matrix of ones. Other qubits get the X mixer.

    Args:
        registers: The indicators `Y`, whose nodes are the registers, or lists of qubits.
        allows_empty: With lists, whether a register may have no bit set.

    Example:
        >>> Y = pace.indicators(pace.Problem(pace.load_grid("case24_ieee_rts")))
        >>> pace.QAOA(Y.cut(), mixer=pace.ValidMixer(Y)).layout.sites
        13
    """

    def __init__(
        self, registers: Registers | Iterable[Iterable[int]], allows_empty: bool = True
    ) -> None:
        allows_empty = getattr(registers, "allows_empty", allows_empty)
        rows: Iterable[Iterable[int]] = getattr(registers, "wires", registers)  # type: ignore[arg-type]
        qubits = [tuple(map(int, row)) for row in rows]
        self.registers = tuple(Site(row, allows_empty or len(row) == 1) for row in qubits)

    def __call__(self, betas: Array, wires: Wires) -> None:
        operations.MixerLayer(2 * betas, wires, self._sites(len(wires)))

    def start(self, wires: Wires) -> None:
        for site in self._sites(len(wires)):
            own = [wires[q] for q in site.qubits]
            if len(own) == 1:
                qml.Hadamard(own)
            else:
                operations.ValidState(own, site.allows_empty)

    def sites(self, qubits: int) -> int:
        return len(self._sites(qubits))

    def gaps(self, qubits: int) -> np.ndarray:
        return np.array([float(len(site.states)) for site in self._sites(qubits)])

    def _sites(self, qubits: int) -> list[Site]:
        held = [q for site in self.registers for q in site.qubits]
        rest = sorted(set(range(qubits)) - set(held))
        if len(held) + len(rest) != qubits:
            raise InputError(f"The registers must be disjoint sets of qubits 0 to {qubits - 1}.")
        return [*self.registers, *(Site((q,)) for q in rest)]


class WarmStart(Mixer):
    """A product start in which bit q is set with `probabilities[q]`, and the mixer that keeps it.

    With `θ = 2·asin(√p)` the start is `RY(θ)` and the mixer `exp(-iβ(sin θ·X + cos θ·Z))`. At
    p = 1/2 these are `|+⟩` and the X mixer.

    Args:
        probabilities: One for each qubit. They may be traced.
        floor: Keep each this far from 0 and 1, where a bit could never change.

    Example:
        >>> ansatz = pace.QAOA(qml.Z(0) + qml.Z(1), mixer=pace.WarmStart([0.9, 0.9]))
        >>> round(float(pace.qaoa_energy(ansatz)([[0.0], [0.3]])), 6)
        -1.6
    """

    leaves = ("angles",)

    def __init__(self, probabilities: Array | Sequence[float], floor: float = 0.0) -> None:
        shares = real_array(probabilities, "probabilities")
        is_bad = not is_traced(shares) and ((shares < 0) | (shares > 1)).any()
        if shares.ndim != 1 or is_bad or is_traced(floor) or not 0 <= floor <= 0.5:
            raise InputError(
                "A warm start takes a probability from 0 to 1 for each qubit, and a fixed floor "
                f"from 0 to 0.5, but got {probabilities!r:.80} and {floor!r}."
            )
        xp = namespace(shares)
        self.angles = 2 * xp.arcsin(xp.sqrt(xp.clip(shares, floor, 1 - floor)))

    def __call__(self, betas: Array, wires: Wires) -> None:
        for beta, angle, wire in zip(betas, self.angles, wires, strict=True):
            qml.RY(-angle, [wire])
            qml.RZ(2 * beta, [wire])
            qml.RY(angle, [wire])

    def start(self, wires: Wires) -> None:
        for angle, wire in zip(self.angles, wires, strict=True):
            qml.RY(angle, [wire])

    def sites(self, qubits: int) -> int:
        if len(self.angles) != qubits:
            raise InputError(
                f"The warm start has {len(self.angles)} probabilities, and the circuit has "
                f"{qubits} qubits."
            )
        return qubits

    def gaps(self, qubits: int) -> np.ndarray:
        return np.full(qubits, 2.0)


class MixerTerm(NamedTuple):
    """One term of a mixer on some qubits: a Pauli word, or else a Hermitian matrix."""

    qubits: tuple[int, ...]
    word: str = ""
    entries: bytes = b""  # of the matrix, as bytes so that terms can be compared and hashed

    @property
    def matrix(self) -> np.ndarray:
        return np.frombuffer(self.entries, complex).reshape(2 ** len(self.qubits), -1)

    @property
    def gap(self) -> float | None:
        """The distance between its eigenvalues, if it has exactly two."""
        if self.word:
            return 2.0
        values = np.linalg.eigvalsh(self.matrix)
        steps = np.diff(values)
        is_single = (steps > _ROUNDING * np.abs(values).max()).sum() == 1
        return float(steps.sum()) if is_single else None

    def commutes_with(self, other: "MixerTerm") -> bool:
        """Return whether the two surely commute."""
        if not (self.word and other.word):
            return self == other or set(self.qubits).isdisjoint(other.qubits)
        letters = dict(zip(self.qubits, self.word, strict=True))
        pairs = zip(other.qubits, other.word, strict=True)
        return sum(letters.get(qubit, letter) != letter for qubit, letter in pairs) % 2 == 0

    def evolve(self, time: Array, wires: Wires) -> None:
        """Queue `exp(-i·time·term)`. A matrix acts in its eigenbasis, where it is a sum of Z's."""
        own = [wires[q] for q in self.qubits]
        if self.word:
            qml.PauliRot(2 * time, self.word, own)
            return
        from scipy.linalg import hadamard

        values, vectors = np.linalg.eigh(self.matrix)
        scales = hadamard(len(values)) @ values / len(values)
        qml.QubitUnitary(vectors.conj().T, own)
        for index in np.flatnonzero(np.abs(scales) > _ROUNDING * np.abs(values).max()):
            if chosen := [w for at, w in enumerate(own[::-1]) if index >> at & 1]:
                qml.MultiRZ(2 * scales[index] * time, chosen)
        qml.QubitUnitary(vectors, own)


class HamiltonianMixer(Mixer):
    """`Π_t exp(-iβ·c_t·M_t)`, in the order of the terms, as in `qml.qaoa.mixer_layer`."""

    leaves = ("weights",)

    def __init__(self, terms: Sequence[MixerTerm], weights: Array) -> None:
        self.terms, self.weights = tuple(terms), weights

    @classmethod
    def of(cls, hamiltonian: qml.operation.Operator, wires: Wires) -> "HamiltonianMixer":
        qubit = {wire: q for q, wire in enumerate(wires)}
        if unknown := [wire for wire in hamiltonian.wires if wire not in qubit]:
            raise InputError(f"The mixer acts on wires {unknown}, outside {list(wires)}.")
        found = _merged(_nonzero(_terms(hamiltonian, qubit)))
        weights = [w.real if is_traced(w) else np.real_if_close(w) for w, _ in found]
        return cls([term for _, term in found], real_array(weights, "A mixer's coefficient"))

    def __call__(self, betas: Array, wires: Wires) -> None:
        for time, term in zip(betas * self.weights, self.terms, strict=True):
            term.evolve(time, wires)

    def sites(self, qubits: int) -> int:
        return len(self.terms)

    def gaps(self, qubits: int) -> np.ndarray | None:
        gaps = [term.gap for term in self.terms]
        if None in gaps or is_traced(self.weights):
            return None
        return np.array(gaps) * np.abs(self.weights)


def _terms(
    operator: qml.operation.Operator, qubit: dict[Hashable, int]
) -> Iterator[tuple[Array, MixerTerm]]:
    """Yield each weight and term. A matrix is split into Pauli words only if they commute."""
    is_pauli = operator.pauli_rep is not None
    if isinstance(operator, qml.ops.Sum):
        for operand in operator.operands:
            yield from _terms(operand, qubit)
    elif isinstance(operator, qml.ops.SProd):
        yield from ((operator.scalar * w, term) for w, term in _terms(operator.base, qubit))
    elif not is_pauli and tracers_in(operator.data):
        raise InputError(
            "A matrix in a mixer cannot be traced. Trace a number that multiplies it, or give "
            "the mixer as a function of (beta, wires)."
        )
    else:
        words = {word: value for word, value in pauli_terms(operator).items() if word}
        if is_pauli or all(a.commutes_with(b) for a, b in combinations(words, 2)):
            for word, value in words.items():
                yield value, MixerTerm(tuple(map(qubit.__getitem__, word)), "".join(word.values()))
            return
        matrix = np.asarray(operator.matrix(), complex)
        if not np.allclose(matrix, matrix.conj().T):
            raise InputError(f"A mixer must be Hermitian, and {operator!s:.80} is not.")
        qubits = tuple(qubit[wire] for wire in operator.wires)
        yield np.ones(()), MixerTerm(qubits, entries=matrix.tobytes())


def _nonzero(terms: Iterable[tuple[Array, MixerTerm]]) -> list[tuple[Array, MixerTerm]]:
    return [(weight, term) for weight, term in terms if is_traced(weight) or weight]


def _merged(terms: Sequence[tuple[Array, MixerTerm]]) -> list[tuple[Array, MixerTerm]]:
    """Add a repeated term to its earlier copy, where that leaves the circuit the same.

    A term with a complex weight is no gate by itself, so then all repeats are added up.
    """
    is_complex = any(not is_traced(weight) and np.imag(weight) for weight, _ in terms)
    kept: list[tuple[Array, MixerTerm]] = []
    places: dict[Hashable, int] = {}
    for weight, term in terms:
        name = frozenset(zip(term.qubits, term.word, strict=True)) if term.word else term
        at = places.get(name)
        if at is not None and (is_complex or all(term.commutes_with(t) for _, t in kept[at:])):
            kept[at] = kept[at][0] + weight, kept[at][1]
        else:
            places[name] = len(kept)
            kept.append((weight, term))
    return _nonzero(kept)


class FunctionMixer(Mixer):
    """A user's function of one β and the wires."""

    def __init__(self, function: MixerFunction) -> None:
        self.function = function

    def __call__(self, betas: Array, wires: Wires) -> None:
        self.function(betas[0], wires)

    def sites(self, qubits: int) -> int:
        return 1


BUILT_IN_MIXERS = (XMixer, ValidMixer, WarmStart, HamiltonianMixer)


def as_mixer(mixer: object, wires: Wires) -> Mixer:
    """Return the Mixer for a Mixer, a Hamiltonian, or a function of β and the wires."""
    if isinstance(mixer, Mixer):
        return mixer
    if isinstance(mixer, qml.operation.Operator):
        qml.QueuingManager.remove(mixer)  # written inside a QNode, it would also act as a gate
        with qml.QueuingManager.stop_recording():
            return HamiltonianMixer.of(mixer, wires)
    if isinstance(mixer, type) or not callable(mixer):
        raise InputError(
            "mixer must be an object such as XMixer() or ValidMixer(Y), a qml.Hamiltonian, or a "
            f"function of (beta, wires), but is {mixer!r}."
        )
    return FunctionMixer(mixer)
