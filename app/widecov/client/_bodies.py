"""What goes over the wire: a form out, and npz back."""

import io
import json
import zipfile
from typing import Any

import httpx
import numpy as np

from widecov.calls.arguments import as_parts
from widecov.client._errors import unexpected

_Json = dict[str, Any]


def as_form(arrays: _Json, options: _Json) -> _Json:
    """httpx's arguments. Options go in the form too, since a list of names can outgrow a URL."""
    parts, fields = as_parts(arrays, options)
    files = {}
    for name, (content, media_type) in parts.items():
        # As files, because httpx takes quadratic time to send one large bytes object.
        file = io.BytesIO(content if isinstance(content, bytes) else b"")
        if isinstance(content, np.ndarray):
            np.save(file, content, allow_pickle=False)
        files[name] = (name, file, media_type)
    return {"files": files, "data": fields}


def from_npz(response: httpx.Response) -> _Json:
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(response.content)) as archive:
            arrays = dict(archive)
        reply: _Json = json.loads(arrays.pop("summary").tobytes())
    except (ValueError, KeyError, zipfile.BadZipFile):
        raise unexpected(response) from None
    for key, array in arrays.items():
        name, _, part = key.partition(".")
        reply[name] = reply.get(name, {}) | {part: array} if part else array
    return reply
