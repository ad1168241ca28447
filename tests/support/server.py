"""A real `widecov serve` process on loopback, for tests and benchmarks."""

import atexit
import contextlib
import itertools
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil

from widecov.runtime.machine import available_cores

_PORTS = range(15_000, 29_000)  # below those that the system hands out
_PORTS_PER_BLOCK = 200


def _own_ports():
    """Cycle through a block of ports that no other test process on this machine will use.

    The claim is a UDP socket on the block's first port, which the system frees when we end.
    """
    for first in _PORTS[::_PORTS_PER_BLOCK]:
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", first))
        except OSError:
            claim.close()
        else:
            atexit.register(claim.close)
            yield from itertools.cycle(range(first, first + _PORTS_PER_BLOCK))


_ports = _own_ports()


def free_port():
    for port in itertools.islice(_ports, _PORTS_PER_BLOCK):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port is free")


def eventually(condition, seconds=90, step=None):
    """The condition's first true value. The deadline only guards against a hang.

    Without a `step`, it looks often at first and seldom later, since each look takes some work.
    """
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        assert waited < seconds, "the condition never held"
        time.sleep(step or min(0.02 + waited / 10, 0.25))
    return value


def await_port(process, port):
    def listens():
        assert process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    eventually(listens)


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def stopped(process):
    """Frozen by SIGSTOP, as by a debugger, a paused machine or heavy swapping."""
    process.suspend()
    try:
        yield
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.resume()


def seconds_used(process):
    """Its processor time, which measures its work however busy the machine is."""
    return sum(process.cpu_times()[:2])


def await_work(process, seconds):
    """Wait until the process has used that much more processor time."""
    enough = seconds_used(process) + seconds
    eventually(lambda: seconds_used(process) >= enough, step=0.01)


def stands_still(process, seconds=0.3):
    """Whether it does no work for a while, and is not merely waiting for a core."""
    before = seconds_used(process)
    time.sleep(seconds)
    return process.status() != psutil.STATUS_RUNNING and seconds_used(process) == before


class Server:
    """A running server. `settings` are environment variables without their prefix.

    A `fresh` one and its workers are new interpreters, for tests of start-up or of memory.
    """

    cores = available_cores()
    forker = None  # the tests set one, which starts a plain server sooner

    def __init__(
        self, folder, workers=1, command=None, wrapper=(), port=None, fresh=False, **settings
    ):
        self.folder, self.port = Path(folder), port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.folder.mkdir(exist_ok=True)
        self.log = self.folder / f"{self.port}.log"
        environment = {k: v for k, v in os.environ.items() if not k.startswith("WIDECOV_")}
        settings = {"data_dir": self.folder / "data", **settings}
        environment |= {
            f"WIDECOV_{key.upper()}": str(value)
            for key, value in settings.items()
            if value is not None
        }
        is_plain = not (fresh or wrapper or workers > 1) and (
            not command or command[0] == "widecov"
        )
        command = [
            *(command or ["widecov", "serve", "--workers", str(workers)]),
            "--port",
            str(self.port),
        ]
        with self.log.open("ab") as log:
            if self.forker and is_plain:
                self.popen = self.forker.start(command[1:], environment, log, log)
            else:
                command = [*wrapper, sys.executable, "-m", *command]
                # Among tests it gets a session, as a forked one does, or its workers would starve.
                options = {"env": environment, "start_new_session": bool(self.forker)}
                self.popen = subprocess.Popen(command, stdout=log, stderr=log, **options)
        self.process = psutil.Process(self.popen.pid)
        # Plain HTTP needs no certificates, and loading them is slow.
        self.http = httpx.Client(base_url=self.url, timeout=300, trust_env=False, verify=False)
        eventually(self._answers)

    def _answers(self):
        assert self.popen.poll() is None, self.log.read_text()
        with contextlib.suppress(httpx.TransportError):
            return self.http.get("/healthz").is_success

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        self.popen.terminate()
        try:
            self.popen.wait(60)
        finally:
            self.popen.kill()

    def pool_workers(self):
        """The processes that run chunks: they are the ones at lower priority."""
        found = []
        for child in self.process.children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                if is_running(child) and child.nice() > self.process.nice():
                    found.append(child)
        return found

    def memory_in_all(self):
        """Of the server and all its children, with shared pages counted once. Linux only."""
        total = 0
        for process in (self.process, *self.process.children(recursive=True)):
            with contextlib.suppress(OSError, IndexError):
                rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
                total += 1024 * int(rollup.partition("Pss:")[2].split()[0])
        return total

    def events(self, name):
        """Its log's entries of that kind."""
        lines = [line for line in self.log.read_text().splitlines() if line.startswith("{")]
        return [entry for entry in map(json.loads, lines) if entry["event"] == name]

    def reset_peak_memory(self):
        Path(f"/proc/{self.popen.pid}/clear_refs").write_text("5")

    def peak_memory(self):
        """Linux only."""
        status = Path(f"/proc/{self.popen.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])

    def metric(self, name):
        """0 for one that has not appeared yet."""
        lines = self.http.get("/metrics").text.splitlines()
        return next((float(x.split()[-1]) for x in lines if x.startswith(name + " ")), 0)

    def estimate(self, body, content_type=None, **options):
        headers = {"Content-Type": content_type} if content_type else {}
        return self.http.post("/v1/estimate", content=body, headers=headers, params=options)

    def fit(self, body, headers=None, wait=120, **options):
        """The path of a new model."""
        headers = {"Prefer": f"wait={wait}", **(headers or {})}
        reply = self.http.post("/v1/models", content=body, headers=headers, params=options)
        assert reply.status_code == (201 if wait else 202), reply.text
        return reply.headers["Location"]

    def submit(self, spec, **request):
        reply = self.http.post("/v1/simulations", json=spec, **request)
        assert reply.status_code == 202, reply.text
        return reply.headers["Location"]

    def job(self, path):
        return self.http.get(path).raise_for_status().json()

    def under_way(self, path):
        return eventually(lambda: (job := self.job(path))["progress"]["done"] and job)

    def finished(self, path, seconds=120):
        return eventually(lambda: (job := self.job(path))["finished_at"] and job, seconds)


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def ok(reply):
    assert reply.status_code == 200, reply.text
    return reply.json()


def refused(reply, status, *words):
    """The problem's code, once its shape and wording are checked."""
    assert reply.status_code == status, reply.text[:500]
    assert reply.headers["content-type"] == "application/problem+json"
    assert len(reply.content) < 2048
    problem = reply.json()
    for word in words:
        assert word in problem["detail"]
    return problem["code"]


def warnings_of(reply):
    return {warning["code"]: warning["message"] for warning in reply["warnings"]}
