"""Count the qubits, terms and gates that each formulation needs, without solving."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pace_pl.encoding.formulation import Formulation, formulate
from pace_pl.encoding.separators import Separator
from pace_pl.errors import CapacityError
from pace_pl.islanding.problem import Problem
from pace_pl.settings import FORMULATIONS, Settings, check_setting

if TYPE_CHECKING:
    from pennylane.devices import Device

    from pace_pl.devices.backends.protocol import Backend

FORMAT = 1
# Past these sizes a count would take more than a moment.
_MAX_COUNTED_TERMS = 1_000_000
_MAX_COMPILED_TERMS = 5_000


def resources(
    problem: Problem,
    *,
    presolve: bool = False,
    presolve_level: str = "light",
    mixer: str = "x",
    device: "str | Device | None" = None,
    layers: int = 1,
    chip_aware: bool = False,
) -> dict[str, Any]:
    """Count the qubits and Pauli terms of each formulation, without solving.

    Args:
        problem: The grid, its groups and its rules.
        presolve: Count after presolve.
        presolve_level: `"light"`, or `"full"`, which also turns presolve on.
        mixer: `"x"` or `"valid"`, which needs no validity terms.
        device: Also compile each circuit of up to about 5,000 terms for it. Nothing is sent.
        layers: The depth to compile.
        chip_aware: Compile as `solve` does with this option.

    Returns:
        What `pace-pl resources --json` prints. Each of its `formulations` has `qubits` and
        `terms`, which leaves out the identity and is None past a million. With a device it also
        has `compiled`: the depth and the gates, or None and a `note` that says why.

    Example:
        >>> counts = pace.resources(pace.Problem(pace.load_grid("case14")))
        >>> counts["formulations"]["e2-lagrangian"]["qubits"]
        9
    """
    layers = check_setting("layers", layers)
    presolve = presolve or check_setting("presolve_level", presolve_level) == "full"
    if presolve:
        from pace_pl.islanding.presolve.reduce import presolve as reduce

        problem = reduce(problem, level=presolve_level)
    backend = None
    if device is not None:
        from pace_pl.devices.factory import open_backend

        backend = open_backend(device, seed=1, chip_aware=chip_aware)
    rows = {
        name: count_resources(formulate(problem, name, mixer=mixer), backend, layers)
        for name in FORMULATIONS
    }
    return {
        "format": FORMAT,
        "case": problem.grid.name,
        "buses": len(problem.grid.buses),
        "islands": problem.islands,
        "working_nodes": problem.working.nodes,
        "free_nodes": len(problem.working.free),
        "presolve": presolve,
        "device": backend and backend.name,
        "layers": layers,
        "formulations": rows,
    }


def formulation_of(
    problem: Problem, settings: Settings, separators: Sequence[Separator] = ()
) -> Formulation:
    weights = ("validity_weight", "coherency_weight", "neighbour_weight", "slack_weight")
    given = {name: getattr(settings, name) for name in ("mixer", *weights)}
    return formulate(problem, settings.formulation, separators=separators, **given)


def count_resources(
    formulation: Formulation, backend: "Backend | None", layers: int
) -> dict[str, Any]:
    """Return one formulation's entry."""
    countable = formulation.term_estimate <= _MAX_COUNTED_TERMS
    counts = {"qubits": formulation.qubits, "terms": formulation.terms if countable else None}
    return counts | (_compile(formulation, backend, layers) if backend else {})


def _compile(formulation: Formulation, backend: "Backend", layers: int) -> dict[str, Any]:
    from pace_pl.qaoa.ansatz import QAOA

    if not formulation.qubits:
        return {"compiled": None, "note": "no circuit is needed"}
    if formulation.term_estimate > _MAX_COMPILED_TERMS:
        return {"compiled": None, "note": "too many terms to compile quickly"}
    try:
        return {"compiled": backend.compiled(QAOA(formulation, layers).outline()).to_dict()}
    except CapacityError as error:
        return {"compiled": None, "note": str(error)}
