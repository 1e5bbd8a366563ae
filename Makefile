PYTHON ?= python3
NEWEST ?= dist/python/bin/python
BIN := .venv/bin
QUICK_TESTS := tests/cli tests/values tests/market_data tests/test_writing.py tests/web/test_server.py \
	tests/calibration/test_calibration.py tests/calibration/test_factors.py tests/solving/test_solver.py tests/solving/test_marching.py tests/pde/test_steady.py

# Packages are installed without bytecode, as few of their modules are used. Those are compiled once, on first import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs wheel least newest bench

run: .venv/.run
	$(BIN)/qpinn solve

test: .venv/.test
	$(BIN)/pytest -n 2 --dist worksteal -q

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Writes the reference pages from the docstrings, and builds the manual as a site in site/.
docs: .venv/.docs
	$(BIN)/python tools/reference.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

# Each installs the built wheel into an empty environment, and runs the main jobs from another folder.
wheel: dist/.built
	$(call main_jobs,$(PYTHON),)

# With the least version of every dependency.
least: dist/.built
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > dist/least.txt
	$(call main_jobs,$(PYTHON),,--constraint dist/least.txt)

# On the newest Python that conda-forge has, with a quick slice of the tests. It needs micromamba, unless NEWEST is given.
newest: dist/.built $(filter dist/%,$(NEWEST))
	$(call main_jobs,$(NEWEST),[quick-test])
	dist/newest/bin/pytest -n 2 --dist worksteal -q $(QUICK_TESTS)

define main_jobs
	rm -rf dist/$@ && $(1) -m venv dist/$@
	dist/$@/bin/pip install --quiet --no-compile $(3) "$$(echo dist/*.whl)$(2)"
	cd dist/$@ && PATH="$$PWD/bin:$$PATH" ../../.ci/main-jobs
endef

dist/.built: pyproject.toml $(shell find src -type f -not -name '*.pyc') | $(BIN)/pip
	rm -f dist/*.whl && $(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .
	touch $@

dist/python/bin/python:
	micromamba create --quiet --yes --prefix "$(CURDIR)/dist/python" --channel conda-forge python

# Each writes its tables into docs/. Run them on an idle machine.
bench: $(addprefix bench-,cases gallery training peers method_of_lines shapes grids scaling many large_input markets lives households app costs reliability verification estimators mandates synthesis circuits studies questions rivals)

bench-%: .venv/.bench
	cd benchmarks && OPENBLAS_THREAD_TIMEOUT=10 ../$(BIN)/python $*.py

.PRECIOUS: .venv/.%

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
