"""What a complex fit gives, refuses and warns of, in every kind of call."""

import io

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support import circular as dense
from tests.support.circular import circular, spiral
from tests.support.data import ALL_BUT_EFFECTS, assert_close
from tests.support.replies import said
from widecov.core.estimators import METHODS
from widecov.estimation.outputs.compute import CONVERSIONS
from widecov.vocabulary.outputs import OUTPUTS

TAKING = [name for name, method in METHODS.items() if method.takes_complex]
P = 14
DATA, ROWS = circular(12, P) * np.linspace(1, 2, P) + 1j, circular(4, P, 1)
ASKED = {"points": ROWS, "rhs": ROWS, "outputs": ALL_BUT_EFFECTS}


def unit(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()).real)


def rebuilt(factors):
    if "loadings" in factors:
        loadings = factors["loadings"]
        return np.diag(factors["diagonal"]) + loadings * factors["weights"] @ loadings.conj().T
    band = factors.get("precision_band", factors.get("covariance_band"))
    lower = sum(np.diag(row[: P - lag], -lag) for lag, row in enumerate(band))
    lower = np.linalg.inv(lower) if "precision_band" in factors else lower
    return lower * factors["residual_variances"] @ lower.conj().T


def test_no_output_is_forgotten():
    assert {*CONVERSIONS, "components"} == set(OUTPUTS)


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("method", TAKING)
def test_every_output_follows_from_the_covariance(method, standardize):
    found = widecov.estimate(
        DATA, truth=spiral(P), method=method, standardize=standardize, top=13, **ASKED
    )
    sigma, deviations = found.covariance, ROWS - DATA.mean(axis=0)
    inverse, values = np.linalg.inv(sigma), np.linalg.eigvalsh(sigma)[::-1]
    partial = 2 * np.eye(P) - unit(inverse)
    expected = {
        "mean": DATA.mean(axis=0),
        "precision": inverse,
        "correlation": unit(sigma),
        "partial_correlation": partial,
        "variances": sigma.diagonal().real,
        "eigenvalues": values,
        "mahalanobis": dense.distances(sigma, deviations),
        "log_likelihood": dense.log_likelihood(sigma, deviations),
        "solution": (inverse @ ROWS.T).T,
        "product": (sigma @ ROWS.T).T,
        "whitened": np.linalg.solve(np.linalg.cholesky(sigma), deviations.T).T,
        "filled": ROWS,
    }
    for name, value in expected.items():
        assert_close(own := getattr(found, name), value, 1e-7)
        assert own.dtype == value.dtype, name
        if name in OUTPUTS and OUTPUTS[name].dense:
            assert np.array_equal(own, own.conj().T), name
    assert_close(rebuilt(found.factors), sigma, 1e-8)
    first, second, strengths = found.links.values()
    assert_close(strengths, partial[first, second], 1e-7)
    assert_close(abs(strengths), np.sort(abs(partial[np.triu_indices(P, 1)]))[::-1][:13], 1e-7)
    vectors = found.components["vectors"]
    assert_close(vectors @ vectors.conj().T, np.eye(13), 1e-8)
    assert_close(sigma @ vectors.T, vectors.T * values[:13], 1e-7)
    assert_close(found.components["eigenvalues"], values[:13])
    assert found.losses == pytest.approx(dense.losses(sigma, spiral(P)), rel=1e-6)
    assert widecov.losses(sigma, spiral(P)) == pytest.approx(found.losses, rel=1e-6)
    assert found.diagnostics["log_det"] == pytest.approx(np.log(values).sum())
    assert found.diagnostics["trace"] == pytest.approx(values.sum())
    assert (found.complex, found.n_variables, found.diagnostics["rank"]) == (True, P, 11)


@pytest.mark.parametrize("method", ["oas", "cholesky", "blend"])
def test_a_subset(method):
    asked = ASKED | {"method": method, "top": 3, "outputs": [*{*ALL_BUT_EFFECTS} - {"factors"}]}
    whole, at = widecov.estimate(DATA, **asked), [9, 2, 5]
    cut = widecov.estimate(DATA, subset=[10, 3, 6], **asked)
    for name in ("covariance", "precision", "partial_correlation"):
        assert_close(getattr(cut, name), getattr(whole, name)[np.ix_(at, at)])
    for name in ("mean", "variances", "solution", "whitened", "draws"):
        assert_close(getattr(cut, name), getattr(whole, name)[..., at])
    assert_close(cut.components["vectors"], whole.components["vectors"][:, at])
    first, second, strengths = cut.links.values()
    assert {*first, *second} == set(at)
    assert_close(strengths, whole.partial_correlation[first, second])


