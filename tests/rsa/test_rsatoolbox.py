"""Agreement with rsatoolbox, whose answers case_studies/rsa_reference.py prints."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.spatial.distance import squareform

import bayespcm as bp
from bayespcm import rsa
from bayespcm.rsa.measures import METHODS, resampled_scores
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


@pytest.mark.parametrize("method", SHARED)
def test_one_bootstrap_sample_of_the_images(studies, peer, method):
    (data, models), expected = studies["images"], peer["images"]["dual_bootstrap"][method]
    data, models = (
        np.array([squareform(D, checks=False) if D.ndim == 2 else D for D in rdms], dtype=float)
        for rdms in (data, models.values())
    )
    counts = np.bincount(expected["drawn"], minlength=92)
    found = resampled_scores(data, models, method, counts[None])[0]
    assert_allclose(found, expected["drawn_similarity"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", SHARED)
def test_dual_bootstrap(studies, peer, method):
    """From N samples, the peer's standard errors vary by about 0.8 / √N, and their mean by half."""
    expected = peer["images"]["dual_bootstrap"][method]
    found = rsa.evaluate(*studies["images"], method=method, bootstraps=2000)
    once = list(combinations(found.table.index, 2))
    ours = np.concatenate([found.table["se"], found.differences["se"].loc[once]])
    gaps = np.log(ours / (expected["se"] + expected["difference_se"]))
    assert found.dof == expected["dof"]
    assert np.abs(gaps).max() < 4 / np.sqrt(expected["bootstraps"])
    assert np.abs(gaps.mean()) < 1.5 / np.sqrt(expected["bootstraps"])


def test_weights(studies, peer):
    data, models = studies["finger"]
    weights = rsa.fit(data, {"m": models}, pooling="group", method="cosine").params["m"].iloc[0]
    assert_allclose(weights / np.linalg.norm(weights), peer["finger"]["weights"], atol=1e-8)
