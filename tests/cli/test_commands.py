import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from tests.support.data import ROOT, assert_close
from tests.support.server import free_port, ok
from widecov.cli import main

RETURNS = ROOT / "examples" / "returns.csv"


@pytest.fixture
def python(server, tmp_path, monkeypatch):
    monkeypatch.setenv("WIDECOV_URL", server.url)

    def run(*arguments):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    return run


@pytest.fixture
def widecov(server, command_line, tmp_path, monkeypatch):
    monkeypatch.setenv("WIDECOV_URL", server.url)
    return lambda *arguments: command_line(*arguments, cwd=tmp_path)


def test_estimate(widecov, server, tmp_path):
    expected = ok(server.estimate(RETURNS.read_bytes(), method="auto"))
    ended = widecov("estimate", RETURNS, "--method", "auto")
    assert "auto: 24 samples, 32 variables" in ended.stdout
    assert "ignored_columns" in ended.stderr
    with np.load(tmp_path / "returns.estimate.npz") as saved:
        assert saved["precision"].tolist() == expected["precision"]
    widecov("estimate", RETURNS, "-m", "auto", "-o", "all.json")
    assert json.loads((tmp_path / "all.json").read_text()) == expected
    widecov("estimate", RETURNS, "-m", "auto", "--outputs", "precision", "-o", "p.csv")
    frame = pd.read_csv(tmp_path / "p.csv", index_col=0)
    assert list(frame.index) == expected["variables"]
    assert_close(frame, expected["precision"])


def test_a_local_estimate_needs_no_server_and_saves_the_same(widecov, tmp_path, monkeypatch):
    arguments = ["estimate", RETURNS, "-m", "qis", "--rhs", RETURNS, "-o"]
    served = [widecov(*arguments, f"served.{kind}") for kind in ("json", "csv")]
    monkeypatch.setenv("WIDECOV_URL", f"http://127.0.0.1:{free_port()}")
    for kind, expected in zip(("json", "csv"), served, strict=True):
        ended = widecov(*arguments, f"local.{kind}", "--local")
        assert ended.stdout == expected.stdout.replace("served.", "local.")
        assert (tmp_path / f"local.{kind}").read_text() == (tmp_path / f"served.{kind}").read_text()


def test_compare_ranks_as_the_route_does(widecov, server, tmp_path):
    params = {"methods": "oas,factor,qis", "half_life": 9, "validation": "forward"}
    expected = ok(server.http.post("/v1/compare", content=RETURNS.read_bytes(), params=params))
    flags = ["-m", "oas,factor", "-m", "qis", "--half-life", 9, "--validation", "forward"]
    for where in ([], ["--local"]):
        ended = widecov("compare", RETURNS, *flags, *where, "-o", "ranks.json")
        saved = json.loads((tmp_path / "ranks.json").read_text())
        for line, *rows in zip(
            ended.stdout.splitlines()[2:4], expected["results"], saved["results"], strict=False
        ):
            for row in rows:
                assert line.split()[1:3] == [row["label"], f"{row['log_likelihood']:.4g}"]
        assert (ended.returncode, len(ended.stdout.splitlines())) == (0, 5)
        assert "Failed (qis)" in ended.stderr
    assert widecov("compare", RETURNS, "-m", "qis", "--half-life", 9).returncode == 1
    assert widecov("compare", RETURNS, "-o", "ranks.npz").returncode == 2


def test_covariates_by_name_or_from_a_file(widecov, tmp_path):
    frame = pd.read_csv(RETURNS, index_col=0)
    frame.assign(desk=["north", "south"] * 12).to_csv(tmp_path / "both.csv")
    (tmp_path / "desks.csv").write_text("desk\n" + "north\nsouth\n" * 12)
    widecov("estimate", "both.csv", "--covariates", "desk", "--points", "both.csv", "-o", "a.npy")
    apart = ["--covariates", "desks.csv", "--points", RETURNS, "--point-covariates", "desks.csv"]
    widecov("estimate", RETURNS, *apart, "--local", "-o", "b.npy")
    assert np.load(tmp_path / "a.npy").shape == (24,)
    assert_close(np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy"))


def test_methods_are_listed_alike_with_a_server_and_without(widecov, server):
    served = widecov("methods").stdout
    names = [method["name"] for method in ok(server.http.get("/v1/methods"))["methods"]]
    assert [line for line in served.splitlines() if line[0] != " "] == names
    assert "  bandwidth: How many" in served
    assert widecov("methods", "--local").stdout == served


@pytest.mark.parametrize("command", ["", "compare", "models fit", "store backup"])
def test_h_is_help(command):
    short, long = (CliRunner().invoke(main, [*command.split(), flag]) for flag in ("-h", "--help"))
    assert (short.exit_code, short.output) == (0, long.output)


def test_repeated_flags_add_up_and_points_imply_distances(widecov):
    ended = widecov(
        "estimate", RETURNS, "--exclude", "oil1", "--exclude", "oil2", "--points", RETURNS
    )
    assert "30 variables" in ended.stdout
    assert "Saved mahalanobis" in ended.stdout


@pytest.mark.slow
def test_simulate(widecov, tmp_path):
    ended = widecov("simulate", ROOT / "examples" / "study.json", "--trials", 2, "-o", "out")
    assert (ended.returncode, "Mean stein loss" in ended.stdout) == (0, True)
    assert set(pd.read_csv(tmp_path / "out" / "results.csv")["trials"]) == {2}
    assert (tmp_path / "out" / "stein.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["estimate", RETURNS, "--url", f"http://127.0.0.1:{free_port()}"], "widecov serve"),
        (["estimate", RETURNS, "-m", "oas", "--set", "method=qis"], "once"),
        (["estimate", __file__, "--points", RETURNS, "-o", RETURNS], "overwrite"),
        (["estimate", RETURNS, "--set", "bandwidth=2"], "does not use `bandwidth`"),
        (["estimate", RETURNS, "-o", "no/such/folder.npz"], "No such file"),
        (["estimate", RETURNS, "--local", "--set", "bandwidth=2"], "does not use `bandwidth`"),
        (["estimate", RETURNS, "--local", "--url", "elsewhere"], "takes no --url"),
        (["estimate", "absent.csv"], "does not exist"),
        (["simulate", "risk_vs_luck"], "risk_vs_eta"),
        (["simulate", RETURNS], "not valid JSON"),
    ],
)
def test_errors_are_words_and_a_failing_status(widecov, arguments, words):
    ended = widecov(*arguments)
    assert ended.returncode != 0
    assert words in ended.stderr
    assert "Traceback" not in ended.stderr


