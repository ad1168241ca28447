"""The cores and the memory that this process may really use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")


def available_cores(root: Path = _ROOT) -> int:
    """Return the number of cores that this process may use, given its affinity and its cgroups."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _control_groups("cpu", root):
        quota = _integers_in(group, "cpu.max") or _integers_in(
            group, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        if len(quota) == 2 and quota[0] > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def available_memory(root: Path = _ROOT, shares: int = 1) -> int:
    """Return the bytes of memory that this process may use, given the limits of its cgroups.

    It is at most one of so many equal `shares` of the machine's memory.
    """
    limits = [int(psutil.virtual_memory().total) // shares]
    for group in _control_groups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _integers_in(group, name)
    return min(limits)


def seconds_waited_for_a_core() -> float:
    """Return how long this process's threads have waited for a core, in all, since each began.

    It is 0 where the system does not say.
    """
    total = 0
    for thread in Path("/proc/self/task").glob("*"):
        total += sum(_integers_in(thread, "schedstat")[1:2])
    return total / 1e9


def processor_ticks(pid: int) -> int | None:
    """Return the clock ticks of processor time that a process has used, or None if unknown."""
    with contextlib.suppress(OSError, ValueError):
        user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return int(user) + int(system)
    return None


def _integers_in(folder: Path, *names: str) -> list[int]:
    """Return the integers in a folder's named files, or none if one is unreadable or has text."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):  # no such file, or "max"
        return []


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of each one above it, in v1 and in v2.

    Any of them may set the limit.
    """
    with contextlib.suppress(OSError, ValueError):
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
        # v2 lists no controllers, and so stands under the empty name.
        paths = {
            name: PurePosixPath(path)
            for _, names, path in (line.split(":", 2) for line in memberships)
            for name in names.split(",")
        }
        for line in (root / "proc/self/mountinfo").read_text().splitlines():
            (*_, shown, mount_point), (kind, *_, options) = (
                line.split()[:5],
                line.split(" - ")[1].split(),
            )
            is_v1 = kind == "cgroup" and controller in options.split(",")
            own = paths.get(controller) if is_v1 else paths.get("") if kind == "cgroup2" else None
            if own is not None:
                # A container's mount shows the hierarchy from its own group downward.
                inside = own.relative_to(shown) if own.is_relative_to(shown) else PurePosixPath()
                top = root / mount_point.lstrip("/")
                yield from (top / part for part in (inside, *inside.parents))
