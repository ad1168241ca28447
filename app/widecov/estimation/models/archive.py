"""Tables and fits as bytes that outlive a release: an npz file with no pickle in it.

Its member `layout` is JSON, in which an object's "$" names its kind and an array is named by its
member. The kinds' names and their fields are a stored format: change one, and raise FORMAT.
"""

import functools
import io
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, cast

import numpy as np
import orjson

from widecov.core import forms
from widecov.core.calibration import Calibration
from widecov.core.linalg.kalman import LowRankFilter
from widecov.core.samples.axis import Axis
from widecov.core.samples.sample import Effects
from widecov.errors import UnavailableError, UnreadableError
from widecov.estimation.fitted import Fitted, Refusal
from widecov.estimation.inputs.alignment import Variables
from widecov.estimation.inputs.covariates import Covariate
from widecov.estimation.inputs.transforms import Logs
from widecov.estimation.outputs.structure import Structure
from widecov.formats import npy
from widecov.tables.table import Table, TextColumn
from widecov.vocabulary.warnings import Notice

FORMAT = 5
# The format that added each field. Unless one is in use it is left out, so that an older release,
# on another replica or after a rollback, can still read the rest.
_ADDED: dict[tuple[type, str], int] = {
    **{(Table, name): 2 for name in ("texts", "dates", "file_rows")},
    **dict.fromkeys([(Axis, "by_name"), (Variables, "covariates"), (Fitted, "effects")], 2),
    **dict.fromkeys([(Structure, "summed"), (Structure, "searched")], 3),
    **dict.fromkeys([(Fitted, "stand_in"), (Fitted, "calibration")], 3),
    (Variables, "is_complex"): 4,
    **dict.fromkeys([(Variables, "logs"), (Fitted, "periods")], 5),
}
_KINDS: dict[str, type] = {
    "table": Table,
    "notice": Notice,
    "axis": Axis,
    "variables": Variables,
    "structure": Structure,
    "fitted": Fitted,
    "text_column": TextColumn,
    "covariate": Covariate,
    "effects": Effects,
    "triangular": forms.Triangular,
    "low_rank": forms.LowRank,
    "scaled": forms.Scaled,
    "banded_covariance": forms.BandedCovarianceForm,
    "banded_precision": forms.BandedPrecisionForm,
    "whitened": forms.Whitened,
    "exact_precision": forms.ExactPrecision,
    "summed": forms.Summed,
    "sparse_lower": forms.SparseLower,
    "low_rank_filter": LowRankFilter,
    "calibration": Calibration,
    "refusal": Refusal,
    "logs": Logs,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def _plain(value: Any, arrays: list[np.ndarray], formats: set[int]) -> Any:
    """No closure, since one that calls itself keeps the arrays until the collector next runs."""
    plain = functools.partial(_plain, arrays=arrays, formats=formats)
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"$": "array", "member": len(arrays) - 1}
    if is_dataclass(value):
        own = {field.name: getattr(value, field.name) for field in fields(value)}
        for name in [name for name in own if (type(value), name) in _ADDED]:
            if isinstance(own[name], np.ndarray) or own[name]:
                formats.add(_ADDED[type(value), name])
            else:
                del own[name]
        return {"$": _NAMES[type(value)], **{key: plain(item) for key, item in own.items()}}
    if isinstance(value, dict):
        return {"$": "dict", "items": [[key, plain(item)] for key, item in value.items()]}
    if isinstance(value, frozenset):
        return {"$": "set", "items": sorted(value)}
    if isinstance(value, list | tuple):
        return [item if type(item) is str else plain(item) for item in value]
    return value


def dumps(value: Any, *, least_format: int = 1, comment: bytes = b"") -> bytes:
    """The same value always gives the same bytes."""
    arrays, formats = list[np.ndarray](), {least_format}
    beside = None
    if isinstance(value, Fitted):  # where an older release passes over it, and reads the rest
        beside, value = value.calibration, replace(value, calibration=None)
        formats |= {5} if "input" in value.summary else set()  # or it would not warn of the mean
    written = _plain(value, arrays, formats)
    layout = {"format": max(formats), "value": written}
    layout |= {"calibration": _plain(beside, arrays, formats)} if beside else {}
    text = np.frombuffer(orjson.dumps(layout, option=orjson.OPT_SERIALIZE_NUMPY), np.uint8)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment
        for name, array in [("layout", text), *enumerate(arrays)]:
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                member.writelines(npy.array_chunks(array))
    return file.getvalue()


def _built(value: Any, archive: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return [_built(item, archive) for item in value] if isinstance(value, list) else value
    match kind := value.pop("$"):
        case "array":
            return archive[str(value["member"])]
        case "dict":
            return {key: _built(item, archive) for key, item in value["items"]}
        case "set":
            return frozenset(value["items"])
    return _KINDS[kind](**{name: _built(item, archive) for name, item in value.items()})


def comment_of(stored: bytes) -> bytes:
    with io.BytesIO(stored) as file, zipfile.ZipFile(file) as archive:
        return archive.comment


class _NewerError(Exception):
    pass


def _opened(stored: bytes) -> Any:
    with io.BytesIO(stored) as file, np.lib.npyio.NpzFile(file) as archive:
        layout = orjson.loads(archive["layout"].tobytes())
        if layout["format"] > FORMAT:
            raise _NewerError(
                f"has format {layout['format']}, and this release reads up to {FORMAT}. Upgrade"
            )
        value, beside = (_built(layout.get(key), archive) for key in ("value", "calibration"))
        return replace(value, calibration=beside) if beside else value


def loads(stored: bytes) -> Any:
    try:
        return _opened(stored)
    except _NewerError as error:
        cause = str(error)
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile):
        cause = "is damaged. Restore the store from a backup, or fit it again"
    raise UnavailableError("storage_unavailable", f"The stored model {cause}.")


def model_in(content: bytes) -> Fitted:
    """Of a file that may be anything."""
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
    """numpy stops where an array's header says, and would then never come to the checksum."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        is_plain = all(member.compress_type == zipfile.ZIP_STORED for member in archive.infolist())
        return is_plain and archive.testzip() is None


def _is_usable(fitted: Any) -> bool:
    p = len(fitted.variables.kept.numbers) * fitted.variables.parts
    distance = fitted.form.mahalanobis(np.zeros((1, p)))
    return isinstance(fitted, Fitted) and fitted.mean.shape == (p,) and distance.tolist() == [0]
