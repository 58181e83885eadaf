"""Seeded cases across every choice that a loss offers, and a NumPy oracle for each.

The tests cover every pair of choices. To draw many more cases by hand:

    python -m tests.qaoa.combinations COUNT [SEED]
"""

import sys
import warnings
from collections import Counter, namedtuple
from functools import reduce
from itertools import combinations, product
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pennylane as qml
from scipy.linalg import expm

import pace_pl as pace
from pace_pl.qaoa import estimators
from pace_pl.simulator.samples import Samples
from tests.qaoa.oracle import X, Z, differences, on_qubit

PIECES = ("weight", "mixer", "start", "multipliers", "bound")
CHOICES = {
    "cost": ("quadratic", "cubic", "hamiltonian", "function"),
    "labels": ("numbers", "from 1", "letters", "shuffled"),
    "mixer": ("x", "valid", "warm", "pauli", "matrix", "function", "own labels", "subclass"),
    "start": ("default", "function", "state"),
    "parameters": ("shared", "multi-angle", "fourier", "ramp", "own"),
    "rules": ("none", "field", "two bits", "hinge", "function"),
    "average": ("mean", "cvar"),
    "device": ("pace.exact", "default.qubit", "lightning.qubit", "qiskit.aer", "endless shots"),
    "estimator": ("exact", "fallback", "shots", "parameter-shift", "spsa"),
    "transform": (
        "eager",
        "jit",
        "vmap",
        "grad",
        "jit grad",
        "jacobian",
        "hessian",
        "train",
        *PIECES,
    ),
}
Case = namedtuple("Case", [*CHOICES, "seed"])

LAYERS = 2
LABELS = {"numbers": [0, 1, 2], "from 1": [1, 2, 3], "letters": [*"abc"], "shuffled": [2, 0, 1]}
BITS = np.array(list(product((0, 1), repeat=3)))
WORDS = [word for size in (1, 2, 3) for word in combinations(range(3), size)]
SIGNS = np.array([np.prod(1 - 2 * BITS[:, word], axis=1) for word in WORDS])
Y = np.array([[0, -1j], [1j, 0]])
SHOTS = {"pace.exact": 100_000, "qiskit.aer": 3_000, "endless shots": 100_000}


def every_pair(seed=0):
    """A short list of cases in which each two choices meet, found greedily."""
    rng, names = np.random.default_rng(seed), list(CHOICES)

    def pairs(values):
        return set(combinations(enumerate(values), 2))

    left = {
        ((i, a), (j, b))
        for i, j in combinations(range(len(names)), 2)
        for a, b in product(CHOICES[names[i]], CHOICES[names[j]])
    }
    cases = []
    while left:
        fixed = dict(
            min(left, key=lambda pair: (-pair[1][0], -len(CHOICES[names[pair[0][0]]]), pair))
        )
        rivals = [
            [fixed.get(at, drawn) for at, drawn in enumerate(draw(rng)[:-1])] for _ in range(60)
        ]
        best = max(rivals, key=lambda values: len(pairs(values) & left))
        left -= pairs(best)
        cases.append(Case(*best, len(cases)))
    return cases


def draw(rng):
    values = (options[rng.integers(len(options))] for options in CHOICES.values())
    return Case(*values, int(rng.integers(2**31)))


class Mirrored(pace.Parameters):
    def init(self, key, layout):
        return {"angles": np.linspace(0.2, 0.5, layout.layers)}

    def __call__(self, params, layout):
        return params["angles"][:, None], -params["angles"][::-1, None]


class TiltedMixer(pace.Mixer):
    leaves = ("tilt",)

    def __init__(self, tilt):
        self.tilt = tilt

    def __call__(self, betas, wires):
        for beta, wire in zip(betas, wires, strict=True):
            qml.RZ(-self.tilt, wire)
            qml.RX(2 * beta, wire)
            qml.RZ(self.tilt, wire)

    def gaps(self, qubits):
        return np.full(qubits, 2.0)


