"""The working graph as arrays: the form that encodings, repair and the MILP all read."""

from dataclasses import dataclass

import numpy as np

FREE = -1


@dataclass(frozen=True, eq=False)
class WorkingGraph:
    """N nodes, each one bus or a connected set of buses that stay together.

    A *labelling* is an integer array that gives each node an island from 0 to K - 1.
    """

    members: tuple[tuple[int, ...], ...]  # the user's bus numbers in each node
    edges: np.ndarray  # (E, 2) node indices, i < j, each pair once
    weights: np.ndarray  # (E,) MW
    is_generator: np.ndarray  # (N,) bool
    is_load: np.ndarray  # (N,) bool
    group: np.ndarray  # (N,) an anchor's group, or FREE
    islands: int  # K
    min_size: int  # N_min, in buses

    @property
    def nodes(self) -> int:
        return len(self.members)

    @property
    def sizes(self) -> np.ndarray:
        """Physical buses in each node."""
        return np.array([len(buses) for buses in self.members], dtype=np.int64)

    def cut(self, labels: np.ndarray) -> np.ndarray:
        """The cut in MW of each labelling in `labels`, of shape (..., N)."""
        return (labels[..., self.edges[:, 0]] != labels[..., self.edges[:, 1]]) @ self.weights
