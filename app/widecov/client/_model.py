"""A model that the server keeps."""

from typing import Any, Self

from widecov.calls.estimate import Estimate
from widecov.calls.models import Target, WithFields
from widecov.client._calls import OUTAGE_SECONDS, Calls
from widecov.client._wire import to_the_end


class _Kept(WithFields):
    def __init__(self, client: Any, fields: dict[str, Any], address: str | None = None) -> None:
        """`address` is what it was asked for by: a name follows the refits, and an id does not."""
        self._calls: Calls[Any] = getattr(client, "_calls", client)
        self.fields, self._address = fields, address or fields["id"]

    @property
    def _to_delete(self) -> str:
        """A refit that has not succeeded goes alone, and leaves the name as it was."""
        is_fitted = self.status == "succeeded"
        return str(self._address if is_fitted else self.fields.get("fit_id", self._address))

    def __repr__(self) -> str:
        return f"<Model {self.id}: {self.method}, {self.status}>"


class Model(_Kept):
    """Its attributes are the fields of `GET /v1/models/{id}`, which `fields` holds as a dict."""

    def outputs(
        self, outputs: Any = None, *, points: Any = None, rhs: Any = None, **options: Any
    ) -> Estimate:
        """What `Client.estimate` would give, with no new fit. A named model's latest fit answers.

        Without `outputs`, those are `mahalanobis` for `points` and `solution` for `rhs`, or else
        `covariance` and `precision`.
        """
        return to_the_end(self._calls._outputs(self._address, outputs, points, rhs, options))

    def wait(self, *, timeout: float | None = None, outage: float = OUTAGE_SECONDS) -> Self:
        """Until it is fitted. Raises JobFailedError if it cannot be."""
        self.fields = to_the_end(self._calls._fitted(self.fields, timeout, outage))
        return self

    def save(self, path: Target) -> None:
        """Download it, as a file that `widecov.load` opens."""
        to_the_end(self._calls._save(self._address, path))

    def delete(self) -> None:
        to_the_end(self._calls._delete_model(self._to_delete))


class AsyncModel(_Kept):
    """`Model`, with each call awaited."""

    async def outputs(
        self, outputs: Any = None, *, points: Any = None, rhs: Any = None, **options: Any
    ) -> Estimate:
        return await self._calls._outputs(self._address, outputs, points, rhs, options)

    async def wait(self, *, timeout: float | None = None, outage: float = OUTAGE_SECONDS) -> Self:
        self.fields = await self._calls._fitted(self.fields, timeout, outage)
        return self

    async def save(self, path: Target) -> None:
        await self._calls._save(self._address, path)

    async def delete(self) -> None:
        await self._calls._delete_model(self._to_delete)
