"""A state of a utility's model as a file: in its own format if that holds it, else as MATPOWER."""

import re
import warnings
from collections import Counter
from contextlib import suppress

import numpy as np
from pypower.idx_bus import VM

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.matpower.source_text import m_file
from pace_pl.grid.io.powsybl.edits import apply_state, hold_exchanges
from pace_pl.grid.io.powsybl.nodes import read_nodes
from pace_pl.grid.io.powsybl.packing import Model, has_profile, zipped
from pace_pl.grid.io.powsybl.powsybl import (
    FORMAT_NAMES,
    allowing_old_columns,
    exported,
    library,
    reason,
)
from pace_pl.grid.io.powsybl.psse import PSSE_KINDS
from pace_pl.grid.io.powsybl.psse_edits import edited_case
from pace_pl.grid.io.powsybl.reading import Opened, open_model, read_tables
from pace_pl.grid.io.powsybl.source import ModelSource
from pace_pl.grid.io.powsybl.states import closed_terminals, matpower_case
from pace_pl.grid.network import Network

_TOLERANCE_MW = 0.1
_TOLERANCE_PU = 1e-3
_URN = re.compile(rb'"urn:uuid:[^"]*"')
# Otherwise what each slack has to make up is read back as a load.
_CGMES_OPTIONS = {"iidm.export.cgmes.export-sv-injections-for-slacks": "false"}


class _NotFaithful(Exception):
    """The file that pypowsybl wrote is not the state that it was given."""


def model_file(
    source: ModelSource, state: Network, stem: str, about: str, *, is_plan: bool
) -> tuple[str, bytes]:
    """A file's name and content. A plan must also solve to the same flows and voltages."""
    kind = source.model.kind
    try:
        with allowing_old_columns():
            model = _written(source, state, stem, is_plan)
    except (library().PyPowsyblError, InputError, _NotFaithful) as error:
        note = (
            f"This state cannot be written as {FORMAT_NAMES[kind]} ({reason(error)}), so it "
            "is a MATPOWER case, with star points as buses and fixed exchanges as loads."
        )
        warnings.warn(f"{stem}.m: {note}", PaceWarning, stacklevel=2)
        header = " ".join(f"{about} {note}".split())
        return f"{stem}.m", m_file(matpower_case(source, state), stem, header).encode()
    if kind == "cgmes":
        return f"{stem}.zip", zipped(model.files, compressed=True)
    return f"{stem}.{kind}", model.content


def _written(source: ModelSource, state: Network, stem: str, is_plan: bool) -> Model:
    """The file is read back before it is trusted."""
    if source.model.kind in PSSE_KINDS:
        model = edited_case(source, state, hold_voltages=is_plan)
    else:
        model = _exported(source, state, stem, is_plan)
    again = open_model(model, stem)
    if is_plan:
        again.solve(stem)
    copy = read_tables(model, again, read_nodes(again.network), "ac").source
    _compare_switching(source, state, copy)
    if is_plan:
        _compare_flows(source, state, copy)
    return model


def _exported(source: ModelSource, state: Network, stem: str, is_plan: bool) -> Model:
    kind = source.model.kind
    opened = open_model(source.model, stem)
    if is_plan:
        opened.solve(stem)
        hold_exchanges(opened.network, source, state)
    apply_state(opened.network, source, state, hold_voltages=is_plan)
    _refresh_results(opened)
    files = exported(
        opened.network, kind, **_CGMES_OPTIONS, **{"iidm.export.cgmes.base-name": stem}
    )
    if kind == "cgmes":
        # A merged model's id has spaces, which no RDF reader accepts in a header.
        files = {n: _URN.sub(lambda urn: urn[0].replace(b" ", b"+"), c) for n, c in files.items()}
        # An export refers to the boundary set, and does not hold it.
        files |= {n: c for n, c in source.model.files.items() if has_profile(c, "Boundary")}
    return Model(kind, files)


def _refresh_results(opened: Opened) -> None:
    """Flows from before the split must not pass as stored ones."""
    lines = opened.network.get_lines(attributes=[])
    if len(lines):
        opened.network.update_lines(lines.assign(p1=np.nan, q1=np.nan, p2=np.nan, q2=np.nan))
    with suppress(InputError):
        opened.solve("the split grid")


def _compare_switching(source: ModelSource, state: Network, copy: ModelSource) -> None:
    present = {*state.numbers.tolist()} & source.labels.buses.keys()
    meant, found = (
        Counter(key for key, _ in closed_terminals(*pair))
        for pair in ((source, state), (copy, copy.solved))
    )
    for part in source.labels.parts.values():
        if not present.isdisjoint(part.shunts) and meant[part.key] != found[part.key]:
            raise _NotFaithful(f"{part.key.strip()} is not switched as it should be")
    running = {key for key, on in zip(copy.unit_keys(), copy.solved.online, strict=True) if on}
    for key, online in zip(source.unit_keys(), state.online, strict=True):
        if online != (key in running):
            raise _NotFaithful(f"{key.strip()} is not switched as it should be")


def _compare_flows(source: ModelSource, state: Network, copy: ModelSource) -> None:
    solved = state.solve()
    if solved is None:
        return
    meant, found = _readings(source, solved), _readings(copy, copy.solved)
    for key, (mw, pu) in meant.items():
        found_mw, found_pu = found.get(key, (np.inf, np.inf))
        if not (abs(mw - found_mw) <= _TOLERANCE_MW and abs(pu - found_pu) <= _TOLERANCE_PU):
            raise _NotFaithful("it solves to other flows or voltages")


def _readings(source: ModelSource, solved: Network) -> dict[str, tuple[float, float]]:
    """Each live line's and transformer's MW, and the mean voltage at its ends."""
    live = solved.part(solved.supplied())
    voltage = dict(zip(live.numbers.tolist(), live.bus[:, VM], strict=True))
    totals: dict[str, tuple[float, float]] = {}
    for branch in source.grid(live, "", "ac").branches:
        if branch.element != "switch":
            key = source.labels.parts[branch.element, branch.index].key
            mw, pu = totals.get(key, (0.0, 0.0))
            totals[key] = (
                mw + branch.flow_mw,
                pu + (voltage[branch.from_bus] + voltage[branch.to_bus]) / 2,
            )
    return totals
