"""Timing and Markdown tables."""

import platform
import statistics
import time
from importlib.metadata import version
from pathlib import Path

import psutil


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    return (
        f"{names[0] if names else platform.machine()}, {psutil.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"{libraries}."
    )


def timed(work, repeats=7):
    """The median seconds after one warm-up, and the last result."""
    time.sleep(0.3)  # until the previous contender's BLAS threads stop spinning
    result, seconds = work(), []
    for _ in range(repeats):
        del result
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*heads):
    print()
    row(*heads)
    row(*["---"] * len(heads))


def verdict(value, *, least=None, most=None):
    """The target, marked if it is missed."""
    if least is not None:
        return f"≥ {least:g}" + ("" if value >= least else " **missed**")
    return f"≤ {most:g}" + ("" if value <= most else " **missed**")
