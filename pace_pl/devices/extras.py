"""Optional packages, and the command that installs them."""

from importlib.util import find_spec

from pace_pl.errors import InputError

_MODULES = {
    "ibm": ("pennylane_qiskit", "qiskit_aer", "qiskit_ibm_runtime"),
    "braket": ("braket", "braket.pennylane_plugin"),
    "mitigation": ("mthree",),
}


def installed(extra: str) -> bool:
    return all(find_spec(module) for module in _MODULES[extra])


def install_command(extra: str) -> str:
    return f'pip install "pace-pl[{extra}]"'


def require(extra: str, wanted: str) -> None:
    if not installed(extra):
        raise InputError(f"{wanted} needs the {extra} extra. Run: {install_command(extra)}")
