"""The billing session, which approves paid work and opens and finishes the ledgers that record it.

A solve or a study knows its work in advance. It calls `add` for each part and `approve` once, runs
each part inside `ledger`, and calls `finish` when the results are safe. A `pace.device` does not
know its work in advance. It runs each batch inside `batch`, and one ledger records them all.
"""

import logging
import re
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

from pace_pl.devices.estimate import Estimate, Usage, dollars, total_usd
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.jobs.runs import (
    RUN_FILE,
    Allowance,
    RunSummary,
    attempts_of,
    read_run,
    runs_folder,
    summarise,
    unfinished_runs,
    usage_of,
)
from pace_pl.devices.names import DeviceString
from pace_pl.errors import InputError

Confirm = Callable[[Estimate], bool]
Request = dict[str, Any]  # the JSON that a ledger stores, so that its run can be repeated

_log = logging.getLogger(__name__)
_RUN_NAME = re.compile(r"[A-Za-z0-9]([\w.-]{0,98}\w)?", re.ASCII)
_NOTHING = Allowance(0.0, 0, is_budget=False)


class BilledDevice(Protocol):
    """A device on which a part runs. `billing` is its own session, if it is a `pace.device`."""

    billing: "BillingSession | None"

    def attach(self, ledger: Ledger) -> None:
        """Use the account and region where the ledger's jobs are, or record them in a new one."""


@dataclass
class _Part:
    """Work that has a ledger of its own."""

    estimate: Estimate
    device: BilledDevice
    request: Callable[[], Request]
    earlier: str | None  # the unfinished run that it continues
    allowance: Allowance = _NOTHING


