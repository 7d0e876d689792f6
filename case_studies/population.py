"""Are the conclusions about a population true? False findings, power, coverage and shares.

Real data with nothing to find come first: differences of runs, and real patterns with each
subject's labels shuffled. The rest are simulations in which people differ.

Data: the three example studies of the MATLAB PCM toolbox; see docs/citing.md.

    BAYESPCM_DATA=... python -m case_studies.population [--quick]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayespcm as bp
from bayespcm.populations.people import false_discovery_rate, t_log_bf
from case_studies.noise_only import differences, studies

REPEATS = 2 if "--quick" in sys.argv else 400
TERMS = bp.factorial({"a": [0, 0, 0, 1, 1, 1], "b": [0, 1, 2] * 2})
FULL = bp.Component("full", TERMS)


def subject(G, rng, runs=8, channels=150, noise=1.0):
    values, vectors = np.linalg.eigh(G)
    U = vectors * np.sqrt(values.clip(0)) @ rng.normal(size=(len(G), channels))
    Y = np.tile(U, (runs, 1)) + np.sqrt(noise) * rng.normal(size=(runs * len(G), channels))
    return bp.Dataset(Y, condition=np.tile(range(len(G)), runs), run=np.repeat(range(runs), len(G)))


def factorial_G(weights):
    return sum(w * G.to_numpy() for w, G in zip(weights, TERMS.values(), strict=True))


def varied(rng, size, cv=0.4):
    """Return positive factors with the mean 1."""
    sigma = np.sqrt(np.log1p(cv**2))
    return rng.lognormal(-(sigma**2) / 2, sigma, size)


def random_G(rng, conditions, rank=3):
    F = rng.normal(size=(conditions, rank))
    return F @ F.T / rank


def models_of(components):
    return [*map(bp.Fixed, components, components.values()), bp.Component("both", components)]


def covers(row, truth):
    return row["eti95_lower"] <= truth <= row["eti95_upper"]


def shuffled(data, rng):
    return bp.Dataset(
        data.Y,
        condition=np.tile(rng.permutation(len(data.conditions)), len(data.runs)),
        run=np.repeat(data.runs, len(data.conditions)),
    )


def false_findings(draw, models, with_each=True):
    results = [bp.population(draw(), models) for _ in range(REPEATS)]
    log_bf = pd.concat([r.components["log_bf"] for r in results], axis=1)
    above = (log_bf if with_each else log_bf.drop(index="each", level="component")) > 3
    return {
        "worst component": above.mean(axis=1).max(),
        "any component": above.any().mean(),
        "signal": np.mean([r.signal["log_bf"].item() > 3 for r in results]),
        "shares given": np.mean([r.explained["mean"].notna().all() for r in results]),
    }


def nothing_to_find(rng):
    rows = {}
    for name, data, components in studies():
        models = models_of(components)
        rows[name, "differences"] = false_findings(
            lambda data=data: [differences(each, rng) for each in data], models
        )
        rows[name, "shuffled"] = false_findings(
            lambda data=data: [shuffled(each, rng) for each in data], models, with_each=False
        )
    models = models_of({label: random_G(rng, 20) for label in "ab"})
    rows["20 conditions in 5 channels", "noise"] = false_findings(
        lambda: [subject(np.zeros((20, 20)), rng, 4, 5) for _ in range(12)], models
    )
    return pd.DataFrame(rows).T


def beside_a_strong_one(rng):
    """An absent component that resembles a strong one, where a ratio's bias would show."""
    muscle, usage = next(studies())[2].values()
    model, rows = bp.Component("both", {"muscle": muscle, "usage": usage}), {}
    for people, channels in [(24, 150), (24, 10), (200, 10)]:
        log_bf = [
            bp.population([subject(10 * usage, rng, 4, channels) for _ in range(people)], model)
            .components["log_bf"]
            .drop(("both", "usage"))
            for _ in range(REPEATS)
        ]
        rows[people, channels] = (pd.concat(log_bf, axis=1) > 3).mean(axis=1)["both"]
    return pd.DataFrame(rows).T.rename_axis(["people", "channels"])


def interaction(rng):
    rows = {}
    for weight in (0.01, 0.0):
        G = factorial_G([0.2, 0.2, weight])
        studied = (
            bp.population([subject(G, rng) for _ in range(24)], FULL) for _ in range(REPEATS)
        )
        log_bf = np.array([r.components.loc[("full", "a:b"), "log_bf"] for r in studied])
        rows[weight] = {"median": np.median(log_bf), "below -1.1": np.mean(log_bf < -1.1)}
        rows[weight] |= {f"above {mark}": np.mean(log_bf > mark) for mark in (1, 3)}
    return pd.DataFrame(rows).T.rename_axis("interaction")


