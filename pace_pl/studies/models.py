"""Cases that are not grids: Hamiltonians, polynomials, ansätze, losses and functions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, TypeAlias

import jax
import numpy as np
import pennylane as qml

from pace_pl.devices.factory import DeviceLike
from pace_pl.errors import InputError
from pace_pl.grid.model import Grid
from pace_pl.islanding.problem import Problem
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.losses import FunctionLoss, Lagrangian, Loss, as_floats, as_loss, lagrangian
from pace_pl.qaoa.mixers import HamiltonianMixer
from pace_pl.qaoa.parameters import Params, SharedAngles
from pace_pl.qaoa.schedules import ramp_starts
from pace_pl.settings import FORMULATIONS, Settings
from pace_pl.solver.planning import open_devices, with_defaults_chosen
from pace_pl.solver.training import PlannedCircuit
from pace_pl.studies.inputs import Case, as_problem, axis, digest, distinct_labels, labelled
from pace_pl.studies.names import GIVEN
from pace_pl.studies.planes import ParameterSpace
from pace_pl.studies.unused_options import NO_SPLIT, Unused

Subject: TypeAlias = QAOA | Loss

_GRID_LOSS = ("connectivity", "fields", "multiplier", "quadratic_penalty")
_OBJECTIVE = (*_GRID_LOSS, "multiplier_step", "max_multiplier", "cvar", "mean_share")
_CIRCUIT = (
    *("device", "cost", "shots", "train", "rounds", "grow", "mps_layers", "training_time"),
    *("chip_aware", "mitigate", "budget", *_OBJECTIVE),
)
_FOR_GRIDS = ("formulation", "presolve", "mixer", "separators", "connectivity")


@dataclass(frozen=True, eq=False)
class Model:
    """Hold a case that is not a grid: an ansatz, a Lagrangian, or a function and its `params`."""

    label: str
    subject: Subject
    layers: int | None  # its own depth, where it has one
    params: Params = None

    @property
    def is_function(self) -> bool:
        return isinstance(self.subject, FunctionLoss)

    @property
    def is_loss(self) -> bool:
        return not isinstance(self.subject, QAOA)

    @property
    def ansatz(self) -> QAOA | None:
        return self.subject if isinstance(self.subject, QAOA) else self.subject.ansatz

    def circuit(self, settings: Settings, device: DeviceLike) -> PlannedCircuit:
        loss = self.subject
        if isinstance(loss, QAOA):
            cvar, share = settings.cvar, settings.mean_share
            loss = lagrangian(loss, cvar=cvar, mean_share=share, fallback_shots=settings.shots)
        assert isinstance(loss, Lagrangian)
        backend, simulator = open_devices(device, settings, loss.ansatz.qubits)
        return with_defaults_chosen(PlannedCircuit(loss, settings, backend, simulator))

    @cached_property
    def fingerprint(self) -> str | None:
        """A hash of the terms, their coefficients and the kind of ansatz."""
        ansatz, subject = self.ansatz, self.subject
        if ansatz is None:
            return None
        if isinstance(subject, Lagrangian):
            subject = subject.with_scores()
        # Ledgers are found by this digest, and stored ones leave out a mixer's coefficients.
        leaves = jax.tree.leaves(subject, lambda part: isinstance(part, HamiltonianMixer))
        numbers = [np.round(leaf, 9) for leaf in leaves if not isinstance(leaf, HamiltonianMixer)]
        return digest([repr(self.subject), ansatz.basis.rows, numbers])

    def describe(self) -> dict[str, Any]:
        given = "a function" if self.is_function else repr(self.subject)
        return {"case": self.label, "origin": None, "given": given, "fingerprint": self.fingerprint}


def as_subjects(cases: object, params: Params = None) -> list[Case | Model]:
    """Read cases that may be grids or models. `params` are those of any function."""
    found = [(label, _read(case)) for label, case in labelled(cases)]
    labels = distinct_labels(label or name for label, (name, _, _) in found)
    if params is not None and not any(isinstance(what, FunctionLoss) for _, (_, what, _) in found):
        raise InputError("params gives the shape of a function's argument, and there is none.")
    return [
        Case(label, what) if isinstance(what, Problem) else Model(label, what, layers, params)
        for label, (_, (_, what, layers)) in zip(labels, found, strict=True)
    ]


def _read(case: object) -> tuple[str, Subject | Problem, int | None]:
    """Return a case's name, its Problem or subject, and its own depth."""
    if isinstance(case, QAOA):
        return "ansatz", case, case.layers
    if isinstance(case, qml.operation.Operator) or hasattr(case, "ising"):
        is_operator = isinstance(case, qml.operation.Operator)
        return "Hamiltonian" if is_operator else type(case).__name__.lower(), QAOA(case), None
    if callable(case):
        loss = as_loss(case)
        if isinstance(loss, Lagrangian):
            return "loss", loss, loss.ansatz.layers
        return getattr(case, "__name__", "function").strip("<>"), loss, None
    library = type(case).__module__.partition(".")[0]
    if library in ("networkx", "rustworkx"):
        raise InputError(
            "A graph has no cost of its own. Give the Hamiltonian of a problem on it, such as "
            "qml.qaoa.maxcut(graph)[0]."
        )
    if not (isinstance(case, Problem | Grid | str | PathLike | Mapping) or library == "pypowsybl"):
        raise InputError(
            "A case is a qml.Hamiltonian, a polynomial, an ansatz, a loss, a function of params, "
            f"a Problem or a grid, and not a {type(case).__name__}."
        )
    problem = as_problem(case)
    return problem.grid.name, problem, None


