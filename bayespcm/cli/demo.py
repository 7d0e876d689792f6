"""The simulated study that `bayespcm demo` analyses."""

from itertools import product

import numpy as np
import pandas as pd

from bayespcm.cli.compare import Options, one_region
from bayespcm.cli.compare_page import Context
from bayespcm.cli.models import Hypotheses, Matrix
from bayespcm.cli.output import Outcome
from bayespcm.fitting.simulation import simulate
from bayespcm.models.base import Model
from bayespcm.models.component import Component, Fixed

_WEIGHTS = {"shape": 0.2, "colour": 0.08, "identity": 0.03}
_SUBJECTS, _RUNS, _CHANNELS = 8, 8, 200


def from_simulation(draws: int, seed: int) -> Outcome:
    """Analyse a region that codes the shape, colour and identity of six objects."""
    objects = list(product(["blue", "red"], ["circle", "square", "star"]))
    labels = [" ".join(features) for features in objects]
    colour, shape = np.array(objects).T
    matrices: dict[str, Matrix] = {
        name: pd.DataFrame(1.0 * (feature[:, None] == feature), index=labels, columns=labels)
        for name, feature in zip(_WEIGHTS, (shape, colour, np.array(labels)), strict=True)
    }
    everything, rng = Component("all three", matrices), np.random.default_rng(seed)
    log_scales = rng.normal(0, 0.3, _SUBJECTS)
    datasets = simulate(
        everything,
        _WEIGHTS,
        condition=labels * _RUNS,
        run=np.repeat(np.arange(_RUNS), len(labels)),
        n_channels=_CHANNELS,
        n_subjects=_SUBJECTS,
        scale=np.exp(log_scales - log_scales.mean()),
        run_variance=1.0,
        seed=rng,
    )
    models: list[Model] = [
        Fixed("shape", matrices["shape"]),
        Fixed("colour", matrices["colour"]),
        Component("shape+colour", {name: matrices[name] for name in ("shape", "colour")}),
        everything,
    ]
    options = Options(draws=draws, seed=seed)
    context = Context(f"a simulation with seed {seed}", options._asdict())
    return one_region(datasets, Hypotheses(models, matrices, truth=_WEIGHTS), options, context)
