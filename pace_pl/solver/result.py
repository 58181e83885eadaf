"""The result of a solve, and its JSON form."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pace_pl.errors import InputError
from pace_pl.records import from_plain, to_plain
from pace_pl.solver.records import Findings, Schedule
from pace_pl.solver.summary import summarise
from pace_pl.storage import read_document, write_atomic

FORMAT = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Findings):
    """A split, how good it is, and how it was found. It is immutable, and prints as a summary.

    The keys of its JSON document are these attributes, and `format`, the document's version: 1. An
    unlimited margin is `inf` here and null there. The raw rates show what the circuit adds; the
    repaired ones mostly show the repair. What describes a circuit is None under `method="exact"`.

    Attributes:
        case: The grid's name.
        method: `"qaoa"` or `"exact"`.
        status: `"optimal"` (proven), `"feasible"` or `"not_found"`. Where `solve` raises
            InfeasibleError, the command line's document says `"infeasible"`.
        feasible: Whether the split meets every rule, checked on the physical grid.
        cut_mw: The cut of the split; with several operating points, its mean.
        islands: Your own bus numbers. Island k holds group k.
        open_branches: Each element to open: `from_bus`, `to_bus`, `flow_mw`, and its `element`,
            `index`, `name` and `side` in your model.
        broken_rules: Where no feasible split was found, what the nearest one breaks. `islands`
            then shows that one.
        margins: A `Margin` for each island.
        checks: An `IslandCheck` for each island, at the first operating point.
        checks_passed: Whether every check passed, at every point. None where none ran.
        lost_mw: The load that is shed or has no AC solution, at the worst point. Not in the JSON.
        exchange_mw: Under an exchange rule, what each island exported before the split.
        points: With several operating points, each one's `name`, `cut_mw`, `exchange_mw`,
            `margins`, `checks` and `checks_passed`.
        dynamics: Given an event, the `Dynamics` that say whether the grid survives it.
        optimum_mw: The proven optimum. None without a certificate, or where it is unproven.
        bound_mw: The MILP's lower bound.
        gap: `cut_mw / bound_mw - 1`.
        raw_feasible_rate: The share of shots that are feasible as measured.
        raw_optimal_rate: The share that are optimal as measured. None without the optimum.
        raw_met: For each operating rule, the share that meet it as measured.
        feasible_rate: The share that are feasible after repair.
        optimal_rate: The share that are optimal after repair. None without the optimum.
        violations: The mean of each violation before repair.
        cuts: Pairs of a feasible cut after repair and its share of the shots.
        control: The same rates, violations and cuts, and the best `cut_mw`, for uniformly random
            bits through the same repair. Under the valid mixer it draws a uniform island for each
            node, which is that circuit's own start. `assess` draws it from an `ansatz` if given.
        qubits: Those of the circuit; 0 where presolve or the groups left nothing to decide.
        layers: Its depth.
        terms: The Pauli terms of its Hamiltonian.
        scale_mw: The MW in one unit of that Hamiltonian.
        device: The device string.
        simulation: `method`, `exact` and, for an approximation, its estimated `fidelity`.
        compiled: `depth`, `two_qubit_gates` and `gates`, in the gates of `target`.
        jobs: For a remote device, the ledger's `run`, the job `ids` and the `usd` spent.
        training: `angles`, `objective`, `estimator`, `trained_layers`, `multipliers`, `saturated`,
            `best_start`, and `history`: each step's `start`, `round`, `angles`, `objective`,
            `violations` and `multipliers`. Under operating rules, `row_multipliers` has every ν,
            and `fields` what they add to each Z. `fidelity` is that of an approximate last round.
        groups: The problem's groups.
        min_size: The fewest buses that an island may have.
        coherency: The analysis that found the groups, under `--islands`.
        rules: The operating rules, as `Problem` takes them.
        rules_in_words: The same as text.
        outages: What was taken out first, such as `branch:7`.
        settings: Every option as used. `solve(problem, device=result.device, **result.settings)`
            repeats the run, given again any Optax object.
        seconds: The time of each stage, the `device` time and the `total`.
        notes: What was assumed, approximated or left out.
        grid: Buses, edges and generator buses, so that a report can be drawn from the result alone.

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
        """Return the JSON document, as plain values."""
        plain = to_plain(self)
        headline = ("case", "method", "status", "feasible", "cut_mw", "islands", "open_branches")
        return {"format": FORMAT} | dict.fromkeys(headline) | plain

    def to_json(self) -> str:
        """Return the JSON document, as text."""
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
    """Read a result that `Result.save`, `--json` or `--out` wrote.

    Args:
        path: The JSON file, or a folder that holds `result.json`.

    Returns:
        The Result, whichever release wrote it.

    Raises:
        InputError: The file is not a whole result, or has the format of a later release.

    Example:
        >>> result = pace.solve(pace.Problem(pace.load_grid("case9")), method="exact")
        >>> result.save("case9.json")
        >>> pace.load_result("case9.json").islands == result.islands
        True
    """
    path = Path(path)
    if path.is_dir():
        path = path / "result.json"
    document = read_document(path, "pace-pl result", FORMAT)
    try:
        return from_plain(Result, document)
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole pace-pl result: {error}.") from error
