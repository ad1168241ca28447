"""100 random kills on each database, while studies and models keep arriving.

Two servers share the store. Each kill is a SIGKILL of a server or of a worker, or else a crash of
PostgreSQL. Whatever got a 201 or a 202 must end with the result of an undisturbed run.
"""

import collections
import contextlib
import itertools
import random
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil

from benchmarks.report import row, table, verdict
from tests.support import postgres
from tests.support.data import gaussian, npy
from tests.support.server import Server

KILLS = 100
STUDY = {"p": 120, "n": [40, 60], "population": {"kind": "two_block"}, "trials": 6}
DATA = npy(gaussian(40, 120))


def submit(server, number):
    if number % 2:
        return server.http.post("/v1/simulations", json=STUDY)
    return server.http.post("/v1/models?method=auto", content=DATA, headers={"Prefer": "wait=0"})


def outcome(server, path):
    if (job := server.finished(path, 600))["status"] != "succeeded":
        return job["error"]
    return job["results"] if "results" in job else server.http.get(path + "/outputs").content


def keep_submitting(servers, stop):
    accepted = []
    for number in itertools.count():
        if stop.wait(0.2):
            return accepted
        with contextlib.suppress(httpx.TransportError, RuntimeError):  # killed, or closed since
            if (reply := submit(servers[number // 2 % 2], number)).is_success:
                accepted.append((number % 2, reply.headers["location"]))
    return None


def run(name, folder, database=None):
    settings = {"database_url": database and database.new_database(), "simulation_workers": 1}
    settings |= {"max_queued_jobs": 10**6, "log_level": "error"}
    chance, kills, stop = random.Random(0), collections.Counter(), threading.Event()
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        servers = [stack.enter_context(Server(folder, **settings)) for _ in range(2)]
        expected = [outcome(servers[0], submit(servers[0], k).headers["location"]) for k in (0, 1)]
        submissions = pool.submit(keep_submitting, servers, stop)
        try:
            while kills.total() < KILLS:
                time.sleep(chance.uniform(0, 0.8))
                index = chance.randrange(2)
                victim = chance.choice(["server", "server", "worker", "database"])
                if victim == "server":
                    servers[index].popen.kill()
                    servers[index] = stack.enter_context(Server(folder, **settings))
                elif victim == "database" and database:
                    database.crash()
                    database.start()
                elif victim == "worker" and (workers := servers[index].pool_workers()):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        workers[0].kill()
                else:
                    continue
                kills[victim] += 1
        finally:
            stop.set()
        accepted, lost, changed = submissions.result(), 0, 0
        for kind, path in accepted:
            if servers[0].http.get(path).status_code == 404:
                lost += 1
            else:
                changed += outcome(servers[0], path) != expected[kind]
    victims = ", ".join(f"{count} {victim}" for victim, count in kills.most_common())
    row(name, victims, len(accepted), lost, changed, verdict(lost + changed, most=0))


def main():
    table("store", "kills", "accepted", "lost", "failed or changed", "target")
    with tempfile.TemporaryDirectory() as folder:
        run("SQLite", folder)
        if postgres.programs():
            with postgres.Postgres() as database:
                run("PostgreSQL", folder, database)


if __name__ == "__main__":
    main()
