"""Choose a method for each component and task, from estimates alone."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from pace_pl.cores import thread_count
from pace_pl.errors import CapacityError
from pace_pl.simulator.circuit import Site, Structure
from pace_pl.simulator.dense.method import Dense
from pace_pl.simulator.memory import format_size
from pace_pl.simulator.method import Limits, Method, SimulationCost, SimulationTask
from pace_pl.simulator.mps.method import MatrixProduct
from pace_pl.simulator.plan import ComponentPlan
from pace_pl.simulator.tensor.amplitudes import Amplitudes
from pace_pl.simulator.tensor.closed_form import ClosedForm
from pace_pl.simulator.tensor.light_cone import LightCone

# They are asked in this order, because the later ones must search for a contraction first.
_ALL: tuple[type[Method], ...] = (ClosedForm, Dense, LightCone, Amplitudes, MatrixProduct)
METHODS: dict[str, tuple[type[Method], ...]] = {
    "auto": _ALL,
    "tensor": (ClosedForm, LightCone, Amplitudes),
    **{method.name: (method,) for method in _ALL},
}
_QUICK_ENOUGH = 3e-3  # seconds, below which looking for a better method costs more than it saves


@dataclass(frozen=True)
class Options:
    """Hold the methods and the limits that the user allows."""

    method: str
    limits: Limits


class Choice(NamedTuple):
    method: Method
    plan: ComponentPlan


@lru_cache(maxsize=512)
def _instance(kind: type[Method], structure: Structure, limits: Limits) -> Method:
    """Return a method that all devices share, so that each structure is planned once."""
    return kind(structure, limits)


def choose(structure: Structure, task: SimulationTask, options: Options) -> Choice:
    """Return the fastest exact method within the limits, or else an approximate one.

    Methods are compared, and first checked against the time limit, by their time on the reference
    cores. So every machine draws the same shots. Extra cores only let work run that would be
    refused, or make a value exact that would be approximate.
    """
    fitting: list[tuple[SimulationCost, Method]] = []
    slow: list[tuple[SimulationCost, Method]] = []
    for kind in _allowed(options, exact=task.kind == "likelihood"):
        if fitting and (not kind.exact or min(cost for cost, _ in fitting).seconds < _QUICK_ENOUGH):
            break
        if slow and not kind.exact and task.kind != "sample" and _in_time(slow, options.limits):
            break
        method = _instance(kind, structure, options.limits)
        cost = method.bid(task, min((offer.seconds for offer, _ in fitting), default=math.inf))
        if cost is not None and cost.bytes <= options.limits.max_memory:
            (fitting if _fits(cost, options.limits) else slow).append((cost, method))
            if fitting and kind is ClosedForm:  # the others gain little, and are slow to plan
                break
    if not (fitting or (slow and _in_time(slow, options.limits))):
        raise refusal(structure, task, options)
    cost, method = min(fitting or slow, key=lambda offer: offer[0])
    plan = ComponentPlan(
        task=task.kind,
        qubits=structure.qubits,
        layers=structure.layers,
        method=method.name,
        exact=method.exact,
        fidelity=1.0 if method.exact else None,
        seconds=float(cost.seconds_on(thread_count())),
        reference_seconds=float(cost.seconds),
        bytes=int(cost.bytes),
        bond=method.bond if isinstance(method, MatrixProduct) else None,
    )
    return Choice(method, plan)


def _allowed(options: Options, *, exact: bool) -> tuple[type[Method], ...]:
    """Return the methods to try. With `exact`, an approximate one must be chosen by name."""
    kinds = METHODS[options.method]
    return tuple(kind for kind in kinds if kind.exact or not exact or kind.name == options.method)


def _fits(cost: SimulationCost, limits: Limits) -> bool:
    return cost.bytes <= limits.max_memory and cost.seconds <= limits.max_seconds


def _in_time(offers: list[tuple[SimulationCost, Method]], limits: Limits) -> bool:
    """Return whether this machine's cores bring the fastest offer within the time limit."""
    return min(cost for cost, _ in offers).seconds_on(thread_count()) <= limits.max_seconds


def _offers(
    kinds: tuple[type[Method], ...], structure: Structure, task: SimulationTask, limits: Limits
) -> dict[type[Method], SimulationCost]:
    costs = {kind: _instance(kind, structure, limits).cost(task) for kind in kinds}
    return {kind: cost for kind, cost in costs.items() if cost is not None}


def refusal(
    structure: Structure, task: SimulationTask, options: Options, *, gradient: bool = False
) -> CapacityError:
    """Return the error for work that no allowed method can do. It says what would fit."""
    limits = options.limits
    allowed = _allowed(options, exact=gradient or task.kind == "likelihood")
    offers = _offers(_ALL, structure, task, limits)
    needs = [f"{kind.name} {_need(cost)}" for kind, cost in offers.items() if kind in allowed]
    fitting = [kind for kind, cost in offers.items() if _fits(cost, limits)]
    fixes = [f'method="{kind.name}"' for kind in fitting if kind.exact]
    if depth := _deepest(allowed, structure, task, limits):
        fixes.append(f"depth {depth}")
    if width := _widest_dense(structure.layers, task, limits):
        fixes.append(f"dense simulation of up to {width} connected qubits")
    fixes += [f'method="{kind.name}" (approximate)' for kind in fitting if not kind.exact]
    work = {"sample": "samples"}.get(task.kind, task.kind)
    message = (
        f"Cannot give the {'exact gradient of the ' * gradient}{work} of {structure.qubits} "
        f"connected qubits at depth {structure.layers}"
    )
    if needs:
        message += (
            f" within {format_size(limits.max_memory)} of memory and {limits.max_seconds:g} s: by "
            f"estimate, {'; '.join(needs)}. Raise max_memory or max_seconds, or shrink the circuit."
        )
    else:
        message += f' with method="{options.method}".'
    if fixes:
        message += f" What would fit: {', or '.join(fixes)}."
    return CapacityError(message)


def _need(cost: SimulationCost) -> str:
    if math.isinf(cost.seconds):
        return "is far out of reach"
    seconds = min(cost.seconds, cost.seconds_on(thread_count()))
    return f"needs {format_size(cost.bytes)} and {seconds:.2g} s"


def _deepest(
    kinds: tuple[type[Method], ...], structure: Structure, task: SimulationTask, limits: Limits
) -> int:
    """Return the greatest lower depth at which one of these methods fits, or 0."""
    for layers in range(1, structure.layers):
        offers = _offers(kinds, replace(structure, layers=layers), task, limits)
        if not any(_fits(cost, limits) for cost in offers.values()):
            return layers - 1
    return structure.layers - 1


def _widest_dense(layers: int, task: SimulationTask, limits: Limits) -> int:
    sites = [Site((0,))]
    while _fits(Dense(Structure(tuple(sites), (), layers), limits).cost(task), limits):
        sites.append(Site((len(sites),)))
    return len(sites) - 1
