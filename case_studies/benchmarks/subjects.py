"""A group fit from arrays as subjects are added: 10 conditions, 8 runs, 100 channels."""

import tracemalloc

import numpy as np

import bayespcm as bp

from .common import components, own_datasets, simulated, timed


def main():
    rng = np.random.default_rng(0)
    matrices = components(rng, 3, 10, 4)
    G = np.tensordot([0.2, 0.1, 0.05], matrices, 1)
    arrays = [simulated(rng, G * rng.lognormal(0, 0.3), 8, 100) for _ in range(200)]
    models = [bp.Component("all", dict(enumerate(matrices))), bp.Free("free")]
    for count in (20, 50, 100, 200):

        def job(count=count):
            return bp.fit(own_datasets(arrays[:count]), models, pooling="group")

        time = np.median([timed(job)[0] for _ in range(9)])
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"  {count} subjects: {1000 * time:.0f} ms and {peak / 1e6:.1f} MB; "
            f"each {1000 * time / count:.2f} ms and {peak / 1e3 / count:.0f} kB"
        )
