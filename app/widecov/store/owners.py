"""Who owns each job, after API keys have been given to named owners.

A job keeps the owner that it was stored under. A row of the `aliases` table passes it on to that
owner's heir, the named owner who now holds the key. Since no job is rewritten, a replica that still
has the older keys goes on seeing what it saw.
"""

from collections.abc import Collection, Mapping
from typing import Any

import sqlalchemy as sa

from widecov.store.database import Database
from widecov.store.schema import aliases, jobs

NOBODY = ""  # the owner of what a server with no keys stores


def _covering_alias() -> sa.Select[Any]:
    """Return the subquery for the row of `aliases`, if any, that gives a job to a new owner."""
    covers = jobs.c.number <= sa.func.coalesce(aliases.c.last_job, jobs.c.number)
    return sa.select(aliases).where(aliases.c.stored == jobs.c.owner, covers).correlate(jobs)


def owned_by(owner: str) -> sa.ColumnElement[bool]:
    """Return the SQL condition that a job was stored under `owner`, or inherited by `owner`."""
    earlier = sa.select(aliases.c.stored).where(aliases.c.owner == owner)
    names = sa.union_all(sa.select(sa.literal(owner, sa.Text)), earlier)  # an index can use this
    return jobs.c.owner.in_(names) & ((jobs.c.owner == owner) | _covering_alias().exists())


def is_seen_by(owner: sa.BindParameter[str]) -> sa.ColumnElement[bool]:
    """Return the same condition as `owned_by`, in a form that is quicker to plan.

    No index can use it, so the query must find its jobs by some other column.
    """
    return (jobs.c.owner == owner) | _covering_alias().where(aliases.c.owner == owner).exists()


def present_owner() -> sa.ColumnElement[str]:
    """Return the SQL for a job's owner now: whoever inherited it, or else its first owner."""
    heir = _covering_alias().with_only_columns(aliases.c.owner).scalar_subquery()
    return sa.func.coalesce(heir, jobs.c.owner)


def _heirs(database: Database) -> dict[str, str]:
    """Return a map from each former owner to its heir, the owner who now inherits all its jobs."""
    with database.transaction() as db:
        return {
            row.stored: row.owner for row in db.execute(sa.select(aliases).filter_by(last_job=None))
        }


def pass_on_to_heirs(database: Database, heirs: Mapping[str, str]) -> None:
    """Let new owners see the jobs of former ones; `heirs` maps each former owner to the new."""
    if changes := heirs.items() - _heirs(database).items():
        with database.essential_write() as db:
            for stored, owner in sorted(changes):
                db.execute(aliases.delete().where(aliases.c.stored == stored))
                db.execute(aliases.update().where(aliases.c.owner == stored).values(owner=owner))
                db.execute(aliases.insert().values(stored=stored, owner=owner))


def stop_passing_on(database: Database, names: Collection[str]) -> None:
    """Stop other owners from inheriting the future jobs of the owners in `names`.

    Jobs that have already been inherited stay so.
    """
    if shared := _heirs(database).keys() & {*names}:
        latest = sa.select(sa.func.coalesce(sa.func.max(jobs.c.number), 0)).scalar_subquery()
        with database.essential_write() as db:
            db.execute(aliases.update().where(aliases.c.stored.in_(shared)).values(last_job=latest))


def count_unclaimed(database: Database, stored_under: Collection[str]) -> int:
    """Return how many jobs are stored under these owners and inherited by no other owner."""
    theirs = jobs.c.owner.in_(list(stored_under)), ~_covering_alias().exists()
    with database.transaction() as db:
        return db.execute(sa.select(sa.func.count()).select_from(jobs).where(*theirs)).scalar_one()
