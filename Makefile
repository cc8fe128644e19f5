PYTHON ?= python3
WORKERS ?= 2
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 TF_NUM_INTRAOP_THREADS=1 TF_NUM_INTEROP_THREADS=1
# tflite-runtime has wheels only for Linux and Python 3.11. Elsewhere its tests are skipped.
HAS_SECOND_RUNTIME := $(shell $(PYTHON) -c 'import sys; print(sys.platform == "linux" and sys.version_info[:2] == (3, 11))')

.PHONY: help demo test lint board-venv test-arm constraints

help:
	@echo "make demo         install into .venv, then train, export and benchmark a model"
	@echo "make test         ruff, mypy, import-linter, deno lint and the tests"
	@echo "make lint         the same without the tests"
	@echo "make test-arm     a Raspberry Pi's install and the C detector, under QEMU. Needs Debian with"
	@echo "                  qemu-user-static, qemu-system-arm, gcc-arm-none-eabi, libnewlib-arm-none-eabi and cmake"
	@echo "make constraints  pin the versions that are in .venv"

demo: .venv/.has-train
	$(BIN)/seizure-tf demo

test: lint $(if $(filter True,$(HAS_SECOND_RUNTIME)),board-venv)
	$(ONE_THREAD) $(BIN)/python -m pytest -n $(WORKERS) --dist loadscope $(PYTEST_ARGS)

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	DENO_NO_UPDATE_CHECK=1 $(BIN)/deno lint
	DENO_NO_UPDATE_CHECK=1 $(BIN)/deno fmt --check

test-arm: .venv/.has-dev
	bash tests/boards/build_arm_system.sh arm64
	bash tests/boards/build_arm_system.sh armhf
	$(ONE_THREAD) $(BIN)/python -m pytest -m boards tests/boards tests/export/micro --timeout 0 -rP $(PYTEST_ARGS)

constraints:
	{ echo "# The versions that the tests pass with. Written by \`make constraints\`."; \
	  $(BIN)/python -m tests.boards.requirements pins; } > constraints.txt.part
	mv constraints.txt.part constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "seizure-tf needs Python 3.11 to 3.14. Name one, as in: make demo PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -f $@; exit 1; }

.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e ".[$*]"
	touch $@

# What a 32-bit Pi installs, on this machine: tflite-runtime 2.14, NumPy 1 and no TensorFlow.
board-venv: .venv-board/.ready

.venv-board/.ready: .venv/.has-dev
	$(PYTHON) -m venv --clear .venv-board
	$(BIN)/python -m tests.boards.requirements bookworm-32 > .venv-board/requirements.txt
	grep -v '^numpy==' constraints.txt > .venv-board/constraints.txt
	.venv-board/bin/python -m pip install --disable-pip-version-check -c .venv-board/constraints.txt -r .venv-board/requirements.txt
	touch $@
