"""Kills on each database, while studies and models keep arriving at two servers that share it.

A kill is a SIGKILL of a server or of a worker, or else a crash of PostgreSQL. 100 come at random,
and more are aimed at large uploads, large results, deletes and stalls. Whatever got a 201 or a 202
must end with the result of an undisturbed run, and every job in the store must end.
"""

import collections
import contextlib
import itertools
import random
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil

from benchmarks.report import row, table, verdict
from tests.support import postgres
from tests.support.data import gaussian, noise, npy
from tests.support.server import Server, eventually, stands_still, stopped

RANDOM_KILLS, AIMED_KILLS, LAST_SECONDS = 100, 5, 300
STUDY = {"p": 120, "n": [40, 60], "population": {"kind": "two_block"}, "trials": 6}
SMALL, LARGE = npy(gaussian(40, 120)), npy(noise(1000, 5000))
AT_ONCE = {"Prefer": "wait=0"}
REQUESTS = {
    "study": ("/v1/simulations", {"json": STUDY}),
    "small": ("/v1/models?method=auto", {"content": SMALL, "headers": AT_ONCE}),
    "large": ("/v1/models?method=qis", {"content": LARGE, "headers": AT_ONCE}),
}


class Trial:
    def __init__(self, stack, folder, database):
        settings = {"database_url": database and database.new_database(), "simulation_workers": 1}
        settings |= {"max_queued_jobs": 10**6, "log_level": "error"}
        self.start = lambda: stack.enter_context(Server(folder, **settings))
        self.servers, self.database = [self.start(), self.start()], database
        self.pool = stack.enter_context(ThreadPoolExecutor(2))
        self.chance, self.kills = random.Random(0), collections.Counter()
        self.accepted, self.deleted, self.doubtful = {}, set(), set()
        self.expected, self.seconds = {}, {}
        for kind in REQUESTS:
            started = time.monotonic()
            path = self.submit(0, kind)
            self.seconds["upload"] = time.monotonic() - started
            self.servers[0].finished(path)
            self.expected[kind] = self.outcome(path)
        started = time.monotonic()
        self.delete(0, path)
        self.seconds["delete"] = time.monotonic() - started

    def submit(self, index, kind):
        route, request = REQUESTS[kind]
        with contextlib.suppress(httpx.TransportError, RuntimeError):  # killed, or closed since
            if (reply := self.servers[index].http.post(route, **request)).is_success:
                self.accepted[reply.headers["location"]] = kind
                return reply.headers["location"]
        return None

    def delete(self, index, path):
        self.doubtful.add(path)  # unless a reply comes, it may be there or not, but only whole
        with contextlib.suppress(httpx.TransportError):
            if self.servers[index].http.delete(path).is_success:
                self.deleted.add(path)

    def outcome(self, path):
        if (job := self.servers[0].job(path))["status"] != "succeeded":
            return job["status"]
        if "results" in job:
            return job["results"]
        return self.servers[0].http.get(path + "/outputs?outputs=variances,eigenvalues").content

    def kill(self, index, moment, victims=("server", "server", "worker", "database")):
        victim = self.chance.choice([v for v in victims if self.database or v != "database"])
        if victim == "server":
            self.servers[index].popen.kill()
            self.servers[index] = self.start()
        elif victim == "database":
            self.database.crash()
            self.database.start()
        elif workers := self.servers[index].pool_workers():
            with contextlib.suppress(psutil.NoSuchProcess):
                max(workers, key=lambda worker: worker.memory_info().rss).kill()
        else:
            return
        self.kills[moment] += 1

    def keep_submitting(self, stop):
        for number in itertools.takewhile(lambda _: not stop.wait(0.2), itertools.count()):
            self.submit(number // 2 % 2, ("small", "study")[number % 2])

    def at_random(self):
        stop = threading.Event()
        submissions = self.pool.submit(self.keep_submitting, stop)
        try:
            while self.kills["at random"] < RANDOM_KILLS:
                time.sleep(self.chance.uniform(0, 0.8))
                self.kill(self.chance.randrange(2), "at random")
        finally:
            stop.set()
        submissions.result()

    def during(self, moment, call, *arguments):
        index = self.chance.randrange(2)
        under_way = self.pool.submit(call, index, *arguments)
        time.sleep(self.chance.uniform(0, self.seconds[moment]))
        self.kill(index, moment, ("server", "database"))
        under_way.result()

    def in_an_upload(self):
        self.during("upload", self.submit, "large")

    def in_a_delete(self):
        self.servers[0].finished(path := eventually(lambda: self.submit(0, "large")))
        self.during("delete", self.delete, path)

    def fitting(self):
        """Which server holds a new large fit."""
        path = eventually(lambda: self.submit(0, "large"))
        eventually(lambda: self.servers[0].job(path)["status"] != "queued", step=0.01)
        return int(self.servers[1].metric("widecov_memory_jobs_bytes") > 0)

    def in_a_result(self):
        server = self.servers[index := self.fitting()]
        time.sleep(0.4)  # for the hand-over
        with stopped(server.process):
            eventually(lambda: all(map(stands_still, server.pool_workers())))
            if in_the_pipe := self.kills["result"] % 2 == 0:
                self.kill(index, "result", ("worker",))
        if not in_the_pipe:
            time.sleep(self.chance.uniform(0, self.seconds["upload"] / 2))
            self.kill(index, "result", ("server", "database"))

    def in_a_stall(self):
        with stopped(self.servers[index := self.fitting()].process):
            time.sleep(self.chance.uniform(4, 9))
            self.kill(index, "stall")

    def unended(self, seconds=LAST_SECONDS):
        """Counting the jobs whose callers never got a reply."""
        pages = itertools.product(("simulations", "models"), ("queued", "running"))
        paths, deadline = [f"/v1/{k}?status={s}" for k, s in pages], time.monotonic() + seconds
        while count := sum(self.servers[0].job(path)["total"] for path in paths):
            if time.monotonic() > deadline:
                break
            time.sleep(0.2)
        return count

    def faults(self):
        """How many were lost or came back, failed or changed, and never ended."""
        unended, lost, changed = self.unended(), 0, 0
        for path, kind in self.accepted.items():
            if self.servers[0].http.get(path).status_code == 404:
                lost += path not in self.doubtful
            else:
                lost += path in self.deleted
                changed += self.outcome(path) != self.expected[kind]
        return lost, changed, unended


def run(name, folder, database=None):
    with contextlib.ExitStack() as stack:
        trial = Trial(stack, folder, database)
        trial.at_random()
        aims = [trial.in_an_upload, trial.in_a_result, trial.in_a_delete, trial.in_a_stall]
        for aim in aims * AIMED_KILLS:
            if trial.unended():
                break
            aim()
        faults = trial.faults()
    moments = ", ".join(f"{count} {moment}" for moment, count in trial.kills.items())
    row(name, moments, len(trial.accepted), *faults, verdict(sum(faults), most=0))
    return sum(faults)


def main():
    table("store", "kills", "accepted", "lost", "failed or changed", "not ended", "target")
    with tempfile.TemporaryDirectory() as folder:
        faults = run("SQLite", folder)
        if postgres.programs():
            with postgres.Postgres() as database:
                faults += run("PostgreSQL", folder, database)
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
