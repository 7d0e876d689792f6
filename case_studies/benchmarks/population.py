"""Conclusions about a population from arrays: the finger study, and ever more subjects."""

import numpy as np

import bayespcm as bp

from .common import components, finger, own_datasets, simulated, timed


def seconds(arrays, matrices, **options):
    models = [bp.Fixed(str(i), G) for i, G in enumerate(matrices)]
    models.append(bp.Component("all", dict(enumerate(matrices))))
    return min(
        timed(lambda: bp.population(own_datasets(arrays), models, **options))[0] for _ in range(3)
    )


def main():
    rng, (arrays, *matrices) = np.random.default_rng(0), finger()
    print(f"  finger study: {seconds(arrays, matrices):.3f} s")
    for conditions in (10, 92):
        matrices = components(rng, 3, conditions, 4)
        G = np.tensordot([0.2, 0.1, 0.05], matrices, 1)
        arrays = [simulated(rng, G * rng.lognormal(0, 0.3), 4, 100) for _ in range(1000)]
        for count in (20, 100, 300, 1000):
            time = seconds(arrays[:count], matrices, predictors={"group": np.arange(count) % 2})
            print(f"  {conditions} conditions, {count} subjects: {1e3 * time / count:.1f} ms each")
