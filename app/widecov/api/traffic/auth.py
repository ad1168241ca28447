"""Authentication by API key, which a server may do without."""

import hmac
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from widecov.api.state import service_of
from widecov.errors import UnauthorizedError
from widecov.runtime.keys import key_digest
from widecov.store.owners import NOBODY

_bearer = HTTPBearer(
    auto_error=False,
    scheme_name="apiKey",
    description="Needed only where the server has API keys.",
)


async def authenticate(
    request: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    """Check the request's API key, and return the owner whose jobs and models it may see.

    On a server with no keys, every caller is the owner `NOBODY`.
    """
    if not (owners := service_of(request).settings.keys.owners):
        return NOBODY
    offered = key_digest(credentials.credentials if credentials else "")
    # Digests are of equal length, and every one is compared.
    if not sum(hmac.compare_digest(offered, known) for known in owners):
        raise UnauthorizedError(
            "unauthorized", "This server needs a valid API key. Send Authorization: Bearer KEY."
        )
    return owners[offered]


Owner = Annotated[str, Depends(authenticate)]
