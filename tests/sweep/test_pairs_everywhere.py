"""Each pair of options and outputs works or is refused by name, alike on every way in."""

import functools
import itertools
import os
import zlib
from unittest import mock

import numpy as np
import pytest

import widecov
from tests.support import literal
from tests.support.data import ar1, assert_close, gaussian
from tests.support.server import Server
from widecov.client import ApiError, Client
from widecov.core.treatments import imputation
from widecov.estimation.options.requests import EstimateOptions, OutputOptions, ReadOptions
from widecov.vocabulary.outputs import ERROR_BARS, OUTPUTS

N, P, K = 40, 6, 3
KNOWLEDGE = {
    "prior": ar1(P, -0.7) * np.outer(*[np.linspace(1, 3, P)] * 2),
    "coordinates": np.array([[0.0], [5], [1], [6], [2], [7]]),
    "exposures": np.array([[1.0], [-1], [1], [-1], [1], [-1]]) * np.linspace(1, 3, P)[:, None],
}
# What is None gets its array below. `complex` is a fact about the data.
FEATURES = {
    "target": {"method": "ledoit_wolf", "target": "constant_correlation"},
    "select": {"method": "graphical_lasso", "select": "ebic"},
    "gamma": {"method": "graphical_lasso", "select": "ebic", "gamma": 5},
    "blend": {"method": "blend"},
    "shrinkage": {"method": "ledoit_wolf", "shrinkage": 0.3},
    "toward_prior": {"method": "ledoit_wolf", "prior": None},
    **{name: {"method": "blend", name: None} for name in KNOWLEDGE},
    "log": {"transform": "log"},
    "clr": {"transform": "clr"},
    "pseudocount": {"transform": "log", "pseudocount": 0.5},
    "differences": {"transform": "differences"},
    "periods": {"periods": 12},
    "input": {"input": "covariance", "n_samples": N},
    "covariates": {"covariates": None},
    "sample_weights": {"sample_weights": None},
    "half_life": {"half_life": 30},
    "standardize": {"standardize": True},
    "robust": {"robust": True},
    "center": {"center": False},
    "ddof": {"ddof": 3},
    "missing": {"missing": "impute"},
    "min_values": {"min_values": 10},
    "exclude": {"exclude": "2"},
    "subset": {"subset": "5,1,3"},
    "top": {"top": 2, "outputs": ["links"]},
    "count": {"count": 4, "outputs": ["draws"]},
    "seed": {"seed": 5, "outputs": ["draws"]},
    "complex": {},
    **{
        name: {"outputs": [name]}
        for name in ("p_value", "whitened", "filled", "product", "links", "components", "factors")
    },
    **{name: {"outputs": [name]} for name in ("solution_sd", "filled_sd")},
    "effects": {"covariates": None, "outputs": ["effects"]},
}
ELSEWHERE = {
    *ReadOptions.model_fields,  # tests/formats
    *("variables", "layout", "include", "categorical", "format"),  # they only pick or spell
    *("bandwidth", "rank", "loss", "penalty"),  # tests/core/estimators
}
DROPPING = ("min_values", "exclude")  # each leaves out the second variable
# The graphical lasso works on the correlations anyway.
HARMLESS = {("select", "standardize"), ("gamma", "standardize"), DROPPING}

COSTLY = {"missing", "select", "gamma", "blend", *KNOWLEDGE}  # a fit takes a tenth of a second


def agree(first, second):
    own, other = FEATURES[first], FEATURES[second]
    return all(own[key] == other[key] for key in own.keys() & other.keys() - {"outputs"})


PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if agree(*pair)]
# The error code of each pair that is refused. Every other pair must give an answer.
REFUSED = {
    frozenset((first, second)): code
    for code, first, others in [
        # A covariance matrix has no rows to transform, weigh, fill or hold out.
        ("invalid_option", "input", "log clr pseudocount differences covariates sample_weights"),
        ("invalid_option", "input", "half_life robust missing min_values target blend p_value"),
        ("invalid_option", "input", "toward_prior prior coordinates exposures"),
        ("invalid_option", "target", "toward_prior"),  # the prior is the target
        # These are defined for real numbers only.
        ("invalid_option", "complex", "target select gamma log clr pseudocount ddof missing"),
        # Log-ratios sum to zero, and need every part of a sample.
        ("invalid_option", "clr", "target missing"),
        ("missing_values", "clr", "filled filled_sd"),
        ("invalid_option", "input", "solution_sd filled_sd effects"),
        ("invalid_option", "periods", "p_value"),  # a sum of samples has no rank among single ones
        (
            "invalid_option",
            "ddof",
            "covariates effects",
        ),  # both count the degrees of freedom that are lost
        ("missing_values", "whitened", "filled filled_sd"),  # a point with a gap cannot be whitened
    ]
    for second in others.split()
}


def of_the_fit(pair):
    """The features that are not just outputs. Pairs that share them share their data and model."""
    names = dict.fromkeys("covariates" if name == "effects" else name for name in pair)
    return tuple(name for name in names if name not in {*OUTPUTS, *OutputOptions.model_fields})


