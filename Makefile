# Each target makes its own environment. `make test PYTHON=python3.13 VENV=.venv-3.13` picks another.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -n 2
MINUTES ?= 20
COMPILE_ARGS ?=
COMPILERS ?= .venv-compilers
OFFLINE ?= unshare $(if $(filter 0,$(shell id -u)),,-r) -n
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-deep lint docs benchmark compile accelerator

demo: $(VENV)/has-examples
	$(BIN)/python examples/demo.py $(if $(IMAGE),"$(IMAGE)")

# Every feature of the library, in a few minutes.
test: $(VENV)/has-test
	$(BIN)/python -m pytest -m "not slow" $(PYTEST_ARGS)

# The rest: comparisons with peers, the examples, the manual's code, the denoiser, the longest tests.
test-slow: $(VENV)/has-test-slow
	$(BIN)/python -m pytest -m slow $(PYTEST_ARGS)

# Random stacks of JAX's transformations, compared with Python loops.
test-deep: $(VENV)/has-test
	cd tests && $(abspath $(BIN))/python -m transformations.stacks --minutes $(MINUTES)
	CONTRACT_EXAMPLES=400 $(BIN)/python -m pytest tests/time/test_accuracy_contract.py
	$(BIN)/python tests/steady_problems.py 5000
	$(BIN)/python tests/simulation_problems.py 2000

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/zensical build --clean --strict

benchmark: $(VENV)/has-peers
	$(BIN)/python experiments/benchmark/run.py

# The GPU's and the TPU's compilers, without the hardware. They take 5 GB and Python 3.12 or later.
# Both are kept off the network; where `unshare` is not allowed, pass OFFLINE= to go without.
compile:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 12) and \
		'The compilers need Python 3.12 or later. Name one, as in: make compile PYTHON=python3.13')"
	$(MAKE) VENV=$(COMPILERS) $(COMPILERS)/has-compilers
	TPU_SKIP_MDS_QUERY=1 $(OFFLINE) $(COMPILERS)/bin/python experiments/accelerators/run.py $(COMPILE_ARGS)

# For example: make accelerator JAX=cuda13, or JAX=tpu.
accelerator: $(VENV)/has-test-slow $(VENV)/has-peers
	$(if $(JAX),$(BIN)/python -m pip install --quiet "jax[$(JAX)]")
	$(BIN)/python -c "import jax; d = jax.devices(); print(d); assert d[0].platform != 'cpu', \
		'JAX sees no accelerator. Name its extra, as in: make accelerator JAX=cuda13'"
	$(BIN)/python experiments/accelerators/check.py
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m pytest
	$(BIN)/python experiments/benchmark/run.py

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and \
		'fedjax needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
