"""Named models. Each refit is a job of its own, and the name leads to one fit at a time.

That fit is "listed", and is "in service" once it has succeeded. The name moves in the transaction
that stores the new archive, so a reader on any replica sees the old fit or the new one. The others
keep their rows for a while, so that their callers can learn how they ended, and so that a repeated
request cannot bring an old fit back.
"""

import re
from collections.abc import Sequence

import sqlalchemy as sa

from widecov.errors import ConflictError, UnusableError, listing, quote
from widecov.store.database import Database
from widecov.store.owners import owned_by, present_owner
from widecov.store.records import ACTIVE_STATUSES, JOB_ID, Row, finish_job
from widecov.store.schema import jobs, models, pieces

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_REMEMBERED = 20  # ended fits that are kept, besides the one that answers to the name
_OVERTAKEN = "A later fit under the same name succeeded first."


def is_name(text: str) -> bool:
    """Return whether `text` is a valid name for a model, which a job's id never is."""
    return bool(_NAME.fullmatch(text)) and not JOB_ID.fullmatch(text)


def check_name(text: str) -> None:
    """Raise UnusableError unless `text` is a valid name for a model."""
    if not is_name(text):
        raise UnusableError(
            "invalid_name",
            f"A model's name has 1 to 64 ASCII letters, digits, dots, hyphens and underscores, "
            f"starts with a letter or a digit, and is not 32 hexadecimal digits as an id is. "
            f"This one is {quote(text, 70)}.",
        )


def fits_named(db: sa.Connection, owner: str, name: str | None) -> list[Row]:
    """Return the owner's fits under a name, newest first, or none if `name` is None."""
    if name is None:
        return []
    query = sa.select(jobs).where(jobs.c.name == name, owned_by(owner))
    return list(db.execute(query.order_by(jobs.c.number.desc())))


def fit_in_service(fits: list[Row]) -> Row | None:
    """Return the successful fit that a model's name leads to, among its `fits`, or None."""
    return next((fit for fit in fits if fit.listed and fit.status == "succeeded"), None)


def latest_fit(fits: list[Row]) -> Row | None:
    """Return the newest of a name's `fits` that is under way or has the name, or None."""
    return next((fit for fit in fits if fit.listed or fit.status in ACTIVE_STATUSES), None)


def fit_answering_to(listed: Sequence[Row], name: str) -> Row:
    """Return the fit that a model's name leads to, out of those marked as holding the name.

    There are several only if merged owners each brought the name. If more than one of those has
    succeeded, raise ConflictError.
    """
    if len(fitted := [row for row in listed if row.status == "succeeded"]) > 1:
        raise ConflictError(
            "name_clash",
            f"Owners have been merged, and each had a model called {name}: "
            f"{listing([row.id for row in fitted])}. Each answers to that id. Delete all but one "
            "by their ids, or refit the name, which replaces them all.",
        )
    return (fitted or listed)[0]


def list_newest_active_fit(db: sa.Connection, fits: list[Row]) -> None:
    """Make a name lead to its newest unfinished fit, if a deletion has left it leading to none."""
    active = [fit for fit in fits if fit.status in ACTIVE_STATUSES]
    if active and not any(fit.listed for fit in fits):
        db.execute(jobs.update().where(jobs.c.number == active[0].number).values(listed=1))


def make_way_for_refit(db: sa.Connection, fits: list[Row]) -> bool:
    """Prepare a name's `fits` for a new one, and return whether that takes the name at once.

    It does unless the name leads to a successful fit, and the others then lose the name. The oldest
    fits that have ended are deleted.
    """
    ended = [fit.number for fit in fits if not fit.listed and fit.status not in ACTIVE_STATUSES]
    if forgotten := ended[_REMEMBERED:]:
        db.execute(jobs.delete().where(jobs.c.number.in_(forgotten)))
    if not fit_in_service(fits):
        _unlist(db, fits)
    return not fit_in_service(fits)


def _unlist(db: sa.Connection, fits: list[Row]) -> None:
    """Take a name away from those of its `fits` that have it."""
    if listed := [fit.number for fit in fits if fit.listed]:
        db.execute(jobs.update().where(jobs.c.number.in_(listed)).values(listed=0))


def take_over_name(database: Database, db: sa.Connection, job: int, summaries_kept: int) -> None:
    """Give a fit that has just succeeded its name, if it has one, and retire the earlier fits.

    The latest few of those keep their summaries, for requests that are repeated or still waiting.
    """
    own = sa.select(present_owner(), jobs.c.name).where(jobs.c.number == job)
    if not (fits := fits_named(db, *db.execute(own).one())):
        return
    others = [fit for fit in fits if fit.number != job]
    # Earlier data must not come to replace later data by taking longer to fit.
    for fit in others:
        if fit.number < job and fit.status in ACTIVE_STATUSES:
            finish_job(database, db, fit.number, "cancelled", _OVERTAKEN)
    retired = [fit for fit in others if fit.number < job or fit.status == "succeeded"]
    if held := [fit.number for fit in retired if fit.bytes]:
        db.execute(pieces.delete().where(pieces.c.job.in_(held)))
        db.execute(jobs.update().where(jobs.c.number.in_(held)).values(bytes=0))
    if older := [fit.number for fit in retired if fit.status == "succeeded"][summaries_kept:]:
        chosen = models.c.job.in_(older), models.c.summary.is_not(None)
        db.execute(models.update().where(*chosen).values(summary=None))
    _unlist(db, others)
    version = 1 + max(fit.version or 0 for fit in fits)
    db.execute(jobs.update().where(jobs.c.number == job).values(listed=1, version=version))
