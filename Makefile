# Each target does all of its own set-up; see tools/find_python.sh.
RUN = python=$$(bash tools/find_python.sh $(1)) && PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" "$$python"

.PHONY: demo test lint clean

demo:
	@$(call RUN,demo) demos/bump.py $(ARGS)

test:
	@$(call RUN,test) tools/run_tests.py $(ARGS)

lint:
	@$(call RUN,lint) -m ruff check .
	@$(call RUN,lint) -m ruff format --check .
	@$(call RUN,lint) -m mypy

clean:
	rm -rf .venv build output *.egg-info
