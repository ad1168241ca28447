"""What local and server-side models share: fields as attributes, views, and saving."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from widecov.calls import display
from widecov.calls.estimate import OMITTED_DEFAULTS, as_array
from widecov.typing import Diagnostics, MethodName, Notice, OutputName
from widecov.vocabulary.outputs import OUTPUTS

Target = str | os.PathLike[str] | IO[bytes]
OutputNames = OutputName | Iterable[OutputName] | str


class WithFields:
    """A base class that offers the entries of the dict `fields` as attributes, and shows them."""

    fields: dict[str, Any]

    if TYPE_CHECKING:  # the commonest, for editors
        method: MethodName
        parameters: dict[str, Any]
        n_samples: int
        n_variables: int
        variables: list[str] | None
        mean: list[Any]
        diagnostics: Diagnostics
        warnings: list[Notice]

    def __repr__(self) -> str:
        return display.one_line("Model", self.fields)

    def _repr_html_(self) -> str:
        """Return the view that a notebook shows."""
        return display.as_html("Model", self.fields)

    def __dir__(self) -> list[str]:
        defaults = OMITTED_DEFAULTS if "mean" in self.fields else ()
        return sorted({*super().__dir__(), *self.fields, *defaults})

    def __getattr__(self, name: str) -> Any:
        try:
            own = vars(self)["fields"]
            # Only a fitted model has a `mean`, and only then does an absent field have a default.
            value = own[name] if name in own or "mean" not in own else OMITTED_DEFAULTS[name]
        except KeyError:
            hint = f". Ask for it by outputs({name!r})" if name in OUTPUTS else ", or has none yet"
            raise AttributeError(f"This model has no {name!r}{hint}.") from None
        return as_array(value).tolist() if name == "mean" and isinstance(value, dict) else value


def write_atomically(target: Target, content: bytes) -> None:
    """Write `content` to an open binary file, or replace the file at a path in one step.

    Whoever reads the path meanwhile, or after a failure, finds the old file or the new one.
    """
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(os.path.realpath(target))
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        path.write_bytes(content)  # a device or a pipe; or else an error that names the path
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
