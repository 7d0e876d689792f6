"""Agreement with rsatoolbox, whose answers case_studies/rsa_reference.py prints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import bayespcm as bp
from bayespcm import rsa
from bayespcm.rsa.measures import METHODS
from tests.rsa import dense

SHARED = [method for method in METHODS if method != "cka"]


@pytest.fixture(scope="module")
def peer(reference):
    return reference("rsatoolbox")


@pytest.fixture(scope="module")
def studies(finger, finger_file, real_data):
    def read(file, variable):
        return loadmat(file, simplify_cells=True)[variable]

    def by_name(models):
        return {model["name"]: model["RDM"] for model in models}

    people = read(real_data("rsa92/92_brainRDMs.mat"), "RDMs")
    scans = np.array([[scan.RDM for scan in person] for person in people], dtype=float)
    return {
        "finger": (rsa.distances(finger[0]), by_name(read(finger_file, "Model"))),
        "images": (
            scans.mean(axis=1),
            by_name(read(real_data("rsa92/92_modelRDMs.mat"), "Models")),
        ),
    }


@pytest.mark.parametrize("kind", ["crossvalidated", "biased"])
def test_euclidean_distances(finger, peer, kind):
    found = rsa.distances(finger[0], crossvalidated=kind == "crossvalidated")
    assert_allclose([each.vector for each in found], peer["finger"][kind], rtol=1e-10)


def test_mahalanobis_distances(finger, peer):
    Y, noise = (subject.Y[:, :200] for subject in finger[0][:2])
    data = bp.Dataset(Y, **dense.balanced(5, 8))
    found = rsa.distances(bp.prewhiten(data, noise - noise.mean(axis=0), shrinkage=0.4))
    assert_allclose(found.vector, peer["finger"]["mahalanobis"], rtol=1e-10)


@pytest.mark.parametrize("study", ["finger", "images"])
@pytest.mark.parametrize("method", SHARED)
def test_similarities(studies, peer, study, method):
    found = rsa.similarity(*studies[study], method=method)
    assert_allclose(found, peer[study]["similarity"][method], rtol=0, atol=1e-10)


@pytest.mark.parametrize("study", ["finger", "images"])
def test_general_condition_covariance(studies, peer, study):
    """The peer solves for the whitening iteratively, to about five digits."""
    data, models = studies[study]
    size = {"finger": 5, "images": 92}[study]
    S = dense.smooth(size, 0.5) + np.diag(np.linspace(0, 1, size))
    for method, expected in peer[study]["general_cov"].items():
        found = rsa.similarity(data, models, method=method, condition_cov=S)
        assert_allclose(found[: len(expected)], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("study", ["finger", "images"])
@pytest.mark.parametrize("method", ["cosine", "pearson", "spearman", "kendall_tau_a"])
def test_noise_ceilings(studies, peer, study, method):
    found = rsa.noise_ceiling(studies[study][0], method=method).mean()
    assert_allclose(found, peer[study]["ceiling"][method], rtol=0, atol=1e-10)


def test_weights(studies, peer):
    data, models = studies["finger"]
    weights = rsa.fit(data, {"m": models}, pooling="group", method="cosine").params["m"].iloc[0]
    assert_allclose(weights / np.linalg.norm(weights), peer["finger"]["weights"], atol=1e-8)
