"""Gradients from a device's shots alone. Each value or gradient is one batch of circuits.

Job ledgers hold these circuits, so their order and the order of random draws are stored formats.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import NamedTuple, Protocol

import jax
import numpy as np
import pennylane as qml
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from pace_pl.devices.circuits import decomposed
from pace_pl.errors import InputError
from pace_pl.qaoa.ansatz import QAOA, Gates
from pace_pl.qaoa.estimators import MAX_ENUMERATED_BITS, Estimator, Query
from pace_pl.qaoa.guards import no_derivative
from pace_pl.qaoa.objective import FIELD, Objective
from pace_pl.qaoa.parameters import Params
from pace_pl.qaoa.pytree import Node, PyTree, on_host, tracers_in
from pace_pl.simulator.samples import Samples
from pace_pl.tracing import Array, namespace


class Sampler(Protocol):
    """Draws shots of each tape. With a `seed`, a simulator repeats them."""

    def __call__(self, tapes: Sequence[QuantumScript], *, seed: int | None) -> list[Samples]: ...


class _Shift(NamedTuple):
    """One term of a shift rule: an entry of one array of angles moves, and the mean is weighted."""

    array: int
    entry: int
    by: float
    weight: float


class _GradientTape(NamedTuple):
    """One tape of a batch. Its mean, times `weight`, adds to one entry of the gradient."""

    circuit: int
    shift: _Shift | None = None
    entry: int = 0
    weight: float = 0.0


class _Circuit(Node):
    """A circuit as arrays of angles, which can pass to the host and be shifted there.

    Array 0 has the phases. Here array 1 has the mixer's β, and the mixer's `gaps` give the shifts.
    """

    leaves = ("ansatz", "angles")

    def __init__(self, ansatz: QAOA, gates: Gates) -> None:
        self.ansatz, self.angles = ansatz, list(gates)
        self.gaps = ansatz.mixer.gaps(ansatz.qubits)

    def tape(self, shift: _Shift | None = None) -> QuantumScript:
        angles = [np.array(part) for part in self.angles]
        if shift:
            angles[shift.array].flat[shift.entry] += shift.by
        return self._tape(angles)

    def mixer_shifts(self, moving: Sequence[bool]) -> Iterator[tuple[int, _Shift]]:
        """Yield the layer and the shift for each circuit that the start and the mixer need."""
        gaps = self.gaps
        assert gaps is not None
        for layer, site in np.ndindex(self.ansatz.layers, len(gaps)):
            for shift in _two_terms(1, layer * len(gaps) + site, gaps[site]):
                yield layer, shift

    def _tape(self, angles: list[np.ndarray]) -> QuantumScript:
        return self.ansatz.tape(Gates(*angles))


class _RecordedCircuit(_Circuit):
    """The same with the start and the mixer recorded, so that each of their gates can be shifted.

    After the phases come the parameters of each gate that has a traced one.
    """

    def __init__(self, ansatz: QAOA, gates: Gates) -> None:
        self.ansatz, self.angles = ansatz, [gates.phases]
        self.blocks: list[list[tuple[Operator, int | None]]] = []
        for block in ansatz.mixing_gates(gates.betas, range(ansatz.qubits)):
            self.blocks.append([])
            for gate in decomposed(block, _needs_no_expansion):
                first = len(self.angles) if tracers_in(gate.data) else None
                self.angles += gate.data if first else []
                self.blocks[-1].append((gate, first))

    def mixer_shifts(self, moving: Sequence[bool]) -> Iterator[tuple[int, _Shift]]:
        for layer, block in enumerate(self.blocks, -1):
            for gate, first in block:
                if first is None or not any(moving[first : first + len(gate.data)]):
                    continue
                if not (frequencies := _frequencies(gate)):
                    raise InputError(
                        f"{gate.name} has no parameter-shift rule, so shots cannot give this "
                        "gradient. Write it with rotations, or leave out shots. For the params "
                        "alone, gradient='spsa' serves too."
                    )
                for weight, by in qml.gradients.generate_shift_rule(frequencies):
                    yield layer, _Shift(first, 0, by, weight)

    def _tape(self, angles: list[np.ndarray]) -> QuantumScript:
        def bound(gate: Operator, first: int | None) -> Operator:
            return bind_new_parameters(gate, angles[first:][: len(gate.data)]) if first else gate

        with qml.QueuingManager.stop_recording():
            blocks = [[bound(*entry) for entry in block] for block in self.blocks]
        wires = range(self.ansatz.qubits)
        return qml.tape.make_qscript(self.ansatz.queue)(angles[0], blocks, wires)


class FromShots(Estimator):
    """A loss and its gradient, as weighted sums of the mean objective of several circuits.

    `sample` gives at most `shots` distinct strings for each tape. `rng` is a local simulator's own
    random stream, from which a training takes its key if it is given none.
    """

    in_python = True
    centred: int  # how many of the gradient's first circuits also give the value

    def __init__(self, sample: Sampler, shots: int, rng: np.random.Generator | None = None) -> None:
        self.sample, self.shots, self.rng = sample, shots, rng

    @staticmethod
    def circuits_per_step(ansatz: QAOA, objective: Objective) -> int:
        """Return how many circuits a gradient in the params takes."""
        raise NotImplementedError

    def locate(self, params: Params, query: Query) -> tuple[list[Array], list[_Circuit]]:
        """Return the arrays that the gradient is in, and the circuits, first that at `params`."""
        raise NotImplementedError

    def probes(
        self, point: list[Array], moving: Sequence[bool], circuits: list[_Circuit]
    ) -> list[_GradientTape]:
        """Return the batch for a gradient in those arrays of the point that are `moving`."""
        raise NotImplementedError

    def value(self, params: Params, query: Query) -> tuple[Array, Array]:
        _, objective, multipliers, key = query
        if objective.traced_values():
            if objective.width > MAX_ENUMERATED_BITS:
                raise InputError(
                    "A function of bits that depends on a traced value can score a device's shots "
                    f"on at most {MAX_ENUMERATED_BITS} qubits. Write it as a polynomial, or use "
                    "pace.exact without `gradient`."
                )
            objective = objective.tabulated()  # a table can pass to the host, and a closure cannot
        point, circuits = self.locate(params, query)
        if key is not None and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.key_data(key)
        batch = stop_gradient(_HostInputs(circuits, objective, multipliers, key))
        bits, shares, slopes = _drawn(self, point, batch)
        value, violations = objective.mean(objective.scores(bits), shares, multipliers)
        return value + slopes[0], violations + slopes[1:]


class _HostInputs(NamedTuple):
    """All that the host needs, to sample a batch and score it."""

    circuits: list[_Circuit]
    objective: Objective
    multipliers: Array
    key: Array | None


def _measured(
    estimator: FromShots, probes: list[_GradientTape], centred: int, size: int, batch: _HostInputs
) -> tuple[Array, Array, Array]:
    """Return the strings and shares of the first probes, and a Jacobian with `size` rows.

    The Jacobian's columns are the loss, and then each mean violation.
    """
    rows, qubits = centred * estimator.shots, batch.objective.basis.qubits
    shapes = (
        ((rows, qubits), np.uint8),
        ((rows,), float),
        ((size, len(batch.objective.table)), float),
    )

    def draw(batch: _HostInputs) -> tuple[Array, Array, Array]:
        circuits, objective, multipliers, key = batch
        seed = (
            None if key is None else int(np.random.SeedSequence(key.tolist()).generate_state(1)[0])
        )
        drawn = estimator.sample([circuits[p.circuit].tape(p.shift) for p in probes], seed=seed)
        bits = np.concatenate([samples.bits[:, :qubits] for samples in drawn[:centred]])
        shares = np.concatenate([samples.shares for samples in drawn[:centred]]) / centred
        jacobian = np.zeros(shapes[2][0])
        if size:
            scores = [objective.scores(samples.bits) for samples in drawn]
            costs = [objective.totals(each, multipliers) for each in scores]
            if objective.cvar < 1:
                threshold = objective.threshold(np.concatenate(costs[:centred]), shares)
                costs = [objective.utility(each, threshold) for each in costs]
            for probe, samples, cost, score in zip(probes, drawn, costs, scores, strict=True):
                jacobian[probe.entry] += probe.weight * samples.shares @ np.c_[cost, score[:, 1:]]
        # Always the same shape, so that JAX compiles once. The padding has no share.
        spare = max(rows - len(bits), 0)
        return np.pad(bits, ((0, spare), (0, 0)), "edge"), np.pad(shares, (0, spare)), jacobian

    return on_host(draw, tuple(jax.ShapeDtypeStruct(*shape) for shape in shapes), batch)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _drawn(
    estimator: FromShots, point: list[Array], batch: _HostInputs
) -> tuple[Array, Array, Array]:
    """Return the strings, their shares, and zeros whose derivatives are the gradient estimates.

    The gradient's circuits are sent only when a derivative is taken.
    """
    bits, shares, jacobian = _measured(estimator, [_GradientTape(0)], 1, 0, batch)
    spare = (estimator.centred - 1) * estimator.shots  # to the shape that a gradient gives
    xp = namespace(bits)
    bits, shares = xp.pad(bits, ((0, spare), (0, 0)), "edge"), xp.pad(shares, (0, spare))
    return bits, shares, np.zeros(jacobian.shape[1])


def _drawn_jvp(estimator: FromShots, primals: PyTree, tangents: PyTree) -> PyTree:
    point, batch = primals
    moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
    probes, sizes = estimator.probes(point, moving, batch.circuits), [np.size(a) for a in point]
    bits, shares, jacobian = _measured(estimator, probes, estimator.centred, sum(sizes), batch)
    slopes = zeros = np.zeros(jacobian.shape[1])
    for tangent, end, size in compress(
        zip(tangents[0], np.cumsum(sizes), sizes, strict=True), moving
    ):
        slopes = slopes + jax.numpy.ravel(tangent) @ jacobian[end - size : end]
    still = np.zeros(bits.shape, jax.dtypes.float0), np.zeros(shares.shape)
    return (bits, shares, zeros), (*still, slopes)


_drawn.defjvp(_drawn_jvp, symbolic_zeros=True)


def random_signs(rng: np.random.Generator, key: Array | None, size: int) -> Array:
    """Draw signs from the key, or else from the device's own stream, which a named run repeats."""
    if key is None:
        return rng.choice([-1.0, 1.0], size)
    return jax.random.rademacher(key, (size,), float)


