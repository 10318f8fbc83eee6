PYTHON ?= python3
BIN := .venv/bin

.PHONY: bench test lint study performance docs

# Train PPO on 2, 3 and 4 components and print each exact gap.
bench: .venv/agents.installed
	$(BIN)/cbm bench

test: .venv/dev.installed
	$(BIN)/pytest -n 2 -q

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Run whatever part of the published study is not yet in experiments/results/study.
study: .venv/agents.installed
	$(BIN)/cbm scale experiments/study.toml --out experiments/results/study

performance: .venv/peers.installed
	$(BIN)/python -m cbm_experiments.benchmark --out experiments/results/performance.json

# Rewrite the generated parts of the README and docs, and the suite's shipped results.
docs: .venv/agents.installed
	$(BIN)/cbm reproduce --out docs/reproduction.md > /dev/null
	$(BIN)/python -m cbm_experiments.manual

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
