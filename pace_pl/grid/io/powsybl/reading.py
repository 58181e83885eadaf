"""A model opened in pypowsybl, and its tables in whatever state it is."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pypower.idx_bus import PD

from pace_pl.grid.flows import listed
from pace_pl.grid.io.files import as_unicode, decode
from pace_pl.grid.io.powsybl import psse_labels
from pace_pl.grid.io.powsybl.injections import Injections, read_injections
from pace_pl.grid.io.powsybl.links import read_links
from pace_pl.grid.io.powsybl.nodes import Nodes
from pace_pl.grid.io.powsybl.packing import Model
from pace_pl.grid.io.powsybl.powsybl import library, read_network, run_flow
from pace_pl.grid.io.powsybl.psse import PSSE_KINDS, PsseCase, psse_case
from pace_pl.grid.io.powsybl.source import ModelSource
from pace_pl.grid.io.powsybl.tables import build
from pace_pl.grid.network import Network

_EUROPEAN_HERTZ = 50.0
_SKIPPED = re.compile(r"not supported|unsupported|ignored|invalid|missing", re.IGNORECASE)
# Limits and controls carry no power. Whatever it says, pypowsybl does read a line's G.
_HARMLESS = re.compile(r"Limit|Branch G|regulat|control|ControlArea|TieFlow|xtension", re.I)


@dataclass(frozen=True, eq=False)
class Opened:
    """pypowsybl's network of a model, with what must be said about the reading."""

    network: Any
    case: PsseCase | None
    notes: list[str]
    cautions: list[str]

    def solve(self, name: str, *, dc: bool = False) -> set[int]:
        """Returns the synchronous areas that solved."""
        # In PSS/E a unit in service holds its voltage, whatever its output.
        options = {"generatorsWithZeroMwTargetAreNotStarted": "false"} if self.case else {}
        return run_flow(self.network, name, dc=dc, **options)


@dataclass(frozen=True, eq=False)
class Reading:
    """The tables of a whole network. `kept` marks the rows that belong in the grid."""

    nodes: Nodes
    links: pd.DataFrame
    injections: Injections
    source: ModelSource
    kept: np.ndarray


def open_model(model: Model, name: str) -> Opened:
    library(name)
    case = psse_case(model, name) if model.kind in PSSE_KINDS else None
    text = case.text if case else decode(model.content) if model.kind == "uct" else None
    network, complaints = read_network(
        model if text is None else Model(model.kind, {name: text.encode()}), name
    )
    notes = psse_labels.complete_network(network, case) if case else []
    if text is not None and as_unicode(model.content) is None:
        notes.append("Names are read as Windows-1252. If they look wrong, save the file as UTF-8.")
    cautions = []
    if case and (left_out := case.left_out()):
        cautions.append(f"These are not modelled, so flows near them are off: {listed(left_out)}.")
    if skipped := [c for c in complaints if _SKIPPED.search(c) and not _HARMLESS.search(c)]:
        cautions.append(f"pypowsybl left out some of the model: {listed(skipped, 3)}.")
    return Opened(network, case, notes, cautions)


def read_tables(model: Model, opened: Opened, nodes: Nodes, flow: str) -> Reading:
    network, case = opened.network, opened.case
    links, injections = read_links(network, nodes), read_injections(network, nodes)
    if case:
        nodes = replace(nodes, aliases=[])
        psse_labels.label_buses(nodes.buses, case)
        psse_labels.label_links(links)
        psse_labels.label_units(injections.units, case)
    if flow == "stored" and (switches := links.element == "switch").any() and not case:
        sent = network.get_switch_flows(links.key[switches].tolist()).p
        links.loc[switches, ["p1", "p2"]] = np.outer(sent[links.key[switches]], [1, -1])
    if flow == "dc":  # stored voltages may be stale or absent, and AC checks need the set points
        held = injections.units.query("online and regulates and target_pu > 0")
        held = held[held.local | ~(nodes.buses.vm[held.row] > 0).to_numpy()]
        nodes.buses.loc[held.row, "vm"] = held.target_pu.to_numpy()
    whole, labels, generators = build(nodes, links, injections)
    hertz = (case.heading("basfrq", 0) or 60.0) if case else _EUROPEAN_HERTZ
    source = ModelSource(model, whole, generators, labels, hertz)
    return Reading(nodes, links, injections, source, _energised(whole))


def _energised(whole: Network) -> np.ndarray:
    """The rows of the largest piece with a unit, and of any other with both a unit and a load."""
    pieces = whole.pieces()
    powered = np.unique(pieces[whole.supplied()])
    largest = powered[np.argsort(-np.bincount(pieces)[powered], kind="stable")[:1]]
    return np.isin(pieces, [*largest, *np.intersect1d(powered, pieces[whole.bus[:, PD] > 0])])
