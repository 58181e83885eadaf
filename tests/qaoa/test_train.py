import jax
import jax.numpy as jnp
import numpy as np
import optax
import pennylane as qml
import pytest

import pace_pl as pace
from tests.cases import builtin
from tests.qaoa import oracle
from tests.qaoa.oracle import ANGLES, differences, knapsack, probabilities

METHOD = pace.multiplier_method(optax.adam(0.05), every=4, step=0.3)


def loss_of(weight=1.0, **options):
    cost, load, _, _ = knapsack(weight)
    return pace.lagrangian(pace.QAOA(cost, 2), [load <= 1.5], **options)


def bowl(params, multipliers, key):
    """The least of (x - 3)² under x ≤ 1 is at x = 1, with a multiplier of 4."""
    return (params - 3) ** 2 + multipliers[0] * (params - 1), jnp.array([params - 1])


def test_the_method_reaches_a_known_saddle_point():
    method = pace.multiplier_method(optax.sgd(0.4), every=8, step=1.0)
    trained = pace.train(bowl, method, 0.0, steps=400, multipliers=[0.0])
    assert (trained.params, *trained.multipliers) == pytest.approx((1, 4), abs=1e-6)


def test_multipliers_move_after_each_round_by_their_schedule_and_within_their_bounds():
    method = pace.multiplier_method(
        "sgd", every=8, step=lambda round_: 1.0 + round_, margin=0.5, max_multiplier=20
    )
    state, seen = method.init(0.0, [1.0, 1.0, 1.0]), []
    for step in range(16):
        _, state = method.update(0.0, state, 0.0, [step, -1.0, np.nan])
        seen.append(state.multipliers.tolist())
    assert seen[6] == [1, 1, 1]
    assert seen[7] == seen[14] == [1 + 6.5 + 0.5, 0.5, 1]
    assert seen[15] == [20, 0, 1]


@pytest.mark.parametrize("options", [{"fields": True}, {}], ids=["fields", "penalty"])
def test_train_is_the_loop_that_a_user_would_write(options):
    loss = loss_of(**options)
    step = jax.jit(jax.value_and_grad(loss, has_aux=True))
    params, state, values = ANGLES, METHOD.init(ANGLES, loss.multipliers), []
    for _ in range(10):
        (value, violations), gradient = step(params, state.multipliers)
        updates, state = METHOD.update(gradient, state, params, violations)
        params, values = optax.apply_updates(params, updates), [*values, value]
    for callback in (None, lambda row: False):
        trained = pace.train(loss, METHOD, ANGLES, steps=10, callback=callback)
        np.testing.assert_allclose(trained.params, params, atol=1e-9)
        np.testing.assert_allclose(trained.history.value, values, atol=1e-9)
        np.testing.assert_allclose(trained.multipliers, state.multipliers, atol=1e-9)
    assert trained.multipliers != loss.multipliers


@pytest.mark.parametrize(("options", "count"), [({"fields": True}, 100), ({"shots": 50}, 4)])
def test_a_batch_of_starts_equals_the_single_runs(options, count):
    loss, keys = loss_of(**options), jax.random.split(jax.random.key(0), count)

    def run(key):
        return pace.train(loss, METHOD, loss.ansatz.init(key), steps=12, key=key)

    batch = jax.jit(jax.vmap(run))(keys)
    for at, key in enumerate(keys):
        one, alone = jax.tree.map(lambda leaf, at=at: leaf[at], batch), run(key)
        for found, expected in zip(jax.tree.leaves(one), jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-8)
    assert np.ptp(batch.history.value[:, -1]) > 1e-3


def test_the_trained_circuit_has_the_fields_of_its_multipliers():
    trained = pace.train(loss_of(fields=True), METHOD, ANGLES, steps=40)
    _, _, cost, load = knapsack()
    expected = oracle.shares(cost + trained.multipliers[0].item() * load, np.array(trained.params))
    assert trained.multipliers[0] > 0.1
    np.testing.assert_allclose(probabilities(trained.circuit, range(4)), expected, atol=1e-9)


def test_a_gradient_passes_through_the_whole_loop():
    @jax.jit
    def final_value(weight):
        loss = loss_of(weight, fields=True)
        method = pace.multiplier_method(optax.sgd(0.03), every=3, step=0.3)
        trained = pace.train(loss, method, ANGLES, steps=9)
        return loss(trained.params, trained.multipliers)[0]

    assert jax.grad(final_value)(1.2) == pytest.approx(differences(final_value, 1.2), rel=1e-5)


def test_a_callback_stops_the_loop_and_a_plain_function_trains():
    with pytest.warns(pace.PaceWarning, match="stopped after 5 of 100 steps"):
        trained = pace.train(
            lambda x: x**2, optax.sgd(0.25), 1.0, callback=lambda row: row.value < 0.01
        )
    assert trained.stopped == "callback"
    assert trained.history.params.tolist() == [1, 0.5, 0.25, 0.125, 0.0625]
    with pytest.raises(pace.InputError, match="plain function"):
        trained.circuit()


def test_a_learning_rate_beside_an_optax_object_is_not_ignored_silently():
    with pytest.raises(pace.InputError, match="learning rate of its own"):
        pace.multiplier_method(optax.adam(0.1), learning_rate=0.2)
    with pytest.warns(pace.PaceWarning, match="learning_rate is not used"):
        pace.solve(builtin("case9"), method="exact", optimizer=optax.adam(0.1), learning_rate=0.05)


def test_the_sketch_of_the_design_runs():
    y = pace.indicators(builtin("case57"), "e2")
    cost = y.cut() + 5.0 * y[30, 0] * y[31, 1]
    ansatz = pace.QAOA(cost / cost.scale, layers=3)
    loss = pace.lagrangian(ansatz, [y[32, 0] + y[38, 0] <= 1], fields=True)
    method = pace.multiplier_method(optax.adam(0.05), every=20)
    trained = pace.train(loss, method, ansatz.init(jax.random.key(0)), steps=40)

    @qml.qnode(qml.device("pace.exact", seed=1), shots=300)
    def sample():
        trained.circuit()
        return qml.sample(wires=range(y.qubits))

    shots = np.asarray(sample())
    assert cost(shots).mean() == pytest.approx(
        cost.scale * float(trained.history.value[-1]), rel=0.1
    )
    assert pace.assess(y, shots, check=False).status == "optimal"


@pytest.mark.parametrize("case", ["case9", "case14", "case39"])
def test_a_second_solve_of_one_shape_compiles_nothing(case):
    options = {"layers": 1, "steps": 3, "shots": 20, "certificate": False, "check": False}
    pace.solve(builtin(case), seed=1, **options)
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        pace.solve(pace.Problem(pace.load_grid(case, flow="dc")), seed=2, **options)
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
