"""One evaluation of the likelihood and its gradients, as channels and runs grow tenfold."""

from timeit import timeit

import numpy as np

from bayespcm.kernels.density import loglik
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects

from .common import own_datasets, simulated

SIZES = [(8, 1600), (8, 16_000), (80, 1600)]


def main():
    rng, G = np.random.default_rng(0), np.array([0.1 * np.eye(5)] * 7)
    jobs = []
    for runs, channels in SIZES:
        data = own_datasets([simulated(rng, each, runs, channels) for each in G])
        arguments = (
            G,
            np.ones((7, 1)),
            np.empty((7, 0, 4, 4)),
            *Subjects.of(data, Likelihood()).statistics,
        )
        jobs.append(lambda arguments=arguments: loglik(*arguments))
    times = np.median([[timeit(job, number=1000) for job in jobs] for _ in range(41)], axis=0)
    for (runs, channels), time in zip(SIZES, times, strict=True):
        print(f"  7 subjects, {runs} runs, {channels} channels: {1000 * time:.1f} µs")
