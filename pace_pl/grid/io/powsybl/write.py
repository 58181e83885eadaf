"""Write a state of a utility's model in its own format, or as MATPOWER if that fails."""

import re
import warnings
from collections import Counter
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pypower.idx_bus import BASE_KV, BUS_TYPE, PQ, VM
from pypower.idx_gen import PG, QG, VG

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.archives import ModelFiles, has_profile, zipped
from pace_pl.grid.io.matpower.write import PLAN_TITLE, SPLIT_TITLE, m_file
from pace_pl.grid.io.powsybl.elements import read_nodes
from pace_pl.grid.io.powsybl.library import (
    FORMAT_NAMES,
    allowing_old_columns,
    exported,
    library,
    reason,
    set_slacks,
)
from pace_pl.grid.io.powsybl.network import (
    SolvedModel,
    closed_terminals,
    load_factors,
    matpower_case,
    open_terminals,
)
from pace_pl.grid.io.powsybl.psse import edited_case
from pace_pl.grid.io.powsybl.reading import OpenModel, open_model, read_tables
from pace_pl.grid.io.psse.case import PSSE_KINDS
from pace_pl.grid.network import Network

if TYPE_CHECKING:
    from pypowsybl.network import Network as PowsyblNetwork

_TOLERANCE_MW = 0.1
_TOLERANCE_PU = 1e-3
_URN = re.compile(rb'"urn:uuid:[^"]*"')
# Otherwise what each slack has to make up is read back as a load.
_CGMES_OPTIONS = {"iidm.export.cgmes.export-sv-injections-for-slacks": "false"}
_TABLES = {
    "line": "lines", "tie_line": "tie_lines", "trafo": "2_windings_transformers",
    "trafo3w": "3_windings_transformers", "gen": "generators", "storage": "batteries",
}  # fmt: skip
_SLIGHT_MW = 1e-3


class _ReadBackError(Exception):
    """The file that pypowsybl wrote is not the state that it was given."""


def model_file(
    source: SolvedModel, state: Network, stem: str, *, is_plan: bool
) -> tuple[str, bytes]:
    """Return a file's name and content. A plan must read back with the same flows and voltages."""
    kind = source.model.kind
    try:
        with allowing_old_columns():
            model = _written(source, state, stem, is_plan)
    except (library().PyPowsyblError, InputError, _ReadBackError) as error:
        note = (
            f"This state cannot be written as {FORMAT_NAMES[kind]} ({reason(error)}), so it "
            "is a MATPOWER case, with star points as buses and fixed exchanges as loads."
        )
        warnings.warn(f"{stem}.m: {note}", PaceWarning, stacklevel=2)
        header = " ".join(f"{PLAN_TITLE if is_plan else SPLIT_TITLE} {note}".split())
        return f"{stem}.m", m_file(matpower_case(source, state), stem, header).encode()
    if kind == "cgmes":
        return f"{stem}.zip", zipped(model.files, compressed=True)
    return f"{stem}.{kind}", model.content


def _written(source: SolvedModel, state: Network, stem: str, is_plan: bool) -> ModelFiles:
    """Write the state, and read it back as a check."""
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


def _exported(source: SolvedModel, state: Network, stem: str, is_plan: bool) -> ModelFiles:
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
    return ModelFiles(kind, files)


def _refresh_results(opened: OpenModel) -> None:
    """Replace the flows from before the split, so that they do not pass as stored ones."""
    lines = opened.network.get_lines(attributes=[])
    if len(lines):
        opened.network.update_lines(lines.assign(p1=np.nan, q1=np.nan, p2=np.nan, q2=np.nan))
    with suppress(InputError):
        opened.solve("the split grid")


