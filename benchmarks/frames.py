"""Data frames in the library and the client, beside scikit-learn and beside plain arrays."""

import itertools
import string
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import xarray as xr
from sklearn.covariance import OAS

import widecov
from benchmarks.report import hardware, row, table, verdict
from benchmarks.small import in_turns
from benchmarks.speed import data_of
from tests.support.data import assert_close
from tests.support.server import Server
from widecov.client import Client

# As the peer does, it forms the covariance and not its inverse.
OAS_COVARIANCE = {"method": "oas", "outputs": "covariance"}
SHAPES = {(20, 64): 101, (250, 2000): 3}  # and the calls in each round


def dated_frame(n, p, seed=0):
    """Returns under tickers, one of which, T, is also the name of a time axis."""
    letters = np.random.default_rng(seed).choice([*string.ascii_uppercase], (2 * p, 4))
    tickers = list(dict.fromkeys(["AAPL", "T", *map("".join, letters)]))[:p]
    return pd.DataFrame(data_of(n, p), pd.bdate_range("2024-01-01", periods=n), tickers)


def peer(frame):
    return OAS(store_precision=False).fit(frame)


def compare(work, shape, ours, theirs, whose, most=None):
    seconds = in_turns(ours, theirs, 5, (SHAPES[shape],) * 2)
    ratio = seconds[0] / seconds[1]
    times = (f"{1e3 * each:,.2f}" for each in seconds)
    target = verdict(ratio, most=most) if most else ""
    row(f"{work}, {shape[0]} × {shape[1]}", whose, *times, f"{ratio:.2f}", target)


def single_frames(shape):
    frame, whose = dated_frame(*shape), "`OAS(store_precision=False).fit`"
    expected = widecov.estimate(frame.to_numpy(), **OAS_COVARIANCE).covariance
    for name, each in {
        "a dated pandas frame": frame,
        "a pandas frame with text labels": frame.set_axis(frame.index.strftime("%Y-%m-%d")),
        "a polars frame": pl.from_pandas(frame),
        "an xarray DataArray": xr.DataArray(frame),
        "a numpy array": frame.to_numpy().copy(),
    }.items():
        assert_close(widecov.estimate(each, **OAS_COVARIANCE).covariance, expected)
        ours, theirs = lambda: widecov.estimate(each, **OAS_COVARIANCE), lambda: peer(each)  # noqa: B023
        compare(name, shape, ours, theirs, whose, None if "numpy" in name else 1)
    default = lambda: widecov.estimate(frame, method="oas")  # noqa: E731
    compare("a dated frame, with the precision too", shape, default, lambda: peer(frame), whose)
    # What is found of the last few lists of names is remembered, so these take turns.
    others = itertools.cycle([dated_frame(*shape, seed) for seed in range(1, 9)])
    fresh = lambda: widecov.estimate(next(others), **OAS_COVARIANCE)  # noqa: E731
    compare("a dated frame with new names", shape, fresh, lambda: peer(next(others)), whose)


def points_and_windows(shape):
    frame, window = dated_frame(*shape), shape[0] - 10
    model, fitted, points = widecov.fit(frame, method="oas"), OAS().fit(frame), frame[:10] + 1
    ours, theirs = lambda: model.outputs(points=points), lambda: fitted.mahalanobis(points)
    compare("10 `points` for a model", shape, ours, theirs, "`OAS.mahalanobis`", 1)
    compare(
        "a batch of 11 windows",
        shape,
        lambda: widecov.estimate_many(frame, window=window, **OAS_COVARIANCE),
        lambda: [peer(frame[start : start + window]) for start in range(11)],
        "a loop over that `fit`",
        1,
    )


def uploads(shape, client):
    frame = dated_frame(*shape)
    stored, quick = client.fit(frame, method="oas"), {"method": "oas", "outputs": "variances"}
    for work, call, given in (
        ("the client's `estimate`", lambda rows: client.estimate(rows, **quick), frame),
        ("the client's 10 `points`", lambda rows: stored.outputs(points=rows), frame[:10] + 1),
    ):
        array = given.to_numpy().copy()
        compare(work, shape, lambda: call(given), lambda: call(array), "the same, on an array")  # noqa: B023


def main():
    print(hardware())
    table("work", "peer", "widecov, ms", "peer, ms", "times as long", "target")
    for shape in SHAPES:
        single_frames(shape)
        points_and_windows(shape)
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder) as server,
        Client(server.url) as client,
    ):
        for shape in SHAPES:
            uploads(shape, client)


if __name__ == "__main__":
    main()
