PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The environment has ROS 2 from wheels, which must not mix with a sourced installation.
unexport PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH LD_LIBRARY_PATH

.PHONY: demo ros-demo test kernels test-offline test-uwb-node lint format docs peers benchmark scorecard

demo: $(VENV)/.base
	$(BIN)/gptr demo --out out/demo

ros-demo: $(VENV)/.ros
	scripts/ros_demo.sh $(BIN)

# ROS tests run at real speed, and want the machine to themselves. Only UWB's are light enough to share it.
test: lint
	$(MAKE) --jobs 2 $(VENV)/.interfaces kernels
	$(MAKE) --jobs 2 --output-sync test-offline test-uwb-node
	$(BIN)/pytest -m ros --ignore test/nodes/test_uwb_node.py

kernels:
	$(BIN)/gptr warmup

test-offline:
	nice -n 19 $(BIN)/pytest -m "not ros" --numprocesses 2

test-uwb-node:
	$(BIN)/pytest test/nodes/test_uwb_node.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

docs: $(VENV)/.base
	$(BIN)/python scripts/settings_page.py > docs/settings.md

scorecard: $(VENV)/.base
	$(BIN)/gptr warmup
	$(BIN)/python benchmarks/scorecard.py

peers: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[peers]"
	$(BIN)/python benchmarks/peers.py

benchmark: $(VENV)/.interfaces
	$(BIN)/pip install --quiet --editable ".[open3d]"
	$(BIN)/python benchmarks/factors.py
	$(BIN)/python benchmarks/lidar.py
	$(BIN)/python benchmarks/maps.py
	$(BIN)/python benchmarks/several_lidars.py
	$(BIN)/python benchmarks/uwb.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/cameras.py
	$(BIN)/python benchmarks/registration.py
	$(BIN)/python benchmarks/length.py
	$(BIN)/python benchmarks/batch.py
	$(BIN)/python benchmarks/live.py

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
