"""BIOM 1.0, in which microbiome tables are kept: a row for each taxon, dense or sparse."""

from typing import Any

import numpy as np

from widecov.errors import UnreadableError, WidecovError
from widecov.formats.json.pieces import plain
from widecov.tables.annotations import genes_in_rows_warning
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, as_table

KEYS = frozenset({"rows", "columns", "matrix_type", "shape", "data"})


def table_of(document: dict[str, Any], reading: Reading) -> Table:
    """Read a BIOM 1.0 document, dense or sparse, as a table with a row for each taxon."""
    try:
        labels, names = (
            [str(plain(entry)["id"]) for entry in document[axis]] for axis in ("rows", "columns")
        )
        shape, entries = (len(labels), len(names)), plain(document["data"])
        reading.expand_to_table(shape[0] * shape[1])
        reading.claim(48 * shape[0] * shape[1] + 100 * len(entries))
        values = np.array([plain(entry) for entry in entries], np.float64)
        if document["matrix_type"] == "sparse":
            *places, counts = values.reshape(len(entries), 3).T
            cells = np.ravel_multi_index([place.astype(np.intp) for place in places], shape)
            values = np.bincount(cells, counts, shape[0] * shape[1]).astype(float).reshape(shape)
        is_whole = values.shape == shape == tuple(plain(document["shape"]))
    except WidecovError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError):
        is_whole = False
    if not is_whole:
        raise UnreadableError(
            "unreadable_body",
            "The `rows`, `columns`, `shape` and `data` of this BIOM table do not agree. Check it "
            "with `biom validate-table`, or send what `biom convert --to-tsv` writes.",
        )
    notices = () if reading.transposed else (genes_in_rows_warning(reading.name, "a BIOM table"),)
    return Table(as_table(values, reading.name).values, names, labels, notices=notices)
