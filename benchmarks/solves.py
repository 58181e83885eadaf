"""Whole solves: time and memory as a process, and how many seeds reach the reference optimum.

python benchmarks/solves.py processes [CASE...] [--cold]
python benchmarks/solves.py start
python benchmarks/solves.py seeds [CASE...] [--seeds N]

`start` sets a default solve of case14 beside importing JAX, Optax and PennyLane. No other solve
here has a certificate, so its answer comes from the samples alone. The peer of each process is
`--method exact` on the same grid.
The slow ones run only when named: `processes case89pegase case145`.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "cases.json"
OPTIMA = {case["case"]: case["cut_mw"] for case in json.loads(REFERENCE.read_text())}
SMALL = ["case9", "case14", "case24_ieee_rts", "case30"]
WIDE = ["case39", "case57", "case_RTS_GMLC", "case118"]
PROCESSES = [
    *SMALL,
    "case39 --layers 2 --shots 2000",
    "case57 --layers 2 --shots 1500",
    "case_RTS_GMLC --layers 3 --shots 2000",
    "case118",
    "case300",
]


def run_process(arguments, environment=None):
    """The standard output, the seconds and the peak GiB of one command."""
    command = [sys.executable, "-m", "pace_pl", *arguments.split()]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    unit = 1 if sys.platform == "darwin" else 1024
    return output, time.perf_counter() - began, usage.ru_maxrss * unit / 2**30


def processes(cases, cold):
    print(f"`--help`: {run_process('--help')[1]:.2f} s\n")
    print("| Solve | Qubits | p | Simulation | Gap | Seconds | GiB | MILP seconds | Ratio |")
    print("| --- " * 9 + "|")
    for arguments in cases or (SMALL if cold else PROCESSES):
        case = arguments.split()[0]
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"NUMBA_CACHE_DIR": empty} if cold else None
            command = f"solve {arguments} --no-certificate --seed 1 --json"
            output, seconds, peak = run_process(command, environment)
        result = json.loads(output)
        peer = run_process(f"solve {case} --method exact --json")[1]
        simulation = result["simulation"]
        quality = "exact" if simulation["exact"] else f"fidelity {simulation['fidelity']:.2g}"
        gap = f"{result['cut_mw'] / OPTIMA[case] - 1:z.2%}" if result["feasible"] else "none"
        print(
            f"| `{arguments}` | {result['qubits']} | {result['layers']} | {quality} | {gap} "
            f"| {seconds:.1f} | {peak:.2f} | {peer:.1f} | {seconds / peer:.0f} |",
            flush=True,
        )


def start(repeats=7):
    imports = "import jax, optax, pennylane"
    same_help = f"import gc; gc.set_threshold(700, 10, 200); {imports}; gc.freeze()"
    commands = {
        "`pace-pl solve case14`": ["-m", "pace_pl", "solve", "case14", "--seed", "1"],
        "the imports": ["-c", imports],
        "the imports, with the garbage collector set as the command sets it": ["-c", same_help],
    }
    times = {name: [] for name in commands}
    for _ in range(1 + repeats):
        for name, command in commands.items():
            began = time.perf_counter()
            subprocess.run([sys.executable, *command], check=True, stdout=subprocess.DEVNULL)
            times[name].append(time.perf_counter() - began)
    medians = [statistics.median(seconds[1:]) for seconds in times.values()]  # the first warms up
    print("| Process | Median seconds | The solve takes this many times as long |")
    print("| --- " * 3 + "|")
    for name, seconds in zip(commands, medians, strict=True):
        print(f"| {name} | {seconds:.2f} | {medians[0] / seconds:.2f} |")


def seeds(cases, runs):
    import pace_pl as pace

    warnings.simplefilter("ignore", pace.PaceWarning)
    print("| Grid | Seeds at the optimum | Control at the optimum | Exact simulation |")
    print("| --- " * 4 + "|")
    for case in cases:
        problem = pace.Problem(pace.load_grid(case))
        results = [
            pace.solve(problem, certificate=False, check=False, seed=seed) for seed in range(runs)
        ]
        reached, control = (
            sum(bool(r.feasible_rate) and r.cut_mw < OPTIMA[case] + 1e-3 for r in rates)
            for rates in (results, [result.control for result in results])
        )
        exact = sum(result.simulation["exact"] for result in results)
        print(f"| {case} | {reached} of {runs} | {control} | {exact} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("processes", "start", "seeds"))
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cold", action="store_true", help="as a first run, with nothing compiled")
    args = parser.parse_args()
    if args.part == "processes":
        processes(args.cases, args.cold)
    elif args.part == "start":
        start()
    else:
        seeds(args.cases or SMALL + WIDE, args.seeds)
