"""What the image and the compose file prescribe, as far as that can be run with no Docker."""

import json
import os
import re
import subprocess
import sys

import psutil
import pytest
import yaml

from tests.support.data import ROOT
from tests.support.server import free_port
from widecov.errors import UnusableError
from widecov.runtime.settings import Settings, read_settings

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
REPLICAS = ("replica-1", "replica-2", "job-worker")


def settings_of(service, monkeypatch, **shell):
    """Those that a container would read, when compose is run with these variables set."""
    for name, value in SERVICES[service]["environment"].items():
        own, default = re.fullmatch(r"\$\{(\w+):-(.*)\}", value).groups()
        monkeypatch.setenv(name, shell.get(own, default))
    return read_settings()


@pytest.mark.parametrize("service", ["widecov", *REPLICAS])
def test_compose_passes_every_setting_on(service, monkeypatch):
    for name in Settings.model_fields.keys() - {"data_dir", "server_processes"}:
        variable = f"WIDECOV_{name.upper()}"
        assert SERVICES[service]["environment"][variable].startswith("${" + variable + ":-")
    assert settings_of(service, monkeypatch, WIDECOV_MAX_BODY_BYTES="77").max_body_bytes == 77


def test_the_replicas_together_budget_half_of_the_host(monkeypatch):
    budgets = [settings_of(service, monkeypatch).memory_budget_bytes for service in REPLICAS]
    assert sum(budgets) <= psutil.virtual_memory().total / 2


def test_a_wrong_count_of_servers_is_the_only_complaint():
    with pytest.raises(UnusableError, match=r"^WIDECOV_SERVERS_PER_MACHINE: [^\n]*$"):
        read_settings(servers_per_machine=0)


def test_a_dask_worker_is_not_held_to_one_cores_share_of_the_memory():
    assert "--nthreads 1 --memory-limit 0" in " ".join(SERVICES["worker"]["command"])


def test_the_health_check_goes_round_a_proxy_and_fails_with_no_server(server):
    command = re.search(r"HEALTHCHECK.*\n\s*CMD (.*)", (ROOT / "Dockerfile").read_text())[1]
    proxy = f"http://127.0.0.1:{free_port()}"
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment |= {"HTTP_PROXY": proxy, "http_proxy": proxy}
    for port, status in ((server.port, 0), (free_port(), 1)):
        _, *arguments = json.loads(command.replace("8000", str(port)))
        ended = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
        assert ended.returncode == status
