"""A stand-in for IBM Cloud's HTTP endpoints, below the real plugin and SDK.

It checks each circuit against the chip's gates and couplers, and runs it on a state vector.
Jobs belong to one instance. Its state is in files, so that it outlives a client that is killed.
"""

import base64
import json
import re
import time
from pathlib import Path
from urllib.parse import parse_qs, urlparse

import numpy as np
import requests
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeGuadalupeV2

SECRET = "stand-in-api-token"
CRN = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:0::"
SECOND_CRN = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:1::"
CHIPS = {"ibm_sixteen": FakeGuadalupeV2, "ibm_five": FakeFractionalBackend}


class RefusedError(Exception):
    """An HTTP status, and its reason."""


class IbmService:
    def __init__(self, folder, monkeypatch):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.pricing = "paygo"
        self.online = dict.fromkeys(CHIPS, True)
        self.paused, self.retired = set(), set()
        self.rep_delay = 250.0  # µs between shots
        self.quota = {}
        self.on_call = lambda: None  # before every request, and again once a job is made
        self.queues = {"ibm_sixteen": 3, "ibm_five": 9}
        self.fates = {}  # job number -> "QUEUED", "FAILED", "CANCELLED", "TIMEOUT" or "DELETED"
        self.before, self.after = {}, {}  # handler -> hook; an `after` hook may return a status
        monkeypatch.setattr(
            requests.adapters.HTTPAdapter,
            "send",
            lambda adapter, request, **_: self._send(adapter, request),
        )
        monkeypatch.setenv("QISKIT_IBM_TOKEN", SECRET)
        monkeypatch.setenv("QISKIT_IBM_INSTANCE", CRN)
        monkeypatch.setenv("USAGE_DATA_OPT_OUT", "True")

    @property
    def jobs(self):
        return [json.loads(path.read_text()) for path in sorted(self.folder.glob("job-*.json"))]

    def refuse(self, reason):
        def hook():
            raise RefusedError(400, reason)

        self.before["create"] = hook

    def _send(self, adapter, request):
        self.on_call()
        status, answer = self._route(request)
        if status >= 500 and adapter.max_retries.is_retry(request.method, status):
            status, answer = self._route(request)  # as urllib3 would, below this point
        response = requests.Response()
        response.status_code, response.request, response.url = status, request, request.url
        response.headers["Content-Type"] = "application/json"
        response._content = json.dumps(answer).encode()
        return response

    def _route(self, request):
        url = urlparse(request.url)
        for method, pattern, handler in _ROUTES:
            if request.method == method and (match := re.search(f"{pattern}$", url.path)):
                try:
                    self.before.get(handler, lambda: None)()
                    answer = getattr(self, handler)(request, *match.groups())
                except RefusedError as refusal:
                    return refusal.args[0], {"errors": [{"message": refusal.args[1]}]}
                return self.after.get(handler, lambda: None)() or 200, answer
        raise AssertionError(f"The stand-in has no answer to {request.method} {request.url}")

    def token(self, request):
        now = int(time.time())
        parts = [{"alg": "none"}, {"iat": now, "exp": now + 3600}, "signature"]
        encoded = (base64.urlsafe_b64encode(json.dumps(p).encode()).decode() for p in parts)
        return {"access_token": ".".join(part.rstrip("=") for part in encoded)}

    def instances(self, request):
        item = {"tags": [], "service_plan_unique_id": "plan", "doc": {"extensions": {"time": 1}}}
        names = {"ours": CRN, "second": SECOND_CRN}
        return {"items": [item | {"crn": crn, "name": name} for name, crn in names.items()]}

    def plan(self, request):
        return {"metadata": {"pricing": {"type": self.pricing}}}

    def usage(self, request):
        return self.quota

    def backends(self, request):
        states = {name: "online" if on else "offline" for name, on in self.online.items()}
        states |= dict.fromkeys(self.paused, "paused")
        return {
            "devices": [
                {"name": name, "status": {"name": state}, "queue_length": self.queues[name]}
                for name, state in states.items()
                if name not in self.retired
            ]
        }

    def document(self, request, name, kind):
        if name in self.retired:
            raise RefusedError(404, "no such backend")
        chip = CHIPS[name]
        file = chip.conf_filename if kind == "configuration" else chip.props_filename
        ours = {"backend_name": name, "default_rep_delay": self.rep_delay, "max_shots": 5000}
        return json.loads((Path(chip.dirname) / file).read_text()) | ours

    def status(self, request, name):
        status = "paused" if name in self.paused else "active" if self.online[name] else "offline"
        return {"state": self.online[name], "status": status}

    def create(self, request):
        body, number = json.loads(request.body, cls=RuntimeDecoder), len(self.jobs)
        configuration = self.document(request, body["backend"], "configuration")
        assert body["program_id"] == "sampler" and "session_id" not in body
        pubs = [(_checked(pub[0], configuration), None, pub[2]) for pub in body["params"]["pubs"]]
        executions = sum(shots for _, _, shots in pubs)  # `max_shots` is listed but not enforced
        if executions > 10_000_000:
            raise RefusedError(400, "too many executions")
        result = StatevectorSampler(seed=np.random.default_rng(number)).run(pubs).result()
        job = {key: body[key] for key in ("backend", "tags", "cost")} | {
            "id": f"job-{number:04d}",
            "program": {"id": "sampler"},
            "instance": request.headers["Service-CRN"],
            "options": body["params"]["options"],
            "shots": executions,
            "seconds": 2 + int(executions * self.rep_delay / 1e6),
            "gates": [dict(circuit.count_ops()) for circuit, _, _ in pubs],
            "result": json.loads(json.dumps(result, cls=RuntimeEncoder)),
        }
        (self.folder / f"{job['id']}.json").write_text(json.dumps(job))
        self.on_call()
        return {"id": job["id"], "backend": job["backend"]}

    def search(self, request):
        tags = parse_qs(urlparse(request.url).query)["tags"]
        here = (job for job in self.jobs if job["instance"] == request.headers["Service-CRN"])
        found = [self.job(request, job["id"]) for job in here if set(tags) <= set(job["tags"])]
        return {"jobs": found, "count": len(found)}

    def job(self, request, name):
        job, fate = self.jobs[int(name[-4:])], self.fates.get(int(name[-4:]), "COMPLETED")
        if job["instance"] != request.headers["Service-CRN"] or fate == "DELETED":
            raise RefusedError(404, "no such job")
        fate = "TIMEOUT" if job["seconds"] > job["cost"] else fate
        state = {
            "FAILED": {"status": "Failed", "reason": "the fridge warmed up"},
            "TIMEOUT": {"status": "Cancelled", "reason": "RAN TOO LONG", "reason_code": 1305},
        }.get(fate, {"status": fate.title()})
        return {key: job[key] for key in ("id", "backend", "program", "tags")} | {"state": state}

    def results(self, request, name):
        return {} if int(name[-4:]) in self.fates else self.jobs[int(name[-4:])]["result"]

    def metrics(self, request, name):
        return {"usage": {"quantum_seconds": self.jobs[int(name[-4:])]["seconds"]}}


