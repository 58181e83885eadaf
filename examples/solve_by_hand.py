"""What a default `solve` does, written with the public pieces: the same angles and split."""

import numpy as np
import optax
import pennylane as qml

import pace_pl as pace


def solve_by_hand(problem, seed, layers=2):
    formulation = pace.formulate(problem)
    Y = formulation.indicators

    # The loss is the mean of H, plus a multiplier on each counting rule.
    ansatz = pace.QAOA(formulation, layers)
    loss = pace.lagrangian(ansatz, [Y.violations("size", "load")], multipliers=10.0)
    method = pace.multiplier_method(optax.adam(0.05), every=40, step=2.0)

    # Train one round from each of four ramps, and two more from the best.
    starts = pace.ramp_starts(layers, count=4, seed=seed)
    rounds = pace.train_restarts(loss, method, starts, seed=seed)
    rounds = pace.train_rounds(rounds, 2)

    @qml.qnode(pace.device("pace.exact", seed=seed), shots=1000)
    def counts():
        rounds.circuit()
        return qml.counts(wires=range(Y.qubits))

    # Repair the shots, prove the optimum, run the control and check each island.
    return rounds.params, pace.assess(formulation, counts(), seed=seed)


if __name__ == "__main__":
    problem = pace.Problem(pace.load_grid("case14"))
    angles, result = solve_by_hand(problem, seed=1)
    solved = pace.solve(problem, seed=1)
    assert np.allclose(angles, solved.angles, atol=1e-7)
    assert result.islands == solved.islands
    print(result)
