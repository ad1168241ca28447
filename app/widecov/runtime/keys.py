"""API keys and their owners. Whatever is in doubt here stops the start."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from widecov.errors import quote, wrong_setting

_SETTING = "api_keys_file"
_SHORT_KEY = 16  # characters


def digest(key: str) -> str:
    """What stands for a key everywhere, so that none is ever stored."""
    return hashlib.sha256(key.encode()).hexdigest()


def named_owner(name: str) -> str:
    return f"owner:{name}"  # which no digest can be


@dataclass(frozen=True)
class Keys:
    owners: dict[str, str]  # by each key's digest; a bare key's owner is that digest
    short_count: int

    @classmethod
    def of(cls, bare: Sequence[str], file_text: str | None = None) -> "Keys":
        owners = {digest(key): digest(key) for key in bare}
        lines = list(_lines(file_text or ""))
        if file_text is not None and not lines:
            raise wrong_setting(_SETTING, "holds no key; unset it to serve without keys")
        names: dict[str, str] = {}
        for number, name, key in lines:
            if name and names.setdefault(key, name) != name:
                raise wrong_setting(
                    _SETTING, f"line {number} gives a second owner to a key of {quote(names[key])}"
                )
            owners[digest(key)] = named_owner(names[key]) if key in names else digest(key)
        every = {*bare, *(key for _, _, key in lines)}
        return cls(owners, sum(len(key) < _SHORT_KEY for key in every))

    @property
    def heirs(self) -> dict[str, str]:
        """For each key that has an owner, who inherits what it stored while it was bare."""
        return {key: owner for key, owner in self.owners.items() if key != owner}


def _lines(text: str) -> Iterator[tuple[int, str | None, str]]:
    for number, line in enumerate(text.splitlines(), 1):
        # In `desk #abc` it is a key, or else `desk` would be one.
        words = [] if line.lstrip().startswith("#") else re.split(r"\s#\s", line + " ")[0].split()
        if len(words) > 2 or "," in "".join(words) or not "".join(words).isprintable():
            raise wrong_setting(
                _SETTING, f"line {number} must be KEY or OWNER KEY, with no comma in either"
            )
        if words:
            yield number, words[0] if len(words) == 2 else None, words[-1]
