"""A stand-in for Amazon Braket, STS and S3, below the real plugin, SDK and boto3.

It checks each program against the device's capabilities, and runs it on Braket's local simulator.
Tasks and their tokens belong to one region of one account. Its state is in files,
so that it outlives a client that is killed.
"""

import io
import json
import re
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlparse

import botocore.session
import numpy as np
from botocore.client import BaseClient
from braket.devices import LocalSimulator
from braket.ir.openqasm import Program

from tests.devices.braket_devices import DEVICES

SECRET = "stand-in-secret-access-key"
_GATE = re.compile(r"(\w+)(?:\((.*)\))? (.*);")
_shared_loader = cache(botocore.session.create_loader)  # or each session parses the API again


class RefusedError(Exception):
    def __init__(self, code, message):
        self.response = {"Error": {"Code": code, "Message": message}, "message": message}


def check(condition, message):
    if not condition:
        raise RefusedError("ValidationException", message)


class BraketService:
    def __init__(self, folder, monkeypatch):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.devices = json.loads(json.dumps(DEVICES))
        # Task number -> "QUEUED", "FAILED" or "CANCELLED"; "PARTIAL" or "STOPPED" for a program
        # set that failed or was cancelled after its first circuit; "GONE" for a deleted result.
        self.fates = {}
        self.shots_run = {}  # task number -> fewer shots than were asked for
        self.account = "000000000000"
        self.may_create_buckets = True
        self.action_bytes = 5 * 2**20
        self.on_call = lambda: None  # before every request, and again once a task is made
        self.before, self.after = {}, {}  # operation -> hook
        self.lists_tasks = True
        self.requests_to_create = 0
        monkeypatch.setattr(BaseClient, "_make_request", self._answer)
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            monkeypatch.setenv(name, str(self.folder / "absent"))
        monkeypatch.setattr(botocore.session, "create_loader", _shared_loader)
        monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        monkeypatch.delenv("AWS_PROFILE", raising=False)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "stand-in-key-id")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)

    @property
    def jobs(self):
        return [json.loads(path.read_text()) for path in sorted(self.folder.glob("task-*.json"))]

    def refuse(self, reason):
        self.before["CreateQuantumTask"] = lambda: check(False, reason)

    def _answer(self, operation, request, context):
        self.region = context["client_region"]
        try:
            self.on_call()
            self.before.get(operation.name, lambda: None)()
            path = unquote(urlparse(request["url"]).path)
            body = request["body"] if operation.service_model.service_name == "braket" else None
            answer = getattr(self, operation.name)(path, json.loads(body or "{}"))
            self.after.get(operation.name, lambda: None)()
        except RefusedError as refusal:
            return SimpleNamespace(status_code=400, headers={}, raw=None), refusal.response
        return SimpleNamespace(status_code=200, headers={}, raw=None), answer

    def GetCallerIdentity(self, path, body):
        return {"Account": self.account}

    def _accept(self, path, body):
        return {}

    PutPublicAccessBlock = PutBucketPolicy = _accept

    def CreateBucket(self, path, body):
        if not self.may_create_buckets:
            raise RefusedError("AccessDenied", "Access Denied")
        return {}

    def HeadBucket(self, path, body):
        if not self.may_create_buckets:
            raise RefusedError("404", "Not Found")
        return {}

    @property
    def _visible(self):
        here = f":{self.region}:{self.account}:"
        return [task for task in self.jobs if here in task["quantumTaskArn"]]

    def GetDevice(self, path, body):
        arn = path.removeprefix("/device/")
        if arn not in self.devices:
            raise RefusedError("ResourceNotFoundException", "no such device")
        device = self.devices[arn]
        return device | {"deviceCapabilities": json.dumps(device["deviceCapabilities"])}

    def SearchDevices(self, path, body):
        return {"devices": [device | {"deviceArn": arn} for arn, device in self.devices.items()]}

    def SearchQuantumTasks(self, path, body):
        return {"quantumTasks": self._visible if self.lists_tasks else []}

    def CreateQuantumTask(self, path, body):
        self.requests_to_create += 1
        jobs = self.jobs
        for task in self._visible:
            if task["clientToken"] == body["clientToken"]:
                return {"quantumTaskArn": task["quantumTaskArn"]}
        device, action = self.devices[body["deviceArn"]], json.loads(body["action"])
        check(device["deviceStatus"] == "ONLINE", "the device is not online")
        check(len(body["action"]) <= self.action_bytes, "the action is too large")
        capabilities = device["deviceCapabilities"]
        programs = action.get("programs", [action])
        if "programs" in action:
            limits = capabilities["action"].get("braket.ir.openqasm.program_set")
            check(limits, "no program sets")
            check(len(programs) <= limits["maximumExecutables"], "too many executables")
            check(body["shots"] <= limits["maximumTotalShots"], "too many shots in all")
        shots, (least, most) = body["shots"] // len(programs), capabilities["service"]["shotsRange"]
        check(least <= shots <= most, "shots out of range")
        if "ionq" in body["deviceArn"] and "associations" not in body:
            gates = len(re.findall(r"^(?!b\[|qubit).* q\[", action["source"], re.MULTILINE))
            check(gates * shots <= 1_000_000, "over the gateshot limit")
            check("ebias" not in body.get("deviceParameters", "") or shots >= 2500, "too few shots")
        runs = [_execute(p["source"], shots, capabilities, len(jobs)) for p in programs]
        arn = f"arn:aws:braket:{self.region}:{self.account}:quantum-task/{len(jobs):04d}"
        task = body | {"quantumTaskArn": arn, "runs": runs}
        (self.folder / f"task-{len(jobs):04d}.json").write_text(json.dumps(task))
        self.on_call()
        return {"quantumTaskArn": arn}

    def _task(self, number):
        return json.loads((self.folder / f"task-{number}.json").read_text())

    def GetQuantumTask(self, path, body):
        task, fate = self._task(path[-4:]), self.fates.get(int(path[-4:]), "COMPLETED")
        if task not in self._visible:
            raise RefusedError("ResourceNotFoundException", "no such task")
        created, first = datetime(2030, 1, 1, tzinfo=UTC), task["shots"] // len(task["runs"])
        status, shots = {
            "PARTIAL": ("FAILED", first),
            "STOPPED": ("CANCELLED", first),
            "GONE": ("COMPLETED", task["shots"]),
            "COMPLETED": ("COMPLETED", self.shots_run.get(int(path[-4:]), task["shots"])),
        }.get(fate, (fate, 0))
        return {
            "quantumTaskArn": task["quantumTaskArn"],
            "status": status,
            "failureReason": "the fridge warmed up",
            "numSuccessfulShots": shots,
            "outputS3Bucket": task["outputS3Bucket"],
            "outputS3Directory": f"tasks/{path[-4:]}",
            "createdAt": created,
            "endedAt": created + timedelta(seconds=2),
            "actionMetadata": {
                "actionType": json.loads(task["action"])["braketSchemaHeader"]["name"]
            },
        }

    def GetObject(self, path, body):
        number, name = re.search(r"tasks/(\d{4})/(.*)", path).groups()
        task, fate = self._task(number), self.fates.get(int(number))
        action = json.loads(task["action"])
        for run in task["runs"]:
            run["measurements"] = run["measurements"][: self.shots_run.get(int(number))]
        if "programs" in action:
            files = _program_set_files(task, action, fate, f"tasks/{number}")
        else:
            files = {"results.json": _single_result(task, action)}
        if fate == "GONE" or name not in files:
            raise RefusedError("NoSuchKey", "The specified key does not exist.")
        return {"Body": io.BytesIO(json.dumps(files[name]).encode())}


