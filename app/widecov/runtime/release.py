"""Telling whether another process runs the very same widecov.

It needs the standard library alone. Dask workers of other releases are asked by these names, so
they must stay.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from widecov import __version__


class OtherReleaseError(RuntimeError):
    """Work reached a process with another release of widecov, whose answers might differ."""


@functools.cache
def release() -> str:
    """Return widecov's version with a digest of its source, since checkouts may share a version."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


def on_release(expected: str, load: Callable[[bytes], Any], call: bytes) -> Any:
    """Return `load(call)`, which runs the work, if this process has the expected release."""
    if release() != expected:
        raise OtherReleaseError(release())
    return load(call)
