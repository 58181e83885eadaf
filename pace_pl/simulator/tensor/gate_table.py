"""Store every gate of a circuit in one flat table, and differentiate it in the angles.

Each layer holds a *step* per block, the matrix [after, before] of its own phases followed by its
mixers, and a *link* per coupled pair of blocks, the phase for each pair of states. The steps of
the first layer also carry the amplitude of the uniform start.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np
from scipy import sparse

from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.method import SimulationCost
from pace_pl.simulator.tensor.blocks import Blocks, state_count

Source = tuple[int, int, int, int]  # a row of the interpreter's `sources`


def mixer_entries(angles: np.ndarray, states: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """Return the diagonal and the off-diagonal entry of exp(-i·angle/2·(J - I))."""
    turn = np.exp(0.5j * angles)
    hop = turn * np.expm1(-0.5j * angles * states) / states
    return turn + hop, hop


def term_matrix(
    diagonals: Sequence[np.ndarray], starts: Sequence[int], entries: int
) -> sparse.csr_array:
    """Return a (terms, entries) matrix whose row t has `diagonals[t]` from column `starts[t]`."""
    lengths = np.array([len(diagonal) for diagonal in diagonals])
    rows = np.concatenate([[0], np.cumsum(lengths)])
    columns = np.arange(rows[-1]) + np.repeat(starts - rows[:-1], lengths)
    return sparse.csr_array((np.concatenate(diagonals), columns, rows), (len(lengths), entries))


def table_cost(blocks: Blocks, copies: int) -> SimulationCost:
    """Return the cost of the table and its gradient, with this many copies of it in memory."""
    states = blocks.states
    entries = sum(d * d for d in states) + sum(states[u] * states[v] for u, v in blocks.links)
    signs = max(states) ** 2 * (blocks.structure.qubits + len(blocks.structure.edges))
    layers = blocks.structure.layers
    return SimulationCost(
        2e-4 + 6e-8 * entries * layers, 16 * copies * entries * layers + 48 * signs
    )


class GateTable:
    """Lay out the table for one structure."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self._states = states = blocks.states
        structure = blocks.structure
        self._step_at = [0, *accumulate(d * d for d in states)]
        self._link_at, links = offsets(blocks.links, states)
        self._steps = self._step_at[-1]
        self._width = self._steps + links
        self.size = self._width * structure.layers

        # Phases are computed once per state of a block, then once per entry of a link.
        own_at, self._own = offsets([(v,) for v in range(len(blocks))], states)
        phase_at = own_at | {link: self._own + at for link, at in self._link_at.items()}
        terms = [*((q,) for q in range(structure.qubits)), *structure.edges]
        touched, diagonals = zip(*map(blocks.term, terms), strict=True)
        self._signs = term_matrix(diagonals, [phase_at[key] for key in touched], self._own + links)
        self._signs_by_entry = self._signs.T.tocsr()
        self._before = np.concatenate(
            [own_at[v,] + np.arange(d * d) % d for v, d in enumerate(states)]
        )
        self._start = np.repeat(np.array(states) ** -0.5, np.square(states))
        self._site_states = np.array([state_count(site) for site in structure.sites])
        self._mixer_of = self._mixer_factors(blocks)

    def _mixer_factors(self, blocks: Blocks) -> np.ndarray:
        """Return places in [each stay, each hop, 1], as (sites in a block, step entries)."""
        sites = len(self._site_states)
        places = np.full((max(map(len, blocks.sites)), self._steps), 2 * sites)
        for v, (members, rows) in enumerate(zip(blocks.sites, blocks.site_states, strict=True)):
            hops = (rows[:, :, None] != rows[:, None, :]).reshape(len(members), -1)
            entries = slice(self._step_at[v], self._step_at[v + 1])
            places[: len(members), entries] = np.array(members)[:, None] + sites * hops
        return places

    def step(self, layer: int, block: int, shift: int = 0) -> Source:
        start = shift + layer * self._width + self._step_at[block]
        return start, self._states[block], 1, start

    def link(self, layer: int, u: int, v: int, shift: int = 0) -> Source:
        start = shift + layer * self._width + self._steps + self._link_at[min(u, v), max(u, v)]
        return matrix_source(start, u, v, self._states)

    def table(self, angles: Angles) -> tuple[np.ndarray, Callable[[np.ndarray], Angles]]:
        """Return the table, and a map from `slopes` to the gradient of Re(slopes · table)."""
        layers, qubits = angles.fields.shape
        turned = self._signs_by_entry @ np.hstack([angles.fields, angles.couplings]).T
        phases = np.exp(-0.5j * turned.T)
        before = phases[:, self._before]
        before[0] *= self._start
        stay, hop = mixer_entries(angles.mixers, self._site_states)
        factors = np.hstack([stay, hop, np.ones((layers, 1))])[:, self._mixer_of]
        table = np.hstack([factors.prod(axis=1) * before, phases[:, self._own :]])

        def pull_back(slopes: np.ndarray) -> Angles:
            slopes = slopes.reshape(layers, -1)
            by_entry = 0.5 * (slopes * table).imag
            own = _add_up(by_entry[:, : self._steps], self._before, self._own)
            by_term = (self._signs @ np.hstack([own, by_entry[:, self._steps :]]).T).T
            # The mixer's derivative is -i/2·(J - I) times the mixer.
            others = self._site_states - 1
            rates = -0.5j * np.hstack([others * hop, stay + (others - 1) * hop, 0 * hop[:, :1]])
            outer = slopes[:, : self._steps] * before
            by_factor = np.zeros(rates.shape)
            for place, sites in enumerate(self._mixer_of):
                rest = np.delete(factors, place, axis=1).prod(axis=1)
                by_factor += _add_up((outer * rest * rates[:, sites]).real, sites, rates.shape[1])
            mixers = by_factor[:, :-1].reshape(layers, 2, -1).sum(axis=1)
            return Angles(by_term[:, :qubits], by_term[:, qubits:], mixers)

        return table.ravel(), pull_back


def offsets(
    keys: Sequence[tuple[int, ...]], states: Sequence[int]
) -> tuple[dict[tuple[int, ...], int], int]:
    """Lay tensors over one or two blocks end to end. Return their starts and their total size."""
    sizes = (states[key[0]] * (states[key[1]] if key[1:] else 1) for key in keys)
    starts = [0, *accumulate(sizes)]
    return dict(zip(keys, starts, strict=False)), starts[-1]


def matrix_source(start: int, u: int, v: int, states: Sequence[int]) -> Source:
    """Locate a matrix that has the lower block as its row, to be read with u as its row."""
    return (start, states[v], 1, start) if u < v else (start, 1, states[u], start)


def _add_up(rows: np.ndarray, bins: np.ndarray, count: int) -> np.ndarray:
    return np.array([np.bincount(bins, row, count) for row in rows])
