"""Add a term of your own to the cut: keep the two ends of a line in one island."""

import optax
import pennylane as qml

import pace_pl as pace

Y = pace.indicators(pace.Problem(pace.load_grid("case30")))
apart = 1 - sum(Y[4, k] * Y[12, k] for k in range(2))  # 1 where buses 4 and 12 are split


def share_apart(price_mw: float) -> float:
    cost = Y.cut() + price_mw * apart
    ansatz = pace.QAOA(cost / cost.scale, layers=2)
    trained = pace.train(pace.lagrangian(ansatz), optax.adam(0.05), ansatz.init(), steps=60)

    @qml.qnode(qml.device("pace.exact"))
    def mean():
        trained.circuit()
        return qml.expval(apart.hamiltonian)

    return float(mean())


free, priced = share_apart(0.0), share_apart(30.0)
print(f"Shots that open line 4-12: {free:.1%}, and {priced:.1%} when that costs 30 MW more")
assert priced < free
