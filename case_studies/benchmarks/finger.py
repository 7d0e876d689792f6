"""The finger data from arrays: 5 models; individual, group and crossvalidated fits."""

import numpy as np
import PcmPy as pcm

import bayespcm as bp

from .common import check_close, finger, own_datasets, peer_datasets, race


def main():
    arrays, muscle, usage = finger()
    fixed = {"null": np.eye(5), "muscle": muscle, "usage": usage}

    def peer():
        data = peer_datasets(arrays)
        models = [pcm.FixedModel(name, G.copy()) for name, G in fixed.items()]
        models += [pcm.ComponentModel("both", [muscle, usage]), pcm.FreeModel("ceiling", 5)]
        routes = pcm.fit_model_individ, pcm.fit_model_group, pcm.fit_model_group_crossval
        return [
            route(data, models, fit_scale=True, verbose=False)[0].likelihood for route in routes
        ]

    def ours():
        data = own_datasets(arrays)
        models = [bp.Fixed(name, G) for name, G in fixed.items()]
        models += [bp.Component("both", {"muscle": muscle, "usage": usage}), bp.Free("ceiling")]
        results = bp.fit(data, models), bp.fit(data, models, pooling="group")
        return [result.loglik for result in (*results, bp.crossvalidate(data, models))]

    theirs, own = (np.array(answer, dtype=float) for answer in race(peer, ours, rounds=7))
    gap = np.abs((theirs - theirs[..., :1]) - (own - own[..., :1])).max()
    check_close("largest gap in a log-likelihood over the null", gap, 0.1)
