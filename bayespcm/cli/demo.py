"""The simulated study that `bayespcm demo` analyses."""

from itertools import product

import numpy as np
import pandas as pd

from bayespcm.cli.compare import Options, one_region
from bayespcm.cli.compare_page import Context
from bayespcm.cli.models import Hypotheses, Matrix
from bayespcm.cli.output import Outcome
from bayespcm.cli.overview import announce, entry_of_dataset
from bayespcm.data.study import Study
from bayespcm.inference.simulation import simulate
from bayespcm.models.base import Model
from bayespcm.models.component import Component, Fixed

_WEIGHTS = {"shape": 0.2, "colour": 0.08, "size": 0.0, "identity": 0.03}
_SUBJECTS, _RUNS, _CHANNELS = 20, 8, 200


def from_simulation(draws: int, seed: int, dry_run: bool) -> Outcome | None:
    """Analyse a region that codes the shape, colour and identity of objects, but not their size."""
    objects = list(product(["big", "small"], ["blue", "red"], ["circle", "star"]))
    labels = [" ".join(features) for features in objects]
    size, colour, shape = np.array(objects).T
    matrices: dict[str, Matrix] = {
        name: pd.DataFrame(1.0 * (feature[:, None] == feature), index=labels, columns=labels)
        for name, feature in zip(_WEIGHTS, (shape, colour, size, np.array(labels)), strict=True)
    }
    everything, rng = Component("all four", matrices), np.random.default_rng(seed)
    log_scales = rng.normal(0, 0.3, _SUBJECTS)
    datasets = simulate(
        everything,
        _WEIGHTS,
        condition=labels * _RUNS,
        run=np.repeat(np.arange(_RUNS), len(labels)),
        n_channels=_CHANNELS,
        n_subjects=_SUBJECTS,
        scale=np.exp(log_scales) / np.exp(log_scales).mean(),
        run_variance=1.0,
        seed=rng,
    )
    models: list[Model] = [
        Fixed("shape", matrices["shape"]),
        Component("shape+colour", {name: matrices[name] for name in ("shape", "colour")}),
        Component("all three", {name: G for name, G in matrices.items() if _WEIGHTS[name]}),
        everything,
    ]
    options = Options(draws=draws, seed=seed)
    context = Context(f"a simulation with seed {seed}", options._asdict())
    read = announce(context.source, list(map(entry_of_dataset, datasets, Study.of(datasets).names)))
    if dry_run:
        return None
    return one_region(
        datasets, read, Hypotheses(models, matrices, truth=_WEIGHTS), options, context
    )
