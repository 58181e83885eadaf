"""A depth-1 landscape, against a loop over lightning.qubit in the same run.

python benchmarks/landscape.py [--points N] [--peer-points N]

Each time is that of a whole call of `studies.landscape`, slopes included. The peer computes
values alone, at a few of the same points, and must agree.
"""

import argparse

import numpy as np
import pennylane as qml
from measuring import timed

import pace_pl as pace

FORMULATION = "e2-lagrangian"
REPEATS = 3


def ours(problem, points, **options):
    """Return the first call's time, the median of the next few, and the landscape."""
    options = {"formulation": FORMULATION, "points": points} | options
    runs = [timed(lambda: pace.studies.landscape(problem, **options)) for _ in range(1 + REPEATS)]
    return runs[0][0], np.median([seconds for seconds, _ in runs[1:]]), runs[0][1].squeeze()


def peer(problem, surface, count):
    """Return the seconds for a point on lightning.qubit, and how far it is from `surface`."""
    formulation = pace.formulate(problem, FORMULATION)
    device = qml.device("lightning.qubit", wires=formulation.qubits)
    measurement = qml.expval(formulation.hamiltonian)
    times, errors = [], []
    for row, column in np.random.default_rng(1).integers(1, surface.sizes["beta"] - 1, (count, 2)):
        angles = np.array([[surface.gamma[column]], [surface.beta[row]]])
        tape = qml.tape.make_qscript(pace.QAOA(formulation))(angles).copy(
            measurements=[measurement]
        )
        seconds, (energy,) = timed(lambda tape=tape: qml.execute([tape], device, diff_method=None))
        times.append(seconds)
        errors.append(abs(energy - surface.cost[row, column].item()))
    return min(times), max(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=64)
    parser.add_argument("--peer-points", type=int, default=3)
    args = parser.parse_args()
    case30, case39 = (pace.Problem(pace.load_grid(name)) for name in ("case30", "case39"))

    print(f"{args.points} by {args.points} points at depth 1. The target on case39 is 2 s.\n")
    print("| Case | Formulation | Qubits | Optimiser's paths | First call, s | Later calls, s |")
    print("| --- | --- | ---: | --- | ---: | ---: |")
    for name, steps in ((FORMULATION, 0), (FORMULATION, None), ("onehot-slack", 0)):
        first, later, surface = ours(case39, args.points, formulation=name, steps=steps)
        paths = "without" if steps == 0 else "with"
        print(f"| case39 | {name} | {int(surface.qubits)} | {paths} | {first:.2f} | {later:.2f} |")

    _, later, surface = ours(case30, args.points, steps=0)
    theirs, error = peer(case30, surface, args.peer_points)
    each = later / args.points**2
    print(f"\nThe peer's time is the best of {args.peer_points} points. The target is 100×.\n")
    print("| Case | Qubits | pace.exact, s a point | lightning.qubit | Ratio | Differ by |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    cells = f"{each:.1e} | {theirs:.2f} | {theirs / each:,.0f}× | {error:.0e}"
    print(f"| case30 | {int(surface.qubits)} | {cells} |")


if __name__ == "__main__":
    main()