def _execute(source, shots, capabilities, seed):
    """Check one OpenQASM program, and sample the qubits that it measures."""
    paradigm, action = (
        capabilities["paradigm"],
        capabilities["action"]["braket.ir.openqasm.program"],
    )
    verbatim = "#pragma braket verbatim" in source
    allowed = paradigm["nativeGateSet"] if verbatim else action["supportedOperations"]
    gates, measured = [], []
    for line in source.splitlines():
        qubits = [int(number) for number in re.findall(r"(?:\$|\bq\[)(\d+)", line)]
        check(not qubits or ("$" in line) == verbatim, "physical qubits go with verbatim boxes")
        if "measure" in line:
            measured += qubits
        elif qubits:
            name, angles, _ = _GATE.fullmatch(line.strip()).groups()
            check(name in [known.lower() for known in allowed], f"{name} is not supported")
            if verbatim:
                _check_native(name, angles, qubits, paradigm["connectivity"]["connectivityGraph"])
            gates.append((f"{name}({angles})" if angles else name, qubits))
    used = sorted({qubit for _, qubits in gates for qubit in qubits})
    check(set(measured) <= set(used) and len(used) <= paradigm["qubitCount"], "bad qubits")
    check(verbatim or used == list(range(len(used))), "qubits must be contiguous")
    lines = [f"{gate} {', '.join(f'q[{used.index(q)}]' for q in on)};" for gate, on in gates]
    compact = "\n".join([f"qubit[{len(used)}] q;", *lines, "#pragma braket result probability"])
    (chances,) = LocalSimulator().run(Program(source=compact), shots=0).result().values
    states = np.random.default_rng(seed).choice(len(chances), shots, p=chances)
    bits = states[:, None] >> np.array([len(used) - 1 - used.index(q) for q in measured]) & 1
    for column, qubit in enumerate(measured):
        decay = capabilities.get("decay", {}).get(str(qubit), 0)  # the stand-in's own readout error
        bits[np.random.default_rng([seed, qubit]).random(shots) < decay, column] = 0
    return {"measurements": bits.tolist(), "measuredQubits": measured}


