"""Where to draw each bus. Points are complex numbers.

Without positions in the model, distances on the page follow distances along the branches: pivot
MDS (Brandes and Pich) gives a start, and sparse stress majorisation (Ortmann, Klimenta and Brandes)
refines it. The work is in proportion to the number of buses.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

_MOST_PIVOTS, _FEWEST_PIVOTS = 160, 24
_PAIR_UPDATES = 6e7  # the total work, which bounds the time
_MOST_ROUNDS, _FEWEST_ROUNDS = 200, 20
_SMALL, _SHAKEN_STARTS = 100, 9
_NEAR_PAIRS = 60  # for each bus, on average
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def own_positions(given: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """Return `given` with each NaN placed among its neighbours, or None if too few are known."""
    known = ~np.isnan(given)
    if known.sum() < len(given) / 2 or len(np.unique(given[known])) < max(len(given) / 10, 2):
        return None
    points = np.where(known, given - given[known].mean(), 0)
    if not known.all():
        links = _graph(len(given), ends, np.ones(len(ends)))[~known]
        system = sparse.diags_array(links.sum(axis=1) + 1e-9) - links[:, ~known]
        spread = 0.01 * np.abs(points).max() * _scatter((~known).sum())  # or leaves would coincide
        points[~known] = splu(system.tocsc().astype(complex)).solve(links @ points) + spread
    return points


def schematic(count: int, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return points for `count` buses, given each distinct pair of `ends` and its ideal length."""
    if count < 3:
        return np.arange(count, dtype=complex)
    graph = _graph(count, ends, lengths)
    pivots, distances = _pivots(graph)
    start, rng = _principal_plane(distances), np.random.default_rng(0)
    starts = [start + 0.3 * _scatter(count)]
    if len(ends) <= _SMALL:  # here each crossing shows, and more starts cost little
        shaken = rng.normal(0, distances.max() / 4, (_SHAKEN_STARTS, count, 2)) @ np.array([1, 1j])
        starts += list(start + shaken)
    layouts = [_relaxed(points, graph, pivots, distances) for points in starts]
    points = min(layouts, key=lambda p: _crossings(p, ends)) if layouts[1:] else layouts[0]
    centred = points - points.mean()
    return centred * np.exp(-0.5j * np.angle((centred**2).sum()))  # the long axis lies flat


def separated(points: np.ndarray, distance: float) -> np.ndarray:
    """Push apart points that are closer than `distance`, so that markers do not overlap."""
    points = points + 1e-3 * distance * _scatter(len(points))
    for _ in range(40):
        first, second = KDTree(plane(points)).query_pairs(0.99 * distance, output_type="ndarray").T
        if not len(first):
            break
        apart = points[first] - points[second]
        push = 0.4 * (distance * np.exp(1j * np.angle(apart)) - apart)
        np.add.at(points, np.append(first, second), np.append(push, -push))
    return points


def plane(points: np.ndarray) -> np.ndarray:
    """Return complex points as rows of (x, y)."""
    return np.column_stack([points.real, points.imag])


def _crossings(points: np.ndarray, ends: np.ndarray) -> int:
    start, end = points[ends].T
    left = [
        ((point - start[:, None]) * (end - start).conj()[:, None]).imag for point in (start, end)
    ]
    straddles = left[0] * left[1] < -1e-9
    return int((straddles & straddles.T).sum()) // 2


def _graph(count: int, ends: np.ndarray, lengths: np.ndarray) -> sparse.csr_array:
    one_way = sparse.csr_array((lengths, tuple(ends.T)), shape=(count, count))
    return one_way + one_way.T


def _scatter(count: int) -> np.ndarray:
    return np.exp(1j * _GOLDEN_ANGLE * np.arange(count))


def _pivots(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return buses that are far apart, and the (buses, pivots) distances to them."""
    count = graph.shape[0]
    wanted = min(count, int(np.clip(_PAIR_UPDATES / 100 / count, _FEWEST_PIVOTS, _MOST_PIVOTS)))
    pivots, columns, nearest = [], [], np.full(count, np.inf)
    for _ in range(wanted):
        pivots.append(int(nearest.argmax()))
        columns.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, columns[-1])
    distances = np.column_stack(columns)
    apart = np.isinf(distances)
    return np.array(pivots), np.where(apart, distances[~apart].max() + 2, distances)


def _principal_plane(distances: np.ndarray) -> np.ndarray:
    centred = distances**2 - (distances**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(centred.T @ centred)
    axes = vectors[:, -2:] * np.sign(vectors[0, -2:] + 1e-12) / (values[-2:].clip(1e-9) ** 0.25)
    points = centred @ axes @ np.array([1j, 1])
    return points * distances.max() / (2 * np.abs(points).max())


def _near_pairs(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs of buses a few branches apart, and the length of a path between them."""
    count, degree = graph.shape[0], np.diff(graph.indptr)
    edges = graph.tocoo()
    start, end, length = edges.row.astype(np.int64), edges.col, edges.data
    while degree[end].sum() <= _NEAR_PAIRS * min(count, 20_000):
        onward = graph[end].tocoo()
        start = np.append(start, start[onward.row])
        length = np.append(length, length[onward.row] + onward.data)
        before, end = len(end), np.append(end, onward.col)
        order = np.argsort(length, kind="stable")
        order = order[(start != end)[order]]
        shortest = order[np.unique((start * count + end)[order], return_index=True)[1]]
        start, end, length = start[shortest], end[shortest], length[shortest]
        if len(end) == before:
            break
    return start, end, length


def _relaxed(
    points: np.ndarray, graph: sparse.csr_array, pivots: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Move each bus repeatedly to the weighted mean of where pivots and near buses want it."""
    count = len(points)
    start, end, length = _near_pairs(graph)
    # A far pivot stands for all the buses nearest to it, and a near one for itself alone.
    nearest, reach = distances.argmin(axis=1), distances.min(axis=1)
    far = np.column_stack(
        [
            np.searchsorted(np.sort(reach[nearest == k]), column / 2, "right")
            for k, column in enumerate(distances.T)
        ]
    )
    far = np.divide(far, distances**2, np.zeros(far.shape), where=distances > 0).astype(np.float32)
    far_pull = (far * distances).astype(np.float32)
    near = sparse.csr_array((length**-2.0, (start, np.arange(len(start)))), (count, len(start)))
    total = far.sum(axis=1) + near.sum(axis=1)
    rounds = _PAIR_UPDATES / (far.size + 3 * len(start))
    for _ in range(int(np.clip(rounds, _FEWEST_ROUNDS, _MOST_ROUNDS))):
        here = points.astype(np.complex64)
        pull = far_pull / (np.abs(here[:, None] - here[pivots]) + 1e-3)
        wanted = (far - pull) @ here[pivots] + pull.sum(axis=1) * here
        apart = points[start] - points[end]
        wanted = wanted + near @ (points[end] + apart * length / (np.abs(apart) + 1e-9))
        points = 0.1 * points + 0.9 * wanted / total  # undamped, neighbours would swap for ever
    return points
