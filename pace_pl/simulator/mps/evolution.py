"""Run a circuit on a matrix product state, and run it backwards for a gradient."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.mps.chain import Chain, CouplingSweep
from pace_pl.simulator.mps.gradient import Slopes
from pace_pl.simulator.mps.state import MatrixState

_Reverse = Callable[[Slopes, Angles], None]  # moves slopes back a step, and fills in its gradient


class _Step(NamedTuple):
    layer: int
    sweep: int | None  # None for the one-site gates that end the layer


class Recording(NamedTuple):
    """Hold a run in stretches. The last is recorded, and the others can be run again."""

    angles: Angles
    state: MatrixState
    earlier: list[tuple[MatrixState, list[_Step]]]
    record: list[_Reverse]


class Evolution:
    """Apply the steps of one chain at one bond. A record of them may take `room` bytes."""

    def __init__(self, chain: Chain, bond: int, coupled_layers: Sequence[int], room: float) -> None:
        self._chain, self._bond, self._depth, self._room = chain, bond, len(coupled_layers), room
        self._spans = chain.spans(bond)
        self._steps = [
            _Step(layer, sweep)
            for layer in range(chain.structure.layers)
            for sweep in [*range(len(self._spans) * (layer in coupled_layers)), None]
        ]

    def run(self, angles: Angles) -> MatrixState:
        state = MatrixState(self._chain.states, self._bond)
        for step in self._steps:
            self._apply(state, step, angles)
        return state

    def record(self, angles: Angles) -> Recording:
        state, earlier = MatrixState(self._chain.states, self._bond), []
        for steps in self.stretches[:-1]:
            earlier.append((state.copy(), steps))
            for step in steps:
                self._apply(state, step, angles)
        record = [self._apply(state, step, angles) for step in self.stretches[-1]]
        return Recording(angles, state, earlier, record)

    def gradient(self, recording: Recording, slopes: Slopes) -> Angles:
        """Return the gradient from the slopes in the final state. This consumes the recording."""
        angles, state, earlier, record = recording
        gradient = Angles(*(np.zeros(part.shape) for part in angles))
        slopes.normalise(state.tensors[-1])
        while record:
            record.pop()(slopes, gradient)
            if not record and earlier:
                state, steps = earlier.pop()
                record = [self._apply(state, step, angles) for step in steps]
        return gradient

    def _apply(self, state: MatrixState, step: _Step, angles: Angles) -> _Reverse:
        layer, chain = step.layer, self._chain
        if step.sweep is None:
            gates = chain.gates(angles.fields[layer], angles.mixers[layer])
            before = list(state.tensors)
            for at, gate in enumerate(gates):
                state.apply_gate(at, gate)

            def through_gates(slopes: Slopes, gradient: Angles) -> None:
                found = chain.gate_gradient(gates, slopes.through_gates(before, gates))
                gradient.fields[layer], gradient.mixers[layer] = found

            return through_gates
        sweep = self._sweeps[step.sweep]
        swept = state.apply_diagonals(sweep.first, sweep.diagonals(angles.couplings[layer]))

        def through_sweep(slopes: Slopes, gradient: Angles) -> None:
            found = slopes.through_sweep(swept, sweep.diagonals(angles.couplings[layer]))
            gradient.couplings[layer, sweep.edges] = sweep.gradient(found)

        return through_sweep

    @cached_property
    def stretches(self) -> list[list[_Step]]:
        """Split the steps into runs whose records fit `room`. Only the first may be short."""
        stretches: list[list[_Step]] = [[]]
        held = 0.0
        for step in reversed(self._steps):
            held += self._step_bytes[step.sweep]
            if held > self._room and stretches[-1]:
                stretches.append([])
                held = self._step_bytes[step.sweep]
            stretches[-1].append(step)
        return [steps[::-1] for steps in reversed(stretches)]

    @cached_property
    def recorded_bytes(self) -> float:
        """Return the size of the longest record, each stretch's first state, and the slopes."""
        sizes = self._step_bytes
        longest = max(sum(sizes[step.sweep] for step in steps) for steps in self.stretches)
        return longest + len(self.stretches) * sizes[None]

    @cached_property
    def _sweeps(self) -> list[CouplingSweep]:
        return [CouplingSweep(self._chain, span) for span in self._spans]

    @cached_property
    def _step_bytes(self) -> dict[int | None, float]:
        """Return the bytes that the record of each kind of step keeps."""
        bonds = self._chain.bonds(self._bond, self._depth)
        rows = np.array(self._chain.states) * np.roll(bonds, 1)
        cuts, tensors = 16 * rows * (rows + 1) + 800, 16 * rows * bonds + 400
        held: dict[int | None, float] = {
            index: cuts[first:last].sum() + 2 * tensors[last] + 1000
            for index, (first, _, last, _) in enumerate(self._spans)
        }
        return {None: 2 * tensors.sum(), **held}
