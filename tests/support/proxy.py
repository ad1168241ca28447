"""A real nginx on loopback."""

import contextlib
import subprocess

from tests.support.data import ROOT
from tests.support.server import await_port, free_port


@contextlib.contextmanager
def round_robin(folder, *ports):
    """By the configuration that the compose file uses."""
    site = (ROOT / "deploy" / "nginx.conf").read_text().replace("listen 8080;", "LISTEN")
    for number, port in enumerate(ports, 1):
        site = site.replace(f"replica-{number}:8000", f"127.0.0.1:{port}")
    with nginx(folder, site) as url:
        yield url


@contextlib.contextmanager
def nginx(folder, site):
    """Its URL. `site` holds a server block, with LISTEN for its address."""
    port, kinds = free_port(), ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    site = site.replace("LISTEN", f"listen 127.0.0.1:{port};")
    temporary = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}} "
        f"http {{ access_log off; {temporary} \n{site}\n}}"
    )
    command = ["nginx", "-e", folder / "nginx.log", "-p", folder, "-c", folder / "nginx.conf"]
    with subprocess.Popen(command) as process:
        try:
            await_port(process, port)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()
