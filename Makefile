# Each target sets up what it needs first: see scripts/setup. docs/developing.md has the details.

export PATH := $(CURDIR)/.venv/bin:$(PATH)
# The tests start scrubd thousands of times, and compiling it each time would take minutes.
unexport PYTHONDONTWRITEBYTECODE
PYTHON := .venv/bin/python
# The device tests mostly wait, so they run in more processes than there are cores.
JOBS ?= 6
PYTEST := $(PYTHON) -m pytest

.PHONY: help demo test test-newest test-vm test-image soak lint bench deb image clean

help:
	@sed -n 's/^\([a-z-]*\):.*## /make \1\t/p' Makefile | expand -t 18

demo: ## watch the daemon find planted bad sectors
	@scripts/setup demo
	@$(PYTHON) -m tests.demo

test: ## the unit and device tests, and a few lives of a disk; names those that this machine cannot run
	@scripts/setup test
	$(PYTEST) -q -n $(JOBS) --dist worksteal tests/life tests/device tests/unit $(ARGS)

# The environment carries the filter to every scrubd that a test starts. Slashes mark a pattern.
# The long simulations are left out, since they take as long as all the other unit tests together.
test-newest: export PYTHONWARNINGS := error::DeprecationWarning:/scrubd\b/
test-newest: ## the unit tests and a real daemon on the newest Python; deprecations are errors
	@scripts/setup test newest
	.venv-newest/bin/python -m pytest -q -n auto --dist worksteal \
		tests/device/test_clean_run.py tests/unit --ignore tests/unit/policy/test_six_users.py $(ARGS)

test-vm: ## the tests that need a real kernel and systemd, in QEMU
	@scripts/setup test vm
	$(PYTEST) -q tests/vm $(ARGS)

test-image: ## the container image, run by podman with the grants of compose.yaml
	@scripts/setup test image
	$(PYTEST) -q tests/image $(ARGS)

soak: ## the tests with many more lives, kills, seeds and random inputs; takes over an hour
	@scripts/setup test
	SCRUBD_SOAK=1 $(PYTEST) -q -n $(JOBS) --dist worksteal --timeout 7200 \
		tests/life tests/device tests/unit $(ARGS)

lint: ## ruff, mypy and import-linter
	@scripts/setup lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: ## speed, memory and the effect on other I/O, beside peers; needs root and a quiet machine
	@scripts/setup test bench
	$(PYTHON) -m tests.bench $(ARGS)

deb: ## the Debian package, in dist/
	@scripts/setup deb
	packaging/build-deb

image: ## the container image `scrubd`, by podman or docker; BASE=bootstrap needs no registry
	packaging/container/build

clean: ## remove the venvs and what was built
	rm -rf .venv .venv-newest build dist *.egg-info
