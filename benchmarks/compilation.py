"""Two-qubit gates on ibm:fake_marrakesh, and the time that calibrated noise takes.

python benchmarks/compilation.py [gates|noise] [CASE ...]
"""

import sys
import time

import numpy as np

from pace_pl.devices.resolve import open_backend
from pace_pl.encoding.formulation import formulate
from pace_pl.grid.load import load_grid
from pace_pl.islanding.presolve import presolve
from pace_pl.islanding.problem import Problem
from pace_pl.qaoa.angles import ramps
from pace_pl.qaoa.circuit import circuit_tape

DEVICE = "ibm:fake_marrakesh"
# The published depth p, and the published two-qubit gates on IBM Marrakesh.
PUBLISHED = {
    "case14": (1, 27),
    "case24_ieee_rts": (1, 248),
    "case30": (1, 127),
    "case39": (2, 2227),
    "case57": (2, 638),
}
SHOTS = 1000


def tapes(cases):
    """Each case at its published depth, without and with presolve."""
    for case in cases:
        problem = Problem(load_grid(case))
        angles = ramps(PUBLISHED[case][0], 1, np.random.default_rng(1))[0]
        for presolved in (False, True):
            formulation = formulate(presolve(problem) if presolved else problem)
            if formulation.qubits:
                yield case, "yes" if presolved else "no", circuit_tape(formulation, angles)


def timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def header(*names):
    print(f"\n| {' | '.join(names)} |\n|{' --- |' * len(names)}")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def gates(cases):
    qiskit = open_backend(f"{DEVICE}?optimization_level=3")
    ours = open_backend(DEVICE, chip_aware=True)
    header(
        *("Case", "p", "Presolve", "Qubits", "Published", "Level 3", "Chip-aware", "Of published"),
        *("Depth, level 3", "Depth, chip-aware", "Seconds"),
    )
    for case, presolved, tape in tapes(cases):
        layers, published = PUBLISHED[case]
        peer, (found, seconds) = qiskit.compiled(tape), timed(ours.compiled, tape)
        row(
            *(case, layers, presolved, len(tape.wires), published),
            *(
                peer.two_qubit_gates,
                found.two_qubit_gates,
                f"{found.two_qubit_gates / published:.0%}",
            ),
            *(peer.depth, found.depth, f"{seconds:.1f}"),
        )


def noise(cases):
    header("Case", "Presolve", "Qubits", "Engine", f"Seconds for {SHOTS:,} shots")
    for case, presolved, tape in tapes(cases):
        if (case, presolved) != ("case39", "no"):
            backend = open_backend(DEVICE, seed=1)
            _, seconds = timed(backend.sample, [tape], SHOTS)
            engines = "; ".join(backend.simulation["engines"])
            row(case, presolved, len(tape.wires), engines, f"{seconds:.1f}")


if __name__ == "__main__":
    chosen = [word for word in sys.argv[1:] if word in PUBLISHED] or list(PUBLISHED)
    for part in [part for part in (gates, noise) if part.__name__ in sys.argv] or (gates, noise):
        part(chosen)