class Model:
    """One case, as a user would write it (`loss`) and as plain matrices (`oracle`)."""

    def __init__(self, case):
        self.case, self.wires = case, LABELS[case.labels]
        rng = self.rng = np.random.default_rng(case.seed)
        self.c = rng.uniform(0.4, 1.0, 6) * rng.choice([-1, 1], 6)
        self.table = rng.normal(size=8)
        # Both starts keep the first two bits off 11, where the valid mixer is not defined.
        self.state = np.r_[rng.normal(size=6) + 1j * rng.normal(size=6), 0, 0]
        self.state /= np.linalg.norm(self.state)
        self.pieces = dict(zip(PIECES, rng.uniform(0.6, 0.9, len(PIECES)), strict=True))
        self.cvar, self.key = 1.0, jax.random.key(case.seed)
        self.shots = SHOTS.get(case.device, 20_000)
        first = self.ansatz(self.pieces).init()
        vector, self.unravel = jax.flatten_util.ravel_pytree(first)
        self.point = np.asarray(vector) + rng.normal(0, 0.15, len(vector))

    # The algebra serves polynomials and rows of bits alike.

    def phase(self, y, weight):
        c = self.c
        cut = weight * (2 * y[0] * y[1] - y[0] - y[1])  # its fields cancel at any weight
        cubic = c[2] * y[0] * y[1] * y[2] if self.case.cost == "cubic" else 0
        return cut + c[0] * (2 * y[1] * y[2] - y[1] - y[2]) + c[1] * y[2] + cubic

    def excess(self, y, bound):
        third = 0 if self.case.rules == "two bits" else 0.7 * y[1]
        return 0.5 * y[0] + 0.45 * y[2] + third - bound

    def ansatz(self, pieces):
        case, wires, m = self.case, self.wires, pieces["mixer"]
        a, b, c = wires
        cost = self.phase(pace.Polynomial.bits(3), pieces["weight"])
        if case.cost == "hamiltonian":
            w, (c0, c1) = pieces["weight"], self.c[:2]
            terms = [qml.Z(b) @ qml.Z(a), qml.Z(b) @ qml.Z(c), qml.Projector([1], c), qml.I(a)]
            cost = qml.dot([w / 2, c0 / 2, c1, -(w + c0) / 2], terms)

        def by_position(beta, given):
            qml.CRX(2 * m * beta, given[:2])
            qml.RX(2 * beta, given[2])
            qml.RY(2 * beta, given[0])

        def start(given):
            qml.RY(0.9, c)
            qml.RY(2 * pieces["start"], given[0])

        mixers = {
            "x": lambda: None,
            "valid": lambda: pace.ValidMixer([[0, 1]]),
            "warm": lambda: pace.WarmStart([m, 0.3, 0.55]),
            "pauli": lambda: m * (qml.X(a) @ qml.Y(c)) + qml.Y(a) + 0.5 * qml.X(b),
            "matrix": lambda: m * qml.Projector(self.state, wires) + qml.Hermitian(X + Z, b),
            "function": lambda: by_position,
            "own labels": lambda: lambda beta, _: by_position(beta, wires),
            "subclass": lambda: TiltedMixer(m),
        }
        starts = {"function": start, "state": lambda given: qml.StatePrep(self.state, given)}
        parameters = {
            "multi-angle": pace.MultiAngle(),
            "fourier": pace.FourierAngles(2),
            "ramp": pace.LinearRamp(),
            "own": Mirrored(),
        }
        return pace.QAOA(
            cost,
            LAYERS,
            mixer=mixers[case.mixer](),
            start=starts.get(case.start),
            parameters=parameters.get(case.parameters),
            wires=wires,
        )

    def loss(self, pieces):
        case, bound, options = self.case, pieces["bound"], {}
        if case.cost == "function":
            table = jnp.asarray(self.table)
            options["cost"] = lambda z: pieces["weight"] * table[z @ np.array([4, 2, 1])]
        rules = [self.excess(pace.Polynomial.bits(3), bound) <= 0]
        if case.rules == "function":
            rules = [lambda z: bound * abs(z[:, 0] - 2 * z[:, 2])]  # unsigned bits would wrap
        if case.estimator in ("shots", "parameter-shift", "spsa"):
            options |= {
                "shots": self.shots,
                "gradient": case.estimator.replace("shots", "") or None,
            }
        else:
            options["fallback_shots"] = self.shots
        limit = 0 if case.estimator == "fallback" else estimators.MAX_ENUMERATED_BITS
        with mock.patch.object(estimators, "MAX_ENUMERATED_BITS", limit):
            return pace.lagrangian(
                self.ansatz(pieces),
                [] if case.rules == "none" else rules,
                fields=case.rules == "field",
                multipliers=pieces["multipliers"],
                cvar=self.cvar,
                device=endless_shots() if case.device == "endless shots" else case.device,
                **options,
            )

    def generators(self, m):
        """Return each of the mixer's (site, generator) in turn, and its own start."""
        plus, kind = np.full(8, 8**-0.5), self.case.mixer
        if kind == "valid":
            allowed = np.array([1.0, 1, 1, 0])
            block = np.kron(np.outer(allowed, allowed) - np.diag(allowed), np.eye(2))
            return [(0, block), (1, on_qubit(X, 2, 3))], np.kron(allowed, [1, 1]) / 6**0.5
        if kind == "pauli":
            words = m * reduce(np.kron, [X, np.eye(2), Y]), on_qubit(Y, 0, 3), on_qubit(X, 1, 3) / 2
            return list(enumerate(words)), plus
        if kind == "matrix":
            return [
                (0, m * np.outer(self.state, self.state.conj())),
                (1, on_qubit(X + Z, 1, 3)),
            ], plus
        if kind in ("function", "own labels"):
            controlled = m * reduce(np.kron, [np.diag([0, 1]), X, np.eye(2)])
            return [(0, g) for g in (controlled, on_qubit(X, 2, 3), on_qubit(Y, 0, 3))], plus
        axes = [np.cos(m) * X + np.sin(m) * Y if kind == "subclass" else X] * 3
        if kind == "warm":
            p = np.array([m, 0.3, 0.55])
            axes = [2 * np.sqrt(q * (1 - q)) * X + (1 - 2 * q) * Z for q in p]
            plus = reduce(np.kron, np.sqrt([1 - p, p]).T)
        return [(q, on_qubit(axis, q, 3)) for q, axis in enumerate(axes)], plus

    def angles(self, point):
        """Return γ for each layer and word, and β for each layer and site."""
        kind, times = self.case.parameters, np.array([0.25, 0.75])
        if kind == "multi-angle":
            present = np.abs(SIGNS @ self.phase(BITS.T, self.pieces["weight"])) > 1e-9
            betas, own = np.split(point, [len(point) - LAYERS * present.sum()])
            own = own.reshape(LAYERS, -1)
            gammas = np.repeat(own.mean(axis=1)[:, None], len(WORDS), axis=1)
            gammas[:, present] = own
            return gammas, betas.reshape(LAYERS, -1)
        waves = np.pi * np.outer(times, [0.5, 1.5])
        gammas, betas = {
            "shared": lambda: point.reshape(2, LAYERS),
            "fourier": lambda: (np.sin(waves) @ point[:2], np.cos(waves) @ point[2:]),
            "ramp": lambda: (point[0] * times, point[1] * (1 - times)),
            "own": lambda: (point, -point[::-1]),
        }[kind]()
        return np.outer(gammas, np.ones(len(WORDS))), np.outer(betas, np.ones(3))

    def strings(self, point, pieces):
        """Return each string's probability, its L and its violations."""
        case, nu = self.case, pieces["multipliers"]
        phase, excess = self.phase(BITS.T, pieces["weight"]), self.excess(BITS.T, pieces["bound"])
        costs = pieces["weight"] * self.table if case.cost == "function" else phase
        broken = {
            "none": np.zeros((8, 0)),
            "field": excess[:, None],
            "function": pieces["bound"] * abs(BITS[:, :1] - 2 * BITS[:, 2:]),
        }.get(case.rules, np.maximum(excess, 0)[:, None])
        is_field = case.rules == "field"
        costs = costs + (nu * broken + (not is_field) * broken**2 / 2).sum(axis=1)
        coefficients = SIGNS @ (phase + is_field * nu * excess) / 8
        generators, psi = self.generators(pieces["mixer"])
        if case.start == "function":
            turned = [[np.cos(angle), np.sin(angle)] for angle in (pieces["start"], 0, 0.45)]
            psi = reduce(np.kron, np.array(turned))
        psi = self.state if case.start == "state" else psi
        for gammas, betas in zip(*self.angles(point), strict=True):
            psi = np.exp(-1j * (gammas * coefficients) @ SIGNS) * psi
            for site, generator in generators:
                psi = expm(-1j * betas[site] * generator) @ psi
        return np.abs(psi) ** 2, costs, broken

    def oracle(self, point, pieces):
        """Return the loss, and then each mean violation."""
        shares, costs, broken = self.strings(point, pieces)
        order = np.argsort(costs)
        taken = np.diff(np.minimum(np.r_[0, np.cumsum(shares[order])], self.cvar))
        return np.r_[taken @ costs[order] / self.cvar, shares @ broken]

    def spsa(self, key):
        """Return SPSA's own definition of the Jacobian, for the signs that this key draws."""
        signs = np.asarray(jax.random.rademacher(key, self.point.shape, float))
        ends = [self.strings(self.point + side * 0.1 * signs, self.pieces) for side in (1, -1)]
        (ahead, costs, broken), (behind, *_) = ends
        order = np.argsort(costs)
        if self.cvar < 1:
            limit = costs[order][np.searchsorted(np.cumsum((ahead + behind)[order] / 2), self.cvar)]
            costs = limit - np.maximum(limit - costs, 0) / self.cvar
        return np.outer((ahead - behind) @ np.c_[costs, broken] / 0.2, signs)

    def choose_cvar(self):
        """Stay away from the steps of the distribution, where a CVaR has no derivative."""
        shares, costs, _ = self.strings(self.point, self.pieces)
        tried, steps = np.linspace(0.35, 0.85, 51), np.cumsum(shares[np.argsort(costs)])
        self.cvar = float(tried[np.abs(tried[:, None] - steps).min(axis=1).argmax()])