class Spsa(FromShots):
    """`(f(θ + cΔ) - f(θ - cΔ)) / 2c · Δ` for random signs Δ: two circuits, biased by O(c²).

    Beside a gradient, the value is the mean of those two circuits, and has the same bias.
    """

    name = "spsa"
    centred = 2
    perturbation = 0.1

    def __init__(
        self,
        sample: Sampler,
        shots: int,
        rng: np.random.Generator | None = None,
        signs: Callable[[Array | None, int], Array] | None = None,
    ) -> None:
        super().__init__(sample, shots, rng)
        self.signs = signs or partial(random_signs, np.random.default_rng())

    @staticmethod
    def circuits_per_step(ansatz: QAOA, objective: Objective) -> int:
        return 2

    def locate(self, params: Params, query: Query) -> tuple[list[Array], list[_Circuit]]:
        ansatz, (point, unravel) = query.ansatz, ravel_pytree(params)
        signs, pieces = self.signs(query.key, len(point)), ansatz.traced_pieces()
        places = (stop_gradient(point) + side * self.perturbation * signs for side in (0, 1, -1))
        gates = [ansatz.gates(unravel(place)) for place in places]
        refusal = no_derivative(
            (gates[0], pieces),
            "SPSA gives the gradient in the params alone. For a weight, a field's multiplier, or a "
            "number in the start or the mixer, use gradient='parameter-shift'.",
        )
        kind = _RecordedCircuit if pieces else _Circuit
        return [signs @ point + refusal], [kind(ansatz, each) for each in gates]

    def probes(
        self, point: list[Array], moving: Sequence[bool], circuits: list[_Circuit]
    ) -> list[_GradientTape]:
        weight = 1 / (2 * self.perturbation)
        return [_GradientTape(1, weight=weight), _GradientTape(2, weight=-weight)]


