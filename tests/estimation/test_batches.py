"""Each problem of a batch against a call of its own."""

import io
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from sklearn.covariance import OAS

import widecov
from tests.support.data import ALL_BUT_EFFECTS, assert_close
from widecov.core.estimators import METHODS
from widecov.core.method import can_stack
from widecov.estimation.batch import single
from widecov.runtime import helpers
from widecov.vocabulary.outputs import OUTPUTS

STACKED = [name for name, method in METHODS.items() if can_stack(method())]
DENSE = ["covariance", "precision", "correlation", "partial_correlation", "variances"]
APPLIED = ["mahalanobis", "log_likelihood", "solution", "product"]


def draws(*shape, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=shape) + 0.7 * random.normal(size=(*shape[:-1], 1))


def arrays_of(reply, index=...):
    for name in ["mean", *OUTPUTS]:
        value = getattr(reply, name)
        parts = value if isinstance(value, dict) else {} if value is None else {"": value}
        yield from (((name, part), array[index]) for part, array in parts.items())


def agrees(many, index, call, messages=True):
    """Whether that problem has an answer. Either way it must be the one that `call` gives."""
    item = many.items[index]
    try:
        one = call()
    except widecov.WidecovError as error:
        one = error.code
    if isinstance(one, str):
        assert item["error"]["code"] == one
        assert all(np.isnan(a).all() for _, a in arrays_of(many, index) if a.dtype.kind == "f")
        return False
    assert (item["error"], item["n_samples"]) == (None, one.n_samples)
    own = [w for w in one.warnings if w["code"] != "ignored_columns"]
    assert [w["code"] for w in item["warnings"]] == [w["code"] for w in own]
    assert not messages or item["warnings"] == own
    assert item["parameters"].keys() == one.parameters.keys()
    for key, value in one.parameters.items():
        assert not isinstance(value, float) or item["parameters"][key] == pytest.approx(value)
    found = dict(arrays_of(many, index))
    for key, expected in arrays_of(one):
        actual = found[key][tuple(map(slice, expected.shape))]
        if expected.dtype.kind == "f":
            atol = 1e-8 * np.abs(expected).max(initial=0)
            np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, err_msg=str(key))
        else:
            assert actual.tolist() == expected.tolist()
    return True


def slices_agree(data, **options):
    many = widecov.estimate_many(data, **options)
    return [agrees(many, k, lambda x=x: widecov.estimate(x, **options)) for k, x in enumerate(data)]


@pytest.fixture
def singly(monkeypatch):
    """The problems that were left to the code of a single call."""
    seen, answer = [], single._answer
    monkeypatch.setattr(single, "_answer", lambda *given: seen.append(given) or answer(*given))
    return seen


