"""A free model of 31 conditions, 8 runs and 160 channels, beside 5 iterations of PcmPy."""

import numpy as np
import PcmPy as pcm

import bayespcm as bp

from .common import check_close, components, own_datasets, peer_datasets, simulated, timed


def main():
    rng = np.random.default_rng(0)
    arrays = [simulated(rng, 0.2 * components(rng, 1, 31, 10)[0], 8, 160)]
    model, options = pcm.FreeModel("free", 31), {"optim_param": {"max_iter": 5}, "verbose": False}
    peer, (table, _) = timed(lambda: pcm.fit_model_individ(peer_datasets(arrays), model, **options))
    theirs = table.likelihood.to_numpy(float).item()
    theirs += 160 / 2 * (8 * np.log(31) - 8 * 30 * np.log(2 * np.pi))
    print(f"  PcmPy: {peer:.3g} s")
    # A group of one poses the same problem, but without the closed form.
    for route, pooling in [("closed form", "individual"), ("search", "group")]:

        def ours(pooling=pooling):
            return bp.fit(own_datasets(arrays), bp.Free("free"), pooling=pooling)

        result, own = ours(), np.median([timed(ours)[0] for _ in range(7)])
        print(f"  bayespcm, {route}: {1000 * own:.3g} ms, or 1/{peer / own:.0f} of that")
        gap = theirs - result.loglik.iloc[0, 0] if result.converged.iloc[0, 0] else np.inf
        check_close("PcmPy's log-likelihood less ours", gap, 1e-4)
