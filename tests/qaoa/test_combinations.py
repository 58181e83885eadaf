"""Every pair of choices gives the oracle's value, or a refusal that names its cause."""

from itertools import combinations, product

import pytest

from tests.qaoa.combinations import CHOICES, check, every_pair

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
