# Each target makes the environment that it needs, and makes it again when pyproject.toml changes.
# ARGS goes to the tool, as in: make test ARGS="-k krylov"

PYTHON ?= python3
VENV ?= .venv
ARGS ?=

EXTRAS_test = [test]
EXTRAS_oldest = [test]
EXTRAS_lint = [lint,all]
EXTRAS_bench = [bench]
EXTRAS_compare = [peers,petab]
EXTRAS_paper = [plot]
EXTRAS_docs = [docs]
PINS_oldest = $(or $(shell $(PYTHON) .ci/oldest_versions.py),$(error cannot pin the oldest versions))

.PHONY: demo test test-oldest lint docs pictures bench compare paper robustness accuracy chaos clean
.PRECIOUS: $(VENV)-%/ready

demo: $(VENV)-demo/ready
	$(<D)/bin/msll demo $(ARGS)

# Without the warm-up, both workers would compile the same kernels at once.
test: $(VENV)-test/ready
	$(<D)/bin/python -m benchmarks.warm_up
	OPENBLAS_NUM_THREADS=1 $(<D)/bin/python -m pytest -n 2 $(ARGS)

# A slice that passes through every layer, on the oldest versions that pyproject.toml allows.
OLDEST_TESTS ?= tests/fitting/test_fit.py tests/likelihoods tests/results tests/model/test_rhs_styles.py
test-oldest: $(VENV)-oldest/ready
	OPENBLAS_NUM_THREADS=1 $(<D)/bin/python -m pytest $(OLDEST_TESTS) $(ARGS)

lint: $(VENV)-lint/ready
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/mypy
	$(<D)/bin/lint-imports --no-cache

docs: $(VENV)-docs/ready
	rm -rf build/site
	$(<D)/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees $(ARGS) . build/site

# Each script saves its picture in the working directory.
pictures: $(VENV)-test/ready
	cd docs/images && for script in ../../examples/gallery/*.py; do \
		$(abspath $(<D))/bin/python $$script || exit; \
	done

bench: $(VENV)-bench/ready
	$(<D)/bin/python -m benchmarks.warm_up
	test -f ~/.asv-machine.json || $(<D)/bin/asv machine --yes
	$(<D)/bin/asv run --python=same --show-stderr $(ARGS)

# pyPESTO has an environment of its own. Name another interpreter, or none to skip its rows.
PEER_PYTHON ?= $(VENV)-pypesto/bin/python
compare: $(VENV)-compare/ready $(PEER_PYTHON)
	$(<D)/bin/python -m benchmarks.warm_up
	$(<D)/bin/python -m benchmarks.compare $(ARGS) $(addprefix --peer-python=,$(PEER_PYTHON))

$(VENV)-pypesto/bin/python:
	$(PYTHON) -m venv --clear $(VENV)-pypesto
	$@ -m pip install --quiet --disable-pip-version-check pypesto amici fides petab swig \
		|| { rm -rf $(VENV)-pypesto; false; }

paper: $(VENV)-paper/ready
	OPENBLAS_NUM_THREADS=1 $(<D)/bin/python -m benchmarks.paper $(ARGS)

robustness accuracy chaos: $(VENV)-demo/ready
	OPENBLAS_NUM_THREADS=1 $(<D)/bin/python -m benchmarks.$@ $(ARGS)

clean:
	rm -rf $(VENV)-* .asv .bench_cache build dist

$(VENV)-%/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS_$*)" $(PINS_$*)
	touch $@