def awkward(n, p, seed):
    """Plain slices, and each fault at strengths on both sides of its warning."""
    random, found = np.random.default_rng(seed), []

    def fresh():
        found.append(draws(n, p, seed=random.integers(2**32)))
        return found[-1]

    for strength in np.geomspace(1.5, 3e4, 9):
        fresh()
        fresh()[1] *= strength
        fresh()[:, 0] /= strength
        fresh()[:, :2] *= strength
        x = fresh()
        x[2] = x[0] + x[2] / strength
        x = fresh()
        x[2] = (x[0] + x[1]) / 2 + x[2] / strength
        x = fresh()
        x[:, 1] = x[:, 0] + x[:, 1] / strength
        x = fresh()
        x[:] = x.cumsum(axis=0) + x * 10 / strength
        x = fresh()
        x[:] = x + strength**3
        x = fresh()
        x[:] = x / np.sqrt(random.chisquare(2, (n, 1)))
        x = fresh()
        x[:] = np.round(x * strength)
        x = fresh()
        x[:] = x - x.mean(axis=1, keepdims=True) * (1 - 1 / strength)
    for value in (np.nan, np.inf, -999, 99.99, 1e130):
        fresh()[1, 1] = value
    fresh()[:, 1] = 3
    fresh()[n // 3 :, 1] = 0.25
    fresh()[:] = 1
    x = fresh()
    x[:] = x * 1e-100
    if n == p:
        x = fresh()
        x[:] = x @ x.T
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize("method", STACKED)
@pytest.mark.parametrize(
    ("n", "p", "options"),
    [
        (20, 32, {}),
        (12, 12, {"center": False}),
        (30, 12, {"standardize": True, "subset": [5, 2, 3]}),
        (40, 5, {"exclude": [4], "na_values": [-999], "missing": "mean"}),
    ],
)
def test_stacked_closed_forms_give_each_answer_and_each_warning(method, n, p, options, singly):
    data, rows = awkward(n, p, seed=n), draws(3, p, seed=1)
    slices_agree(data, method=method, outputs=DENSE + APPLIED, points=rows, rhs=rows, **options)
    assert 15 < len(singly) < len(data) - 15  # so both ways were tried


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float16", "int16", "bool"])
@pytest.mark.parametrize("method", ["cholesky", "oas"])
def test_narrow_types_keep_their_rounding(method, dtype):
    with np.errstate(all="ignore"):
        data = awkward(16, 20, seed=2).astype(dtype) if "float" in dtype else draws(9, 16, 20)
    data = data > 0 if dtype == "bool" else (300 * data).astype(dtype) if dtype == "int16" else data
    assert any(slices_agree(data, method=method))


def test_most_plain_problems_are_stacked_and_equal_scikit_learns(singly):
    data = draws(300, 20, 32)
    many = widecov.estimate_many(data, method="oas")
    for k in range(0, 300, 30):
        np.testing.assert_allclose(many.precision[k], OAS().fit(data[k]).precision_, atol=1e-10)
    assert np.array_equal(many.covariance, many.covariance.mT)
    assert np.array_equal(many.precision, many.precision.mT)
    assert len(singly) < 30


@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_output(method):
    data, points = draws(3, 24, 10), draws(2, 10, seed=1)
    data[1, 3, 3] = np.inf
    truth = np.eye(10) + 0.49
    options = {
        "points": points,
        "rhs": points,
        "truth": truth,
        "top": 4,
        "outputs": ALL_BUT_EFFECTS,
    }
    assert slices_agree(data, method=method, **options) == [True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["oas", "blend"])
@pytest.mark.parametrize(
    "options",
    [
        {"robust": True, "standardize": True},
        {"half_life": 9, "transform": "differences"},
        {"ddof": 3},
        {"covariates": ["1"], "include": ["2", "3", "4", "5", "6"]},
        {"sample_weights": "2", "missing": "drop_samples"},
        {"missing": "impute", "center": False},
    ],
    ids=str,
)
def test_every_treatment_on_slices_and_on_windows(method, options):
    rows = np.abs(draws(44, 9))
    rows[4, 4] = np.nan
    windows = np.array([rows[start : start + 24] for start in (0, 10, 20)])
    answered = slices_agree(windows, method=method, **options)
    assert answered[1:] == [True, True]
    many = widecov.estimate_many(rows, window=24, step=10, method=method, **options)
    assert many.labels == ["23", "33", "43"]
    for k, own in enumerate(windows):
        agrees(many, k, lambda own=own: widecov.estimate(own, method=method, **options), False)


def test_arrays_beside_the_data_are_shared_or_one_for_each():
    data, random = draws(4, 20, 6), np.random.default_rng(1)
    each = {
        "points": draws(4, 2, 6, seed=2),
        "rhs": draws(4, 1, 6, seed=3),
        "truth": np.eye(6) * np.arange(1, 5)[:, None, None],
        "sample_weights": random.uniform(1, 2, (4, 20)),
        "covariates": draws(4, 20, 2, seed=4),
        "point_covariates": draws(4, 2, 2, seed=5),
    }
    for names in (["points", "rhs"], list(each)):
        for shared in ([], names, names[::2]):
            given = {name: each[name][0] if name in shared else each[name] for name in names}
            many = widecov.estimate_many(data, method="oas", outputs=APPLIED, **given)
            for k in range(4):
                own = {name: each[name][0 if name in shared else k] for name in names}
                one = widecov.estimate(data[k], method="oas", outputs=APPLIED, **own)
                assert agrees(many, k, lambda one=one: one)
                assert many.items[k].get("losses") == one.losses


def test_epochs_have_their_variables_first():
    options = {"layout": "variables_by_samples", "exclude": [2], "variables": list("abcde")}
    assert all(slices_agree(draws(6, 5, 30), method="oas", **options))


def test_windows_follow_the_dates_and_are_labelled_by_their_last():
    dates = pd.bdate_range("2024-01-01", periods=40, name="date")
    prices = pd.DataFrame(100 + draws(40, 5).cumsum(axis=0), dates, list("abcde"))
    options = {"transform": "returns", "method": "oas", "rhs": np.ones(5), "outputs": "solution"}
    many = widecov.estimate_many(prices.sample(frac=1, random_state=0), window=8, step=5, **options)
    assert "unordered_dates" in [warning["code"] for warning in many.warnings]
    table = many.frame("solution")
    assert (list(table.index), list(table.columns)) == (list(dates[7::5]), list("abcde"))
    for k, end in enumerate(table.index):
        assert agrees(many, k, lambda end=end: widecov.estimate(prices[:end][-8:], **options))


@pytest.mark.parametrize("labels", [["z", "a", "m"], [30, 10, 20]])
@pytest.mark.parametrize("as_index", [False, True])
def test_groups_keep_their_first_order_and_each_has_its_own_time_order(labels, as_index):
    frame = pd.DataFrame(draws(60, 4), columns=list("abcd"))
    frame.insert(2, "desk", labels * 20)
    frame.insert(0, "date", np.repeat(pd.bdate_range("2024-01-01", periods=20), 3)[::-1])
    frame = frame.iloc[:-4]
    sent = frame.set_index(["date", "desk"]) if as_index else frame
    for options in ({}, {"half_life": 6}):
        many = widecov.estimate_many(sent, by="desk", method="oas", **options)
        assert (many.labels, many.variables) == (list(map(str, labels)), list("abcd"))
        for k, label in enumerate(labels):
            own = frame[frame.desk == label].drop(columns="desk")
            one = widecov.estimate(own, method="oas", **options)
            assert agrees(many, k, lambda one=one: one, False)
    rolled = widecov.estimate_many(sent, by="desk", window=19, method="oas")
    assert rolled.labels == [f"{label} / 2024-01-26" for label in labels[:2]]
    assert str(labels[2]) in rolled.warnings[-2]["message"] + rolled.warnings[-1]["message"]


def test_a_dropped_variable_is_nan_in_its_own_windows_alone():
    rows = draws(30, 6)
    rows[:5, 2] = np.nan
    outputs = ["precision", "eigenvalues", "factors", "links", "components"]
    options = {"missing": "drop_variables", "outputs": outputs, "method": "oas"}
    many = widecov.estimate_many(rows, window=15, step=15, **options)
    one, kept = widecov.estimate(rows[:15], **options), [0, 1, 3, 4, 5]
    np.testing.assert_allclose(many.precision[0][np.ix_(kept, kept)], one.precision)
    assert np.isnan([*many.precision[0, 2], *many.precision[0, :, 2], many.eigenvalues[0, 5]]).all()
    diagonal, loadings, weights = (many.factors[k][0] for k in ("diagonal", "loadings", "weights"))
    rebuilt = (np.diag(diagonal) + loadings * weights @ loadings.T)[np.ix_(kept, kept)]
    np.testing.assert_allclose(rebuilt @ one.precision, np.eye(5), atol=1e-10)
    assert many.links["first"][0].tolist() == [*one.links["first"], *[-1] * 5]
    assert agrees(many, 1, lambda: widecov.estimate(rows[15:], **options))


def test_failures_and_warnings_are_told_at_the_top():
    data = draws(5, 20, 6)
    data[1, 2, 3], data[3, :, 0] = np.nan, 1
    said = {w["code"]: w["message"] for w in widecov.estimate_many(data, method="oas").warnings}
    assert "1 of 5" in said["problems_failed"]
    assert "row 3, column 4" in said["problems_failed"]
    assert "constant_variables in 1" in said["problems_warned"]
    nothing = widecov.estimate_many(np.ones((2, 5, 3)), outputs=["variances", "eigenvalues"])
    assert np.isnan([nothing.variances, nothing.eigenvalues, nothing.mean]).all()


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((20, 4), {}, "nothing says how"),
        ((20, 4), {"step": 2}, "`window` too"),
        ((20, 4), {"window": 21}, "has 20 samples"),
        ((20, 4), {"by": "desk"}, "`by` must name"),
        ((3, 20, 4), {"window": 5}, "stack of them already"),
        ((3, 20, 4), {"half_life": 5}, "equal weights"),
        ((3, 20, 4), {"method": "oracle"}, "true covariance"),
        ((3, 20, 4), {"rank": 2}, "does not use"),
        ((3, 20, 4), {"exclude": "x"}, "names no column"),
        ((3, 20, 4), {"rhs": np.ones(5), "outputs": "solution"}, "each of the 4"),
        ((3, 20, 4), {"rhs": np.ones((2, 1, 4)), "outputs": "solution"}, "2 matrices for 3"),
        ((2, 3, 20, 4), {}, "shape"),
    ],
)
def test_a_fault_of_the_request_is_refused_once(shape, options, words):
    with pytest.raises(widecov.WidecovError, match=words):
        widecov.estimate_many(draws(*shape), **options)


