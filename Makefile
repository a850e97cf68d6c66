# Each target makes the virtual environment that it needs. Set PYTHON to choose the interpreter.
PYTHON ?= python3

.PHONY: demo test lint bench notebook clean

demo: .venv/installed
	.venv/bin/python examples/inverted_pendulum.py

test: .venv-dev/installed
	.venv-dev/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

bench: .venv-dev/installed
	.venv-dev/bin/python -m benchmarks

notebook: .venv-dev/installed
	PATH="$(CURDIR)/.venv-dev/bin:$$PATH" jupyter-execute --inplace examples/inverted_pendulum.ipynb

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

.venv-dev/installed: pyproject.toml
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/python -m pip install --quiet --editable '.[test,dev]'
	touch $@

clean:
	rm -rf .venv .venv-dev build figures *.egg-info
