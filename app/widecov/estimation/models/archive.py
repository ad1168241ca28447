"""Tables and fits as bytes that outlive a release: an npz file with no pickle in it.

Its member `layout` is JSON, in which an object's "$" names its kind and an array is named by its
member. `KINDS` spells out that format, so classes and their attributes may be renamed freely.
"""

import functools
import io
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, cast

import numpy as np
import orjson

from widecov.core import forms
from widecov.core.held_out.error_bars import ErrorBars
from widecov.core.held_out.p_values import Calibration
from widecov.core.held_out.training_rows import Grid, TrainingRows
from widecov.core.linalg.kalman import LowRankFilter
from widecov.core.number_fields import COMPLEX, NumberField, field_of
from widecov.core.samples.axis import Axis
from widecov.core.samples.sample import RegressorEffects
from widecov.errors import UnavailableError, UnreadableError
from widecov.estimation.fitted import Fitted, Refusal
from widecov.estimation.inputs.alignment import Variables
from widecov.estimation.inputs.covariates import Covariate
from widecov.estimation.inputs.transforms import Logs
from widecov.estimation.outputs.structure import Structure
from widecov.formats import npy
from widecov.tables.table import Table, TextColumn
from widecov.vocabulary.warnings import Notice

FORMAT = 6  # the newest, which this release reads
_COMPLEX_FORMAT, _COVARIANCE_INPUT_FORMAT = 4, 5
# These fields of a fit and of its substitute stand beside it in the layout, as the fit's own
# `calibration` does. An older release passes over them there, and reads the rest.
_BESIDE = ("error_bars", "training_rows", "confounded")
_OF_SUBSTITUTE = "stand_in."


@dataclass(frozen=True)
class Kind:
    """The archive's format for one dataclass: the names under which its fields are stored."""

    dataclass: type
    first_fields: str  # the stored names of the fields that it had from the start, in order
    # Each later field's stored name, with the format that added it. Unless one is in use it is left
    # out, so that an older release, on another replica or after a rollback, can read the rest.
    later_fields: Mapping[str, int] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)  # from stored name to attribute

    @property
    def attributes(self) -> dict[str, str]:
        """A map from each field's name in the archive to the dataclass's attribute."""
        names = [*self.first_fields.split(), *self.later_fields]
        return {name: self.renamed.get(name, name) for name in names}


# Never change a stored name. A new field goes among the `later_fields`, under a new FORMAT.
KINDS = {
    "table": Kind(
        Table,
        "values columns labels row_numbers column_numbers epsilon ignored faults notices",
        {"texts": 2, "dates": 2, "file_rows": 2},
    ),
    "notice": Kind(Notice, "code message"),
    "axis": Kind(Axis, "word numbers names", {"by_name": 2}),
    "variables": Kind(
        Variables,
        "kept sent markers",
        {"covariates": 2, "is_complex": _COMPLEX_FORMAT, "logs": 5},
        renamed={"is_complex": "field"},
    ),
    "structure": Kind(Structure, "p rank banded cheap_eigenvalues", {"summed": 3, "searched": 3}),
    "fitted": Kind(
        Fitted,
        "form mean variables structure scaled_condition summary",
        {"effects": 2, "calibration": 3, "stand_in": 3, "periods": 5} | dict.fromkeys(_BESIDE, 6),
        renamed={"stand_in": "substitute"},
    ),
    "text_column": Kind(TextColumn, "number name cells"),
    "covariate": Kind(Covariate, "name number in_data levels"),
    "effects": Kind(RegressorEffects, "origin slopes"),
    "triangular": Kind(forms.Triangular, "rows weights pivots fill"),
    "low_rank": Kind(forms.LowRank, "vectors values null_value"),
    "scaled": Kind(forms.Scaled, "inner scale"),
    "banded_covariance": Kind(forms.BandedCovarianceForm, "band residual_variances"),
    "banded_precision": Kind(forms.BandedPrecisionForm, "band residual_variances variances"),
    "whitened": Kind(forms.Whitened, "upper"),
    "exact_precision": Kind(forms.ExactPrecision, "upper matrix"),
    "summed": Kind(forms.Summed, "parts filters spread", {"lift": 6}),
    "reordered": Kind(forms.Reordered, "", {"inner": 6, "order": 6}),
    "sparse_lower": Kind(forms.SparseLower, "entries columns starts"),
    "low_rank_filter": Kind(LowRankFilter, "noise loadings weights"),
    "calibration": Kind(
        Calibration, "counts logs weights origin error doubt", renamed={"doubt": "warning"}
    ),
    "error_bars": Kind(
        ErrorBars, "held_out in_sample optimism origin error lone_gap_variances noise_gain warning"
    ),
    "training_rows": Kind(TrainingRows, "grid hashes logs places"),
    "grid": Kind(Grid, "centre spread directions"),
    "refusal": Kind(Refusal, "code detail"),
    "logs": Kind(Logs, "pseudocount are_ratios means spread"),
}
_KIND_NAMES = {kind.dataclass: name for name, kind in KINDS.items()}


