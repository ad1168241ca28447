"""The client's handles on a model that a server keeps: `Model`, and `AsyncModel` to await."""

from typing import TYPE_CHECKING, Any, Self, Unpack

from widecov.calls import display, plots
from widecov.calls.estimate import Estimate
from widecov.calls.models import OutputNames, Target, WithFields
from widecov.calls.signatures import showing_options
from widecov.client._calls import Calls
from widecov.client._jobs import OUTAGE_SECONDS
from widecov.client._wire import run_blocking
from widecov.typing import UseOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Kept(WithFields):
    """The base class of both handles: a stored model's fields, and its address on the server."""

    if TYPE_CHECKING:  # for editors
        id: str
        status: str
        etag: str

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
        return display.one_line(f"Model {self.id}", self.fields, self.status)


class Model(_Kept):
    """A model that a server keeps, as `Client.fit` and `Client.model` return it.

        model = client.fit(returns, method="blend", name="desk-a")
        distances = model.outputs(points=today).mahalanobis

    Its attributes are the fields of `GET /v1/models/{id}`, and `fields` holds them as a dict. Once
    it is fitted, they include those of an `Estimate` without the outputs.

    Attributes:
        id: The model's name, if this is the fit that the name leads to, or else a generated id.
        status: "queued", "running", "succeeded", "failed" or "cancelled".
        error, error_code: Why the fit failed, if it did.
        etag: The tag to give as `if_match`.
        version: For a named model, how many fits under the name have succeeded.
        fit_id: For a named model, an id that leads to this very fit, even after a refit.
    """

    @showing_options
    def outputs(
        self,
        outputs: OutputNames | None = None,
        *,
        points: Any = None,
        rhs: Any = None,
        minimal: bool = False,
        **options: Unpack[UseOptions],
    ) -> Estimate:
        """Compute outputs from the stored fit, as `Client.estimate` would but with no new fit.

        A model that was asked for by name answers from its latest fit.

        Args:
            outputs: The names of what to compute. The default is `mahalanobis` for `points` and
                `solution` for `rhs`, or else `covariance` and `precision`.
            points: k × p, the rows to score, whiten or fill. NaN is a gap.
            rhs: k × p, the right-hand sides of the outputs `solution` and `product`.
            minimal: Whether to leave out `mean`, `variables`, `parameters` and `diagnostics`, which
                are then None. For a wide model they are most of a small reply.
            **options: Other options of `POST /v1/models/{id}/outputs`, such as `subset` or `top`.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = client.fit(data, method="qis", name="desk-a")
            >>> model.outputs(points=data[:2] + 1)
            <Estimate: qis, 20 x 50; mahalanobis>
        """
        return run_blocking(
            self._calls._outputs(self._address, outputs, points, rhs, minimal, options)
        )

    def wait(self, *, timeout: float | None = None, outage: float = OUTAGE_SECONDS) -> Self:
        """Wait until the model is fitted, and return it with its fields brought up to date.

        Raises JobFailedError if the fit fails, and TimedOutError after `timeout` seconds. The
        server may be down for `outage` seconds meanwhile, as it is during a restart.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = client.fit(data, method="qis", name="desk-a", wait=False)
            >>> model.wait()
            <Model desk-a: qis, 20 x 50; succeeded>
        """
        self.fields = run_blocking(self._calls._fitted(self.fields, timeout, outage))
        return self

    def plot(self, kind: plots.PlotKind = "correlation", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the correlation map or the spectrum, as `widecov.Model.plot` does.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = client.fit(data, method="qis", name="desk-a")
            >>> ax = model.plot("spectrum")
        """
        plots.require_kind(kind)
        return plots.plot_overview(kind, run_blocking(self._calls._overview(self._address)), ax)

    def save(self, path: Target) -> None:
        """Download the model to `path`, as a file that `widecov.load` opens.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = client.fit(data, method="qis", name="desk-a")
            >>> model.save("desk.widecov")
        """
        run_blocking(self._calls._save(self._address, path))

    def delete(self, *, if_match: str | None = None) -> None:
        """Remove the model from the server, and stop its fit if that is under way.

        With an `etag` as `if_match`, it raises PreconditionError if a refit has come since.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = client.fit(data, method="qis", name="desk-a")
            >>> model.delete()
        """
        run_blocking(self._calls._delete_model(self._address_to_delete, if_match))


class AsyncModel(_Kept):
    """A model that a server keeps, as `AsyncClient` returns it: a `Model` with awaited calls."""

    @showing_options
    async def outputs(
        self,
        outputs: OutputNames | None = None,
        *,
        points: Any = None,
        rhs: Any = None,
        minimal: bool = False,
        **options: Unpack[UseOptions],
    ) -> Estimate:
        """Compute outputs from the stored fit. `Model.outputs` describes the arguments.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = await client.fit(data, method="qis", name="desk-a")
            >>> await model.outputs(points=data[:2] + 1)
            <Estimate: qis, 20 x 50; mahalanobis>
        """
        return await self._calls._outputs(self._address, outputs, points, rhs, minimal, options)

    async def wait(self, *, timeout: float | None = None, outage: float = OUTAGE_SECONDS) -> Self:
        """Wait until the model is fitted, and return it. `Model.wait` describes the arguments.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = await client.fit(data, method="qis", name="desk-a", wait=False)
            >>> await model.wait()
            <Model desk-a: qis, 20 x 50; succeeded>
        """
        self.fields = await self._calls._fitted(self.fields, timeout, outage)
        return self

    async def plot(
        self, kind: plots.PlotKind = "correlation", *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the correlation map or the spectrum, as `widecov.Model.plot` does.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = await client.fit(data, method="qis", name="desk-a")
            >>> ax = await model.plot("spectrum")
        """
        plots.require_kind(kind)
        return plots.plot_overview(kind, await self._calls._overview(self._address), ax)

    async def save(self, path: Target) -> None:
        """Download the model to `path`, as a file that `widecov.load` opens.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = await client.fit(data, method="qis", name="desk-a")
            >>> await model.save("desk.widecov")
        """
        await self._calls._save(self._address, path)

    async def delete(self, *, if_match: str | None = None) -> None:
        """Remove the model from the server, and stop its fit if that is under way.

        With an `etag` as `if_match`, it raises PreconditionError if a refit has come since.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = await client.fit(data, method="qis", name="desk-a")
            >>> await model.delete()
        """
        await self._calls._delete_model(self._address_to_delete, if_match)
