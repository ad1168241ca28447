PYTHON ?= python3
HOST ?= 127.0.0.1
PORT ?= 8000
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The tests start hundreds of processes, which would each compile the source where the
# environment forbids caching it. A file's tests stay together, so that they share their set-up.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest \
	--numprocesses auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder

.PHONY: run test check lint openapi docs clients bench bench-accuracy bench-blend bench-uses bench-knowledge bench-error-bars bench-members bench-wide bench-sweep bench-study bench-load bench-models bench-scale bench-prices pins

run: .venv/.run
	$(BIN)/widecov serve --host $(HOST) --port $(PORT)

test: .venv/.test
	$(PYTEST)

# The quick loop. It needs no browser, database server or other tool beyond Python.
check: lint
	$(PYTEST) -m 'not slow'

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

openapi: .venv/.test
	$(BIN)/python -m openapi.generate

# Needs Chromium and curl. It renews the manual's reference, its examples' outputs and its pictures.
docs: openapi
	$(BIN)/python -m docs.tools

# Needs Node.js 20 or later. With these in place, `make test` runs the generated clients.
clients: .venv/.test
	$(INSTALL) -e '.[clients]'
	cd tests/languages/typescript && npm ci --no-audit --no-fund

bench: .venv/.test
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.small
	$(BIN)/python -m benchmarks.frames
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.growth

# DATA is a folder of real data sets; docs/evidence.md lists them.
bench-accuracy: .venv/.test
	$(BIN)/python -m benchmarks.risk
	$(BIN)/python -m benchmarks.real_data $(DATA)
	$(BIN)/python -m benchmarks.sparse $(DATA)
	$(BIN)/python -m benchmarks.complex_data $(DATA)
	$(BIN)/python -m benchmarks.treatments $(DATA)

bench-blend: .venv/.test
	$(BIN)/python -m benchmarks.blend_speed $(DATA)
	$(BIN)/python -m benchmarks.accuracy_and_time $(DATA)

bench-uses: .venv/.test
	$(BIN)/python -m benchmarks.directions $(DATA)
	$(BIN)/python -m benchmarks.backtest $(DATA)
	$(BIN)/python -m benchmarks.uses $(DATA)

bench-knowledge: .venv/.test
	$(BIN)/python -m benchmarks.knowledge $(DATA)

bench-error-bars: .venv/.test
	$(BIN)/python -m benchmarks.error_bars $(DATA) blend cholesky

bench-members: .venv/.test
	$(BIN)/python -m benchmarks.members $(DATA)

bench-wide: .venv/.test
	$(BIN)/python -m benchmarks.wide $(DATA)
	$(BIN)/python -m benchmarks.outliers $(DATA) blend auto oas cholesky

bench-sweep: .venv/.test
	$(BIN)/python -m benchmarks.sweep

bench-study: .venv/.test
	$(BIN)/python -m benchmarks.study

bench-load: .venv/.test
	$(BIN)/python -m benchmarks.load
	$(BIN)/python -m benchmarks.impatience

bench-models: .venv/.test
	$(BIN)/python -m benchmarks.models
	$(BIN)/python -m benchmarks.scoring
	$(BIN)/python -m benchmarks.kills

# It fills two stores with two million fits each, and so needs some gigabytes of disk.
bench-scale: .venv/.test
	$(BIN)/python -m benchmarks.scale

bench-prices: .venv/.test
	$(BIN)/python -m benchmarks.prices

# Run under Python 3.11, the oldest supported.
pins: $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--upgrade --no-header --no-annotate --quiet --output-file constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "widecov needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes about a minute."
	$(INSTALL) -e .
	@touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[test]'
	@touch $@ .venv/.run

.venv/.lint: .venv/.test
	$(INSTALL) -e '.[test,lint]'
	@touch $@
