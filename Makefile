PYTHON ?= python3
BIN := .venv/bin

.PHONY: bench install demo test quick floors chaos lint clean

# Compiling every installed module would take longer than downloading them.
PIP := -m pip install --quiet --no-compile --editable

install: .venv/.installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "sketchpipe needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) '.[dev]'
	@touch $@ .venv/.runnable

# The demo needs none of the tests' packages.
.venv/.runnable: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) .
	@touch $@

demo: .venv/.runnable
	$(BIN)/sketchpipe demo

# Half of a test's time goes on waiting for servers, so four at a time pay even on two cores. Files
# run in the order of their paths, which leaves the short tests of the sketches for the end.
test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder

# The tests that need neither Kafka nor Redis. Naming a Kafka spares the download of one.
# The simulation plays 30 of its 200 schedules, and the papers' experiments are left out.
QUICK_ENV := OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests SKETCHPIPE_TEST_KAFKA=memory \
	SKETCHPIPE_TEST_SEEDS=0:30
QUICK := -m pytest -p support.quick --numprocesses 2 --dist loadfile --no-loadscope-reorder \
	--ignore tests/app/tools/evaluate/test_findings.py

quick: install
	$(QUICK_ENV) $(BIN)/python $(QUICK)

# Every dependency at the lowest version that pyproject.toml allows.
build/floors/.installed: pyproject.toml tests/support/floors.py
	test -x build/floors/bin/python || $(PYTHON) -m venv build/floors
	build/floors/bin/python tests/support/floors.py > build/floors/pins.txt
	build/floors/bin/python $(PIP) '.[dev]' --constraint build/floors/pins.txt
	@touch $@

floors: build/floors/.installed
	build/floors/bin/sketchpipe demo
	$(QUICK_ENV) build/floors/bin/python $(QUICK) $(ARGS)

# Needs Java. Pass options as in: make chaos CHAOS="--seed 7 --faults 200"
chaos: install
	PYTHONPATH=tests $(BIN)/python -m support.chaos $(CHAOS)

# The checkers cannot follow package-dir, so they get the import layout as links.
build/ns/sketchpipe:
	mkdir -p $@
	for package in app operators schemas; do ln -s ../../../$$package $@/$$package; done

lint: install build/ns/sketchpipe
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=build/ns $(BIN)/mypy -p sketchpipe
	PYTHONPATH=build/ns $(BIN)/lint-imports --no-cache

# An environment of its own, since Quix Streams needs a confluent-kafka below our floor. That floor
# is for OAuth, which the benchmarks do not use.
build/bench/.installed: pyproject.toml
	test -x build/bench/bin/python || $(PYTHON) -m venv build/bench
	build/bench/bin/python $(PIP) '.[bench]'
	build/bench/bin/python -m pip install --quiet --no-compile --no-warn-conflicts quixstreams
	@touch $@

bench: build/bench/.installed
	build/bench/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info
