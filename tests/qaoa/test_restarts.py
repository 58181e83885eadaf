import itertools
import runpy

import jax
import numpy as np
import optax
import pytest

import pace_pl as pace
from tests.cases import builtin
from tests.qaoa.oracle import knapsack
from tests.reference import DATA

COST, LOAD, _, _ = knapsack()
BY_HAND = DATA.parents[1] / "examples" / "solve_by_hand.py"


def test_the_example_gets_the_angles_and_the_split_of_a_default_solve():
    by_hand = runpy.run_path(str(BY_HAND))["solve_by_hand"]
    for case, seed in ("case9", 3), ("case14", 4):
        (angles, found), solved = by_hand(builtin(case), seed), pace.solve(builtin(case), seed=seed)
        np.testing.assert_allclose(angles, solved.angles, atol=1e-7)
        assert (found.islands, found.raw_optimal_rate) == (solved.islands, solved.raw_optimal_rate)


@pytest.mark.parametrize("shots", [None, 40])
def test_each_round_takes_over_the_multipliers_of_the_last(shots):
    loss = pace.lagrangian(pace.QAOA(COST, 2), [LOAD <= 1.0], multipliers=0.5, shots=shots)
    method = pace.multiplier_method(optax.adam(0.05), every=8, step=lambda round_: 1.0 + round_)
    first = pace.train_restarts(loss, method, pace.ramp_starts(2, 3, seed=1))
    assert first.best.value == min(each.value for each in first.rounds)
    rounds = [first.best, *pace.train_rounds(first, 2).rounds[3:]]
    for number, (before, after) in enumerate(itertools.pairwise(rounds)):
        history = before.history
        kept = [history.value.argmin()] if shots is None else [6, 7]
        expected = before.multipliers + (1 + number) * history.violations[kept].mean()
        np.testing.assert_allclose(after.history.multipliers, np.tile(expected, (8, 1)))
        np.testing.assert_array_equal(after.history.params[0], before.params)


def test_growth_reaches_the_known_ratios_of_a_ring():
    y = pace.Polynomial.bits(8)
    ring = pace.QAOA(sum(2 * y[i] * y[i - 1] - 2 * y[i] for i in range(8)))
    grown = pace.grow_depth(pace.train_restarts(ring, "lbfgs", pace.ramp_starts(1)), layers=3)
    assert [-each.value / 8 for each in grown.rounds] == pytest.approx([3 / 4, 5 / 6, 7 / 8])
    assert pace.qaoa_energy(grown.ansatz)(grown.params) == pytest.approx(-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda loss, s: pace.train_restarts(loss, "adam", []), "starts is empty"),
        (lambda loss, s: pace.train_restarts(loss, pace.multiplier_method(), s, 5), "never move"),
        (lambda loss, s: jax.jit(lambda: pace.train_restarts(loss, "adam", s))(), "under jit"),
        (
            lambda loss, s: pace.train_rounds(pace.train(loss, "adam", s[0], 1), 1),
            "give it to train",
        ),
        (lambda loss, s: pace.grow_depth(pace.train_restarts(abs, "sgd", [1.0], 1), 2), "gammas"),
        (lambda loss, s: pace.ramp_starts(0), "layers must be"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(pace.InputError, match=message):
        call(pace.lagrangian(pace.QAOA(COST), [LOAD <= 1.0]), pace.ramp_starts(1))
