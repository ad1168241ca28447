"""What `help`, a notebook's completion and a type checker see of the public calls."""

import inspect
import re
import subprocess
import sys
import warnings

import jedi
import pytest

import widecov
from openapi.python_types import TYPING_FILE, typing_source
from tests.support.data import gaussian
from widecov import client as api
from widecov.estimation import operations
from widecov.vocabulary.arrays import ARRAYS

OPERATIONS = {
    "estimate": operations.ESTIMATE,
    "estimate_many": operations.BATCH,
    "compare": operations.COMPARE,
    "fit": operations.FIT,
    "outputs": operations.USE,
}
CALLS = [
    pytest.param(getattr(owner, name), operation, id=f"{owner.__name__}.{name}")
    for owner in (widecov, api.Client, api.AsyncClient, widecov.Model, api.Model, api.AsyncModel)
    for name, operation in OPERATIONS.items()
    if hasattr(owner, name)
]


def test_the_generated_types_are_up_to_date():
    assert TYPING_FILE.read_text(encoding="utf-8") == typing_source(), "run `make openapi`"
    assert len(CALLS) == 15


@pytest.mark.parametrize(("call", "operation"), CALLS)
def test_a_call_shows_the_services_options_with_their_defaults_and_descriptions(call, operation):
    shown, text = inspect.signature(call).parameters, " ".join(call.__doc__.split())
    declared = {*operation.model.model_fields, *ARRAYS.keys() & operation.taken} - {"format"}
    own = {"self", "options", "name", "wait", "idempotency_key"}
    own |= {"if_match", "if_none_match", "minimal"}  # which are headers
    assert shown.keys() - own == declared
    for name, field in operation.model.model_fields.items():
        if name in shown and name not in ARRAYS and shown[name].kind.name == "KEYWORD_ONLY":
            assert shown[name].default == (None if field.default == [] else field.default)
            assert re.search(rf" {name} \([^)]+\): {re.escape(field.description)}", text)


def test_a_notebook_completes_options_and_a_models_attributes():
    with api.Client() as client:
        names = {"widecov": widecov, "client": client, "model": widecov.fit(gaussian(8, 5))}
        for typed, completed in {
            "widecov.estimate(0, half": "half_life=",
            "client.compare(0, valid": "validation=",
            "model.outputs(sub": "subset=",
            "model.effective": "effective_samples",
        }.items():
            assert completed in [each.name for each in jedi.Interpreter(typed, [names]).complete()]


SCRIPT = """\
import widecov
from widecov.client import AsyncClient, Client
from widecov.typing import EstimateOptions

x = [[1.0]]
options: EstimateOptions = {"method": "blend", "half_life": 60}
result = widecov.estimate(x, **options)
widecov.estimate(x, outputs="variances,links", include=["a", 2], delimiter=";", rank=None, prior=x)
widecov.estimate_many(x, window=3, by=1, outputs=["variances"], covariates="batch")
ranking = widecov.compare(x, ["oas", {"method": "factor", "rank": 3}], validation="forward")
label: str = ranking["results"][0]["label"]
plain: dict[str, object] = ranking
number: float = result.diagnostics["log_det"] + widecov.losses(x, x)["stein"]
widecov.estimate(x, methd="oas")  # wrong
widecov.estimate(x, method="belnd")  # wrong
widecov.estimate(x, half_life="long")  # wrong
widecov.estimate(x, window=3)  # wrong
widecov.estimate(x, format="csv")  # wrong
widecov.estimat(x)  # wrong
widecov.fit(x, outputs="variances")  # wrong
widecov.fit(x).outputs(sbuset=[1])  # wrong
widecov.compare(x, [{"method": "factor", "rnak": 3}])  # wrong
ranking["results"][0]["loglikelihood"]  # wrong
ranking["warnings"][0]["mesage"]  # wrong
result.warnings[0]["cod"]  # wrong
result.diagnostics["logdet"]  # wrong
Client().estimate(x, method="oas").covariance
Client().estimate(x, methd="oas")  # wrong
Client().fit(x, name="a").outputs(tpo=3)  # wrong
Client().plot("id", los="stein")  # wrong


async def main() -> None:
    await AsyncClient().estimate_many(x, window=3)
    await AsyncClient().compare(x, validaton="forward")  # wrong
"""


@pytest.mark.slow
def test_mypy_flags_each_mistake_in_a_users_script_and_nothing_else(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--strict", "script.py"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    flagged = set(map(int, re.findall(r"^script\.py:(\d+): error", report, re.MULTILINE)))
    wrong = {n for n, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert flagged == wrong, report


def test_format_is_ignored_with_a_warning_at_the_callers_line(server):
    data = gaussian(8, 5)
    with api.Client(server.url) as client:
        for call in (
            lambda **own: widecov.estimate(data, **own),
            lambda **own: widecov.estimate_many(data[None], **own),
            lambda **own: widecov.fit(data).outputs(**own),
            lambda **own: client.estimate(data, **own),
            lambda **own: client.estimate_many(data[None], **own),
            lambda **own: client.fit(data).outputs(**own),
        ):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                assert (call(format="csv").precision == call(format=None).precision).all()
            (warning,) = caught
            assert (warning.filename, "`format`" in str(warning.message)) == (__file__, True)
