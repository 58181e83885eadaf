"""Every pair of choices gives the oracle's value, or a refusal that names its cause."""

from itertools import combinations, product

import jax
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from tests.qaoa.combinations import CHOICES, Case, check, endless_shots, every_pair

CASES = every_pair()


def test_the_cases_cover_every_pair_of_choices():
    for first, second in combinations(CHOICES, 2):
        met = {(getattr(case, first), getattr(case, second)) for case in CASES}
        assert met == set(product(CHOICES[first], CHOICES[second]))


@pytest.mark.parametrize("case", CASES, ids=lambda case: ",".join(case[:-1]))
def test_a_case_is_right_or_refused(case):
    assert check(case) in ("right", "refused")


@pytest.mark.parametrize("average", CHOICES["average"])
def test_vmap_without_jit_reaches_a_device_outside_jax(average):
    choices = {"device": "lightning.qubit", "estimator": "exact", "transform": "vmap"}
    assert check(CASES[0]._replace(average=average, **choices)) == "right"


def test_shots_are_drawn_outside_the_trace_of_a_gradient():
    choices = {"mixer": "matrix", "start": "function", "transform": "start", "seed": 0}
    choices |= {"device": "pace.exact", "estimator": "parameter-shift", "parameters": "fourier"}
    assert check(CASES[0]._replace(**choices)) == "right"


class DoubledMixer(pace.XMixer):
    def __call__(self, betas, wires):
        super().__call__(2 * betas, wires)


def any_string(wires):
    for wire in wires:
        qml.RY(1.1, wire)


@pytest.mark.parametrize(
    "pieces",
    [{"mixer": DoubledMixer()}, {"mixer": pace.ValidMixer([[0, 1, 2]]), "start": any_string}],
    ids=["a subclass with other gates", "a start outside the valid strings"],
)
def test_parameter_shift_trusts_no_gap_that_does_not_hold(pieces):
    ansatz = pace.QAOA(qml.Z(0) @ qml.Z(1) + 0.7 * qml.Z(2) + 0.4 * qml.Z(0), **pieces)
    params, exact = np.array([[0.4], [0.3]]), pace.qaoa_energy(ansatz, device="default.qubit")
    shifted = pace.qaoa_energy(ansatz, device=endless_shots(), shots=8, gradient="parameter-shift")
    assert pace.qaoa_energy(ansatz)(params) == pytest.approx(exact(params))
    assert np.allclose(jax.grad(shifted)(params), jax.grad(exact)(params))


def test_aer_runs_a_circuit_that_qiskit_cannot_synthesise_again():
    choices = ("cubic", "letters", "pauli", "default", "ramp", "hinge", "mean", "qiskit.aer")
    assert check(Case(*choices, "exact", "jit", seed=1707807107)) == "right"
