PYTHON ?= python3
VENV ?= .venv
PROFILE ?= auto
export PATH := $(abspath $(VENV))/bin:$(PATH)

PAPERMILL = COBRA_PROGRESS=text papermill --no-progress-bar --log-level ERROR --stdout-file - --stderr-file -
LAB_SETTINGS = $(VENV)/share/jupyter/lab/settings/overrides.d
PAPER = $(foreach n,1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19,table$(n)) figure1 figure2 figure3 figure4 attribution scoreboard

.PHONY: run lab test test-slurm export paper

run: $(VENV)/.notebooks  ## The paper's central result: vanilla against COBRA on Colored MNIST
	@$(PAPERMILL) nbs/table1.ipynb out.ipynb \
		-p datasets cmnist-fg -p backbones dm -p ipc 10 -p objectives vanilla,cobra -p runs 1 \
		-p profile fast -p out_dir runs/demo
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

paper: $(VENV)/.notebooks  ## Every table and figure, and the scoreboard. A failure does not stop the others
	@mkdir -p runs/notebooks; failed=; \
	for name in $(PAPER); do \
		$(PAPERMILL) nbs/$$name.ipynb runs/notebooks/$$name.ipynb -p profile $(PROFILE) $(ARGS) || failed="$$failed $$name"; \
	done; \
	test -z "$$failed" || { echo "Failed:$$failed"; exit 1; }

export: $(VENV)/.notebooks  ## Write cobra/ from nbs/lib/
	nbdev-export

$(VENV)/.notebooks: settings.ini
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install -e ".[notebooks]"
	touch $@

$(VENV)/.test: settings.ini
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install -e ".[notebooks,slurm,test]"
	touch $@ $(VENV)/.notebooks
