"""What the routes of studies and of models share, since both are stored as jobs."""

from datetime import UTC, datetime
from typing import Annotated, Any
from urllib.parse import urlencode

import orjson
from fastapi import Header, Response
from pydantic import Field

from widecov.estimation.options.parsing import OptionsModel
from widecov.store.records import JobRecord, Status

IdempotencyKey = Annotated[
    str | None,
    Header(alias="Idempotency-Key", max_length=255, description="A repeat gets the first job."),
]


class PageOptions(OptionsModel):
    """The query options of a listing: which page, and of jobs in which status."""

    limit: int = Field(20, ge=1, le=100)
    offset: int = Field(0, ge=0, le=2**31 - 1)
    status: Status | None = None

    def reply(self, path: str, items: list[dict[str, Any]], total: int) -> Response:
        """Return one page of a listing, with the link to the next page if there is one."""
        following = self.model_dump(exclude_none=True) | {"offset": self.offset + self.limit}
        link = f"{path}?{urlencode(following)}" if following["offset"] < total else None
        page = {"items": items, "total": total, "next": link}
        return Response(orjson.dumps(page), media_type="application/json")


def job_fields(job: JobRecord) -> dict[str, Any]:
    """Return the reply fields that every job has: its id, status, error and times."""
    times = {name: getattr(job, name) for name in ("created_at", "started_at", "finished_at")}
    dates = {name: at and datetime.fromtimestamp(at, UTC) for name, at in times.items()}
    return {"id": job.id, "status": job.status, "error": job.error, **dates}
