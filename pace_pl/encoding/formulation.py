"""The six formulations: an encoding, a way to handle the counting rules, and their Hamiltonian."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pace_pl.encoding import terms
from pace_pl.encoding.indicators import Indicators
from pace_pl.encoding.ising import Ising
from pace_pl.encoding.penalties import Penalties, derive_penalties
from pace_pl.encoding.separators import Separator
from pace_pl.errors import CapacityError, InputError
from pace_pl.islanding.graph import FREE
from pace_pl.islanding.problem import Problem
from pace_pl.settings import DEFAULT_FORMULATION, Settings

# A Hamiltonian past this size takes gigabytes to build, and no device could run it.
MAX_TERMS = 20_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Formulation:
    """A problem written on qubits. Make one with `formulate`."""

    problem: Problem
    name: str
    mixer: str
    indicators: Indicators
    penalties: Penalties
    separators: tuple[Separator, ...] = ()

    @property
    def qubits(self) -> int:
        return self.indicators.qubits

    @property
    def uses_slack(self) -> bool:
        return self.name.endswith("-slack")

    @property
    def terms(self) -> int:
        """Pauli terms in the Hamiltonian, the identity left out."""
        return self._in_mw.terms

    @property
    def scale(self) -> float:
        """The MW in one unit of `hamiltonian`, chosen so that good angles are of order 1."""
        return self._in_mw.local_field or 1.0

    @cached_property
    def ising(self) -> Ising:
        """The coefficients of `hamiltonian`, as arrays."""
        return self._in_mw.divided_by(self.scale)

    @cached_property
    def hamiltonian(self) -> Any:
        """H / `scale` as a `qml.Hamiltonian`, with its constant."""
        return self.ising.to_hamiltonian()

    def decode(self, bits: Any) -> np.ndarray:
        """Each working node's island for each row of `bits`; -1 where a node's bits are invalid."""
        rows = np.atleast_2d(bits)
        if rows.shape[1:] != (self.qubits,) or not np.isin(rows, (0, 1)).all():
            raise InputError(
                f"bits must be rows of {self.qubits} zeros and ones, but is {rows.dtype} of "
                f"shape {rows.shape}."
            )
        return self.indicators.decode(rows)

    @property
    def term_estimate(self) -> int:
        """About how many terms there are, found without building them."""
        y = self.indicators
        anchors = np.count_nonzero(y.working.group[y.encoded] != FREE)
        coupled = len(y.encoded) if self.uses_slack else anchors
        per_pair = y.bits_per_node if y.encoding == "onehot" else y.bits_per_node**2
        return int((len(y.working.edges) + coupled**2 // 2) * per_pair)

    @cached_property
    def _in_mw(self) -> Ising:
        if self.term_estimate > MAX_TERMS:
            raise CapacityError(
                f"{self.name} would have about {self.term_estimate:,} terms on this grid, and the "
                f"limit is {MAX_TERMS:,}. Use {DEFAULT_FORMULATION}, or --method exact."
            )
        y, weight = self.indicators, self.penalties
        form = (
            terms.cut(y, y.working.weights)
            + weight.coherency * terms.coherency(y)
            + weight.neighbours * terms.neighbours(y)
            + weight.separator * terms.separated(y, self.separators)
        )
        if self.mixer == "x":
            form += terms.validity(y, weight.validity)
        if self.uses_slack:
            form += weight.slack * terms.slack(y)
        return Ising.from_quadratic(form)

    def __repr__(self) -> str:
        return f"Formulation({self.name!r} of {self.problem.grid.name}: {self.qubits} qubits)"


def formulate(
    problem: Problem,
    name: str = DEFAULT_FORMULATION,
    *,
    mixer: str = "x",
    validity_weight: float | None = None,
    coherency_weight: float | None = None,
    neighbour_weight: float | None = None,
    slack_weight: float | None = None,
) -> Formulation:
    """Write `problem` as `H = H_f + λ_U·H_U + α_G·H_G + α_c·H_c`, plus any slack blocks.

    The weights are in MW, and each is derived from the flows unless given. With
    `mixer="valid"` the circuit never leaves the valid strings, and `H_U` is left out.
    """
    settings = Settings(
        formulation=name,
        mixer=mixer,
        validity_weight=validity_weight,
        coherency_weight=coherency_weight,
        neighbour_weight=neighbour_weight,
        slack_weight=slack_weight,
    )
    return formulate_with(problem, settings)


def formulate_with(
    problem: Problem, settings: Settings, separators: Sequence[Separator] = ()
) -> Formulation:
    """The formulation that `settings` describe, with a penalty on each of `separators`."""
    encoding, handling = settings.formulation.split("-")
    working = problem.working
    spare = working.islands * sum(terms.slack_widths(working)) if handling == "slack" else 0
    y = Indicators(working, encoding, spare)
    penalties = derive_penalties(y, settings, separators)
    return Formulation(
        problem, settings.formulation, settings.mixer, y, penalties, tuple(separators)
    )
