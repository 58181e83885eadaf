"""What the studies of circuits share: cells that are planned, authorised together, then run."""

import inspect
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pace_pl.devices.backend import Backend
from pace_pl.devices.ledger import Ledger
from pace_pl.errors import CapacityError, InputError, PaceWarning
from pace_pl.islanding.problem import Problem
from pace_pl.qaoa.circuit import outline_tape
from pace_pl.settings import OPTIONS, Settings, check_setting
from pace_pl.simulator.wrapped_errors import unwrap_errors
from pace_pl.solver.circuit_run import CircuitRun
from pace_pl.solver.run import Progress, Run, resolve_settings
from pace_pl.studies.inputs import Case, as_cases, check_names, digest, with_defaults
from pace_pl.studies.manifest import with_manifest
from pace_pl.studies.reach import limited
from pace_pl.studies.spending import Confirm, Spending
from pace_pl.studies.words import APPROXIMATE, EXACT, NO_CIRCUIT, OUT_OF_REACH
from pace_pl.text import printable

_log = logging.getLogger("pace_pl.studies")


@dataclass(eq=False)
class Cell:
    """One case under one choice of settings, and what came of it."""

    case: Case
    labels: dict[str, Any]
    settings: Settings
    status: str = EXACT
    notes: list[str] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)
    circuit: CircuitRun = field(init=False)

    @property
    def is_alive(self) -> bool:
        return self.status not in (NO_CIRCUIT, OUT_OF_REACH)

    @property
    def row(self) -> dict[str, Any]:
        note = " ".join(dict.fromkeys(self.notes))
        return {"case": self.case.label, **self.labels, "status": self.status, "note": note} | (
            self.values
        )

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Work that may not fit. Its caveats become notes, and the other cells still run."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PaceWarning)
            try:
                with unwrap_errors():
                    yield
            except CapacityError as error:
                self.status = OUT_OF_REACH
                self.notes.append(str(error))
        self.notes += [str(w.message) for w in caught if issubclass(w.category, PaceWarning)]

    def open(self, device: Any) -> None:
        """Presolve, formulate and plan the training."""
        with self.attempt():
            run = Run(self.case.problem, self.settings)
            if not run.has_choices:
                self.status, self.values["qubits"] = NO_CIRCUIT, 0
                self.notes.append("Every node's island is already fixed.")
                return
            self.circuit = CircuitRun(run, device)
            formulation, self.settings = self.circuit.formulation, self.circuit.course.settings
            self.values["qubits"] = formulation.qubits
            self.values |= {"terms": formulation.terms, "scale_mw": formulation.scale}

    def record_simulation(self, backend: Backend) -> None:
        """Say how the latest samples were made, unless that was exact."""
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
    """The cases, options and spending of one call."""

    def __init__(
        self,
        name: str,
        cases: Any,
        options: dict[str, Any],
        function: Callable[..., Any],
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
        self.cases = as_cases(cases)
        self.cells: list[Cell] = []
        self.spending = Spending(name, self.settings.budget, confirm, retry_failed)
        self._progress = progress or (lambda stage, done, total: None)
        self._devices: list[str] = []
        self._optima: dict[Problem, tuple[float | None, float | None]] = {}

    def pin(self, device: Any) -> Any:
        """Check a device, and settle what its name stands for."""
        device, backend = self.spending.pin(device)
        self.is_analytic &= backend.pennylane_device(1) is not None
        self.is_remote |= backend.remote
        self._devices.append(device if isinstance(device, str) else device.name)
        return device

    def depth(self, layers: int | None) -> int | None:
        """1 unless given. Where a setting has a say in the depth, None leaves it to the solver."""
        settings = self.settings
        is_open = settings.grow or settings.max_layers or settings.initial_angles is not None
        return check_setting("layers", layers) or (None if is_open else 1)

    def add(self, case: Case, labels: dict[str, Any], device: Any, **defaults: Any) -> Cell:
        """Open a cell with the study's options, but for `labels` that are settings."""
        varied = {name: value for name, value in labels.items() if name in OPTIONS}
        options, notes = with_defaults(self._options | varied, **defaults), []
        formulation = options.get("formulation", self.settings.formulation)
        if self.settings.separators and not formulation.startswith("e2"):
            options["separators"] = False
            notes.append("Separators need E2, and are left out here.")
        self._progress("planning", 0, 0)
        cell = Cell(case, labels, resolve_settings(options), notes=notes)
        cell.open(limited(device, self.arguments["cell_time"]))
        self.cells.append(cell)
        return cell

    def order(self, cell: Cell, batches: Sequence[tuple[int, int]]) -> None:
        """Price the (circuits, shots) that a cell will send, if its device is remote."""
        circuit = cell.circuit
        if circuit.backend.remote and batches:
            tape = outline_tape(circuit.formulation, circuit.course.layers)
            self.spending.add(self._part(cell), circuit.backend.estimate(tape, batches))

    def certify(self, run: Run) -> None:
        """Give a run the optimum of its case, which is proven once for the whole study."""
        if run.original not in self._optima:
            run.certify()
            self._optima[run.original] = run.optimum_mw, run.bound_mw
        run.optimum_mw, run.bound_mw = self._optima[run.original]

    def run(self, work: Callable[[Cell, Ledger | None], None]) -> None:
        """Get leave to spend, and do `work` on each cell that is within reach."""
        self.spending.authorise()
        alive = [cell for cell in self.cells if cell.is_alive]
        for done, cell in enumerate(alive):
            for note in dict.fromkeys(cell.notes):  # such as that the cell will be slow
                _log.info("%s: %s", printable(cell.case.label), note)
            self._progress(self.name, done, len(alive))
            with cell.attempt(), self.spending.ledger(self._part(cell)) as ledger:
                work(cell, ledger)
        self.spending.settle()
        for status in (APPROXIMATE, OUT_OF_REACH):
            if count := sum(cell.status == status for cell in self.cells):
                message = f"{self.name}: {count} of {len(self.cells)} cells are {status}."
                warnings.warn(f"{message} Their notes say why.", PaceWarning, stacklevel=3)

    def finish(self, result: Any, **fields: Any) -> Any:
        """`result`, with its manifest. A setting that differs between cells is a list."""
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
            jobs=self.spending.jobs,
            **fields,
        )

    def _part(self, cell: Cell) -> str:
        settings = cell.settings.to_dict() | {"budget": None}
        case = cell.case.describe()
        return digest([case, cell.labels, settings, self.arguments, self._devices])
