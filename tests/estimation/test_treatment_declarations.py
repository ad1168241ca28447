"""Treatments are declared once, and one that says nothing of itself is handled safely."""

import io
from typing import ClassVar

import numpy as np
import orjson
import pytest

from tests.support.data import assert_close, gaussian
from widecov.core.estimators import PARAMETERS
from widecov.errors import UnusableError
from widecov.estimation import treatments
from widecov.estimation.batch import estimate_many
from widecov.estimation.fit import estimate
from widecov.estimation.models.stored_fit import pack_upload
from widecov.estimation.options.requests import BatchOptions, FitOptions, ReadOptions
from widecov.estimation.plan import Effort
from widecov.runtime.guard import UNGUARDED
from widecov.tables.table import Table

STACK = np.stack([gaussian(20, 6, seed=seed) for seed in range(4)])


class WithFirstRows(BatchOptions):
    first_rows: int | None = None


class FirstRows(treatments.Treatment):
    options: ClassVar = ("first_rows",)

    def clean(self, selection, options, guard):
        rows = np.arange(len(selection.data.values))[: options.first_rows]
        return selection.with_data(selection.data.only_samples(rows))


@pytest.fixture
def options(monkeypatch):
    monkeypatch.setattr(treatments, "TREATMENTS", (FirstRows(), *treatments.TREATMENTS))
    return WithFirstRows(method="oas", outputs=["covariance"], first_rows=12)


def test_a_new_treatment_is_applied_to_a_request_and_to_each_problem_of_a_batch(options):
    batch = estimate_many({"data": Table(STACK)}, options, UNGUARDED).outputs["covariance"]
    untreated = options.model_copy(update={"first_rows": None})
    for found, data in zip(batch, STACK, strict=True):
        by_hand = estimate({"data": Table(data[:12])}, untreated, UNGUARDED).outputs["covariance"]
        assert_close(found, by_hand)
        single = estimate({"data": Table(data)}, options, UNGUARDED)
        assert_close(single.outputs["covariance"], by_hand)


def test_a_new_treatment_is_refused_beside_a_covariance_and_has_room_for_a_copy(options):
    assert treatments.may_copy_data(options)
    assert not treatments.may_copy_data(options.model_copy(update={"first_rows": None}))
    sent = options.model_copy(update={"input": "covariance", "n_samples": 20})
    with pytest.raises(UnusableError, match="`first_rows` concerns the rows"):
        estimate({"data": Table(np.cov(STACK[0].T))}, sent, UNGUARDED)


def test_every_option_of_a_fit_belongs_to_a_treatment_or_treats_nothing():
    declared = {name for each in treatments.TREATMENTS for name in each.options}
    only_pick = {"variables", "layout", "include", "exclude", "categorical"}
    others = {*ReadOptions.model_fields, "method", *PARAMETERS, *only_pick}
    assert declared - {"na_values"} == FitOptions.model_fields.keys() - others


@pytest.mark.parametrize(
    ("given", "arrays", "least"),
    [
        ({"robust": True, "transform": "differences", "half_life": 3}, {}, 1),
        ({"covariates": "1"}, {}, 2),
        ({}, {"covariates": STACK[1]}, 2),
        ({}, {"data": STACK[0] * 1j}, 4),
        ({"transform": "log"}, {}, 5),
        ({"periods": 2}, {}, 5),
        ({"min_values": 2}, {}, 6),
        ({"input": "covariance", "n_samples": 9}, {}, 5),
        ({"method": "ledoit_wolf", "target": "diagonal"}, {}, 5),
    ],
)
def test_an_upload_has_the_oldest_format_that_knows_all_that_it_asks_for(given, arrays, least):
    tables = {name: Table(each) for name, each in ({"data": STACK[0]} | arrays).items()}
    with np.load(io.BytesIO(pack_upload(tables, FitOptions(**given), Effort()))) as upload:
        assert orjson.loads(upload["layout"].tobytes())["format"] == least
