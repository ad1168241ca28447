"""Jobs as runners see them: chunks to lease, renew and commit.

A lease only avoids wasted work. What keeps a result from counting twice is that committing it
deletes its chunk, in the same transaction.
"""

import json
import math
import time
from collections.abc import Collection
from dataclasses import dataclass

from widecov.jobs.database import Database
from widecov.jobs.store import ACTIVE, finish, load_tallies
from widecov.simulation.tally import Tally
from widecov.simulation.trials import Chunk

LEASE_SECONDS = 5.0
_MOST_CRASHES = 5
_THIS_CHUNK = "job = ? AND position = ?"


@dataclass(frozen=True)
class Lease:
    key: tuple[int, int]  # job and position
    spec_json: str
    chunk: Chunk


class ChunkQueue:
    def __init__(self, database: Database) -> None:
        self._database = database

    def lease(self, most_operations: float = math.inf) -> Lease | None:
        """The next chunk of the job that has been served least, so short jobs pass long ones."""
        now = time.time()
        # A lease far in the future was written before the clock was set back.
        free = "job = number AND leased_until NOT BETWEEN :now AND :now + 2 * :lease"
        free += " AND operations <= :most"
        query = (
            f"SELECT number, (SELECT position FROM chunks WHERE {free} ORDER BY position LIMIT 1) "
            f"AS next FROM jobs WHERE {ACTIVE} AND next IS NOT NULL "
            "ORDER BY served, status = 'running', number LIMIT 1"
        )
        arguments = {"now": now, "lease": LEASE_SECONDS, "most": most_operations}
        with self._database.transaction() as db:  # an idle runner takes no write lock
            if not db.execute(query, arguments).fetchone():
                return None
        with self._database.transaction(write=True) as db:
            if not (found := db.execute(query, arguments).fetchone()):
                return None
            job, _ = key = tuple(found)
            columns = "cell, start, stop, operations"
            chunk = Chunk(
                *db.execute(f"SELECT {columns} FROM chunks WHERE {_THIS_CHUNK}", key).fetchone()
            )
            db.execute(
                f"UPDATE chunks SET leased_until = ? WHERE {_THIS_CHUNK}",
                (time.time() + LEASE_SECONDS, *key),
            )
            db.execute(
                # Charged for all of its owner's jobs, so that each key gets the same share.
                "UPDATE jobs SET status = 'running', served = served + ? * (SELECT count(*) "
                f"FROM jobs AS own WHERE own.owner = jobs.owner AND own.{ACTIVE}), "
                "started_at = coalesce(started_at, ?) WHERE number = ?",
                (chunk.operations, now, job),
            )
            (spec,) = db.execute("SELECT spec FROM specs WHERE job = ?", (job,)).fetchone()
        return Lease(key, spec, chunk)

    def renew(self, leases: Collection[Lease]) -> list[Lease]:
        """Returns those that are no longer wanted: cancelled, deleted or done elsewhere."""
        query = f"UPDATE chunks SET leased_until = ? WHERE {_THIS_CHUNK}"
        with self._database.transaction(write=True) as db:
            until = time.time() + LEASE_SECONDS
            return [
                lease for lease in leases if not db.execute(query, (until, *lease.key)).rowcount
            ]

    def release(self, lease: Lease, crash: str | None = None) -> None:
        """Give a chunk back. One that keeps killing its worker fails its job."""
        with self._database.transaction(write=True) as db:
            db.execute(
                f"UPDATE chunks SET leased_until = 0, crashes = crashes + ? WHERE {_THIS_CHUNK}",
                (crash is not None, *lease.key),
            )
            row = db.execute(
                f"SELECT crashes FROM chunks WHERE {_THIS_CHUNK}", lease.key
            ).fetchone()
            if row and row["crashes"] >= _MOST_CRASHES:
                error = (
                    f"A worker failed {_MOST_CRASHES} times on the same trials ({crash}). If it "
                    "was killed, it may lack memory."
                )
                finish(db, lease.key[0], "failed", error)

    def commit(self, lease: Lease, tallies: list[Tally]) -> None:
        job, chunk = lease.key[0], lease.chunk
        with self._database.transaction(write=True) as db:
            if not db.execute(f"DELETE FROM chunks WHERE {_THIS_CHUNK}", lease.key).rowcount:
                return
            query = "SELECT tallies FROM tallies WHERE job = ?"
            if before := db.execute(f"{query} AND cell = ?", (job, chunk.cell)).fetchone():
                tallies = [a + b for a, b in zip(load_tallies(before[0]), tallies, strict=True)]
            stored = json.dumps([tally.dump() for tally in tallies])
            db.execute("REPLACE INTO tallies VALUES (?, ?, ?)", (job, chunk.cell, stored))
            trials = chunk.stop - chunk.start
            db.execute("UPDATE jobs SET done = done + ? WHERE number = ?", (trials, job))
            if db.execute("SELECT 1 FROM chunks WHERE job = ?", (job,)).fetchone():
                return
            cells = db.execute(query, (job,)).fetchall()
            if any(tally.count for (cell,) in cells for tally in load_tallies(cell)):
                finish(db, job, "succeeded")
            else:
                finish(db, job, "failed", "Every method failed in every trial; the rows say why.")

    def purge(self, days: float) -> None:
        """Remove the jobs that finished longer ago than that."""
        with self._database.transaction(write=True) as db:
            db.execute("DELETE FROM jobs WHERE finished_at < ?", (time.time() - 86400 * days,))
