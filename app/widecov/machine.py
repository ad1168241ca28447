"""The cores and the memory that this process may really use."""

import os
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def _container_limit(name: str) -> list[int]:
    try:
        return [int(word) for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):  # no such file, or "max"
        return []


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _container_limit("cpu.max")
    return min(cores or 1, -(-quota[0] // quota[1])) if quota else cores or 1


def available_memory() -> int:
    known = hasattr(os, "sysconf")
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 2**33
    limits = _container_limit("memory.max") + _container_limit("memory/memory.limit_in_bytes")
    return min([machine, *limits])
