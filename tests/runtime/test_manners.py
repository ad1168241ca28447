"""Inside other people's programs: forks, Ctrl-C, odd import paths, and other systems."""

import os
import subprocess
import sys
import venv

import httpx
import pandas as pd
import psutil
import pytest

import widecov
from tests.support.data import ROOT, gaussian
from tests.support.server import Server
from widecov.cli import main
from widecov.runtime.machine import available_cores, available_memory

PREAMBLE = """
import os, signal, sys, threading, time, warnings
import numpy, threadpoolctl, widecov
from widecov.runtime import threads
data = numpy.random.default_rng(0).normal(size=(20, 64))
libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
def state():
    return [library.num_threads for library in libraries], numpy.geterr()
def call():
    return widecov.estimate(data, method="oas")
found = state()
"""


def run(code, **variables):
    if available_cores() < 2:
        pytest.skip("needs two cores")
    command, environment = [sys.executable, "-c", PREAMBLE + code], os.environ | variables
    ended = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=200)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.strip()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.parametrize(("shape", "forks"), [((20, 64), 150), ((300, 1500), 30)])
def test_a_child_forked_during_a_call_has_its_threads_and_can_call(shape, forks):
    run(f"""
other = numpy.random.default_rng(0).normal(size={shape})
def loop():
    while True:
        widecov.estimate(other, method="oas")
call()
sys.setswitchinterval(1e-5)
threading.Thread(target=loop, daemon=True).start()
for _ in range({forks}):
    time.sleep(numpy.random.default_rng(_).uniform(0, 1 / {forks}))
    if not (child := os.fork()):
        signal.alarm(20)
        os._exit(not (state() == found and call() and state() == found))
    assert os.waitpid(child, 0)[1] == 0
os._exit(0)
""")


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    ["call()", "model.outputs(points=data[:2] + 1)", "estimator.fit(data).score(data)"],
)
def test_ctrl_c_at_any_point_of_a_call_leaves_blas_and_numpy_as_they_were(call):
    """Python acts on a signal as a function starts or one in C returns, so each is tried."""
    count = run(f"""
from widecov.sklearn import WideCovariance
model, estimator = widecov.fit(data, method="oas"), WideCovariance("oas")
{call}
kept = []  # as a notebook keeps the last traceback, and all that it refers to
def interrupt(frame, event, _):
    global left
    is_near = any(n in frame.f_code.co_filename for n in ("widecov", "contextlib", "_ufunc"))
    if event in ("call", "c_return") and is_near:
        if not (left := left - 1):
            raise KeyboardInterrupt
for point in range(1, 10**5):
    left = point
    try:
        sys.setprofile(interrupt)
        {call}
        sys.setprofile(None)
    except KeyboardInterrupt as error:
        kept.append(error)
    assert state() == found, point
    if left > 0:
        break
print(len(kept))
""")
    assert int(count) > 200


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "cores"), [({}, 2), ({"VECLIB_MAXIMUM_THREADS": "1"}, 1)])
def test_every_core_is_used_where_threadpoolctl_sees_no_blas(limit, cores):
    """As with Accelerate, on macOS."""
    code = """
threads._blas_libraries, threads._cores = list, lambda: 2
both = threading.Barrier(2)
with threads.blas_threads():
    print(count := threads.usable_cores())
    list(threads.map_on_threads(lambda _: count == 1 or both.wait(20), range(2)))
call()
"""
    assert run(code, **limit) == str(cores)


@pytest.mark.slow
def test_a_workbook_is_read_where_packages_are_found_through_sys_path(tmp_path):
    pd.DataFrame(gaussian(8, 3), columns=[*"abc"]).to_excel(tmp_path / "a.xlsx", index=False)
    venv.create(tmp_path / "bare", symlinks=True)
    paths = [os.path.dirname(os.path.dirname(widecov.__file__)), *sys.path]
    code = f"import sys; sys.path += {paths!r}; import widecov; print(widecov.estimate('a.xlsx'))"
    command = [tmp_path / "bare" / "bin" / "python", "-I", "-c", code]
    assert "8 x 3" in subprocess.check_output(command, cwd=tmp_path, text=True)


@pytest.mark.parametrize("fault", ["no interpreter", "no package"])
def test_a_child_that_cannot_start_is_not_blamed_on_the_workbook(tmp_path, monkeypatch, fault):
    pd.DataFrame(gaussian(8, 3)).to_excel(tmp_path / "a.xlsx")
    (tmp_path / "python_calamine.py").write_text("import absent")
    widecov.estimate(tmp_path / "a.xlsx")
    if fault == "no package":
        monkeypatch.syspath_prepend(tmp_path)
    else:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "host"))
    with pytest.raises(
        widecov.WidecovError, match=r"could not start here \(.*(absent|interpreter)"
    ):
        widecov.estimate(tmp_path / "a.xlsx")


def test_the_memory_is_measured_without_sysconf(tmp_path, monkeypatch):
    """As on Windows."""
    expected = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    monkeypatch.delattr(os, "sysconf")
    assert available_memory(tmp_path) == expected
    larger = psutil.virtual_memory()._replace(total=2**37)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: larger)
    assert available_memory(tmp_path) == 2**37


@pytest.mark.slow
def test_scripts_keep_their_media_type_whatever_the_system_says(tmp_path, monkeypatch):
    """Windows' registry often calls them text/plain."""
    (tmp_path / "sitecustomize.py").write_text(
        "import mimetypes\nfor ending in ('.js', '.css', '.html'):\n"
        "    mimetypes.add_type('text/plain', ending)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with Server(tmp_path, fresh=True) as server:
        for path, kind in {
            "/": "text/html",
            "/console/main.js": "text/javascript",
            "/console/style.css": "text/css",
            "/static-offline-docs/swagger-ui-bundle.js": "text/javascript",
        }.items():
            assert (
                httpx.get(server.url + path, trust_env=False)
                .headers["content-type"]
                .startswith(kind)
            )


def test_a_pattern_is_not_expanded_to_a_files_name_on_windows(tmp_path, monkeypatch, capsys):
    names = ["patient1", "patient2", "patient3", "other"]
    pd.DataFrame(gaussian(8, 4), columns=names).to_csv(tmp_path / "patients.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("click.core.os", type("Windows", (), vars(os) | {"name": "nt"}))
    arguments = ["estimate", "patients.csv", "--local", "--include", "patient*"]
    monkeypatch.setattr(sys, "argv", ["widecov", *arguments])
    main(standalone_mode=False)
    assert "8 samples, 3 variables" in capsys.readouterr().out


@pytest.mark.slow
def test_the_commands_print_under_a_code_page(server, tmp_path):
    server.fit((ROOT / "examples" / "returns.csv").read_bytes(), method="oas")
    environment = os.environ | {"PYTHONIOENCODING": "cp1251", "WIDECOV_URL": server.url}

    def printed(*arguments):
        command = [sys.executable, "-m", "widecov", *arguments]
        return subprocess.check_output(command, env=environment, cwd=tmp_path).decode("cp1251")

    assert "oas, 24 x 32" in printed("models")
    assert "blend" in printed("methods")
    assert "rank" in printed("compare", ROOT / "examples" / "returns.csv", "-m", "oas")
    assert "Saved covariance, precision to я\\u65e5.npz" in printed(
        "estimate", ROOT / "examples" / "returns.csv", "-o", "я日.npz"
    )
