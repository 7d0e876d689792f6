"""Simulated noise with many conditions or few channels: how often does it pass for a component?

The component is the contrast between two halves of the conditions, or the identity. Each is set
against a model without any signal, and the table gives the share of log Bayes factors above 3.

    python case_studies/false_evidence.py [--quick]
"""

import sys

import numpy as np
import pandas as pd

import bayespcm as bp

# Conditions, channels, runs, and the noise across conditions.
CELLS = [
    (20, 10, 4, "white"),
    (20, 10, 8, "white"),
    (20, 10, 8, "one noisy contrast"),
    (20, 10, 4, "one noisy contrast"),
    (92, 160, 4, "white"),
    (92, 160, 8, "one noisy contrast"),
    (92, 160, 4, "one noisy contrast"),
    (92, 160, 8, "neighbours correlate"),
]


def halves(K):
    sides = np.where(np.arange(K) < K // 2, 1, -1)
    return np.outer(sides, sides) / K


def noise(rng, K, P, runs, kind):
    across = {
        "white": np.eye(K),
        "one noisy contrast": np.eye(K) + 2.5 * halves(K),
        "neighbours correlate": 0.4 ** np.abs(np.subtract.outer(range(K), range(K))),
    }[kind]
    Y = np.vstack(np.linalg.cholesky(across) @ rng.normal(size=(runs, K, P)))
    return bp.Dataset(Y, condition=np.tile(range(K), runs), run=np.repeat(range(runs), K))


def false_findings(data, noise_model, method):
    K = len(data[0].conditions)
    models = [bp.Fixed(*each) for each in [("none", 0 * np.eye(K)), ("identity", np.eye(K))]]
    models.append(bp.Fixed("contrast", halves(K)))
    scores = bp.evidence(data, models, method=method, noise_model=noise_model)
    # The bare scores bring no warning of white noise, whose harm is what is measured here.
    return (bp.compare(scores.scores, null="none").log_bf.drop(columns="none") > 3).mean()


if __name__ == "__main__":
    count, rng, rows = 3 if "--quick" in sys.argv else 300, np.random.default_rng(0), {}
    for cell in CELLS:
        data = [noise(rng, *cell) for _ in range(count)]
        # With one weight, Laplace's value is close, and 92 conditions take far less time.
        found = {name: false_findings(data, name, "laplace") for name in ("coupled", "constant")}
        rows[cell] = pd.concat(found)
    table = pd.DataFrame(rows).T.rename_axis(["conditions", "channels", "runs", "noise"])
    print(f"Share of log Bayes factors above 3 in {count} simulations per cell")
    print(table.round(3).to_string())
