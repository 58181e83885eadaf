"""Mixers, each with the start that suits it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pace_pl.algebra.arrays import is_traced, namespace, real_array
from pace_pl.algebra.ising import pauli_terms
from pace_pl.errors import InputError
from pace_pl.qaoa.pytree import Node
from pace_pl.simulator import operations
from pace_pl.simulator.circuit import Site

Wires = Sequence[Hashable]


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

    def __call__(self, betas: Any, wires: Wires) -> None:
        """Queue one layer. `betas` has an angle for each site."""
        raise NotImplementedError

    def start(self, wires: Wires) -> None:
        """Queue the gates that prepare the first state from `|0…0⟩`."""
        for wire in wires:
            qml.Hadamard([wire])

    def sites(self, qubits: int) -> int:
        """How many angles a layer takes on this many qubits."""
        return qubits

    def gaps(self, qubits: int) -> np.ndarray | None:
        """For parameter shift: the gap between the two eigenvalues of each site's generator.

        It is 2 for `exp(-iβX)`. None means that there is no such rule, and SPSA must serve.
        """
        return None


class XMixer(Mixer):
    """`exp(-iβ ΣX)`, from `|+…+⟩`. It is the default.

    Example:
        >>> pace.QAOA(qml.Z(0) @ qml.Z(1), mixer=pace.XMixer()).layout.sites
        2
    """

    def __call__(self, betas: Any, wires: Wires) -> None:
        operations.MixerLayer(2 * betas, wires, [Site((q,)) for q in range(len(wires))])

    def gaps(self, qubits: int) -> np.ndarray:
        return np.full(qubits, 2.0)


class ValidMixer(Mixer):
    """Keeps at most one bit of each register set, so that no shot is invalid.

    A register starts in the uniform superposition of its d valid states, and is mixed by
    `exp(-iβ(J - I))`, J being the d by d matrix of ones. Other qubits get the X mixer.

    Args:
        registers: The indicators `Y`, whose nodes are the registers, or lists of qubits.
        allows_empty: With lists, whether a register may have no bit set.

    Example:
        >>> Y = pace.indicators(pace.Problem(pace.load_grid("case24_ieee_rts")))
        >>> pace.QAOA(Y.cut(), mixer=pace.ValidMixer(Y)).layout.sites
        13
    """

    def __init__(self, registers: Any, allows_empty: bool = True) -> None:
        allows_empty = getattr(registers, "allows_empty", allows_empty)
        rows = [tuple(map(int, row)) for row in getattr(registers, "wires", registers)]
        self.registers = tuple(Site(row, allows_empty or len(row) == 1) for row in rows)

    def __call__(self, betas: Any, wires: Wires) -> None:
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

    def __init__(self, probabilities: Any, floor: float = 0.0) -> None:
        shares = real_array(probabilities, "probabilities")
        is_bad = not is_traced(shares) and ((shares < 0) | (shares > 1)).any()
        if shares.ndim != 1 or is_bad or not 0 <= floor <= 0.5:
            raise InputError(
                "A warm start takes a probability from 0 to 1 for each qubit, and a floor from 0 "
                f"to 0.5, but got {probabilities!r:.80} and {floor!r}."
            )
        xp = namespace(shares)
        self.angles = 2 * xp.arcsin(xp.sqrt(xp.clip(shares, floor, 1 - floor)))

    def __call__(self, betas: Any, wires: Wires) -> None:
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


class _HamiltonianMixer(Mixer):
    """`Π_t exp(-iβ·c_t·P_t)` in the order of the terms, as `qml.qaoa.mixer_layer` has it."""

    def __init__(self, hamiltonian: Any, wires: Wires) -> None:
        qubit = {wire: q for q, wire in enumerate(wires)}
        if unknown := [wire for wire in hamiltonian.wires if wire not in qubit]:
            raise InputError(f"The mixer acts on wires {unknown}, outside {list(wires)}.")
        self.terms = tuple(
            (float(np.real(value)), "".join(word.values()), tuple(qubit[wire] for wire in word))
            for word, value in pauli_terms(hamiltonian).items()
            if word and value
        )

    def __call__(self, betas: Any, wires: Wires) -> None:
        for beta, (value, letters, qubits) in zip(betas, self.terms, strict=True):
            qml.PauliRot(2 * value * beta, letters, [wires[q] for q in qubits])

    def sites(self, qubits: int) -> int:
        return len(self.terms)

    def gaps(self, qubits: int) -> np.ndarray:
        return np.array([2 * abs(value) for value, _, _ in self.terms])


class _FunctionMixer(Mixer):
    def __init__(self, function: Callable[[Any, Wires], Any]) -> None:
        self.function = function

    def __call__(self, betas: Any, wires: Wires) -> None:
        self.function(betas[0], wires)

    def sites(self, qubits: int) -> int:
        return 1


def as_mixer(mixer: Any, wires: Wires) -> Mixer:
    """From a Mixer, a Hamiltonian, or a function of β and the wires."""
    if isinstance(mixer, Mixer):
        return mixer
    if isinstance(mixer, qml.operation.Operator):
        return _HamiltonianMixer(mixer, wires)
    if isinstance(mixer, type) or not callable(mixer):
        raise InputError(
            "mixer must be an object such as XMixer() or ValidMixer(Y), a qml.Hamiltonian, or a "
            f"function of (beta, wires), but is {mixer!r}."
        )
    return _FunctionMixer(mixer)
