"""One point of a sweep: its key, its solve, and its file."""

import json
import threading
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from pace_pl.errors import InputError, PaceError, PaceWarning
from pace_pl.islanding.problem import Problem
from pace_pl.records import to_plain
from pace_pl.settings import OF_FORMAT_1, PRESETS, Settings
from pace_pl.solver.result import Result
from pace_pl.storage import read_document, write_atomic
from pace_pl.studies import columns
from pace_pl.studies.inputs import Case, digest, with_defaults
from pace_pl.studies.manifest import versions
from pace_pl.studies.names import APPROXIMATE, EXACT, FAILED, NO_CIRCUIT

Outcome: TypeAlias = dict[str, Any]  # JSON, with `result`, `error` and `versions`

FORMAT = 1
# Solves share the simulator's buffers, and each already uses every core that it is given.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Point:
    """Hold one solve. `parameters` are as the sweep gives them, and `device` is resolved."""

    case: Case
    parameters: dict[str, Any]
    device: str
    is_remote: bool

    @property
    def options(self) -> dict[str, Any]:
        return with_defaults({k: value for k, value in self.parameters.items() if k != "device"})

    @cached_property
    def key(self) -> str:
        """A hash of what decides the result. Stating a default or reordering leaves it the same."""
        options = PRESETS[self.options.get("preset", Settings.preset)] | self.options
        first = {k: value for k, value in options.items() if k in OF_FORMAT_1}
        changed = {k: value for k, value in first.items() if value != getattr(Settings, k)}
        # A preset may gain an option, and the points that were saved without it keep their keys.
        implied = Settings.resolve(**{k: v for k, v in self.options.items() if k in OF_FORMAT_1})
        later = self.options.keys() - OF_FORMAT_1
        changed |= {k: self.options[k] for k in later if self.options[k] != getattr(implied, k)}
        return digest([self.case.fingerprint, self.parameters.get("device", self.device), changed])


def solve_point(problem: Problem, device: str, options: dict[str, Any]) -> Outcome:
    """Solve one point on a worker. It touches no file, so a cluster needs no shared disk."""
    from pace_pl.solver.solve import solve

    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore", PaceWarning)  # the result keeps its notes
        try:
            return success(solve(problem, device=device, **options))
        except Exception as error:  # whatever goes wrong, the other points go on
            return failure(error)


def success(result: Result) -> Outcome:
    return {"result": result.to_dict(), "error": None, "versions": versions()}


def failure(error: BaseException) -> Outcome:
    kind = "" if isinstance(error, PaceError) else f"{type(error).__name__}: "
    message = " ".join([f"{kind}{error}", *getattr(error, "__notes__", [])])
    return {"result": None, "error": message, "versions": versions()}


class Folder:
    """Keep a file `points/KEY.json` for each point that has ended."""

    def __init__(self, path: Path) -> None:
        self._points = path / "points"
        try:
            self._points.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._points}: {error.strerror}. Choose another folder."
            ) from error

    def save(self, point: Point, outcome: Outcome) -> dict[str, Any]:
        """Write the point atomically, and return its columns."""
        document = {"format": FORMAT, "key": point.key, "case": point.case.describe()}
        document = to_plain(document | {"parameters": point.parameters} | outcome)
        write_atomic(self._points / f"{point.key}.json", json.dumps(document) + "\n")
        return _columns(document)

    def load(self, point: Point) -> dict[str, Any] | None:
        """Return the point's columns, or None if its file is missing or damaged."""
        path = self._points / f"{point.key}.json"
        if not path.exists():
            return None
        try:
            document = json.loads(path.read_bytes())
            if document["format"] <= FORMAT and document["key"] == point.key:
                return _columns(document)
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        else:
            read_document(path, "point of a sweep", FORMAT)  # refuses a newer format
        warnings.warn(f"{path} is damaged, so its point runs again.", PaceWarning, stacklevel=2)
        return None


def _columns(document: dict[str, Any]) -> dict[str, Any]:
    result = document["result"]
    if result is None:
        return {"status": FAILED, "note": document["error"]}
    status = EXACT if result["simulation"]["exact"] else APPROXIMATE
    return {
        **columns.result_columns(result),
        **columns.gate_columns(result["compiled"]),
        "qubits": result["qubits"],
        "terms": result["terms"],
        "layers_used": result["layers"],
        "objective": (result["training"] or {}).get("objective"),
        "seconds": result["seconds"]["total"],
        "usd": (result["jobs"] or {}).get("usd"),
        "outcome": result["status"],
        "status": status if result["qubits"] else NO_CIRCUIT,
        "note": " ".join(result["notes"]),
    }