def _as_json(value: Any, arrays: list[np.ndarray], formats: set[int]) -> Any:
    """Convert a value to JSON for the archive, with a reference in place of each numpy array.

    It appends those arrays to `arrays`, and adds to `formats` the number of each archive format
    that some part of the value needs. It is no closure, since one that calls itself keeps the
    arrays until the collector next runs.
    """
    as_json = functools.partial(_as_json, arrays=arrays, formats=formats)
    if isinstance(value, np.ndarray):
        arrays.append(value)
        formats.add(_COMPLEX_FORMAT if field_of(value) is COMPLEX else 1)
        return {"$": "array", "member": len(arrays) - 1}
    if is_dataclass(value):
        stored = {"$": _KIND_NAMES[type(value)]}
        kind = KINDS[stored["$"]]
        for name, attribute in kind.attributes.items():
            item = getattr(value, attribute)
            item = item is COMPLEX if isinstance(item, NumberField) else item
            if name not in kind.later_fields or isinstance(item, np.ndarray) or item:
                formats.add(kind.later_fields.get(name, 1))
                stored[name] = as_json(item)
        return stored
    if isinstance(value, dict):
        return {"$": "dict", "items": [[key, as_json(item)] for key, item in value.items()]}
    if isinstance(value, frozenset):
        return {"$": "set", "items": sorted(value)}
    if isinstance(value, list | tuple):
        return [item if type(item) is str else as_json(item) for item in value]
    return value


def dumps(value: Any, *, least_format: int = 1, comment: bytes = b"") -> bytes:
    """Write a fit or an upload in the oldest format that holds it; always as the same bytes."""
    arrays, formats = list[np.ndarray](), {least_format}
    beside: dict[str, Any] = {}
    if isinstance(value, Fitted):
        value, beside = _taken_apart(value)
        if "input" in value.summary:  # an older release would not warn that the mean is unknown
            formats.add(_COVARIANCE_INPUT_FORMAT)
    written = _as_json(value, arrays, formats)
    layout = {"format": max(formats), "value": written}
    layout |= {key: _as_json(item, arrays, formats) for key, item in beside.items()}
    text = np.frombuffer(orjson.dumps(layout, option=orjson.OPT_SERIALIZE_NUMPY), np.uint8)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment
        for name, array in [("layout", text), *enumerate(arrays)]:
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                member.writelines(npy.array_chunks(array))
    return file.getvalue()


def _taken_apart(fitted: Fitted) -> tuple[Fitted, dict[str, Any]]:
    """Return a fit without the fields that are stored beside it, and those fields by their keys."""
    own = ("calibration", *_BESIDE)
    beside = {name: getattr(fitted, name) for name in own}
    bare = _with_fields(fitted, dict.fromkeys(own))
    if other := fitted.substitute:
        beside |= {_OF_SUBSTITUTE + name: getattr(other, name) for name in _BESIDE}
        bare = replace(bare, substitute=_with_fields(other, dict.fromkeys(_BESIDE)))
    return bare, {key: item for key, item in beside.items() if item is not None}


def _put_together(fitted: Fitted, read: Callable[[str], Any]) -> Fitted:
    """Return a fit with the fields that were stored beside it, which `read` gives by their keys."""
    fields = {name: read(name) for name in ("calibration", *_BESIDE)}
    if other := fitted.substitute:
        fields["substitute"] = _with_fields(other, {n: read(_OF_SUBSTITUTE + n) for n in _BESIDE})
    return _with_fields(fitted, {name: item for name, item in fields.items() if item is not None})


