"""The light cone of one or two blocks, and its tensor network.

A block at distance r from the centre matters only for its first p - r mixers: all later gates on
it cancel between bra and ket. So it has a ket and a bra variable before each of those mixers, and
one variable that both share after the last. Layers with no couplings do not widen the cone.
"""

from typing import NamedTuple

import numpy as np

from pace_pl.simulator.tensor.blocks import Blocks
from pace_pl.simulator.tensor.gates import Gates, Source, matrix_source
from pace_pl.simulator.tensor.program import Network


class Shape(NamedTuple):
    """A cone without the names of its blocks. Cones of one shape share one plan."""

    centre: int  # how many blocks are observed; they come first
    states: tuple[int, ...]
    mixers: tuple[int, ...]  # that count, on each block
    links: tuple[tuple[int, int, int], ...]  # layer, block, block

    def network(self) -> Network:
        """Tensors in the order of `Cone.sources`: observable, rim, ket, bra."""
        states: list[int] = []
        kets, bras = [], []
        for count, mixers in zip(self.states, self.mixers, strict=True):
            first = len(states)
            states += [count] * (2 * mixers + 1)
            kets.append(range(first, first + mixers + 1))
            bras.append(range(first + 2 * mixers, first + mixers - 1, -1))
        tensors = [tuple(ket[-1] for ket in kets[: self.centre])]
        tensors += [(ket[0],) for ket in kets if len(ket) == 1]
        for side in kets, bras:
            tensors += [(line[at + 1], line[at]) for line in side for at in range(len(line) - 1)]
            tensors += [(side[u][at], side[v][at]) for at, u, v in self.links]
        return Network(states, tensors)


class Cone(NamedTuple):
    members: tuple[int, ...]  # blocks, in the order of the shape
    shape: Shape

    def sources(self, gates: Gates, observables: dict[tuple[int, ...], int]) -> list[Source]:
        """Where each tensor lies in a table of: gates, their conjugates, `rim`, observables."""
        members, shape, states = self.members, self.shape, gates.blocks.states
        centre = members[: shape.centre]
        start = 2 * gates.size + len(states) + observables[tuple(sorted(centre))]
        u, v = centre[0], centre[-1]
        sources = [matrix_source(start, u, v, states) if u != v else (start, 1, 0, 0)]
        lines = list(zip(members, shape.mixers, strict=True))
        sources += [(2 * gates.size + v, 0, 0, 0) for v, mixers in lines if not mixers]
        for shift in 0, gates.size:
            sources += [gates.step(at, v, shift) for v, mixers in lines for at in range(mixers)]
            sources += [gates.link(at, members[u], members[v], shift) for at, u, v in shape.links]
        return sources


def rim(blocks: Blocks) -> np.ndarray:
    """The probability of each state of a block that no mixer has touched."""
    return 1 / np.array(blocks.states)


def light_cone(blocks: Blocks, centre: tuple[int, ...]) -> Cone:
    near = blocks.neighbours

    def degree(block: int) -> int:  # ordering by it makes equal cones come out equal more often
        return len(near[block])

    members = sorted(centre, key=degree)
    place = {block: index for index, block in enumerate(members)}
    mixers = [blocks.structure.layers] * len(members)
    links = []
    for index, block in enumerate(members):  # breadth first: the list grows as it is read
        coupled = [at for at in range(mixers[index]) if at not in blocks.structure.uncoupled]
        if not coupled:
            break
        for other in sorted(near[block], key=degree):
            if other not in place:
                place[other] = len(members)
                members.append(other)
                mixers.append(coupled[-1])
            if place[other] > index:
                links += [(layer, index, place[other]) for layer in coupled]
    states = tuple(blocks.states[block] for block in members)
    return Cone(tuple(members), Shape(len(centre), states, tuple(mixers), tuple(sorted(links))))
