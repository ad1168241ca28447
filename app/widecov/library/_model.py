"""A fitted model in this process, held as the service holds one."""

import copy
from pathlib import Path
from typing import Any

from widecov.calls.arguments import as_parts
from widecov.calls.estimate import Estimate, build_estimate, own_indexes
from widecov.calls.models import Target, WithFields, write_whole
from widecov.errors import UnusableError, unreadable_file
from widecov.estimation import operations
from widecov.estimation.fit import fit_to_store
from widecov.estimation.fitted import Fitted
from widecov.estimation.models import archive
from widecov.estimation.operations import read_rows
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.plan import Effort
from widecov.estimation.use import use
from widecov.formats.decoding import decode_parts
from widecov.library._passing import as_json, as_reply, read
from widecov.runtime.guard import UNGUARDED
from widecov.vocabulary.arrays import VARIABLES
from widecov.vocabulary.outputs import OUTPUTS


class Model(WithFields):
    """From `fit` or `load`. Its attributes are the fields of an estimate, less the outputs."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._columns: Any = None  # an empty frame, with the labels in their own types
        self.fields = as_json(fitted.summary) | {"mean": fitted.reply_mean.tolist()}

    def __repr__(self) -> str:
        return f"<Model: {self.method}, {self.n_samples} × {self.n_variables}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return load, (archive.dumps(self._fitted),)

    def outputs(
        self, outputs: Any = None, *, points: Any = None, rhs: Any = None, **options: Any
    ) -> Estimate:
        """What `estimate` would give, with no new fit.

        Without `outputs`, those are `mahalanobis` for `points` and `solution` for `rhs`, or else
        `covariance` and `precision`.
        """
        arrays = {"points": points, "rhs": rhs}
        parts, fields = as_parts(arrays, options | {"outputs": outputs, "format": None})
        fitted, tables, parsed = read_rows(
            self._fitted.copy_for_one_use(),
            lambda each: decode_parts(parts, {}, each),
            fields,
            UNGUARDED,
        )
        reply = as_reply(use(fitted, Wanted.of(parsed), tables))
        # These may be views of the model's own arrays, and the caller may write to them.
        small = ["mean", *(name for name in OUTPUTS if name in reply and not OUTPUTS[name].dense)]
        own = {name: copy.deepcopy(reply[name]) for name in small}
        return build_estimate(reply | own, {"data": self._columns, **arrays})

    def save(self, path: Target) -> None:
        """As the archive that the service keeps. `path` may be a binary file that is open."""
        write_whole(path, archive.dumps(self._fitted))


def fit(data: Any, *, truth: Any = None, **options: Any) -> Model:
    """A model of `data` (n × p), ready for every output. Options are those of `POST /v1/models`."""
    tables, parsed = read(operations.FIT, {"data": data, "truth": truth}, options)
    content = archive.dumps(fit_to_store(tables, parsed, Effort()))
    model = load(content)  # without the dense matrices that the fit may have left in its form
    if (own := own_indexes({"data": data}, model.variables or []).get(VARIABLES)) is not None:
        model._columns = own.to_frame().iloc[:, :0].T
    return model


def load(path: Target | bytes) -> Model:
    """A model that was saved or downloaded: a path, an open binary file, or its bytes.

    Nothing in the file is run as code.

    Raises:
        WidecovError: The file is damaged, is no model, or comes from a newer release.
    """
    content: Any = path
    try:
        if not isinstance(path, bytes | bytearray | memoryview):
            content = path.read() if hasattr(path, "read") else Path(path).read_bytes()
        content = memoryview(content).tobytes() if not isinstance(content, bytes) else content
    except OSError as error:
        raise unreadable_file("path", error) from None
    except (TypeError, ValueError):
        raise UnusableError(
            "invalid_dtype", "`load` takes a path, bytes, or a file that is open in binary mode."
        ) from None
    return Model(archive.model_in(content))