def _with_fields(fitted: Fitted, fields: Mapping[str, Any]) -> Fitted:
    """Return the fit with these fields changed. mypy cannot check `replace` on names in a dict."""
    return replace(fitted, **fields)


def _from_json(value: Any, archive: Mapping[str, np.ndarray]) -> Any:
    """Rebuild a stored value from its JSON layout, taking its arrays from the npz `archive`."""
    if not isinstance(value, dict):
        return [_from_json(item, archive) for item in value] if isinstance(value, list) else value
    match kind := value.pop("$"):
        case "array":
            return archive[str(value["member"])]
        case "dict":
            return {key: _from_json(item, archive) for key, item in value["items"]}
        case "set":
            return frozenset(value["items"])
    if value.get("is_complex"):  # which is left out unless it is true
        value["is_complex"] = COMPLEX
    attributes = KINDS[kind].attributes
    return KINDS[kind].dataclass(
        **{attributes[name]: _from_json(item, archive) for name, item in value.items()}
    )


def comment_of(stored: bytes) -> bytes:
    """Return an archive's zip comment."""
    with io.BytesIO(stored) as file, zipfile.ZipFile(file) as archive:
        return archive.comment


class _NewerError(Exception):
    """The archive has a format that only a later release can read."""


def _opened(stored: bytes) -> Any:
    """Return the fit or upload in an archive's bytes. Raises if its format is too new."""
    with io.BytesIO(stored) as file, np.lib.npyio.NpzFile(file) as archive:
        layout = orjson.loads(archive["layout"].tobytes())
        if layout["format"] > FORMAT:
            raise _NewerError(
                f"has format {layout['format']}, and this release reads up to {FORMAT}. Upgrade"
            )
        value = _from_json(layout["value"], archive)
        if isinstance(value, Fitted):
            return _put_together(value, lambda key: _from_json(layout.get(key), archive))
        return value


def loads(stored: bytes) -> Any:
    """Read a fit or an upload from the store. A damaged one is the server's fault, and a 503."""
    try:
        return _opened(stored)
    except _NewerError as error:
        cause = str(error)
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile):
        cause = "is damaged. Restore the store from a backup, or fit it again"
    raise UnavailableError("storage_unavailable", f"The stored model {cause}.")


def as_if_stored(fitted: Fitted) -> Fitted:
    """Return a fit as it would come back from its archive, without what its form has cached."""
    bare, beside = _taken_apart(fitted)  # which hold plain arrays, and need no such trip
    return _put_together(_opened(dumps(bare)), beside.get)


def model_in(content: bytes) -> Fitted:
    """Read a fit from a caller's file, which may hold anything and is checked first."""
    cause = "is no widecov model. Those come from `Model.save`, or GET /v1/models/{id}/archive"
    try:
        if content.startswith(b"PK") and content[30:].startswith(b"layout.npy"):
            cause = "is damaged or cut short. Save or download it again"
            if _is_whole(content) and _is_usable(fitted := _opened(content)):
                return cast(Fitted, fitted)
    except _NewerError as error:
        cause = f"{error} widecov"
    except MemoryError:
        raise
    except Exception as error:  # of a dozen kinds, depending on the byte that is wrong
        raise UnreadableError("unreadable_model", f"The file {cause}.") from error
    raise UnreadableError("unreadable_model", f"The file {cause}.")


def _is_whole(content: bytes) -> bool:
    """Check the zip file's checksums, which numpy does not read far enough to reach."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        is_plain = all(member.compress_type == zipfile.ZIP_STORED for member in archive.infolist())
        return is_plain and archive.testzip() is None


def _is_usable(fitted: Any) -> bool:
    """Tell whether an object read from a file is a fit whose shapes agree and that can score."""
    p = len(fitted.variables.kept.numbers) * fitted.variables.field.parts
    distance = fitted.form.mahalanobis(np.zeros((1, p)))
    return isinstance(fitted, Fitted) and fitted.mean.shape == (p,) and distance.tolist() == [0]
