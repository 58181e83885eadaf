"""Leave to spend, asked once for a whole study, and a job ledger for each of its remote parts.

A part is known by a hash of all that decides its jobs. So a study that is repeated after an
interruption finds its ledgers again, and pays for nothing twice.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from pace_pl.devices.backends.protocol import Backend
from pace_pl.devices.estimate import Estimate, dollars
from pace_pl.devices.factory import open_backend
from pace_pl.devices.jobs.billing import Purse
from pace_pl.devices.jobs.budget import Allowance, authorise
from pace_pl.devices.jobs.ledger import Ledger, RunSummary, total_usd, unfinished_runs

Confirm = Callable[[Estimate], bool]


class Spending:
    """`add` every remote part, `authorise` them together, and run each inside `ledger`."""

    def __init__(
        self, study: str, budget: float | None, confirm: Confirm | None, retry_failed: bool
    ) -> None:
        self._study, self._budget, self._confirm = study, budget, confirm
        self._retry_failed = retry_failed
        self._estimates: dict[str, Estimate] = {}
        self._purses: dict[Purse, dict[str, Estimate]] = {}
        self._allowances: dict[str, Allowance] = {}
        self._pinned: dict[str, str] = {}
        self._ran: dict[str, str] = {}
        self._jobs: list[dict[str, Any]] = []

    @property
    def jobs(self) -> list[dict[str, Any]]:
        return [*self._jobs, *filter(None, (purse.record() for purse in self._purses))]

    def pin(self, device: Any) -> tuple[Any, Backend]:
        """The device for every part, and a back end that shows what kind it is.

        A name such as `ibm:least_busy` is settled once, and stays settled over an interruption.
        """
        backend = open_backend(device)
        if not isinstance(device, str | None):
            return device, backend
        if not backend.remote:
            return backend.name, backend
        asked = device or backend.name
        earlier = (run.request["pinned"].get(asked) for run in self._begun.values())
        return self._pinned.setdefault(asked, next(filter(None, earlier), backend.name)), backend

    def add(self, part: str, estimate: Estimate, purse: Purse | None = None) -> None:
        """A part on a `pace.device` is paid from its `purse`, and recorded in its ledger."""
        (self._purses.setdefault(purse, {}) if purse else self._estimates)[part] = estimate

    def authorise(self, spent_usd: float = 0.0) -> None:
        """Check the sum of all parts, and share the allowance out by their estimates.

        `spent_usd` is what finished parts of the same study have already cost.
        """
        for purse, estimates in self._purses.items():
            if not self._estimates:
                purse.refuse_other_leave(self._budget, self._confirm)
            purse.reserve(self._whole(estimates, 0.0))
        if not self._estimates:
            return
        whole = self._whole(self._estimates, spent_usd)
        budget = None if self._budget is None else max(self._budget - spent_usd, 0.0)
        granted = authorise(whole, budget=budget, confirm=self._confirm)
        for part, estimate in self._estimates.items():
            if granted.is_budget:
                share = (estimate.cost_usd or 0.0) / (whole.cost_usd or 1.0)
                self._allowances[part] = Allowance(share * (granted.usd or 0.0))
            else:
                self._allowances[part] = Allowance(estimate.cost_usd, estimate.shots, False)

    @contextmanager
    def ledger(self, part: str) -> Iterator[Ledger | None]:
        """The part's ledger, which is None for a local part."""
        if part not in self._estimates:
            yield None
            return
        try:
            with self._open(part) as ledger:
                self._ran[part] = ledger.id
                yield ledger
                self._jobs.append(ledger.record())
        except BaseException as error:
            error.add_note(
                "This run is part of a study. To carry on without paying twice, repeat the same "
                "study, with --retry-failed if a job has failed."
            )
            raise

    def settle(self, parts: Sequence[str] | None = None) -> None:
        """Mark the ledgers of `parts`, or of all, as finished, once their results are safe."""
        for part in self._ran.keys() & (self._ran if parts is None else parts):
            with Ledger.open(self._ran.pop(part)) as ledger:
                ledger.finish()

    @cached_property
    def _begun(self) -> dict[str, RunSummary]:
        runs = (run for run in unfinished_runs() if run.request.get("study") == self._study)
        return {run.request["part"]: run for run in runs}

    def _open(self, part: str) -> Ledger:
        allowance, device = self._allowances[part], self._estimates[part].device
        if part in self._begun:
            budget = None if self._budget is None else allowance.usd
            return Ledger.open(self._begun[part].id, retry_failed=self._retry_failed, budget=budget)
        request = {"study": self._study, "part": part, "pinned": self._pinned}
        return Ledger.create(request, device=device, allowance=allowance)

    def _whole(self, estimates: dict[str, Estimate], spent_usd: float) -> Estimate:
        parts = list(estimates.values())
        notes = [f"This is the whole {self._study} study. The circuit shown is its largest."]
        if begun := len(self._begun.keys() & estimates.keys()):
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