def one_of_each(rng):
    """Say for one study of each kind whether its 95% intervals hold the truth."""
    truth, found = np.array([0.2, 0.2, 0.05]), {}
    own = truth * varied(rng, (8, 3))
    table = bp.population([subject(factorial_G(w), rng) for w in own], FULL).components
    found |= {
        f"weight {h}": covers(table.loc["full", h], w) for h, w in zip(TERMS, truth, strict=True)
    }

    later = own + np.array([0.1, 0, 0]) * varied(rng, (8, 1))
    data = [subject(factorial_G(w), rng) for w in [*own, *later]]
    for name, kept in [("paired", slice(16)), ("paired, two sessions missing", slice(1, 15))]:
        given = {
            "predictors": {"x": np.repeat([0, 1], 8)[kept]},
            "person": np.tile(range(8), 2)[kept],
        }
        table = bp.population(data[kept], FULL, **given).effects
        found[name] = covers(table.loc["full", "a", "x"], 0.1)
        found[f"{name}, no effect"] = covers(table.loc["full", "b", "x"], 0)

    group = np.repeat([0, 1], [18, 6])
    data = [subject(factorial_G(truth * varied(rng, 3, 0.2)), rng, noise=1 + 9 * g) for g in group]
    table = bp.population(data, FULL, predictors={"x": group}).effects
    found["a small, noisy group"] = covers(table.loc["full", "a", "x"], 0)

    for r, weak in [(0.0, 0.1), (0.7, 0.1), (1.0, 0.1), (0.7, 0.02)]:
        G = np.kron([[0.2, r * np.sqrt(0.2 * weak)], [r * np.sqrt(0.2 * weak), weak]], np.eye(5))
        data = [subject(G * scale, rng) for scale in varied(rng, 8)]
        row = bp.population(data, bp.Correlation("c", 5)).components.loc["c", "r"]
        found[f"r = {r}, variance {weak}"] = covers(row, r) if row.notna().all() else np.nan
    return found


def shares(rng):
    rows = {}
    for conditions, signal in [(5, 0.2), (5, 0.03), (20, 0.05), (92, 0.02)]:
        found, H = [], np.eye(conditions) - 1 / conditions
        for _ in range(max(REPEATS // (1 + conditions // 25), 2)):
            true, other = (H @ random_G(rng, conditions) @ H for _ in range(2))
            data = [subject(signal * x * true, rng, 6, 100) for x in varied(rng, 8)]
            table = bp.population(data, models_of({"true": true, "other": other})).explained
            share = np.vdot(true, other) ** 2 / np.vdot(true, true) / np.vdot(other, other)
            if table.notna().all(axis=None):
                found.append(
                    {
                        "true model": table.loc["true", "mean"],
                        "with a needless part": table.loc["both", "mean"],
                        "covers 1": covers(table.loc["true"], 1),
                        "wrong model's error": table.loc["other", "mean"] - share,
                        "covers its share": covers(table.loc["other"], share),
                    }
                )
        rows[conditions, signal, len(found)] = pd.DataFrame(found).mean()
    return pd.DataFrame(rows).T.rename_axis(["conditions", "signal", "given"])


def discoveries(rng):
    """Compare the stated false discovery rate of 100 regions and 12 people with the true one."""
    rows = {}
    for with_effect in (0, 5, 50):
        stated, false, called = 0.0, 0, 0
        for _ in range(5 * REPEATS):
            x = rng.normal(size=(12, 100)) + 0.8 * (np.arange(100) < with_effect)
            t = x.mean(axis=0) / x.std(axis=0, ddof=1) * np.sqrt(12)
            log_bf = t_log_bf(t, np.array(11), np.array(12), 0.5**0.5, positive=True)
            if (chosen := log_bf > 3).any():
                stated += chosen.sum() * false_discovery_rate(log_bf, chosen)
                false, called = false + chosen[with_effect:].sum(), called + chosen.sum()
        rows[with_effect] = {"stated": stated / max(called, 1), "true": false / max(called, 1)}
    return pd.DataFrame(rows).T.rename_axis("regions with an effect")


def coverage(rng):
    return (
        pd.DataFrame([one_of_each(rng) for _ in range(5 * REPEATS // 2)]).agg(["mean", "count"]).T
    )


if __name__ == "__main__":
    parts = {
        "Share of analyses with a log Bayes factor above 3": nothing_to_find,
        "The same for absent components beside a strong one": beside_a_strong_one,
        "Log Bayes factor of an interaction, with 24 people": interaction,
        "Coverage of 95% intervals": coverage,
        "Shares of the reliable G, with 8 people": shares,
        "False discovery rate": discoveries,
    }
    tables = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(withheld|too few|too collinear|noise depends)")
        for title, part in parts.items():
            tables[part] = table = part(np.random.default_rng(0)).astype(float)
            print(f"\n{title}\n{table.round(3).to_string()}", flush=True)
