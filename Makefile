# Every target makes the environment it needs in .venv. `make help` lists them.
PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN := $(abspath $(VENV))/bin
JOBS ?= $(shell "$(BIN)/python" -c "import joblib; print(min(joblib.cpu_count(), 8))")

# Kernels and subprocesses must find this environment's programs first.
export PATH := $(BIN):$(PATH)
# Tests run one process a core, so each process gets one thread.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1

.PHONY: help demo lab handouts docs export notebook figure clean
.PHONY: test lint check-export test-notebooks test-python test-browser test-install test-lowest
# Two pips must not write to one environment at once.
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-15s %s\n", $$1, $$2}' Makefile

demo: $(VENV)/.with-core ## Analyse the built-in flights data; the results go to demo/
	"$(BIN)/quantletqfr" demo --out demo --force

lab: $(VENV)/.with-lab ## Open the course in JupyterLab
	"$(BIN)/jupyter" lab --allow-root --ServerApp.root_dir=. nbs/index.ipynb $(ARGS)

handouts: $(VENV)/.with-lab ## Write the course without its solutions to handouts/
	"$(BIN)/python" scripts/handouts.py $(ARGS)

docs: $(VENV)/.with-docs ## Build the site in site/, from the outputs saved in the notebooks
	rm -rf site build/docs
	"$(BIN)/sphinx-build" --quiet --fail-on-warning --jobs $(JOBS) --conf-dir docs --doctree-dir build/docs/trees . build/docs/html
	mv build/docs/html site
	@echo "Open site/index.html"

export: $(VENV)/.with-test ## Format the notebooks and write the package from them
	"$(BIN)/ruff" format --quiet nbs
	"$(BIN)/nbdev-export"

notebook: export ## Export, then re-execute and clean one notebook: make notebook NB=nbs/index.ipynb
	$(ONE_THREAD) "$(BIN)/python" scripts/refresh_notebook.py $(NB)

figure: $(VENV)/.with-core ## Remake the README's figure
	"$(BIN)/python" scripts/readme_figure.py

test: lint check-export test-notebooks test-python ## Run every check that needs no browser

lint: $(VENV)/.with-test ## Check style and types
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

check-export: $(VENV)/.with-test ## Check that the package is what the notebooks export
	"$(BIN)/python" scripts/check_export.py

test-notebooks: $(VENV)/.with-test ## Run the notebooks and their solutions, without saving them
	"$(BIN)/python" scripts/solutions.py
	$(ONE_THREAD) "$(BIN)/nbdev-test" build/solved --n-workers $(JOBS)

test-python: $(VENV)/.with-test ## Run tests/ and the docstring examples
	$(ONE_THREAD) "$(BIN)/pytest" --numprocesses $(JOBS) --dist worksteal $(ARGS)

test-browser: $(VENV)/.with-test $(VENV)/.with-browser ## Check the widgets, the report and the built site in Chromium
	@command -v chromium >/dev/null || { echo "No chromium on PATH. On Debian: apt-get install chromium" >&2; exit 1; }
	$(ONE_THREAD) "$(BIN)/pytest" -m browser --numprocesses $(JOBS) --maxprocesses 2 --dist loadfile tests $(ARGS)

test-install: $(VENV)/.with-test ## Run the demo outside the checkout, from a wheel and from a git URL
	bash scripts/check_install.sh "$(BIN)/python"

test-lowest: ## Run tests/ at the lowest versions that settings.ini allows, in an environment of its own
	mkdir -p "$(LOWEST)"
	grep -oE '[A-Za-z0-9_-]+(\[[a-z,]+\])?>=[0-9.]+' settings.ini | sed -E 's/(\[.*\])?>=/==/' > "$(LOWEST)/pins.txt"
	$(MAKE) test-python VENV="$(LOWEST)" PINS="--constraint $(LOWEST)/pins.txt"

clean: ## Remove the built site, the demo's results and the tools' caches
	rm -rf build dist site demo .mypy_cache .ruff_cache .pytest_cache .hypothesis

$(VENV)/.created:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Python 3.11 or later is needed. Name one: make PYTHON=python3.12')"
	$(PYTHON) -m venv "$(VENV)"
	@touch $@

# One stamp for each extra of settings.ini; "core" is the package alone.
$(VENV)/.with-%: settings.ini setup.py $(VENV)/.created
	@echo "Installing the $* requirements in $(VENV). The first time takes a few minutes."
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check $(PINS) --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
