# Needs make and the Python version in .python-version. The targets make their own virtual environments.
PYTHON_VERSION := $(shell cat .python-version)
IS_SUITABLE = -c 'import sys; sys.exit(not sys.version.startswith("$(PYTHON_VERSION)."))' 2>/dev/null
PYTHON ?= $(shell for name in python$(PYTHON_VERSION) python3 python; do \
	$$name $(IS_SUITABLE) && echo $$name && break; done)
REQUIRE_PYTHON = $(if $(PYTHON),,$(error Install Python $(PYTHON_VERSION), or name it: make PYTHON=/path/to/python))

.PHONY: demo kernels test test-quick lint constraints clean

demo: .venv-demo/installed
	@.venv-demo/bin/zoneflow demo $(ARGS)

# This import compiles every kernel, which each of pytest's processes would otherwise do.
kernels: .venv-test/installed
	@.venv-test/bin/python -c 'import gc; gc.disable(); import service.cli.preload'

# Many tests wait for servers, so three processes keep two cores busy. tests/conftest.py sets the order.
PARALLEL = -n 3 --dist loadfile --no-loadscope-reorder

# The models, the planner and the service's main routes. None needs a server or a browser.
QUICK = tests/building_models tests/solver/planning tests/solver/admm tests/test_python_api.py \
	$(addprefix tests/service/,admin alerts auth buildings controls core forecasts \
		measurements monitoring plans setpoints)

# Only the tests of a second BACnet stack need node_modules. They are skipped if it cannot be installed.
test: kernels
	-@$(MAKE) --silent node_modules/installed
	.venv-test/bin/python -m pytest $(PARALLEL) $(ARGS)

test-quick: kernels
	.venv-test/bin/python -m pytest $(PARALLEL) $(QUICK) \
		-k 'not (postgres or against_ipopt or first_import)' $(ARGS)

lint: .venv-test/installed node_modules/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports
	node_modules/.bin/biome ci --error-on-warnings
	node_modules/.bin/tsc --project .
	node_modules/.bin/tsc --project tests

# Pins the latest release of each library that the others allow.
constraints:
	$(REQUIRE_PYTHON)
	$(PYTHON) -m venv --clear .venv-latest
	.venv-latest/bin/pip install --quiet --no-compile --editable ".[test,lint]"
	sed -i.old '/^[^#]/d' constraints.txt
	.venv-latest/bin/pip freeze --exclude-editable | grep -vE '^(tzdata|certifi)=' >>constraints.txt
	rm -rf .venv-latest constraints.txt.old

clean:
	rm -rf .venv-demo .venv-test build dist node_modules

node_modules/installed: package.json
	npm install --engine-strict --no-package-lock --ignore-scripts --no-audit --no-fund
	@touch $@

.venv-test/installed: EXTRAS = [test,lint]

.venv-%/installed: pyproject.toml constraints.txt .python-version
	$(REQUIRE_PYTHON)
	@echo "Installing into $(@D); this takes a minute or two, once."
	@$(PYTHON) -m venv --clear $(@D)
	@$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--constraint constraints.txt --editable ".$(EXTRAS)"
	@touch $@
