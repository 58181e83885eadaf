"""The log-probability of given strings, as a sum over the components."""

from typing import Any

import numpy as np

from pace_pl.errors import InputError
from pace_pl.simulator.components import split
from pace_pl.simulator.method import Task
from pace_pl.simulator.plan import Plan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.queries import PointByPoint
from pace_pl.simulator.reduction import Circuit
from pace_pl.tracing import namespace

_NOT_A_BIT, _SKIPPED = 2, 3


def marked(bits: Any, weights: Any) -> Any:
    """The strings as bytes, which also tell the simulation which of them carry no weight."""
    xp = namespace(bits, weights)
    checked = xp.where((bits == 0) | (bits == 1), bits, _NOT_A_BIT)
    return xp.where(weights[:, None] == 0, _SKIPPED, checked).astype(np.uint8)


def counted_rows(bits: np.ndarray) -> np.ndarray:
    """Which of the `marked` strings carry weight."""
    rows = np.flatnonzero((bits[:, :1] != _SKIPPED).any(axis=1))
    if (bits[rows] > 1).any():
        raise InputError("The bits given to log_likelihood must all be 0 or 1.")
    return rows


class Likelihoods(PointByPoint):
    """log p of each `marked` string, or 0 for one that is skipped."""

    def __init__(self, circuit: Circuit, options: Options, strings: int) -> None:
        super().__init__(dict.fromkeys(split(circuit), Task("likelihood", shots=strings)), options)
        self.size = strings
        self._joint_sites = [
            s for s in circuit.structure.sites if s.qubits[1:] or not s.allows_empty
        ]

    def _point(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Plan]:
        values = np.zeros(self.size)
        rows = counted_rows(bits)
        if not len(rows):
            return values, self.plan
        bits = bits[rows]
        self._check(bits)
        outcomes = []
        for component, method in self._methods.items():
            distinct, which = _distinct(bits[:, list(component.local)])
            merged = None if weights is None else np.bincount(which, weights[rows])
            outcome = method.likelihood(component.angles(angles), distinct, merged)
            component.place(outcome.gradient, gradient)
            values[rows] += outcome.values[which]
            outcomes.append(outcome)
        return values, self._finished(outcomes)

    def _check(self, bits: np.ndarray) -> None:
        for site in self._joint_sites:
            ones = bits[:, site.qubits].sum(axis=1)
            if ones.max() > 1 or not (site.allows_empty or ones.all()):
                raise InputError(
                    f"A string given to log_likelihood is impossible: columns {list(site.qubits)} "
                    "are not a state of their ValidState. Give it a weight of zero."
                )


def _distinct(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique(bits, axis=0, return_inverse=True)`, made quick by sorting packed keys."""
    packed = np.ascontiguousarray(np.packbits(bits, axis=1))
    width = packed.shape[1]
    keys = packed @ 256 ** np.arange(width) if width < 8 else packed.view(f"V{width}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.ascontiguousarray(bits[first]), which