class BillingSession:
    """One budget or confirmation, and the ledgers of all the work that it covers.

    Args:
        budget: The most US dollars to spend.
        confirm: Without a budget, it is shown an estimate and returns True to approve it.
        retry_failed: Send again the failed jobs of a run that is continued.
        study: The name of the study or sweep, if the session is for one.
    """

    def __init__(
        self,
        budget: float | None = None,
        confirm: Confirm | None = None,
        *,
        retry_failed: bool = False,
        study: str | None = None,
    ) -> None:
        self._budget, self._confirm = budget, confirm
        self._retry_failed, self._study = retry_failed, study
        # Work that is known in advance:
        self._parts: dict[str, _Part] = {}
        self._billed_elsewhere: dict[BillingSession, dict[str, Estimate]] = {}
        self._pinned: dict[str, str] = {}
        self._unfinished: dict[str, Ledger] = {}
        self._records: list[dict[str, Any]] = []
        # Batches that come one at a time:
        self._run: str | None = None
        self._device = self._asked = ""
        self._allowance = _NOTHING
        self._ledger: Ledger | None = None
        self._turn = threading.RLock()  # JAX may run its callbacks on several threads

    # A solve or a study: parts that are known in advance.

    def add(
        self,
        key: str,
        estimate: Estimate,
        device: BilledDevice,
        *,
        request: Callable[[], Request] | None = None,
        earlier: str | None = None,
    ) -> None:
        """Add a part of the work. A free part is ignored, and a `pace.device` bills its own.

        Args:
            key: The part's name. In a study it is a hash of all that decides the part's jobs, so a
                study that is repeated finds the part's ledger and pays for nothing twice.
            estimate: What the part will send.
            device: Where it runs.
            request: For a solve, it returns what a new ledger must store for `resume`.
            earlier: For a solve, the id of the unfinished run that it continues.
        """
        if device.billing is not None:
            self._billed_elsewhere.setdefault(device.billing, {})[key] = estimate
        elif estimate.paid:
            if key in self._begun_parts:
                earlier = self._begun_parts[key].id
            of_study = {"study": self._study, "part": key, "pinned": self._pinned}
            self._parts[key] = _Part(estimate, device, request or of_study.copy, earlier)

    def pin(self, asked: str, found: str) -> str:
        """Return the one device that a name such as `ibm:least_busy` means for the whole study.

        It is the device that an interrupted run of the study used, or else the one just `found`.
        """
        earlier = (run.request["pinned"].get(asked) for run in self._begun_parts.values())
        return self._pinned.setdefault(asked, next(filter(None, earlier), found))

    def approve(self, spent_usd: float = 0.0) -> None:
        """Check the sum of all parts against the budget, or ask once to confirm it.

        `spent_usd` is what finished parts of the same study have already cost.
        """
        for session, estimates in self._billed_elsewhere.items():
            if not self._parts and (self._budget is not None or self._confirm is not None):
                raise InputError(  # with two limits, it would be unclear which one holds
                    "A pace.device keeps its own budget and ledger. Give budget or confirm to it, "
                    "or give this call the device's string."
                )
            session._approve_batches(self._total(estimates))
        if not self._parts:
            return
        total = self._total({key: part.estimate for key, part in self._parts.items()}, spent_usd)
        budget = None if self._budget is None else max(self._budget - spent_usd, 0.0)
        granted = authorise(total, budget=budget, confirm=self._confirm)
        for part in self._parts.values():
            part.allowance = _share(granted, part.estimate, total) if self._study else granted

    @contextmanager
    def ledger(self, key: str) -> Iterator[Ledger | None]:
        """Open a part's ledger. It is None for a part that is free or on a `pace.device`."""
        if (part := self._parts.get(key)) is None:
            yield None
            return
        name = part.estimate.device
        try:
            with self._open(part.earlier, part.request, name, part.allowance) as ledger:
                if not self._study:  # the approval just given replaces that of an earlier run
                    ledger.allow(part.allowance, name)
                part.device.attach(ledger)
                self._unfinished[key] = ledger
                yield ledger
                self._records.append(ledger.record())
        except BaseException as error:
            if self._study:
                error.add_note(
                    "This run is part of a study. To carry on without paying twice, repeat the "
                    "same study, with --retry-failed if a job has failed."
                )
            raise

    def finish(self, keys: Iterable[str] | None = None) -> None:
        """Mark the ledgers of these parts, or of all that have run, as finished."""
        for key in self._unfinished.keys() & (self._unfinished if keys is None else keys):
            with self._unfinished.pop(key) as ledger:
                ledger.finish()

    @property
    def records(self) -> list[dict[str, Any]]:
        """The run, job ids and cost of each ledger that the parts have used."""
        elsewhere = (session.record() for session in self._billed_elsewhere)
        return [*self._records, *filter(None, elsewhere)]

    @cached_property
    def _begun_parts(self) -> dict[str, RunSummary]:
        """The unfinished runs of this study, by the key of their part."""
        runs = unfinished_runs() if self._study else []
        return {run.request["part"]: run for run in runs if run.request.get("study") == self._study}

    def _total(self, estimates: dict[str, Estimate], spent_usd: float = 0.0) -> Estimate:
        """Return the one estimate that is shown for these parts."""
        parts = list(estimates.values())
        notes = []
        if self._study:
            notes.append(
                f"This is the whole {self._study} study. The circuit shown is its largest."
            )
        if begun := len(self._begun_parts.keys() & estimates.keys()):
            notes.append(f"{begun} of its {len(parts)} parts have begun, and are not paid twice.")
        if spent_usd:
            notes.append(f"Its finished parts took {dollars(spent_usd)} of any budget.")
        return replace(
            max(parts, key=lambda part: part.compiled.gates),
            device=", ".join(dict.fromkeys(part.device for part in parts)),
            tasks=sum(part.tasks for part in parts),
            circuits=sum(part.circuits for part in parts),
            shots=sum(part.shots for part in parts),
            paid=any(part.paid for part in parts),
            cost_usd=total_usd([part.cost_usd for part in parts]),
            notes=(*notes, *dict.fromkeys(note for part in parts for note in part.notes)),
        )

    # A pace.device: batches that come one at a time.

    @classmethod
    def for_device(
        cls, budget: float | None, confirm: Confirm | None, *, retry_failed: bool, run: str | None
    ) -> "BillingSession":
        """Return the session of a `pace.device`, whose ledger is named `run`."""
        if run is not None and not (isinstance(run, str) and _RUN_NAME.fullmatch(run)):
            raise InputError(
                f"A run's name is up to 100 letters, digits, dots, dashes and underscores, and "
                f"begins and ends with a letter or a digit. {run!r} is not one."
            )
        if confirm is not None and not callable(confirm):
            raise InputError(
                f"confirm must be a function that takes an estimate and returns True to send it, "
                f"not {confirm!r}."
            )
        session = cls(budget, confirm, retry_failed=retry_failed)
        session._run = run
        if budget is not None:
            session._allowance = Allowance.of_budget(budget)
        return session

    def begun_run(self) -> RunSummary | None:
        """Return the device's run, if its ledger exists yet."""
        if self._run is None or not (runs_folder() / self._run / RUN_FILE).exists():
            return None
        return summarise(runs_folder() / self._run)

    def bind(self, device: str, asked: str) -> None:
        """Name the device, and the name by which it was asked for. A run stays on one device."""
        self._device, self._asked = device, asked
        if (begun := self.begun_run()) is None:
            return
        if "script" not in begun.request:
            raise InputError(f"Run {self._run} is a solve or a study. Choose another name.")
        if DeviceString.parse(begun.device).identity != DeviceString.parse(device).identity:
            raise InputError(
                f"Run {self._run} is on {begun.device}, not on {device}. Name that device, or "
                "give this run another name."
            )

    @contextmanager
    def batch(self) -> Iterator[Ledger]:
        """Lock the device's ledger for one batch only, so a notebook can make the device again."""
        with self._turn:
            ledger = self._ledger or self._open_for_batches()
            try:
                with ledger:
                    ledger.allow(self._allowance)
                    yield ledger
                    if not any(job.missing for job in ledger.jobs):
                        ledger.finish()  # any batch may be the script's last
            finally:
                if ledger.jobs or any(ledger.path.glob("job-*")):
                    self._ledger, self._run = ledger, ledger.id
                else:  # a refusal leaves no trace, and does not tie the name to this device
                    shutil.rmtree(ledger.path, ignore_errors=True)

    @property
    def usage(self) -> Usage:
        """What the device's run has used, in this process and in earlier ones."""
        if self.begun_run() is None:
            return Usage(run=self._run)
        return usage_of(attempts_of(read_run(runs_folder() / str(self._run))[1]), self._run)

    def record(self) -> dict[str, Any] | None:
        """Return the run, job ids and cost of the device's ledger, once it has one."""
        return self._ledger.record() if self._ledger else None

    def _open_for_batches(self) -> Ledger:
        self.bind(self._device, self._asked)  # another process may have begun the run since
        earlier = self._run if self.begun_run() else None
        ledger = self._open(earlier, lambda: {"script": self._asked}, self._device, self._allowance)
        if earlier:
            _log.info("Run %s has used %s. They are not paid twice.", ledger.id, ledger.usage)
        ledger.ask = self._approve_batch
        return ledger

    def _approve_batches(self, total: Estimate) -> None:
        """Approve many batches at once, unless the ledger may already hold some of them."""
        with self.batch() as ledger:
            if not ledger.unclaimed():
                ledger.permit(total)

    def _approve_batch(self, batch: Estimate, used: Usage) -> Allowance:
        """Return a larger allowance for a batch that the present one does not cover, or raise."""
        usd = total_usd([used.usd, batch.cost_usd])
        if used.jobs:
            batch = replace(batch, notes=(*batch.notes, f"The run has used {used} so far."))
        if self._budget is not None:
            if usd is not None:
                raise InputError(
                    f"This would bring the device's cost to {dollars(usd)}, over the budget of "
                    f"{dollars(float(self._budget))}. Nothing of it was sent.\n{batch}\n"
                    "Use fewer shots, or raise the budget."
                )
            batch = replace(batch, cost_usd=None)  # so that it is refused for its unknown cost
        authorise(batch, budget=self._budget, confirm=self._confirm)
        self._allowance = Allowance(usd, used.shots + batch.shots, is_budget=False)
        return self._allowance

    # Both.

    def _open(
        self, earlier: str | None, request: Callable[[], Request], device: str, allowance: Allowance
    ) -> Ledger:
        """Open the ledger of an `earlier` run, or else create one."""
        if earlier is None:
            ledger = Ledger.create(request(), device=device, allowance=allowance, name=self._run)
        elif self._study and self._budget is not None:  # its new share replaces the old one
            ledger = Ledger.open(earlier, budget=allowance.usd)
        else:
            ledger = Ledger(runs_folder() / earlier)
        ledger.retry_failed = self._retry_failed
        return ledger


