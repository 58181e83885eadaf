"""Order the sites along a line so that coupled ones are close."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from pace_pl.simulator.tensor.blocks import Blocks

_SIFTING_STEPS = 3e7  # array entries visited; it bounds the time on large or dense graphs
_MOST_SWEEPS = 8


def chain_order(blocks: Blocks) -> list[int]:
    """Return the sites, with each block's side by side and a small total length of couplings."""
    count = len(blocks)
    order = np.arange(count)
    if count > 3 and blocks.links:
        links = np.array(blocks.links)
        graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
        graph = (graph + graph.T).tocsr()
        sweeps = min(_MOST_SWEEPS, int(_SIFTING_STEPS / (count * (count + len(links)))))
        starts = _spectral_order(graph), csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        places = [_sift(np.argsort(start), links, blocks.neighbours, sweeps) for start in starts]
        order = np.argsort(min(places, key=lambda place: np.ptp(place[links], axis=1).sum()))
    return [site for block in order for site in blocks.sites[block]]


def _spectral_order(graph: sparse.csr_array) -> np.ndarray:
    """Order the blocks by the Fiedler vector, which minimises the squared lengths."""
    start = np.cos(np.arange(graph.shape[0]))  # fixed, so that the order is repeatable
    values, vectors = eigsh(csgraph.laplacian(graph).tocsc(), k=2, sigma=-1e-3, v0=start)
    return np.argsort(vectors[:, values.argmax()].round(9), kind="stable")


def _sift(place: np.ndarray, links: np.ndarray, near: list[list[int]], sweeps: int) -> np.ndarray:
    """Move each block in turn to the gap where the total length is least."""
    count = len(place)
    gaps = np.arange(count)
    for _ in range(sweeps):
        before = place.copy()
        for block in range(count):
            now = place[block]
            place -= place > now
            a, b = place[links[(links[:, 0] != block) & (links[:, 1] != block)]].T
            opened = np.bincount(np.minimum(a, b) + 1, minlength=count)
            crossing = np.cumsum(opened - np.bincount(np.maximum(a, b) + 1, minlength=count))
            lengths = crossing + np.abs(place[near[block], None] + 0.5 - gaps).sum(axis=0)
            best = now if lengths[now] == lengths.min() else lengths.argmin()
            place += place >= best
            place[block] = best
        if np.array_equal(before, place):
            break
    return place
