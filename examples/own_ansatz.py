"""An ansatz of your own: a mixer that tilts, and few params at any depth."""

import jax.numpy as jnp
import optax
import pennylane as qml

import pace_pl as pace


class TiltedMixer(pace.Mixer):
    """Turns each qubit about X, and then a little about Y."""

    def __call__(self, betas, wires):
        for beta, wire in zip(betas, wires, strict=True):
            qml.RX(2 * beta, wire)
            qml.RY(0.1 * beta, wire)


class PowerLaw(pace.Parameters):
    """γ = a·t^c and β = b·(1 - t)^c, as t goes from 0 to 1 over the layers."""

    def init(self, key, layout):
        return {"a": 0.9, "b": -0.7, "c": 1.0}

    def __call__(self, params, layout):
        t = (jnp.arange(layout.layers)[:, None] + 0.5) / layout.layers
        return params["a"] * t ** params["c"], params["b"] * (1 - t) ** params["c"]


formulation = pace.formulate(pace.Problem(pace.load_grid("case9")))
ansatz = pace.QAOA(formulation, layers=4, mixer=TiltedMixer(), parameters=PowerLaw())
trained = pace.train(pace.lagrangian(ansatz), optax.adam(0.05), ansatz.init(), steps=60)


@qml.qnode(qml.device("default.qubit", seed=1), shots=500)
def counts():
    trained.circuit()
    return qml.counts(wires=range(ansatz.qubits))


print(qml.draw(counts, level="device", max_length=10_000)().splitlines()[0][:100])
print({name: round(float(value), 3) for name, value in trained.params.items()})
print(pace.assess(formulation, counts(), seed=1))
assert trained.history.value[-1] < trained.history.value[0]
