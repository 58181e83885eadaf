"""How the trained cut depends on a penalty weight: one gradient, taken through the training."""

import jax
import optax

import pace_pl as pace

Y = pace.indicators(pace.Problem(pace.load_grid("case9")), "e1")
scale = Y.cut().scale


@jax.jit
def trained_cut_mw(weight_mw):
    ansatz = pace.QAOA((Y.cut() + weight_mw * Y.coherency()) / scale, layers=2)
    trained = pace.train(pace.lagrangian(ansatz), optax.sgd(0.005), ansatz.init(), steps=60)
    cut, _ = pace.lagrangian(ansatz, cost=Y.cut())(trained.params)
    return cut


cut, slope = jax.value_and_grad(trained_cut_mw)(100.0)
difference = (trained_cut_mw(100.01) - trained_cut_mw(99.99)) / 0.02
print(f"Expected cut {cut:.2f} MW; {slope:.4f} MW more for each MW of weight")
assert abs(slope - difference) < 1e-4
