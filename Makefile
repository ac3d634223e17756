# Every target sets up .venv for itself. It needs Python 3.11 or later and a C++ compiler.

PYTHON ?= python3
BOARD ?= icebreaker
ARGS ?=

BIN := .venv/bin
INSTALLED := .venv/.installed
TOOLS := .venv/.tools
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable
# Jobs run one to a core already, so NumPy's own threads would only contend.
export OMP_NUM_THREADS ?= 1

.PHONY: sim bitstream program test test-all lint docs figures bench clean

sim: $(INSTALLED)
	$(BIN)/arraycal simulate --length 127 --elements 50 --snr-db 30 --gain-spread-db 3 \
		--capture both --brief --plot build/sim.png $(ARGS)

bitstream: $(INSTALLED)
	$(BIN)/arraycal build --board $(BOARD) --out build/$(BOARD) $(ARGS)

program: $(INSTALLED)
	$(BIN)/arraycal program --board $(BOARD) --out build/$(BOARD) $(ARGS)

figures: $(INSTALLED)
	$(BIN)/arraycal figures --out build/figures $(ARGS)

test: $(TOOLS)
	$(BIN)/pytest -n auto --dist loadfile $(ARGS)

test-all: $(TOOLS)
	$(BIN)/pytest -n auto --dist loadfile -m "" $(ARGS)

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A warning is an error, and so is a link that leads nowhere.
docs: $(TOOLS)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@echo "The manual is build/docs/index.html"

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.reception
	$(BIN)/python -m benchmarks.recording
	$(BIN)/python -m benchmarks.service
	$(BIN)/python -m benchmarks.monitor
	$(BIN)/python -m benchmarks.hold
	$(BIN)/python -m benchmarks.engines
	$(BIN)/python -m benchmarks.generators

clean:
	rm -rf build

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

$(TOOLS): $(INSTALLED)
	$(INSTALL) '.[test,lint,docs]'
	touch $@
