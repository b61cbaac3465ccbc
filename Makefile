# Each target makes the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test lint benchmark

demo: .venv-demo/installed
	.venv-demo/bin/jaxsk demo

test: .venv/installed
	.venv/bin/pytest -n auto --dist worksteal

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

benchmark: .venv-benchmark/installed
	.venv-benchmark/bin/python -m benchmarks.speed

.venv/installed: EXTRAS = [test]
.venv-benchmark/installed: EXTRAS = [benchmark]

%/installed: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --editable ".$(EXTRAS)"
	touch $@
