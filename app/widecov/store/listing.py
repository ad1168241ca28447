"""Counting and paging the stored jobs, in a time that does not grow with their number."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from widecov.store.schema import aliases, jobs, totals

_SUMS = ("listed", "bytes")


def holdings(db: sa.Connection, owner: str, kind: str) -> Sequence[sa.Row[Any]]:
    """Return the sums of the jobs of one kind that an owner has stored or inherited.

    There is a row for each `status`, and each `owner` that they were stored under. It has how many
    are `listed`, their `bytes`, and the `last_job` that is inherited, or None if all are.
    """
    inherited = sa.select(aliases.c.stored, aliases.c.last_job).where(aliases.c.owner == owner)
    last_jobs = {row.stored: row.last_job for row in db.execute(inherited)} | {owner: None}
    whole = [stored for stored, last_job in last_jobs.items() if last_job is None]
    query = sa.select(*totals.c["owner", "status", *_SUMS], sa.null().label("last_job"))
    rows = [*db.execute(query.where(totals.c.owner.in_(whole), totals.c.kind == kind))]
    # `totals` cannot tell the part that was inherited from an owner who is in use again.
    for stored in last_jobs.keys() - whole:
        keys, last_job = jobs.c["owner", "status"], sa.literal(last_jobs[stored])
        sums = (sa.func.sum(jobs.c[name]).label(name) for name in _SUMS)
        query = sa.select(*keys, *sums, last_job.label("last_job")).group_by(*keys)
        chosen = jobs.c.owner == stored, jobs.c.kind == kind, jobs.c.number <= last_job
        rows += db.execute(query.where(*chosen))
    return rows


def newest_numbers(
    db: sa.Connection, kind: str, held: Sequence[sa.Row[Any]], limit: int, offset: int
) -> Sequence[int]:
    """Return the numbers of a page of listed jobs, newest first, out of these `holdings`.

    Each of those is one run of the index `jobs_by_status`, of which only the end is read.
    """
    runs = []
    for each in held:
        key = {"status": each.status, "kind": kind, "listed": 1, "owner": each.owner}
        run = sa.select(jobs.c.number).filter_by(**key)
        run = run if each.last_job is None else run.where(jobs.c.number <= each.last_job)
        runs.append(run.order_by(jobs.c.number.desc()).limit(offset + limit).subquery().select())
    merged = sa.union_all(*runs).order_by(sa.desc("number")).limit(limit).offset(offset)
    return db.execute(merged).scalars().all()


def counts_by_status(db: sa.Connection, kind: str) -> dict[Any, int]:
    """Return how many listed jobs of one kind have each status, over all owners."""
    query = sa.select(totals.c.status, sa.func.sum(totals.c.listed)).filter_by(kind=kind)
    return {status: count for status, count in db.execute(query.group_by(totals.c.status)) if count}
