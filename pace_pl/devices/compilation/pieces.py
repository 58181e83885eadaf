"""Independent components as separate circuits, and their shots put back side by side."""

from collections.abc import Mapping, Sequence

import numpy as np

from pace_pl.simulator.samples import Samples


def pack(parts: Sequence[Sequence[int]], capacity: int) -> list[tuple[int, ...]]:
    """Few groups of at most `capacity` wires, by first fit. A larger part stands alone."""
    groups: list[list[int]] = []
    for part in sorted(parts, key=len, reverse=True):
        roomy = next((group for group in groups if len(group) + len(part) <= capacity), None)
        if roomy is None:
            groups.append(list(part))
        else:
            roomy.extend(part)
    return [tuple(sorted(group)) for group in groups]


def join(pieces: Mapping[tuple[int, ...], Samples], rng: np.random.Generator) -> Samples:
    """Pair shots at random. They arrive sorted, and pairing them so would invent correlations."""
    # A vendor that reports rounded probabilities can come back a shot short.
    shots = min(int(samples.counts.sum()) for samples in pieces.values())
    bits = np.empty((shots, sum(map(len, pieces))), dtype=np.uint8)
    for wires, samples in pieces.items():
        bits[:, wires] = rng.permutation(np.repeat(samples.bits, samples.counts, axis=0))[:shots]
    return Samples.from_shots(bits)