def space_of(subject: Case | Model, layers: int) -> ParameterSpace:
    """Return the space of params at a depth, before any circuit is built."""
    if isinstance(subject, Model) and subject.ansatz is not None:
        ansatz = subject.ansatz.with_layers(layers)
        return ParameterSpace(ansatz.init(), isinstance(ansatz.parameters, SharedAngles))
    if isinstance(subject, Model) and subject.params is not None:
        return ParameterSpace(as_floats(subject.params), False)
    return ParameterSpace(ramp_starts(layers)[0], True)


def formulation_axis(
    subjects: Iterable[Case | Model], given: object, options: dict[str, Any]
) -> list[str]:
    """Return the formulations of the grids, and then `GIVEN` if some case is not a grid."""
    kinds = {type(subject) for subject in subjects}
    if Case in kinds:
        names = axis("formulations", given, "formulation", options, FORMULATIONS)
        return names + [GIVEN] * (Model in kinds)
    misplaced = [name for name in options if name in _FOR_GRIDS or name.endswith("_weight")]
    for name in misplaced if given is None else ["formulations"]:
        raise InputError(f"{name} applies to grids, and none is studied. Build it into the ansatz.")
    return [GIVEN]


def unused_by_cases(cases: Sequence[Case | Model], cost: str, has_schedule: bool) -> Unused:
    """Return what a landscape or a trainability study cannot use on these cases and this cost."""
    models = [case for case in cases if isinstance(case, Model)]
    found = {**NO_SPLIT, "the study sets the depth": ("max_layers",)}
    if len(models) == len(cases):
        if all(model.is_function for model in models):
            found["a function runs its own circuit, if any"] = _CIRCUIT
            if not has_schedule:
                found["`params` sets the function's shape"] = ("layers", "depths")
        if all(model.is_loss for model in models):
            found["a loss is taken as given"] = ("cvar", "mean_share")
        found["no case is a grid"] = (*_GRID_LOSS, "presolve_level")
    if cost == "energy":
        found["the cost is ⟨H⟩ alone unless you give cost='objective'"] = _OBJECTIVE
    if not has_schedule:
        found["the params are not [gammas, betas]"] = ("initial_angles", "grow", "mps_layers")
    return found
