PYTHON ?= python3
BIN := .venv/bin
# Without these a few tests are skipped, so only CI installs them.
TEST_TOOLS := kcat chromium prometheus promtool docker-compose openssl git postgresql amtool \
	systemd-analyze

.PHONY: demo test quick lint bench paper schemas

demo: .venv/.has-base
	@sh deploy/need.sh java mvn
	@$(BIN)/safemargin demo $(ARGS)

test: .venv/.has-test
	@sh deploy/need.sh java mvn $(if $(filter true,$(CI)),$(TEST_TOOLS))
	@$(BIN)/safemargin compile
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

quick: .venv/.has-test
	@$(BIN)/safemargin compile
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.has-bench
	@sh deploy/need.sh java mvn
	$(BIN)/python -m benchmarks $(ARGS)

paper: .venv/.has-bench
	$(BIN)/python -m benchmarks.paper

schemas: .venv/.has-test
	$(BIN)/python -m schemas.generate

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "safemargin needs Python 3.11 or later: make PYTHON=python3.12 ..."; exit 1; }
	@PYTHON=$(PYTHON) sh deploy/need.sh venv
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv (once)."
	@$(BIN)/pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
