"""The errors that pace-pl raises on purpose. Each message names the cause and the fix."""


class PaceError(Exception):
    """Base of every deliberate error."""


class InputError(PaceError, ValueError):
    """A file, argument or circuit cannot be used as given."""


class CapacityError(InputError):
    """The work would not fit in memory or on the device. Raised before anything is spent."""


class TooWideError(CapacityError):
    """A circuit needs `qubits` where the device takes `limit`."""

    def __init__(self, message: str, qubits: int = 0, limit: int = 0) -> None:
        super().__init__(message)
        self.qubits = qubits
        self.limit = limit


class InfeasibleError(PaceError):
    """It is proven that no split meets the rules."""


class JobError(PaceError):
    """A submitted job failed, was cancelled, timed out or could not be reached."""


class PaceWarning(UserWarning):
    """A result stands, with a caveat that the user should read."""
