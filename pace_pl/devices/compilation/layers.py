"""One stage of commuting gates, spelt out on sites."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from pace_pl.devices.circuits import Gate
from pace_pl.devices.compilation import walk
from pace_pl.devices.compilation.stages import colour_order

NO_ANGLE = -1
Placed = tuple[Gate, int]  # a gate on sites, and the number of the gate whose angle it takes

# Each step as CNOTs from s to t (">") and back ("<"), and the gate's RZ on site "s" or "t".
_SPELLING = {
    walk.GATE: ">t>",
    walk.LAST_GATE: ">t",
    walk.SWAP: "><>",
    walk.GATE_SWAP: ">t<>",
    walk.INTO_ZERO: "><",
    walk.INTO_JUNK: "<>",
    walk.LAST_GATE_SWAP: "<s>",
}


def spell(
    gates: Sequence[Gate], steps: np.ndarray, layout: np.ndarray, *, native_zz: bool
) -> Iterator[Placed]:
    """A walk through `gates` that starts from `layout`."""
    wire_at = {int(site): wire for wire, site in enumerate(layout)}
    for kind, s, t, number in _in_rounds(steps):
        letters = _SPELLING[kind]
        if number != walk.EMPTY and gates[number].name == "CNOT":
            own, opposite = "><" if wire_at[s] == gates[number].wires[0] else "<>"
            letters = opposite + own if kind >= walk.SWAP else own
        elif kind == walk.GATE and native_zz:
            letters = "z"
        for letter in letters:
            yield _letter_gate(letter, s, t, number)
        if kind >= walk.SWAP:
            wire_at[s], wire_at[t] = wire_at.get(t, walk.EMPTY), wire_at[s]


def with_rotations(
    gates: Sequence[Gate], cnots: np.ndarray, layout: np.ndarray
) -> tuple[list[Placed], list[int]]:
    """CNOTs with an RZ where each pair's parity first appears, and the sites in use at the end."""
    held = {int(site): 1 << wire for wire, site in enumerate(layout)}
    due = {1 << a | 1 << b: number for number, (_, (a, b)) in enumerate(gates)}
    placed: list[Placed] = []
    for s, t in cnots.tolist():
        held[t] = held.get(t, 0) ^ held.get(s, 0)
        placed.append((Gate("CNOT", (s, t)), NO_ANGLE))
        if held[t] in due:
            placed.append((Gate("RZ", (t,)), due.pop(held[t])))
    assert not due, "the network passes through every pair's parity"
    return placed, [site for site, parity in held.items() if parity]


def _letter_gate(letter: str, s: int, t: int, number: int) -> Placed:
    if letter in "<>":
        return Gate("CNOT", (s, t) if letter == ">" else (t, s)), NO_ANGLE
    if letter == "z":
        return Gate("IsingZZ", (s, t)), number
    return Gate("RZ", (s if letter == "s" else t,)), number


def _in_rounds(steps: np.ndarray) -> Iterator[list[int]]:
    """The steps, with the plain gates between two swaps first and in colour order."""
    live = [step for step in steps.tolist() if step[0] != walk.CANCELLED]
    for _, group in groupby(live, lambda step: step[0] >= walk.SWAP):
        run = list(group)
        plain = [step for step in run if step[0] == walk.GATE]
        yield from (plain[k] for k in colour_order([(s, t) for _, s, t, _ in plain]))
        yield from (step for step in run if step[0] != walk.GATE)
