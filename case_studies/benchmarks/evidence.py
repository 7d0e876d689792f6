"""The default evidence beside the Laplace approximation, on data that are reduced already."""

from functools import partial

import numpy as np

import bayespcm as bp

from .common import components, finger, own_datasets, simulated, timed


def beside_laplace(what, data, models):
    def seconds(method):
        job = partial(bp.evidence, data, models, method=method)
        return np.mean([timed(partial(job, seed=seed))[0] for seed in range(11)][1:])

    laplace, default = seconds("laplace"), seconds("importance")
    print(
        f"  {what}: {default:.3f} s beside {laplace:.3f} s, {default / laplace:.1f} times as long"
    )


def main():
    rng, (arrays, muscle, usage) = np.random.default_rng(0), finger()
    models = [bp.Fixed(str(i), G) for i, G in enumerate([np.eye(5), muscle, usage])]
    models.append(bp.Component("both", {"muscle": muscle, "usage": usage}))
    beside_laplace("finger data, four models", own_datasets(arrays), models)
    beside_laplace("the same with a free model", own_datasets(arrays), [*models, bp.Free("free")])
    matrices = components(rng, 3, 92, 10)
    data = own_datasets([simulated(rng, np.tensordot([0.2, 0.1, 0], matrices, 1), 8, 160)])
    beside_laplace(
        "92 conditions, three components", data, bp.Component("m", dict(enumerate(matrices)))
    )
