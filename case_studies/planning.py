"""Does `plan` keep its promises? Its chances of "present", beside those found by brute force.

Simulated people differ in geometry. The real studies are cut into subsets of people and runs.

    BAYESPCM_DATA=... python -m case_studies.planning [--quick]
"""

import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd

import bayespcm as bp
from case_studies.verdicts import real_studies

QUICK = "--quick" in sys.argv
STUDIES, PILOTS = (40, 2) if QUICK else (400, 60)
MODEL = bp.Component("m", bp.factorial({"a": np.repeat(range(2), 3), "b": np.tile(range(3), 2)}))
TRUTH, SPREAD, rng = {"a": 0.15, "b": 0.04, "a:b": 0}, 0.7, np.random.default_rng(0)
warnings.simplefilter("ignore", UserWarning)  # of small samples


def simulated(people, runs):
    design = {"condition": np.tile(range(6), runs), "run": np.repeat(range(runs), 6)}
    return bp.simulate(MODEL, TRUTH, **design, n_subjects=people, spread=SPREAD, seed=rng)


def found(draw, model, people, runs):
    """Return how often each component is present, by design."""
    rates = {}
    for design in product(people, runs):
        words = [bp.population(draw(*design), model).verdicts["verdict"] for _ in range(STUDIES)]
        rates[design] = (pd.concat(words, axis=1) == "present").mean(axis=1).loc["component"]
    return pd.concat(rates).droplevel([2, 4]).reorder_levels([2, 0, 1])


def promised(pilot, model, people, runs, **guess):
    plan = bp.plan(pilot, model, n_people=people, n_runs=runs, seed=rng, **guess)
    return plan.power.loc[model.name, "present"]


def of_subsets(data):
    def draw(people, runs):
        chosen = [data[s] for s in rng.choice(len(data), people, replace=False)]
        return [d.select(runs=list(rng.choice(d.runs, runs, replace=False))) for d in chosen]

    return draw


grid = ([16], [6]) if QUICK else ([8, 16, 32], [6, 12])
columns = {"guess": promised(None, MODEL, *grid, weights=TRUTH, spread=SPREAD)}
for size in (12, 24):
    pilots = [promised(simulated(size, 6), MODEL, *grid) for _ in range(PILOTS)]
    columns[f"pilots of {size}"] = sum(pilots) / PILOTS
tables = {"simulated": pd.DataFrame(columns).assign(found=found(simulated, MODEL, *grid))}
REAL = {
    "correlation": [3, 6],
    "memory, V1": [4, 12],
    "memory, V3AB": [4, 12],
    "memory, sPCS": [4, 12],
}
for name, runs in {} if QUICK else REAL.items():
    data, matrices = real_studies()[name]
    model, grid = bp.Component("m", matrices), ([5, 8], runs)
    rates = found(of_subsets(data), model, *grid)
    tables[name] = promised(data, model, *grid).to_frame("plan").assign(found=rates)
for name, table in tables.items():
    gaps = table.drop(columns="found").sub(table["found"], axis=0).abs().agg(["mean", "max"])
    print(f"\n{name}\n{table.round(2).to_string()}\n{gaps.round(2).to_string()}")

rivals = [MODEL, bp.Fixed("each", np.eye(6)), bp.Fixed("a", np.kron(np.eye(2), np.ones((3, 3))))]
pilot, start = simulated(12, 6), time.perf_counter()
if not QUICK:
    bp.plan(pilot, rivals, n_people=[8, 12, 16, 24, 40], n_runs=[4, 6, 8, 12])
    print(f"\nA grid of 5 × 4 designs and three models took {time.perf_counter() - start:.1f} s")
