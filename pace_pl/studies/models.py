"""Things to study that are no grids: Hamiltonians, polynomials, ansätze, losses and functions."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pennylane as qml

from pace_pl.errors import InputError
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.losses import FunctionLoss, Lagrangian, as_floats, as_loss, lagrangian
from pace_pl.qaoa.mixers import HamiltonianMixer
from pace_pl.qaoa.parameters import SharedAngles
from pace_pl.qaoa.schedules import ramp_starts
from pace_pl.settings import FORMULATIONS, Settings
from pace_pl.solver.planning import open_devices, with_defaults_chosen
from pace_pl.solver.training import PlannedCircuit
from pace_pl.studies.inputs import Case, as_problem, axis, digest, distinct_labels, labelled
from pace_pl.studies.names import GIVEN
from pace_pl.studies.planes import ParameterSpace

_FOR_GRIDS = ("presolve", "mixer", "separators", "connectivity")


@dataclass(frozen=True, eq=False)
class Model:
    """`subject` is an ansatz, a Lagrangian, or a function whose `params` may be known."""

    label: str
    subject: Any
    layers: int | None  # its own depth, where it has one
    params: Any = None

    @property
    def is_function(self) -> bool:
        return isinstance(self.subject, FunctionLoss)

    @property
    def is_loss(self) -> bool:
        return not isinstance(self.subject, QAOA)

    def circuit(self, settings: Settings, device: Any) -> PlannedCircuit:
        loss = self.subject
        if isinstance(loss, QAOA):
            cvar, share = settings.cvar, settings.mean_share
            loss = lagrangian(loss, cvar=cvar, mean_share=share, fallback_shots=settings.shots)
        backend, simulator = open_devices(device, settings, loss.ansatz.qubits)
        return with_defaults_chosen(PlannedCircuit(loss, settings, backend, simulator))

    @cached_property
    def fingerprint(self) -> str | None:
        """It changes with the terms, their coefficients and the kind of ansatz."""
        if self.is_function:
            return None
        ansatz = getattr(self.subject, "ansatz", self.subject)
        subject = self.subject
        if isinstance(subject, Lagrangian):
            subject = subject.with_scores()
        # Ledgers are found by this digest, and stored ones leave out a mixer's coefficients.
        leaves = jax.tree.leaves(subject, lambda part: isinstance(part, HamiltonianMixer))
        numbers = [np.round(leaf, 9) for leaf in leaves if not isinstance(leaf, HamiltonianMixer)]
        return digest([repr(self.subject), ansatz.basis.rows, numbers])

    def describe(self) -> dict[str, Any]:
        given = "a function" if self.is_function else repr(self.subject)
        return {"case": self.label, "origin": None, "given": given, "fingerprint": self.fingerprint}


def as_subjects(cases: Any, params: Any = None) -> list[Case | Model]:
    """As `as_cases`, where each may also be a model. `params` are those of any function."""
    found = [(label, _read(case)) for label, case in labelled(cases)]
    labels = distinct_labels(label or name for label, (name, _, _) in found)
    if params is not None and not any(isinstance(what, FunctionLoss) for _, (_, what, _) in found):
        raise InputError("params gives the shape of a function's argument, and there is none.")
    return [
        Model(label, what, layers, params) if callable(what) else Case(label, what)
        for label, (_, (_, what, layers)) in zip(labels, found, strict=True)
    ]


def _read(case: Any) -> tuple[str, Any, int | None]:
    """Its name, its subject or its Problem, and its own depth."""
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
    problem = as_problem(case)
    return problem.grid.name, problem, None


def space_of(subject: Case | Model, layers: int) -> ParameterSpace:
    """The params at a depth, before any circuit is built: a schedule, unless they are known not."""
    if isinstance(subject, Model) and not subject.is_function:
        ansatz = getattr(subject.subject, "ansatz", subject.subject).with_layers(layers)
        return ParameterSpace(ansatz.init(), isinstance(ansatz.parameters, SharedAngles))
    if isinstance(subject, Model) and subject.params is not None:
        return ParameterSpace(as_floats(subject.params), False)
    return ParameterSpace(ramp_starts(layers)[0], True)


def formulation_axis(subjects: Iterable[Any], given: Any, options: dict[str, Any]) -> list[str]:
    """The formulations of the grids, and one more place for all that is no grid."""
    kinds = {type(subject) for subject in subjects}
    if Case in kinds:
        names = axis("formulations", given, "formulation", options, FORMULATIONS)
        return names + [GIVEN] * (Model in kinds)
    weights = [name for name in options if name.endswith("_weight")]
    for name in (
        ["formulations"] * (given is not None)
        + weights
        + [*options.keys() & {"formulation", *_FOR_GRIDS}]
    ):
        raise InputError(f"{name} applies to grids, and none is studied. Build it into the ansatz.")
    return [GIVEN]
