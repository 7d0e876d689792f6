"""A family of 6 components from arrays: 10 conditions, 8 runs, 100 channels, 5 subjects."""

import numpy as np
import PcmPy as pcm

import bayespcm as bp

from .common import check_close, components, own_datasets, peer_datasets, race, simulated


def main():
    rng = np.random.default_rng(0)
    matrices, labels = components(rng, 6, 10, 3), list("abcdef")
    G = np.tensordot([0.2, 0.1, 0.05, 0, 0, 0], matrices, 1)
    arrays = [simulated(rng, G, 8, 100) for _ in range(5)]

    def peer():
        family = pcm.ModelFamily(matrices.copy(), comp_names=labels)
        return pcm.fit_model_individ(peer_datasets(arrays), family, verbose=False)[0].likelihood

    def ours():
        return bp.fit(
            own_datasets(arrays), bp.Family(dict(zip(labels, matrices, strict=True)))
        ).loglik

    theirs, own = race(peer, ours, rounds=5)
    theirs = theirs.rename(columns={"base": "null"})[own.columns].to_numpy(float)
    theirs += 100 / 2 * (8 * np.log(10) - 8 * 9 * np.log(2 * np.pi))
    check_close("most by which PcmPy's log-likelihood is higher", np.max(theirs - own.values), 1e-4)
    print(f"  most by which it is lower: {np.max(own.values - theirs):.2g}")
