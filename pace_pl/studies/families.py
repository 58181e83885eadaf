"""Families of cases, and the decay of the gradient variance within each.

A family is one kind of ansatz and loss, at any size. A fit through several would describe none.
"""

import inspect
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from pace_pl.errors import PaceWarning
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.losses import Lagrangian
from pace_pl.qaoa.mixers import BUILT_IN_MIXERS, FunctionMixer, HamiltonianMixer, MixerTerm
from pace_pl.qaoa.parameters import FourierAngles
from pace_pl.settings import Settings
from pace_pl.studies import statistics
from pace_pl.studies.inputs import Case, distinct_labels
from pace_pl.studies.models import Model
from pace_pl.studies.names import EXACT
from pace_pl.tracing import Array

Trait = tuple[str, Hashable]  # its words in a label, and whatever else tells it from another

_PARTS = ("", "_low", "_high", "_intercept")


def family_labels(cases: Sequence[Case | Model], cost: str, settings: Settings) -> list[str]:
    """Return the name of each case's family, such as "XMixer, MultiAngle"."""
    kinds = [tuple(_traits(case, cost, settings)) for case in cases]
    distinct = list(dict.fromkeys(kinds))
    labels = distinct_labels(", ".join(words for words, _ in kind) for kind in distinct)
    return [labels[distinct.index(kind)] for kind in kinds]


def with_decay(data: xr.Dataset, families: Sequence[str]) -> xr.Dataset:
    """Add the fits of `ln variance = a - b·size`: in qubits for each family, and in depth."""
    names = list(dict.fromkeys(families))
    data = data.assign(family=("case", list(families))).assign_coords(family_name=names)
    data["family"].attrs["long_name"] = "kind of ansatz and loss"
    is_member = data["family"] == data["family_name"]
    has_variance = data["variance"].notnull()

    by_family = _fit(data, is_member & has_variance, "qubits", "case")
    is_present = (is_member & has_variance & data["qubits"].notnull()).any("case")
    is_alone = is_present.sum("family_name") <= 1
    alone = [part.where(is_alone).max("family_name") for part in by_family]
    by_depth = _fit(data, has_variance, "layers", "layers")
    fits = (
        ("qubit", "qubits", alone),
        ("depth", "layers", by_depth),
        ("family", "qubits", by_family),
    )
    for name, size, parts in fits:
        for suffix, part in zip(_PARTS, parts, strict=True):
            data[f"{name}_decay{suffix}"] = part
        data[f"{name}_decay"].attrs["long_name"] = f"b in ln(variance) = a - b·{size}"

    if not is_alone.all():
        text = (
            "The cases belong to several families, so qubit_decay is NaN. family_decay has a fit "
            "for each, and family names that of each case."
        )
        _add_note(data, has_variance & ~is_alone, text)
        warnings.warn(f"trainability: {text}", PaceWarning, stacklevel=3)
    return data


def _fit(data: xr.Dataset, chosen: xr.DataArray, size: str, across: str) -> list[xr.DataArray]:
    """Fit the chosen cells along one dimension, and note on them what the fit leaves out."""

    def fit(sizes: np.ndarray, variances: np.ndarray, is_exact: np.ndarray) -> tuple[object, ...]:
        used = statistics.comparable(sizes, variances, is_exact)
        rate, intercept = statistics.decay(sizes[used], variances[used])
        is_dropped = np.isfinite(sizes) & (variances > 0) & ~used
        return *rate, intercept, used & (len(np.unique(sizes[used])) == 2), is_dropped

    *parts, has_two, is_dropped = xr.apply_ufunc(
        fit,
        data[size],
        data["variance"].where(chosen),
        data["status"] == EXACT,
        input_core_dims=[[across]] * 3,
        output_core_dims=[[]] * 4 + [[across]] * 2,
        vectorize=True,
        keep_attrs=False,
    )
    decay = "The decay in " + ("depth" if size == "layers" else size)
    _add_note(data, has_two, f"{decay} rests on only two sizes, so no line is drawn for it.")
    _add_note(data, is_dropped, f"{decay} is fitted to exact cells, and leaves this one out.")
    return [part.transpose(..., "formulation", "layers", missing_dims="ignore") for part in parts]


