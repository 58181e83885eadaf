"""The approximate method: shots, expectations, likelihoods and their gradients at any width."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from threadpoolctl import threadpool_limits

from pace_pl.errors import CapacityError
from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.memory import format_size
from pace_pl.simulator.method import Method, MethodResult, Pairs, SimulationCost, SimulationTask
from pace_pl.simulator.mps import readout
from pace_pl.simulator.mps.chain import Chain
from pace_pl.simulator.mps.evolution import Evolution
from pace_pl.simulator.mps.gradient import Slopes
from pace_pl.simulator.mps.state import MatrixState

_TIME_SHARE = 0.25  # of `max_seconds`, which the choice of bond aims to stay within
_LEAST_BOND = 2
_SHOTS_AT_ONCE = 2048
_WITH_GRADIENT = 3  # the time of a value and its gradient, in values
_MOST_RECORDED = 2**30  # bytes; beyond them, steps are run a second time on the way back
_SPECIAL = 1e-5  # radians from a multiple of π/2
_NUDGE = 1e-4  # radians: small, but its square is well above the weights that a cut neglects


class MatrixProduct(Method):
    """This method runs at any width and depth. Once a bond is cut, its `fidelity` is below 1."""

    name = "mps"
    exact = False

    @cached_property
    def bond(self) -> int:
        """Return the largest bond, up to `max_bond`, that fits the limits on time and memory."""
        bond, limits, depth = self.limits.max_bond, self.limits, len(self.coupled_layers)
        while bond > _LEAST_BOND:
            seconds, memory, *_ = self._layer_cost(bond, depth)
            seconds *= depth
            if seconds <= _TIME_SHARE * limits.max_seconds and memory <= limits.max_memory / 2:
                break
            bond = bond * 3 // 4
        return bond

    def cost(self, task: SimulationTask) -> SimulationCost | None:
        if task.kind == "probabilities":
            return None
        seconds, memory, *_ = self._value_cost(task)
        if task.kind == "sample":
            return SimulationCost(seconds, memory)
        # A value that fits is not refused because of a gradient that may never be asked for.
        slower = seconds * (_WITH_GRADIENT + (len(self._evolution.stretches) > 1))
        return SimulationCost(
            min(slower, max(seconds, self.limits.max_seconds)),
            min(memory + self._gradient_bytes, max(memory, self.limits.max_memory)),
        )

    def sample(self, angles: Angles, shots: int, rng: np.random.Generator) -> MethodResult:
        bits = np.empty((shots, self.structure.qubits), dtype=np.uint8)
        with _one_thread():
            state = self.evolve(angles)
            for start in range(0, shots, _SHOTS_AT_ONCE):
                part = bits[start : start + _SHOTS_AT_ONCE]
                drawn = state.sample(len(part), rng)
                for site, column in zip(self.chain.sites, drawn.T, strict=True):
                    part[:, site.qubits] = site.states[column]
        return MethodResult(bits, fidelity=state.fidelity)

    def expectation(self, angles: Angles, pairs: Pairs, weights: np.ndarray | None) -> MethodResult:
        place, spins = self.chain.place, self.chain.spins
        partners = self.chain.partners(pairs)
        # Each term as the two sites that it spans, and its value in each pair of their states.
        terms = [(at, at, np.diag(spins[q])) for q, at in enumerate(place)]
        for a, b in (sorted(pair, key=place.__getitem__) for pair in pairs):
            terms.append((place[a], place[b], np.outer(spins[a], spins[b])))

        def values(state: MatrixState) -> np.ndarray:
            joint = {at: readout.joint_distributions(state, at, to) for at, to in partners.items()}
            return np.array([np.vdot(signs, joint[a][b]) for a, b, signs in terms])

        if weights is None:
            return self._outcome(angles, values, None)
        weighted: readout.Joint = {at: {} for at in partners}
        for (a, b, signs), weight in zip(terms, weights, strict=True):
            weighted[a][b] = weighted[a].get(b, 0) + weight * signs
        return self._outcome(angles, values, partial(readout.joint_slopes, weights=weighted))

    def likelihood(
        self, angles: Angles, bits: np.ndarray, weights: np.ndarray | None
    ) -> MethodResult:
        strings = self.chain.to_states(bits)
        values = partial(readout.log_probabilities, strings=strings)
        if weights is None:
            return self._outcome(angles, values, None)
        slopes = partial(readout.log_slopes, strings=strings, weights=weights)
        return self._outcome(angles, values, slopes)

    def evolve(self, angles: Angles) -> MatrixState:
        """Return the final state, with its sites in the order `chain.order`."""
        return self._evolution.run(angles)

    def _outcome(
        self,
        angles: Angles,
        values: Callable[[MatrixState], np.ndarray],
        slopes: Callable[[MatrixState], Slopes] | None,
    ) -> MethodResult:
        with _one_thread():
            if slopes is None:
                state = self.evolve(angles)
                return MethodResult(values(state), fidelity=state.fidelity)
            self._check_room()
            recording = self._evolution.record(angles)
            state = recording.state
            if self._may_lack_rank(angles, state.fidelity):
                del recording
                recording = self._evolution.record(_nudged(angles))
            gradient = self._evolution.gradient(recording, slopes(recording.state))
            return MethodResult(values(state), gradient, state.fidelity)

    def _may_lack_rank(self, angles: Angles, fidelity: float) -> bool:
        """Return whether the state may need smaller bonds here than at nearby angles.

        The cuts then have no room for some derivatives. That happens where a gate does nothing or
        undoes another, and where equal couplings make the state symmetric.
        """
        couplings = angles.couplings[self.coupled_layers]
        turns = np.concatenate([couplings.ravel(), angles.mixers[:-1].ravel()])
        special = np.abs(np.sin(2 * turns)) < 2 * _SPECIAL
        ties = np.diff(np.sort(np.abs(couplings))) < _SPECIAL
        return bool(special.any() or (fidelity > 1 - _NUDGE and ties.any()))

    def _check_room(self) -> None:
        needed = self._layer_cost(self.bond, len(self.coupled_layers)).bytes + self._gradient_bytes
        if needed > self.limits.max_memory:
            raise CapacityError(
                f"The gradient of a matrix product state of {self.structure.qubits} qubits at bond "
                f"{self.bond} needs {format_size(needed)} of memory, over the cap of "
                f"{format_size(self.limits.max_memory)}. Lower max_bond, or raise max_memory."
            )

    @cached_property
    def chain(self) -> Chain:
        return Chain(self.structure)

    @cached_property
    def _evolution(self) -> Evolution:
        room = min(self.limits.max_memory / 8, _MOST_RECORDED)
        return Evolution(self.chain, self.bond, self.coupled_layers, room)

    @cached_property
    def _gradient_bytes(self) -> int:
        """Return the bytes beyond those of a value, including the slopes of a sweep's overlaps."""
        sweep = self._layer_cost(self.bond, len(self.coupled_layers)).bytes
        return int(self._evolution.recorded_bytes) + 2 * sweep

    def _value_cost(self, task: SimulationTask) -> SimulationCost:
        depth = len(self.coupled_layers)
        bonds, states = self.chain.bonds(self.bond, depth), max(self.chain.states)
        seconds = 2e-5 * self.structure.layers * len(bonds)
        seconds += sum(self._layer_cost(self.bond, at + 1).seconds for at in range(depth))
        memory = float(self._layer_cost(self.bond, depth).bytes)
        if task.kind == "expectation":
            steps = 2e-5 + 6e-10 * states**2 * bonds**3
            spans = [slice(at, max(to) + 1) for at, to in self.chain.partners(task.pairs).items()]
            seconds += sum(steps[span].sum() for span in spans)
            return SimulationCost(float(seconds), int(memory))
        seconds += task.shots * states * np.sum(1e-7 + 4e-10 * bonds**2)
        memory += 4 * task.shots * self.structure.qubits
        if task.kind == "sample":
            memory += 64 * min(task.shots, _SHOTS_AT_ONCE) * states * bonds.max()
        else:
            memory += 16 * min(task.shots, readout.STRINGS_AT_ONCE) * np.sum(bonds + 2)
        return SimulationCost(float(seconds), int(memory))

    def _layer_cost(self, bond: int, depth: int) -> SimulationCost:
        """Return the cost of the layer that brings the state to this depth."""
        bonds, states = self.chain.bonds(bond, depth), np.array(self.chain.states)
        seconds = memory = 0.0
        for first, _, last, branches in self.chain.spans(bond):
            wide, own = bonds[first : last + 1], states[first : last + 1]
            products = 8e-10 * own * branches**2 * wide**3
            eigenvectors = 8e-8 * (own * wide) ** 2 + 1e-9 * (own * wide) ** 3
            seconds += np.sum(5e-5 + products + eigenvectors)
            squares = (branches * wide) ** 2
            memory = max(memory, squares.sum() + 4 * (own**2 * squares).max())
        memory += np.sum((states + 1) * bonds**2)
        return SimulationCost(seconds, int(16 * memory) + 500 * len(states))


def _one_thread() -> threadpool_limits:
    return threadpool_limits(1, "blas")  # threads only slow matrices this small


def _nudged(angles: Angles) -> Angles:
    """Return nearby angles that have no symmetry. They are the same on every call."""
    rng = np.random.default_rng(0)
    moves = (rng.uniform(0.5, 1.5, p.shape) * rng.choice([-1, 1], p.shape) for p in angles)
    return Angles(*(part + _NUDGE * move for part, move in zip(angles, moves, strict=True)))
