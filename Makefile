# Variables reach commands through the environment, so no shell reads a path as code.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
override DATA := $(value DATA)
override ARGS := $(value ARGS)
override RUN := $(value RUN)
override IMAGES := $(value IMAGES)
export DATA ARGS TABLE PROFILE RUNS SMOOTH METRIC RUN IMAGES

# ARGS is split like a command line, with quotes but with no expansion.
SPLIT := import os, shlex, sys; from alsh.cli import main; sys.exit(main(sys.argv[1:] + shlex.split(os.environ["ARGS"])))
ALSH := set -f; $(BIN)/python -c '$(SPLIT)'
# An experiment file may choose the profile, so the default is left to the config.
CHOSEN := $${PROFILE:+"profile=$$PROFILE"}
SETTINGS := $(CHOSEN) $${DATA:+"--data=$$DATA"}
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
DEFAULT_SWEEP := selector=vote selector.keep=0.4,0.6,0.8 selector.bits=4,6

.PHONY: help install install-peers test test-all lint reproduce-table train runs evaluate predict sweep search plot-loss studies bench report notebooks

help: ## Show this list
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-16s %s\n", $$1, $$2 }' Makefile
	@echo
	@echo '  TABLE=5.4            one table, figure or study; the default is Tables 5.1 to 5.5'
	@echo '  PROFILE=cpu          quick (the default), cpu, pretrained, long or thesis'
	@echo '  DATA=dir             the data set'"'"'s folder, its parent, or its archive'
	@echo '  ARGS="seed=1"        Hydra overrides and flags'
	@echo '  RUNS="a b" SMOOTH=.8 METRIC=all for plot-loss'
	@echo '  RUN=a IMAGES=dir     for evaluate and predict'
	@echo '  TORCH_INDEX=url      where to get torch; see docs/install.md for a CPU-only build'

$(VENV)/.installed: pyproject.toml setup.py $(wildcard alsh/csrc/*/*)
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "alsh needs Python 3.11 or later; try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --upgrade pip
	$(if $(TORCH_INDEX),$(BIN)/pip install --index-url "$$TORCH_INDEX" torch torchvision)
	$(BIN)/pip install -e ".[dev]"
	@touch $@

install: $(VENV)/.installed ## Make the environment in .venv; the other targets do this as needed

install-peers: install ## Add ONNX Runtime, OpenVINO, ncnn, Faiss, timm and transformers
	$(BIN)/pip install -e ".[peers]"

test: install ## Run the quick tests; they need no network and no data
	$(PYTEST) -m "not slow"

test-all: install ## Run the slow tests too
	$(PYTEST)

lint: install ## Run ruff and mypy, and check the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

reproduce-table: install ## Measure and print tables, into results/PROFILE
	@$(ALSH) reproduce $$TABLE $(SETTINGS)

studies: install ## List the studies that TABLE can name
	@$(ALSH) studies

train: install ## Train one model, then replace its layers and retrain
	@$(ALSH) train $(SETTINGS)

runs: install ## List the stored runs
	@$(ALSH) runs

evaluate: install ## Score RUN on its test split, or on the class folders in DATA
	@$(ALSH) evaluate $${RUN:+"$$RUN"} $${DATA:+"--data=$$DATA"}

predict: install ## Name the class of each image in IMAGES, a file or a folder, with RUN
	@$(ALSH) predict $${RUN:+"$$RUN"} $${IMAGES:+"$$IMAGES"}

sweep: install ## Train every combination in ARGS, as in ARGS="selector.bits=4,5,6", and rank them
	@$(ALSH) sweep $(SETTINGS) $(if $(ARGS),,$(DEFAULT_SWEEP))

search: install ## Let Optuna choose the settings
	@$(ALSH) search $(SETTINGS)

plot-loss: install ## Plot the training loss of the latest run, or of RUNS, which may be a sweep
	@$(ALSH) plot-loss $$RUNS $(CHOSEN) $${SMOOTH:+"--smooth=$$SMOOTH"} $${METRIC:+"--metric=$$METRIC"}

bench: install ## Time the optimized models against PyTorch and other runtimes
	@$(ALSH) bench $(SETTINGS)

report: install ## Rebuild every table and figure from its records, and results/README.md
	@$(ALSH) report $(CHOSEN)

notebooks: install ## Run the notebooks, and store their outputs in them
	$(BIN)/python .ci/run_notebooks.py
