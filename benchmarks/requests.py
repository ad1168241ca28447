"""Requests of every route, method, output and awkward shape, drawn at random for prices.py."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from widecov.core.estimators import METHODS
from widecov.vocabulary.outputs import OUTPUTS

ROUTES = ("estimate",) * 4 + ("use",) * 3 + ("batch",) * 2 + ("compare", "fit")
_MOST_CELLS = 3e6
_DECAYING = {"method": "cross_validated", "half_life": 50, "robust": True}


@dataclass
class Request:
    """`use` is a call for the outputs of a model, which is first fitted with `fit_options`."""

    route: str
    arrays: dict
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    remarks: list = field(default_factory=list)

    def __str__(self):
        shapes = [f"{name} {' × '.join(map(str, a.shape))}" for name, a in self.arrays.items()]
        options = [
            f"{name}={value}" if len(str(value)) < 60 else f"{len(value):,} in {name}"
            for name, value in (self.fit_options | self.options).items()
        ]
        return f"{self.route}: {', '.join([*shapes, *self.remarks, *options])}"


def with_gaps(values, share, random):
    return np.where(random.random(values.shape) < share, np.nan, values)


def named(count):
    return [f"gene{number}" for number in range(count)]


def reported():
    """The requests that were once found to pass their prices."""
    random = np.random.default_rng(0)
    normal, oas = random.standard_normal, {"method": "oas"}
    long = normal((200_000, 2))
    long[100_000, 0] = np.nan
    options = oas | {"window": 100_000, "outputs": "variances"}
    yield Request("batch", {"data": long}, options, remarks=["one gap"])
    arrays = {"data": normal((40, 20)), "points": with_gaps(normal((20_000, 20)), 0.3, random)}
    yield Request("estimate", arrays, oas | {"outputs": "mahalanobis"}, remarks=["gaps"])
    options = {"method": "graphical_lasso", "penalty": 1e-4, "outputs": "variances"}
    yield Request("estimate", {"data": normal((10, 60))}, options)
    options = {"variables": named(20_000), "subset": ["g" + "*" * k for k in range(1, 401)]}
    yield Request(
        "estimate", {"data": normal((5, 20_000))}, oas | options | {"outputs": "variances"}
    )
    arrays = {"data": normal((30, 1)), "points": normal((1_900_000, 1))}
    yield Request("use", arrays, {"outputs": "p_value", "format": "npy"}, oas)


class _Drawing:
    """The choices that make one request, in the order in which they are drawn."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.request = Request(self.one_of(*ROUTES), {})

    def one_of(self, *choices):
        return choices[self.random.integers(len(choices))]

    def between(self, least, most):
        """A whole number, as likely in each decade as in the next."""
        most = max(least, most)
        return round(math.exp(self.random.uniform(math.log(least), math.log(most))))

    def sometimes(self, chance=0.1):
        return self.random.random() < chance

    def shape(self, cells):
        kind = self.one_of("wide", "tall", "middling", "middling", "small")
        if kind == "wide":
            return (n := self.between(4, 100)), self.between(100, min(cells / n, 200_000))
        if kind == "tall":
            return self.between(100, cells / (p := self.between(1, 30))), p
        most = 40 if kind == "small" else cells**0.5
        return self.between(5, most), self.between(2, most)

    def values(self, *shape):
        *rows, p = shape
        values, kind = self.random.standard_normal(shape), self.one_of(*["factors"] * 4, *range(4))
        if kind == "factors":
            return values + self.random.standard_normal((*rows, 3)) @ self.random.normal(
                size=(3, p)
            )
        self.request.remarks.append(("noise", "a series", "smooth", "repeated rows")[kind])
        if kind in (1, 2):
            return lfilter([1], [1, -0.95], values, axis=kind - 3)
        return values.take(np.arange(rows[-1]) // 2, axis=-2) if kind == 3 else values

    def method(self):
        name = self.one_of(*METHODS, "blend", "blend", "graphical_lasso")
        own = {
            "graphical_lasso": [{"penalty": self.between(1, 5000) / 1e4}] * 2
            + [{"select": "ebic"}],
            "ledoit_wolf": [
                {"target": self.one_of("single_index", "constant_correlation")},
                {"shrinkage": 0.5},
            ],
            "factor": [{"rank": self.between(1, 4)}],
            "banded_precision": [{"bandwidth": self.between(1, 100)}],
            "banded_covariance": [{"bandwidth": self.between(1, 100)}],
        }
        return {"method": name} | self.one_of({}, *own.get(name, ()))

    def treatments(self, n, p):
        arrays, options = self.request.arrays, {}
        data = arrays["data"]
        options |= {name: True for name in ("robust", "standardize") if self.sometimes()}
        if self.sometimes():
            options["half_life"] = n / 3
        if self.sometimes(0.05):
            options["ddof"] = self.between(1, n / 3)
        elif self.sometimes():
            count = self.between(1, min(n / 3, 300, _MOST_CELLS * p / data.size))
            arrays["covariates"] = self.random.standard_normal((*data.shape[:-1], count))
        elif self.sometimes(0.05):
            levels = self.between(2, min(n / 3, 300, _MOST_CELLS * p / data.size))
            arrays["covariates"] = self.random.integers(levels, size=(*data.shape[:-1], 1))
            options["categorical"] = "1"
        if self.sometimes(0.05):
            arrays["sample_weights"] = self.random.random(data.shape[:-1]) + 0.1
        if self.sometimes():
            options["transform"], data = self.one_of("returns", "log", "clr"), np.exp(data / 9)
        elif self.sometimes():
            data = data + 1j * self.random.standard_normal(data.shape)
            self.request.remarks.append("complex")
        if self.sometimes(0.2):
            options["missing"] = self.one_of("mean", "impute", "drop_samples", "drop_variables")
            data = with_gaps(
                data, 0.05 if "drop" not in options["missing"] else 0.1 / max(n, p), self.random
            )
            options |= {"min_values": n // 2 + 1} if self.sometimes(0.3) else {}
        if self.sometimes(0.2):
            options["variables"] = named(p)
            if self.sometimes(0.3):
                options["exclude"] = [
                    f"*{k}?" for k in range(1, self.between(1, min(p / 100, 300)))
                ]
        arrays["data"] = data
        return options

    def beside(self, method, p):
        arrays = self.request.arrays
        is_informed = method == "blend" and self.sometimes(0.4)
        if p <= 1500 and (METHODS[method].needs_truth or self.sometimes(0.03)):
            arrays["truth"] = np.eye(p) + 0.5
        if p <= 1500 and self.sometimes(0.5 if is_informed else 0.2 * (method == "ledoit_wolf")):
            arrays["prior"] = np.eye(p) + 0.5
        for name in ("coordinates", "exposures"):
            if is_informed and self.sometimes(0.5):
                arrays[name] = self.random.standard_normal((p, 2))

    def outputs(self, p, cells):
        arrays, count = self.request.arrays, self.one_of(1, 1, 1, 2, 3)
        names = sorted({self.one_of(*OUTPUTS) for _ in range(count)} - {"effects"})
        names += ["effects"] if "covariates" in arrays else [] if names else ["mahalanobis"]
        options = {"outputs": ",".join(names), "format": self.one_of("json", "npz")}
        if len(names) == 1 and self.sometimes(0.2):
            options["format"] = self.one_of("csv", "arrow", "npy")
        for name in sorted({OUTPUTS[name].needs for name in names} - {None}):
            rows = np.abs(self.random.standard_normal((self.between(1, cells / p), p)))
            if name == "points" and self.sometimes(0.5):
                rows = with_gaps(rows, share := self.one_of(0.001, 0.05, 0.3, 0.9), self.random)
                self.request.remarks.append(f"{share:.1%} gaps in points")
            elif name == "points" and self.sometimes() and arrays["data"].ndim == 2:
                rows = arrays["data"]
            arrays[name] = rows
        if "points" in arrays and "covariates" in arrays:
            own = arrays["covariates"].reshape(-1, arrays["covariates"].shape[-1])[:1]
            count = min(len(arrays["points"]), int(cells) // own.size)
            arrays |= {"points": arrays["points"][:count], "point_covariates": own.repeat(count, 0)}
        if "draws" in names:
            options["count"] = self.between(1, min(cells / p, 1e5))
        if {"links", "components"} & {*names} and self.sometimes(0.5):
            options["top"] = self.between(1, 1e5 if "links" in names else 300)
        if any(OUTPUTS[name].by_variable for name in names) and self.sometimes(0.3):
            options["subset"] = (self.random.permutation(p)[: self.between(1, 2000)] + 1).tolist()
        return options

    def cut(self, n, p):
        """The options of a batch, whose data may become a stack of problems."""
        if self.sometimes(0.2):
            groups = self.random.integers(self.between(1, n / 4), size=(n, 1))
            self.request.arrays["data"][:, :1] = groups
            return {"by": "1"}
        if self.sometimes(0.5):
            window = self.between(4, n)
            return {"window": window, "step": -(-(n - window + 1) // self.between(2, 3000))}
        count = self.between(2, min(_MOST_CELLS / (n * p), 3000))
        self.request.arrays["data"] = self.values(count, n, p)
        return {}


def drawn(seed):
    """One request. The service refuses some, as it would a caller's."""
    drawing = _Drawing(seed)
    request, method = drawing.request, drawing.method()
    cells = _MOST_CELLS / 30 if request.route == "batch" else _MOST_CELLS
    if seed % 100 == 99:
        p = drawing.between(2, 1200)
        return Request("loss", {"estimate": np.eye(p) + 0.1, "truth": np.eye(p) + 0.5})
    request.remarks += ["as JSON"] * (seed % 7 == 0)
    n, p = drawing.shape(cells)
    request.arrays["data"] = drawing.values(n, p)
    cut = drawing.cut(n, p) if request.route == "batch" else {}
    if request.route != "batch" and p <= 1500 and drawing.sometimes(0.04):
        request.arrays["data"] = np.atleast_2d(np.cov(request.arrays["data"].T))
        treatments = {"input": "covariance", "n_samples": n}
    else:
        treatments = drawing.treatments(n, p)
    drawing.beside(method["method"], p)
    if request.route == "compare":
        request.options = treatments | drawing.one_of({}, {"methods": [method, _DECAYING]})
    elif request.route == "fit":
        request.options = method | treatments
    elif request.route == "use":
        request.fit_options, request.options = method | treatments, drawing.outputs(p, cells)
    else:
        request.options = method | treatments | cut | drawing.outputs(p, cells)
    return request
