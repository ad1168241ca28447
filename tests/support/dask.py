"""Real Dask processes, all on loopback."""

import atexit
import contextlib
import functools
import os
import subprocess
import sys

from tests.support.forking import Forker

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@functools.cache
def _forker():
    forker = Forker("dask")
    atexit.register(forker.close)
    return forker


@contextlib.contextmanager
def _dask(folder, arguments, first_on_path, fresh=False):
    path = filter(None, [first_on_path, os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
    arguments = [*arguments, *_LOOPBACK]
    with (folder / "dask.log").open("ab") as log:
        if fresh or sys.platform != "linux":
            command = [sys.executable, "-m", "dask", *arguments]
            process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        else:
            process = _forker().start(arguments, environment, log, log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def scheduler(port, folder):
    """One that cannot import widecov."""
    (folder / "bare").mkdir(exist_ok=True)
    (folder / "bare" / "widecov.py").write_text("raise ImportError")
    return _dask(folder, ["scheduler", "--port", str(port)], folder / "bare")


def worker(port, folder, first_on_path=None, fresh=False, memory="0", nanny=False):
    """Only a `fresh` one is a new interpreter, and so runs a sitecustomize.py on its path."""
    arguments = ["worker", f"tcp://127.0.0.1:{port}", "--nthreads", "1"]
    arguments += ["--memory-limit", memory, "--nanny" if nanny else "--no-nanny"]
    return _dask(folder, arguments, first_on_path, fresh)


@contextlib.contextmanager
def dask_cluster(port, folder):
    """A scheduler and two workers."""
    with scheduler(port, folder) as head, worker(port, folder) as a, worker(port, folder) as b:
        yield head, a, b
