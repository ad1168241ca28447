"""A model's entity tag, and the conditions on it that `If-Match` and `If-None-Match` set.

The tag of a model that has settled is its fit's id. While a fit is under way, or after a refit has
failed, more words follow, so that the tag changes whenever the model's description does. A
condition asks only whether a tag names the model's latest fit that has not failed. So of two
writers who hold the same tag only the first succeeds, though its fit may still be queued; and the
tag in a 202 still serves once that fit has ended.
"""

import re
from dataclasses import dataclass

from widecov.errors import PreconditionError, quote

_TAG = re.compile(r'(W/)?"?([^\s",]+)"?')


def entity_tag(*words: str) -> str:
    """Return the ETag that is made of a fit's id, and any more ids and statuses."""
    return '"' + ".".join(words) + '"'


@dataclass(frozen=True)
class Conditions:
    """A request's `If-Match` and `If-None-Match` headers, each None if it is absent."""

    if_match: str | None = None
    if_none_match: str | None = None

    def require(self, address: str, fit_id: str | None) -> None:
        """Raise PreconditionError unless both hold for the model at `address`.

        `fit_id` is that model's latest fit that has not failed, or None if there is no such model.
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
            f"changed. Get the model again for its present ETag.{weak}",
        )

    def is_known(self, etag: str) -> bool:
        """Return whether `If-None-Match` holds this very tag, so that a GET may answer 304."""
        return not {"*", etag.strip('"')}.isdisjoint(_tags(self.if_none_match, weak=True))


def _tags(header: str | None, *, weak: bool) -> list[str]:
    """Return the tags that a header lists, without their quotes; `weak` ones only if so asked."""
    return [tag for is_weak, tag in _TAG.findall(header or "") if weak or not is_weak]


def _names(tags: list[str], fit_id: str | None) -> bool:
    """Return whether there is a fit, and one of the tags is `*` or holds its id."""
    return fit_id is not None and any(tag == "*" or fit_id in tag.split(".") for tag in tags)


UNCONDITIONAL = Conditions()
