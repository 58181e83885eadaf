"""One trained circuit, sampled on several devices."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pennylane.devices import Device

from pace_pl.checking import checked
from pace_pl.devices.device import PaceDevice
from pace_pl.devices.factory import DEFAULT, DeviceLike, open_backend
from pace_pl.devices.jobs.billing import Confirm
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.names import DeviceString
from pace_pl.encoding.formulation import Formulation
from pace_pl.errors import CapacityError, InputError
from pace_pl.settings import DEFAULT_FORMULATION, check_setting
from pace_pl.simulator.samples import Samples
from pace_pl.solver.assess import rank, uniform_samples
from pace_pl.solver.journal import Progress
from pace_pl.solver.records import Training
from pace_pl.solver.training import PlannedCircuit
from pace_pl.studies import columns
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.inputs import Case, as_cases, as_list, axis
from pace_pl.studies.models import Model
from pace_pl.studies.names import PUBLISHED_CHIP
from pace_pl.studies.time_limits import sampling_seconds
from pace_pl.studies.unused_options import NO_RAMP_OR_CHECK, warn_unused

_LABELS = ("case", "formulation", "device", "mitigate")
_ENERGIES = ("energy_mw", "energy_error_mw", "control_energy_mw")
_NUMBERS = (
    "qubits",
    "layers",
    *columns.GATES,
    *_ENERGIES,
    *columns.OUTCOME,
    "optimum_mw",
    "seconds",
)
_TEXTS = ("compiled_for", "method_used", "status", "note")


def noise(
    cases: object,
    *,
    devices: DeviceLike | Iterable[DeviceLike] = None,
    formulations: str | Iterable[str] | None = None,
    layers: int | None = None,
    mitigate: bool = True,
    cell_time: float = 120.0,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Train once for each case, and sample that very circuit on several devices.

    With noiseless devices it compares back ends. A noise model is not hardware: it has no
    crosstalk or drift.

    Args:
        cases: One, a list, or a mapping from labels. Each is a Problem or a case's name.
        devices: The default is `pace.exact` and `ibm:fake_marrakesh`. A single `device` is set
            beside `pace.exact`. Training from shots uses the first.
        formulations: The default is `e2-lagrangian`.
        layers: As for `ablation`.
        mitigate: Add a row with readout mitigation for each device that has readout errors. It is
            a run of its own, and is paid for on a paid device. Its error bars leave out what
            mitigation adds. Mitigation moves weight between the strings that were seen, so it
            does little on a wide circuit, where each shot is a string of its own.
        cell_time: The estimated seconds allowed for each stage of a cell.
        confirm: As for `solve`. It is asked once, for the whole study.
        progress: As for `solve`.
        retry_failed: Send again the jobs that failed in an earlier run of this study.
        **options: The options of `solve`.

    Returns:
        A row for each run, with the gates, the rates and the control as in `ablation`, the
        device's `seconds`, and `energy_mw`: the mean of H over the shots, with its standard error
        and its value on random bits. The energy shows the loss of signal on circuits so wide that
        no raw shot is feasible. The manifest keeps the angles under `circuits`.

    Example:
        >>> table = pace.studies.noise("case9", device="default.qubit", steps=0, shots=100)
        >>> table["device"].tolist()
        ['pace.exact', 'default.qubit']
    """
    names = axis("formulations", formulations, "formulation", options, [DEFAULT_FORMULATION])
    if (one := options.pop("device", None)) is not None:
        if devices is not None:
            raise InputError("Give devices or device, not both.")
        devices = [DEFAULT, *as_list("device", one)]
    listed = as_list("devices", (DEFAULT, PUBLISHED_CHIP) if devices is None else devices)
    mitigate = check_setting("mitigate", mitigate)
    cell_time = checked("cell_time", cell_time, float, positive=True)
    study = Study("noise", as_cases(cases), options, noise, confirm, progress, retry_failed)
    variants = [way for device in listed for way in _variants(study.pin(device), mitigate)]
    study.arguments = {"mitigate": mitigate, "cell_time": cell_time}

    warn_unused("noise", options, NO_RAMP_OR_CHECK)
    comparisons = {
        (case, name): _Comparison.plan(study, case, name, variants, study.depth(layers), cell_time)
        for case in study.cases
        for name in names
    }
    study.run(
        lambda cell, ledger: comparisons[cell.case, cell.labels["formulation"]].run(cell, ledger)
    )
    table = columns.as_table((cell.row for cell in study.cells), _LABELS, _NUMBERS, _TEXTS)
    angles = [
        {"case": case.label, "formulation": name, "angles": one.training and one.training.angles}
        for (case, name), one in comparisons.items()
    ]
    return study.finish(table, circuits=angles)


