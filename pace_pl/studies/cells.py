"""The cells of a study, which are planned, approved together, and then run."""

import inspect
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pennylane.devices import Device

from pace_pl.devices.backends.protocol import Backend
from pace_pl.devices.factory import DeviceLike, pin_device
from pace_pl.devices.jobs.billing import BillingSession, Confirm
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.errors import CapacityError, InputError, PaceWarning
from pace_pl.islanding.problem import Problem
from pace_pl.settings import OPTIONS, Settings, check_setting
from pace_pl.simulator.wrapped_errors import unwrap_errors
from pace_pl.solver.certificate import Certificate
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.prepared import PreparedSolve
from pace_pl.solver.task import resolve_settings
from pace_pl.solver.training import PlannedCircuit
from pace_pl.studies.inputs import Case, check_names, digest, with_defaults
from pace_pl.studies.manifest import AnyResult, with_manifest
from pace_pl.studies.models import Model
from pace_pl.studies.names import APPROXIMATE, EXACT, GIVEN, NO_CIRCUIT, OUT_OF_REACH
from pace_pl.studies.time_limits import with_time_limit
from pace_pl.text import printable

_log = logging.getLogger("pace_pl.studies")


@dataclass(eq=False)
class Cell:
    """Hold one case under one choice of settings, and its results."""

    case: Case | Model
    labels: dict[str, Any]
    settings: Settings
    status: str = EXACT
    notes: list[str] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)
    journal: Journal = field(default_factory=Journal)
    solve: PreparedSolve = field(init=False)  # only a grid has one
    circuit: PlannedCircuit = field(init=False)

    @property
    def can_run(self) -> bool:
        return self.status not in (NO_CIRCUIT, OUT_OF_REACH)

    @property
    def row(self) -> dict[str, Any]:
        note = " ".join(dict.fromkeys(self.notes))
        return {"case": self.case.label, **self.labels, "status": self.status, "note": note} | (
            self.values
        )

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Do work that may exceed a limit. That marks the cell, and any warnings become notes."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PaceWarning)
            try:
                with unwrap_errors():
                    yield
            except CapacityError as error:
                self.status = OUT_OF_REACH
                self.notes.append(str(error))
        self.notes += [str(w.message) for w in caught if issubclass(w.category, PaceWarning)]

    def open(self, device: DeviceLike) -> None:
        """Presolve, formulate and plan the training."""
        if isinstance(self.case, Model) != (self.labels["formulation"] == GIVEN):
            self.status = NO_CIRCUIT
            self.notes.append("Only a grid has formulations, and any other case is under 'given'.")
            return
        with self.attempt():
            if isinstance(self.case, Model):
                if self.case.is_function:
                    return
                self.circuit = self.case.circuit(self.settings, device)
            else:
                self.solve = PreparedSolve(self.case.problem, self.settings, self.journal)
                if not self.solve.task.has_choices:
                    self.status, self.values["qubits"] = NO_CIRCUIT, 0
                    self.notes.append("Every node's island is already fixed.")
                    return
                self.solve.plan(device)
                self.circuit = self.solve.circuit
                self.values["scale_mw"] = self.solve.formulation.scale
            ansatz, self.settings = self.circuit.ansatz, self.circuit.settings
            self.values |= {"qubits": ansatz.qubits, "terms": ansatz.layout.terms}

    def record_simulation(self, backend: Backend) -> None:
        """Note how the latest samples were made, unless the simulation was exact."""
        simulation = backend.simulation
        if simulation["exact"]:
            return
        method = simulation["method"]
        self.status = APPROXIMATE
        if method != "hardware":
            self.notes.append(f"Simulated by {method}, which is not exact and is not hardware.")
        else:
            self.notes.append("Measured on hardware, with its noise.")


