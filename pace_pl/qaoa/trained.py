"""The outcome of a training, and the file that lets another process continue it.

The file is JSON of format 1. It holds numbers and names alone, so loading it runs no code.
"""

import json
import os
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from pace_pl.algebra.ising import Basis, Ising
from pace_pl.errors import InputError, PaceWarning
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.losses import Loss, as_loss
from pace_pl.qaoa.mixers import HamiltonianMixer, Mixer, MixerTerm, ValidMixer, WarmStart, XMixer
from pace_pl.qaoa.parameters import BUILT_IN_PARAMETERS, Params
from pace_pl.qaoa.pytree import Node, PyTree, tracers_in
from pace_pl.simulator.circuit import Site
from pace_pl.storage import read_document, write_atomic
from pace_pl.tracing import Array, namespace

FORMAT = 1
_KIND = "pace-pl training"
Json = Any


class History(NamedTuple):
    """Where each step began, and what it found there. Every array has a first axis of steps."""

    params: Params
    multipliers: Array
    value: Array
    gradient: Params
    violations: Array


class Trained(Node):
    """The outcome of `train`, which `train` can also continue.

    It is a JAX pytree, so `jax.tree.map` picks one run of a batch.

    Attributes:
        params: After the last step.
        multipliers: After their last update.
        history: The `params`, `multipliers`, `value`, `gradient` and `violations` of every step.
        ansatz: With the fields of the final multipliers.
        stopped: Why it ended early: `"callback"`, `"interrupt"` or `"error"`. Otherwise None.

    Example:
        >>> ansatz = pace.QAOA(qml.Z(0))
        >>> trained = pace.train(pace.lagrangian(ansatz), optax.sgd(0.1), ansatz.init(), steps=40)
        >>> @qml.qnode(qml.device("pace.exact"))
        ... def shares():
        ...     trained.circuit()
        ...     return qml.probs()
        >>> shares().round(3).tolist()
        [0.0, 1.0]
    """

    leaves = ("params", "multipliers", "history", "ansatz", "state")
    transient = ("signature", "rule_keys")
    signature: str | None = None  # of the ansatz as it was trained, where it calls a user's code
    rule_keys: tuple[str, ...] = ()

    def __init__(
        self, params: Params, multipliers: Array, history: History, ansatz: QAOA | None
    ) -> None:
        self.params, self.multipliers = params, multipliers
        self.history, self.ansatz = history, ansatz
        # The key and the optimiser's arrays, by name. All are floats, so that `jax.jacobian` takes
        # a whole Trained. A float holds a count, or a 32-bit word of a key, exactly.
        self.state: dict[str, Array] = {}
        self.key_kind: str | None = None  # the generator's name, or None for a raw key
        self.stopped: str | None = None

    def circuit(self) -> None:
        """Queue the trained circuit, in any QNode."""
        if self.ansatz is None:
            raise InputError(
                "This training has no ansatz: its loss was a plain function, or it was saved with "
                "functions of your own, which a file cannot hold. Call your ansatz on "
                "trained.params, or give load_trained the loss."
            )
        if self.signature and self.ansatz.signature(self.params) not in (self.signature, None):
            raise InputError(
                "A value that your mixer, start or Parameters reads has changed since this "
                "training, so the circuit would not be the trained one. In a loop, give each "
                "function its own value, as with functools.partial."
            )
        # Plugins for hardware take NumPy angles.
        tree = (self.ansatz, self.params)
        ansatz, params = tree if tracers_in(tree) else jax.tree.map(np.asarray, tree)
        ansatz(params)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_trained` reads. A crash never leaves half of it."""
        if tracers_in(self):
            raise InputError("A Trained can be saved only outside jit, vmap and grad.")
        document = {
            "format": FORMAT,
            "kind": _KIND,
            "params": _write_tree(self.params),
            "multipliers": _write_array(self.multipliers),
            "history": {name: _write_tree(part) for name, part in self.history._asdict().items()},
            "state": {name: _write_array(part) for name, part in self.state.items()},
            "key_kind": self.key_kind,
            "stopped": self.stopped,
            "ansatz": _write_ansatz(self.ansatz),
            # These are kept even where the ansatz cannot be, to check a loss that is given later.
            "rules": self.rule_keys,
            "signature": self.signature or _signature(self, self.ansatz),
            "hamiltonian": self.ansatz and _write_array(self.ansatz.coefficients),
        }
        try:
            write_atomic(Path(path), json.dumps(document, allow_nan=False) + "\n")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from error

    @property
    def key(self) -> Array:
        """The key that the training began with. Each step's comes from it and the step's number."""
        words = jax.device_put(self.state["key"].astype(np.uint32))
        return jax.random.wrap_key_data(words, impl=self.key_kind) if self.key_kind else words

    def keeping(self, state: PyTree, key: Array, stopped: str | None) -> "Trained":
        """Return a copy that holds what is needed to continue."""
        named = {name: _as_floats(leaf) for name, leaf in (_by_name(state) | {"key": key}).items()}
        kind = str(jax.random.key_impl(key)) if _is_key(key) else None
        return self.replace(state=named, key_kind=kind, stopped=stopped)

    def restored(self, fresh: PyTree) -> PyTree:
        """Return the state that `keeping` was given, in the structure and types of `fresh`."""
        named = _by_name(fresh)
        wanted = {name: np.shape(_as_floats(leaf)) for name, leaf in named.items()}
        if wanted != {name: np.shape(leaf) for name, leaf in self.state.items() if name != "key"}:
            raise InputError(
                "This Trained was made with another kind of optimiser or loss, so its state does "
                "not fit. Continue with the same kinds, or start afresh from trained.params."
            )

        def typed(name: str, like: Array) -> Array:
            if _is_key(like):
                words = jax.device_put(self.state[name].astype(np.uint32))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(like))
            return jax.device_put(self.state[name].astype(jax.numpy.result_type(like)))

        return jax.tree.unflatten(
            jax.tree.structure(fresh), [typed(*item) for item in named.items()]
        )

    def check_fits(self, loss: Loss) -> None:
        """Refuse to continue a batch of runs, or with more, fewer or reordered rules."""
        multipliers = loss.checked(None)
        if np.ndim(self.history.value) != 1:
            raise InputError(
                "This Trained is a batch of runs. Continue it under jax.vmap, or pick one with "
                "jax.tree.map(lambda leaf: leaf[0], trained)."
            )
        if np.shape(multipliers) != np.shape(self.multipliers):
            raise InputError(
                f"This Trained has {np.size(self.multipliers)} multipliers, and the loss has "
                f"{np.size(multipliers)} rules. For another loss, start from trained.params."
            )
        now, before = loss.rule_keys, self.rule_keys
        if any(a != b and a in before and b in now for a, b in zip(now, before, strict=False)):
            raise InputError(
                "The loss has the rules of this Trained in another order, so each would get "
                "another's multiplier. Keep their order, or start from trained.params."
            )

    def __repr__(self) -> str:
        ending = f", stopped by {self.stopped}" if self.stopped else ""
        return f"Trained({self.ansatz!r}, history of shape {np.shape(self.history.value)}{ending})"


def load_trained(path: str | os.PathLike[str], loss: object = None) -> Trained:
    """Read a file that `Trained.save` wrote. It holds only numbers and names, and runs no code.

    Args:
        path: The file.
        loss: The loss that was trained. It is needed only where the ansatz has a start, a mixer or
            a class of params of your own, which the file cannot hold.

    Returns:
        The Trained. Give it to `train` with the same loss and method, to continue exactly.

    Raises:
        InputError: The file is not a whole training, or has the format of a later release.

    Example:
        >>> ansatz = pace.QAOA(qml.Z(0) @ qml.Z(1))
        >>> pace.train(ansatz, optax.adam(0.1), ansatz.init(), steps=20).save("half.json")
        >>> more = pace.train(ansatz, optax.adam(0.1), pace.load_trained("half.json"), steps=20)
        >>> whole = pace.train(ansatz, optax.adam(0.1), ansatz.init(), steps=40)
        >>> bool((more.params == whole.params).all())
        True
    """
    document = read_document(Path(path), _KIND, FORMAT)
    if document.get("kind") != _KIND:
        raise InputError(f"{path} is not a {_KIND}. For the result of a solve, use load_result.")
    given = None if loss is None else as_loss(loss)
    like = given.ansatz.init() if given is not None and given.ansatz is not None else None
    try:
        parts = {name: _read_tree(part, like) for name, part in document["history"].items()}
        params, multipliers = (
            _read_tree(document["params"], like),
            _read_array(document["multipliers"]),
        )
        trained = Trained(params, multipliers, History(**parts), _read_ansatz(document["ansatz"]))
        state = {name: _read_array(part) for name, part in document["state"].items()}
        trained = trained.replace(
            state=state, key_kind=document["key_kind"], stopped=document["stopped"]
        )
        _check_whole(trained)
        trained.rule_keys = tuple(document.get("rules", ()))
        saved = document.get("hamiltonian") and _read_array(document["hamiltonian"])
    except (AttributeError, KeyError, IndexError, TypeError, ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise InputError(f"{path}: {error}") from error
        raise InputError(f"{path} is not a whole {_KIND} ({error!r:.120}).") from error
    if given is None or given.ansatz is None:
        return trained
    trained.check_fits(given)
    ansatz = given.ansatz_at(multipliers)
    assert ansatz is not None
    signature = _signature(trained, ansatz)
    if document.get("signature") not in (None, signature) or not _is_same_cost(ansatz, saved):
        warnings.warn(
            f"{path} was trained on another circuit than that of the loss. trained.circuit() "
            "gives that of the loss, at the saved params.",
            PaceWarning,
            stacklevel=2,
        )
    return trained.replace(ansatz=ansatz, signature=signature)


def _signature(trained: Trained, ansatz: QAOA | None) -> str | None:
    is_one_run = np.ndim(trained.history.value) == 1
    return ansatz.signature(trained.params) if ansatz and is_one_run else None


def _is_same_cost(given: QAOA, coefficients: Array | None) -> bool:
    if coefficients is None:
        return True
    is_same_size = np.shape(coefficients)[-1:] == np.shape(given.coefficients)[-1:]
    return is_same_size and np.allclose(coefficients, given.coefficients, rtol=1e-9, atol=1e-12)


def _check_whole(trained: Trained) -> None:
    runs = np.shape(trained.history.value)
    rows = [leaf.shape[len(runs) - 1 :] for leaf in jax.tree.leaves(trained.params)]
    for part in trained.history.params, trained.history.gradient:
        if [leaf.shape for leaf in jax.tree.leaves(part)] != [runs + row for row in rows]:
            raise ValueError("the history does not match the params")
    if trained.state:
        _ = trained.key


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_floats(leaf: Array) -> Array:
    leaf = jax.random.key_data(leaf) if _is_key(leaf) else leaf
    return namespace(leaf).asarray(leaf).astype(float)


def _by_name(tree: PyTree) -> dict[str, Array]:
    found = jax.tree_util.tree_leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in found}


def _write_array(array: Array) -> Json:
    """JSON has no NaN or infinity, so those are written as text."""
    values = np.asarray(array, float)
    numbers = [x if np.isfinite(x) else str(x) for x in values.ravel().tolist()]
    return {"shape": values.shape, "values": numbers}


def _read_array(stored: Json) -> jax.Array:
    values = np.array([float(value) for value in stored["values"]])
    return jax.device_put(values.reshape(stored["shape"]))


def _write_tree(tree: PyTree) -> Json:
    """Write plain containers as they are, and any other class as the list of its arrays."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None if tree is None else _write_array(tree)
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_write_tree(part) for part in tree]}
    if type(tree) is dict:
        return {"dict": [[_write_label(name), _write_tree(part)] for name, part in tree.items()]}
    return {"class": type(tree).__name__, "leaves": _write_tree(jax.tree.leaves(tree))}


def _read_tree(stored: Json, like: Params) -> PyTree:
    """Read a tree. Classes of the user's own take their structure from `like`."""
    classes = []

    def read(part: Json) -> PyTree:
        if part is None or "values" in part:
            return None if part is None else _read_array(part)
        if "dict" in part:
            return {_read_label(name): read(value) for name, value in part["dict"]}
        if "class" in part:
            classes.append(part["class"])
            return read(part["leaves"])
        return list(map(read, part["list"])) if "list" in part else tuple(map(read, part["tuple"]))

    tree = read(stored)
    if classes and like is None:
        raise InputError(
            f"The params are of the class {classes[0]!s:.60}, which a file cannot hold. Give "
            "load_trained the loss, or an ansatz, whose init() makes such params."
        )
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(tree)) if classes else tree


def _write_label(label: Hashable) -> Json:
    if isinstance(label, tuple):
        return [_write_label(part) for part in label]
    plain = label.item() if isinstance(label, np.generic) else label
    if not isinstance(plain, str | int | float):
        raise InputError(f"A file can hold only names and numbers as labels, not {label!r:.60}.")
    return plain


def _read_label(stored: Json) -> Hashable:
    return tuple(map(_read_label, stored)) if isinstance(stored, list) else stored


def _write_ansatz(ansatz: QAOA | None) -> Json:
    if ansatz is None or ansatz.has_user_code:
        return None
    return {
        "layers": ansatz.layers,
        "wires": _write_label(ansatz.wires),
        "words": ansatz.basis.rows.tolist(),
        "coefficients": _write_array(ansatz.coefficients),
        "present": ansatz.present.tolist(),
        "nonzero": _write_tree(ansatz.nonzero),
        "has_fields": ansatz.has_fields,
        "mixer": _write_mixer(ansatz.mixer),
        "parameters": type(ansatz.parameters).__name__,
        "frequencies": getattr(ansatz.parameters, "frequencies", None),
    }


def _read_ansatz(stored: Json) -> QAOA | None:
    if stored is None:
        return None
    wires = [_read_label(wire) for wire in stored["wires"]]
    basis, _ = Basis.spanning(len(wires), np.array(stored["words"], int))
    kind = {kind.__name__: kind for kind in BUILT_IN_PARAMETERS}[stored["parameters"]]
    parameters = kind(*filter(None, [stored["frequencies"]]))
    coefficients = np.asarray(_read_array(stored["coefficients"]))
    if not len(basis) == coefficients.shape[-1] == len(stored["present"]) + 1:
        raise ValueError("the coefficients do not match the terms")
    blank = Ising(basis, np.zeros(len(basis)))
    return QAOA(blank, stored["layers"], parameters=parameters, wires=wires).replace(
        coefficients=coefficients,
        present=np.array(stored["present"], bool),
        nonzero=_read_tree(stored["nonzero"], None),
        has_fields=bool(stored["has_fields"]),
        mixer=_read_mixer(stored["mixer"]),
    )


def _write_mixer(mixer: Mixer) -> Json:
    if isinstance(mixer, ValidMixer):
        sites = [[site.qubits, bool(site.allows_empty)] for site in mixer.registers]
        return {"kind": "valid", "registers": sites}
    if isinstance(mixer, WarmStart):
        return {"kind": "warm start", "angles": _write_array(mixer.angles)}
    if isinstance(mixer, HamiltonianMixer):
        terms = [[t.qubits, t.word, np.frombuffer(t.entries).tolist()] for t in mixer.terms]
        return {"kind": "hamiltonian", "terms": terms, "weights": _write_array(mixer.weights)}
    return {"kind": "x"}


def _read_mixer(stored: Json) -> Mixer:
    if stored["kind"] == "valid":
        sites = tuple(Site(tuple(qubits), empty) for qubits, empty in stored["registers"])
        return ValidMixer([]).replace(registers=sites)
    if stored["kind"] == "warm start":
        return WarmStart([]).replace(angles=np.asarray(_read_array(stored["angles"])))
    if stored["kind"] == "hamiltonian":
        terms = [
            MixerTerm(tuple(q), w, np.array(e, float).tobytes()) for q, w, e in stored["terms"]
        ]
        return HamiltonianMixer(terms, np.asarray(_read_array(stored["weights"])))
    return {"x": XMixer}[stored["kind"]]()
