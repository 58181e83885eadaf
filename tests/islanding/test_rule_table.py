import itertools

import numpy as np
import pytest
from hypothesis import given

from pace_pl.islanding.rule_table import RuleTable
from pace_pl.islanding.violations import feasible, violations
from tests.strategies import problems


@given(problems(max_buses=6))
def test_further_rows_follow_their_definition_and_decide_feasibility(problem):
    plain, rng = problem.working, np.random.default_rng(0)
    amounts = rng.integers(-4, 5, (2, plain.nodes))
    working = plain.with_rows(RuleTable.of(["own", "own"], amounts, [-2, -np.inf], [3, 1]))
    assert working.rules.names == ("size", "generator", "load", "own", "own")
    labels = np.array(list(itertools.product(range(plain.islands), repeat=plain.nodes)))
    y = labels[..., None] == np.arange(plain.islands)
    both, upper = (np.einsum("i,sik->sk", row, y) for row in amounts)
    expected = np.column_stack([abs(both - both.clip(-2, 3)).sum(1), (upper - 1).clip(0).sum(1)])
    assert working.rules.excess(y)[:, 3:] == pytest.approx(expected)
    assert (violations(working, y) == violations(plain, y)).all()
    assert (feasible(working, labels) == feasible(plain, labels) & ~expected.any(axis=1)).all()


def test_rounding_breaks_no_rule_even_after_nodes_merge():
    table = RuleTable.of(["own"], [[0.1, 0.2, -0.3]], 0, 0)
    assert table.excess(np.ones((1, 3, 1))) == 0
    assert table.contract(np.zeros(3, dtype=int), 1).excess(np.ones((1, 1, 1))) == 0
