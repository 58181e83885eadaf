"""Products of distinct wires, as rows of integers padded with NONE."""

from collections.abc import Sequence

import numpy as np

NONE = -1


def stack(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return the rows of all parts, padded to one width."""
    words = np.full((sum(map(len, parts)), max(part.shape[1] for part in parts)), NONE, np.int32)
    at = 0
    for part in parts:
        words[at : at + len(part), : part.shape[1]] = part
        at += len(part)
    return words


def distinct(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct words, shortest first, and which of them each row is.

    A wire that repeats counts once, as `y·y = y`. Wires ascend in a row, after its padding.
    """
    words = _sorted_rows(words)
    if (repeats := (words[:, 1:] == words[:, :-1]) & (words[:, 1:] != NONE)).any():
        words[:, 1:][repeats] = NONE
        words = _sorted_rows(words)
    words = words[:, (words != NONE).any(axis=0)]
    base, keys = int(words.max(initial=0)) + 2, np.zeros(len(words), np.int64)
    for column in words.T:
        if keys.max(initial=0) >= 2**62 // base:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column + 1
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return words[first], which


def _sorted_rows(words: np.ndarray) -> np.ndarray:
    if words.shape[1] == 2:  # the usual case, where NumPy's sort of each row is slow
        return np.column_stack([np.minimum(*words.T), np.maximum(*words.T)])
    return np.sort(words, axis=1)


def lengths(words: np.ndarray) -> np.ndarray:
    return (words != NONE).sum(axis=1)
