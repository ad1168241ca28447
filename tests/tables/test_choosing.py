"""`pivot`, `table`, `include` and `exclude`; and the warnings of what is kept though suspect."""

import numpy as np
import pandas as pd
import pytest

from tests.support.data import assert_close, npy
from tests.support.files import DATES, FRAME, LONG, NAMES, VALUES
from tests.support.server import ok, refused, warnings_of

CSV = FRAME.to_csv(index=False)


def text(frame):
    return frame.to_csv(index=False)


@pytest.mark.parametrize("seed", range(6))
def test_a_long_table_in_any_order_is_what_pandas_pivots_it_to(server, seed):
    long = LONG.sample(33, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    wide = long.pivot(index="when", columns="ticker", values="return")[long["ticker"].unique()]
    options = {"missing": "mean", "method": "oas", "half_life": 3}
    reply = ok(server.estimate(text(long), **options))
    assert reply["variables"] == list(wide)
    assert_close(
        reply["covariance"], ok(server.estimate(npy(wide.to_numpy()), **options))["covariance"]
    )
    assert "pivot=when,ticker,return" in warnings_of(reply)["pivoted"]


def test_several_columns_of_values_need_a_choice(server):
    body = text(LONG.assign(volume=LONG["return"] * 2))
    assert (
        refused(server.estimate(body), 422, "pivot=when,ticker,return", "volume")
        == "ambiguous_table"
    )
    for pivot in ("when,ticker,volume", "1,2,4"):
        assert_close(ok(server.estimate(body, pivot=pivot))["mean"], 2 * VALUES.mean(axis=0))
    assert ok(server.estimate(body, pivot="none"))["variables"] == ["return", "volume"]
    refused(server.estimate(body, pivot="when,ticker,price"), 422, "`pivot`", "volume")


def test_a_name_is_one_however_its_accent_is_encoded(server):
    assert ok(server.estimate(text(LONG).replace("é", "e\u0301", 1)))["variables"] == NAMES


def test_a_repeated_pair_is_refused_with_its_rows(server):
    body = text(pd.concat([LONG, LONG.iloc[[2]]]))
    refused(server.estimate(body), 422, "rows 4 and 38", "gamma", "pivot")


def test_the_roles_in_a_long_table_do_not_depend_on_layout(server):
    reply = ok(server.estimate(text(LONG), layout="variables_by_samples"))
    assert (reply["n_samples"], reply["variables"]) == (9, NAMES)


def test_samples_in_a_design_of_two_factors_are_no_long_table(server):
    design = FRAME.assign(strain=list("aaabbbccc"), diet=list("xyzxyzxyz"))
    assert_close(ok(server.estimate(text(design)))["mean"], VALUES.mean(axis=0))


def test_of_several_tables_one_is_read_and_the_others_named(server):
    body = f"Monthly\n{CSV}\nAnnual\n{text(3 * FRAME[:5])}"
    first, second = ok(server.estimate(body)), ok(server.estimate(body, table=2))
    assert_close(first["mean"], VALUES.mean(axis=0))
    assert "Annual" in warnings_of(first)["ignored_tables"]
    assert_close(second["mean"], 3 * VALUES[:5].mean(axis=0))
    refused(server.estimate(body, table=3), 422, "holds 2")
    refused(server.estimate(npy(VALUES), table=2), 422, "`table`")


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"include": "*ta"}, ["béta", "delta"]),
        ({"include": ["delta", "1"]}, ["alpha", "delta"]),
        ({"exclude": "?????,", "include": "*"}, ["béta"]),
        ({"include": "*a", "exclude": "g*"}, ["alpha", "béta", "delta"]),
    ],
)
def test_names_numbers_and_patterns(server, options, kept):
    reply = ok(server.estimate(CSV, **options))
    assert reply["variables"] == kept
    assert_close(reply["mean"], FRAME[kept].mean().to_numpy())


def test_a_term_that_matches_nothing_is_refused(server):
    refused(server.estimate(CSV, include="alpha,z*"), 422, "`include`", "z*")
    refused(server.estimate(CSV, include="alpha", exclude="a*"), 422, "leaves nothing")


def test_a_name_is_never_a_pattern(server):
    body = text(FRAME.set_axis(["a*", "ab", "c[1]", "c1"], axis=1))
    assert ok(server.estimate(body, exclude="a*,c[*"))["variables"] == ["ab", "c1"]


def test_in_a_gene_table_they_choose_samples_too(server):
    genes = FRAME.set_axis([f"g{k}" for k in range(9)]).assign(Length=np.arange(900, 90, -90))
    body, layout = genes.to_csv(), "variables_by_samples"
    assert "Length" in warnings_of(ok(server.estimate(body, layout=layout)))["suspected_annotation"]
    reply = ok(server.estimate(body, layout=layout, include="*a", exclude="g0"))
    assert_close(reply["mean"], VALUES[1:].mean(axis=1))
    assert "suspected_annotation" not in warnings_of(reply)


@pytest.mark.parametrize("fill", [9.96921e36, -32767, -9999, 1e20])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fill_value_is_warned_of_and_the_advice_works(server, fill, dtype):
    values = (VALUES / 100).astype(dtype)
    values[2, 1] = fill
    message = warnings_of(ok(server.estimate(npy(values))))["suspected_missing_marker"]
    marker = message.rpartition("na_values=")[2].rstrip(".")
    assert (
        ok(server.estimate(npy(values), na_values=marker, missing="drop_samples"))["n_samples"] == 8
    )


def test_dates_as_variables(server):
    body = FRAME.set_index(DATES).T.to_csv()
    assert "layout=variables_by" in warnings_of(ok(server.estimate(body)))["dates_as_variables"]
    turned = ok(server.estimate(body, layout="variables_by_samples"))
    assert "dates_as_variables" not in warnings_of(turned)
