PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# A file stays in one process, so that its costly fixtures are built once.
PYTEST := pytest --numprocesses 2 --dist loadfile

.PHONY: install peers demo test test-slow test-lowest accuracy verdicts lint docs gallery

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
	$(ONE_THREAD) $(BIN)/$(PYTEST) -m "not slow"

test-slow: install
	$(ONE_THREAD) $(BIN)/$(PYTEST) -m slow

# An environment of its own, in which the lowest hatchling builds the package too.
$(LOWEST)/installed: pyproject.toml constraints-lowest.txt
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet --requirement constraints-lowest.txt editables
	$(LOWEST)/bin/pip install --quiet --constraint constraints-lowest.txt --no-build-isolation \
		--editable ".[dev]"
	touch $@

test-lowest: $(LOWEST)/installed
	$(ONE_THREAD) $(LOWEST)/bin/$(PYTEST)

accuracy: install
	$(ONE_THREAD) $(BIN)/python scripts/accuracy.py

verdicts: install
	$(ONE_THREAD) $(BIN)/python tests/support/planted.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python scripts/manual.py

# EXAMPLES="maze door" runs only those.
gallery: install
	$(BIN)/python scripts/gallery.py $(EXAMPLES)
