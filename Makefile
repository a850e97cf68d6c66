# Each target makes the virtual environment that it needs. Set PYTHON to choose the interpreter.
PYTHON ?= python3
BUILT_FROM = pyproject.toml setup.py $(wildcard */_kernels/*.py */_kernels/*.pxd)
QUICK = $(addprefix tests/ctopt/test_,simultaneous.py sweep.py files.py patch.py pyomo_loops.py solver_function.py) \
	tests/ocp/test_phases.py tests/ocp/test_samples.py

.PHONY: demo test lint bench frameworks oldest previous notebook clean

demo: .venv/installed
	.venv/bin/python examples/inverted_pendulum.py

# The workers fill the cores, so threads within them would only compete.
test: .venv-dev/installed
	OMP_NUM_THREADS=1 .venv-dev/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

bench: .venv-dev/installed
	.venv-dev/bin/python -m benchmarks

frameworks: .venv-frameworks/installed
	.venv-frameworks/bin/python -m frameworks

oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest -q -n auto --maxprocesses 4 $(QUICK)

previous: .venv-dev/installed
	.venv-dev/bin/python -m releases

notebook: .venv-dev/installed
	PATH="$(CURDIR)/.venv-dev/bin:$$PATH" python -c "import nbclient, nbformat, sys; \
	nbformat.write(nbclient.execute(nbformat.read(sys.argv[1], 4), 'examples', record_timing=False), sys.argv[1])" \
	examples/inverted_pendulum.ipynb

.venv/installed: $(BUILT_FROM)
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

.venv-dev/installed: $(BUILT_FROM)
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/python -m pip install --quiet --editable '.[test,dev]'
	touch $@

.venv-frameworks/installed: $(BUILT_FROM) frameworks/requirements.txt
	$(PYTHON) -m venv .venv-frameworks
	.venv-frameworks/bin/python -m pip install --quiet --editable '.[pyomo]' --requirement frameworks/requirements.txt
	touch $@

# Each lower bound in pyproject.toml becomes an exact version.
.venv-oldest/installed: $(BUILT_FROM)
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^ *"\([a-z-]*\)>=\([0-9a-z.]*\)[,<0-9.]*",$$/\1==\2/p' pyproject.toml > .venv-oldest/versions.txt
	.venv-oldest/bin/python -m pip install --quiet --editable '.[pyomo]' pandas pytest pytest-xdist --constraint .venv-oldest/versions.txt
	touch $@

clean:
	rm -rf .venv .venv-dev .venv-frameworks .venv-oldest build figures *.egg-info */_kernels/*.so
