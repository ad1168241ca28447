"""API keys and their owners. Anything ambiguous in them keeps the server from starting."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from widecov.errors import quote, wrong_setting

_SETTING = "api_keys_file"
_SHORT_KEY = 16  # characters


def key_digest(key: str) -> str:
    """Return the SHA-256 digest that stands for an API key everywhere, so that none is stored."""
    return hashlib.sha256(key.encode()).hexdigest()


def named_owner(name: str) -> str:
    """Return the id under which the store knows the owner with this name."""
    return f"owner:{name}"  # which no digest can be


@dataclass(frozen=True)
class ApiKeys:
    """The API keys that a server accepts, as digests, with their owners.

    A bare key is one that was given with no owner's name, and so is its own owner.
    """

    owners: dict[str, str]  # by each key's digest; a bare key's owner is that digest
    short_count: int  # how many keys are short enough to warn of

    @classmethod
    def parse(cls, bare: Sequence[str], file_text: str | None = None) -> "ApiKeys":
        """Combine the `bare` keys, which have no named owner, with those in a key file's text.

        The file's lines are KEY or OWNER KEY.
        """
        owners = {key_digest(key): key_digest(key) for key in bare}
        lines = list(_parse_key_file(file_text or ""))
        if file_text is not None and not lines:
            raise wrong_setting(_SETTING, "holds no key; unset it to serve without keys")
        names: dict[str, str] = {}
        for number, name, key in lines:
            if name and names.setdefault(key, name) != name:
                raise wrong_setting(
                    _SETTING, f"line {number} gives a second owner to a key of {quote(names[key])}"
                )
            owners[key_digest(key)] = named_owner(names[key]) if key in names else key_digest(key)
        every = {*bare, *(key for _, _, key in lines)}
        return cls(owners, sum(len(key) < _SHORT_KEY for key in every))

    @property
    def heirs(self) -> dict[str, str]:
        """The owner's id for each API key that has a named owner, by the key's digest.

        That owner inherits whatever was stored under the key before it had one.
        """
        return {key: owner for key, owner in self.owners.items() if key != owner}


def _parse_key_file(text: str) -> Iterator[tuple[int, str | None, str]]:
    """Yield the line number, the owner's name if any, and the key of each line that has one."""
    for number, line in enumerate(text.splitlines(), 1):
        # A comment after a key needs a space after its #.
        # Otherwise `desk #abc` would make `desk` a key.
        words = [] if line.lstrip().startswith("#") else re.split(r"\s#\s", line + " ")[0].split()
        if len(words) > 2 or "," in "".join(words) or not "".join(words).isprintable():
            raise wrong_setting(
                _SETTING, f"line {number} must be KEY or OWNER KEY, with no comma in either"
            )
        if words:
            yield number, words[0] if len(words) == 2 else None, words[-1]
