"""The event of a solve: from its options to the verdict on a split."""

import os
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from pace_pl.dynamics.event import Event
from pace_pl.dynamics.findings import Dynamics
from pace_pl.dynamics.rocof import MaxRocof
from pace_pl.errors import InputError
from pace_pl.grid.model import Groups
from pace_pl.islanding.problem import Problem
from pace_pl.settings import Settings
from pace_pl.solver.journal import Journal

EVENT_OPTIONS = tuple(entry.name for entry in fields(Event))


def event_of(settings: Settings) -> Event | None:
    if settings.dynamics is None:
        return None
    return Event(*(getattr(settings, name) for name in EVENT_OPTIONS))


def with_plain_event(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with an Event's fields among them, and its path made absolute."""
    if isinstance(event := options.get("dynamics"), Event):
        for name in options.keys() & set(EVENT_OPTIONS[1:]):
            raise InputError(f"{name} is given beside an Event, which has its own. Set it there.")
        options = options | vars(event)
    if isinstance(path := options.get("dynamics"), str | os.PathLike):
        options = options | {"dynamics": os.path.abspath(os.path.expanduser(path))}
    return options


def rehearse(problem: Problem, settings: Settings, journal: Journal) -> None:
    """Run the unsplit event now, so that a fault in its files shows before anything is spent."""
    if event := event_of(settings):
        from pace_pl.dynamics.simulation import simulate_event

        with journal.stage("dynamics"):
            simulate_event(problem.points[0], event, progress=journal.progress)


def still_possible(problem: Problem, options: dict[str, Any], journal: Journal) -> dict[str, Any]:
    """Return the options of a resumed run, without an event that can no longer be simulated."""
    try:
        if options.get("dynamics"):
            rehearse(problem, Settings.resolve(**options), journal)
    except InputError as error:
        journal.warn(f"The run resumed without its check of transient stability. {error}")
        return {name: value for name, value in options.items() if name not in EVENT_OPTIONS}
    return options


def survival_test(
    problem: Problem, settings: Settings, journal: Journal
) -> Callable[[Groups], bool] | None:
    """Return a test of whether a split survives the event, or None where there is no event."""
    if (event := event_of(settings)) is None:
        return None
    from pace_pl.dynamics.simulation import simulate_event

    grid = problem.points[0]
    return lambda islands: bool(
        simulate_event(grid, event, islands, progress=journal.progress).stable
    )


def stability(
    problem: Problem, settings: Settings, islands: Groups | None, journal: Journal
) -> Dynamics | None:
    """Return the verdict on the chosen split, or on the whole grid alone where none was found."""
    for rule in problem.rules:
        if isinstance(rule, MaxRocof):
            journal.notes += rule.notes(problem.points[0])
    if (event := event_of(settings)) is None:
        return None
    from pace_pl.dynamics.stability import check_stability

    with journal.stage("dynamics"):
        found = check_stability(problem.points[0], event, islands, progress=journal.progress)
    journal.notes += [note for note in found.notes if note not in journal.notes]
    if len(problem.points) > 1:
        journal.notes.append("The event is simulated at the first operating point only.")
    return found
