# Each target does all of its own set-up; see tools/find_python.sh.
RUN = python=$$(bash tools/find_python.sh $(1)) && export PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" && "$$python"
PYTEST = -m pytest -p no:cacheprovider --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-all test-complex lint clean

demo:
	@$(call RUN,demo) demos/bump.py $(ARGS)

# The test processes already fill the cores.
test test-all test-complex: export OMP_NUM_THREADS ?= 1

test:
	@$(call RUN,test) $(PYTEST) -m "not slow" $(ARGS)

test-all:
	@$(call RUN,test) $(PYTEST) --durations 15 $(ARGS)

test-complex:
	@$(call RUN,complex) $(PYTEST) -m complex $(ARGS)

lint:
	@$(call RUN,lint) -m ruff check .
	@$(call RUN,lint) -m ruff format --check .
	@$(call RUN,lint) -m mypy

clean:
	rm -rf .venv .venv-complex build output *.egg-info