@pytest.mark.slow
@pytest.mark.parametrize("fate", [None, "kill", "suspend"])
def test_helpers_share_the_work_and_are_never_waited_for(fate, monkeypatch):
    monkeypatch.setattr(helpers, "_TRIAL_SECONDS", 0)
    monkeypatch.setattr(helpers, "_WORTH_SECONDS", 0)
    own, before, struck = psutil.Process(), set(psutil.Process().children()), set()
    found, count = {}, 100_000
    for number, pid in helpers.map_with_helpers(
        eval, lambda _: "__import__('os').getpid()", count, 1
    ):
        assert number not in found
        found[number] = pid
        if fate and pid != own.pid and not struck:
            struck.add(pid)
            getattr(psutil.Process(pid), fate)()
        if len(found) % 50 == 0 and not struck:
            time.sleep(0.02)  # until the helper has joined in
        struck |= {pid} - {own.pid}
    assert (len(found), len(struck)) == (count, 1)
    assert set(own.children()) <= before


@pytest.mark.parametrize("labels", [["1.1", "1.10"], ["007", "7"], ["5%", "0.05"], [True, False]])
@pytest.mark.parametrize("way", ["frame", "csv", "json"])
def test_labels_are_compared_as_they_are_written(labels, way):
    frame = pd.DataFrame(draws(30, 3), columns=list("abc")).assign(g=labels * 15)
    texts = {"csv": frame.to_csv(index=False), "json": frame.to_json(orient="records")}
    many = widecov.estimate_many(io.StringIO(texts[way]) if way in texts else frame, by="g")
    assert_close(many.mean[1], frame.iloc[1::2, :3].mean().to_numpy(), 1e-8)
    if way == "frame":
        assert list(many.frame("mean").index) == labels
    assert isinstance(labels[0], bool) or many.labels == labels


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(100, 124),
        pd.period_range("2020Q1", periods=24, freq="Q"),
        pd.to_timedelta(range(24), unit="s"),
        pd.date_range("2024-03-30", periods=24, freq="7h", tz="Europe/Paris"),
    ],
)
def test_a_frame_of_windows_has_the_callers_own_index(index):
    rows = pd.DataFrame(draws(24, 3), index, list("abc"))
    means = widecov.estimate_many(rows, window=10, step=7).frame("mean")
    pd.testing.assert_frame_equal(means, rows.rolling(10).mean().iloc[9::7], check_freq=False)


