"""Linear rules as one table, which training, violations, repair, presolve and the MILP read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

COUNTING = ("size", "generator", "load")  # the rules that count buses; always the first rows
ROUNDING = 1e-11  # a row's tolerance, as a share of the sum of its absolute amounts
CHUNK = 1 << 16  # how many indicators are converted to floats at a time


@dataclass(frozen=True, eq=False)
class RuleTable:
    """Hold R rows, each meaning `least ≤ Σ_i amounts[i]·Y[i, k] ≤ most` for every island k.

    A rule may take several rows, which then share its name.
    """

    names: tuple[str, ...]  # (R,)
    amounts: np.ndarray  # (R, N)
    least: np.ndarray  # (R,) -inf where there is no lower bound
    most: np.ndarray  # (R,) inf where there is no upper bound
    tolerance: np.ndarray  # (R,) how far rounding may carry a total past a bound

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        amounts: ArrayLike,
        least: ArrayLike = -np.inf,
        most: ArrayLike = np.inf,
    ) -> "RuleTable":
        """Build a table from (R, N) amounts. A bound may be one number for all rows."""
        amounts = np.array(amounts, dtype=np.float64)
        least, most = (np.full(len(names), bound, dtype=np.float64) for bound in (least, most))
        return cls(tuple(names), amounts, least, most, ROUNDING * np.abs(amounts).sum(axis=1))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, rows: slice | Sequence[int] | np.ndarray) -> "RuleTable":
        """Return the table of some rows, given as a slice, as indices or as a mask."""
        kept = np.arange(len(self))[rows]
        names = tuple(self.names[row] for row in kept)
        return RuleTable(names, *(column[kept] for column in self._columns))

    def __add__(self, other: "RuleTable") -> "RuleTable":
        columns = map(np.concatenate, zip(self._columns, other._columns, strict=True))
        return RuleTable(self.names + other.names, *columns)

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.amounts, self.least, self.most, self.tolerance

    def contract(self, node: np.ndarray, count: int) -> "RuleTable":
        """Return the same rows over `count` nodes, where old node i is part of `node[i]`."""
        amounts = np.zeros((count, len(self)))
        np.add.at(amounts, node, self.amounts.T)
        return RuleTable(self.names, amounts.T.copy(), *self._columns[1:])

    def of_nodes(self, kept: np.ndarray) -> "RuleTable":
        """Return the same rows over the nodes marked in `kept`."""
        return RuleTable(self.names, self.amounts[:, kept], *self._columns[1:])

    def span(self, held: np.ndarray, optional: np.ndarray) -> np.ndarray:
        """Return the lowest and highest total that each island can have, as (2, R, K).

        `held` marks the nodes that an island has, and `optional` the others that it may take. Both
        are (N, K).
        """
        extremes = np.stack([self.amounts.clip(max=0), self.amounts.clip(min=0)])
        return self.amounts @ held + extremes @ optional

    def missed(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Mark where every total from `lowest` to `highest`, (..., R, K), is out of bounds."""
        gap = np.maximum(lowest - self.most[:, None], self.least[:, None] - highest)
        return gap > self.tolerance[:, None]

    def totals(self, indicators: np.ndarray) -> np.ndarray:
        """Sum each row over each island. `indicators` is (shots, N, K), giving (shots, R, K)."""
        shots, nodes, islands = indicators.shape
        totals = np.empty((shots, len(self), islands))
        step = 1 + CHUNK // (nodes * islands)
        for first in range(0, shots, step):
            inside = indicators[first : first + step] > 0
            totals[first : first + step] = self.amounts @ inside.astype(np.float64)
        return totals

    def outside(self, totals: np.ndarray) -> np.ndarray:
        """Return how far each of `totals`, (..., R, K), lies outside its row's bounds."""
        distance = np.maximum(self.least[:, None] - totals, totals - self.most[:, None])
        return np.where(distance > self.tolerance[:, None], distance, 0.0)

    def excess(self, indicators: np.ndarray) -> np.ndarray:
        """Return the distance outside each row's bounds, summed over islands: (shots, R).

        Node i is in island k where `indicators[shot, i, k] > 0`. A row that is met gives exactly 0.
        """
        return self.outside(self.totals(np.asarray(indicators))).sum(axis=-1)
