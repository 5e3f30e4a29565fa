PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# The package installs these folders inside dremnet/. Editors and mypy need to find them there.
LINKS := dremnet/coordinator dremnet/node dremnet/topologies

# Libraries are compiled as they are first used, which is quicker than compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint bench soak clean

demo test test-all lint bench soak: | $(LINKS)

demo: $(VENV)/.base
	$(BIN)/dremnet run example1

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadgroup -m 'not lengthy'

test-all: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadgroup

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.soak
	$(BIN)/python -m benchmarks.soak_replay

clean:
	rm -rf $(VENV) $(LINKS) build dist *.egg-info

# Nothing that runs needs them, so a file system without links is no failure.
$(LINKS):
	-@ln -s ../$(@F) $@

$(VENV)/.base $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable '.$(filter-out [base],[$*])'
	touch $@
