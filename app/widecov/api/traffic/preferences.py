"""What a request's `Prefer` header (RFC 7240) asks for: a wait for a fit, and a minimal reply."""

import functools
import re
from dataclasses import dataclass
from typing import Any

from widecov.vocabulary.outputs import NOT_IN_MINIMAL_REPLY

_DEFAULT_WAIT, _LONGEST_WAIT = 10.0, 600.0
MINIMAL_APPLIED = {"Preference-Applied": "return=minimal"}


@dataclass(frozen=True)
class Preferences:
    """The preferences that the server honours. Any others are ignored, as HTTP requires."""

    wait_seconds: float  # for a stored fit
    is_minimal: bool


@functools.lru_cache(64)
def preferences(header: str | None) -> Preferences:
    """Read a `Prefer` header. Of a preference that is given twice, the first counts."""
    header = (header or "").lower()
    wait = 0.0 if "respond-async" in header else _DEFAULT_WAIT
    if seconds := re.search(r'\bwait\s*=\s*"?(\d{1,9}(\.\d+)?)', header):
        wait = min(float(seconds[1]), _LONGEST_WAIT)
    returned = re.search(r'(?:^|[,;])\s*return\s*=\s*"?([\w-]+)', header)
    return Preferences(wait, returned is not None and returned[1] == "minimal")


def minimal(fields: dict[str, Any]) -> dict[str, Any]:
    """Return a reply's fields and its `items`, without the long descriptions of the fit."""
    kept = {name: value for name, value in fields.items() if name not in NOT_IN_MINIMAL_REPLY}
    return kept | {"items": list(map(minimal, kept["items"]))} if "items" in kept else kept
