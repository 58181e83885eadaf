import _thread
import gc
import io
import signal
import threading
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.qaoa import compiling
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


@pytest.mark.parametrize("how", ["plain", "callback", "vmap"])
def test_a_sweep_over_a_global_does_not_repeat_its_first_point(how):
    optimizer, now = optax.sgd(lambda _: now["rate"]), {}

    def loss(x):
        return (x - now["centre"]) ** 2 + now["shift"] @ np.ones(2)

    def run(start):
        callback = (lambda row: None) if how == "callback" else None
        trained = pace.train(loss, optimizer, start, 3, callback=callback)
        return trained.params, trained.history.value[0]

    sweep = [(1, 0.25, 0), (1 + 1e-12, 0.25, 0), (2, 0.25, 0), (2, 0.1, 0), (2, 0.1, 1)]
    for centre, rate, shift in sweep:
        now.update(centre=centre, rate=rate, shift=np.full(2, shift))
        found = np.ravel(jax.vmap(run)(np.zeros(1)) if how == "vmap" else run(0.0))
        expected = centre * (1 - (1 - 2 * rate) ** 3), centre**2 + 2 * shift
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_a_new_optimiser_of_the_same_kind_compiles_nothing_and_others_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "_compiled", type(compiling._compiled)())
    monkeypatch.setattr(compiling, "_KEPT", 3)
    for _ in range(3):
        pace.train(lambda x: x**2, optax.adam(0.05), 1.0, steps=2)
    assert len(compiling._compiled) == 1
    kept = weakref.ref(next(iter(compiling._compiled.values())))
    for rate in 0.1, 0.2, 0.3:
        pace.train(lambda x: x**2, optax.adam(rate), 1.0, steps=2)
    gc.collect()
    assert (len(compiling._compiled), kept()) == (3, None)


def test_only_a_boolean_stops_training():
    log = io.StringIO()
    for callback in lambda row: log.write("step"), lambda row: row.value, lambda row: [True]:
        trained = pace.train(lambda x: x**2, optax.sgd(0.1), 1.0, steps=5, callback=callback)
        assert (len(trained.history.value), trained.stopped) == (5, None)


def test_ctrl_c_stops_a_long_training_and_keeps_its_steps(request):
    # A background job ignores Ctrl-C unless it is told otherwise.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    loss = loss_of(fields=True)
    pace.train(loss, METHOD, ANGLES, steps=2)
    gc.disable()  # Python drops an interrupt that lands in a callback of the garbage collector
    request.addfinalizer(gc.enable)
    threading.Timer(1.0, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        pace.train(loss, METHOD, ANGLES, steps=10**6)
    part = caught.value.trained
    whole = pace.train(loss, METHOD, ANGLES, steps=len(part.history.value) + 3)
    assert part.stopped == "interrupt"
    np.testing.assert_array_equal(pace.train(loss, METHOD, part, steps=3).params, whole.params)


@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.jit, jax.vmap], ids=["eager", "jit", "vmap"]
)
def test_a_loss_that_is_not_finite_is_warned_of(transform):
    def run(start):
        return pace.train(lambda x: jnp.sqrt(x).sum(), optax.sgd(1.0), start, steps=6).params

    with pytest.warns(pace.PaceWarning, match="NaN or infinite at step 3"):
        jax.block_until_ready(transform(run)(jnp.ones(1)))


@pytest.mark.parametrize(
    "options",
    [{}, {"gradient": "spsa"}, {"device": "lightning.qubit"}, {"device": "default.qubit"}],
    ids=["score", "spsa", "lightning", "default"],
)
def test_a_key_repeats_a_training_on_any_simulator(options):
    def run(seed):
        loss = pace.lagrangian(pace.QAOA(qml.Z(0) + qml.Z(0) @ qml.Z(1)), shots=50, **options)
        return pace.train(loss, "sgd", ANGLES[:, :1], 2, key=jax.random.key(seed)).params.tolist()

    assert run(1) == run(1) != run(2)


