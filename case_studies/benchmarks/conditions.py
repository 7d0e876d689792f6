"""One subject from arrays: 92 conditions, 8 runs, 160 channels, 8 components."""

import numpy as np
import PcmPy as pcm

import bayespcm as bp

from .common import check_close, components, own_datasets, peer_datasets, race, simulated


def main():
    rng = np.random.default_rng(0)
    matrices = components(rng, 8, 92, 10)
    G = np.tensordot([0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0, 0], matrices, 1)
    arrays = [simulated(rng, G, 8, 160)]

    def peer():
        model = pcm.ComponentModel("all", list(matrices))
        return pcm.fit_model_individ(peer_datasets(arrays), model, verbose=False)[0].likelihood

    def ours():
        return bp.fit(own_datasets(arrays), bp.Component("all", dict(enumerate(matrices)))).loglik

    theirs, own = (answer.to_numpy(float).item() for answer in race(peer, ours, rounds=9))
    constant = 160 / 2 * (8 * np.log(92) - 8 * 91 * np.log(2 * np.pi))
    check_close(
        "gap in log-likelihood, with the constants added", abs(theirs + constant - own), 0.1
    )
