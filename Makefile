PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-spark lint clean

demo: .venv/installed demo/written
	$(BIN)/lpclust elbow demo/points --k 1:15 --p 1 --piece-bytes 8000000 --scheduler local

# The tests of one file share their servers, so a file stays in one process.
test: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# This needs Java 17 or 21.
test-spark: .venv/installed-spark
	$(BIN)/pytest tests/spark

lint: .venv/installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Numba keeps compiled kernels in __pycache__.
clean:
	rm -rf build demo dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name .venv -prune -o -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	touch .venv/installed $@

.venv/installed-spark: .venv/installed-test
	$(BIN)/pip install --quiet --editable '.[test,spark]'
	touch $@

demo/written: jobs/make_demo_data.py | .venv/installed
	$(BIN)/python jobs/make_demo_data.py demo/points
	touch $@
