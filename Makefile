# Each target makes the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test lint docs serve benchmark notebooks

demo: .venv-demo/installed
	.venv-demo/bin/jaxsk demo

# Many tests start a process, each of which would compile JAX's source again without bytecode.
test: .venv/installed
	PYTHONDONTWRITEBYTECODE= .venv/bin/pytest -n auto --dist worksteal

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv-docs/installed
	.venv-docs/bin/mkdocs build

serve: .venv-docs/installed
	.venv-docs/bin/mkdocs serve

benchmark: .venv-benchmark/installed
	.venv-benchmark/bin/python -m benchmarks.speed

notebooks: .venv-notebooks/installed
	. .venv-notebooks/bin/activate && jupyter execute --inplace notebooks/*.ipynb

.venv-notebooks/installed: EXTRAS = [notebooks]
.venv/installed: EXTRAS = [test]
.venv-benchmark/installed: EXTRAS = [benchmark]

.venv-docs/installed: docs/requirements.txt
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/pip install --quiet --no-compile --requirement $<
	touch $@

%/installed: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --no-compile --editable ".$(EXTRAS)"
	touch $@