class Study:
    """Hold the cases, the options and the billing of one call of a study."""

    def __init__(
        self,
        name: str,
        cases: Sequence[Case | Model],
        options: dict[str, Any],
        function: Callable[..., object],
        confirm: Confirm | None,
        progress: Progress | None,
        retry_failed: bool,
    ) -> None:
        check_names(options, inspect.signature(function).parameters)
        self.name = name
        self.arguments: dict[str, Any] = {}
        self.is_analytic, self.is_remote = True, False
        self.settings = resolve_settings(with_defaults(options))
        if self.settings.method != "qaoa":
            raise InputError(f"The {name} study is about circuits, so method must be qaoa.")
        self._options: dict[str, Any] = options | {"seed": self.settings.seed}
        self.cases = cases
        self.cells: list[Cell] = []
        self.billing = BillingSession(
            self.settings.budget, confirm, retry_failed=retry_failed, study=name
        )
        self._progress = progress or (lambda stage, done, total: None)
        self._devices: list[str] = []
        self._certificates: dict[Problem, Certificate] = {}

    def pin(self, device: DeviceLike) -> str | Device:
        """Check a device, and resolve its name once for the whole study."""
        device, backend = pin_device(device, self.billing)
        self.is_analytic &= backend.pennylane_device(1) is not None
        self.is_remote |= backend.remote
        self._devices.append(device if isinstance(device, str) else device.name)
        return device

    def depth(self, layers: int | None) -> int | None:
        """Return `layers`, or else 1. Return None if a setting lets the solver choose."""
        settings = self.settings
        is_open = settings.grow or settings.max_layers or settings.initial_angles is not None
        return check_setting("layers", layers) or (None if is_open else 1)

    def add(
        self, case: Case | Model, labels: dict[str, Any], device: DeviceLike, **defaults: object
    ) -> Cell:
        """Plan a cell with the study's options. Any label that is a setting overrides them."""
        varied = {k: value for k, value in labels.items() if k in OPTIONS and value != GIVEN}
        options, notes = with_defaults(self._options | varied, **defaults), []
        options.setdefault("ramp_layers", 0)  # so that a preset's ramps replace no trained circuit
        formulation = options.get("formulation", self.settings.formulation)
        if self.settings.separators and not formulation.startswith("e2"):
            options["separators"] = False
            notes.append("Separators need E2, and are left out here.")
        self._progress("planning", 0, 0)
        cell = Cell(case, labels, resolve_settings(options), notes=notes)
        cell.open(with_time_limit(device, self.arguments["cell_time"]))
        self.cells.append(cell)
        return cell

    def add_price(self, cell: Cell, batches: Sequence[tuple[int, int]]) -> None:
        """Add the price of the (circuits, shots) that a cell will send to a remote device."""
        circuit = cell.circuit
        if circuit.backend.remote and batches:
            tape = circuit.loss.outline()
            estimate = circuit.backend.estimate(tape, batches)
            self.billing.add(self._part(cell), estimate, circuit.device)

    def certificate(self, cell: Cell) -> Certificate:
        """Return the optimum of a cell's case, which is proven once for the whole study."""
        solve, problem = cell.solve, cell.solve.task.original
        if problem not in self._certificates:
            self._certificates[problem] = solve.certificate
        solve.certificate = self._certificates[problem]
        return solve.certificate

    def run(self, work: Callable[[Cell, Ledger | None], None]) -> None:
        """Approve the cost, and do `work` on each cell that can run."""
        self.billing.approve()
        alive = [cell for cell in self.cells if cell.can_run]
        for done, cell in enumerate(alive):
            for note in dict.fromkeys(cell.notes):  # such as that the cell will be slow
                _log.info("%s: %s", printable(cell.case.label), note)
            self._progress(self.name, done, len(alive))
            with cell.attempt(), self.billing.ledger(self._part(cell)) as ledger:
                work(cell, ledger)
        self.billing.finish()
        for status in (APPROXIMATE, OUT_OF_REACH):
            if count := sum(cell.status == status for cell in self.cells):
                message = f"{self.name}: {count} of {len(self.cells)} cells are {status}."
                warnings.warn(f"{message} Their notes say why.", PaceWarning, stacklevel=3)

    def finish(self, result: AnyResult, **fields: object) -> AnyResult:
        """Attach the manifest to `result`. A setting that differs between cells is a list."""
        used = [cell.settings.to_dict() for cell in self.cells]
        settings = {}
        for name in OPTIONS:
            values = list({repr(row[name]): row[name] for row in used}.values())
            settings[name] = values[0] if len(values) == 1 else values
        return with_manifest(
            result,
            self.name,
            self.cases,
            devices=self._devices,
            arguments=self.arguments,
            settings=settings,
            seeds=sorted({row["seed"] for row in used}),
            jobs=self.billing.records,
            **fields,
        )

    def _part(self, cell: Cell) -> str:
        """Return the key of a cell's job ledger. Stored ledgers are found by it."""
        case, settings = cell.case.describe(), cell.settings.identity()
        return digest([case, cell.labels, settings, self.arguments, self._devices])