def _add_note(data: xr.Dataset, cells: xr.DataArray, text: str) -> None:
    notes = data["note"]
    cells = cells.any([dim for dim in cells.dims if dim not in notes.dims])
    data["note"] = notes.where(~cells, (notes.str + f" {text}").str.lstrip())


def _traits(case: Case | Model, cost: str, settings: Settings) -> Iterator[Trait]:
    if isinstance(case, Case):  # the study's settings give every grid the same kind of circuit
        yield "grid with rules" if cost == "objective" and case.problem.rules else "grid", None
    elif case.ansatz is None:
        yield "function", None
    else:
        yield from _ansatz_traits(case.ansatz)
        if cost == "objective":
            weights = _rule_weights(case.subject)
            yield from ((words, weights) for words in _loss_traits(case.subject, settings))


def _ansatz_traits(ansatz: QAOA) -> Iterator[Trait]:
    mixer, parameters = ansatz.mixer, ansatz.parameters
    if isinstance(mixer, HamiltonianMixer):
        # Unequal weights usually come from a graph, and then give a size and not a kind.
        strengths = _distinct(np.abs(mixer.weights))
        name = "mixer " + "+".join(sorted(set(map(_letters, mixer.terms))))
        yield name, strengths if len(strengths) == 1 else None
    elif isinstance(mixer, FunctionMixer):
        yield _function_trait("mixer", mixer.function)
    else:
        own = () if type(mixer) in BUILT_IN_MIXERS else _choices(vars(mixer).values())
        yield type(mixer).__name__, own
    if isinstance(parameters, FourierAngles):
        yield f"FourierAngles({parameters.frequencies})", None
    else:
        yield type(parameters).__name__, _choices(vars(parameters).values())
    if ansatz.start is not None:
        yield _function_trait("start", ansatz.start)


def _loss_traits(loss: object, settings: Settings) -> Iterator[str]:
    source = loss.objective if isinstance(loss, Lagrangian) else settings
    if source.cvar < 1:
        yield f"CVaR {source.cvar:g}" + f" with {source.mean_share:g} mean" * (
            source.mean_share > 0
        )
    if isinstance(loss, Lagrangian):
        if not loss.objective.is_polynomial:
            yield "cost function"
        if loss.is_field.any():
            yield "fields"
        if not loss.is_field.all():
            yield "penalties"
        if not loss.exact:
            yield loss.estimator.name


def _rule_weights(loss: object) -> Hashable:
    if isinstance(loss, Lagrangian) and loss.names:
        return _distinct(loss.multipliers), float(loss.objective.quadratic_penalty)
    return None


def _distinct(values: Array) -> tuple[float, ...]:
    return tuple(np.unique(np.round(values, 12)).tolist())


def _letters(term: MixerTerm) -> str:
    """Return a term's Pauli letters. Z counts once, as controls grow in number with a graph."""
    letters = "".join(sorted(term.word.replace("Z", ""))) + "Z" * ("Z" in term.word)
    return letters or "matrix"


def _function_trait(role: str, function: Callable[..., object]) -> Trait:
    """Tell functions apart by their code, and by the choices that they hold."""
    held: list[object] = []
    while isinstance(function, partial):
        held += [*function.args, *function.keywords.values()]
        function = function.func
    if inspect.isfunction(function):
        held += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        held += inspect.getclosurevars(function).nonlocals.values()
    elif not inspect.isclass(function):
        held += getattr(function, "__dict__", {}).values()
    name = getattr(function, "__name__", type(function).__name__).strip("<>")
    return f"{role} {name}", (getattr(function, "__code__", None), _choices(held))


def _choices(values: Iterable[object]) -> Hashable:
    """Return the values that choose a kind. Whole numbers, arrays and graphs give a size."""
    kinds = (
        value
        for value in values
        if isinstance(value, bool | float | str | type) or inspect.isfunction(value)
    )
    return tuple(getattr(value, "__code__", value) for value in kinds)
