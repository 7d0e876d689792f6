PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs benchmark

demo: $(VENV)/installed
	$(BIN)/bayespcm demo --overwrite

# The matrices are small, so further BLAS threads only wait for each other.
test: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest

lint: $(VENV)/installed
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --no-cache --check .
	$(BIN)/mypy --cache-dir $(VENV)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/installed
	$(BIN)/mkdocs build --quiet --strict --config-file .mkdocs.yml

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@

# The peers need an older pandas, so they get an environment of their own.
benchmark: .venv-peers/installed
	.venv-peers/bin/python -m case_studies.benchmarks $(ONLY)

.venv-peers/installed: pyproject.toml case_studies/benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --editable . -r case_studies/benchmarks/requirements.txt
	touch $@