def endless_shots():
    """A stand-in device whose counts are exact probabilities, so that any bias shows."""

    def draw(tapes, shots, ledger=None, seed=None):
        measured = [tape.copy(measurements=[qml.probs(wires=range(3))]) for tape in tapes]
        found = qml.execute(measured, qml.device("default.qubit"), diff_method=None)
        return [Samples(BITS.astype(np.uint8), np.asarray(shares)) for shares in found]

    device = pace.device("pace.exact")
    device.draw = draw
    return device


def due_refusal(case, loss):
    """Return the words of the refusal that the case may meet, or None if it must be right."""
    if case.transform == "hessian" and not loss.exact:
        return "only its first derivatives"
    if case.transform == "hessian" and case.device == "lightning.qubit":
        return "only first derivatives"
    if case.transform in PIECES and loss.estimator.name == "spsa":
        return "SPSA gives the gradient in the params alone"
    return None


def check(case):
    """Compare one case with the oracle. Return "right" or "refused", or raise AssertionError."""
    model = Model(case)
    if case.average == "cvar":
        model.choose_cvar()
    with warnings.catch_warnings():
        warnings.simplefilter("error", pace.PaceWarning)
        loss = model.loss(model.pieces)
        refusal = due_refusal(case, loss)
        try:
            found, expected = _transformed(model, loss)
        except pace.PaceError as error:
            assert refusal and refusal in str(error), f"{case} was refused: {error}"
            return "refused"
    is_endless = case.device == "endless shots" and loss.estimator.name != "sampled"
    tolerance = 2e-5 if loss.exact or is_endless else 5 * _standard_error(model, loss)
    np.testing.assert_allclose(found, expected, atol=tolerance, err_msg=str(case))
    return "right"


