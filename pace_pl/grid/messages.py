"""List the choices of power flow, and word the messages that all formats share."""

from collections.abc import Sequence

from pace_pl.errors import InputError

FLOW_CHOICES = ("ac", "dc", "stored")
FLOW_NOTES = {
    "ac": (),
    "dc": ("Weights come from a DC power flow, which neglects losses and reactive power.",),
    "stored": ("Weights are the flows stored in the model. They were not checked or recomputed.",),
}
DC_LINE_NOTE = (
    "DC lines keep their scheduled transfer. They do not hold islands in step, so they are not "
    "part of the cut, of an island's connectivity or of the switching list."
)


def no_solution(name: str, flow: str, pieces: int) -> InputError:
    cause = (
        f"The grid is already in {pieces} pieces: reconnect them, or keep only one"
        if pieces > 1
        else "Check its loads, set points and impedances"
    )
    if flow == "dc":
        return InputError(f"The DC power flow of {name} has no solution. {cause}.")
    return InputError(
        f"The AC power flow of {name} does not converge. {cause}. Or choose other weights: "
        '--flow dc for a DC power flow, or --flow stored for flows saved in the file (flow="dc" '
        'or flow="stored" in Python).'
    )


def no_stored_flows(name: str) -> InputError:
    return InputError(
        f"{name} stores no complete set of branch flows. Save it after a power flow, "
        "or use --flow ac or --flow dc."
    )


def listed(items: Sequence[object], most: int = 8) -> str:
    """Join the first few items for a message, and count the rest."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def slack_note(buses: Sequence[int]) -> str:
    return f"A slack bus is missing, so bus {listed(buses)} is used."


def megawatts(value: float) -> str:
    digits = f"{value:,.1f}".removesuffix(".0") if abs(value) >= 1 else f"{value + 0.0:.2g}"
    return f"{digits} MW"