@pytest.mark.parametrize(("method", "p"), [("blend", P), ("oas", 900), ("banded_precision", 900)])
def test_points_with_gaps(method, p):
    data, point = circular(20, p), circular(1, p, 1)
    seen = np.arange(p) % 3 > 0
    point.imag[0, ~seen] = np.nan
    outputs = "covariance,filled,log_likelihood"
    found = widecov.estimate(data, method=method, points=point, outputs=outputs)
    among, deviation = found.covariance[np.ix_(seen, seen)], (point - found.mean)[:, seen]
    assert_close(found.log_likelihood, dense.log_likelihood(among, deviation))
    expected = found.covariance[:, seen] @ np.linalg.solve(among, deviation[0]) + found.mean
    assert_close(found.filled[0], expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["oas", "cross_validated"])
@pytest.mark.parametrize("gaps", [0, 0.6])
def test_p_values_of_usual_points_are_even(method, gaps):
    found = []
    for seed in range(20):
        data = circular(130, 30, seed) + 4
        data[30:][np.random.default_rng(seed).random((100, 30)) < gaps] = np.nan
        asked = {"method": method, "points": data[30:], "outputs": "p_value"}
        found.append(widecov.estimate(data[:30], **asked).p_value)
    assert 0.06 < np.mean(np.array(found) <= 0.1) < 0.13
    assert 0.44 < np.mean(found) < 0.58


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cholesky", "oas", "auto", "blend"])
def test_wide_data_need_no_square_matrix(method):
    data = dense.white(np.random.default_rng(0), 10, 4000)
    asked = {"method": method, "top": 2, "outputs": "solution,product,components,links"}
    model = widecov.fit(data, method=method)
    found = widecov.estimate(data, rhs=data[:1], **asked)
    assert_close(model.outputs("product", rhs=found.solution).product, data[:1])
    assert ("blend_replaced" in said(found)) == (method == "blend")
    vectors, values = found.components["vectors"], found.components["eigenvalues"]
    assert_close(model.outputs("product", rhs=vectors).product, vectors * values[:, None], 1e-6)


@pytest.mark.slow
def test_a_comparison_scores_by_the_circular_density():
    data = circular(20, 9) + 3
    found = widecov.compare(data, truth=spiral(9))
    rows = {row["method"]: row for row in found["results"]}
    assert found["left_out"] == ["graphical_lasso"]
    assert found["complex"]
    assert not any(row["error"] or row["portfolio_volatility"] for row in rows.values())
    scores = []
    for held in np.arange(20).reshape(5, 4):
        train = np.delete(data, held, axis=0)
        estimate = dense.ledoit_wolf(train - train.mean(axis=0))
        scores.append(dense.log_likelihood(estimate, data[held] - train.mean(axis=0)))
    assert rows["ledoit_wolf"]["log_likelihood"] == pytest.approx(np.mean(scores) / 9)
    for method, row in rows.items():
        assert row["losses"] == pytest.approx(
            widecov.estimate(data, truth=spiral(9), method=method).losses
        )