def test_without_a_key_the_seed_of_the_device_decides():
    def run(seed):
        device = pace.device("lightning.qubit", seed=seed)
        loss = pace.lagrangian(pace.QAOA(qml.Z(0)), shots=500, device=device)
        return pace.train(loss, "sgd", ANGLES[:, :1], 2).params.tolist()

    assert run(1) == run(1) != run(2)


def test_the_usage_of_a_device_counts_the_shots_of_a_compiled_training():
    device = pace.device("pace.exact")
    pace.train(loss_of(shots=100, device=device), "sgd", ANGLES, steps=5)
    assert (device.usage.shots, device.usage.jobs) == (500, 5)
    jax.grad(pace.qaoa_energy(qml.Z(0), shots=10, device=device, gradient="spsa"))(ANGLES[:, 0])
    assert (device.usage.shots, device.usage.jobs) == (520, 6)


def test_a_learning_rate_may_be_traced():
    def end(rate):
        method = pace.multiplier_method("sgd", learning_rate=rate)
        return pace.train(lambda x: x**2, method, 1.0, steps=3).params

    assert jax.grad(end)(0.1) == pytest.approx(-6 * 0.8**2)


def test_a_line_search_is_differentiated_forwards_and_refused_backwards():
    def end(centre):
        return pace.train(lambda x: jnp.cosh(x - centre), optax.lbfgs(), 0.0, steps=1).params

    assert jax.jacfwd(end)(0.5) == pytest.approx(differences(end, 0.5), abs=1e-6)
    with pytest.raises(pace.InputError, match=r"L-BFGS.*jacfwd"):
        jax.grad(end)(0.5)


def test_progress_is_shown_on_request(capsys):
    pace.train(lambda x: x**2, "sgd", 1.0, steps=7)
    assert not capsys.readouterr().err
    pace.train(lambda x: x**2, "sgd", 1.0, steps=7, progress=True)
    assert "7/7" in capsys.readouterr().err


def test_pieces_that_forget_their_round_are_warned_of():
    with pytest.warns(pace.PaceWarning, match="pass the Trained itself"):
        pace.train(loss_of(), METHOD, ANGLES, steps=3, multipliers=[1.0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": lambda x: np.sin(x)}, "Write it with jax.numpy"),
        ({"loss": lambda x: x if x > 0 else -x}, "jnp.where"),
        ({"loss": lambda x: x * np.ones(2)}, "must return one number"),
        ({"loss": knapsack()[0]}, "A loss is a function"),
        ({"key": 3}, "one JAX key"),
        ({"callback": True}, "callback must be a function"),
        ({"params": "ramp"}, "real numbers"),
    ],
)
def test_misuse_is_named(arguments, message):
    with pytest.raises(pace.InputError, match=message):
        pace.train(**{"loss": jnp.sin, "method": "sgd", "params": 1.0} | arguments)


@pytest.mark.parametrize("reader", ["function", "cost", "mixer"])
def test_a_value_that_a_callback_changes_is_warned_of(reader):
    held = [1.0]
    ansatz = pace.QAOA(qml.Z(0), mixer=lambda beta, wires: qml.RX(held[0] * beta, wires))
    loss = {
        "function": lambda params: held[0] * (params**2).sum(),
        "cost": pace.lagrangian(pace.QAOA(qml.Z(0)), cost=lambda bits: held[0] * bits[:, 0]),
        "mixer": ansatz,
    }[reader]
    with warnings.catch_warnings(action="error", category=pace.PaceWarning):
        pace.train(loss, optax.sgd(0.1), ansatz.init(), 3, callback=print)
    with pytest.warns(pace.PaceWarning, match="changed during training"):
        pace.train(loss, optax.sgd(0.1), ansatz.init(), 3, callback=lambda _: held.insert(0, 2.0))
