"""Starting `python -m widecov` or `-m dask` by a fork of a process that has done its imports.

Importing takes two seconds, and the tests start it hundreds of times. What they get is still a
process of its own, with its own settings, signals and exit status. Linux only.
"""

import atexit
import ctypes
import gc
import importlib
import json
import multiprocessing.util
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading

# What each program's processes would import, at their start or at the first use.
_IMPORTS = {
    "widecov": [
        *("widecov.cli", "widecov.library", "widecov.api.launch"),
        *("anyio.abc", "anyio.from_thread", "httpcore", "pandas", "uvloop"),
    ],
    "dask": ["dask.cli", "distributed.cli.dask_scheduler", "distributed.cli.dask_worker"],
}
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_WORKER_FLAG = "--multiprocessing-fork"


class Forked:
    """As much of Popen as the tests use."""

    def __init__(self, connection):
        self._connection, self.returncode = connection, None
        self.pid = self._number()

    def _number(self):
        return int(self._connection.recv(16, socket.MSG_WAITALL))

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._connection], [], [], timeout)[0]:
            with self._connection:
                self.returncode = self._number()
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired("widecov", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class Forker:
    def __init__(self, program="widecov"):
        command = [sys.executable, "-P", __file__, program]
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._parent = subprocess.Popen(command, stdin=theirs)

    def start(self, arguments, environment, stdout, stderr, cwd="."):
        ours, theirs = socket.socketpair()
        order = json.dumps([list(map(str, arguments)), dict(environment), os.path.abspath(cwd)])
        with theirs:
            files = [theirs.fileno(), stdout.fileno(), stderr.fileno()]
            socket.send_fds(self._control, [order.encode()], files)
        return Forked(ours)

    def close(self):
        self._control.close()
        self._parent.wait()


def _next_order():
    """Returns only in a new process. A keeper between the two reports its id and its end."""
    control = socket.socket(fileno=0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        order, files, _, _ = socket.recv_fds(control, 2**17, 3)
        if not order:
            os._exit(0)
        if not os.fork():
            break
        for file in files:
            os.close(file)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    report, stdout, stderr = files
    if child := os.fork():
        os.write(report, b"%16d" % child)
        os.write(report, b"%16d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)
    control.detach()
    for number, file in enumerate((os.open(os.devnull, os.O_RDONLY), stdout, stderr)):
        os.dup2(file, number)
        os.close(file)
    os.close(report)
    return json.loads(order)


def _take_own_share_of_cores():
    """Start a session, which Linux schedules as one. It still ends when its keeper does.

    Otherwise a server's workers, which run at low priority, starve beside other tests.
    """
    os.setsid()
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)


def _fork_pool_workers_too():
    """Have `multiprocessing` get its new interpreters from a copy of this process as it is now.

    The copy is made before there are threads or sockets to inherit. Each worker's parent ends at
    once, so this process adopts the worker, and can wait for it as for any child.
    """
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    if not os.fork():
        ours.close()
        exec(_next_pool_worker(theirs), {})
        sys.exit()
    theirs.close()
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    spawn, lock = multiprocessing.util.spawnv_passfds, threading.Lock()

    def spawn_or_fork(path, arguments, files):
        if arguments[-1] != _WORKER_FLAG:
            return spawn(path, arguments, files)
        with lock:
            socket.send_fds(ours, [json.dumps([arguments[-2], files]).encode()], files)
            pid, _adopted = ours.recv(16), ours.recv(16)
        return int(pid)

    multiprocessing.util.spawnv_passfds = spawn_or_fork


def _next_pool_worker(control):
    """Returns only in a new worker, with the code that `multiprocessing` wants it to run."""
    while True:
        order, files, _, _ = socket.recv_fds(control, 2**12, 16)
        if not order:
            os._exit(0)
        if not (parent := os.fork()):
            break
        for file in files:
            os.close(file)
        os.waitpid(parent, 0)
        control.send(b"adopted")
    if worker := os.fork():
        control.send(b"%d" % worker)
        os._exit(0)
    control.close()
    code, numbers = json.loads(order)
    # The files must have the numbers that they have in the server, which ours may now occupy.
    copies = [os.dup2(file, spare) for spare, file in enumerate(files, max(*files, *numbers) + 1)]
    for file in files:
        os.close(file)
    for copy, number in zip(copies, numbers, strict=True):
        os.dup2(copy, number)
        os.close(copy)
    sys.argv[1:] = [_WORKER_FLAG]
    return code


def _run(program):
    """As `python -m` does, but without the slow teardown of all modules at the end."""
    statuses = []

    @atexit.register  # before the program's own handlers, so it runs after them
    def end():
        if statuses and isinstance(statuses[0], int):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(statuses[0])

    try:
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        statuses.append(ending.code)
        raise


if __name__ == "__main__":
    program = sys.argv[1]
    for module in _IMPORTS[program]:
        importlib.import_module(module)
    gc.freeze()
    sys.argv[1:], variables, folder = _next_order()
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(folder)
    sys.path[:0] = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    if program == "widecov" and sys.argv[1:2] in (["serve"], ["worker"]):
        _take_own_share_of_cores()
        _fork_pool_workers_too()
    _run(program)
