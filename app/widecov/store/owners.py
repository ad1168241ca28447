"""Who owns each job, after API keys have been given to named owners.

A job keeps the owner that it was stored under, and an alias passes it on to that owner's heir.
Since no job is rewritten, a replica that still has the older keys goes on seeing what it saw.
"""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import sqlalchemy as sa

from widecov.store.database import Database
from widecov.store.schema import aliases, jobs

NOBODY = ""  # the owner of what a server with no keys stores


def _covering_alias() -> sa.Select[Any]:
    """Return the subquery for the alias, if any, that passes a job on to an heir."""
    covers = jobs.c.number <= sa.func.coalesce(aliases.c.last_job, jobs.c.number)
    return sa.select(aliases).where(aliases.c.stored == jobs.c.owner, covers).correlate(jobs)


@functools.lru_cache(1024)  # building the condition takes a tenth of the time of using a model
def owned_by(owner: str) -> sa.ColumnElement[bool]:
    """Return the SQL condition that a job was stored under `owner`, or inherited by `owner`."""
    earlier = sa.select(aliases.c.stored).where(aliases.c.owner == owner)
    names = sa.union_all(sa.select(sa.literal(owner, sa.Text)), earlier)  # an index can use this
    return jobs.c.owner.in_(names) & ((jobs.c.owner == owner) | _covering_alias().exists())


def present_owner() -> sa.ColumnElement[str]:
    """Return the SQL expression for a job's owner now: the heir, if any, or else the stored one."""
    heir = _covering_alias().with_only_columns(aliases.c.owner).scalar_subquery()
    return sa.func.coalesce(heir, jobs.c.owner)


def _heirs(database: Database) -> dict[str, str]:
    with database.transaction() as db:
        return {
            row.stored: row.owner for row in db.execute(sa.select(aliases).filter_by(last_job=None))
        }


def pass_on_to_heirs(database: Database, heirs: Mapping[str, str]) -> None:
    """Let each heir see, from now on, what is stored under the owner that `heirs` maps to it."""
    if changes := heirs.items() - _heirs(database).items():
        with database.essential_write() as db:
            for stored, owner in sorted(changes):
                db.execute(aliases.delete().where(aliases.c.stored == stored))
                db.execute(aliases.update().where(aliases.c.owner == stored).values(owner=owner))
                db.execute(aliases.insert().values(stored=stored, owner=owner))


def stop_passing_on(database: Database, names: Collection[str]) -> None:
    """Stop passing new jobs of the owners in `names` to their heirs, who keep the earlier ones."""
    if shared := _heirs(database).keys() & {*names}:
        latest = sa.select(sa.func.coalesce(sa.func.max(jobs.c.number), 0)).scalar_subquery()
        with database.essential_write() as db:
            db.execute(aliases.update().where(aliases.c.stored.in_(shared)).values(last_job=latest))


def count_unclaimed(database: Database, stored_under: Collection[str]) -> int:
    """Return how many studies and models are stored under these owners and have no heir."""
    theirs = jobs.c.owner.in_(list(stored_under)), ~_covering_alias().exists()
    with database.transaction() as db:
        return db.execute(sa.select(sa.func.count()).select_from(jobs).where(*theirs)).scalar_one()
