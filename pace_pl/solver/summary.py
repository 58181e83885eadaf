"""A Result as text for a person to read."""

from collections.abc import Iterator, Sequence

from pace_pl.dynamics.findings import word
from pace_pl.solver.records import Findings, Rates
from pace_pl.text import printable, table

_LISTED = 40  # buses or branches shown before the rest is only counted


def summarise(result: Findings) -> str:
    sections = [_verdict(result), _groups(result), _islands(result), _points(result)]
    sections.append(_switching(result))
    if result.dynamics:
        sections.append(map(printable, result.dynamics.lines()))
    if result.training:
        sections.append(_circuit(result))
    if result.control:
        sections.append(_rates(result))
    sections.append(f"Note: {printable(note)}" for note in result.notes)
    return "\n\n".join(text for lines in sections if (text := "\n".join(lines)))


def _verdict(result: Findings) -> Iterator[str]:
    case = printable(result.case)
    if result.status == "infeasible":
        yield f"{case}: no split exists"
        return
    if result.feasible:
        split = f"{len(result.islands)} islands, cut {result.cut_mw:.3f} MW"
        yield f"{case}: feasible, {split}; {_ac_verdict(result)}{_after_the_fault(result)}"
    else:
        yield f"{case}: no feasible split was found"
        yield from (f"  The nearest breaks a rule: {rule}" for rule in result.broken_rules)
    gap = "" if result.gap is None else f", gap {result.gap:.2%}"
    if result.optimum_mw is not None:
        yield f"Proven optimum {result.optimum_mw:.3f} MW{gap}"
    elif result.bound_mw is not None:
        yield f"Optimum not proven in time: lower bound {result.bound_mw:.3f} MW{gap} at most"
    else:
        yield "No certificate: the gap to the optimum is unknown"


def _after_the_fault(result: Findings) -> str:
    if result.dynamics is None:
        return ""
    return f"; {word(result.dynamics.stable_split)} after the fault"


def _ac_verdict(result: Findings) -> str:
    if (lost := result.lost_mw) is None:
        return "no AC check was made"
    points = result.checks_by_point
    verdict = {True: "passes", False: "fails", None: "has had only part of"}[result.checks_passed]
    amount = f"{lost:,.1f} MW of load" if lost >= 1 else f"{lost:.2g} MW of load"
    said = f"{verdict} the AC check and loses {amount if lost else 'no load'}"
    if len(points) > 1:
        said += f" at the worst of {len(points)} operating points"
    if not all(check.converged for checks in points for check in checks):
        said += ", counting all that is in an island with no AC solution"
    return said


def _groups(result: Findings) -> Iterator[str]:
    yield from _bus_lists("Group", result.groups)
    yield from (f"Rule: {printable(rule)}" for rule in result.rules_in_words)


def _bus_lists(noun: str, lists: Sequence[Sequence[int]]) -> Iterator[str]:
    for number, buses in enumerate(lists, 1):
        yield f"{noun} {number}: {' '.join(map(str, buses[:_LISTED]))}{_rest(buses)}"


def _islands(result: Findings) -> Iterator[str]:
    if not result.feasible:
        return
    rows = [
        [k, len(buses), *(f"{x:.1f}" for x in (m.imbalance_mw, m.delta_p_mw, m.delta_q_mvar))]
        for k, (buses, m) in enumerate(zip(result.islands, result.margins, strict=True), 1)
    ]
    headers = ["Island", "Buses", "Imbalance MW", "ΔP MW", "ΔQ MVAr"]
    for row, mw in zip(rows, result.exchange_mw, strict=False):
        row.append(f"{mw:.1f}")
    yield table(headers + ["Export MW"] * bool(result.exchange_mw), rows)
    yield from _bus_lists("Island", result.islands)
    for k, check in enumerate(result.checks, 1):
        yield f"AC check of island {k}: {check.verdict}"


def _points(result: Findings) -> Iterator[str]:
    if not result.points:
        return
    verdicts = {True: "pass", False: "fail", None: "-"}
    rows = [
        [
            f"{number} {point.name}",
            f"{sum(margin.load_mw for margin in point.margins):.1f}",
            f"{point.cut_mw:.3f}",
            f"{min(margin.delta_p_mw for margin in point.margins):.1f}",
            *([f"{max(map(abs, point.exchange_mw)):.1f}"] if point.exchange_mw else []),
            verdicts[point.checks_passed],
        ]
        for number, point in enumerate(result.points, 1)
    ]
    exchange = ["Most exchange MW"] * bool(result.exchange_mw)
    yield table(["Point", "Load MW", "Cut MW", "Least ΔP MW", *exchange, "AC checks"], rows)
    for number, point in enumerate(result.points[1:], 2):
        for k, check in enumerate(point.checks, 1):
            if not check.passed:
                yield f"AC check of island {k} at point {number}: {check.verdict}"


def _switching(result: Findings) -> Iterator[str]:
    if not result.feasible:
        return
    rows = [
        [f"{b.element} {b.index} {b.name}".strip(), b.from_bus, b.to_bus, f"{b.flow_mw:.3f}"]
        for b in result.open_branches[:_LISTED]
    ]
    yield table(["Open", "From", "To", "MW"], rows) + _rest(result.open_branches)


def _rest(items: Sequence[object]) -> str:
    return f" and {len(items) - _LISTED} more (see --json)" if len(items) > _LISTED else ""


def _circuit(result: Findings) -> Iterator[str]:
    settings, simulation = result.settings, result.simulation
    yield (
        f"Circuit: {settings['formulation']}, {result.qubits} qubits, depth {result.layers}, "
        f"{settings['shots']:,} shots, seed {settings['seed']}"
    )
    quality = "exact" if simulation["exact"] else "not exact"
    if not simulation["exact"] and simulation.get("fidelity") is not None:
        quality += f", estimated fidelity {simulation['fidelity']:.3g}"
    yield f"Device: {result.device} ({simulation['method']}; {quality})"
    if result.training and result.training.fidelity is not None:
        yield f"Training: approximate (mps; estimated fidelity {result.training.fidelity:.3g})"
    if compiled := result.compiled:
        yield (
            f"Compiled for {compiled['target']}: depth {compiled['depth']:,}, "
            f"{compiled['two_qubit_gates']:,} two-qubit gates, {compiled['gates']:,} in all"
        )
    seconds = result.seconds
    yield f"Time: {seconds['total']:.1f} s, of which {seconds['device']:.1f} s on the device"


def _rates(result: Findings) -> Iterator[str]:
    def row(name: str, rates: Rates) -> list[str]:
        shares = (
            rates.raw_feasible_rate,
            rates.raw_optimal_rate,
            rates.feasible_rate,
            rates.optimal_rate,
        )
        best = f"{rates.cuts[0][0]:.3f}" if rates.cuts else "-"
        met = (f"{rates.raw_met[rule]:.1%}" for rule in result.raw_met)
        return [name, *met, *("-" if share is None else f"{share:.1%}" for share in shares), best]

    rows = [row("Circuit", result)] + ([row("Random", result.control)] if result.control else [])
    headers = ["Raw feasible", "Raw optimal", "Repaired feasible", "Repaired optimal", "Best MW"]
    yield table(["Shots", *(f"Raw {rule}" for rule in result.raw_met), *headers], rows)
