import jax
import numpy as np
import pytest
from hypothesis import given

import pace_pl as pace
from tests.cases import builtin
from tests.encoding.definitions import indicators
from tests.strategies import feasible_splits, make_grid, problems

ENCODINGS = ["onehot", "e1", "e2"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@given(problem=problems(max_buses=6))
def test_each_bus_has_the_indicator_of_its_node(encoding, problem):
    y, rng = pace.indicators(problem, encoding), np.random.default_rng(0)
    strings = rng.integers(0, 2, (8, y.qubits))
    table = np.array([indicators(problem.working, encoding, bits)[0] for bits in strings])
    amounts = {bus.number: rng.normal() for bus in problem.grid.buses}
    for k in range(problem.islands):
        total = np.zeros(len(strings))
        for node, buses in enumerate(problem.working.members):
            for bus in buses:
                np.testing.assert_array_equal(y[bus, k](strings), table[:, node, k])
                total += amounts[bus] * table[:, node, k]
        for given_as in (amounts, list(amounts.values())):
            np.testing.assert_allclose(y.total(given_as, k)(strings), total, atol=1e-12)


@pytest.mark.parametrize("encoding", ENCODINGS)
@given(problem=problems(max_buses=6, solvable=True))
def test_the_cut_weighs_the_branches_between_islands(encoding, problem):
    y, branches = pace.indicators(problem, encoding), problem.grid.branches
    weights = np.random.default_rng(0).random(len(branches))
    for cut, islands in list(feasible_splits(problem))[:4]:
        bits = y.encode(islands)
        is_cut = [not any({b.from_bus, b.to_bus} <= set(one) for one in islands) for b in branches]
        assert y.cut()(bits) == pytest.approx(cut)
        assert y.cut(weights)(bits) == pytest.approx(weights @ is_cut)
        assert y.validity()(bits) == y.coherency()(bits) == 0
        assert not any(rule.violation(bits) for rule in y.rules())


def test_line_weights_are_traced():
    problem = builtin("case14")
    y, result = pace.indicators(problem), pace.solve(problem, method="exact", check=False)
    slopes = jax.grad(lambda weights: y.cut(weights)(y.encode(result.islands)))(y.weights)
    assert slopes.tolist() == [branch in result.open_branches for branch in problem.grid.branches]


def test_a_pair_of_buses_replaces_all_branches_between_them():
    grid = make_grid([(1, 3, 5), (3, 1, 4), (3, 2, 1)], {1, 2}, {1, 2})
    y = pace.indicators(pace.Problem(grid, [[1], [2]], min_size=1))
    assert y.cut({(3, 1): 2.0})([[0], [1]]).tolist() == [2, 1]


def test_buses_keep_their_numbers_after_presolve():
    problem = builtin("case57")
    islands = pace.solve(problem, method="exact", check=False).islands
    y = pace.indicators(pace.presolve(problem))
    assert y.qubits < 50
    bits = y.encode(islands)
    assert [tuple(b for b in range(1, 58) if y[b, k](bits)) for k in (0, 1)] == list(islands)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda y: y[99, 0], "no bus 99"),
        (lambda y: y["4", 0], "no bus '4'"),
        (lambda y: y[4, 2], "no island 2: they run from 0 to 1"),
        (lambda y: y[4, -1], "no island -1"),
        (lambda y: y[4], "a bus and an island"),
        (lambda y: y.total({99: 1.0}, 0), "no bus 99"),
        (lambda y: y.total([1, 2], 0), "each of the 9 buses"),
        (lambda y: y.cut([1, 2]), "each of the 9 branches"),
        (lambda y: y.cut({(1, 9): 1.0}), r"no branch between buses \(1, 9\)"),
        (lambda y: y.slack(), "slack=True"),
        (lambda y: y.rules("lode"), "Did you mean 'load'"),
        (lambda y: y.violations("sise"), "no violation 'sise'"),
        (lambda y: y.encode([[2, 3, 4], [1, 5, 6, 7, 8, 9]]), "cannot hold that split"),
        (lambda y: pace.indicators(y.problem, "e3"), "one of onehot, e1, e2"),
        (lambda y: pace.indicators(y.problem.grid), "Expected a Problem"),
    ],
)
def test_misuse_is_named(make, message):
    with pytest.raises(pace.InputError, match=message):
        make(pace.indicators(builtin("case9")))


def test_a_piece_with_no_group_adds_nothing_to_a_total():
    grid = make_grid([(1, 3, 5), (3, 2, 1), (4, 5, 2)], {1, 2, 4}, {1, 2, 5})
    y = pace.indicators(pace.Problem(grid, [[1], [2]], min_size=1))
    for amounts in (1, dict.fromkeys(range(1, 6), 1)):
        assert y.total(amounts, 0)([[0], [1]]).tolist() == [1, 2]
    assert y.cut(y.weights)([[0], [1]]).tolist() == [5, 1]