def _variants(device: str | Device, mitigate: bool) -> list[tuple[str | Device, bool]]:
    """Return the device without mitigation, and with it too if it has readout errors."""
    if isinstance(device, str | PaceDevice):
        string = DeviceString.parse(device if isinstance(device, str) else device.name)
        if "mitigate" in string.options:
            return [(device, string.switch("mitigate"))]
    if not mitigate or open_backend(device).simulation["exact"]:
        return [(device, False)]
    try:
        open_backend(device, mitigate=True)
    except InputError:  # it has no calibration of its readout
        return [(device, False)]
    return [(device, False), (device, True)]


@dataclass(eq=False)
class _Comparison:
    """Hold the cells of one circuit. The first cell that can run trains it for all."""

    first: PlannedCircuit | None = None
    optimum_mw: float | None = None
    training: Training | None = None
    control: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def plan(
        cls,
        study: Study,
        case: Case | Model,
        name: str,
        variants: list[tuple[str | Device, bool]],
        layers: int | None,
        cell_time: float,
    ) -> "_Comparison":
        comparison = cls()
        for device, mitigate in variants:
            label = device if isinstance(device, str) else device.name
            labels = {"formulation": name, "device": label, "mitigate": mitigate}
            cell = study.add(case, labels, device, layers=layers, training_time=cell_time)
            if not cell.can_run:
                continue
            with cell.attempt():
                if first := comparison.first:
                    cell.circuit = cell.solve.circuit = replace(first, device=cell.circuit.device)
                sampling_seconds(cell.circuit, cell_time)
                study.add_price(cell, cell.circuit.batches[-1 if first else 0 :])
                comparison.optimum_mw = study.certificate(cell).optimum_mw
                comparison.first = first or cell.circuit
        return comparison

    def run(self, cell: Cell, ledger: Ledger | None) -> None:
        circuit, shots = cell.circuit, cell.settings.shots
        formulation, backend, optimum = cell.solve.formulation, circuit.backend, self.optimum_mw
        y, effort = formulation.indicators, cell.settings.repair_effort
        if circuit is self.first:
            self.training = circuit.train(cell.journal.progress, ledger)
            uniform = uniform_samples(y, formulation.mixer, shots, cell.settings.seed)
            self.control = vars(rank(y, uniform, optimum, effort).rates)
            self.control = self.control | {"energy_mw": _energy(formulation, uniform)[0]}
        if self.training is None:
            raise CapacityError("The circuit could not be trained on the first device.")
        tape = circuit.tape(self.training)
        cell.notes += self.training.notes
        cell.values |= columns.gate_columns(backend.compiled(tape).to_dict())
        before = backend.device_seconds
        samples = cell.solve.sample(self.training, ledger)
        cell.record_simulation(backend)
        energies = (*_energy(formulation, samples), self.control["energy_mw"])
        cell.values |= {
            **columns.outcome_columns(vars(rank(y, samples, optimum, effort).rates), self.control),
            **dict(zip(_ENERGIES, energies, strict=True)),
            "layers": len(self.training.angles[0]),
            "optimum_mw": optimum,
            "seconds": backend.device_seconds - before,
            "method_used": backend.simulation["method"],
        }


def _energy(formulation: Formulation, samples: Samples) -> tuple[float, float]:
    """Return the mean of H in MW, and its standard error."""
    energies = formulation.scale * formulation.ising.energies(samples.bits)
    mean = float(samples.shares @ energies)
    variance = float(samples.shares @ (energies - mean) ** 2)
    return mean, float(np.sqrt(max(variance, 0.0) / max(samples.counts.sum() - 1, 1)))
