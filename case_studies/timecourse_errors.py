"""How often do time courses find what is not there, and do the intervals of onsets cover?

python case_studies/timecourse_errors.py [--quick]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import bayespcm as bp

STUDIES = 1 if "--quick" in sys.argv else 200
TIMES, PEOPLE, CHANNELS, ONSET = np.arange(40.0), 16, 10, 14.5
TERMS = bp.factorial({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
MODEL = bp.Component("m", TERMS)
CONDITION, RUN = np.tile(range(4), 6), np.repeat(range(6), 4)


def noise(rng, trials=24, smooth=1.5):
    """Return noise that is smooth over time and correlated over channels."""
    values = gaussian_filter1d(rng.normal(size=(PEOPLE, trials, CHANNELS, len(TIMES))), smooth)
    values += values.mean(axis=2, keepdims=True) * 2
    return values / values.std()


def pattern(rng, course):
    """Return an effect of factor a, whose size differs between people."""
    size = rng.lognormal(0, 0.3, (PEOPLE, 1, 1, 1))
    return rng.normal(size=(PEOPLE, 2, CHANNELS, 1))[:, CONDITION // 2] * size * course


def analyse(data, condition=CONDITION, run=RUN, **options):
    epochs = [bp.Epochs(Y, times=TIMES, condition=condition, run=run) for Y in data]
    return bp.timecourse(epochs, MODEL, permutations=500, **options)


def errs(found, question="component"):
    p = found.corrected["p_fwe"].xs((question, "b"), level=["question", "component"])
    return p.min() < 0.05


def nothing_to_find(rng):
    strong, groups = pattern(rng, TIMES > ONSET), {"group": np.arange(PEOPLE) < 5}
    half = 1 + np.arange(PEOPLE) % 2
    noisier = np.where(groups["group"], 2, 1)[:, None, None, None]
    return {
        "noise": errs(analyse(noise(rng))),
        "noise, in windows": errs(analyse(noise(rng), window=4)),
        "beside a strong component": errs(analyse(strong + noise(rng))),
        "the same, whitened": errs(analyse(strong + noise(rng), shrinkage="auto")),
        "effect between 5 and 11 people": errs(analyse(noise(rng), predictors=groups), "effect"),
        "effect between 8 and 8, half twice as noisy": errs(
            analyse(noise(rng) * half[:, None, None, None], predictors={"group": half}), "effect"
        ),
        "effect between 5 and 11, the 5 twice as noisy": errs(
            analyse(noise(rng) * noisier, predictors=groups), "effect"
        ),
    }


def drift(rng):
    """All people see one sequence, while each channel takes a random walk."""
    data = noise(rng, 80) + 0.3 * rng.normal(size=(PEOPLE, 80, CHANNELS, 1)).cumsum(axis=1)
    found = {}
    for name, order in {"random order": rng.permutation(80), "cycling": np.arange(80)}.items():
        condition = order % 4
        in_turn = pd.Series(condition).groupby(condition).cumcount().to_numpy() % 4
        for rule, run in {"our folds": None, "dealt out in turn": in_turn}.items():
            found[f"{name}, {rule}"] = errs(analyse(data, condition, run))
    return found


def onsets(rng):
    rise = (TIMES - ONSET).clip(0) / 10
    shapes = {"step": rise > 0, "weight rises linearly": rise**0.5, "pattern rises linearly": rise}
    rows = {}
    for name, shape in shapes.items():
        for size in (0.4, 1.0):
            found = analyse(pattern(rng, size * np.minimum(shape, 1)) + noise(rng))
            onset, lower, upper, first = found.onsets.loc["m", "a"]
            covers = lower <= ONSET <= upper if np.isfinite(onset) else np.nan
            rows[name, size] = [float(covers), onset - ONSET, first - ONSET]
    return pd.DataFrame(rows, ["coverage", "delay of the onset", "delay of significance"]).T


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(withheld|noise depends)")
    rng = np.random.default_rng(0)
    for part in (nothing_to_find, drift):
        rates = pd.DataFrame([part(rng) for _ in range(STUDIES)]).mean()
        print(f"Share of studies with a corrected p below 0.05 at any time\n{rates}\n", flush=True)
    table = pd.concat([onsets(rng) for _ in range(STUDIES)]).groupby(level=[0, 1])
    rules = {"coverage": ["count", "mean"]} | dict.fromkeys(table.obj.columns[1:], "median")
    print(table.agg(rules).round(2).to_string())
