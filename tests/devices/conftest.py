import pytest

from pace_pl.devices.backends import remote


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch, socket_disabled):
    """No sockets, a ledger folder of the test's own, and no waiting for a vendor's listing."""
    monkeypatch.setenv("PACE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(remote, "LISTING_DELAY", 0.0)


@pytest.fixture
def braket(tmp_path, monkeypatch):
    pytest.importorskip("braket.pennylane_plugin")
    from tests.devices.braket_service import BraketService

    return BraketService(tmp_path / "braket", monkeypatch)


@pytest.fixture
def ibm(tmp_path, monkeypatch):
    pytest.importorskip("pennylane_qiskit")
    from tests.devices.ibm_service import IbmService

    return IbmService(tmp_path / "ibm", monkeypatch)


@pytest.fixture
def prepare(request):
    """Gives a device string what it needs: its extra, and a stand-in for its service."""

    def service_for(device):
        if "mitigate" in device:
            pytest.importorskip("mthree")
        if device.startswith(("ibm", "qiskit")):
            return request.getfixturevalue("ibm")
        return request.getfixturevalue("braket") if device.startswith("braket") else None

    return service_for
