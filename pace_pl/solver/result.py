"""The result of a solve, and its JSON form."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pace_pl.errors import InputError
from pace_pl.qaoa.history import Schedule
from pace_pl.records import from_plain, to_plain
from pace_pl.solver.findings import Findings
from pace_pl.solver.summary import summarise
from pace_pl.storage import read_document, write_atomic

FORMAT = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Findings):
    """A split, how good it is, and how it was found. docs/results.md describes every field.

    Example:
        >>> result = pace.solve(pace.Problem(pace.load_grid("case9")), method="exact")
        >>> result.status, result.islands
        ('optimal', ((1, 4, 5), (2, 3, 6, 7, 8, 9)))
    """

    @property
    def angles(self) -> Schedule | None:
        """The angles that were sampled: `[gammas, betas]`."""
        return self.training.angles if self.training else None

    def to_dict(self) -> dict[str, Any]:
        """The JSON document, as plain values."""
        plain = to_plain(self)
        headline = ("case", "method", "status", "feasible", "cut_mw", "islands", "open_branches")
        return {"format": FORMAT} | dict.fromkeys(headline) | plain

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def save(self, path: str | Path) -> None:
        """Write the JSON document, which `load_result` reads back."""
        write_atomic(Path(path), self.to_json() + "\n")

    def __str__(self) -> str:
        return summarise(self)

    def __repr__(self) -> str:
        cut = "no split" if self.cut_mw is None else f"cut {self.cut_mw:.3f} MW"
        return f"Result({self.case}: {self.status}, {cut})"


def load_result(path: str | Path) -> Result:
    """Read a result that `Result.save`, `--json` or `--out` wrote."""
    path = Path(path)
    if path.is_dir():
        path = path / "result.json"
    document = read_document(path, "pace-pl result", FORMAT)
    try:
        return from_plain(Result, document)
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole pace-pl result: {error}.") from error
