"""Every type and encoding that pyarrow writes is read as numbers, or left out as labels."""

import datetime
import decimal
import io
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from widecov.errors import LimitError
from widecov.formats.decoding import decode
from widecov.tables.reader_settings import Reading

VALUES = [3, 3, 7, 1, 1, 5]
ROWS = [[value, value + 1, 9 - value, 2] for value in VALUES]
OTHER = pa.array([0.5, 1.5, -1, 2, 0.25, 4])
WORDS = [f"sample {letter}" for letter in "aabccd"]
MOMENTS = [datetime.datetime(2024, 3, day, 9, day) for day in range(1, 7)]


def runs(values, kind=None, ends="int32"):
    return pc.run_end_encode(pa.array(values, kind), run_end_type=ends)


def tensor(shape, **options):
    kind = pa.fixed_shape_tensor(pa.float32(), shape, **options)
    return pa.ExtensionArray.from_storage(kind, pa.array(ROWS, pa.list_(pa.float32(), 4)))


DECIMALS = (pa.decimal32, pa.decimal64, pa.decimal128, pa.decimal256)
LISTS = (pa.list_, pa.large_list, pa.list_view, pa.large_list_view, lambda kind: pa.list_(kind, 4))
SCALARS = [
    *(pa.array(VALUES, f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)),
    *(pa.array(np.array(VALUES, f"float{bits}")) for bits in (16, 32, 64)),
    *(pa.array(map(decimal.Decimal, VALUES), kind(5, 2)) for kind in DECIMALS),
    *(
        pa.array(map(str, VALUES), kind)
        for kind in (pa.string(), pa.large_string(), pa.string_view())
    ),
    *(runs(VALUES, pa.float32(), ends) for ends in ("int16", "int32", "int64")),
    runs([0, *VALUES, 0])[1:-1],
    runs(list(map(str, VALUES))),
    pa.array(VALUES).dictionary_encode(),
    pa.array(map(str, VALUES)).dictionary_encode(),
    pa.UnionArray.from_sparse(
        pa.array([0, 1] * 3, "int8"), [pa.array(VALUES), pa.array(VALUES, "f8")]
    ),
    pa.ExtensionArray.from_storage(pa.opaque(pa.int64(), "money", "a database"), pa.array(VALUES)),
]
MATRICES = [
    *(pa.array(ROWS, kind(pa.int16())) for kind in LISTS),
    pa.array([[row[:2], row[2:]] for row in ROWS]),
    pa.array([dict(zip("wxyz", row, strict=True)) for row in ROWS]),
    pa.array([{"first": row[0], "rest": row[1:]} for row in ROWS]),
    pa.ListArray.from_arrays(range(0, 25, 4), runs(np.ravel(ROWS))),
    tensor([4]),
    tensor([2, 2]),
]
LABELS = [
    *(pa.array(WORDS, kind) for kind in ("string", "large_string", pa.string_view(), pa.json_())),
    *(
        pa.array(map(str.encode, WORDS), k)
        for k in ("binary", "large_binary", pa.binary(8), pa.binary_view())
    ),
    pa.array([b"\xff"] * 6),
    pa.array(WORDS).dictionary_encode(),
    runs(WORDS),
    runs(MOMENTS),
    pa.array(MOMENTS).dictionary_encode(),
    *(
        pa.array(MOMENTS, pa.timestamp(u, z))
        for u in ("s", "ms", "us", "ns")
        for z in (None, "UTC")
    ),
    *(pa.array([moment.date() for moment in MOMENTS], kind) for kind in ("date32", "date64")),
    *(
        pa.array([moment.time() for moment in MOMENTS], kind)
        for kind in ("time32[s]", "time64[ns]")
    ),
    pa.array(VALUES, pa.duration("s")),
    pa.array([(1, 2, value) for value in VALUES], pa.month_day_nano_interval()),
    pa.array([uuid.UUID(int=value).bytes for value in VALUES], pa.uuid()),
    pa.array([[word] for word in WORDS]),
    pa.array([[("key", value)] for value in VALUES], pa.map_(pa.string(), pa.int8())),
]


