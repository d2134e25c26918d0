PYTHON ?= python3
VENV := .venv
INSTALLED := $(VENV)/.installed
ROS2 := .venv-ros2
JOBS ?= 2
# Whole files go to one process, so that their tests share the drives that they render.
PYTEST := $(VENV)/bin/pytest --numprocesses $(JOBS) --dist loadfile
# pip would spend most of its time on bytecode that nothing imports, so it is written on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-install lint accuracy benchmark kernels ros2

demo: $(INSTALLED)
	$(VENV)/bin/robot-runtime demo

test: kernels
	$(PYTEST) -m 'not long'

test-long: kernels
	$(PYTEST) -m long --durations 20

test-install:
	$(PYTHON) tools/check_install.py

lint: $(INSTALLED)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

accuracy: $(INSTALLED)
	$(VENV)/bin/python tools/accuracy.py

benchmark: $(INSTALLED)
	$(VENV)/bin/python tools/benchmark.py

kernels: $(INSTALLED)
	$(VENV)/bin/python tools/compile_kernels.py

ros2: $(ROS2)/.installed

$(ROS2)/.installed: tests/ros_node/requirements.txt drivers/ros/setup.py tools/ros_environment.py
	$(PYTHON) tools/ros_environment.py $(ROS2)
	touch $@

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@
