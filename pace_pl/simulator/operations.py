"""A whole phase layer as one operation, so that JAX traces two arrays and not every gate."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml


class IsingLayer(qml.operation.Operation):
    """`RZ(fields[q])` on each wire, then `IsingZZ(couplings[e])` on each pair in `edges`.

    `edges` holds positions in `wires`. Other devices receive the plain gates, in that order.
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
