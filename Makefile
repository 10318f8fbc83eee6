PYTHON ?= python3
BIN := .venv/bin

.PHONY: bench test test-lowest recipes examples lint study performance docs site

# Train PPO on 2, 3 and 4 components and print each exact gap.
bench: .venv/agents.installed
	$(BIN)/cbm bench

test: .venv/dev.installed
	$(BIN)/pytest -n 2 -q

# The core's tests on the lowest version of each dependency that pyproject.toml admits.
test-lowest: .venv/lowest/installed
	.venv/lowest/bin/pytest -n 2 -q tests/envs tests/baselines tests/test_released.py \
		--ignore tests/envs/in_jax

# Train and score with other people's libraries. A target names the checks that it runs.
recipes: recipe-torchrl recipe-tianshou recipe-single_file recipe-cloning recipe-rejax

recipe-%: .venv/recipes/installed
	.venv/recipes/bin/pytest -q -s tests/recipes/check_recipes.py -k $*

recipe-rejax: .venv/rejax/installed
	.venv/rejax/bin/pytest -q -s tests/recipes/check_rejax.py

# The docs' examples at their real budgets, with what they print.
examples: .venv/dev.installed
	CBM_FULL_EXAMPLES=1 $(BIN)/pytest -v --durations=0 tests/test_docs.py -k every_code_block

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Run whatever part of the published study is not yet in experiments/results/study.
study: .venv/agents.installed
	$(BIN)/cbm scale experiments/study.toml --out experiments/results/study

performance: .venv/peers.installed .venv/agents.installed .venv/rejax/installed
	$(BIN)/python -m tools.benchmark --out experiments/results/performance.json

# Rewrite the generated parts of the README and docs, and the suite's shipped results.
docs: .venv/dev.installed
	$(BIN)/cbm reproduce --out docs/reproduction.md > /dev/null
	$(BIN)/python -m tools.manual

# Build the manual and the API reference into site/. Any warning or broken link is an error.
site: .venv/site.installed
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@

# Of the tested versions only torch's is kept: the others may need more than the lowest.
.venv/lowest/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(@D)
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml > $(@D)/lowest.txt
	grep '^torch==' constraints.txt >> $(@D)/lowest.txt
	$(@D)/bin/python -m pip install --quiet -c $(@D)/lowest.txt -e ".[agents,multiagent]" \
		hypothesis moviepy pytest pytest-xdist quantecon sb3-contrib scikit-learn
	touch $@

# Tianshou depends on a virtualenv that needs an older filelock than the tested one.
.venv/recipes/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	grep -v '^filelock==' constraints.txt > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install --quiet -c $(@D)/constraints.txt -e ".[dataset]" \
		hypothesis "minari[create]" pytest tianshou torchrl
	touch $@

# rejax brings gymnax, whose CartPole the benchmark also needs.
.venv/rejax/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet -c constraints.txt -e ".[jax]" hypothesis pytest rejax
	touch $@
