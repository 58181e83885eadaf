"""Turn measured samples into splits that meet every rule, by a local search from each one."""

import os
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pace_pl.islanding.graph import WorkingGraph
from pace_pl.islanding.search.driver import search_rows
from pace_pl.islanding.search.state import new_search

BATCH = 32


def repair(working: WorkingGraph, labels: np.ndarray, *, effort: float = 1.0) -> np.ndarray:
    """Repair each row of `labels`, (shots, N), in which -1 marks an invalid node.

    A row's result depends on that row alone. Island k of the result holds group k, and a feasible
    row never gets worse. A row that could not be repaired is left infeasible: check with
    `violations.feasible`. `effort` scales the search that follows the first repair.
    """
    rows = np.ascontiguousarray(working.canonical(working.checked(labels)))
    seeds = np.array([zlib.crc32(row.astype("<i2").tobytes()) for row in rows], dtype=np.int64)
    budget = int(effort * 200 * working.nodes)

    def repair_batch(first: int) -> None:
        batch = slice(first, first + BATCH)
        search_rows(new_search(working), rows[batch], seeds[batch], budget)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(repair_batch, range(0, len(rows), BATCH)))
    return rows