@pytest.mark.parametrize("method", ["blend", "auto"])
def test_the_scores_of_methods_are_per_complex_cell(method):
    found = widecov.estimate(circular(300, 6) * 5, method=method).parameters
    best = -np.linalg.slogdet(25 * np.pi * spiral(6))[1] / 6 - 1
    assert (found.get("score") or found["candidates"][0]["score"]) == pytest.approx(best, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cholesky", "oas", "blend"])
def test_batches_and_saved_models_equal_single_calls(method):
    stack = np.stack([DATA, DATA.conj(), DATA * np.nan])
    many = widecov.estimate_many(stack, method=method, **ASKED)
    windows = widecov.estimate_many(
        np.vstack(stack[:2]), window=12, step=12, method=method, **ASKED
    )
    frame = pd.DataFrame(np.vstack(stack[:2])).add_prefix("s").assign(epoch=np.repeat([7, 8], 12))
    groups = widecov.estimate_many(frame, by="epoch", method=method, **ASKED)
    saved = io.BytesIO()
    widecov.fit(stack[1], method=method).save(saved)
    model = widecov.load(saved.getvalue())
    one, kept = widecov.estimate(stack[1], method=method, **ASKED), model.outputs(**ASKED)
    assert many.complex
    assert model.complex
    assert groups.labels == ["7", "8"]
    assert_close(model.mean, one.mean)
    for name in ["mean", *(name for name in ALL_BUT_EFFECTS if OUTPUTS[name].is_one_array)]:
        for found in (getattr(each, name)[1] for each in (many, windows, groups)):
            assert_close(found, getattr(one, name))
            assert found.dtype == getattr(one, name).dtype
        assert_close(getattr(kept, name), getattr(one, name))
        assert np.isnan(getattr(many, name)[2].view(float)).all()
    assert_close(
        many.factors["weights" if method != "blend" else "precision_band"][1],
        one.factors["weights" if method != "blend" else "precision_band"],
    )


def test_python_containers():
    expected = widecov.estimate(DATA, rhs=ROWS[0], outputs="solution").solution
    names = [f"s{k}" for k in range(P)]
    frame, series = pd.DataFrame(DATA, columns=names), pd.Series(ROWS[0], names)[::-1]
    for data, rhs in (
        (frame, series),
        (DATA.tolist(), ROWS[0].tolist()),
        (list(DATA), tuple(ROWS[0])),
        (np.asfortranarray(DATA), ROWS[:1].astype(np.clongdouble)),
        (np.ma.masked_array(DATA.astype(">c16")), {"real": ROWS[0].real, "imag": ROWS[0].imag}),
        (frame.to_dict("list"), series.to_dict()),
    ):
        assert_close(widecov.estimate(data, rhs=rhs, outputs="solution").solution, expected)
    assert list(widecov.estimate(frame).frame("covariance").columns) == names


def test_single_precision_noise_is_no_rank():
    data = (circular(30, 3) @ circular(3, 20, 1)).astype(np.complex64)
    found = widecov.estimate(data)
    assert found.diagnostics["rank"] == 3
    assert "rank 3 where 20" in said(found)["rank_deficient"]


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"method": "graphical_lasso"}, "invalid_option", "`graphical_lasso` takes no complex"),
        ({"missing": "impute"}, "invalid_option", "missing=impute takes no complex"),
        ({"transform": "log_returns"}, "invalid_option", "log_returns takes no complex"),
        ({"ddof": 3}, "invalid_option", "ddof=3 takes no complex"),
        ({"covariates": DATA[:, :2]}, "invalid_dtype", "covariate must be real"),
        ({"covariates": ["1"]}, "invalid_dtype", "covariate must be real"),
        ({"sample_weights": DATA[:, 0]}, "invalid_dtype", "`sample_weights` must be real"),
        ({"sample_weights": "2"}, "invalid_dtype", "`sample_weights` must be real"),
        ({"truth": spiral(P) * np.exp(0.1j)}, "not_symmetric", "Hermitian"),
        ({"data": DATA.real, "rhs": ROWS}, "invalid_dtype", "`rhs` must be real"),
        ({"data": DATA.real, "truth": spiral(P)}, "invalid_dtype", "`truth` must be real"),
        ({"data": DATA + np.eye(12, P, 3) * 1e200j}, "out_of_range", "row 1, column 4"),
        (
            {"data": np.where(np.eye(12, P, 3), complex(0, np.inf), DATA)},
            "non_finite",
            "row 1, column 4",
        ),
        ({"method": "banded_precision", "bandwidth": 11}, "invalid_option", "the 11 degrees"),
        ({"method": "factor", "rank": 11}, "invalid_option", "data, 11;"),
    ],
)
@pytest.mark.parametrize("call", [widecov.estimate, widecov.estimate_many])
def test_refusals_name_their_cause(call, options, code, words):
    options = {"data": DATA} | options | ({"window": 12} if call is widecov.estimate_many else {})
    try:
        error = call(**options).items[0]["error"]
    except widecov.WidecovError as raised:
        error = {"code": raised.code, "detail": raised.detail}
    assert error["code"] == code
    assert words in error["detail"]


def test_warnings_name_each_variable_once():
    data = circular(20, 8)
    data[:, 2], data[:, 5] = 1 + 2j, data[:, 5] / 1000
    found = said(widecov.estimate(data, method="oas"))
    assert "constant: column 3." in found["constant_variables"]
    assert "sample's: column 6." in found["mixed_units"]
    assert "looks_like_covariance" in said(widecov.estimate(spiral(8)))


def test_data_on_one_line_are_not_circular():
    real = np.random.default_rng(0).standard_normal((15, 20))
    for data in real + 0j, real * np.exp(1j * np.arange(20)) + 0.1 * circular(15, 20):
        assert "not_circular" in said(widecov.estimate(data, method="oas"))
    for seed in range(100):
        data = dense.scene(seed, n=3 + seed % 12, p=8, interferers=1)[0]
        assert "not_circular" not in said(widecov.estimate(data, method="oas"))


def test_a_real_marker_finds_both_kinds_of_fill():
    data = DATA.copy()
    data[2, 3], data[5, 1], data[7, 0] = -999, -999 - 999j, -999 + 1j
    assert widecov.estimate(data, na_values=[-999], missing="drop_samples").n_samples == 10
    with pytest.raises(widecov.WidecovError, match="A real marker"):
        widecov.estimate(data, na_values=["-999-999j"])


def test_a_row_of_zeros_is_not_its_own_duplicate():
    data = np.vstack([DATA[:7], np.zeros(P)])
    assert "near_duplicate_samples" not in said(widecov.estimate(data, center=False))
