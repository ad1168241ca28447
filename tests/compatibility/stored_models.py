"""A store with a fitted model of each method, and all that can be read from each."""

import sqlite3
from contextlib import closing

import numpy as np

from tests.compatibility.exchanges import DENSE_OUTPUTS, LINEAR_OUTPUTS
from tests.support.data import ar1, gaussian, npz
from tests.support.server import Server, ok

DATA, POINTS = np.round(gaussian(10, 5), 3) + 2, np.round(gaussian(2, 5, seed=1), 3)
_FILE = "data/jobs.sqlite3"


def readings(server, path):
    params = {"outputs": f"{LINEAR_OUTPUTS},{DENSE_OUTPUTS}"}
    used = server.http.post(
        path + "/outputs", content=npz(points=POINTS, rhs=POINTS), params=params
    )
    return {"model": ok(server.http.get(path)), "outputs": ok(used)}


def fit_each_method(folder, dump):
    """Writes the store to `dump`, and returns each model's readings by its path."""
    with Server(folder) as server:
        names = [method["name"] for method in ok(server.http.get("/v1/methods"))["methods"]]
        paths = [server.fit(npz(data=DATA, truth=ar1(5)), method=name) for name in names]
        treated = {"standardize": True, "robust": True, "variables": "a,b,c,d,e", "na_values": -9}
        paths += [server.fit(npz(data=DATA[:4]), method=m, **treated) for m in ("blend", "oas")]
        found = {path: readings(server, path) for path in paths}
    with closing(sqlite3.connect(folder / _FILE)) as store:
        (number,) = store.execute("PRAGMA user_version").fetchone()
        dump.write_text("\n".join([*store.iterdump(), f"PRAGMA user_version = {number};\n"]))
    return found


def served(dump, folder):
    (folder / _FILE).parent.mkdir()
    with closing(sqlite3.connect(folder / _FILE)) as store:
        store.executescript(dump.read_text())
    return Server(folder)
