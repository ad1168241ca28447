"""A model that the server keeps."""

from typing import TYPE_CHECKING, Any, Self

from widecov.calls.estimate import Estimate

if TYPE_CHECKING:
    from widecov.client._client import Client


class Model:
    """Its attributes are the fields of `GET /v1/models/{id}`, which `fields` holds as a dict."""

    def __init__(self, client: "Client", fields: dict[str, Any]) -> None:
        self._client, self.fields = client, fields

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["fields"][name]
        except KeyError:
            raise AttributeError(f"This model has no {name!r}, or has none yet.") from None

    def __repr__(self) -> str:
        return f"<Model {self.id}: {self.method}, {self.status}>"

    def outputs(
        self, outputs: Any = None, *, points: Any = None, rhs: Any = None, **options: Any
    ) -> Estimate:
        """What `Client.estimate` would give, with no new fit.

        Without `outputs`, those are `mahalanobis` for `points` and `solution` for `rhs`, or else
        `covariance` and `precision`.
        """
        arrays = {"points": points, "rhs": rhs}
        return self._client._outputs(self.id, arrays, options | {"outputs": outputs})

    def wait(self, *, timeout: float | None = None, outage: float = 30.0) -> Self:
        """Until it is fitted. Raises JobFailedError if it cannot be."""
        self.fields = self._client._poll("models", self.fields, timeout, outage)
        return self

    def delete(self) -> None:
        self._client._request("DELETE", f"/v1/models/{self.id}")