def read(body, **options):
    return decode(body, "", lambda fields, name: Reading(**options)).tables["data"]


def parquet(table, **options):
    pq.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


def files_of(column):
    """In one batch and in two, wherever pyarrow can write that."""
    table = pa.table({"first": column, "other": OTHER})
    for opener, size in ((pa.ipc.new_stream, 4), (pa.ipc.new_file, 6)):
        with opener(file := io.BytesIO(), table.schema) as writer:
            writer.write_table(table, size)
        yield file.getvalue()
    try:
        yield parquet(table, row_group_size=4)
    except pa.ArrowNotImplementedError:
        return


def named(column):
    return str(column.type)[:60]


@pytest.mark.parametrize("column", SCALARS + MATRICES, ids=named)
def test_numbers(column):
    expected = np.column_stack([ROWS if any(column is m for m in MATRICES) else VALUES, OTHER])
    for body in files_of(column):
        assert read(body).values.tolist() == expected.tolist()


def test_truth_values_gaps_and_a_tensor_on_its_side():
    flags = [value > 2 for value in VALUES]
    for column, expected in (
        (pa.array(flags), flags),
        (pa.ExtensionArray.from_storage(pa.bool8(), pa.array(np.int8(flags))), flags),
        (pa.nulls(6), [np.nan] * 6),
        (runs([None, None, *VALUES[2:]]), [np.nan, np.nan, *VALUES[2:]]),
        (pa.array([None, *({"x": value} for value in VALUES[1:])]), [np.nan, *VALUES[1:]]),
        (turned := tensor([2, 2], permutation=[1, 0]), turned.to_numpy_ndarray().reshape(6, 4)),
    ):
        for body in files_of(column):
            np.testing.assert_array_equal(read(body).values, np.column_stack([expected, OTHER]))


@pytest.mark.parametrize("column", LABELS, ids=named)
def test_labels(column):
    for body in files_of(column):
        table = read(body, follows_time=True)
        assert (table.columns, len(table.labels)) == (["other"], 6)
        assert [notice.code for notice in table.notices] == ["ignored_columns"]
        assert column.to_pylist() != WORDS or table.labels == WORDS


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
def test_every_encoding_of_parquet(version, codec):
    columns = {
        "id": (pa.array(WORDS), "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"),
        "text": (pa.array(map(str, VALUES)), "DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"),
        "whole": (pa.array(VALUES), "DELTA_BINARY_PACKED", "BYTE_STREAM_SPLIT"),
        "real": (pa.array(VALUES, "f4"), "BYTE_STREAM_SPLIT", "PLAIN"),
        "fixed": (pa.array(VALUES, pa.decimal128(30)), "DELTA_BYTE_ARRAY", "BYTE_STREAM_SPLIT"),
        "flag": (pa.array([True] * 6), "RLE", "PLAIN"),
    }
    table = pa.table({name: own[0] for name, own in columns.items()})
    options = {"data_page_version": version, "compression": codec, "row_group_size": 4}
    for choice in (1, 2):
        encodings = {name: own[choice] for name, own in columns.items()}
        found = read(parquet(table, use_dictionary=False, column_encoding=encodings, **options))
        assert (found.labels, found.values.tolist()) == (WORDS, [[v] * 4 + [1] for v in VALUES])


def test_one_long_label_that_every_row_repeats_cannot_outgrow_the_limit():
    label = "x" * 2**16
    table = pa.table({"id": [label] * 2000, "a": np.arange(2000.0) % 7})
    delta = parquet(
        table,
        use_dictionary=False,
        column_encoding={"id": "DELTA_BYTE_ARRAY"},
        data_page_size=2**30,
    )
    with pytest.raises(LimitError):
        read(delta, max_bytes=2**24)
    table = table.set_column(0, "id", pa.RunEndEncodedArray.from_arrays([2000], [label]))
    with pa.ipc.new_stream(file := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    assert len(set(map(id, read(file.getvalue(), max_bytes=2**24).labels))) == 1
