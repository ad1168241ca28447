"""Arrays, outputs and warnings are declared once, and everything else is held to that."""

import dataclasses
import json
import re

import pytest

import widecov
from tests.support.data import ROOT, gaussian
from widecov.estimation.models.archive import KINDS
from widecov.estimation.outputs.compute import FORMULAS
from widecov.vocabulary.arrays import ARRAYS, arrays_for
from widecov.vocabulary.outputs import OUTPUTS
from widecov.vocabulary.warnings import WARNINGS

SCHEMAS = json.loads((ROOT / "openapi" / "openapi.json").read_bytes())["components"]["schemas"]
SOURCE = {p: p.read_text() for p in (ROOT / "app").rglob("*.py") if p.parent.name != "vocabulary"}


def test_the_openapi_document_has_each_output_and_warning():
    assert SCHEMAS["EstimateRequest"]["properties"]["outputs"]["items"]["enum"] == list(OUTPUTS)
    described = {k: v.get("description") for k, v in SCHEMAS["Estimate"]["properties"].items()}
    assert described.items() >= {name: o.description for name, o in OUTPUTS.items()}.items()
    codes = SCHEMAS["Notice"]["properties"]["code"]["description"]
    assert re.findall(r"`(\w+)`", codes) == list(WARNINGS)


def test_each_output_has_a_formula_and_a_field():
    assert FORMULAS.keys() == OUTPUTS.keys()
    assert {field.name for field in dataclasses.fields(widecov.Estimate)} > OUTPUTS.keys()


@pytest.mark.parametrize("name", [name for name, o in OUTPUTS.items() if o.is_one_array])
def test_each_output_has_its_declared_axes(name):
    rows = {"points": gaussian(3, 5), "rhs": gaussian(2, 5)}
    own = {"draws": {"count": 7}, "effects": {"covariates": gaussian(8, 4, 1)}}.get(name, rows)
    reply = widecov.estimate(gaussian(8, 5), outputs=name, **own)
    sizes = {"variables": 5, "points": 3, "rhs": 2, "draws": 7, "covariates": 4, None: 5}
    assert getattr(reply, name).shape == tuple(sizes[axis] for axis in OUTPUTS[name].axes)


def test_every_warning_is_raised_somewhere_and_none_is_made_undeclared():
    raised = re.findall(r"(?:Fit|File)Warning\.([A-Z_]+)\(", "".join(SOURCE.values()))
    assert set(map(str.lower, raised)) == WARNINGS.keys()
    assert not [path for path, text in SOURCE.items() if re.search(r"(?<!class )\bNotice\(", text)]


def test_the_console_offers_only_outputs_that_exist():
    page = (ROOT / "app/widecov/api/console/index.html").read_text()
    offered = ",".join(re.findall(r'<option value="(?:npz|json|csv) ([\w,]+)"', page))
    assert {"covariance"} < set(offered.split(",")) <= OUTPUTS.keys()


@pytest.mark.parametrize(
    ("body", "steps"),
    [
        ("EstimateRequest", ("fit", "use")),
        ("BatchRequest", ("fit", "use")),
        ("CompareRequest", ("fit",)),
        ("FitRequest", ("fit",)),
        ("UseRequest", ("use",)),
        ("LossRequest", ("loss",)),
    ],
)
def test_each_request_documents_the_arrays_of_its_steps(body, steps):
    assert SCHEMAS[body]["properties"].keys() & ARRAYS.keys() == {*arrays_for(*steps)}


@pytest.mark.parametrize("name", KINDS)
def test_the_archive_names_every_field_of_what_it_stores(name):
    own = {field.name for field in dataclasses.fields(KINDS[name].dataclass)}
    assert {*KINDS[name].attributes.values()} == own