def _compare_switching(source: SolvedModel, state: Network, copy: SolvedModel) -> None:
    present = {*state.numbers.tolist()} & source.labels.buses.keys()
    meant, found = (
        Counter(key for key, _ in closed_terminals(*pair))
        for pair in ((source, state), (copy, copy.solved))
    )
    for part in source.labels.parts.values():
        if not present.isdisjoint(part.shunts) and meant[part.key] != found[part.key]:
            raise _ReadBackError(f"{part.key.strip()} is not switched as it should be")
    running = {key for key, on in zip(copy.unit_keys(), copy.solved.online, strict=True) if on}
    for key, online in zip(source.unit_keys(), state.online, strict=True):
        if online != (key in running):
            raise _ReadBackError(f"{key.strip()} is not switched as it should be")


def _compare_flows(source: SolvedModel, state: Network, copy: SolvedModel) -> None:
    solved = state.solve()
    if solved is None:
        return
    meant, found = _flows_and_voltages(source, solved), _flows_and_voltages(copy, copy.solved)
    for key, (mw, pu) in meant.items():
        found_mw, found_pu = found.get(key, (np.inf, np.inf))
        if not (abs(mw - found_mw) <= _TOLERANCE_MW and abs(pu - found_pu) <= _TOLERANCE_PU):
            raise _ReadBackError("it solves to other flows or voltages")


def _flows_and_voltages(source: SolvedModel, solved: Network) -> dict[str, tuple[float, float]]:
    """Return each live line's and transformer's MW, and the mean voltage at its ends."""
    live = solved.part(solved.supplied())
    voltage = dict(zip(live.numbers.tolist(), live.bus[:, VM], strict=True))
    totals: dict[str, tuple[float, float]] = {}
    for branch in source.in_state(live).branches()[0]:
        if branch.element != "switch":
            key = source.labels.parts[branch.element, branch.index].key
            mw, pu = totals.get(key, (0.0, 0.0))
            totals[key] = (
                mw + branch.flow_mw,
                pu + (voltage[branch.from_bus] + voltage[branch.to_bus]) / 2,
            )
    return totals


def apply_state(
    network: "PowsyblNetwork", source: SolvedModel, state: Network, *, hold_voltages: bool
) -> None:
    """Put `network` in `state`. With `hold_voltages`, each regulating unit holds its own bus."""
    # Switching comes last, since it can rename the nodes by which the rest finds its buses.
    _scale_loads(network, source, state)
    _hold_imbalance(network, source, state)
    _set_units(network, source, state, hold_voltages)
    keys = source.unit_keys()
    set_slacks(network, [keys[row] for row in state.slack_units()])
    for unit, key, online in zip(source.generators, keys, state.online, strict=True):
        if not online:
            _update(network, unit.element, id=key, connected=False)
    _open_branches(network, source, state)


def hold_exchanges(network: "PowsyblNetwork", source: SolvedModel, state: Network) -> None:
    """Make borders, converters and SVCs keep their solved output at `state`'s voltages."""
    kv = dict(zip(state.numbers.tolist(), state.bus[:, VM] * state.bus[:, BASE_KV], strict=True))

    def planned_kv(nodes: pd.Series) -> pd.Series:
        return nodes.map(source.labels.bus_of_node).map(kv).astype(float)

    for kind in ("static_var_compensators", "vsc_converter_stations"):
        table = getattr(network, f"get_{kind}")(all_attributes=True)
        targets = planned_kv(table.regulated_bus_breaker_bus_id).dropna()
        if len(targets):
            getattr(network, f"update_{kind}")(targets.to_frame("target_v"))
    lines = network.get_boundary_lines(all_attributes=True).query("connected and not paired")
    lines = lines.assign(kv=planned_kv(lines.bus_breaker_bus_id)).dropna(subset=["kv", "p", "q"])
    if len(lines):
        before = network.get_buses().v_mag[lines.bus_id].to_numpy()
        change = _delivered(lines, lines.kv.to_numpy()) - _delivered(lines, before)
        network.update_boundary_lines(lines[["p0", "q0"]] + np.c_[change.real, change.imag])


def _delivered(lines: pd.DataFrame, kv: np.ndarray) -> np.ndarray:
    """The MVA that reach the far end of each boundary line, at this voltage of its bus."""
    current = (lines.p - 1j * lines.q) / kv - (lines.g + 1j * lines.b) * kv
    return ((kv - (lines.r + 1j * lines.x) * current) * np.conj(current)).to_numpy()


