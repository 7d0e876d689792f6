"""The finger data from arrays: 5 models; individual, group and crossvalidated fits."""

import json
from pathlib import Path

import numpy as np
import PcmPy as pcm

import bayespcm as bp

from .common import check_close, finger, own_datasets, peer_datasets, race

REFERENCE = Path(__file__).parents[2] / "tests/reference/finger.json"
ROUTES = ["individual", "group", "group_crossval"]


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
    reference = json.loads(REFERENCE.read_text())
    matlab = np.array([list(reference[route].values()) for route in ROUTES]).mT
    theirs, own, matlab = (each - each[..., :1] for each in (theirs, own, matlab))
    check_close(
        "largest gap to the MATLAB toolbox, over the null", np.abs(own - matlab).max(), 0.02
    )
    # PcmPy itself misses the toolbox's crossvalidated scores of the component model.
    agreed = np.abs(theirs - matlab) < 0.1
    print(
        f"  PcmPy is within 0.1 of the toolbox in {agreed.sum()} of {agreed.size} scores, and "
        f"up to {np.max(matlab - theirs):.2g} below it in the others"
    )
