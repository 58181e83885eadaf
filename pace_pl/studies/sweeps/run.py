"""`sweep`: run the points that a folder lacks, and make the table of all of them."""

import json
import logging
import os
import warnings
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from pace_pl.checking import checked
from pace_pl.devices.factory import pin_device
from pace_pl.devices.jobs.billing import BillingSession, Confirm
from pace_pl.errors import InputError, PaceError, PaceWarning
from pace_pl.settings import Settings, check_setting
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.prepared import PreparedSolve
from pace_pl.solver.task import resolve_settings
from pace_pl.studies import columns
from pace_pl.studies.inputs import with_defaults
from pace_pl.studies.manifest import with_manifest
from pace_pl.studies.names import FAILED
from pace_pl.studies.sweeps.cluster import Scheduler, outcomes
from pace_pl.studies.sweeps.file import Sweep, read_sweep
from pace_pl.studies.sweeps.points import Folder, Outcome, Point, failure, success

_SIZES = ("qubits", "terms", "layers_used", *columns.GATES)
_NUMBERS = (*_SIZES, *columns.RESULT, "objective", "fidelity", "seconds", "usd")
_TEXTS = ("outcome", "compiled_for", "method_used", "status", "note", "key")
_log = logging.getLogger("pace_pl.studies")


def sweep(
    file: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    scheduler: Scheduler = None,
    workers: int | None = None,
    device: str | None = None,
    budget: float | None = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
) -> pd.DataFrame:
    """Run `solve` at every combination of some settings, and keep each point as it ends.

    An unknown key, a bad value or a case that does not load is an error before anything runs. A
    point that fails is recorded, and the others go on. Any option of `solve` is a key, with one
    value or a list. So are these:

    - `cases`: names, paths, or tables with `case` and any of `name`, `groups`, `islands`,
      `machines`, `min_size`, `flow` and `outage`. All but the first two may also stand at the top,
      for all cases. A list of outages, such as `["", "4-5", "4-5,gen:2"]`, gives a case for each.
      Paths start from the file's folder.
    - `max_exchange`, `keep_closed`, `load_spread` and the other flags of operating rules and
      uncertain loads, at the top or in a case's table. A list of numbers gives a case for each.
      `operating_points` lists files, and `rules` takes the JSON form.
    - `devices`: device strings.
    - `formulations`, `depths`, `optimisers`, `seeds`: other spellings of `formulation`, `layers`,
      `optimizer` and `seed`.
    - `budget`: one number for the whole sweep. Its saved points count against it.
    - `format`: 1, and optional.

    Args:
        file: A TOML file with those keys, or a dict like it.
        out: The folder for the points. Those that it already holds are not run again.
        scheduler: The address of your own Dask cluster, or a Client.
        workers: How many processes to start here; 0 runs the points in this one. The default is
            one for each core that has 2 GiB to go with it.
        device: Replaces the file's devices.
        budget: Replaces the file's.
        confirm: As for `solve`. It is asked once, for the whole sweep.
        progress: As for `solve`.
        retry_failed: Run again the points that failed.

    Returns:
        A row for each point. It has a column for each key, those of the single runs of `ablation`,
        and `outcome` (the result's status), `objective`, `layers_used`, `usd` and `key`. The
        `seconds` of a worker's first point include its imports and compilation.

    Example:
        >>> points = {"cases": ["case9", "case14"], "method": "exact"}
        >>> pace.studies.sweep(points, "points", workers=0)["outcome"].tolist()
        ['optimal', 'optimal']
    """
    if workers is not None:
        workers = checked("workers", workers, int)
        if scheduler is not None:
            raise InputError("Give scheduler or workers, not both: a cluster has its own workers.")
    plan = read_sweep(file)
    if device is not None:
        plan.axes["device"] = [device]
    budget = plan.budget if budget is None else check_setting("budget", budget)
    billing = BillingSession(budget, confirm, retry_failed=retry_failed, study="sweep")
    points = _points(plan, billing)
    folder = Folder(Path(out).expanduser())

    distinct = {point.key: point for point in points}
    saved = {key: row for key, point in distinct.items() if (row := folder.load(point))}
    done = {k: row for k, row in saved.items() if not (retry_failed and row["status"] == FAILED)}
    missing = [point for key, point in distinct.items() if key not in done]
    _log.info("%d points: %d are saved, and %d to run.", len(distinct), len(done), len(missing))
    spent_usd = sum(row.get("usd") or 0.0 for row in done.values())
    with closing(_run(missing, billing, spent_usd, scheduler, workers)) as ended:
        for point, outcome in ended:
            done[point.key] = folder.save(point, outcome)
            if outcome["result"]:
                billing.finish([point.key])
            if progress:
                progress("sweep", len(done), len(distinct))

    if failed := sum(row["status"] == FAILED for row in done.values()):
        message = f"sweep: {failed} of {len(done)} points failed. Their notes say why"
        warnings.warn(f"{message}; --retry-failed runs them again.", PaceWarning, stacklevel=2)
    return _table(plan, points, done, budget)


def _points(plan: Sweep, billing: BillingSession) -> list[Point]:
    devices = {name: pin_device(name, billing) for name in plan.axes.get("device", [None])}
    return [
        Point(case, parameters, device, backend.remote)
        for case, parameters in plan.combinations()
        for device, backend in [devices[parameters.get("device")]]
    ]


def _run(
    points: list[Point],
    billing: BillingSession,
    spent_usd: float,
    scheduler: Scheduler,
    workers: int | None,
) -> Generator[tuple[Point, Outcome], None, None]:
    """Yield each outcome. Remote points run in this process, which has the credentials."""
    remote = {point: _price(point, billing) for point in points if point.is_remote}
    billing.approve(spent_usd)
    yield from outcomes([point for point in points if not point.is_remote], scheduler, workers)
    for point, priced in remote.items():
        yield point, priced if isinstance(priced, dict) else _send(point, priced, billing)


def _price(point: Point, billing: BillingSession) -> PreparedSolve | Outcome:
    """Prepare a point and add its price. Return its outcome instead if nothing is to be sent."""
    try:
        prepared = PreparedSolve(point.case.problem, resolve_settings(point.options), Journal())
        if not prepared.task.needs_circuit:
            return success(prepared.run(None))
        prepared.plan(point.device)
        estimate, _ = prepared.estimate(), prepared.certificate
    except PaceError as error:
        return failure(error)
    billing.add(point.key, estimate, prepared.circuit.device)
    return prepared


def _send(point: Point, prepared: PreparedSolve, billing: BillingSession) -> Outcome:
    try:
        with billing.ledger(point.key) as ledger:
            return success(prepared.run(ledger))
    except PaceError as error:
        return failure(error)


def _table(
    plan: Sweep, points: list[Point], done: dict[str, dict[str, Any]], budget: float | None
) -> pd.DataFrame:
    def labelled() -> Iterator[dict[str, Any]]:
        for point in points:
            shown = {
                name: json.dumps(value) if isinstance(value, list) else value
                for name, value in point.parameters.items()
            }
            yield done[point.key] | shown | {"case": point.case.label, "key": point.key}

    return with_manifest(
        columns.as_table(labelled(), ("case", *plan.axes), _NUMBERS, _TEXTS),
        "sweep",
        plan.cases,
        devices=list(dict.fromkeys(point.device for point in points)),
        arguments={"file": plan.file and str(plan.file), "budget": budget, "axes": plan.axes},
        settings=Settings(**with_defaults({})).to_dict() | plan.axes,
        seeds=plan.axes["seed"],
    )
