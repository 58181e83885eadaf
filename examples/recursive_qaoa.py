"""Recursive QAOA: fix the strongest exact correlation, remove a qubit, and repeat."""

from itertools import combinations

import numpy as np
import pennylane as qml

import pace_pl as pace

Y = pace.indicators(pace.presolve(pace.Problem(pace.load_grid("case57"))))
device = qml.device("pace.exact")
GRID = np.stack(np.meshgrid(np.linspace(0.1, 0.8, 8), [-0.5, -0.4, -0.3]), -1).reshape(-1, 2, 1)

# Each bit of Y is the parity of some still free qubits (none or one), and a flip.
source = {wire: ([wire], 0) for wire in range(Y.qubits)}
free = list(source)


def reduced_cost():
    """The cut, in the bits that are still free."""
    y = dict(zip(free, pace.Polynomial.bits(len(free)), strict=True))
    zero = 0 * y[free[0]]
    bit = {w: flip + (1 - 2 * flip) * sum(map(y.get, of), zero) for w, (of, flip) in source.items()}
    words, coefficients = Y.cut().terms
    return sum(
        (
            c * np.prod([bit[w] for w in word if w >= 0])
            for word, c in zip(words, coefficients, strict=True)
        ),
        zero,
    )


@qml.qnode(device)
def means(ansatz, params, observables):
    ansatz(params)
    return [qml.expval(observable) for observable in observables]


while free:
    cost = reduced_cost()
    ansatz = pace.QAOA(cost / cost.scale)
    best = min(GRID, key=lambda params: means(ansatz, params, [ansatz.hamiltonian])[0])
    words = [word for size in (1, 2) for word in combinations(range(len(free)), size)]
    correlations = np.array(means(ansatz, best, [qml.prod(*map(qml.Z, w)) for w in words]))
    strongest = np.abs(correlations).argmax()
    gone, *kept = (free[q] for q in words[strongest])
    for wire, (of, flip) in source.items():
        if of == [gone]:
            source[wire] = (kept, flip ^ int(correlations[strongest] < 0))
    free.remove(gone)

bits = [flip for _, flip in source.values()]
result = pace.assess(Y, [bits], repair_effort=0, check=False, seed=1)
print(f"Cut {Y.cut()(bits):.1f} MW before any repair; the optimum is {result.optimum_mw:.1f} MW")
assert Y.cut()(bits) < 1.2 * result.optimum_mw