def request(pair):
    """The data, the options of the fit and those of its use."""
    seed = zlib.crc32(" ".join(of_the_fit(pair)).encode())
    random, fit, outputs = np.random.default_rng(seed), {"method": "oas"}, ["covariance"]
    for name in pair:
        fit |= FEATURES[name]
        outputs += fit.pop("outputs", [])
    rows = gaussian(N + 2 * K, P, seed, rho=-0.8) * np.linspace(0.1, 0.3, P)
    rows = np.exp(rows * random.choice([0.3, 1.5], (len(rows), 1)))  # with work for `robust`
    if "complex" in pair:
        rows = rows * np.exp(2j * np.pi * random.random((len(rows), 1)) + 0.3j * rows[::-1])
    data, points, rhs = np.split(rows, [N, N + K])
    use = {key: fit.pop(key) for key in OutputOptions.model_fields.keys() & fit.keys()}
    use["outputs"] = outputs = list(dict.fromkeys(outputs))
    use |= {OUTPUTS[name].needs: {"rhs": rhs}.get(OUTPUTS[name].needs, points) for name in outputs}
    use.pop(None)
    if "filled" in pair or "filled_sd" in pair:
        points[0, 2] = np.nan
    if "covariates" in fit:
        fit["covariates"] = random.standard_normal((N, 2))
        use |= {"point_covariates": random.standard_normal((K, 2))} if "points" in use else {}
    fit |= {name: array for name, array in KNOWLEDGE.items() if name in fit}
    if "sample_weights" in pair:
        fit["sample_weights"] = random.uniform(1, 3, N)
    if "input" in pair:
        data = np.cov(data.T)
    else:
        data[7, 3] = np.nan if "missing" in pair else data[7, 3]
        data[5:, 1] = np.nan if "min_values" in pair else data[5:, 1]
    return data, fit, use


def without_dropped(array, dropped):
    """A batch has NaN where a single call leaves out a variable. No other axis is P long here."""
    for axis in np.flatnonzero(np.equal(array.shape, len(dropped))) if dropped.any() else ():
        array = array.compress(~dropped, axis)
    return array


def outcome(call):
    """Its arrays by name, or else the refusal's code and words."""
    try:
        reply = call()
    except (widecov.WidecovError, ApiError) as error:
        if error.status != 422:
            raise
        return error.code, error.detail
    for error in [item["error"] for item in getattr(reply, "items", ())[:1] if item["error"]]:
        return error["code"], error["detail"]
    arrays = {"mean": reply.mean}
    for name in OUTPUTS:
        found = getattr(reply, name)
        arrays |= {f"{name}.{k}": v for k, v in found.items()} if isinstance(found, dict) else {}
        arrays |= {name: found} if isinstance(found, np.ndarray) else {}
    own = reply.items[0] if hasattr(reply, "items") else vars(reply)
    if hasattr(reply, "items"):
        arrays = {k: without_dropped(v[0], np.isnan(reply.mean[0])) for k, v in arrays.items()}
    if "path" in own["parameters"]:  # since two values of `gamma` may well choose one graph
        arrays["score"] = np.array([min(step["score"] for step in own["parameters"]["path"])])
    return arrays | {"warnings": sorted({warning["code"] for warning in own["warnings"]})}


@functools.cache
def from_the_library(pair):
    data, fit, use = request(pair)
    return outcome(lambda: widecov.estimate(data, **fit, **use))


@pytest.fixture(scope="module", autouse=True)
def _imputing_briefly():
    """In as few rounds as large data get, since a model imputes again for each held-out fold."""
    with mock.patch.object(imputation, "_MOST_ROUNDS", imputation._FEWEST_ROUNDS):
        yield


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Of a server whose processes impute as briefly as this one."""
    folder = tmp_path_factory.mktemp("pairs")
    (folder / "sitecustomize.py").write_text(
        "from widecov.core.treatments import imputation\n"
        "imputation._MOST_ROUNDS = imputation._FEWEST_ROUNDS\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        server = Server(folder, fresh=True, simulation_workers=1)
    with server, Client(server.url) as opened:
        yield opened
    assert '"level":"error"' not in server.log.read_text()


@pytest.fixture(scope="module")
def models(client, tmp_path_factory):
    """Two cached functions of a fit's features: its model on the server, and one that was saved."""
    on_the_server, path = [], tmp_path_factory.mktemp("pairs") / "model"

    @functools.cache
    def stored(features):
        data, fit, _ = request(features)
        on_the_server.append(client.fit(data, **fit))
        return on_the_server[-1]

    @functools.cache
    def saved(features):
        data, fit, _ = request(features)
        widecov.fit(data, **fit).save(path)
        return widecov.load(path)

    yield stored, saved
    for model in on_the_server:
        model.delete()


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_every_way_in_gives_the_same_answer_or_the_same_refusal(pair, client, models):
    (data, fit, use), (stored, saved) = request(pair), models
    # Only the first problem is read. A second matters where they may be solved as one stack.
    problems = (
        [data] if {"select", "gamma", "blend", *KNOWLEDGE}.intersection(pair) else [data, data]
    )
    expected = from_the_library(pair)
    ways_in = (
        lambda: client.estimate(data, **fit, **use),
        lambda: client.estimate_many(np.stack(problems), **fit, **use),
        lambda: stored(of_the_fit(pair)).outputs(**use),
        lambda: saved(of_the_fit(pair)).outputs(**use),
    )
    for way in ways_in:
        found = outcome(way)
        if ways_in.index(way) > 1 and "periods" in pair and {*ERROR_BARS}.intersection(pair):
            assert "stored fit under `periods`" in found[1]
            continue
        if isinstance(expected, tuple):
            assert found == expected
            continue
        assert isinstance(found, dict), found
        assert (found.keys(), found["warnings"]) == (expected.keys(), expected["warnings"])
        for name in expected.keys() - {"warnings"}:
            assert_close(found[name], expected[name], 1e-6)


