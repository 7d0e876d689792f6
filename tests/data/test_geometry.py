import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import bayespcm as bp
from tests import samples

seeds = st.integers(0, 10**6)


@given(seed=seeds, size=st.integers(2, 7))
def test_distances_and_scaling_agree_with_the_points_behind_them(seed, size):
    points = np.random.default_rng(seed).normal(size=(size, 3))
    G, centred = points @ points.T, points - points.mean(axis=0)
    distances = pdist(points, "sqeuclidean")
    assert_allclose(bp.G_to_distances(G), squareform(distances), atol=1e-12)
    assert_allclose(bp.distances_to_G(distances), centred @ centred.T, atol=1e-12)
    found = bp.mds(G).to_numpy()
    assert_allclose(found @ found.T, G, atol=1e-10)
    assert (np.diff(np.linalg.norm(found, axis=0)) < 1e-7).all()


@given(seed=seeds)
def test_nearest_semidefinite_matrix_is_the_projection(seed):
    A = np.random.default_rng(seed).normal(size=(5, 5))
    A += A.T
    nearest = bp.nearest_psd(A)
    # These three conditions characterise the projection onto a self-dual cone.
    assert np.linalg.eigvalsh(nearest).min() > -1e-12
    assert np.linalg.eigvalsh(nearest - A).min() > -1e-12
    assert_allclose(np.sum(nearest * (nearest - A)), 0, atol=1e-10)


def test_contrast_turns_the_view():
    labels = list("abcd")
    G = pd.DataFrame(samples.TRUTH, labels, labels)
    points = bp.mds(G, contrast=pd.Series({"d": 0, "b": -1, "c": 0, "a": 1}))
    assert_allclose(points @ points.T, G, atol=1e-12)
    difference = points.loc["a"] - points.loc["b"]
    assert_allclose(difference**2, [bp.G_to_distances(G).loc["a", "b"], 0, 0, 0], atol=1e-12)
    with pytest.raises(ValueError, match="a row for each condition"):
        bp.mds(G, contrast=[1, -1])


def test_labels_and_subjects_are_kept():
    G = bp.crossvalidated_G(samples.datasets(samples.study()))
    back = bp.distances_to_G(bp.G_to_distances(G))
    assert back.coords.equals(G.coords)
    assert_allclose(back, G, atol=1e-12)
