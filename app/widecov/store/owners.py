"""Whose a job is. A job keeps the owner that it was stored under, and aliases do the rest.

Since no job is rewritten, a replica that still has the older keys goes on seeing what it saw.
"""

from collections.abc import Collection, Mapping

import sqlalchemy as sa

from widecov.store.database import Database
from widecov.store.schema import aliases, jobs

NOBODY = ""  # the owner of what a server with no keys stores


def owned_by(owner: str) -> sa.ColumnElement[bool]:
    earlier = sa.select(aliases.c.stored).where(aliases.c.owner == owner)
    return jobs.c.owner.in_(sa.union_all(sa.select(sa.literal(owner, sa.Text)), earlier))


def adopt(database: Database, heirs: Mapping[str, str]) -> None:
    """From now on, each heir sees what is stored under the name that maps to it."""
    with database.transaction() as db:
        known = {row.stored: row.owner for row in db.execute(sa.select(aliases))}
    if not (changes := heirs.items() - known.items()):
        return
    with database.essential_write() as db:
        for stored, owner in sorted(changes):
            db.execute(aliases.delete().where(aliases.c.stored == stored))
            db.execute(aliases.update().where(aliases.c.owner == stored).values(owner=owner))
            db.execute(aliases.insert().values(stored=stored, owner=owner))


def unclaimed(database: Database, stored_under: Collection[str]) -> int:
    """How many jobs and models are stored under these names, and have no heir."""
    no_heir = jobs.c.owner.not_in(sa.select(aliases.c.stored))
    query = sa.select(sa.func.count()).where(jobs.c.owner.in_(list(stored_under)), no_heir)
    with database.transaction() as db:
        return db.execute(query).scalar_one()
