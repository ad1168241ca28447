"""A frame is read where it lies, and gives what it would have given as an Arrow file."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import widecov
from tests.support.data import assert_close, gaussian
from tests.support.frames import awkward_frame
from widecov.calls.frames import as_frame, write_arrow
from widecov.formats.arrow import frames
from widecov.formats.arrow.files import read_ipc
from widecov.tables.reader_settings import Reading

DATA = gaussian(12, 5)
FRAME = pd.DataFrame(DATA, pd.bdate_range("2024-01-01", periods=12), ["A", "T", "KEY", "TS", "MO"])


def by_pyarrow(frame):
    """The frame as pyarrow itself writes it."""
    if isinstance(frame, pd.DataFrame) and frame.index.dtype == object and frame.index.nlevels == 1:
        frame = frame.set_axis(frame.index.map(lambda label: "" if label is None else str(label)))
    table, stream = pa.table(frame), io.BytesIO()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table)
    return stream.getvalue()


def by_the_client(frame):
    write_arrow(stream := io.BytesIO(), as_frame(frame))
    return stream.getvalue()


def outcome(read, content, reading):
    try:
        with np.errstate(all="ignore"):
            table = read(content, reading).tables[reading.name]
    except widecov.WidecovError as error:
        return error.code, error.detail
    fields = vars(table) | {"texts": list(table.texts)}
    return {k: repr(v.tolist()) if isinstance(v, np.ndarray) else v for k, v in fields.items()}


def readings(frame):
    names = list(frame.columns)
    yield from (Reading(), Reading(transposed=True), Reading(index=False), Reading(name="truth"))
    yield from (Reading(name="points", variables=names), Reading(rows_are_paired=True))


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, 2000, 500))
def test_the_shortcut_is_taken_only_where_the_whole_reader_agrees(first_seed):
    shortcuts = 0
    for seed in range(first_seed, first_seed + 500):
        frame = awkward_frame(seed)
        sent, held = by_pyarrow(frame), as_frame(frame)
        for reading in readings(frame):
            with np.errstate(all="ignore"):
                if not frames._table_of_variables(held, reading):
                    continue
            shortcuts += 1
            ours = outcome(frames.read_frame, held, reading)
            assert ours == outcome(read_ipc, sent, reading), seed
    assert 500 < shortcuts < 2000


@pytest.mark.parametrize("seed", range(60))
def test_a_frame_is_read_as_pyarrow_would_have_written_it(seed):
    frame = awkward_frame(seed)
    frame = frame.assign(batch=pd.Categorical(np.arange(len(frame)) % 2 / 2)) if seed % 2 else frame
    reading = Reading(follows_time=True, covariates=["batch"])
    expected = outcome(read_ipc, by_pyarrow(frame), reading)
    assert outcome(frames.read_frame, as_frame(frame), reading) == expected
    assert outcome(read_ipc, by_the_client(frame), reading) == expected


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype(np.float32).tz_localize("Asia/Tokyo"),
        FRAME.set_axis(FRAME.index.strftime("%Y-%m-%d")),
        pd.DataFrame(np.random.default_rng(0).poisson(9, (12, 5))),
        pl.from_pandas(FRAME),
    ],
    ids=["dated", "float32", "text", "counts", "polars"],
)
def test_usual_frames_are_never_converted_to_arrow(frame, monkeypatch):
    expected = widecov.estimate(io.BytesIO(by_pyarrow(frame)))
    monkeypatch.setattr(frames, "payload_of", None)
    result = widecov.estimate(frame)
    assert_close(result.covariance, expected.covariance)
    assert (result.variables, result.warnings) == (expected.variables, expected.warnings)


def test_polars_nulls_are_gaps_and_each_column_keeps_its_precision():
    columns = {"a": [1.5, None, -2.25, 4.0], "b": [3, 1, None, 7], "c": [0.1, 0.7, 0.2, 0.4]}
    frame = pl.DataFrame(columns, {"a": pl.Float64, "b": pl.Int16, "c": pl.Float32})
    ours = outcome(frames.read_frame, as_frame(frame), Reading())
    assert ours == outcome(read_ipc, by_pyarrow(frame), Reading())
    assert ours["values"].count("nan") == 2


def test_an_arrow_table_in_several_chunks_with_gaps():
    table = pa.table({"a": [1.5, None, -2.0], "b": pa.array([3, 1, None], pa.int8())})
    chunked = pa.concat_tables([table, table.slice(0, 0), table.slice(1)])
    values = frames.read_frame(as_frame(chunked), Reading()).tables["data"].values
    np.testing.assert_array_equal(values, chunked.to_pandas().to_numpy())


@pytest.mark.parametrize("width", [5, 4000])
def test_the_frame_and_the_result_share_no_memory(width):
    frame = pd.DataFrame(gaussian(12, width)).add_prefix("v")
    before, points = frame.copy(), frame.iloc[:9]
    model = widecov.fit(frame, method="oas", standardize=True)
    result = model.outputs("filled", points=points)
    result.filled[:] = 0
    pd.testing.assert_frame_equal(frame, before)
    saved = pickle.dumps(model.outputs("variances").variances)
    frame.iloc[:, :] = 1.0
    assert pickle.dumps(model.outputs("variances").variances) == saved


def test_repeated_names_keep_the_dates_that_order_the_rows():
    twins = FRAME.set_axis(["A", "A", "B", "C", "D"], axis=1)
    expected = widecov.estimate(DATA, method="factor", half_life=3).covariance
    assert_close(widecov.estimate(twins[::-1], method="factor", half_life=3).covariance, expected)


def test_what_arrow_cannot_hold_is_refused_by_name():
    halves = pd.Index([f"\ud800{number}" for number in range(12)], dtype=object)
    for frame, said in (
        (FRAME.set_axis(halves[:5], axis=1), "Unicode"),
        (FRAME.set_axis(halves), "Unicode"),
        (FRAME.rename_axis(halves[0]), "Unicode"),
        (FRAME.set_axis(np.arange(12) * 1j), "Arrow"),
        (FRAME.astype({"MO": np.longdouble}), "'MO'"),
    ):
        with pytest.raises(widecov.WidecovError, match=f"`data` cannot be used.*{said}"):
            widecov.estimate(frame)


def test_naming_a_results_axis_leaves_the_callers_frame_alone():
    frame = FRAME.copy()
    widecov.estimate(frame, outputs="variances").frame("variances").index.name = "asset"
    assert frame.columns.name is None


def test_a_column_named_as_pandas_names_an_index_does_not_hide_the_index():
    frame = FRAME.rename(columns={"A": "__index_level_0__"})
    table = read_ipc(by_the_client(frame), Reading()).tables["data"]
    assert (table.columns, table.labels[0][:10]) == (list(frame.columns), "2024-01-01")


def test_a_column_of_another_packages_type_is_left_out():
    class Own(pa.ExtensionType):  # which has no hash
        def __init__(self):
            super().__init__(pa.int64(), "tests.own")

        def __arrow_ext_serialize__(self):
            return b""

        @classmethod
        def __arrow_ext_deserialize__(cls, *_):
            return cls()

    own = pa.ExtensionArray.from_storage(Own(), pa.array(range(12)))
    table = pa.table(FRAME.reset_index(drop=True)).append_column("own", own)
    assert widecov.estimate(table).variables == list(FRAME.columns)


def test_a_column_may_be_called_read():
    frame = FRAME.rename(columns={"A": "read"})
    result = widecov.estimate(frame, points=frame.iloc[0, ::-1] + 1, outputs="filled")
    assert_close(result.filled[0], DATA[0] + 1)
