# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
CPP := $(wildcard cpp/bindings/* cpp/core/*/*)
CORE := CMakeLists.txt pyproject.toml cpp/bridge/blas.pyx $(CPP)
# For example, OPTIONS=-Ccmake.define.EARNDYN_OPENMP=OFF
OPTIONS ?=
# Extras whose packages are installed while the core compiles, which saves a minute.
ALSO ?=
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo replicate test test-oldest test-toolkits docs lint bench sanitize coverage clean

demo:
	@$(MAKE) --silent --no-print-directory $(VENV)/.installed
	@$(BIN)/earndyn demo

# Two papers on the real PSID, into earndyn-replication. The first run downloads the data.
replicate:
	@$(MAKE) --silent --no-print-directory $(VENV)/.installed
	@$(BIN)/python -m bench.replications

# Idle OpenMP threads would spin on the cores that the other worker needs.
test: $(VENV)/.with-test
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 \
	  $(BIN)/python -m pytest -n 2 --dist loadscope --no-loadscope-reorder $(TESTS)

# The oldest version of every library that pyproject.toml allows, put ahead of the usual ones.
OLDEST := build/oldest
test-oldest: $(VENV)/.with-test $(OLDEST)/.installed
	PYTHONPATH=$(abspath $(OLDEST)) $(MAKE) test TESTS="$(or $(TESTS),tests/data tests/test_oldest_libraries.py)"

$(OLDEST)/.installed: $(VENV)/.created pyproject.toml
	rm -rf $(OLDEST)
	$(PIP) install -q --no-warn-conflicts --target $(OLDEST) $$($(BIN)/python -m release oldest)
	touch $@

# The macroeconomic toolkits bring Numba, which may want another NumPy, so they are kept apart.
TOOLKITS := build/toolkits
test-toolkits: $(VENV)/.with-test
	test -d $(TOOLKITS) || $(PIP) install -q --no-warn-conflicts --target $(TOOLKITS) econ-ark quantecon sequence-jacobian
	PYTHONPATH=$(abspath $(TOOLKITS)) $(MAKE) test TESTS="tests/projections/test_income_process.py -k 'hark or quantecon or jacobian or octave'"

docs: $(VENV)/.with-test
	$(BIN)/python -m sphinx -q -W --keep-going -E -d build/site-cache docs build/site
	@echo "The manual: build/site/index.html"

lint: $(VENV)/.with-test
	$(PIP) install -q "ruff~=0.17.8" "mypy~=2.5.0" "clang-format~=23.1"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check python tests bench release docs/conf.py docs/extensions
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/mypy

# For example, make bench BENCH="kernels --scale 0.1"
bench: $(VENV)/.with-bench
	$(BIN)/python -m bench $(BENCH)

# These make their own environments, in build/release. For example, make offline FOR=3.12 GLIBC=2.28
RELEASE := sdist wheel wheels offline test-installs test-oldest-build test-old-server test-arm test-clang test-windows
.PHONY: $(RELEASE)
$(RELEASE):
	@OPTIONS="$(OPTIONS)" $(PYTHON) -m release $@ $(FOR:%=--python %) $(GLIBC:%=--glibc %)

# Python itself is not instrumented, so the runtimes are preloaded and its leaks are ignored.
SANITIZED := .venv-sanitize
sanitize:
	$(MAKE) VENV=$(SANITIZED) OPTIONS=-Ccmake.define.EARNDYN_SANITIZE=ON $(SANITIZED)/.installed
	$(SANITIZED)/bin/python -m pip install -q openpyxl pytest pytest-xdist
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(SANITIZED)/bin/python -m pytest -n 2 --capture=sys -m core

# Threads share the C++ counters, which slows them greatly, so the default is one thread. There are
# no locks, so a count may be wrong, but a line that ran shows.
COVERED := .venv-coverage
coverage:
	$(MAKE) VENV=$(COVERED) OPTIONS=-Ccmake.define.EARNDYN_COVERAGE=ON ALSO="dask bayes r docs test" $(COVERED)/.with-test
	$(COVERED)/bin/python -m pip install -q "pytest-cov>=7" gcovr
	rm -rf build/coverage && mkdir -p build/coverage && find build/$(COVERED) -name '*.gcda' -delete
	OMP_NUM_THREADS=1 $(MAKE) VENV=$(COVERED) test TESTS="--cov --cov-report=term --cov-report=html $(TESTS)"
	$(COVERED)/bin/gcovr build/$(COVERED) --filter cpp/ --gcov-ignore-parse-errors=all \
	  --gcov-suspicious-hits-threshold 0 --exclude-noncode-lines --merge-lines --txt --html-details build/coverage/cpp/
	@echo "Line by line: build/coverage/python/index.html and build/coverage/cpp/coverage_details.html"

clean:
	rm -rf $(VENV) $(SANITIZED) $(COVERED) build dist earndyn-demo earndyn-replication

$(VENV)/.created:
	@echo "Creating a virtual environment in $(VENV)."
	$(PYTHON) -m venv $(VENV)
	$(PIP) install -q "pip>=24"
	touch $@

# Editable, with a lasting build folder, so only a change to the core compiles anything.
$(VENV)/.installed: $(VENV)/.created $(CORE)
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['build-system']['requires'], sep='\n')" > $(VENV)/build-requirements.txt
	$(PIP) install -q -r $(VENV)/build-requirements.txt cmake ninja
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; extras = [name for extra in '$(ALSO)'.split() for name in project['optional-dependencies'][extra]]; print(*project['dependencies'], *(name for name in extras if not name.startswith('earndyn')), sep='\n')" > $(VENV)/requirements.txt
	@echo "Installing the libraries and compiling earndyn. This takes a few minutes the first time."
	$(PIP) install -q -r $(VENV)/requirements.txt & \
	$(PIP) install -q --no-deps --no-build-isolation -Cbuild-dir=build/$(notdir $(VENV)) $(OPTIONS) -e . && wait $$!
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(PIP) install -q --no-build-isolation -Cbuild-dir=build/$(notdir $(VENV)) $(OPTIONS) -e ".[$*]"
	touch $@
