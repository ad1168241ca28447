"""What the library, the clients and the scikit-learn estimator return, as recorded replies."""

import asyncio
import inspect
import io
import json

import numpy as np

import widecov
from tests.compatibility.exchanges import (
    COMPLEX,
    COUNTS,
    DATA,
    FIELDS_ONLY,
    LINEAR_OUTPUTS,
    NEWER_OUTPUTS,
    PANEL,
    POINTS,
    STACK,
    STUDY,
    TALL,
    as_lists,
)
from tests.support.data import ar1
from tests.support.files import FRAME
from widecov.client import ApiError, AsyncClient, Client
from widecov.sklearn import WideCovariance


def _public(value):
    return {name: part for name, part in vars(value).items() if name[0] != "_"}


def _estimator(**options):
    fitted = WideCovariance(**options).fit(DATA)
    return _public(fitted) | {
        "covariance_": fitted.covariance_,
        "precision_": fitted.get_precision(),
        "mahalanobis": fitted.mahalanobis(POINTS),
        "score": fitted.score(POINTS),
        "error_norm": fitted.error_norm(ar1(11)),
    }


def _calls():
    arrays = {"truth": ar1(11), "points": POINTS, "rhs": POINTS}
    yield "estimate", _public(widecov.estimate(DATA, outputs=LINEAR_OUTPUTS, **arrays))
    yield "frame", widecov.estimate(FRAME, method="oas").frame("precision").to_dict("split")
    yield "compare", widecov.compare(DATA, ["oas", {"method": "factor", "rank": 1}])
    yield "losses", widecov.losses(ar1(4, 0.2), ar1(4))
    yield "WideCovariance", _estimator(method="oas", assume_centered=True, half_life=8)
    try:
        widecov.estimate(DATA[:1])
    except widecov.WidecovError as error:
        yield "refusal", {"code": error.code, "detail": error.detail, "status": error.status}


def _labelled(frame):
    labels = {"index": list(map(str, frame.index)), "columns": list(map(str, frame.columns))}
    return labels | {"data": frame.to_numpy()}


def _newer_calls():
    rows = {"points": TALL[:2], "rhs": TALL[:2]}
    yield "stack", _public(widecov.estimate_many(STACK, outputs="precision,solution", rhs=TALL[0]))
    for name, options in {
        "windows": {"window": 12, "step": 6, "exclude": ["site", "age"]},
        "groups": {"by": "site", "covariates": ["age"]},
    }.items():
        fits = widecov.estimate_many(PANEL, method="oas", outputs="variances", **options)
        yield name, _public(fits) | {"frame": _labelled(fits.frame("variances"))}
    yield "complex", _public(widecov.estimate(COMPLEX, method="oas"))
    yield "clr", _public(widecov.estimate(COUNTS, method="oas", transform="clr", pseudocount=1))
    beside = {"covariates": PANEL[["site", "age"]], "point_covariates": PANEL[["site", "age"]][:2]}
    result = widecov.estimate(TALL, points=TALL[:2], outputs="mahalanobis", **beside)
    yield "covariates", _public(result)
    model = widecov.fit(TALL[2:], method="ledoit_wolf", target="diagonal")
    yield "fit", model.fields
    yield "model's outputs", _public(model.outputs(NEWER_OUTPUTS, top=2, **rows))
    yield "WideCovariance with a target", _estimator(method="ledoit_wolf", target="single_index")


async def _client_calls(client):
    """The results of the same calls on either client, awaited where they have to be."""

    async def done(result):
        return await result if inspect.isawaitable(result) else result

    found, name, file = {}, f"recorded-{type(client).__name__}", io.BytesIO()
    found["estimate"] = _public(await done(client.estimate(FRAME, method="oas")))
    found["complex"] = _public(await done(client.estimate(COMPLEX, outputs="covariance")))
    found["stack"] = _public(await done(client.estimate_many(STACK, outputs="variances")))
    found["compare"] = await done(client.compare(TALL, ["oas", "cholesky"]))
    found["losses"] = await done(client.losses(ar1(4, 0.2), ar1(4)))
    for rows in (TALL[:12], TALL[12:]):
        await done(client.fit(rows, name=name, method="oas"))
    model = await done(client.model(name))
    found["model"] = model.fields
    found["models"] = [each.version for each in await done(client.models()) if each.id == name]
    found["outputs"] = _public(await done(model.outputs("p_value", points=TALL[:2])))
    await done(model.save(file))
    found["saved model"] = widecov.load(file.getvalue()).fields
    await done(model.delete())
    job = await done(client.submit(STUDY))
    found["study"] = await done(client.wait(job["id"]))
    await done(client.delete(job["id"]))
    for case, call in {
        "absent model": lambda: client.model(name),
        "refusal": lambda: client.estimate(DATA[:1]),
    }.items():
        try:
            await done(call())
        except ApiError as error:
            found[case] = {"type": type(error).__name__, "code": error.code, "status": error.status}
    await done(client.close())
    return {f"{type(client).__name__}'s {case}": value for case, value in found.items()}


def as_json(value):
    return json.loads(json.dumps(value, default=lambda each: as_lists(np.asarray(each))))


def results(url):
    """Each call's result by its name. The clients call the server at `url`."""
    found = {f"widecov's {name}": value for name, value in (*_calls(), *_newer_calls())}
    for client in (Client, AsyncClient):
        found |= asyncio.run(_client_calls(client(url)))
    found[FIELDS_ONLY + "the default WideCovariance"] = _estimator()
    return {name: {"status": 200, "body": body} for name, body in as_json(found).items()}