def _share(granted: Allowance, part: Estimate, total: Estimate) -> Allowance:
    """Return one part's share of the allowance of a study, in proportion to its estimate."""
    if not granted.is_budget:
        return Allowance(part.cost_usd, part.shots, is_budget=False)
    return Allowance((part.cost_usd or 0.0) / (total.cost_usd or 1.0) * (granted.usd or 0.0))


def authorise(
    estimate: Estimate,
    *,
    budget: float | None = None,
    confirm: Callable[[Estimate], bool] | None = None,
) -> Allowance:
    """Return the allowance for a run, from a budget or else a confirmation, or raise."""
    allowance = None if budget is None else Allowance.of_budget(budget)
    if not estimate.paid:
        return Allowance(0.0)
    if allowance is not None:
        _check_budget(estimate, allowance)
        _log.info("Within the budget:\n%s", estimate)
        return allowance
    if confirm is None:
        raise InputError(
            f"This is a paid run, and nothing was sent.\n{estimate}\n"
            "Confirm it, or give a budget in US dollars."
        )
    if not confirm(estimate):
        raise InputError("The run was not confirmed, and nothing was sent.")
    return Allowance(estimate.cost_usd, estimate.shots, is_budget=False)


def _check_budget(estimate: Estimate, allowance: Allowance) -> None:
    if estimate.cost_usd is None:
        raise InputError(
            f"The cost of this run is unknown, so it cannot be kept to a budget. "
            f"Nothing was sent.\n{estimate}\nGive the price, or confirm the run without a budget."
        )
    if not allowance.covers(estimate.cost_usd, estimate.shots):
        raise InputError(
            f"The run may cost {dollars(estimate.cost_usd)}, over the budget of "
            f"{dollars(allowance.usd or 0)}. Nothing was sent.\n{estimate}\n"
            "Use fewer shots or steps, or raise the budget."
        )
