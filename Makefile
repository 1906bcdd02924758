PYTHON ?= python3
BIN := .venv/bin

# Some containers set this, and each rank of each job would then compile its modules anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test validate bench lint docs

demo: .venv/.installed
	$(BIN)/cstardb demo cstardb-demo

# The third worker uses a core while the others wait for Slurm, PostgreSQL or the browser.
test: .venv/.installed-dev
	$(BIN)/pytest -n 3 --dist loadfile

validate: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m validation -raP

# PEER names a build of openQCD 2.4.2 to compare with; docs/performance.md says which.
bench: .venv/.installed-dev
	$(BIN)/python benchmarks/compute $(if $(PEER),--peer "$(PEER)")
	$(BIN)/python benchmarks/generation.py
	$(BIN)/python benchmarks/catalogue.py
	$(BIN)/python benchmarks/campaign.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/python tests/support/generated_docs.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("cstardb needs Python 3.11 or newer: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[mpi]'
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[mpi,dev]'
	@touch $@ .venv/.installed