class ParameterShift(FromShots):
    """`Δ/2 · (f(θ + π/2Δ) - f(θ - π/2Δ))` on each gate whose generator has the one gap Δ.

    It is unbiased, and takes two circuits for such a gate. Other gates take their own shift rule.
    The circuits go out as all fields, all couplings and then all mixers, or else `by_layer`.
    """

    name = "parameter-shift"
    centred = 1
    by_layer = False

    @staticmethod
    def circuits_per_step(ansatz: QAOA, objective: Objective) -> int:
        if FIELD in objective.kinds:
            ansatz = ansatz.with_fields(np.zeros(ansatz.qubits))
        mixing: list[object] = []

        def count(gates: Gates) -> None:
            circuit = _shiftable(ansatz, gates)
            mixing.extend(circuit.mixer_shifts([True] * len(circuit.angles)))

        layout = ansatz.layout
        shapes = (layout.layers, len(ansatz.present)), (layout.layers, layout.sites)
        jax.eval_shape(count, Gates(*map(np.zeros, shapes)))
        return 1 + 2 * layout.layers * int(ansatz.turning.sum()) + len(mixing)

    def locate(self, params: Params, query: Query) -> tuple[list[Array], list[_Circuit]]:
        circuit = _shiftable(query.ansatz, query.ansatz.gates(params))
        # The coefficients have no gradient of their own. They show whether absent terms can move.
        return [*circuit.angles, query.ansatz.coefficients], [circuit]

    def probes(
        self, point: list[Array], moving: Sequence[bool], circuits: list[_Circuit]
    ) -> list[_GradientTape]:
        ansatz, words = circuits[0].ansatz, point[0].shape[1]
        shifts = [
            (layer, int(word >= ansatz.qubits), shift)
            for layer in range(ansatz.layers)
            for word in np.flatnonzero(ansatz.turning | moving[-1]).tolist()
            for shift in _two_terms(0, layer * words + word, 1.0)
        ]
        shifts += [(layer, 2, shift) for layer, shift in circuits[0].mixer_shifts(moving)]
        shifts.sort(key=lambda found: found[0 if self.by_layer else 1])
        firsts = np.cumsum([0, *map(np.size, point)])
        return [_GradientTape(0)] + [
            _GradientTape(0, s, firsts[s.array] + s.entry, s.weight) for *_, s in shifts
        ]


