"""Errors and text that come from a plugin or a vendor's SDK."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from pace_pl.devices.names import SECRET_NAME
from pace_pl.errors import PaceError


@contextmanager
def foreign_errors(kind: type[PaceError], doing: str, advice: str) -> Iterator[None]:
    """Turn whatever an SDK raises into one of our errors, with no credential in its text."""
    try:
        yield
    except PaceError:
        raise
    except Exception as error:  # the SDKs' errors share no base class
        cause = scrubbed(f"{type(error).__name__}: {error}").rstrip(". ")
        raise kind(f"{doing} ({cause}). {advice}") from None


def scrubbed(text: str) -> str:
    """Text from a vendor, without credentials that it may have echoed."""
    for name, value in os.environ.items():
        if SECRET_NAME.search(name) and len(value) >= 8:
            text = text.replace(value, "***")
    text = re.sub(r"(?<=://)[^/\s@]+@", "***@", text)
    return re.sub(r"(?i)(bearer |apikey[ =]|security-token:|credential=)[^\s,']+", r"\1***", text)
