"""Seeded data frames at the edge of each rule for indexes, dates and long tables."""

import datetime

import numpy as np
import pandas as pd

_NAMES = [
    *("T", "KEY", "id", "Date", "date_x", "time", "ts", "year", "month", "day", "hour", "hr"),
    *("Unnamed: 0", "", " ", "wavelength", "sample", "gene", "ticker", "permno", "m/z", "RT"),
    *(
        "mass",
        "length",
        "latitude",
        "index",
        "2020-01-03",
        "20200103",
        "1999",
        "900.5",
        "trade_date",
    ),
    *("ID", "level_1", "min", "weight"),
]


def _column(random, n):
    rows = np.arange(n)
    kinds = [
        lambda: rows + random.integers(3),
        lambda: random.permutation(n) + random.integers(2),
        lambda: random.choice(1000, n, replace=False),
        lambda: np.sort(random.normal(size=n))[:: random.choice([1, -1])],
        lambda: 400 + 2.5 * rows + 0.01 * random.normal(size=n),
        lambda: 20200101 + random.permutation(n) % 28,
        lambda: 202001 + rows % 12,
        lambda: 1.6e9 + 60 * random.permutation(n) + random.choice([0, 20, 0.5]),
        lambda: 45000 + random.normal(size=n),
        lambda: 2001 + rows // random.integers(1, 5),
        lambda: 1 + rows % random.integers(2, 13),
        lambda: np.where(random.random(n) < 0.4, np.nan, random.normal(size=n)),
        lambda: random.normal(size=n).astype(random.choice(["float32", "float16"])),
        lambda: random.integers(0, 100, n).astype(random.choice(["int8", "uint16", "int32"])),
        lambda: np.full(n, random.choice([0, np.nan, np.inf])),
    ]
    return kinds[random.integers(len(kinds))]()


def _index(random, n):
    days = pd.bdate_range("2020-01-01", periods=n)
    words = [f"s{row}" for row in range(n)]
    kinds = [
        lambda: pd.RangeIndex(n),
        lambda: pd.RangeIndex(1990, 1990 + n),
        lambda: pd.RangeIndex(5, 5 + 2 * n, 2),
        lambda: days.as_unit(random.choice(["s", "ms", "us", "ns"]))[:: random.choice([1, -1])],
        lambda: days.where(np.arange(n) != 1),
        lambda: days.tz_localize("Europe/Oslo"),
        lambda: days.to_period("D"),
        lambda: days - days[0],
        lambda: days.strftime("%Y-%m-%d"),
        lambda: days.strftime("%Y%m%d").astype(int),
        lambda: pd.Index([datetime.date(2020, 1, 1) + datetime.timedelta(k) for k in range(n)]),
        lambda: pd.Index([" m/z ", *words[1:]]),
        lambda: pd.Index([None, *words[1:]]),
        lambda: pd.Index([f"{row % 3}-2j" for row in range(n)]),
        lambda: pd.Index(np.arange(n) / 2),
        lambda: pd.Index(np.arange(n) // 3),
        lambda: pd.CategoricalIndex(words),
        lambda: pd.MultiIndex.from_arrays([np.arange(n) % 2, days], names=["group", None]),
    ]
    index = kinds[random.integers(len(kinds))]()
    return (
        index.rename(random.choice(_NAMES))
        if index.nlevels == 1 and random.random() < 0.3
        else index
    )


def awkward_frame(seed):
    """A frame of numbers in which a few columns, names or labels look like something else."""
    random = np.random.default_rng(seed)
    n, p = random.choice([1, 2, 3, 4, 6, 8, 12, 30, 60]), random.choice([1, 2, 3, 4, 7, 45])
    fills = (lambda: random.normal(size=n), lambda: random.poisson(200, n))
    fill = fills[int(random.random() < 0.25)]
    columns, names = [fill() for _ in range(p)], [f"v{column}" for column in range(p)]
    if random.random() < 0.1:
        names = list(pd.date_range("2021-01-01", periods=p).strftime("%Y-%m-%d"))
    for place in np.minimum(random.choice([0, 0, 1, 2, 20, 44], random.integers(4)), p - 1):
        if random.random() < 0.7:
            columns[place] = _column(random, n)
        if random.random() < 0.6 and (name := str(random.choice(_NAMES))) not in names:
            names[place] = name
    return pd.DataFrame(dict(zip(names, columns, strict=True))).set_axis(_index(random, n))
