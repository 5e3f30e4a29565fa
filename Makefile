PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# The package installs these folders inside dremnet/. Editors and mypy need to find them there.
LINKS := dremnet/coordinator dremnet/node dremnet/topologies
# `test-all` takes these programs, and the newest Python, from conda-forge.
TOOLS := docker-compose etcd kubernetes-client kubernetes-server
CONDA ?= micromamba
# The tests that lean most on libraries and on Python itself.
SLICE := tests/unit/node tests/unit/coordinator/scenario tests/unit/topologies \
	tests/unit/display/test_report.py tests/integration/data/test_fit.py \
	$(patsubst %,tests/integration/commands/test_%.py,released_results simulate stored_formats view)
PYTEST := pytest -n 3 --dist loadgroup

# Libraries are compiled as they are first used, which is quicker than compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-lowest test-newest lint bench soak constraints clean

demo test test-all lint bench soak: | $(LINKS)

demo: $(VENV)/.base
	$(BIN)/dremnet run example1

test: $(VENV)/.dev
	$(BIN)/$(PYTEST) -m 'not lengthy'

test-all: $(VENV)/.dev $(VENV)/.tools test-lowest test-newest
	PATH="$(CURDIR)/$(VENV)/tools/bin:$$PATH" $(BIN)/$(PYTEST)

# Old libraries use what their own newer dependencies deprecate.
test-lowest: PYTEST += -W ignore::DeprecationWarning
test-lowest test-newest: test-%: $(VENV)/.%
	$(VENV)/$*/bin/$(PYTEST) -m 'not lengthy' $(SLICE)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.soak
	$(BIN)/python -m benchmarks.soak --sync clock
	$(BIN)/python -m benchmarks.soak_replay
	$(BIN)/python -m benchmarks.soak_replay --sync clock

# Pins the newest versions that go together. Run the tests before you commit the file.
constraints:
	$(PYTHON) -m venv --clear $(VENV)/pins
	$(VENV)/pins/bin/pip install --quiet --no-compile --editable '.[dev]'
	echo '# The versions that `make test` installs. `make constraints` writes this file.' > constraints.txt
	$(VENV)/pins/bin/pip list --format freeze --exclude dremnet --exclude pip >> constraints.txt

clean:
	rm -rf $(VENV) $(LINKS) build dist *.egg-info

# Nothing that runs needs them, so a file system without links is no failure.
# With -n, a second make at the same time cannot put a link inside the linked folder.
$(LINKS):
	-@ln -sfn ../$(@F) $@

$(VENV)/.base $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile -c constraints.txt --editable '.$(filter-out [base],[$*])'
	touch $@

$(VENV)/.tools: | $(VENV)/.dev
	$(CONDA) create --quiet --yes --channel conda-forge --prefix $(CURDIR)/$(VENV)/tools $(TOOLS)
	touch $@

# Each library at the very version that pyproject.toml names as its least.
$(VENV)/.lowest: pyproject.toml
	$(PYTHON) -m venv $(VENV)/lowest
	sed -n 's/.*"\([a-z][a-z-]*\)>=\([0-9.]*\)".*/\1==\2/p' $< > $(VENV)/lowest/versions.txt
	$(VENV)/lowest/bin/pip install --quiet --no-compile -c $(VENV)/lowest/versions.txt -e '.[test]'
	touch $@

$(VENV)/.newest: pyproject.toml
	$(CONDA) create --quiet --yes --channel conda-forge --prefix $(CURDIR)/$(VENV)/newest python pip
	$(VENV)/newest/bin/pip install --quiet --root-user-action ignore --no-compile -e '.[test]'
	touch $@
