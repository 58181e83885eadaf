"""Reading a task's result from S3.

The SDK's reader is all or nothing for a program set, and will not open one that was cancelled. It
also scales probabilities to the shots that were asked for, however many ran.
"""

import json
import posixpath
from collections.abc import Sequence
from typing import Any

import numpy as np
from botocore.exceptions import ClientError

from pace_pl.devices.circuits import whole_counts
from pace_pl.simulator.samples import Samples

_GONE = ("NoSuchKey", "NoSuchBucket", "404")


class TaskFiles:
    """`document` is the task's `results.json`, or None if there is none."""

    def __init__(self, session: Any, metadata: dict[str, Any]) -> None:
        self._session, self._metadata = session, metadata
        self._bucket, self._folder = metadata["outputS3Bucket"], metadata["outputS3Directory"]
        self.document, _ = self._open("results.json", self._folder)

    def samples(self, readouts: Sequence[Sequence[int]], shots: int) -> list[Samples | None]:
        """For each circuit, its shots if it has any. `shots` is what each was asked for."""
        if self.document is None:
            return []
        if "programResults" not in self.document:
            ran = min(self._metadata.get("numSuccessfulShots") or shots, shots)
            return [_samples(self.document, readouts[0], ran)]
        self._bucket, folder = self.document.get("s3Location") or (self._bucket, self._folder)
        found = []
        for entry, readout in zip(self.document["programResults"], readouts, strict=False):
            program, own = self._open(entry, folder)
            executables = (program or {}).get("executableResults") or [None]
            found.append(_samples(self._open(executables[0], own)[0] or {}, readout, shots))
        return found

    def _open(self, entry: Any, folder: str) -> tuple[Any, str]:
        """A part of the result, given in place or as a file's name, and the folder that has it."""
        if not isinstance(entry, str):
            return entry, folder
        key = f"{folder}/{entry}"
        try:
            document = json.loads(self._session.retrieve_s3_object_body(self._bucket, key))
        except ClientError as error:
            if error.response["Error"]["Code"] not in _GONE:
                raise
            document = None
        return document, posixpath.dirname(key)


def _samples(result: dict[str, Any], readout: Sequence[int], shots: int) -> Samples | None:
    """Columns in wire order. Braket lists them by qubit, with any that routing passed through."""
    if result.get("measurements"):
        rows = np.array(result["measurements"])
    elif result.get("measurementProbabilities"):
        shares = Samples.from_counts(result["measurementProbabilities"])
        rows = np.repeat(shares.bits, whole_counts(shares, shots), axis=0)
    else:
        return None
    measured = list(result.get("measuredQubits") or sorted(readout))
    return Samples.from_shots(rows[:, [measured.index(qubit) for qubit in readout]])