_ROUTES = [
    ("POST", "/identity/token", "token"),
    ("POST", "/resources/search", "instances"),
    ("GET", "/plan", "plan"),
    ("GET", "/instances/usage", "usage"),
    ("GET", "/backends", "backends"),
    ("GET", r"/backends/(\w+)/(configuration|properties)", "document"),
    ("GET", r"/backends/(\w+)/status", "status"),
    ("POST", "/jobs", "create"),
    ("GET", "/jobs", "search"),
    ("GET", r"/jobs/(job-\d+)", "job"),
    ("GET", r"/jobs/(job-\d+)/results", "results"),
    ("GET", r"/jobs/(job-\d+)/metrics", "metrics"),
]


def _checked(circuit, configuration):
    """The circuit on its own qubits alone, once every gate is known to be on the chip."""
    steps = [(step, [circuit.find_bit(q).index for q in step.qubits]) for step in circuit.data]
    used = sorted({qubit for _, on in steps for qubit in on})
    compact = QuantumCircuit(len(used))
    compact.add_register(*circuit.cregs)
    for step, on in steps:
        assert step.name in [*configuration["basis_gates"], "measure"], step.name
        assert len(on) == 1 or on in configuration["coupling_map"]
        assert step.name != "rzz" or 0 <= step.params[0] <= np.pi / 2
        compact.append(step.operation, [used.index(qubit) for qubit in on], step.clbits)
    return compact