def slow_if_costly(pair):
    return pytest.param(pair, marks=pytest.mark.slow if COSTLY.intersection(pair) else ())


@pytest.mark.parametrize("pair", list(map(slow_if_costly, PAIRS)), ids="+".join)
def test_neither_is_ignored_and_a_refusal_is_listed_and_names_both(pair):
    data, fit, use = request(pair)
    both = from_the_library(pair)
    code = both[0] if isinstance(both, tuple) else None
    assert code == REFUSED.get(frozenset(pair)), both
    if code:
        for name in pair:
            words = [name, *FEATURES[name].keys() - {"method", "outputs"}]
            words += {"filled": ["gaps"], "filled_sd": ["gaps"], "target": ["ledoit_wolf"]}.get(
                name, []
            )
            words += [FEATURES[name]["method"]] if name in (*KNOWLEDGE, "toward_prior") else []
            words += ["graphical_lasso"] * (name in ("select", "gamma"))
            words += ["`points`"] * (name in ("whitened", "filled", "filled_sd"))
            assert any(word in both[1] for word in words), both
        return
    for name in pair:
        key = name if name in fit | use else next(iter(FEATURES[name]), "outputs")
        if name in OUTPUTS or key == "outputs" or pair in HARMLESS:
            continue
        if name == "toward_prior":
            key = "prior"
        elif name in KNOWLEDGE and "unused_knowledge" in both["warnings"]:
            continue  # on six variables it often earns no weight, and then the reply says so
        fewer = {k: v for k, v in (fit | use).items() if k != key}
        reply = outcome(lambda fewer=fewer: widecov.estimate(data, **fewer))
        if isinstance(reply, tuple) or reply.keys() != both.keys():
            continue
        assert any(
            np.shape(reply[k]) != np.shape(both[k]) or not np.allclose(reply[k], both[k], 1e-9, 0)
            for k in both.keys() - {"warnings"}
        ), name


@pytest.mark.parametrize(
    "option", [name for name in FEATURES if name not in {*OUTPUTS, "subset", "count", "seed"}]
)
def test_outputs_follow_from_the_covariance_under_each_option(option):
    data, fit, use = request((option, "product"))
    rhs, asked = use["rhs"], "covariance,product,links,components,factors"
    reply = widecov.estimate(data, **fit, rhs=rhs, outputs=asked, top=1)
    covariance, rhs = reply.covariance, np.delete(rhs, 1, 1) if option in DROPPING else rhs
    assert_close(reply.product, rhs @ covariance.T)
    assert_close(reply.components["eigenvalues"], np.linalg.eigvalsh(covariance)[-1:], 1e-7)
    precision = np.linalg.inv(covariance)
    partial = np.abs(np.triu(precision / np.sqrt(np.outer(*[np.diag(precision)] * 2)), 1))
    assert_close(np.abs(reply.links["partial_correlation"]), [partial.max()], 1e-7)
    if option != "complex":
        assert_close(literal.from_factors(reply.factors), covariance)


@pytest.mark.parametrize(("array", "output"), [("points", "mahalanobis"), ("rhs", "solution")])
def test_an_array_that_no_output_uses_is_warned_of(array, output, server):
    data = gaussian(N, P)
    for outputs, codes in (("variances", ["unused_arrays"]), (output, [])):
        use = {array: data[:2], "outputs": outputs}
        with Client(server.url) as client:
            served = client.estimate(data, method="oas", **use)
        for reply in (
            vars(served),
            widecov.estimate_many(np.stack([data, data]), method="oas", **use).items[0],
            vars(widecov.fit(data, method="oas").outputs(**use)),
        ):
            assert [warning["code"] for warning in reply["warnings"]] == codes


def test_every_listed_refusal_is_among_the_pairs():
    assert REFUSED.keys() <= set(map(frozenset, PAIRS))


def test_every_option_is_among_the_pairs():
    paired = {key for options in FEATURES.values() for key in options}
    assert EstimateOptions.model_fields.keys() - paired == ELSEWHERE