def _transformed(model, loss):
    """Return what the transform gives, and what it should."""
    name, point, pieces, key = model.case.transform, model.point, model.pieces, model.key

    def both(vector, key=key):
        return jnp.hstack(loss(model.unravel(vector), None, key))

    def value(vector):
        return loss(model.unravel(vector), None, key)[0]

    def jacobian(at=point, key=key):
        if loss.estimator.name == "spsa":
            return model.spsa(key)
        rows = range(len(model.oracle(at, pieces)))
        return np.array([differences(lambda x, r=r: model.oracle(x, pieces)[r], at) for r in rows])

    if name in ("eager", "jit"):
        return (jax.jit(both) if name == "jit" else both)(point), model.oracle(point, pieces)
    if name == "vmap":
        points = np.array([point, 0.8 * point])
        found = jax.vmap(both)(points, jax.random.split(key))
        return found, [model.oracle(each, pieces) for each in points]
    if name in ("grad", "jit grad"):
        return (jax.jit if name == "jit grad" else lambda f: f)(jax.grad(value))(point), jacobian()[
            0
        ]
    if name == "jacobian":
        return jax.jacobian(both)(point), jacobian()
    if name == "hessian":
        found, moves = jax.hessian(value)(point), 1e-3 * np.eye(len(point))
        return found, [(jacobian(point + d)[0] - jacobian(point - d)[0]) / 2e-3 for d in moves]
    if name == "train":
        trained = pace.train(loss, optax.sgd(1.0), model.unravel(point), steps=1, key=key)
        step = point - jax.flatten_util.ravel_pytree(trained.params)[0]
        return step, jacobian(key=jax.random.fold_in(key, 0))[0]

    def in_piece(number):
        return model.loss(pieces | {name: number})(model.unravel(point), None, key)[0]

    slope = jax.jit(jax.grad(in_piece)) if model.case.seed % 2 else jax.grad(in_piece)
    expected = differences(lambda x: model.oracle(point, pieces | {name: x})[0], pieces[name])
    return slope(pieces[name]), expected


def _standard_error(model, loss):
    """Return the spread of one shot, times what a derivative multiplies it by, over √shots."""
    shares, costs, broken = model.strings(model.point, model.pieces)
    scores = np.c_[costs / model.cvar, broken]
    spread = np.sqrt(shares @ (scores - shares @ scores) ** 2).max()
    is_value = model.case.transform in ("eager", "jit", "vmap")
    gain = 1.5 if is_value else 1 / (0.1 * 2**0.5) if loss.estimator.name == "spsa" else 2.5
    return gain * spread / model.shots**0.5


if __name__ == "__main__":
    count, seed = (*map(int, sys.argv[1:]), 1)[:2]
    stream, outcomes = np.random.default_rng(seed), Counter()
    for number in range(count):
        drawn = draw(stream)
        try:
            outcomes[check(drawn)] += 1
        except Exception as failure:
            outcomes["wrong"] += 1
            print(f"{drawn}\n{type(failure).__name__}: {failure!s:.600}\n", flush=True)
        if number % 100 == 99:
            jax.clear_caches()
    print(dict(outcomes))
    sys.exit(bool(outcomes["wrong"]))
