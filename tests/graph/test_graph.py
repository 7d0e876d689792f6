import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespcm as bp
from tests import samples

PRIORS = bp.Priors(signal=bp.LogNormal(0.3, 1.5), noise=bp.LogNormal(0.9, 1.0), scale_sigma=0.7)


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def test_prior_of_the_free_model_is_as_documented():
    """The size is log-normal, the shape is uniform, and the density is the normalised one."""
    given = samples.arrays(G=np.eye(3))
    graph = bp.pymc_model(bp.Dataset(**given), bp.Free("free"), pooling="group", priors=PRIORS)
    raw, G = pm.draw([graph["raw_theta"], graph["G"]], 4000, random_seed=1, mode="FAST_COMPILE")
    unit = bp.fit(bp.Dataset(**given), bp.Free("free")).noise.iloc[0, 0]
    size = np.trace(G[:, 0], axis1=1, axis2=2)
    assert stats.kstest(np.log(size / 2 / unit), stats.norm(np.log(0.3), 1.5).cdf).pvalue > 0.01
    # Matrices of size 2 and trace 1 form a disc, whose squared radius is then uniform.
    spectrum = np.linalg.eigvalsh(G[:, 0]) / size[:, None]
    assert stats.kstest((spectrum[:, 2] - spectrum[:, 1]) ** 2, "uniform").pvalue > 0.01
    density = graph.compile_fn(
        graph.logp(graph["raw_theta"]), inputs=graph.value_vars, on_unused_input="ignore"
    )
    logp = np.array([density({"raw_theta": x, "raw_noise": np.zeros((1, 1))}) for x in raw])
    inner = stats.multivariate_normal(np.median(raw, axis=0), [1.0, 0.2, 0.7]).logpdf(raw)
    assert_allclose(np.mean(np.exp(inner - logp)), 1, atol=0.06)
