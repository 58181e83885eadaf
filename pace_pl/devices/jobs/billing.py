"""The money of one `pace.device`: leave to spend, and the ledger that lasts its whole life."""

import logging
import re
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pace_pl.devices.estimate import Estimate, Usage, dollars, total_usd
from pace_pl.devices.jobs.budget import Allowance, authorise
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.jobs.records import RUN_FILE, attempts_of, read_run, usage_of
from pace_pl.devices.jobs.runs import RunSummary, runs_folder, summarise
from pace_pl.devices.names import DeviceString
from pace_pl.errors import InputError

_log = logging.getLogger(__name__)
_RUN_NAME = re.compile(r"[A-Za-z0-9]([\w.-]{0,98}\w)?", re.ASCII)


class Purse:
    """It locks its ledger only during a batch, so that a notebook may make the device again."""

    def __init__(
        self,
        run: str | None,
        budget: float | None,
        confirm: Callable[[Estimate], bool] | None,
        retry_failed: bool,
    ) -> None:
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
        self._run, self._confirm, self._retry_failed = run, confirm, retry_failed
        self._budget = None if budget is None else Allowance.of_budget(budget)
        self._allowance = self._budget or Allowance(0.0, 0, is_budget=False)
        self._ledger: Ledger | None = None
        self._device = self._asked = ""
        self._turn = threading.RLock()  # JAX may run its callbacks on several threads

    @property
    def usage(self) -> Usage:
        if self.begun() is None:
            return Usage(run=self._run)
        return usage_of(attempts_of(read_run(runs_folder() / str(self._run))[1]), self._run)

    def begun(self) -> RunSummary | None:
        """The run of this name, if there is one yet."""
        if self._run is None or not (runs_folder() / self._run / RUN_FILE).exists():
            return None
        return summarise(runs_folder() / self._run)

    def bind(self, device: str, asked: str) -> None:
        """Name the device, and what it was settled from. A run keeps to one, under its options."""
        self._device, self._asked = device, asked
        if (begun := self.begun()) is None:
            return
        if "script" not in begun.request:
            raise InputError(f"Run {self._run} is a solve or a study. Choose another name.")
        if DeviceString.parse(begun.device).essence != DeviceString.parse(device).essence:
            raise InputError(
                f"Run {self._run} is on {begun.device}, not on {device}. Name that device, or "
                "give this run another name."
            )

    @contextmanager
    def batch(self) -> Iterator[Ledger]:
        """The ledger, for one batch."""
        with self._turn:
            ledger = self._ledger or self._open()
            try:
                with ledger:
                    ledger.allow(self._allowance)
                    yield ledger
                    if not any(job.missing for job in ledger.jobs):
                        ledger.finish()  # for nobody can tell which batch is a script's last
            finally:
                self._keep(ledger)

    def refuse_other_leave(self, budget: float | None, confirm: Any) -> None:
        """Two limits on one device would leave it unclear which holds."""
        if budget is not None or confirm is not None:
            raise InputError(
                "A pace.device keeps its own budget and ledger. Give budget or confirm to it, "
                "or give this call the device's string."
            )

    def reserve(self, plan: Estimate) -> None:
        """Get leave for many batches at once, unless some may be paid for already."""
        with self.batch() as ledger:
            if not ledger.unclaimed():
                ledger.permit(plan)

    def record(self) -> dict[str, Any] | None:
        return self._ledger.record() if self._ledger else None

    def _open(self) -> Ledger:
        self.bind(self._device, self._asked)  # another process may have begun the run since
        if self.begun() is None:
            ledger = Ledger.create(
                {"script": self._asked},
                device=self._device,
                allowance=self._allowance,
                name=self._run,
            )
        else:
            ledger = Ledger(runs_folder() / str(self._run))
            _log.info("Run %s has used %s. They are not paid twice.", ledger.id, ledger.usage)
        ledger.retry_failed, ledger.ask = self._retry_failed, self._ask
        return ledger

    def _keep(self, ledger: Ledger) -> None:
        if ledger.jobs or any(ledger.path.glob("job-*")):
            self._ledger, self._run = ledger, ledger.id
        else:  # a refusal leaves no trace, and does not tie the name to this device
            shutil.rmtree(ledger.path, ignore_errors=True)

    def _ask(self, batch: Estimate, used: Usage) -> Allowance:
        total = total_usd([used.usd, batch.cost_usd])
        if used.jobs:
            batch = replace(batch, notes=(*batch.notes, f"The run has used {used} so far."))
        if self._budget is not None and total is not None:
            raise InputError(
                f"This would bring the device's cost to {dollars(total)}, over the budget of "
                f"{dollars(self._budget.usd or 0)}. Nothing of it was sent.\n{batch}\n"
                "Use fewer shots, or raise the budget."
            )
        if self._budget is not None:  # an unknown cost, which is refused
            authorise(replace(batch, cost_usd=None), budget=self._budget.usd)
        authorise(batch, confirm=self._confirm)
        self._allowance = Allowance(total, used.shots + batch.shots, is_budget=False)
        return self._allowance
