"""Container limits, and the thread counts that BLAS really has."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.data import npy
from tests.support.server import Server, eventually
from widecov.runtime.machine import available_cores, available_memory

V2 = "30 20 0:26 {shown} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "31 20 0:27 {shown} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "32 20 0:28 {shown} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "33 20 0:29 / /proc rw - proc proc rw\n"
)
V1_FILES = {"cpu,cpuacct/{}cpu.cfs_quota_us": 250_000, "cpu,cpuacct/{}cpu.cfs_period_us": 100_000}
V1_FILES["memory/{}memory.limit_in_bytes"] = 2**28
V2_FILES = {"{}cpu.max": "250000 100000", "{}memory.max": 2**28}
UNLIMITED = {"pod/app/cpu.max": "max 100000", "pod/app/memory.max": "max"}
UNLIMITED |= {
    "cpu,cpuacct/pod/app/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/pod/app/cpu.cfs_period_us": 1,
}


@pytest.mark.parametrize(
    ("mounts", "groups", "files", "limited"),
    [
        (V2.format(shown="/"), "0::/", V2_FILES, ""),
        (V2.format(shown="/"), "0::/pod/app", V2_FILES, "pod/"),
        (V2.format(shown="/host"), "0::/host/pod/app", V2_FILES, "pod/"),
        (V1.format(shown="/"), "3:cpu,cpuacct:/pod/app\n2:memory:/pod/app", V1_FILES, "pod/"),
        (V1.format(shown="/docker/1"), "3:cpu,cpuacct:/docker/1\n2:memory:/docker/1", V1_FILES, ""),
    ],
    ids=["v2", "v2, a parent's limit", "v2, part shown", "v1, nested", "v1, in a container"],
)
def test_cgroup_limits(tmp_path, monkeypatch, mounts, groups, files, limited):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert available_cores(tmp_path) == 64
    tree = {f"sys/fs/cgroup/{k.format(limited)}": v for k, v in (UNLIMITED | files).items()}
    for name, content in (
        tree | {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{str(content).strip()}\n")
    assert (available_cores(tmp_path), available_memory(tmp_path)) == (3, 2**28)


def in_a_new_process(code):
    if available_cores() < 2:
        pytest.skip("needs two cores")
    preamble = """
import threading, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from widecov.runtime.threads import blas_threads
def count():
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
"""
    ended = subprocess.run([sys.executable, "-c", preamble + code], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


def test_any_thread_sets_the_real_count():
    in_a_new_process("""
first, second = ThreadPoolExecutor(1), ThreadPoolExecutor(1)  # both threads stay alive
def on(pool, call, *arguments):
    pool.submit(call, *arguments).result()
    return count()
small, large, other = blas_threads(), blas_threads(1e9), blas_threads(1e9)
assert on(first, small.__enter__) == 1
on(first, small.__exit__, None, None, None)
assert on(second, large.__enter__) > 1
assert on(first, other.__enter__) == 1
assert on(first, other.__exit__, None, None, None) > 1
""")


@pytest.mark.skipif(not os.path.exists("/proc/self/schedstat"), reason="reads /proc")
def test_work_that_does_not_get_its_cores_falls_back_to_one_thread():
    in_a_new_process("""
import os, time, numpy
square = numpy.ones((500, 500))
with blas_threads(1e12):
    assert count() > 1
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), [min(os.sched_getaffinity(0))])
    deadline = time.monotonic() + 60
    while count() > 1:
        assert time.monotonic() < deadline
        square @ square
""")


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 3])
def test_a_large_lone_request_gets_the_threads_that_the_setting_gives(tmp_path, threads):
    body, seen = npy(np.random.default_rng(0).standard_normal((300, 10_000))), set()
    with Server(tmp_path, threads=threads) as server, ThreadPoolExecutor(1) as pool:
        stop = threading.Event()

        def requests():
            while not stop.is_set():
                assert server.estimate(body, outputs="variances").is_success
                seen.add("a reply")

        running = pool.submit(requests)
        try:
            eventually(
                lambda: (
                    seen.add(server.metric("widecov_blas_threads")) or seen >= {threads, "a reply"}
                ),
                step=0.005,
            )
        finally:
            stop.set()
        running.result()
        assert server.metric("widecov_blas_threads") == 1
        assert seen <= {1, threads, "a reply"}
