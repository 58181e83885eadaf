"""Running points on Dask: a cluster of our own on this machine, or the user's."""

import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import psutil

from pace_pl.errors import InputError, JobError
from pace_pl.studies.sweeps.points import Outcome, Point, failure, solve_point

if TYPE_CHECKING:
    from distributed import Client

Scheduler: TypeAlias = "str | Client | None"  # an address, a client, or None for a new cluster

_WORKER_BYTES = 2 * 2**30
_CONNECT_SECONDS = 10
_log = logging.getLogger("pace_pl.studies")


def outcomes(
    points: Sequence[Point], scheduler: Scheduler, workers: int | None
) -> Iterator[tuple[Point, Outcome]]:
    """Yield each point and its outcome as it ends. Dask repeats the work of a lost worker."""
    if workers == 0 or not points:
        for point in points:
            yield point, solve_point(point.case.problem, point.device, point.options)
        return
    from distributed import KilledWorker, as_completed

    with _client(scheduler, workers or _affordable_workers(len(points))) as client:
        waiting = {
            client.submit(
                solve_point, point.case.problem, point.device, point.options, pure=False
            ): point
            for point in points
        }
        try:
            for future in as_completed(list(waiting), loop=client.loop):
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = failure(JobError("Each worker that ran this point died."))
                except Exception as error:  # not the point's fault: solve_point catches those
                    raise JobError(
                        f"The Dask cluster failed ({error!r}). Check that it is up, and that its "
                        "workers have this release of pace-pl. The finished points are kept."
                    ) from error
                yield waiting.pop(future), outcome
        finally:
            if client.status == "running":
                client.cancel(list(waiting))


def _affordable_workers(points: int) -> int:
    from dask.system import CPU_COUNT

    return max(min(CPU_COUNT, points, psutil.virtual_memory().available // _WORKER_BYTES), 1)


@contextmanager
def _client(scheduler: Scheduler, workers: int) -> Iterator["Client"]:
    from distributed import Client, LocalCluster

    if isinstance(scheduler, Client):
        yield scheduler
    elif scheduler is not None:
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler} ({error}). Give its address, as "
                "in tcp://HOST:8786, or leave it out to run on this machine."
            ) from error
        with client:
            if not client.nthreads():
                _log.info("The scheduler has no workers yet. Waiting for one.")
            yield client
    else:
        with (
            _without_main(),
            _environment_restored(),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=None,  # the simulator has its own limit
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


@contextmanager
def _without_main() -> Iterator[None]:
    """Keep new workers from running the user's script again: they need nothing from it."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Restore the variables that Dask sets here, which would limit this process to one thread."""
    import dask

    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)
