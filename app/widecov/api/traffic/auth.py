"""Authentication by API key, which a server may do without."""

import hmac
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPBearer
from fastapi.security.utils import get_authorization_scheme_param

from widecov.api.state import service_of
from widecov.errors import UnauthorizedError
from widecov.runtime.keys import key_digest
from widecov.store.owners import NOBODY

_bearer = HTTPBearer(
    auto_error=False,
    scheme_name="apiKey",
    description="Needed only where the server has API keys.",
)


def owner_of(request: Request) -> str:
    """Check the request's API key, and return the owner whose jobs and models it may see.

    On a server with no keys, every caller is the owner `NOBODY`.
    """
    if not (owners := service_of(request).settings.keys.owners):
        return NOBODY
    scheme, key = get_authorization_scheme_param(request.headers.get("authorization"))
    offered = key_digest(key if scheme.lower() == "bearer" else "")
    # Digests are of equal length, and every one is compared.
    if not sum(hmac.compare_digest(offered, known) for known in owners):
        raise UnauthorizedError(
            "unauthorized", "This server needs a valid API key. Send Authorization: Bearer KEY."
        )
    return owners[offered]


async def authenticate(request: Request, _: Annotated[object, Depends(_bearer)]) -> str:
    """Return `owner_of` the request, as a dependency that also puts the key in the schema."""
    return owner_of(request)


Owner = Annotated[str, Depends(authenticate)]
