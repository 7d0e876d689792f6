"""Regions and single trials in a study of spatial memory, and the same tests where nothing differs.

Data: Li, Sprague, Yoo, Ma & Curtis (2025), Science Advances; see docs/citing.md.

    BAYESPCM_DATA=... python -m case_studies.regions [--quick] [PART ...]
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd

import bayespcm as bp
from case_studies.noise_only import FOLDER
from case_studies.verdicts import COSINE, memory, real_studies

QUICK = "--quick" in sys.argv
REPEATS, REGIONS = 2 if QUICK else 300, ("V1", "V3AB", "IPS0", "sPCS")
TUNING = bp.Fixed("cosine", COSINE)
FULL = bp.Component("m", bp.factorial({"a": np.repeat(range(2), 3), "b": np.tile(range(3), 2)}))
DESIGN = {"condition": np.tile(range(6), 8), "run": np.repeat(range(8), 6)}
TRUTH, region = np.array([0.4, 0.15, 0.05]), cache(memory)


def rate(draw, share=1.0):
    return pd.DataFrame([draw() for _ in range(max(int(share * REPEATS), 1))]).astype(float).mean()


def covers(table, truth):
    return np.mean((table["eti95_lower"] <= truth) & (truth <= table["eti95_upper"]))


def study(_):
    """The regions side by side, and their patterns against the error of each trial's report."""
    print(found := bp.compare_regions({name: region(name) for name in REGIONS}, TUNING))
    print(found.components.round(4), found.fractions.round(2), found.strength.round(4), sep="\n")
    with np.load(FOLDER / "memory/spatial_memory.npz") as file:
        error, person = abs((file["report"] - file["angle"] + 180) % 360 - 180), file["person"]
    # Per standard deviation of the log of the error, within each person.
    tables = [pd.Series(np.log1p(error[person == p]), name="error") for p in np.unique(person)]
    tables = [own / own.std() for own in tables]
    effects = {name: bp.trial_effects(region(name), TUNING, tables) for name in REGIONS}
    print(effects["V3AB"])
    return pd.concat({name: each.effects.loc["cosine"] for name, each in effects.items()})


def simulated_regions(rng):
    """People differ in geometry, alike in all regions, and half of their noise is shared."""

    def draw(scale=1.0, noise=1.0, channels=100, change=(1, 1, 1), lacking=0):
        data = {"first": [], "second": []}
        for s in range(14):
            own, shared = TRUTH * rng.gamma(6, 1 / 6, 3), rng.normal(size=(48, 100))
            sizes = [(own, 1, 100), (own * scale * change, noise, channels)]
            for name, (weights, variance, P) in zip(data, sizes, strict=True):
                (d,) = bp.simulate(
                    FULL, weights, **DESIGN, noise=variance / 2, n_channels=P, seed=rng
                )
                Y = d.Y + shared[:, :P] * np.sqrt(variance / 2)
                data[name] += [bp.Dataset(Y, **DESIGN, name=s)] * (name == "first" or s >= lacking)
        found, parts = bp.compare_regions(data, FULL), TRUTH * [1, 2, 2]
        true = parts / parts.sum() - parts * change / (parts @ change)
        pair = found.geometry.xs("first", level="region")
        return {
            "geometry differs": (pair["log_bf"] > 3)
            .to_numpy()[: 3 if change == (1, 1, 1) else 1]
            .mean(),
            "overall p < 0.05": (found.overall.loc["geometry", "p"] < 0.05).mean(),
            "coverage": covers(pair, true),
            "similarity": found.similarity["mean"].iloc[0],
            "strength differs": found.strength["log_bf"].iloc[0] > 3,
        }

    cases = {
        "half the signal": {"scale": 0.5},
        "three times the noise": {"noise": 3},
        "a quarter of the voxels": {"channels": 25},
        "half the signal, four people lacking": {"scale": 0.5, "lacking": 4},
        "half of one component": {"change": (0.5, 1, 1)},
    }
    return pd.DataFrame({name: rate(lambda own=own: draw(**own)) for name, own in cases.items()}).T


def halves(rng):
    """Random halves of a real region's voxels."""

    def draw(data, matrices):
        orders = [rng.permutation(d.channels) for d in data]
        sides = {
            k: [d.select(channels=own[k::2]) for d, own in zip(data, orders, strict=True)]
            for k in (0, 1)
        }
        found = bp.compare_regions(sides, bp.Component("m", matrices))
        return {
            "geometry differs": (found.geometry["log_bf"] > 3).mean(),
            "similarity": found.similarity["mean"].iloc[0],
        }

    names = ["correlation", "memory, V3AB"]
    return pd.DataFrame({k: rate(lambda k=k: draw(*real_studies()[k]), 1 / 3) for k in names}).T


def planted(rng):
    """Real single-trial noise, with labels shuffled within runs, and a planted cosine pattern."""
    angle = np.arange(16) * np.pi / 8
    snr = (
        bp.population(region("V3AB"), TUNING).weights["cosine", "cosine"]
        / [d.Y.var() for d in region("V3AB")]
    ).mean()

    def draw(kind, overlap=0.0):
        data, tables = [], []
        for d in region("V3AB"):
            run = d._run_codes
            condition = np.concatenate([rng.permutation(16)[:n] for n in np.bincount(run)])
            x, E = rng.normal(size=len(run)), d.Y - d.Y.mean(axis=0)
            U = np.c_[np.cos(angle), np.sin(angle)] @ rng.normal(size=(2, E.shape[1]))
            signal = (U * np.sqrt(snr) * E.std())[condition]
            if kind == "between conditions":
                x = 3 * np.cos(angle)[condition] + x
                signal *= 1 + 0.3 * np.cos(angle)[condition, None]
            signal *= 1 + 0.3 * x[:, None] * (kind == "gain of 0.3")
            E = E * np.exp(0.4 * x[:, None] * (kind == "noise only"))
            signal += x[:, None] * E.std() * (kind == "mean activity only")
            # Overlapping responses leave the errors of neighbouring estimates anticorrelated.
            order = np.arange(len(run))
            S = (-overlap) ** np.abs(order[:, None] - order) * (run[:, None] == run)
            Y = signal + np.linalg.cholesky(S) @ E
            data.append(
                bp.Dataset(Y, condition=condition, run=run, noise_cov=S if overlap else None)
            )
            tables.append(x)
        row = bp.trial_effects(data, TUNING, tables).effects.iloc[0]
        return {
            "found": row["log_bf"] > 3,
            "estimate": row["mean"],
            "coverage": covers(row, 0.3 * (kind == "gain of 0.3")),
        }

    kinds = ["gain of 0.3", "shuffled", "noise only", "mean activity only", "between conditions"]
    cases = [(kind, overlap) for overlap in (0, 0.6)[: 2 - QUICK] for kind in kinds]
    return pd.DataFrame({own: rate(lambda own=own: draw(*own), 1 / 3) for own in cases}).T


PARTS, tables = [study, simulated_regions, halves, planted], {}
if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # the results' notes say the same
    for part in [part for part in PARTS if part.__name__ in sys.argv] or PARTS:
        tables[part.__name__] = table = part(np.random.default_rng(0))
        print(f"\n{part.__doc__}\n{table.round(3).to_string()}", flush=True)
