"""A PostgreSQL of our own, on loopback."""

import contextlib
import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support.server import await_port, free_port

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

    def _url(self, name):
        return f"postgresql://widecov:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def administer(self, statement):
        with psycopg.connect(self._url("postgres"), autocommit=True) as admin:
            admin.execute(statement)

    def new_database(self):
        """Its URL."""
        self.administer(f"CREATE DATABASE {(name := f'store{next(self._names)}')}")
        return self._url(name)

    @contextlib.contextmanager
    def pooled(self, url, size=3):
        """The same database's URL through PgBouncer, in transaction mode."""
        port = free_port()
        (self._folder / "users").write_text(f'"widecov" "{PASSWORD}"')
        (settings := self._folder / f"{port}.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n"
            f"default_pool_size = {size}\nserver_round_robin = 1\n"
        )
        command = ["pgbouncer", "--quiet", settings]
        with subprocess.Popen(command, cwd=self._folder, user=self._user) as pooler:
            try:
                await_port(pooler, port)
                yield url.replace(f":{self.port}/", f":{port}/")
            finally:
                pooler.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)
