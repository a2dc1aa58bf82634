PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The environment has ROS 2 from wheels, which must not mix with a sourced installation.
unexport PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH LD_LIBRARY_PATH
# The matrices are small, and a second BLAS thread would only spin on another test's core.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo ros-demo test test-long fuzz kernels test-offline test-ros test-python310 test-kilted lint format docs peers benchmark scorecard

demo: $(VENV)/.base
	$(BIN)/gptr demo --out out/demo

ros-demo: $(VENV)/.ros
	scripts/ros_demo.sh $(BIN)

# ROS tests run at real speed. The other tests get the processor time that they leave, and the heaviest run alone.
test:
	$(MAKE) --jobs 2 --output-sync lint test-python310 $(VENV)/.kilted
	$(MAKE) --jobs 2 $(VENV)/.interfaces kernels
	$(MAKE) --jobs 2 --output-sync test-offline test-ros
	$(BIN)/pytest -m "alone and not long"

kernels:
	$(BIN)/gptr warmup

test-offline:
	nice -n 19 $(BIN)/pytest -m "not ros and not long" --numprocesses 2

test-long: $(VENV)/.interfaces kernels
	$(BIN)/pytest -m "long and not ros" --numprocesses 2
	$(BIN)/pytest -m "long and ros"

FUZZ_SECONDS ?= 300

fuzz: $(VENV)/.dev
	$(BIN)/python test/fuzz.py --seconds $(FUZZ_SECONDS)

test-ros:
	$(BIN)/pytest -m "ros and not alone and not long"
	$(MAKE) test-kilted

# Humble's Python, and the NumPy that ROS is built for.
test-python310: $(VENV)/.python310
	$(VENV)/python310/bin/python -m pytest -p no:cacheprovider test/portable.py

# It has the Python and the Numba of the other tests, and so shares their compiled kernels.
test-kilted: $(VENV)/.kilted
	$(VENV)/kilted/bin/pytest test/nodes/test_lidar_node.py::test_every_output_with_no_parameters

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict

format: $(VENV)/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

docs: $(VENV)/.dev
	$(BIN)/python scripts/settings_page.py > docs/settings.md
	$(BIN)/python scripts/reference_page.py > docs/reference.md
	$(BIN)/mkdocs build --strict

scorecard: $(VENV)/.base
	$(BIN)/gptr warmup
	$(BIN)/python benchmarks/scorecard.py

peers: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[peers]"
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/scorecard_peers.py

benchmark: $(VENV)/.interfaces
	$(BIN)/pip install --quiet --editable ".[open3d]"
	$(BIN)/python benchmarks/factors.py
	$(BIN)/python benchmarks/lidar.py
	$(BIN)/python benchmarks/loops.py
	$(BIN)/python benchmarks/maps.py
	$(BIN)/python benchmarks/several_lidars.py
	$(BIN)/python benchmarks/uwb.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/cameras.py
	$(BIN)/python benchmarks/registration.py
	$(BIN)/python benchmarks/length.py
	$(BIN)/python benchmarks/batch.py
	$(BIN)/python benchmarks/steering.py
	$(BIN)/python benchmarks/steering.py 60
	$(BIN)/python benchmarks/live.py
	$(BIN)/python benchmarks/live.py --one-core

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.ros: setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[ros]"
	@touch $@

$(VENV)/.dev: setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev,ros]"
	@touch $@

$(VENV)/.interfaces: test/ros/requirements.txt test/ros/build_interfaces.py | $(VENV)/.dev
	$(BIN)/pip install --quiet --requirement test/ros/requirements.txt
	$(BIN)/python test/ros/build_interfaces.py > $(VENV)/interfaces.log 2>&1 \
		|| { cat $(VENV)/interfaces.log; false; }
	@touch $@

# uv makes the two further environments in seconds, where pip would take a minute each.
UV := $(VENV)/uv/bin/uv --native-tls --quiet

$(VENV)/uv/bin/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet --target $(VENV)/uv uv

$(VENV)/.python310: setup.py | $(VENV)/uv/bin/uv
	python=$$(scripts/find_python.sh 3.10 $(VENV)) && $(UV) venv --clear --python "$$python" $(VENV)/python310
	$(BIN)/python scripts/prepare_workspace.py --list \
		| $(UV) pip install --python $(VENV)/python310 --requirement - "numpy<2" hypothesis pytest
	@touch $@

$(VENV)/.kilted: $(VENV)/.dev | $(VENV)/uv/bin/uv
	$(UV) venv --clear --python $(BIN)/python $(VENV)/kilted
	$(BIN)/pip freeze | grep -E '^(numba|numpy)==' | $(UV) pip install --python $(VENV)/kilted \
		--requirement - --requirement test/ros/kilted.txt --editable .
	@touch $@