def _update(network: "PowsyblNetwork", element: str, **values: object) -> None:
    getattr(network, f"update_{_TABLES[element]}")(**values)


def _scale_loads(network: "PowsyblNetwork", source: SolvedModel, state: Network) -> None:
    factors = load_factors(source, state)
    batteries = network.get_batteries(all_attributes=True).query("target_p < 0")
    for table, columns, update in (
        (network.get_loads(all_attributes=True), ["p0", "q0"], network.update_loads),
        (batteries, ["target_p", "target_q"], network.update_batteries),
    ):
        scale = table.bus_breaker_bus_id.map(source.labels.bus_of_node).map(factors).fillna(1.0)
        if (changed := table.connected & (scale != 1)).any():
            update(table.loc[changed, columns].mul(scale[changed], axis=0))


def _hold_imbalance(network: "PowsyblNetwork", source: SolvedModel, state: Network) -> None:
    """Turn the power left at a slack with no unit into a load, as the new slacks are units."""
    for number, mw in source.imbalance.items():
        if abs(mw) > _SLIGHT_MW and number in state.numbers:
            library().network.create_load_bay(
                network, id=f"imbalance-{number}", p0=-mw, q0=0.0, position_order=2**30 + number,
                bus_or_busbar_section_id=source.labels.buses[number].id,
            )  # fmt: skip


def _set_units(
    network: "PowsyblNetwork", source: SolvedModel, state: Network, hold_voltages: bool
) -> None:
    at = state.unit_buses
    units = pd.DataFrame(
        {
            "element": [unit.element for unit in source.generators],
            "target_p": state.gen[:, PG],
            "target_q": state.gen[:, QG],
            "target_v": state.gen[:, VG] * state.bus[at, BASE_KV],
            "piece": state.pieces()[at],
            "holds": state.bus[at, BUS_TYPE] != PQ,
            "slack": np.isin(np.arange(len(at)), state.slack_units()),
        },
        index=pd.Index(source.unit_keys(), name="id"),
    )[state.online]
    for element, group in units.groupby("element"):
        _update(network, element, df=group[["target_p", "target_q"]])
    units = units[units.element == "gen"]
    given = network.get_generators(all_attributes=True).loc[units.index]
    piece_of = dict(zip(state.numbers.tolist(), state.pieces(), strict=True))
    regulated = given.regulated_bus_breaker_bus_id.map(source.labels.bus_of_node).map(piece_of)
    # No unit can hold the voltage of a bus in another island, and a slack must hold one.
    moved = given.voltage_regulator_on & units.holds & (hold_voltages | (regulated != units.piece))
    local = units[moved | (units.slack & ~given.voltage_regulator_on)]
    if len(local):
        _regulate_own_bus(network, local.target_v, has_local_targets="local_target_v" in given)


def _regulate_own_bus(network: "PowsyblNetwork", kv: pd.Series, *, has_local_targets: bool) -> None:
    """Make each generator in the index of `kv` hold its own bus at that voltage.

    From pypowsybl 1.17, a generator has one target for its own bus and another for a remote one,
    and `target_v` sets whichever is in use. Every update must leave a valid generator, so the
    regulator is off while it is changed.
    """
    steps: dict[str, object] = (
        {
            "regulating": False,
            "local_target_v": kv,
            "regulation_mode": "VOLTAGE",
            "regulated_element_id": kv.index,
        }
        if has_local_targets
        else {"target_v": kv, "regulated_element_id": kv.index}
    )
    for column, values in (*steps.items(), ("voltage_regulator_on", True)):
        network.update_generators(pd.DataFrame({column: values}, index=kv.index))


def _open_branches(network: "PowsyblNetwork", source: SolvedModel, state: Network) -> None:
    for element, part, buses in open_terminals(source, state):
        if element == "switch":
            network.update_switches(id=part.key, open=True)
        else:
            sides = [part.windings[bus].position for bus in buses] if part.windings else [1, 2]
            _update(network, element, id=part.key, **{f"connected{side}": False for side in sides})
