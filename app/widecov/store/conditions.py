"""A model's entity tag, and the conditions on it that `If-Match` and `If-None-Match` set.

A tag begins with the id of the fit that it describes. While that fit is under way, or has a refit
beside it, a checksum of their state follows, so that the tag changes with the description. A
condition looks at the id alone. A write needs it to be the name's latest fit, counting one that is
still queued, so of two writers only the first succeeds.
"""

import re
import zlib
from dataclasses import dataclass

from widecov.errors import PreconditionError, quote

_TAG = re.compile(r'(W/)?"?([^\s",]+)"?')


def entity_tag(fit_id: str, state: object = None) -> str:
    """Return the ETag of a fit, with a checksum of any `state` that is yet to settle."""
    return f'"{fit_id}"' if state is None else f'"{fit_id}.{zlib.crc32(repr(state).encode()):08x}"'


@dataclass(frozen=True)
class Conditions:
    """A request's `If-Match` and `If-None-Match` headers, each None if it is absent."""

    if_match: str | None = None
    if_none_match: str | None = None

    def require(self, address: str, fit_id: str | None) -> None:
        """Raise PreconditionError unless both hold for the model at `address`.

        `fit_id` is that model's latest fit, even if only queued; or None if there is no such model.
        """
        self.require_match(address, fit_id)
        if _names(_tags(self.if_none_match, weak=True), fit_id):
            raise PreconditionError(
                "precondition_failed",
                f"If-None-Match is {quote(self.if_none_match, 80)}, and the model {address} "
                f"exists, with the fit {fit_id}. Nothing was changed. Leave that header out to "
                "replace or delete it.",
            )

    def require_match(self, address: str, fit_id: str | None) -> None:
        """Raise PreconditionError if there is an `If-Match`, and it does not name this fit."""
        if self.if_match is None or _names(_tags(self.if_match, weak=False), fit_id):
            return
        found = f"is at the fit {fit_id}" if fit_id else "does not exist"
        weak = " A weak tag, with W/, never matches." if "W/" in self.if_match else ""
        raise PreconditionError(
            "precondition_failed",
            f"If-Match is {quote(self.if_match, 80)}, but the model {address} {found}. Nothing was "
            f"changed. Wait for any `refit` to end, and get the model for its present ETag.{weak}",
        )

    def is_known(self, etag: str) -> bool:
        """Return whether `If-None-Match` holds this very tag, so that a GET may answer 304."""
        return not {"*", etag.strip('"')}.isdisjoint(_tags(self.if_none_match, weak=True))


def _tags(header: str | None, *, weak: bool) -> list[str]:
    """Return the tags that a header lists, without their quotes; `weak` ones only if so asked."""
    return [tag for is_weak, tag in _TAG.findall(header or "") if weak or not is_weak]


def _names(tags: list[str], fit_id: str | None) -> bool:
    """Return whether there is a fit, and one of the tags is `*` or begins with its id."""
    return fit_id is not None and any(tag.partition(".")[0] in ("*", fit_id) for tag in tags)


UNCONDITIONAL = Conditions()
