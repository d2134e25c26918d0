PYTHON ?= python3
VENV := .venv
INSTALLED := $(VENV)/.installed
KERNELS := $(VENV)/.kernels

.PHONY: demo test lint accuracy benchmark

demo: $(KERNELS)
	$(VENV)/bin/robot-runtime demo

test: $(KERNELS)
	$(VENV)/bin/pytest

lint: $(INSTALLED)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

accuracy: $(KERNELS)
	$(VENV)/bin/python tools/accuracy.py

benchmark: $(KERNELS)
	$(VENV)/bin/python tools/benchmark.py

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

# numba misses an edit to a kernel that a cached kernel calls from another file.
$(KERNELS): $(INSTALLED) robot_runtime/compiled.py robot_runtime/lanes.py $(shell grep -rlE --include='*.py' '^@(\w*kernel|inlined|borrowing|spliced)' robot_runtime)
	find robot_runtime -name '*.nb[ic]' -delete
	touch $@
