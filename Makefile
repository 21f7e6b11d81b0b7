PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COMPILE := @$(BIN)/sere compile
# Installs skip byte-compiling, which is most of their time; imports then cache what they use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run docs test lint test-slow test-wheel test-versions test-slurm test-cluster test-sequences survey survey-wide fuzz bench-files bench bench-releases bench-avx2 bench-sweeps bench-memory bench-accuracy sionna mimodium paper paper-times

run: $(VENV)/.installed  ## the quick experiment; pass overrides as ARGS="sweep.K=600"
	$(BIN)/sere run $(ARGS)

test: lint
	$(COMPILE)
	$(BIN)/pytest -n 2 --dist worksteal -q -m "not slow and not slurm"

SLOW_TESTS ?= slow
test-slow: $(VENV)/.slow
	$(COMPILE)
	$(BIN)/pytest -n 2 --dist worksteal -q -m "$(SLOW_TESTS) and not slurm"

docs: $(VENV)/.docs  ## runs the tutorial, and builds the site in docs/_build/html
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

test-wheel:
	bash tests/install/wheel.sh $(PYTHON)

OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.14
test-versions:  ## the main job on the lowest bounds of pyproject.toml, and on the newest Python
	bash tests/install/versions.sh $(OLDEST_PYTHON) $(NEWEST_PYTHON)

SLURM_TESTS ?= slurm
test-slurm: $(VENV)/.dev  ## as root on Debian or Ubuntu: installs and starts a one-node Slurm
	$(COMPILE)
	bash tests/install/slurm.sh $(BIN)/pytest -q -m "$(SLURM_TESTS)" tests/pipeline/test_slurm.py

test-cluster: $(VENV)/.dev  ## likewise, with three nodes in network namespaces
	$(COMPILE)
	bash tests/install/slurm_hosts.sh $(BIN)/pytest -q -m slurm tests/pipeline/test_hosts.py

test-sequences: $(VENV)/.dev
	SERE_SEQUENCES=1000 $(BIN)/pytest -q --hypothesis-show-statistics tests/pipeline/test_store_sequences.py

survey: $(VENV)/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.measured survey
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.survey
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.survey edge
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.coverage
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.precision

survey-wide: $(VENV)/.installed  ## with Rician fading, other estimates, heights and own channels
	export OPENBLAS_NUM_THREADS=1; $(BIN)/python -m benchmarks.survey wide 300 70000; first=$$?; \
	  $(BIN)/python -m benchmarks.measured wide 300 && exit $$first

fuzz: $(VENV)/.installed
	$(BIN)/python -m benchmarks.fuzz 100000

bench-files: $(VENV)/.installed
	$(BIN)/python -m benchmarks.files

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.whole_job
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.general speed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.uplink
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.own_stages
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.rician speed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.solvers
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.partition cost
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.measured speed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.measured city

bench-releases: $(VENV)/.installed
	$(BIN)/python -m benchmarks.releases

bench-avx2: $(VENV)/.installed  ## on a processor with AVX-512: the same rows, with all held to AVX2
	NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma OPENBLAS_CORETYPE=Haswell \
	  NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512F" $(BIN)/python -m benchmarks.kernels speed

bench-sweeps: $(VENV)/.installed
	$(BIN)/python -m benchmarks.sweeps
	$(BIN)/python -m benchmarks.feeding
	$(BIN)/python -m benchmarks.own_cost
	$(BIN)/python -m benchmarks.plans

bench-memory: $(VENV)/.installed
	$(COMPILE)
	$(BIN)/python -m benchmarks.memory

bench-accuracy: $(VENV)/.installed
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.general accuracy max_min line_of_sight
	$(BIN)/python -m benchmarks.book
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.rician accuracy
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.partition gains best

sionna: $(VENV)/.installed  ## adds Sionna's column to `make bench`
	$(BIN)/pip install -q -e ".[sionna]"

mimodium:  ## adds Mimodium's column to `make bench`; it needs PYTHON=python3.12 or later
	$(PYTHON) -m venv .venv-mimodium
	.venv-mimodium/bin/python -m pip install -q mimodium==0.0.2

paper-times: $(VENV)/.installed
	$(BIN)/python -m benchmarks.paper

paper: $(VENV)/.installed  ## the three presets, and their tables and figures under docs/paper
	for name in paper_rzf paper_zf paper_svt; do $(BIN)/sere run experiment=$$name || exit; done
	$(BIN)/python -m benchmarks.paper outputs

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and \
	  'SERE needs Python 3.11 or later; name one, as in: make run PYTHON=python3.12')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing; this takes a few minutes, once."
	$(BIN)/python -m pip install -q --no-compile -e .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]"
	@touch $@ $(VENV)/.installed

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[docs]"
	@touch $@ $(VENV)/.installed

$(VENV)/.slow: $(VENV)/.dev $(VENV)/.docs  # for the tests of gradients, and one example
	$(BIN)/python -m pip install -q --no-compile torch==2.13.0 jax
	@touch $@
