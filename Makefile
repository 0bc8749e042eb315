PYTHON ?= python3
VENV ?= .venv
PROFILE ?= auto
STORE ?= runs
export PATH := $(abspath $(VENV))/bin:$(PATH)
export GOMP_SPINCOUNT ?= 3000

COBRA = python -c "from cobra.experiments.commands import main; main()"
WITHIN = $(if $(BUDGET),-p budget $(BUDGET))
LAB_SETTINGS = $(VENV)/share/jupyter/lab/settings/overrides.d

.PHONY: run lab test test-slurm export paper cells ledger figures docs check-device test-floor

run: $(VENV)/.notebooks  ## The paper's central result: vanilla against COBRA on Colored MNIST
	@$(COBRA) notebooks table1 --output out.ipynb -p datasets cmnist-fg -p backbones dm -p ipc 10 \
		-p objectives vanilla,balanced,cobra -p profile fast -p out_dir runs/demo $(WITHIN) $(ARGS)
	@echo "The executed notebook is out.ipynb. Open it with: make lab"

lab: $(VENV)/.notebooks  ## Open the notebooks. The setting shows the guide's pages rendered
	@mkdir -p $(LAB_SETTINGS)
	@echo '{"@jupyterlab/docmanager-extension:plugin": {"defaultViewers": {"markdown": "Markdown Preview"}}}' > $(LAB_SETTINGS)/cobra.json
	jupyter lab nbs/index.ipynb --notebook-dir . $(ARGS)

test: $(VENV)/.test  ## Everything that CI checks; tests/test_project.py holds the export check
	ruff check .
	ruff format --check .
	mypy
	OMP_NUM_THREADS=1 COBRA_PROGRESS=off pytest -n 2 --dist worksteal

test-slurm: $(VENV)/.test  ## Against a real one-node SLURM; needs root, slurm-wlm and munge
	OMP_NUM_THREADS=1 COBRA_PROGRESS=off pytest tests/slurm

test-floor:  ## The tests on the oldest PyTorch that we support, in an environment of their own
	$(PYTHON) -m venv .venv-floor
	.venv-floor/bin/pip install torch==2.11.0 torchvision==0.26.0 -e ".[notebooks,slurm,test,docs]"
	PATH="$(CURDIR)/.venv-floor/bin:$$PATH" OMP_NUM_THREADS=1 COBRA_PROGRESS=off pytest -n 2 --dist worksteal

check-device: $(VENV)/.notebooks  ## Compare this machine's GPU with its CPU, and time it
	@$(COBRA) notebooks check_device $(ARGS)

paper: $(VENV)/.notebooks  ## Every table and figure, and the scoreboard. A failure does not stop the others
	@$(COBRA) notebooks $(PAPER) -p profile $(PROFILE) $(WITHIN) $(ARGS)

cells: $(VENV)/.notebooks  ## Run the paper's cells that the ledger lacks, and add them
	@$(COBRA) cells -p store $(STORE) $(WITHIN)

ledger: $(VENV)/.notebooks  ## Add the finished runs of STORE to the ledger
	@$(COBRA) ledger -p store $(STORE)

figures: $(VENV)/.notebooks  ## Redraw paper_figures/ from the ledger
	@$(COBRA) figures

docs: $(VENV)/.docs  ## The manual, from the stored outputs. It needs no server and no network
	NO_MKDOCS_2_WARNING=1 mkdocs build --quiet
	@echo "Open site/index.html"

export: $(VENV)/.notebooks  ## Write cobra/ from nbs/lib/
	nbdev-export

$(VENV)/.notebooks: settings.ini
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install -e ".[notebooks]"
	touch $@

$(VENV)/.docs: settings.ini
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install -e ".[docs]"
	touch $@

$(VENV)/.test: settings.ini
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install -e ".[notebooks,slurm,test,docs]"
	touch $@ $(VENV)/.notebooks $(VENV)/.docs
