"""Run `pace-pl` against the Braket stand-in, and die without warning once a job is accepted.

python -m tests.devices.killed_client SERVICE_FOLDER JOBS ARGUMENT...
"""

import os
import sys

import pytest
from pytest_socket import disable_socket

from pace_pl.cli.main import main
from tests.devices.braket_service import BraketService

if __name__ == "__main__":
    disable_socket()
    service = BraketService(sys.argv[1], pytest.MonkeyPatch())
    service.after["CreateQuantumTask"] = lambda: (
        len(service.jobs) == int(sys.argv[2]) and os.kill(os.getpid(), 9)
    )
    main(sys.argv[3:])
