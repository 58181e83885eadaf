"""Put off CNOT and X gates for as long as possible, since most are undone again.

While they wait, each wire holds a parity of the qubits, and a phase on the wire is a phase on that
parity. So CNOT-RZ-CNOT leaves one ZZ rotation, and a SWAP only renames two qubits.
"""

from collections.abc import Callable, Iterable


class Parities:
    """The waiting gates, as a linear map. Sets of qubits are the bits of an integer."""

    def __init__(self, wires: int, apply_cnot: Callable[[int, int], None]) -> None:
        self._reads = [1 << wire for wire in range(wires)]  # Z on a wire is Z on these qubits
        self._flips = list(self._reads)  # X on a wire is X on these qubits
        self._negated = [False] * wires
        self._apply_cnot = apply_cnot

    def cnot(self, control: int, target: int) -> None:
        self._reads[target] ^= self._reads[control]
        self._negated[target] ^= self._negated[control]
        self._flips[control] ^= self._flips[target]

    def x(self, wire: int) -> None:
        self._negated[wire] ^= True

    def z_word(self, wires: Iterable[int]) -> tuple[tuple[int, ...], int]:
        """The qubits and the sign of a product of Z on some wires."""
        qubits, negated = 0, False
        for wire in wires:
            qubits ^= self._reads[wire]
            negated ^= self._negated[wire]
        return _members(qubits), -1 if negated else 1

    def settle(self, wire: int) -> tuple[int, bool]:
        """Apply the CNOTs that leave the wire a qubit of its own: which, and whether X is due."""
        candidates = _members(self._reads[wire] & self._flips[wire])
        qubit = wire if wire in candidates else candidates[0]
        for other in _members(self._reads[wire] ^ 1 << qubit):
            self._apply(other, qubit)
        for other in _members(self._flips[wire] ^ 1 << qubit):
            self._apply(qubit, other)
        negated, self._negated[wire] = self._negated[wire], False
        return qubit, negated

    def _apply(self, control: int, target: int) -> None:
        self._apply_cnot(control, target)
        self._reads = [qubits ^ (qubits >> target & 1) << control for qubits in self._reads]
        self._flips = [qubits ^ (qubits >> control & 1) << target for qubits in self._flips]


def _members(qubits: int) -> tuple[int, ...]:
    members = []
    while qubits:
        members.append(qubits.bit_length() - 1)
        qubits ^= 1 << members[-1]
    return tuple(members[::-1])
