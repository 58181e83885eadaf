"""Dividing a circuit into stages of commuting two-qubit gates, ordered by edge colouring."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import networkx as nx

from pace_pl.devices.circuits import Gate


@dataclass
class Stage:
    """The positions of a stage's gates: one-qubit gates in order, then pairs in any order."""

    singles: list[int] = field(default_factory=list)
    pairs: dict[tuple[int, int], int] = field(default_factory=dict)


def stages(gates: Sequence[Gate]) -> list[Stage]:
    """Put each gate in the earliest stage that commutation allows."""
    found: list[Stage] = []
    level: dict[int, int] = {}
    coupled: set[int] = set()  # wires with an IsingZZ in their present stage
    for index, (name, wires) in enumerate(gates):
        diagonal = name in ("RZ", "IsingZZ")
        at = max(level.get(w, 0) + (w in coupled and not diagonal) for w in wires)
        pair = (min(wires), max(wires))
        if at < len(found) and pair in found[at].pairs:
            at += 1
        found += [Stage() for _ in range(at + 1 - len(found))]
        if len(wires) == 1:
            found[at].singles.append(index)
        else:
            found[at].pairs[pair] = index
        level |= dict.fromkeys(wires, at + (name == "CNOT"))
        if name == "IsingZZ":
            coupled.update(wires)
        elif not diagonal:
            coupled.difference_update(wires)
    return found


def colour_order(pairs: Sequence[tuple[int, int]]) -> list[int]:
    """Return the positions of distinct pairs, in rounds in which no two share a qubit."""
    conflicts = nx.line_graph(nx.Graph(list(pairs)))
    coloured = nx.greedy_color(conflicts, "largest_first", interchange=True)
    colour = {frozenset(pair): value for pair, value in coloured.items()}
    return sorted(range(len(pairs)), key=lambda index: colour[frozenset(pairs[index])])


@lru_cache(maxsize=32)
def coloured_gates(gates: tuple[Gate, ...]) -> list[int]:
    """Return an order of the gates that has the same effect and takes few rounds."""
    order: list[int] = []
    for stage in stages(gates):
        positions = list(stage.pairs.values())
        order += stage.singles + [positions[k] for k in colour_order(list(stage.pairs))]
    return order
