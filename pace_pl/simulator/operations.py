"""Operations that pace.exact runs natively, and that other devices receive as standard gates."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pace_pl.simulator import valid_gates
from pace_pl.simulator.circuit import Site


class IsingLayer(qml.operation.Operation):
    """`RZ(fields[q])` on each wire, then `IsingZZ(couplings[e])` on each pair in `edges`.

    `edges` holds positions in `wires`. Other devices receive the plain gates, in that order.
    As one operation, a layer lets JAX trace two arrays and not every gate.
    """

    num_params = 2
    ndim_params = (1, 1)
    grad_method = None

    def __init__(
        self, fields: Any, couplings: Any, wires: Any, edges: Sequence[tuple[int, int]]
    ) -> None:
        super().__init__(fields, couplings, wires=wires)
        self.hyperparameters["edges"] = tuple(edges)

    @staticmethod
    def compute_decomposition(
        fields: Any, couplings: Any, wires: Any, edges: Sequence[tuple[int, int]]
    ) -> list[Any]:
        return [qml.RZ(fields[q], wire) for q, wire in enumerate(wires)] + [
            qml.IsingZZ(couplings[e], [wires[a], wires[b]]) for e, (a, b) in enumerate(edges)
        ]


class ValidState(qml.operation.Operation):
    """From all zeros, the uniform superposition of the strings with exactly one wire set.

    With `allows_empty`, the all-zero string is among them. It must be the wires' first operation.
    """

    num_params = 0
    grad_method = None

    def __init__(self, wires: Any, allows_empty: bool = True) -> None:
        super().__init__(wires=wires)
        self.hyperparameters["allows_empty"] = bool(allows_empty)

    @staticmethod
    def compute_decomposition(wires: Any, allows_empty: bool) -> list[Any]:
        return [kind(*rest) for kind, *rest in valid_gates.preparation(list(wires), allows_empty)]


class ValidMixer(qml.operation.Operation):
    """`exp(-i·angle/2·(J - I))` on the strings of a `ValidState`, J being their matrix of ones.

    It never leaves those strings. On one wire that may be empty it is `RX(angle)`.
    """

    num_params = 1
    ndim_params = (0,)
    grad_method = None

    def __init__(self, angle: Any, wires: Any, allows_empty: bool = True) -> None:
        super().__init__(angle, wires=wires)
        self.hyperparameters["allows_empty"] = bool(allows_empty)

    @staticmethod
    def compute_decomposition(angle: Any, wires: Any, allows_empty: bool) -> list[Any]:
        return [kind(*rest) for kind, *rest in valid_gates.mixer(angle, list(wires), allows_empty)]


class MixerLayer(qml.operation.Operation):
    """The mixer of each site, with its own angle: `RX` on a plain qubit, else `ValidMixer`.

    The qubits of `sites` are positions in `wires`. Like `IsingLayer`, it keeps a trace short.
    """

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    def __init__(self, angles: Any, wires: Any, sites: Sequence[Site]) -> None:
        super().__init__(angles, wires=wires)
        self.hyperparameters["sites"] = tuple(sites)

    @staticmethod
    def compute_decomposition(angles: Any, wires: Any, sites: Sequence[Site]) -> list[Any]:
        return [
            qml.RX(angles[s], wires[site.qubits[0]])
            if site == Site(site.qubits[:1])
            else ValidMixer(angles[s], [wires[q] for q in site.qubits], site.allows_empty)
            for s, site in enumerate(sites)
        ]