def printed(ended):
    assert ended.returncode == 0, ended.stderr
    return dict(line.split(": ") for line in ended.stdout.splitlines())


def test_the_portfolio_example(python):
    lines = printed(python(ROOT / "examples" / "portfolio.py"))
    risk = {method: float(line.partition("%")[0]) for method, line in lines.items()}
    assert risk["blend"] < risk["ledoit_wolf"] < risk["cholesky"]


@pytest.mark.slow
def test_the_beamforming_example(python, tmp_path):
    lines = printed(python(ROOT / "examples" / "beamforming.py"))
    blend, cross_validated, cholesky = (float(text.split()[0]) for text in lines.values())
    assert blend < 1 < cross_validated < 5 < cholesky
    assert (tmp_path / "beam_pattern.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_knowledge_example(python, tmp_path):
    lines = python(ROOT / "examples" / "knowledge.py").stdout.splitlines()
    map_alone, with_coordinates, scan_alone, with_prior = (float(x.split()[-1]) for x in lines)
    assert with_coordinates < map_alone / 10
    assert with_prior < scan_alone / 2
    assert (tmp_path / "knowledge.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_backtest_example(python):
    lines = printed(python(ROOT / "examples" / "backtest.py"))
    risk = {method: float(line.partition("%")[0]) for method, line in lines.items()}
    assert risk["blend"] < risk["ledoit_wolf"] < risk["equal weights"]


@pytest.mark.slow
def test_the_outliers_example(python):
    assert printed(python(ROOT / "examples" / "outliers.py"))["outliers"] == "[7, 42, 77]"


@pytest.mark.slow
def test_the_many_variables_example(python):
    lines = printed(python(ROOT / "examples" / "many_variables.py"))
    assert lines["factors"] == "4"
    assert float(lines["agreement with the truth"]) > 0.9


@pytest.mark.slow
def test_models(widecov, server, tmp_path):
    model = widecov("models", "fit", RETURNS, "-m", "blend", "--half-life", 40).stdout.strip()
    assert f"{model}  " in widecov("models").stdout.splitlines()[0]
    for flags in ((), ("list",)):
        assert "--url" not in widecov("models", "--url", "nonsense", *flags).stderr
        assert model not in widecov("models", "--url", "nonsense", *flags).stdout
    assert "blend: 24 samples, 32 variables" in widecov("models", "show", model).stdout
    widecov("models", "outputs", model, "--points", RETURNS, "-o", "stored.json")
    widecov(
        "estimate",
        RETURNS,
        "-m",
        "blend",
        "--half-life",
        40,
        "--points",
        RETURNS,
        "-o",
        "once.json",
    )
    assert (tmp_path / "stored.json").read_text() == (tmp_path / "once.json").read_text()
    assert widecov("models", "delete", model).returncode == 0
    assert "There is no model" in widecov("models", "show", model).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "ledoit_wolf", "target": "single_index", "periods": 252},
        {"method": "graphical_lasso", "select": "ebic", "gamma": 0.1},
        {"method": "graphical_lasso", "penalty": 0.3, "transform": "log", "pseudocount": 1},
        {"method": "qis", "input": "covariance", "n_samples": 24},
    ],
)
def test_each_flag_is_the_option_of_its_name(widecov, server, tmp_path, options):
    frame = pd.read_csv(RETURNS, index_col=0) / 100
    (frame.cov() if "input" in options else frame).to_csv(file := tmp_path / "sent.csv")
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    ended = widecov("estimate", file, *flags, "-o", "all.json")
    expected = ok(server.estimate(file.read_bytes(), **options))
    assert json.loads((tmp_path / "all.json").read_text()) == expected
    assert all(key in ended.stdout for key in options.keys() - {"method", "n_samples"})
