"""The client's handles on a model that a server keeps: `Model`, and `AsyncModel` to await."""

from typing import Any, Self

from widecov.calls.estimate import Estimate
from widecov.calls.models import Target, WithFields
from widecov.client._calls import OUTAGE_SECONDS, Calls
from widecov.client._wire import run_blocking


class _Kept(WithFields):
    """The base class of both handles: a stored model's fields, and its address on the server."""

    def __init__(self, client: Any, fields: dict[str, Any], address: str | None = None) -> None:
        """Hold a model's fields, and the name or id by which it was asked for.

        An `address` that is a name follows the refits, and an id does not.
        """
        self._calls: Calls[Any] = getattr(client, "_calls", client)
        self.fields, self._address = fields, address or fields["id"]

    @property
    def _address_to_delete(self) -> str:
        """The name or id by which to delete the model: its fit's id, unless that fit succeeded.

        So deleting an unfinished or failed refit leaves the name's earlier fit in service.
        """
        is_fitted = self.status == "succeeded"
        return str(self._address if is_fitted else self.fields.get("fit_id", self._address))

    def __repr__(self) -> str:
        return f"<Model {self.id}: {self.method}, {self.status}>"


class Model(_Kept):
    """A model that a server keeps, as `Client.fit` and `Client.model` return it.

        model = client.fit(returns, method="blend", name="desk-a")
        distances = model.outputs(points=today).mahalanobis

    Its attributes, such as `id`, `status` and `method`, are the fields of `GET /v1/models/{id}`.
    `fields` holds them as a dict.
    """

    def outputs(
        self, outputs: Any = None, *, points: Any = None, rhs: Any = None, **options: Any
    ) -> Estimate:
        """Compute outputs from the stored fit, as `Client.estimate` would but with no new fit.

        A model that was asked for by name answers from its latest fit.

        Args:
            outputs: The names of what to compute. The default is `mahalanobis` for `points` and
                `solution` for `rhs`, or else `covariance` and `precision`.
            points: k × p, the rows to score, whiten or fill. NaN is a gap.
            rhs: k × p, the rows that `solution` and `product` apply the matrices to.
            **options: Other options of `POST /v1/models/{id}/outputs`, such as `subset` or `top`.
        """
        return run_blocking(self._calls._outputs(self._address, outputs, points, rhs, options))

    def wait(self, *, timeout: float | None = None, outage: float = OUTAGE_SECONDS) -> Self:
        """Wait until the model is fitted, and return it with its fields brought up to date.

        Raises JobFailedError if the fit fails, and TimedOutError after `timeout` seconds. The
        server may be away for `outage` seconds meanwhile, as it is during a restart.
        """
        self.fields = run_blocking(self._calls._fitted(self.fields, timeout, outage))
        return self

    def save(self, path: Target) -> None:
        """Download the model to `path`, as a file that `widecov.load` opens."""
        run_blocking(self._calls._save(self._address, path))

    def delete(self) -> None:
        """Remove the model from the server, and stop its fit if that is under way."""
        run_blocking(self._calls._delete_model(self._address_to_delete))


class AsyncModel(_Kept):
    """A model that a server keeps, as `AsyncClient` returns it: a `Model` with awaited calls."""

    async def outputs(
        self, outputs: Any = None, *, points: Any = None, rhs: Any = None, **options: Any
    ) -> Estimate:
        """Compute outputs from the stored fit. `Model.outputs` describes the arguments."""
        return await self._calls._outputs(self._address, outputs, points, rhs, options)

    async def wait(self, *, timeout: float | None = None, outage: float = OUTAGE_SECONDS) -> Self:
        """Wait until the model is fitted, and return it. `Model.wait` describes the arguments."""
        self.fields = await self._calls._fitted(self.fields, timeout, outage)
        return self

    async def save(self, path: Target) -> None:
        """Download the model to `path`, as a file that `widecov.load` opens."""
        await self._calls._save(self._address, path)

    async def delete(self) -> None:
        """Remove the model from the server, and stop its fit if that is under way."""
        await self._calls._delete_model(self._address_to_delete)
