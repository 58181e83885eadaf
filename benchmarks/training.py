"""A training step against a bare gradient of the energy, what a second solve compiles, and how
long the algebra takes on a large grid.

python benchmarks/training.py [CASE]
"""

import statistics
import sys
import time

import jax
import numpy as np
from measuring import timed

import pace_pl as pace

REPEATS = 7


def step_and_gradient(problem, seed):
    """Seconds for a step of a default solve, and for a gradient at the very same angles."""
    result = pace.solve(problem, seed=seed, certificate=False, check=False, shots=10)
    history = result.training.history
    gradient = jax.jit(jax.value_and_grad(pace.qaoa_energy(pace.formulate(problem), result.layers)))
    points = [np.array(step.angles) for step in history]
    jax.block_until_ready(gradient(points[0]))
    began = time.perf_counter()
    for point in points:
        jax.block_until_ready(gradient(point))
    return result.seconds["training"] / len(points), (time.perf_counter() - began) / len(points)


def compilations(work):
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    work()
    return sum("backend_compile" in name for name in events)


def algebra(problem):
    y = pace.indicators(problem)
    cost = y.cut() + y.validity(100.0) + y.total(1, 0)
    return cost.scale


def main(case="case39"):
    problem, other = (pace.Problem(pace.load_grid(case, flow=flow)) for flow in ("ac", "dc"))
    first, second = (compilations(lambda p=p: pace.solve(p)) for p in (problem, other))
    print(f"{case}: the first solve compiles {first} functions; one on other flows, {second}")
    steps, gradients = zip(*(step_and_gradient(problem, s) for s in range(REPEATS)), strict=True)
    ratios = np.divide(steps, gradients)
    print(
        f"A step takes {1e3 * statistics.median(steps):.2f} ms and a bare gradient "
        f"{1e3 * statistics.median(gradients):.2f} ms: {np.median(ratios):.2f} times "
        f"({ratios.min():.2f} to {ratios.max():.2f} over {REPEATS} seeds)"
    )
    large = pace.Problem(pace.load_grid("case2869pegase"))
    print(f"The cut, validity and scale on 2,869 buses: {timed(lambda: algebra(large))[0]:.3f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
