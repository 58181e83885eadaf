"""The base of the back ends that take basic gates: checks, splitting and readout mitigation."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pace_pl.devices import mitigation
from pace_pl.devices.backends.protocol import Shots, check_shots, shots_of_each
from pace_pl.devices.circuits import GateCircuit, Order, from_tapes
from pace_pl.devices.estimate import Estimate, Resources, total_usd
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.names import DeviceString
from pace_pl.errors import TooWideError
from pace_pl.simulator.samples import Samples


class Measured(NamedTuple):
    samples: Samples
    readout: tuple[int, ...]  # the device's qubit that gave each column


class GateBackend(ABC):
    """A back end that takes basic gates. A subclass sets its limits, compiles and measures."""

    remote = False
    max_qubits: int | None = None
    shot_range: tuple[int, int | None] = (1, None)
    piece_qubits: int | None = None  # split circuits down to this width, if below `max_qubits`
    reads_perfectly = False

    def __init__(self, string: DeviceString, seed: int | None) -> None:
        self.name = str(string)
        self.device_seconds = 0.0
        self._label = string.name
        self._chip_aware = string.switch("chip_aware")
        self._mitigate = string.switch("mitigate")
        self._rng = np.random.default_rng(seed)

    @abstractmethod
    def _describe(self) -> dict[str, Any]:
        """Return how the samples are made, with at least `method` and `exact`."""

    @abstractmethod
    def _resources(self, circuit: GateCircuit) -> Resources:
        """Compile a circuit, check its gates and count them."""

    @abstractmethod
    def _measure(
        self, orders: Sequence[Order], ledger: Ledger | None, rng: Generator
    ) -> list[Measured]:
        """Run circuits that fit the device, and return their results in the same order."""

    def _prices(self, order: Order) -> list[float | None]:
        """Return the most that each task would cost."""
        return [0.0] * len(order.circuits)

    def _preflight(self, circuits: Sequence[GateCircuit], shots: int) -> list[str]:
        """Raise if the circuits cannot run now, and return notes for the estimate."""
        return []

    @property
    def simulation(self) -> dict[str, Any]:
        return self._describe() | ({"mitigation": "M3 readout"} if self._mitigates else {})

    def pennylane_device(self, wires: int) -> Device | None:
        return None

    def compiled(self, tape: QuantumScript) -> Resources:
        parts = [self._resources(piece) for piece in self._pieces(from_tapes([tape])[0]).values()]
        return Resources(
            parts[0].target,
            sum(part.qubits for part in parts),
            max(part.depth for part in parts),
            sum(part.two_qubit_gates for part in parts),
            sum(part.gates for part in parts),
            len(parts),
        )

    def estimate(self, tape: QuantumScript, batches: Sequence[tuple[int, int]]) -> Estimate:
        for _, shots in batches:
            check_shots(self._label, shots, *self.shot_range)
        pieces = list(self._pieces(from_tapes([tape])[0]).values())
        notes = self._preflight(pieces, max((shots for _, shots in batches), default=1))
        calibration: Sequence[GateCircuit] = []
        if self._mitigates:
            calibration = mitigation.calibration_to_price(pieces)
            notes.append(f"Each batch includes {len(calibration)} readout calibration circuits.")
        prices: list[float | None] = []
        circuits = total = 0
        for (count, shots), repeats in Counter(map(tuple, batches)).items():
            for sent in (pieces * count, calibration):
                prices += self._prices(Order(sent, shots)) * repeats
                circuits += len(sent) * repeats
                total += len(sent) * shots * repeats
        cost, compiled = total_usd(prices), self.compiled(tape)
        return Estimate(
            self.name, len(prices), circuits, total, self.remote, cost, compiled, tuple(notes)
        )

    def sample(
        self,
        tapes: Sequence[QuantumScript],
        shots: Shots,
        *,
        ledger: Ledger | None = None,
        seed: int | None = None,
    ) -> list[Samples]:
        rng = self._rng if seed is None else np.random.default_rng(seed)
        each = shots_of_each(shots, len(tapes))
        for count in each:
            check_shots(self._label, count, *self.shot_range)
        if self._mitigates:
            mitigation.require_library()
        split = [self._pieces(circuit) for circuit in from_tapes(tapes)]
        by_shots = sorted(range(len(tapes)), key=each.__getitem__)
        orders = [
            Order([piece for index in same for piece in split[index].values()], int(count))
            for count, same in groupby(by_shots, each.__getitem__)
        ]
        results = iter(self._measure(orders, ledger, rng))
        joined = {
            i: self._joined({wires: next(results) for wires in split[i]}, rng) for i in by_shots
        }
        whole = [joined[index] for index in range(len(tapes))]
        if not (self._mitigates and whole):
            return [measured.samples for measured in whole]
        flips = self._calibrate(whole, int(max(each)), ledger, rng)
        return [
            mitigation.correct_readout(samples, np.array([flips[qubit] for qubit in readout]))
            for samples, readout in whole
        ]

    @property
    def _mitigates(self) -> bool:
        return self._mitigate and not self.reads_perfectly

    def _pieces(self, circuit: GateCircuit) -> dict[tuple[int, ...], GateCircuit]:
        """Return the circuits to send, by their wires: the whole one, or groups of components."""
        limit = self.max_qubits or circuit.qubits
        parts = circuit.components()
        widest = max(map(len, parts))
        if (widest if self._chip_aware else circuit.qubits) > limit:
            raise self._too_wide(circuit.qubits, widest, limit)
        capacity = min(limit, self.piece_qubits or limit)
        if not self._chip_aware or circuit.qubits <= capacity:
            return {tuple(range(circuit.qubits)): circuit}
        return {wires: circuit.restrict(wires) for wires in pack(parts, capacity)}

    def _too_wide(self, qubits: int, widest: int, limit: int) -> TooWideError:
        message = f"The circuit needs {qubits} qubits, and {self._label} takes {limit}."
        if widest <= limit:
            message += f" With --chip-aware it goes as separate circuits of at most {limit}."
        elif widest < qubits:
            message += f" Its largest independent part has {widest}."
        return TooWideError(message, qubits, limit)

    def _joined(self, pieces: dict[tuple[int, ...], Measured], rng: Generator) -> Measured:
        if len(pieces) == 1:
            return next(iter(pieces.values()))
        read = {
            wire: qubit
            for wires, piece in pieces.items()
            for wire, qubit in zip(wires, piece.readout, strict=True)
        }
        samples = join({wires: piece.samples for wires, piece in pieces.items()}, rng)
        return Measured(samples, tuple(read[wire] for wire in sorted(read)))

    def _calibrate(
        self, results: Sequence[Measured], shots: int, ledger: Ledger | None, rng: Generator
    ) -> dict[int, np.ndarray]:
        """Measure the readout error rates of the qubits that were just read, since they drift."""
        qubits = sorted({qubit for measured in results for qubit in measured.readout})
        zeros, ones = self._measure(
            [Order(mitigation.calibration_circuits(qubits), shots)], ledger, rng
        )
        return dict(zip(qubits, mitigation.flip_rates(zeros.samples, ones.samples), strict=True))


def next_seed(rng: Generator) -> int:
    return int(rng.integers(1, 2**31))  # Qiskit reads 0 as no seed


def pack(parts: Sequence[Sequence[int]], capacity: int) -> list[tuple[int, ...]]:
    """Put components into few groups of at most `capacity` wires. A larger one stands alone."""
    groups: list[list[int]] = []
    for part in sorted(parts, key=len, reverse=True):
        roomy = next((group for group in groups if len(group) + len(part) <= capacity), None)
        if roomy is None:
            groups.append(list(part))
        else:
            roomy.extend(part)
    return [tuple(sorted(group)) for group in groups]


def join(pieces: Mapping[tuple[int, ...], Samples], rng: np.random.Generator) -> Samples:
    """Pair the pieces' shots at random. Pairing them in sorted order would add correlations."""
    # A vendor that reports rounded probabilities may return one shot too few.
    shots = min(int(samples.counts.sum()) for samples in pieces.values())
    bits = np.empty((shots, sum(map(len, pieces))), dtype=np.uint8)
    for wires, samples in pieces.items():
        bits[:, wires] = rng.permutation(np.repeat(samples.bits, samples.counts, axis=0))[:shots]
    return Samples.from_shots(bits)
