"""`effects`, against least squares."""

import io

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import assert_close, gaussian

N, NAMES = 24, list("uvwxyz")
AGES, SITES = np.random.default_rng(3).normal(50, 10, N), np.array(list("bacb") * 6)
FRAME = pd.DataFrame(gaussian(N, 6) + 0.1 * AGES[:, None] + (SITES == "c")[:, None], columns=NAMES)
FRAME = FRAME.assign(age=AGES, site=SITES)
ASKED = {"covariates": ["age", "site"], "outputs": "effects", "method": "oas"}


def least_squares(frame, weights=None):
    """The slope on age, and each site's own intercept."""
    design = pd.concat(
        [frame.age, pd.get_dummies(frame.site, prefix="site", prefix_sep="=")], axis=1
    )
    roots = np.ones((len(frame), 1)) if weights is None else np.sqrt(weights)[:, None]
    found = np.linalg.lstsq(design.astype(float) * roots, frame[NAMES] * roots)[0]
    return pd.DataFrame(found, design.columns, NAMES)


@pytest.mark.parametrize(
    "options", [{}, {"standardize": True, "method": "blend"}, {"periods": 5}, {"half_life": 9}]
)
def test_they_are_the_slopes_and_each_levels_distance_from_the_mean(options):
    got = widecov.estimate(FRAME, **ASKED | options)
    weights = 0.5 ** (np.arange(N)[::-1] / options.get("half_life", np.inf))
    expected = least_squares(FRAME, weights)
    expected.iloc[1:] -= np.average(expected.loc["site=" + FRAME.site], 0, weights)
    assert got.row_labels == {"covariates": ["age", "site=b", "site=a", "site=c"]}
    assert_close(got.frame("effects"), expected.loc[got.row_labels["covariates"]])
    assert "confounded_covariates" not in [warning["code"] for warning in got.warnings]


def test_with_no_mean_a_level_is_its_own_intercept():
    got = widecov.estimate(FRAME, center=False, subset="z,u", **ASKED).frame("effects")
    assert_close(got, least_squares(FRAME).loc[got.index, ["z", "u"]])


def test_complex_data_have_complex_effects():
    data = gaussian(N, 6) + 1j * gaussian(N, 6, 1)
    got = widecov.estimate(data, covariates=AGES, outputs="effects")
    assert_close(got.effects, np.polyfit(AGES, data, 1)[:1])


@pytest.mark.parametrize(
    ("extra", "named", "spared"),
    [
        (12 * AGES, "'age', 'extra'", "site"),
        (np.where(SITES == "c", "north", "south"), "'site=c'", "age"),
        (np.full(N, 7.0), "'extra'", "age"),
    ],
)
def test_effects_that_cannot_be_told_apart_are_named(extra, named, spared):
    model = widecov.fit(
        FRAME.assign(extra=extra), covariates=["age", "site", "extra"], method="oas"
    )
    model.save(file := io.BytesIO())
    *_, warning = widecov.load(file.getvalue()).outputs("effects").warnings
    assert warning["code"] == "confounded_covariates"
    assert named in warning["message"]
    assert spared not in warning["message"]


def test_a_batch_matches_each_problems_levels_by_their_labels():
    frame = FRAME.assign(site=list("abababababab" + "cbcbcbcbcbcb"), half=np.arange(N) // 12)
    many = widecov.estimate_many(frame, by="half", **ASKED).frame("effects")
    for label, rows in frame.groupby("half"):
        one = widecov.estimate(rows.drop(columns="half"), **ASKED).frame("effects")
        found = many.iloc[4 * label : 4 * label + 4].droplevel(0)
        pd.testing.assert_frame_equal(found, one.reindex(["age", "site=a", "site=b", "site=c"]))


def test_csv_labels_the_rows(server):
    options = ASKED | {"covariates": "age,site", "format": "csv"}
    reply = server.estimate(FRAME.to_csv(index=False).encode(), **options)
    expected = widecov.estimate(FRAME, **ASKED).frame("effects")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(reply.text), index_col=0), expected)


def test_without_covariates_they_are_refused():
    data = gaussian(N, 6)
    for call in (
        lambda: widecov.estimate(data, outputs="effects"),
        lambda: widecov.fit(data).outputs("effects"),
        lambda: widecov.estimate_many(data, window=12, outputs="effects"),
    ):
        with pytest.raises(widecov.WidecovError, match="`covariates`, and this fit has none"):
            call()
