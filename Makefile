PYTHON ?= python3
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
SITE := $(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site

.PHONY: demo test checks compiled bench docs system-packages

demo: .venv/installed
	$(BIN)/testbed run

test: .venv/installed-dev system-packages
	$(MAKE) --no-print-directory --jobs 2 checks compiled
	$(BIN)/pytest -n 2 --dist loadfile

checks: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(SITE)

# The tests start hundreds of processes, which would each compile for themselves.
compiled: .venv/installed-dev
	$(BIN)/python -m compileall -q benchmarks drivers dsp sim_backend testbed
	$(BIN)/testbed run lab --frames 1 >/dev/null

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed $(if $(DATA),--data "$(DATA)")

docs: .venv/installed-docs
	$(BIN)/python -m docs.generate
	$(SITE)
	@echo "Open build/site/index.html"

# For the tests: libiio for the Plutos, libuhd and a compiler for the emulated USRP, network tools, and a browser.
system-packages:
	@missing=""; \
	$(PYTHON) -c 'import ctypes.util, sys; sys.exit(not ctypes.util.find_library("iio"))' || missing="libiio0"; \
	command -v g++ >/dev/null || missing="$$missing g++"; \
	echo '#include <uhd.h>' | g++ -E -x c++ - >/dev/null 2>&1 || missing="$$missing libuhd-dev"; \
	echo '#include <boost/version.hpp>' | g++ -E -x c++ - >/dev/null 2>&1 || missing="$$missing libboost-dev"; \
	command -v iperf3 >/dev/null || missing="$$missing iperf3"; \
	command -v ping >/dev/null || missing="$$missing iputils-ping"; \
	command -v ip >/dev/null || missing="$$missing iproute2"; \
	command -v chromedriver >/dev/null || missing="$$missing chromium chromium-driver"; \
	if [ -z "$$missing" ]; then :; \
	elif command -v apt-get >/dev/null; then \
		$(SUDO) apt-get update -qq && \
		$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $$missing; \
	else echo "Install $$missing with your package manager; the tests that need them skip outside CI."; fi

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed .venv/installed-docs