def _check_native(name, angles, qubits, graph):
    check(all(str(qubit) in graph for qubit in qubits), "no such qubit")
    check(len(qubits) == 1 or str(qubits[1]) in graph[str(qubits[0])], "no such coupler")
    check(name != "rx" or abs(np.sin(2 * float(angles))) < 1e-9, "rx turns by multiples of pi/2")


def _header(name):
    return {"braketSchemaHeader": {"name": f"braket.task_result.{name}", "version": "1"}}


def _single_result(task, action):
    run, additional = task["runs"][0], {"action": action}
    if "ionq" in task["deviceArn"]:  # it reports probabilities, and no single shots
        rows, counts = np.unique(run["measurements"], axis=0, return_counts=True)
        shares = {"".join(map(str, r)): c / counts.sum() for r, c in zip(rows, counts, strict=True)}
        run = {"measurementProbabilities": shares, "measuredQubits": run["measuredQubits"]}
    if "simulator" in task["deviceArn"]:
        additional["simulatorMetadata"] = _header("simulator_metadata") | {"executionDuration": 40}
    metadata = {"id": task["quantumTaskArn"], "shots": task["shots"], "deviceId": task["deviceArn"]}
    return _header("gate_model_task_result") | {
        **run,
        "taskMetadata": _header("task_metadata") | metadata,
        "additionalMetadata": additional,
    }


def _program_set_files(task, action, fate, folder):
    """A file for the task, its metadata, each program, its source and each executable that ran."""
    failure = _header("program_set_executable_failure") | {
        "inputsIndex": 0,
        "failureMetadata": {"failureReason": "lost", "retryable": True, "category": "DEVICE"},
    }
    files, states = {}, []
    for index, (program, run) in enumerate(zip(action["programs"], task["runs"], strict=True)):
        cancelled, failed = index and fate == "STOPPED", index and fate == "PARTIAL"
        files[f"programs/{index}/source.json"] = program
        files[f"programs/{index}/results.json"] = _header("program_result") | {
            "source": "source.json",
            "additionalMetadata": {},
            "executableResults": ["executables/0.json"],
        }
        result = _header("program_set_executable_result") | run | {"inputsIndex": 0}
        if not cancelled:
            files[f"programs/{index}/executables/0.json"] = failure if failed else result
        states.append({"executables": [{"status": "CANCELLED"} if cancelled else {}]})
    files["metadata.json"] = _header("program_set_task_metadata") | {
        "id": task["quantumTaskArn"],
        "deviceId": task["deviceArn"],
        "requestedShots": task["shots"],
        "successfulShots": task["shots"],
        "programMetadata": states,
        "totalFailedExecutables": (fate == "PARTIAL") * (len(states) - 1),
    }
    files["results.json"] = _header("program_set_task_result") | {
        "programResults": [f"programs/{index}/results.json" for index in range(len(states))],
        "taskMetadata": "metadata.json",
        "s3Location": [task["outputS3Bucket"], folder],
    }
    return files
