"""Small circuits, their distributions by an independent route, and devices to run them on."""

import numpy as np
import pennylane as qml

from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.jobs.runs import Allowance
from pace_pl.simulator.operations import IsingLayer
from tests.devices.braket_devices import SV1


def qaoa_tape(qubits, edges, layers=1, seed=0):
    rng = np.random.default_rng(seed)
    operations = [qml.Hadamard(wire) for wire in range(qubits)]
    for _ in range(layers):
        fields, couplings = rng.uniform(-2, 2, qubits), rng.uniform(-2, 2, len(edges))
        operations.append(IsingLayer(fields, couplings, wires=range(qubits), edges=edges))
        operations += [qml.RX(rng.uniform(0.5, 1.2), wire) for wire in range(qubits)]
    return qml.tape.QuantumScript(operations)


def basis_tape(bits):
    """A QAOA-shaped circuit that prepares these bits. A "." is a wire with no gate at all."""
    operations = []
    for wire, bit in enumerate(bits):
        if bit != ".":
            turn = np.pi / 2 if bit == "0" else -np.pi / 2
            operations += [qml.Hadamard(wire), qml.RZ(turn, wire), qml.RX(np.pi / 2, wire)]
    return qml.tape.QuantumScript(operations)


def probabilities(tape):
    wires = range(max(tape.wires) + 1)
    measured = qml.tape.QuantumScript(tape.operations, [qml.probs(wires=wires)])
    return qml.execute([measured], qml.device("default.qubit"))[0]


def histogram(samples):
    qubits = samples.bits.shape[1]
    states = samples.bits @ (1 << np.arange(qubits)[::-1])
    return np.bincount(states, samples.shares, minlength=2**qubits)


def distance(samples, tape):
    """Total variation distance from the exact distribution."""
    return np.abs(histogram(samples) - probabilities(tape)).sum() / 2


def commonest(samples):
    return "".join(map(str, samples.bits[samples.counts.argmax()]))


def new_ledger(backend, usd=None):
    return Ledger.create({}, device=backend.name, allowance=Allowance(usd))


def sample(backend, tapes, shots):
    with new_ledger(backend) as ledger:
        return backend.sample(tapes, shots, ledger=ledger)


def interrupt(hooks, step):
    """Press Ctrl-C the next time that a stand-in reaches `step`."""

    def hook():
        del hooks[step]
        raise KeyboardInterrupt

    hooks[step] = hook


def ibm_object(instance=None, use_fractional_gates=False, **options):
    from qiskit_ibm_runtime import QiskitRuntimeService

    service = QiskitRuntimeService(instance=instance)
    chip = service.backend("ibm_five", use_fractional_gates=use_fractional_gates)
    return qml.device("qiskit.remote", wires=3, backend=chip, **options)


def sv1_object(region):
    import boto3
    from braket.aws import AwsSession

    session = AwsSession(boto3.Session(region_name=region))
    return qml.device("braket.aws.qubit", wires=3, device_arn=SV1, aws_session=session)
