"""Braket devices for the stand-in: small capability documents of our own, with made-up prices."""

import networkx as nx

IONQ = "arn:aws:braket:us-east-1::device/qpu/ionq/Forte-Enterprise-1"
RIGETTI = "arn:aws:braket:us-west-1::device/qpu/rigetti/Cepheus-1-108Q"
IQM = "arn:aws:braket:eu-north-1::device/qpu/iqm/Garnet"
AQT = "arn:aws:braket:eu-north-1::device/qpu/aqt/Ibex-Q1"
SV1 = "arn:aws:braket:::device/quantum-simulator/amazon/sv1"
_COMMON = ["x", "h", "rx", "ry", "rz", "cnot", "swap"]


def _header(name):
    return {"braketSchemaHeader": {"name": f"braket.device_schema.{name}", "version": "1"}}


def _lattice(rows, columns):
    """A square lattice whose qubits are numbered from 1."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns), first_label=1)
    links = {str(qubit): [str(other) for other in graph[qubit]] for qubit in graph}
    return {"fullyConnected": False, "connectivityGraph": links}


def _device(arn, provider, schema, paradigm, gates, shots, price, *, program_sets=False):
    action = {
        "braket.ir.openqasm.program": {
            "version": ["1"],
            "actionType": "braket.ir.openqasm.program",
            "supportedOperations": _COMMON + gates,
            "supportedPragmas": ["verbatim"],
            "supportedResultTypes": [
                {"name": "Sample", "observables": ["z"], "minShots": shots[0], "maxShots": shots[1]}
            ],
        }
    }
    if program_sets:
        action["braket.ir.openqasm.program_set"] = {
            "version": ["1"],
            "actionType": "braket.ir.openqasm.program_set",
            "maximumExecutables": 4,
            "maximumTotalShots": 20_000,
        }
    window = {"executionDay": "Everyday", "windowStartHour": "00:00", "windowEndHour": "23:59:59"}
    service = {"executionWindows": [window], "shotsRange": shots, "deviceCost": price}
    capabilities = {"service": service, "action": action, "deviceParameters": {}}
    return {
        "deviceName": arn.rpartition("/")[2],
        "providerName": provider,
        "deviceType": "SIMULATOR" if arn == SV1 else "QPU",
        "deviceStatus": "ONLINE",
        "deviceCapabilities": _header(schema) | capabilities | {"paradigm": paradigm},
    }


def _qpu(arn, provider, qubits, native, connectivity, gates, shots, price):
    vendor = provider.lower()
    paradigm = {
        "qubitCount": qubits,
        "nativeGateSet": native,
        "connectivity": connectivity or {"fullyConnected": True, "connectivityGraph": {}},
    }
    return _device(
        arn,
        provider,
        f"{vendor}.{vendor}_device_capabilities",
        paradigm,
        gates,
        shots,
        price and {"price": price, "unit": "shot"},
        program_sets=bool(connectivity),
    )


DEVICES = {
    IONQ: _qpu(IONQ, "IonQ", 36, ["GPI", "GPI2", "ZZ"], None, ["zz"], [100, 5000], 0.08),
    RIGETTI: _qpu(
        RIGETTI, "Rigetti", 24, ["rx", "rz", "cz"], _lattice(4, 6), ["i"], [10, 9000], 5e-4
    ),
    IQM: _qpu(IQM, "IQM", 20, ["prx", "cz"], _lattice(4, 5), ["i", "zz"], [1, 9000], 0.002),
    AQT: _qpu(AQT, "AQT", 12, ["prx", "xx", "rz"], None, ["xx"], [1, 2000], 0.02),
    SV1: _device(
        SV1,
        "Amazon Braket",
        "simulators.gate_model_simulator_device_capabilities",
        {"qubitCount": 34},
        ["i", "zz"],
        [0, 100_000],
        {"price": 0.075, "unit": "minute"},
    ),
}
# AQT's schema insists on calibration data.
_READING = {"value": 99, "uncertainty": 1}
_CALIBRATION = {
    **dict.fromkeys(["mean_two_qubit_gate_fidelity", "t1_s", "t2_coherence_time_s"], _READING),
    **dict.fromkeys(["single_qubit_gate_duration_micros", "two_qubit_gate_duration_micros"], 1),
    **dict.fromkeys(["spam_fidelity_lower_bound", "readout_time_micros"], 99),
    "single_qubit_gate_fidelity": {},
    "updated_at": "2030-01-01T00:00:00Z",
}
DEVICES[AQT]["deviceCapabilities"] |= {"provider": {"properties": _CALIBRATION}, "standardized": {}}
DEVICES[IONQ]["deviceCapabilities"]["provider"] = _header("ionq.ionq_provider_properties") | {
    "fidelity": {},
    "timing": {},
    "errorMitigation": {
        "braket.device_schema.error_mitigation.debias.Debias": {"minimumShots": 2500}
    },
}
