# Every target sets up its own environment in .venv. It needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# Packages are installed without bytecode, which every worker process would otherwise compile again.
unexport PYTHONDONTWRITEBYTECODE
ELECTRICITY_FILE = $(or $(ELECTRICITY),$(error Give the data: make $@ ELECTRICITY=electricity_long.csv))
CAMERA_FILE = $(or $(CAMERA),$(error Give the data: make $@ CAMERA=camera_long.csv))
SWISSMETRO_FILE = $(or $(SWISSMETRO),$(error Give the data: make $@ SWISSMETRO=swissmetro.dat))
CEREAL_FOLDER = $(or $(CEREAL),$(error Give the folder of cereal_trips.csv and its two companions: make $@ CEREAL=data))
DATA_FOLDER = $(or $(DATA),$(CEREAL),$(error Give the folder that docs/choosing.md describes: make $@ DATA=data))
FIRMS_FOLDER = $(or $(FIRMS),$(error Give the folder that docs/production.md describes: make $@ FIRMS=data))

.PHONY: demo test test-slow test-all docs test-lowest lint bench tables

demo test test-slow test-all docs:
	$(PYTHON) run.py $@

# With each dependency at the lowest version that pyproject.toml allows, and the test tools at the newest that suit those.
test-lowest: .venv/.base
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	sed -n '/^dependencies/,/^]/s/ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv/lowest/pins.txt
	$(BIN)/uv pip install --quiet --python .venv/lowest --constraint .venv/lowest/pins.txt --editable ".[test]"
	.venv/lowest/bin/pytest -q -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python experiments/benchmark.py $(ELECTRICITY_FILE)
	$(BIN)/python experiments/benchmark_many_terms.py $(CAMERA_FILE)
	$(BIN)/python experiments/benchmark_products.py
	$(BIN)/python experiments/benchmark_defaults.py $(SWISSMETRO_FILE)
	$(BIN)/python experiments/benchmark_reading.py
	$(BIN)/python experiments/bayes.py $(CAMERA_FILE)
	$(BIN)/python experiments/benchmark_nuts.py $(DATA_FOLDER)
	$(BIN)/python experiments/curved_tastes.py $(DATA_FOLDER)
	$(BIN)/python experiments/benchmark_automobiles.py
	$(BIN)/python experiments/benchmark_kernel.py
	$(BIN)/python experiments/benchmark_choice_rule.py
	$(BIN)/python experiments/benchmark_nests.py
	$(BIN)/python experiments/benchmark_habit.py $(CEREAL_FOLDER)
	$(BIN)/python experiments/benchmark_inversion.py
	$(BIN)/python experiments/benchmark_control.py
	$(BIN)/python experiments/benchmark_share_forms.py
	$(BIN)/python experiments/benchmark_scale.py
	$(BIN)/python experiments/benchmark_kilts.py
	$(BIN)/python experiments/benchmark_production.py $(FIRMS_FOLDER)/chile.csv

tables: .venv/.tables
	$(BIN)/python experiments/ma_tables.py
	$(BIN)/python experiments/sensitivity.py
	$(BIN)/python experiments/ma_grid.py
	$(BIN)/python experiments/sweeps.py
	$(BIN)/python experiments/application.py
	$(BIN)/python experiments/ma_settings.py
	$(BIN)/hetero compare --holdout 0 --out results/figure --overwrite --no-report
	cp results/figure/tastes.png figures/demo_tastes.png
	$(BIN)/python experiments/tutorials.py
	$(BIN)/python experiments/defaults.py
	$(BIN)/python experiments/held_out.py $(ELECTRICITY_FILE)
	$(BIN)/python experiments/real_data.py $(DATA_FOLDER)
	$(BIN)/python experiments/many_terms.py $(CAMERA_FILE)
	$(BIN)/python experiments/cereal_upcs.py
	$(BIN)/python experiments/swissmetro.py $(SWISSMETRO_FILE)
	$(BIN)/python experiments/counterfactuals.py
	$(BIN)/python experiments/intervals.py
	$(BIN)/python experiments/discounts.py
	$(BIN)/python experiments/decisions.py
	$(BIN)/python experiments/conventions.py
	$(BIN)/python experiments/share_data.py
	$(BIN)/python experiments/micro_moments.py
	$(BIN)/python experiments/soda_tax.py
	$(BIN)/python experiments/endogenous_prices.py
	$(BIN)/python experiments/control_function.py
	$(BIN)/python experiments/corrections.py
	$(BIN)/python experiments/nests_with_instruments.py
	$(BIN)/python experiments/habit.py
	$(BIN)/python experiments/habit_scores.py
	$(BIN)/python experiments/habit_with_instruments.py
	$(BIN)/python experiments/shelf.py
	$(BIN)/python experiments/misspecification.py
	$(BIN)/python experiments/yardstick.py $(CEREAL_FOLDER)
	$(BIN)/python experiments/production_designs.py
	$(BIN)/python experiments/abito_iteration.py
	$(BIN)/python experiments/production_real.py $(FIRMS_FOLDER)

.venv/.base .venv/.dev .venv/.bench .venv/.tables: .venv/.%: pyproject.toml
	$(PYTHON) run.py install --tools $*
