"""What the library and the scikit-learn estimator return, in the shape of recorded replies."""

import json

import widecov
from tests.compatibility.exchanges import DATA, FIELDS_ONLY, LINEAR_OUTPUTS, POINTS
from tests.support.data import ar1
from tests.support.files import FRAME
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


def results():
    found = {f"widecov's {name}": value for name, value in _calls()}
    found[FIELDS_ONLY + "the default WideCovariance"] = _estimator()
    plain = json.loads(json.dumps(found, default=lambda array: array.tolist()))
    return {name: {"status": 200, "body": body} for name, body in plain.items()}
