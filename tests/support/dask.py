"""Real Dask processes, all on loopback."""

import contextlib
import os
import subprocess
import sys

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def _dask(folder, arguments, first_on_path):
    environment = os.environ | ({"PYTHONPATH": str(first_on_path)} if first_on_path else {})
    command = [sys.executable, "-m", "dask", *arguments, *_LOOPBACK]
    with (
        (folder / "dask.log").open("ab") as log,
        subprocess.Popen(command, stdout=log, stderr=log, env=environment) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def scheduler(port, folder):
    """One that cannot import widecov."""
    (folder / "bare").mkdir(exist_ok=True)
    (folder / "bare" / "widecov.py").write_text("raise ImportError")
    return _dask(folder, ["scheduler", "--port", str(port)], folder / "bare")


def worker(port, folder, first_on_path=None):
    arguments = ["worker", f"tcp://127.0.0.1:{port}", "--nthreads", "1", "--no-nanny"]
    return _dask(folder, arguments, first_on_path)


@contextlib.contextmanager
def dask_cluster(port, folder):
    """A scheduler and two workers."""
    with scheduler(port, folder) as head, worker(port, folder) as a, worker(port, folder) as b:
        yield head, a, b
