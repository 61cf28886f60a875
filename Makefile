PYTHON ?= python3
MOUNT ?= $(HOME)/roamfs
BIN := .venv/bin
SOURCE := actors experiments fuse_frontend ops storage

.PHONY: up down test lint install system-packages

# Pass flags of `roamfs up` in FLAGS, such as FLAGS="--listen 0.0.0.0:7700".
up: install
	@$(BIN)/roamfs up "$(MOUNT)" $(FLAGS)
	@echo "The roamfs command is $(abspath $(BIN))/roamfs; '. $(BIN)/activate' puts it on your PATH."

down:
	@$(BIN)/roamfs unmount "$(MOUNT)"

test: NEEDS := test
# The tests start hundreds of processes, which would each compile the source if PYTHONDONTWRITEBYTECODE is set.
test: lint
	$(BIN)/python -m compileall -q $(SOURCE)
	$(BIN)/pytest -q -n 3 --dist loadfile --no-loadscope-reorder

lint: .venv/has-test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check -q .
	@mkdir -p build/typing/roamfs
	@for folder in $(SOURCE); do ln -sfn ../../../$$folder build/typing/roamfs/$$folder; done
	MYPYPATH=build/typing $(BIN)/mypy -p roamfs

install: .venv/has-roamfs

system-packages:
	@sh ops/system-packages.sh "$(PYTHON)" $(NEEDS)

.venv/has-roamfs: pyproject.toml constraints.txt | system-packages
	test -x $(BIN)/pip || "$(PYTHON)" -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e .
	@touch $@

.venv/has-test-tools: .venv/has-roamfs
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e '.[test]'
	@touch $@
