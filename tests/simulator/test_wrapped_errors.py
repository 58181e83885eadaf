import jax
import pytest

from pace_pl.errors import CapacityError, InfeasibleError, JobError, PaceError, TooWideError
from pace_pl.simulator.dense.method import Dense
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.unsupported import UnsupportedError
from pace_pl.simulator.wrapped_errors import unwrap_errors
from tests.simulator.circuits import qnode, ramp, random_model

energy = jax.jit(qnode(random_model(4), ExactDevice(method="dense")))


class OwnError(PaceError):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


@pytest.mark.parametrize(
    ("raised", "seen", "message"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt, "^$"),
        (CapacityError("Too big: shrink it."), CapacityError, "^Too big: shrink it.$"),
        (JobError("Two lines:\nInputError: no."), JobError, "^Two lines:\nInputError: no.$"),
        (InfeasibleError("No split."), InfeasibleError, "^No split.$"),
        (TooWideError("Too wide.", 9, 5), TooWideError, "^Too wide.$"),
        (UnsupportedError("run X"), UnsupportedError, "^pace.exact cannot run X.$"),
        (OwnError(1, 2), OwnError, "^1 and 2$"),
        (ZeroDivisionError("a bug"), (RuntimeError, ValueError), "a bug"),
    ],
)
def test_errors_inside_a_compiled_function(raised, seen, message, monkeypatch):
    def fail(*arguments):
        raise raised

    energy(ramp(1)).block_until_ready()
    monkeypatch.setattr(Dense, "expectations", fail)
    with pytest.raises(seen, match=message), unwrap_errors():
        energy(ramp(1)).block_until_ready()
