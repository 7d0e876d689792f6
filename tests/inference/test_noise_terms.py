"""The recipe for a new noise term, as the manual gives it."""

import re
from pathlib import Path

import numpy as np
import pytensor
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.likelihood import noise
from bayespcm.likelihood.options import Likelihood
from tests import samples


def test_a_new_term_reaches_fits_evidence_and_the_graph(monkeypatch):
    page = (Path(__file__).parents[2] / "docs/development.md").read_text()
    names = {"NoiseTerm": noise.NoiseTerm, "np": np}
    exec(re.search(r"class Drift.*?(?=```)", page, re.DOTALL)[0], names)
    monkeypatch.setattr(noise, "NOISE_TERMS", [names["Drift"], *noise.NOISE_TERMS])
    monkeypatch.setattr(Likelihood.of.__func__, "__defaults__", (("drift", "constant"),))

    given, model = samples.arrays(G=samples.LINE, channels=200), samples.models()[1]
    given["Y"] += np.random.default_rng(0).normal(size=given["Y"].shape).cumsum(axis=0)
    walk = np.minimum.outer(np.arange(20), np.arange(20))
    data, known = bp.Dataset(**given), bp.Dataset(**given, noise_components={"walk": walk})
    found = bp.evidence(data, model, noise_model="drift", temper=False)
    expected = bp.evidence(known, model, noise_model="constant", temper=False)
    assert_allclose(found.log_evidence, expected.log_evidence)
    variance = bp.fit(data, model, noise_model="drift").noise_params["line"]["drift_variance"]
    assert_allclose(variance, 1, rtol=0.15)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        graphs = [
            bp.pymc_model(each, model, noise_model=name, temper=False)
            for each, name in [(data, "drift"), (known, "constant")]
        ]
        assert_allclose(*(graph.compile_logp()(graph.initial_point()) for graph in graphs))
    assert "drift_variance" in graphs[0].named_vars
