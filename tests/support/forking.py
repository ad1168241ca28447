"""Starting `python -m widecov` by a fork of a process that has done its imports already.

Importing takes two seconds, and the tests start it hundreds of times. What they get is still a
process of its own, with its own settings, signals and exit status.
"""

import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys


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
    def __init__(self):
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._parent = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs)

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


if __name__ == "__main__":
    for module in ("widecov.cli", "widecov.library", "widecov.api.launch"):
        importlib.import_module(module)
    gc.freeze()
    sys.argv[1:], variables, folder = _next_order()
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(folder)
    runpy.run_module("widecov", run_name="__main__", alter_sys=True)
