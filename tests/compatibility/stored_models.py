"""A store with a fitted model of each method and some queued uploads, and their readings."""

import sqlite3
from contextlib import closing

import numpy as np

from tests.compatibility.exchanges import (
    COMPLEX,
    COUNTS,
    DENSE_OUTPUTS,
    LINEAR_OUTPUTS,
    NEWER_OUTPUTS,
    PANEL_CSV,
    TALL,
)
from tests.support.data import ar1, gaussian, npy, npz
from tests.support.files import LONG
from tests.support.server import Server, ok

DATA, POINTS = np.round(gaussian(10, 5), 3) + 2, np.round(gaussian(2, 5, seed=1), 3)
_FILE = "data/jobs.sqlite3"
# A long table is pivoted as it is read, and so keeps the file's row for each cell.
_LONG = LONG.to_csv(index=False).encode()
# The body and options of each model that is left queued. One that has been recorded must stay.
UPLOADS = {
    "arrays": (npz(data=TALL, truth=ar1(5), sample_weights=TALL[:, 0]), {"method": "oas"}),
    "covariates": (PANEL_CSV, {"method": "oas", "covariates": "site,age"}),
    "long": (_LONG, {"method": "oas", "half_life": 6}),
    "complex": (npy(COMPLEX), {}),
    "clr": (npy(COUNTS), {"method": "qis", "transform": "clr", "pseudocount": 0.5}),
    "periods": (npy(TALL), {"method": "ledoit_wolf", "target": "diagonal", "periods": 12}),
}


def readings(server, path, *, has_p_values=True):
    outputs = [LINEAR_OUTPUTS, DENSE_OUTPUTS, *([NEWER_OUTPUTS] if has_p_values else [])]
    params = {"outputs": ",".join(outputs)} | ({"top": 1} if has_p_values else {})
    used = server.http.post(
        path + "/outputs", content=npz(points=POINTS, rhs=POINTS), params=params
    )
    return {"model": ok(server.http.get(path)), "outputs": ok(used)}


def readings_once_fitted(server, name):
    """Waits for the queued upload of that name to be fitted, and reads the model."""
    path = f"/v1/models/queued-{name}"
    return {"model": server.finished(path), "outputs": ok(server.http.get(path + "/outputs"))}


def queue_uploads(folder):
    """Adds `UPLOADS` to the store in `folder`, through a server that fits nothing."""
    with Server(folder, simulation_workers=0) as server:
        for name, (body, options) in UPLOADS.items():
            path, headers = f"/v1/models/queued-{name}", {"Prefer": "wait=0"}
            reply = server.http.put(path, content=body, params=options, headers=headers)
            assert reply.json().get("status") == "queued", reply.text


def packed_uploads(folder):
    """The archives that the store's queued models were packed into, oldest first."""
    query = "SELECT content FROM pieces JOIN jobs ON job = number WHERE status = 'queued'"
    with closing(sqlite3.connect(folder / _FILE)) as store:
        return [content for (content,) in store.execute(query + " ORDER BY number")]


def fill_store(folder, dump):
    """Writes the store to `dump`. Returns the fitted models' readings, then the queued ones'."""
    with Server(folder) as server:
        names = [method["name"] for method in ok(server.http.get("/v1/methods"))["methods"]]
        paths = [server.fit(npz(data=DATA, truth=ar1(5)), method=name) for name in names]
        treated = {"standardize": True, "robust": True, "variables": "a,b,c,d,e", "na_values": -9}
        paths += [server.fit(npz(data=DATA[:4]), method=m, **treated) for m in ("blend", "oas")]
        paths.append("/v1/models/refitted")
        for rows in (DATA[:6], DATA):
            server.http.put(paths[-1], content=npy(rows), headers={"Prefer": "wait=120"})
        fitted = {path: readings(server, path) for path in paths}
    queue_uploads(folder)
    with closing(sqlite3.connect(folder / _FILE)) as store:
        (number,) = store.execute("PRAGMA user_version").fetchone()
        dump.write_text("\n".join([*store.iterdump(), f"PRAGMA user_version = {number};\n"]))
    with Server(folder) as server:
        return fitted, {name: readings_once_fitted(server, name) for name in UPLOADS}


def restore(dump, folder):
    """Makes the dumped store in `folder`, and returns the folder."""
    (folder / _FILE).parent.mkdir(parents=True)
    with closing(sqlite3.connect(folder / _FILE)) as store:
        store.executescript(dump.read_text())
    return folder
