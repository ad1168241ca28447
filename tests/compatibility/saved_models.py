"""Files from `Model.save`, which between them hold every archive format and kind of object.

Add to these freely. A case that has been recorded must stay as it is.
"""

import io
import json
import lzma
from typing import NamedTuple

import numpy as np

import widecov
from tests.compatibility.exchanges import COMPLEX, COUNTS, PANEL, TALL
from tests.compatibility.python_calls import as_json
from tests.support.data import noise
from tests.support.files import LONG, VALUES

_OUTPUTS = (
    "covariance,precision,variances,mahalanobis,log_likelihood,solution,product,whitened,links"
)
_WIDE = np.round(noise(8, 2501).cumsum(axis=1) % 7, 1)


class Case(NamedTuple):
    format: int  # of the archive
    data: object
    options: dict
    points: object = TALL[:2] + 0.5
    subset: str | None = None  # the variables that are read, where all would be too many


CASES = {
    "cholesky": Case(1, TALL[:4], {}),
    "standardized": Case(1, PANEL[list("abcde")], {"method": "oas", "standardize": True}),
    "banded_covariance": Case(1, TALL, {"method": "banded_covariance", "bandwidth": 1}),
    "banded_precision": Case(1, TALL, {"method": "banded_precision", "bandwidth": 2}),
    "graphical_lasso": Case(1, TALL, {"method": "graphical_lasso", "penalty": 0.05}),
    "blend": Case(1, TALL, {"method": "blend"}),
    "too_few_to_calibrate": Case(1, TALL[:3], {"method": "oas"}),
    "covariates": Case(2, PANEL, {"method": "oas", "covariates": ["site", "age"]}, PANEL[:2]),
    "long_table": Case(2, LONG, {"method": "oas"}, VALUES[:2]),
    "wide_blend": Case(3, _WIDE[2:], {"method": "blend"}, _WIDE[:2], "1,2,3,1200,2501"),
    "complex": Case(4, COMPLEX[2:], {"method": "oas"}, COMPLEX[:2]),
    "complex_blend": Case(4, COMPLEX[2:], {"method": "blend"}, COMPLEX[:2]),
    "clr": Case(5, COUNTS[2:], {"method": "oas", "transform": "clr", "pseudocount": 1}, COUNTS[:2]),
    "periods": Case(5, TALL, {"method": "qis", "periods": 12}),
    "matrix": Case(5, np.cov(TALL, rowvar=False), {"input": "covariance", "n_samples": 24}),
}


def saved(model):
    model.save(file := io.BytesIO())
    return file.getvalue()


def recorded_file(release, name):
    return lzma.decompress((release / "saved" / f"{name}.widecov.xz").read_bytes())


def layout_of(archive):
    """The JSON that gives an archive's format, and names its objects' kinds and fields."""
    with np.load(io.BytesIO(archive)) as members:
        return json.loads(members["layout"].tobytes())


def readings(model, case):
    """The model's fields, and its outputs or the code with which it refuses them."""

    def read(outputs, **arguments):
        try:
            result = model.outputs(outputs, **arguments)
        except widecov.WidecovError as error:
            return {"code": error.code}
        return {name: getattr(result, name) for name in (*outputs.split(","), "warnings")}

    rhs = np.cos(np.arange(model.n_variables))
    found = {
        "fields": model.fields | ({"mean": model.mean[:5]} if case.subset else {}),
        "outputs": read(_OUTPUTS, points=case.points, rhs=rhs, subset=case.subset),
        "p_value": read("p_value", points=case.points),
        "factors": read("factors,variances", subset=case.subset),
    }
    return as_json(found)


def save_each(release):
    """Writes the files into the release's folder, and returns each one's readings by its name."""
    (release / "saved").mkdir()
    found = {}
    for name, case in CASES.items():
        content = saved(widecov.fit(case.data, **case.options))
        (release / "saved" / f"{name}.widecov.xz").write_bytes(lzma.compress(content))
        found[name] = readings(widecov.load(content), case)
    return found
