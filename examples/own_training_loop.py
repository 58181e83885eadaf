"""Step the multiplier loop yourself, to hold island 0 to at most eight buses on average."""

import jax
import optax

import pace_pl as pace

Y = pace.indicators(pace.Problem(pace.load_grid("case30")))
ansatz = pace.QAOA(Y.cut() / Y.cut().scale, layers=2)
loss = pace.lagrangian(ansatz, [Y.total(1, 0) <= 8], fields=True)
method = pace.multiplier_method(optax.adam(0.03), every=4, step=0.03)


@jax.jit
def step(params, state):
    (value, violations), gradient = jax.value_and_grad(loss, has_aux=True)(
        params, state.multipliers
    )
    updates, state = method.update(gradient, state, params, violations)
    return optax.apply_updates(params, updates), state, value, violations


params = ansatz.init()
state = method.init(params, loss.multipliers)
for count in range(161):
    params, state, value, violations = step(params, state)
    if count % 20 == 0:
        buses, nu = 8 + violations[0], state.multipliers[0]
        print(f"{count:3d}  L {value:6.2f}  buses {buses:5.2f}  ν {nu:.3f}")
assert abs(violations[0]) < 0.3
