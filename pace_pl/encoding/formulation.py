"""The six formulations: an encoding, a way to handle the counting rules, and their Hamiltonian."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pace_pl.algebra.arrays import real_array
from pace_pl.algebra.ising import Ising
from pace_pl.algebra.polynomial import MAX_TERMS, Polynomial
from pace_pl.checking import checked
from pace_pl.encoding.indicators import Indicators, indicators
from pace_pl.encoding.names import DEFAULT_FORMULATION, FORMULATIONS, MIXERS
from pace_pl.encoding.penalties import Penalties, Weight, derive_penalties
from pace_pl.encoding.separators import Separator
from pace_pl.errors import CapacityError
from pace_pl.islanding.graph import FREE
from pace_pl.islanding.problem import Problem
from pace_pl.tracing import is_traced

if TYPE_CHECKING:
    from pennylane import Hamiltonian


@dataclass(frozen=True, eq=False, repr=False)
class Formulation:
    """A problem written on qubits. Make one with `formulate`.

    Attributes:
        problem: The problem that it encodes.
        name: The formulation, such as `"e2-lagrangian"`.
        mixer: The mixer that it was written for: `"x"` or `"valid"`.
        indicators: Its `Y`, for terms and rules of your own.
        penalties: The weight of each penalty term, in MW.
        separators: The connectivity constraints that were added to H, if any.

    Example:
        >>> formulation = pace.formulate(pace.Problem(pace.load_grid("case14")))
        >>> formulation.name, formulation.qubits
        ('e2-lagrangian', 9)
        >>> len(formulation.hamiltonian.wires)  # a qml.Hamiltonian, for a QNode of your own
        9
    """

    problem: Problem
    name: str
    mixer: str
    indicators: Indicators
    penalties: Penalties
    separators: tuple[Separator, ...] = ()

    @property
    def qubits(self) -> int:
        """The width of the circuit, slack bits included."""
        return self.indicators.qubits

    @property
    def uses_slack(self) -> bool:
        return self.name.endswith("-slack")

    @property
    def valid_registers(self) -> Indicators | None:
        """The registers that its mixer must keep valid, or None under the X mixer."""
        return self.indicators if self.mixer == "valid" else None

    @property
    def terms(self) -> int:
        """Pauli terms in the Hamiltonian, the identity left out."""
        return self.polynomial.ising.terms

    @property
    def scale(self) -> Weight:
        """The MW in one unit of `hamiltonian`, chosen so that good angles are of order 1."""
        scale = self.polynomial.scale
        return scale if is_traced(scale) else float(scale)

    @cached_property
    def ising(self) -> Ising:
        """The coefficients of `hamiltonian`, as arrays."""
        return self.polynomial.ising.divided_by(self.scale)

    @cached_property
    def hamiltonian(self) -> "Hamiltonian":
        """H / `scale` as a `qml.Hamiltonian`, with its constant."""
        return self.ising.to_hamiltonian()

    def decode(self, bits: object) -> np.ndarray:
        """Return each working node's island for each row of `bits`, or -1 where it is invalid."""
        return self.indicators.decode(bits)

    @property
    def term_estimate(self) -> int:
        """About how many terms there are, found without building them."""
        y = self.indicators
        anchors = np.count_nonzero(y.working.group[y.encoded] != FREE)
        coupled = len(y.encoded) if self.uses_slack else anchors
        per_pair = y.bits_per_node if y.encoding == "onehot" else y.bits_per_node**2
        return int((len(y.working.edges) + coupled**2 // 2) * per_pair)

    @cached_property
    def polynomial(self) -> Polynomial:
        """H in MW."""
        if self.term_estimate > MAX_TERMS:
            raise CapacityError(
                f"{self.name} would have about {self.term_estimate:,} terms on this grid, and the "
                f"limit is {MAX_TERMS:,}. Use {DEFAULT_FORMULATION}, or --method exact."
            )
        y, weight = self.indicators, self.penalties
        bus = [buses[0] for buses in y.working.members]  # any bus of a node stands for it
        total = y.cut() - y.working.weights.sum()
        total += weight.coherency * y.coherency() + weight.neighbours * y.neighbours()
        for one in self.separators:
            total += weight.separator * y.separator([bus[node] for node in one.nodes], one.island)
        if self.mixer == "x":
            total += y.validity(dict(zip(bus, weight.validity, strict=True)))
        if self.uses_slack:
            total += weight.slack * y.slack()
        return total

    def __repr__(self) -> str:
        return f"Formulation({self.name!r} of {self.problem.grid.name}: {self.qubits} qubits)"


def formulate(
    problem: Problem,
    name: str = DEFAULT_FORMULATION,
    *,
    mixer: str = "x",
    validity_weight: Weight | None = None,
    coherency_weight: Weight | None = None,
    neighbour_weight: Weight | None = None,
    slack_weight: Weight | None = None,
    separators: Sequence[Separator] = (),
) -> Formulation:
    """Write `problem` as `H = H_f + λ_U·H_U + α_G·H_G + α_c·H_c`, plus any slack blocks.

    Each weight is in MW, and is derived from the flows unless given. It may be a JAX tracer. A
    derivative in it then follows the derived weights and the `scale` too.

    Args:
        problem: The problem, presolved or not.
        name: `onehot`, `e1` or `e2`, followed by `-slack` or `-lagrangian`.
        mixer: With `"valid"` the circuit never leaves the valid strings, and `H_U` is left out.
        validity_weight: λ_U.
        coherency_weight: α_G.
        neighbour_weight: α_c.
        slack_weight: The weight of the slack blocks.
        separators: Those of another formulation of this problem, to penalise again.

    Returns:
        The formulation, whose `hamiltonian` is `H / scale`.

    Example:
        >>> formulation = pace.formulate(pace.Problem(pace.load_grid("case14")))
        >>> formulation.qubits, formulation.terms
        (9, 15)
    """
    encoding, handling = checked("formulation", name, str, choices=FORMULATIONS).split("-")
    mixer = checked("mixer", mixer, str, choices=MIXERS)
    given = {
        "validity_weight": validity_weight,
        "coherency_weight": coherency_weight,
        "neighbour_weight": neighbour_weight,
        "slack_weight": slack_weight,
    }
    weights = [None if value is None else _weight(key, value) for key, value in given.items()]
    y = indicators(problem, encoding, slack=handling == "slack")
    penalties = derive_penalties(y, separators, *weights)
    formulation = Formulation(problem, name, mixer, y, penalties, tuple(separators))
    if any(map(is_traced, weights)):
        _ = formulation.ising  # it is kept, so it must not first be made inside a deeper trace
    return formulation


def _weight(name: str, value: object) -> Weight:
    if is_traced(value) or hasattr(value, "shape"):
        array = real_array(value, name)
        if is_traced(array) and not array.ndim:
            return array
        value = array.tolist() if not is_traced(array) else value
    return checked(name, value, float)
