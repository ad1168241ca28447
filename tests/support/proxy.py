"""A real nginx on loopback."""

import contextlib
import socket
import subprocess

from tests.support.server import eventually, free_port


@contextlib.contextmanager
def nginx(folder, locations, upstreams=""):
    """Its URL."""
    port, kinds = free_port(), ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}} "
        f"http {{ access_log off; {temporary} {upstreams} "
        f"server {{ listen 127.0.0.1:{port}; {locations} }} }}"
    )
    command = ["nginx", "-e", folder / "nginx.log", "-p", folder, "-c", folder / "nginx.conf"]
    with subprocess.Popen(command) as process:

        def listens():
            assert process.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            eventually(listens)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()
