"""What the store records of the request for a model, so that its owner can tell it from others.

The record stands outside the owner's quota, so each part of it is bounded.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson

from widecov.core.samples.axis import Axis
from widecov.estimation.inputs.selection import dataset_of
from widecov.estimation.options.requests import FitOptions
from widecov.tables.table import Table

LONG_FIELDS = ("options", "unused_columns")  # which listings and minimal replies leave out
_LONGEST_NAME, _LONGEST_OPTION_BYTES, _COLUMNS_AT_EACH_END = 200, 4096, 100


def request_record(
    tables: Mapping[str, Table], file_names: Mapping[str, str], options: FitOptions, samples: Axis
) -> dict[str, Any]:
    """Describe the request for a model: the names of its files, and the options that it set.

    If the samples are columns, it also names the columns that are not among the fit's `samples`.
    """
    given = options.model_dump(mode="json", exclude_defaults=True)
    record: dict[str, Any] = {
        "files": {name: file_names.get(name, "")[:_LONGEST_NAME] or None for name in tables},
        "options": {
            name: value if len(orjson.dumps(value)) <= _LONGEST_OPTION_BYTES else None
            for name, value in given.items()
        },
    }
    if options.transposed:
        record["unused_columns"] = _unused_columns(tables["data"], samples)
    return record


def _unused_columns(table: Table, samples: Axis) -> list[str]:
    """Return the names of the columns that the reader or the options left out of the `samples`."""
    sent = dataset_of(table).variables
    unused = sent.only(~np.isin(sent.numbers, samples.numbers)).names or ()
    by_reader = sorted(name for name in table.ignored if name and not name.isdigit())
    names = [name for name in (*by_reader, *unused) if len(name) <= _LONGEST_NAME]
    return list(dict.fromkeys(names[:_COLUMNS_AT_EACH_END] + names[-_COLUMNS_AT_EACH_END:]))
