"""The generated reference is up to date, and has every public name."""

import dataclasses
import importlib
import inspect
import re

import pytest

import widecov
from docs.tools import reference
from widecov.vocabulary.arrays import ARRAYS
from widecov.vocabulary.outputs import OUTPUTS
from widecov.vocabulary.warnings import WARNINGS

PYTHON, HTTP = (
    (reference.ROOT / "docs" / "reference" / name).read_text(encoding="utf-8")
    for name in ("python.md", "http.md")
)
SECTIONS = dict(
    re.findall(r"^#{3,4} (?:class )?`(\S+)`\n(.*?)(?=^#|\Z)", PYTHON, re.MULTILINE | re.DOTALL)
)
PUBLIC = {
    f"{module}.{name}": getattr(importlib.import_module(module), name)
    for module in ("widecov", "widecov.client", "widecov.sklearn", "widecov.skfolio")
    for name in importlib.import_module(module).__all__
}


def test_the_pages_are_up_to_date():
    for path, text in reference.reference_pages().items():
        assert path.read_text(encoding="utf-8") == text, "run `make openapi`"


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_is_described_once(name):
    assert sum(other in SECTIONS for other in PUBLIC if PUBLIC[other] is PUBLIC[name]) == 1


def test_each_public_method_is_described():
    """A method that an async twin or a subclass shares is described for the first class alone."""
    described = {(key.split(".")[-2], key.split(".")[-1]) for key in SECTIONS}
    own = {
        (cls.__name__.removeprefix("Async"), name)
        for cls in filter(inspect.isclass, PUBLIC.values())
        for name, member in inspect.getmembers(cls, inspect.isfunction)
        if name[0] != "_" and member.__module__.startswith("widecov.")
    }
    assert own - described == {("Client", "aclose")}
    assert "`aclose`" in SECTIONS["widecov.client.AsyncClient"]


@pytest.mark.parametrize("cls", [widecov.Estimate, widecov.Estimates])
def test_each_field_of_a_result_is_described(cls):
    names = {field.name for field in dataclasses.fields(cls) if field.name[0] != "_"}
    assert names - OUTPUTS.keys() <= {*re.findall(r"`(\w+)`", SECTIONS[f"widecov.{cls.__name__}"])}


def test_each_type_array_option_output_and_warning_has_a_row():
    options = [name for call in reference.CALLS.values() for name in call.model.model_fields]
    for page, title, names in (
        (PYTHON, "`widecov.typing`", widecov.typing.__all__),
        (HTTP, "Arrays", ARRAYS),
        (HTTP, "Options", options),
        (HTTP, "Outputs", OUTPUTS),
        (HTTP, "Warnings", WARNINGS),
    ):
        section = page.partition(f"\n## {title}\n")[2].partition("\n## ")[0]
        assert not [name for name in names if f"\n| `{name}` |" not in section]


def test_the_python_page_holds_nothing_of_this_machine_or_of_other_packages():
    assert not re.search(r"0x[0-9a-f]{6}|site-packages|NDArray|set_fit_request|get_params", PYTHON)
    assert str(reference.ROOT) not in PYTHON + HTTP


def test_headings_have_distinct_anchors_and_the_contents_lead_to_them():
    titles = re.findall(r"^#+ (.*)", PYTHON, re.MULTILINE)
    anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
    assert len({*anchors}) == len(anchors)
    assert {*re.findall(r"\]\(#(.*?)\)", PYTHON)} <= {*anchors}