def test_ranges_group_and_a_counter_within_groups_is_warned_of():
    frame = pd.DataFrame(draws(30, 3), columns=list("abc")).assign(trial=[*range(10)] * 3)
    frame["size"] = pd.cut(np.arange(30), 3)
    for exclude, is_doubted in (([], True), (["trial"], False)):
        many = widecov.estimate_many(frame, by="size", method="oas", exclude=exclude)
        assert many.n_problems == 3
        assert is_doubted == any("'trial'" in warning["message"] for warning in many.warnings)


def test_a_subset_may_name_a_variable_that_a_window_drops():
    rows = draws(20, 4)
    rows[0, 0] = np.nan
    options = {"missing": "drop_variables", "variables": list("2abc"), "outputs": "variances"}
    many = widecov.estimate_many(rows, window=10, step=10, subset=["c", "2"], **options)
    assert np.isnan(many.variances).tolist() == [[False, True], [False, False]]
    assert many.variances[0, 0] == pytest.approx(
        widecov.estimate(rows[:10], **options).variances[2]
    )


@pytest.mark.parametrize("layout", ["samples_by_variables", "variables_by_samples"])
def test_a_stack_with_coordinates_is_matched_by_them(layout):
    coords = {"epoch": ["x", "y", "z"], "time": pd.date_range("2024", periods=20), "ch": [*"abcd"]}
    data = xr.DataArray(draws(3, 20, 4) * [1, 2, 3, 4], coords)
    given = {
        "points": data[:, :2],
        "rhs": data[0, :1],
        "sample_weights": 1 + data[..., 0].drop_vars("ch") ** 2,
    }
    options = {"method": "oas", "outputs": APPLIED, "subset": ["d", "a"], "layout": layout}
    sent = data if layout.startswith("samples") else data.transpose("epoch", "ch", "time")
    backward = {"ch": slice(None, None, -1), "epoch": slice(None, None, -1)}
    shuffled = {k: each.isel(backward, missing_dims="ignore").T for k, each in given.items()}
    many = widecov.estimate_many(sent, **shuffled, **options)
    assert list(many.frame("mahalanobis").index) == ["x", "y", "z"]
    for k in range(3):
        own = {name: np.asarray(each if name == "rhs" else each[k]) for name, each in given.items()}
        one = widecov.estimate(sent[k].values, variables=[*"abcd"], **own, **options)
        assert agrees(many, k, lambda one=one: one)
    for wrong, words in (
        ({"data": data[:, ::-1], "half_life": 5}, "sortby"),
        ({"data": [data[0], data[1]]}, "labelled"),
        ({"data": data, "points": data[..., :3], "outputs": "mahalanobis"}, "labels of `data`"),
    ):
        with pytest.raises(widecov.WidecovError, match=words):
            widecov.estimate_many(method="oas", **wrong)


def test_one_covariate_for_each_slice_needs_no_third_axis():
    data, own = draws(3, 20, 4), draws(3, 20, seed=1)
    many = widecov.estimate_many(data, covariates=own)
    assert agrees(many, 1, lambda: widecov.estimate(data[1], covariates=own[1]))
