"""Vendors' SDKs and plugins: whether they are installed, and their errors and options."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from pace_pl.errors import InputError, PaceError

# It matches the name of a device option or an environment variable that holds a credential.
SECRET_NAME = re.compile(r"token|key|secret|password|credential", re.IGNORECASE)


_MODULES = {
    "ibm": ("pennylane_qiskit", "qiskit_aer", "qiskit_ibm_runtime"),
    "braket": ("braket", "braket.pennylane_plugin"),
    "mitigation": ("mthree",),
}


def installed(extra: str) -> bool:
    """Return whether the packages of an extra, such as `ibm`, are installed."""
    return all(find_spec(module) for module in _MODULES[extra])


def install_command(extra: str) -> str:
    return f'pip install "pace-pl[{extra}]"'


def require(extra: str, wanted: str) -> None:
    """Raise unless the extra is installed. `wanted` names what needs it."""
    if not installed(extra):
        raise InputError(f"{wanted} needs the {extra} extra. Run: {install_command(extra)}")


@contextmanager
def sdk_errors(kind: type[PaceError], doing: str, advice: str) -> Iterator[None]:
    """Turn whatever an SDK raises into one of our errors, with no credential in its text."""
    try:
        yield
    except PaceError:
        raise
    except Exception as error:  # the SDKs' errors share no base class
        cause = without_credentials(f"{type(error).__name__}: {error}").rstrip(". ")
        raise kind(f"{doing} ({cause}). {advice}") from None


def without_credentials(text: str) -> str:
    """Return text from a vendor, with any credential that it repeats masked."""
    for name, value in os.environ.items():
        if SECRET_NAME.search(name) and len(value) >= 8:
            text = text.replace(value, "***")
    text = re.sub(r"(?<=://)[^/\s@]+@", "***@", text)
    return re.sub(r"(?i)(bearer |apikey[ =]|security-token:|credential=)[^\s,']+", r"\1***", text)


def refuse_options(plugin: str, names: Collection[str]) -> None:
    """Raise for options of a user's device object that pace-pl cannot apply."""
    if names:
        raise InputError(
            f"pace-pl compiles and sends the circuits of this {plugin} device itself, and cannot "
            f"apply its {', '.join(names)}. Make the device without that."
        )
