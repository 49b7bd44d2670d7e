PYTHON ?= python3
BIN := .venv/bin

.PHONY: install peers demo test accuracy lint

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

# torchcfm declares torchdyn, which brings Jupyter and a torchvision that does not import beside
# every build of torch. The modules that the benchmark uses need only torch, NumPy and POT.
peers: install
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[benchmark]"
	$(BIN)/pip install --quiet --no-deps torchcfm==1.0.7

demo: install
	$(BIN)/mfot fit --config congestion_1d --config dgm

test: install
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

accuracy: install
	OMP_NUM_THREADS=1 $(BIN)/python scripts/accuracy.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
