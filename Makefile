PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest/bin

.PHONY: demo services docs test test-slow test-spark test-oldest test-deploy lint clean

demo: .venv/installed demo/written
	$(BIN)/lpclust elbow demo/points --k 1:10

# An S3 server with sample data and a Dask cluster, for the tutorial.
services: .venv/installed-test
	$(BIN)/python jobs/local_services.py

# The site is built from a copy of all that the pages link to, so that their links work in both places.
docs: .venv/installed-docs
	$(BIN)/python docs/write_reference.py
	rm -rf build/manual
	mkdir -p build/manual
	cp -R README.md CHANGELOG.md pyproject.toml configs docs jobs notebooks build/manual
	$(BIN)/mkdocs build --strict

# The tests of one file share their servers, so a file stays in one process.
test: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

# Studies over many seeds or scales, large searches, and tests that start processes of their own.
test-slow: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

# This needs Java 17 or 21.
test-spark: .venv/installed-spark
	$(BIN)/pytest tests/spark

# The tests that lean most on the libraries, at the lower bounds of pyproject.toml. This needs Java 17.
test-oldest: .venv-oldest/installed .venv/installed
	$(OLDEST)/pytest --numprocesses 2 --dist loadfile --disable-warnings @tests/oldest/selection.txt
	$(OLDEST)/pytest --disable-warnings tests/spark

# This needs root, Java, and Debian's iproute2, munge, openssl, slurmctld, slurmd and slurm-client.
test-deploy: .venv/installed-deploy .venv-oldest/installed
	$(BIN)/pytest tests/deploy

lint: .venv/installed-test .venv/installed-docs
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Numba keeps compiled kernels in __pycache__.
clean:
	rm -rf build demo dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name '.venv*' -prune -o -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	touch .venv/installed $@

.venv/installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch .venv/installed $@

.venv/installed-spark: .venv/installed-test
	$(BIN)/pip install --quiet --editable '.[test,spark]'
	touch $@

# Of Dask's operator only the schema is needed, so it stays off the path.
.venv/installed-deploy: .venv/installed-spark
	$(BIN)/pip install --quiet --editable '.[test,spark,test-deploy]'
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/operator dask-kubernetes
	touch $@

.venv-oldest/installed: pyproject.toml tests/oldest/tools.txt
	$(PYTHON) -m venv .venv-oldest
	$(OLDEST)/python tests/oldest/pins.py > .venv-oldest/pins.txt
	$(OLDEST)/pip install --quiet --editable . -r .venv-oldest/pins.txt -r tests/oldest/tools.txt
	touch $@

demo/written: jobs/make_demo_data.py | .venv/installed
	$(BIN)/python jobs/make_demo_data.py demo/points
	touch $@
