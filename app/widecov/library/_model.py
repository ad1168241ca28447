"""`Model`, a fit that is kept in this process, and `fit` and `load`, which make one."""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from widecov.calls import plots
from widecov.calls.arguments import as_parts
from widecov.calls.estimate import Estimate, build_estimate, own_indexes
from widecov.calls.models import OutputNames, Target, WithFields, write_atomically
from widecov.calls.python_warnings import without_format
from widecov.calls.signatures import showing_options
from widecov.errors import UnusableError, unreadable_file
from widecov.estimation import operations
from widecov.estimation.fit import fit_to_store
from widecov.estimation.fitted import Fitted
from widecov.estimation.models import archive
from widecov.estimation.operations import read_rows
from widecov.estimation.outputs.overview import overview
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.plan import Effort
from widecov.estimation.use import use
from widecov.formats.decoding import decode_parts
from widecov.library._passing import as_json, as_reply, read_arguments
from widecov.runtime.guard import UNGUARDED
from widecov.runtime.threads import leaving_no_trace
from widecov.typing import FitOptions, UseOptions
from widecov.vocabulary.arrays import VARIABLES
from widecov.vocabulary.outputs import OUTPUTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Model(WithFields):
    """A fitted covariance model, which computes outputs again and again with no new fit.

    Get one from `widecov.fit` or `widecov.load`. Its attributes, such as `method`, `mean` and
    `warnings`, are those of an `Estimate` without the outputs; `fields` holds them as a dict. It
    can be pickled.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._columns: Any = None  # an empty frame, with the labels in their own types
        self.fields = as_json(fitted.summary) | {"mean": fitted.reply_mean.tolist()}

    def __reduce__(self) -> tuple[Any, ...]:
        return load, (archive.dumps(self._fitted),)

    @showing_options
    @leaving_no_trace
    def outputs(
        self,
        outputs: OutputNames | None = None,
        *,
        points: Any = None,
        rhs: Any = None,
        **options: Unpack[UseOptions],
    ) -> Estimate:
        """Compute outputs from the fit, and return the `Estimate` that `estimate` would give.

        Args:
            outputs: The names of what to compute. The default is `mahalanobis` for `points` and
                `solution` for `rhs`, or else `covariance` and `precision`.
            points: k × p, the rows to score, whiten or fill. NaN is a gap.
            rhs: k × p, the right-hand sides of the outputs `solution` and `product`.
            **options: Others of `POST /v1/models/{id}/outputs`, such as `subset` and `top`.

        Example:
            >>> import numpy, widecov
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> widecov.fit(data, method="qis").outputs("correlation", subset=[1, 2, 3])
            <Estimate: qis, 20 x 50; correlation>
        """
        arrays = {"points": points, "rhs": rhs}
        parts, fields = as_parts(arrays, without_format(options) | {"outputs": outputs})
        fitted, tables, parsed = read_rows(
            self._fitted.copy_for_one_use(),
            lambda each: decode_parts(parts, {}, each),
            fields,
            UNGUARDED,
        )
        reply = as_reply(use(fitted, Wanted.of(parsed), tables))
        # These may be views of the model's own arrays, and the caller may write to them.
        small = ["mean", *(name for name in OUTPUTS if name in reply and not OUTPUTS[name].dense)]
        own = {name: copy.deepcopy(reply[name]) for name in small}
        return build_estimate(reply | own, {"data": self._columns, **arrays})

    @leaving_no_trace
    def plot(self, kind: plots.PlotKind = "correlation", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the correlation map or the spectrum, and return matplotlib's axes.

        No p × p matrix is formed for a wide model. The map shows up to 400 evenly spaced variables.
        Beyond 1,500 variables, the spectrum is an estimate of the 40 largest eigenvalues.

        Args:
            kind: "correlation" or "spectrum".
            ax: The axes to draw on. The default is a new figure.

        Example:
            >>> import numpy, widecov
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> widecov.fit(data, method="qis").plot("spectrum").get_ylabel()
            'eigenvalue'
        """
        plots.require_kind(kind)
        found = overview(self._fitted.copy_for_one_use(), UNGUARDED)
        return plots.plot_overview(kind, self.fields | found, ax)

    def save(self, path: Target) -> None:
        """Save the model to a path or an open binary file, for `widecov.load` to open.

        The file has the format in which a server keeps its models, and opens in every later
        release. It holds no code, and neither a stored model's name nor its `version`. Labels come
        back from it as text. An old file at the path is replaced atomically.

        Example:
            >>> import numpy, widecov
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> widecov.fit(data, method="qis").save("desk.widecov")
        """
        write_atomically(path, archive.dumps(self._fitted))


@showing_options
@leaving_no_trace
def fit(data: Any, *, truth: Any = None, **options: Unpack[FitOptions]) -> Model:
    """Fit a covariance model to `data`, to keep, save and use many times.

    The model is ready for every output, `p_value` and the error bars included, so this takes
    several times as long as `estimate`.

    Args:
        data: n × p, one row for each sample, in any form that `estimate` takes.
        truth: p × p, the true covariance. The model then has the estimate's `losses`.
        **options: Those of `POST /v1/models`: the options of `estimate` that shape the fit, such
            as `method`, and not those that choose outputs.

    Returns:
        A `Model`. Call its `outputs` to use it.

    Raises:
        WidecovError: The input cannot be used.

    Example:
        >>> import numpy, widecov
        >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
        >>> model = widecov.fit(data[:-2], method="qis")
        >>> model.outputs(points=data[-2:]).mahalanobis.shape
        (2,)
    """
    tables, parsed = read_arguments(operations.FIT, {"data": data, "truth": truth}, {**options})
    model = Model(archive.as_if_stored(fit_to_store(tables, parsed, Effort())))
    if (own := own_indexes({"data": data}, model.variables or []).get(VARIABLES)) is not None:
        model._columns = own.to_frame().iloc[:, :0].T
    return model


@leaving_no_trace
def load(path: Target | bytes) -> Model:
    """Open a model that was saved or downloaded, from a path, an open binary file or its bytes.

    Nothing in the file is run as code.

    Raises:
        WidecovError: The file is damaged, is not a model, or comes from a newer release. Its `code`
            is then `unreadable_model`.

    Example:
        >>> import numpy, widecov
        >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
        >>> widecov.fit(data, method="qis").save("desk.widecov")
        >>> widecov.load("desk.widecov")
        <Model: qis, 20 x 50>
    """
    content: Any = path
    try:
        if not isinstance(path, bytes | bytearray | memoryview):
            content = path.read() if hasattr(path, "read") else Path(path).read_bytes()
        content = memoryview(content).tobytes() if not isinstance(content, bytes) else content
    except OSError as error:
        raise unreadable_file("path", error) from None
    except (TypeError, ValueError):
        raise UnusableError(
            "invalid_dtype", "`load` takes a path, bytes, or a file that is open in binary mode."
        ) from None
    return Model(archive.model_in(content))
