"""Optional API keys."""

import hashlib
import hmac
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from widecov.api.state import service_of
from widecov.errors import UnauthorizedError

_bearer = HTTPBearer(
    auto_error=False,
    scheme_name="apiKey",
    description="Needed only where the server sets WIDECOV_API_KEYS.",
)


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()


async def authenticate(
    request: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    """Who owns this caller's jobs: a digest of their key, so that no key is ever stored."""
    keys = service_of(request).settings.api_keys
    if not keys:
        return ""
    offered = _digest(credentials.credentials if credentials else "")
    # Digests are of equal length, and every one is compared.
    if not sum(hmac.compare_digest(offered, _digest(key.get_secret_value())) for key in keys):
        raise UnauthorizedError(
            "unauthorized", "This server needs a valid API key. Send Authorization: Bearer KEY."
        )
    return offered


Owner = Annotated[str, Depends(authenticate)]
