PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
TYPED := build/typed

# Libraries are compiled as they are first used, which is quicker than compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint bench soak clean

demo: $(VENV)/.base
	$(BIN)/dremnet run example1

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadgroup -m 'not lengthy'

test-all: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadgroup

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@# mypy does not know package-dir, so it gets a tree of links that is laid out as installed.
	@rm -rf $(TYPED)/dremnet $(TYPED)/benchmarks && mkdir -p $(TYPED)/dremnet
	@ln -s $(abspath $(wildcard dremnet/*) coordinator node topologies) $(TYPED)/dremnet
	@ln -s $(abspath benchmarks) $(TYPED)
	cd $(TYPED) && $(abspath $(BIN))/mypy --config-file $(abspath pyproject.toml)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.soak
	$(BIN)/python -m benchmarks.soak_replay

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.base $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable '.$(filter-out [base],[$*])'
	touch $@
