"""A PostgreSQL of our own, on loopback."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support.server import free_port

PASSWORD = "pass-w0rd"
ABSENT = "PostgreSQL is not installed; Debian's package is `postgresql`"


def programs():
    """The folder of initdb and pg_ctl, if there is one."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


class Postgres:
    def __init__(self):
        self.port, self._names = free_port(), itertools.count()
        self._folder = Path(tempfile.mkdtemp(prefix="widecov-postgres-"))
        self._user = "postgres" if os.geteuid() == 0 else None  # it will not run as root
        (self._folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "-U", "widecov", "-A", "scram-sha-256", "--pwfile", "password", "-N")
        self.start()

    def _run(self, program, *arguments):
        command = [programs() / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, cwd=self._folder, user=self._user, check=True, capture_output=True)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k ''"
        self._run("pg_ctl", "start", "-w", "-l", "log", "-o", options)

    def crash(self):
        """With no checkpoint, so that the next start recovers from its log."""
        self._run("pg_ctl", "stop", "-w", "-m", "immediate")

    def new_database(self):
        """Its URL."""
        name, server = f"store{next(self._names)}", f"widecov:{PASSWORD}@127.0.0.1:{self.port}"
        with psycopg.connect(f"postgresql://{server}/postgres", autocommit=True) as admin:
            admin.execute(f"CREATE DATABASE {name}")
        return f"postgresql://{server}/{name}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)
