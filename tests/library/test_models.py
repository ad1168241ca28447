import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import ALL_BUT_EFFECTS, assert_close, gaussian, npy, npz
from widecov.core.estimators import METHODS
from widecov.estimation.models import archive

DATA, POINTS = gaussian(20, 8) + 1, gaussian(3, 8, seed=1)


def saved(model):
    model.save(file := io.BytesIO())
    return file.getvalue()


def arrays_of(reply):
    for value in (reply.mean, *(getattr(reply, name) for name in ALL_BUT_EFFECTS)):
        yield from value.values() if isinstance(value, dict) else [value]


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_model_gives_what_an_estimate_does_and_keeps_doing_so(method, standardize, tmp_path):
    options = {"method": method, "truth": np.eye(8), "standardize": standardize}
    rows = {"points": POINTS, "rhs": POINTS, "outputs": ALL_BUT_EFFECTS}
    expected, model = widecov.estimate(DATA, **options, **rows), widecov.fit(DATA, **options)
    for array in arrays_of(model.outputs(**rows)):
        if array.flags.writeable:
            array[...] = 0
    model.save(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    for each in (model, widecov.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert (each.method, each.outputs(**rows).warnings) == (method, expected.warnings)
        for found, own in zip(arrays_of(each.outputs(**rows)), arrays_of(expected), strict=True):
            assert_close(found, own)


@pytest.mark.slow
def test_a_loaded_model_keeps_its_names_covariates_and_treatments():
    frame = pd.DataFrame(DATA, columns=list("abcdefgh")).assign(batch=["x", "y"] * 10)
    frame.loc[3, "b"] = -999
    options = {"method": "blend", "covariates": "batch", "missing": "impute", "na_values": [-999]}
    points, outputs = frame.iloc[:5, ::-1], ["p_value", "filled", "links", "components"]
    reply = widecov.load(saved(widecov.fit(frame, **options))).outputs(outputs, points=points)
    expected = widecov.estimate(frame, points=points, outputs=outputs, **options)
    for name in outputs:
        pd.testing.assert_frame_equal(reply.frame(name), expected.frame(name))
    assert reply.frame("filled").loc[3, "b"] > -5


@pytest.mark.slow
def test_no_damage_to_a_file_changes_an_answer():
    model = widecov.fit(DATA[:6, :3], method="oas")
    whole, expected = saved(model), model.outputs(["p_value", "covariance"], points=POINTS[:, :3])
    cut = [whole[:length] for length in range(0, len(whole), 17)]
    flipped = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole))]
    codes = []
    for content in cut + flipped:
        try:
            found = widecov.load(content).outputs(["p_value", "covariance"], points=POINTS[:, :3])
        except widecov.WidecovError as error:
            codes.append(error.code)
        else:  # such as a member's date
            assert np.array_equal(found.covariance, expected.covariance)
            assert np.array_equal(found.p_value, expected.p_value)
    assert set(codes) == {"unreadable_model"}
    assert len(codes) > 0.8 * len(whole)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "no widecov model"),
        (npy(DATA), "no widecov model"),
        (npz(covariance=DATA), "no widecov model"),
        (pickle.dumps(DATA), "no widecov model"),
        (archive.dumps({"a": DATA}), "damaged"),
        (archive.dumps({"a": DATA}, least_format=99), "format 99"),
        (Path("absent.widecov"), "cannot be read"),
        (io.StringIO("text"), "binary mode"),
        (None, "takes a path"),
    ],
    ids=range(9),
)
def test_a_foreign_file_is_refused(content, words):
    with pytest.raises(widecov.WidecovError, match=words):
        widecov.load(content)


def test_frames_keep_the_types_of_their_labels():
    frame = pd.DataFrame(DATA, columns=range(10, 18))
    model = widecov.fit(frame, method="oas")
    assert list(model.outputs(subset=["12", "10"]).frame("covariance")) == [12, 10]
    filled = widecov.load(saved(model)).outputs("filled", points=frame.iloc[:2, ::-1])
    pd.testing.assert_frame_equal(filled.frame("filled"), frame[:2])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "ledoit_wolf", "target": "diagonal"}, 1),
        ({"method": "graphical_lasso", "select": "ebic"}, 1),
        ({"transform": "log"}, 5),
        ({"periods": 2}, 5),
        ({"input": "covariance", "n_samples": 30}, 5),
    ],
)
def test_only_a_model_that_an_earlier_release_would_misuse_is_closed_to_it(
    options, expected, tmp_path
):
    data = np.exp(gaussian(30, 5))
    widecov.fit(np.cov(data.T) if "input" in options else data, **options).save(tmp_path / "model")
    with np.load(tmp_path / "model") as stored:
        assert json.loads(stored["layout"].tobytes())["format"] == expected


def test_a_model_has_the_facts_that_its_reply_leaves_out():
    model = widecov.fit(gaussian(8, 5), periods=12)
    assert (model.periods, model.input, model.complex) == (12, "samples", False)
