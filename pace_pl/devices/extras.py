"""Optional packages, and the command that installs them."""

import os
from importlib import import_module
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


def load_braket(wanted: str) -> None:
    """Import the plugin, and undo its harm: it sets Numba's thread count to -1 for everyone."""
    require("braket", wanted)
    import_module("braket.pennylane_plugin")
    config = import_module("numba").config
    if config.NUMBA_NUM_THREADS < 1:
        default = config.NUMBA_DEFAULT_NUM_THREADS
        config.NUMBA_NUM_THREADS = int(os.environ.get("NUMBA_NUM_THREADS", default))
