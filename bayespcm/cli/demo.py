"""The simulated study that `bayespcm demo` analyses."""

from itertools import product

import numpy as np
import pandas as pd

from bayespcm.cli.inputs import Inputs, Matrix, Truth
from bayespcm.data.dataset import Dataset
from bayespcm.models.base import Model
from bayespcm.models.component import Component, Fixed

_WEIGHTS = {"shape": 0.2, "colour": 0.08, "identity": 0.03}
_SUBJECTS, _RUNS, _CHANNELS = 8, 8, 200


def simulated_study(seed: int) -> Inputs:
    """Simulate a region that codes the shape, colour and identity of six objects."""
    objects = list(product(["blue", "red"], ["circle", "square", "star"]))
    labels = [" ".join(features) for features in objects]
    colour, shape = np.array(objects).T
    matrices: dict[str, Matrix] = {
        name: pd.DataFrame(1.0 * (feature[:, None] == feature), index=labels, columns=labels)
        for name, feature in zip(_WEIGHTS, (shape, colour, np.array(labels)), strict=True)
    }
    G = np.tensordot(list(_WEIGHTS.values()), list(matrices.values()), 1)
    rng = np.random.default_rng(seed)
    log_scales = rng.normal(0, 0.3, _SUBJECTS)
    condition, run = np.tile(np.arange(len(G)), _RUNS), np.repeat(np.arange(_RUNS), len(G))
    datasets = []
    for scale in np.exp(log_scales - log_scales.mean()):
        patterns = np.linalg.cholesky(scale * G) @ rng.normal(size=(len(G), _CHANNELS))
        noise = rng.normal(size=(len(run), _CHANNELS)) + rng.normal(size=(_RUNS, _CHANNELS))[run]
        datasets.append(
            Dataset(patterns[condition] + noise, condition=np.array(labels)[condition], run=run)
        )
    models: list[Model] = [
        Fixed("shape", matrices["shape"]),
        Fixed("colour", matrices["colour"]),
        Component("shape+colour", {name: matrices[name] for name in ("shape", "colour")}),
        Component("all three", matrices),
    ]
    truth = Truth(_WEIGHTS, pd.DataFrame(G, index=labels, columns=labels))
    return Inputs(datasets, models, matrices, f"a simulation with seed {seed}", truth)
