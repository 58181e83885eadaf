"""H as a linear function of the branch and penalty weights."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from pace_pl.encoding import terms
from pace_pl.encoding.formulation import Formulation
from pace_pl.encoding.ising import Ising


@dataclass(frozen=True, eq=False, repr=False)
class _Widened(Formulation):
    """The same circuit, with a gate on every pair that some weight could couple."""

    coefficients: Ising = field(kw_only=True)

    @property
    def ising(self) -> Ising:
        return self.coefficients


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Coefficients are on the words 1, each Z, and the ZZ of each of `circuit.ising.edges`.

    Row e of `edges` is the word expansion of "edge e of the working graph is cut", which is also
    what H gains, its constant aside, for each MW on that edge. `penalties` holds the same for each
    penalty weight that is in H, after the weight's value.
    """

    circuit: Formulation
    edges: sparse.csr_array
    penalties: dict[str, tuple[float, np.ndarray]]

    @classmethod
    def of(cls, formulation: Formulation) -> "LinearModel":
        y, own = formulation.indicators, formulation.ising
        units = np.eye(len(y.working.edges))
        forms = _penalty_forms(formulation)
        parts = [Ising.from_quadratic(terms.cut(y, unit)) for unit in units]
        parts += [Ising.from_quadratic(form) for _, form in forms.values()]
        pairs = np.unique(np.concatenate([part.edges for part in (own, *parts)]), axis=0)
        table = sparse.vstack([_on_words(part, pairs) for part in parts], format="csr")
        # H_f is the cut less the sum of the weights.
        edges = table[: len(units)] + sparse.csr_array(
            (np.ones(len(units)), (np.arange(len(units)), np.zeros(len(units), int))),
            shape=(len(units), table.shape[1]),
        )
        penalties = {
            name: (value, row)
            for (name, (value, _)), row in zip(
                forms.items(), table[len(units) :].toarray(), strict=True
            )
            if row[1:].any()
        }
        couplings = _on_words(own, pairs).toarray()[0, 1 + own.qubits :]
        widened = _Widened(
            **{name: getattr(formulation, name) for name in Formulation.__dataclass_fields__},
            coefficients=Ising(own.constant, own.fields, pairs, couplings),
        )
        return cls(widened, edges, penalties)


def _penalty_forms(formulation: Formulation) -> dict[str, tuple[float, Any]]:
    """Each node has a validity weight of its own. They move together, and their mean is given."""
    y, weight = formulation.indicators, formulation.penalties
    forms = {
        "coherency_weight": (weight.coherency, terms.coherency(y)),
        "neighbour_weight": (weight.neighbours, terms.neighbours(y)),
    }
    if formulation.mixer == "x":
        mean = float(weight.validity[y.encoded].mean())
        forms["validity_weight"] = (mean, terms.validity(y, np.ones(y.working.nodes)))
    if formulation.uses_slack:
        forms["slack_weight"] = (weight.slack, terms.slack(y))
    return forms


def _on_words(model: Ising, pairs: np.ndarray) -> sparse.csr_array:
    """One row of coefficients. `pairs` are sorted, and hold all of the model's."""
    code = [model.qubits, 1]
    couplings = np.zeros(len(pairs))
    couplings[np.searchsorted(pairs @ code, model.edges @ code)] = model.couplings
    return sparse.csr_array(np.r_[model.constant, model.fields, couplings][None])