SHOT_ESTIMATORS: dict[str, type[FromShots]] = {"spsa": Spsa, "parameter-shift": ParameterShift}


def _shiftable(ansatz: QAOA, gates: Gates) -> _Circuit:
    by_site = not ansatz.traced_pieces() and ansatz.mixer.gaps(ansatz.qubits) is not None
    return (_Circuit if by_site else _RecordedCircuit)(ansatz, gates)


def _two_terms(array: int, entry: int, gap: float) -> Iterator[_Shift]:
    return (_Shift(array, entry, sign * np.pi / (2 * gap), sign * gap / 2) for sign in (1, -1))


def _frequencies(gate: Operator) -> tuple[float, ...]:
    """Return those of a plain gate with one angle, or nothing if it has no shift rule."""
    is_plain = not isinstance(gate, qml.ops.Exp | qml.ops.Pow) and gate.grad_method == "A"
    if is_plain and [np.ndim(value) for value in gate.data] == [0]:
        with suppress(qml.exceptions.ParameterFrequenciesUndefinedError):
            return tuple(gate.parameter_frequencies[0])
    return ()


def _needs_no_expansion(gate: Operator) -> bool:
    """A matrix or a state stays whole, since its decomposition has points with no derivative."""
    is_array = isinstance(gate, qml.QubitUnitary | qml.DiagonalQubitUnitary | qml.StatePrep)
    return not tracers_in(gate.data) or is_array or bool(_frequencies(gate))
