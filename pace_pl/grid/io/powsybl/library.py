"""Call pypowsybl, and turn its failures and log messages into our errors and notes."""

import io
import logging
import os
import re
import tempfile
import threading
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING

from pace_pl.errors import InputError
from pace_pl.grid.io.archives import ModelFiles, has_profile, zipped

if TYPE_CHECKING:
    from pypowsybl.network import Network as PowsyblNetwork

FORMAT_NAMES = {
    "raw": "PSS/E", "rawx": "PSS/E", "cgmes": "CGMES", "uct": "UCTE",
    "xiidm": "XIIDM", "jiidm": "JIIDM", "biidm": "BIIDM",
}  # fmt: skip

_ADVICE = {
    "cgmes": "Give EQ, SSH and TP of one model together with its boundary files",
    "uct": "Check that its columns are aligned, and save it as UTF-8",
}
_ROUTINE = re.compile(r"Validation|Location of boundaries|Unsupported file format|^null$")
_JAVA_WARNING = re.compile(
    rb"^WARNING: (A restricted method|java\.lang\.System::|Use --enable-native-access"
    rb"|Restricted methods).*\n(\r?\n)?",
    re.MULTILINE,
)
_STDERR = 2
_stderr_lock = threading.Lock()


class _LogCollector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().partition("\n")[0].strip()
        if not _ROUTINE.search(message):
            self.messages.append(message[:200])


@contextmanager
def _captured_log() -> Iterator[list[str]]:
    """Collect pypowsybl's log, which alone says what it skipped and why a file failed."""
    logger, collector = logging.getLogger("powsybl"), _LogCollector()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(collector)
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)
        logger.setLevel(level)
        logger.propagate = propagate


@contextmanager
def allowing_old_columns() -> Iterator[None]:
    """Silence pypowsybl 1.17's deprecation of the columns, such as `target_v`, that 1.16 needs."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Column ".*is deprecated', DeprecationWarning)
        yield


@contextmanager
def _without_java_warnings() -> Iterator[None]:
    """Hold back what is written to standard error, then pass on all but Java's warnings."""
    with _stderr_lock, ExitStack() as stack:
        try:
            stderr = stack.enter_context(open(os.dup(_STDERR), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())
        except OSError:  # standard error is closed, or no folder can be written
            held = None
        if held is None:
            yield
            return
        os.dup2(held.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), _STDERR)
            held.seek(0)
            stderr.write(_JAVA_WARNING.sub(b"", held.read()))


@cache
def _load_native_solver() -> None:
    """Run a tiny power flow, so that pypowsybl loads its sparse solver without a warning.

    From pypowsybl 1.17, Java warns once about that native library. It writes straight to the
    process's standard error, past Python's logging, and no option turns it off.
    """
    powsybl = library()
    with _captured_log(), _without_java_warnings(), suppress(powsybl.PyPowsyblError):
        powsybl.loadflow.run_dc(powsybl.network.create_ieee9())


def library(name: str = "This grid") -> ModuleType:
    """Import pypowsybl, or say that it is needed to read `name`."""
    try:
        with _captured_log():
            import pypowsybl
    except ImportError as error:
        raise InputError(
            f"{name} is read by pypowsybl, which is not installed. "
            "Install it with: pip install 'pace-pl[formats]'"
        ) from error
    return pypowsybl


def read_network(model: ModelFiles, name: str) -> tuple["PowsyblNetwork", list[str]]:
    """Return pypowsybl's network, and the warnings that it logged while reading."""
    powsybl = library(name)
    files = model.files if model.kind == "cgmes" else {f"grid.{model.kind}": model.content}
    with _captured_log() as messages:
        try:
            stream = io.BytesIO(zipped(files))
            network = powsybl.network.load_from_binary_buffer(stream)
        except powsybl.PyPowsyblError as error:
            causes = dict.fromkeys(
                [reason(error), *(messages[-3:] if model.kind != "cgmes" else ())]
            )
            raise InputError(
                f"{name} cannot be read as {FORMAT_NAMES[model.kind]}: {'; '.join(causes)}. "
                f"{_ADVICE.get(model.kind, 'Correct it, or export it again')}."
            ) from error
    if strays := [message for message in messages if "bus not found" in message.lower()]:
        raise InputError(
            f"{name} names a bus that is not in its bus table: {strays[0].partition(', ...')[0]}. "
            "Add the bus or correct the record."
        )
    # Without that profile, pypowsybl sets every load of a CGMES model to zero.
    lacks_state = model.kind == "cgmes" and not any(
        has_profile(content, "SteadyStateHypothesis") for content in files.values()
    )
    if lacks_state or network.get_validation_level().name != "STEADY_STATE_HYPOTHESIS":
        raise InputError(
            f"{name} describes equipment, but not all its loads and set points. "
            "Add them: in CGMES, they are the SSH profile."
        )
    return network, messages


def exported(network: "PowsyblNetwork", kind: str, **options: str) -> dict[str, bytes]:
    with _captured_log():
        stream = network.save_to_binary_buffer(FORMAT_NAMES[kind], options)
    with zipfile.ZipFile(stream) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def reason(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return re.sub(r"\b(?:[a-z]+\.)+\w+(?:Exception|Error): ", "", first_line)[:300].rstrip(".")


def run_flow(network: "PowsyblNetwork", name: str, *, dc: bool, **options: str) -> set[int]:
    """Solve in place, with one slack to an area and no limits. Return the areas that solved."""
    powsybl = library()
    _load_native_solver()
    flows = powsybl.loadflow
    options |= {"newtonRaphsonConvEpsPerEq": "1e-7", "maxNewtonRaphsonIterations": "30"}
    if len(network.get_dc_nodes()):
        options["acDcNetwork"] = "true"
    starts = ["PREVIOUS_VALUES", "DC_VALUES", "UNIFORM_VALUES"]
    if dc or not (network.get_buses().v_mag > 0).all():
        starts = starts[2 if dc else 1 :]
    solved: set[int] = set()
    for start in starts:
        parameters = flows.Parameters(
            voltage_init_mode=getattr(flows.VoltageInitMode, start),
            distributed_slack=False,
            use_reactive_limits=False,
            component_mode=flows.ComponentMode.ALL_CONNECTED,
            provider_parameters=options,
        )
        try:
            with _captured_log():
                results = (flows.run_dc if dc else flows.run_ac)(network, parameters)
        except powsybl.PyPowsyblError as error:
            if start != starts[-1]:
                continue
            raise InputError(
                f"pypowsybl cannot solve {name}: {reason(error)}. Correct the model, or use "
                "--flow stored for flows saved in it."
            ) from error
        status = {result.synchronous_component_num: result.status.name for result in results}
        solved |= {area for area in status if status[area] == "CONVERGED"}
        if {*status.values()} <= {"CONVERGED", "NO_CALCULATION"}:
            break
    return solved


def set_slacks(network: "PowsyblNetwork", units: list[str]) -> None:
    """Make these units the slacks, in place of any others. A voltage level can hold only one."""
    network.remove_extensions("slackTerminal", [*network.get_extensions("slackTerminal").index])
    levels = network.get_injections().voltage_level_id[units].drop_duplicates()
    network.create_extensions(
        "slackTerminal", voltage_level_id=[*levels], element_id=[*levels.index]
    )
