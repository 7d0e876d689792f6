PYTHON ?= python3
VENV ?= .venv$(if $(FLOORS),-floors)
PYTEST_OPTIONS ?= --numprocesses auto --dist loadfile
BIN = $(VENV)/bin

.PHONY: demo test pytest lint docs pictures benchmark

demo: $(VENV)/installed
	$(BIN)/bayespcm demo --overwrite

# The matrices are small, so further BLAS threads only wait for each other.
ifdef FLOORS
# Old libraries are deprecated by their own newest dependencies, and have other type hints.
# An old PyTensor would compile C for every small graph of a test.
test: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 PYTENSOR_FLAGS=cxx= $(BIN)/pytest -W ignore::DeprecationWarning $(PYTEST_OPTIONS)
WANTED = '.[test]' $$(sed -n '/^dependencies/,/^dev/{/^dev/d;s/.*"\([a-z0-9-]*\)[^">]*>=\([0-9.]*\).*/\1==\2/p;}' pyproject.toml)
else
WANTED = '.[dev]'
test: $(VENV)/installed
	$(MAKE) --jobs 2 lint pytest
pytest: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_OPTIONS)
endif

lint: $(VENV)/installed
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --no-cache --check .
	$(BIN)/mypy --cache-dir $(VENV)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --quiet --strict --config-file .mkdocs.yml

pictures: $(VENV)/installed
	$(BIN)/python docs/tools/redraw.py $(ONLY)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable $(WANTED)
	touch $@

# The peers need an older pandas, so they get an environment of their own.
benchmark: .venv-peers/installed
	.venv-peers/bin/python -m case_studies.benchmarks $(ONLY)

.venv-peers/installed: pyproject.toml case_studies/benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --editable . -r case_studies/benchmarks/requirements.txt
	touch $@
