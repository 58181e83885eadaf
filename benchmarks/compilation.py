"""Two-qubit gates on ibm:fake_marrakesh, and the time that calibrated noise takes.

python benchmarks/compilation.py [gates|noise] [CASE ...]
"""

import sys

import numpy as np
from measuring import row, timed
from published import PUBLISHED

from pace_pl.devices.factory import open_backend
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.problem import Problem
from pace_pl.qaoa.schedules import ramp_starts
from pace_pl.solver.journal import Journal
from pace_pl.solver.planning import plan_circuit
from pace_pl.solver.task import prepare, resolve_settings

DEVICE = "ibm:fake_marrakesh"
CASES = [case for case in PUBLISHED if case != "case9"]
MODELS = {"published": {}, "presolve": {"presolve": True}, "tuned": {"preset": "tuned"}}
SHOTS = 1000
TOO_SLOW = {("case39", "published"), ("case39", "tuned")}


def tapes(cases):
    """Each case at its published depth: as published, presolved, and as the tuned preset has it."""
    for case in cases:
        problem, layers = Problem(load_grid(case)), PUBLISHED[case].layers
        angles = ramp_starts(layers, 1, np.random.default_rng(1))[0]
        for model, options in MODELS.items():
            settings = resolve_settings({"layers": layers, "seed": 1, "steps": 0} | options)
            task = prepare(problem, settings, Journal())
            ansatz = plan_circuit(task, "pace.exact", Journal()).ansatz
            yield case, model, ansatz.tape(ansatz.gates(angles))


def header(*names):
    print(f"\n| {' | '.join(names)} |\n|{' --- |' * len(names)}")


def gates(cases):
    qiskit = open_backend(f"{DEVICE}?optimization_level=3")
    ours = open_backend(DEVICE, chip_aware=True)
    header(
        *("Case", "p", "Model", "Qubits", "Published", "Level 3", "Chip-aware", "Of published"),
        *("Depth, level 3", "Depth, chip-aware", "Seconds"),
    )
    for case, model, tape in tapes(cases):
        layers, _, published = PUBLISHED[case]
        peer, (seconds, found) = qiskit.compiled(tape), timed(ours.compiled, tape)
        row(
            *(case, layers, model, len(tape.wires), published),
            *(
                peer.two_qubit_gates,
                found.two_qubit_gates,
                f"{found.two_qubit_gates / published:.0%}",
            ),
            *(peer.depth, found.depth, f"{seconds:.1f}"),
        )


def noise(cases):
    header("Case", "Model", "Qubits", "Engine", f"Seconds for {SHOTS:,} shots")
    for case, model, tape in tapes(cases):
        if (case, model) not in TOO_SLOW:
            backend = open_backend(DEVICE, seed=1, chip_aware=model == "tuned")
            backend.compiled(tape)
            seconds, _ = timed(backend.sample, [tape], SHOTS)
            engines = "; ".join(backend.simulation["engines"])
            row(case, model, len(tape.wires), engines, f"{seconds:.1f}")


if __name__ == "__main__":
    chosen = [word for word in sys.argv[1:] if word in CASES] or CASES
    for part in [part for part in (gates, noise) if part.__name__ in sys.argv] or (gates, noise):
        part(chosen)
