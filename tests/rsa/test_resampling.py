"""The weighted measures against RDMs that are resampled entry by entry."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayespcm.rsa import measures
from bayespcm.rsa.measures import METHODS, Measure, Scorer, resampled_scores
from tests.rsa import dense


def distances(rng, size):
    """Return signed and tied distances for the data, and smooth and categorical models."""
    shape = size * (size - 1) // 2
    group = np.arange(size) % 2
    categories = dense.vector(np.equal.outer(group, group) / 2)
    data = [rng.normal(0.5, 1, shape), rng.integers(1, 4, shape)]
    return np.array(data), np.array([rng.uniform(size=shape), categories])


def assert_as_explicit(rng, counts, method):
    data, models = distances(rng, len(counts))
    drawn = np.repeat(np.arange(len(counts)), counts)
    expected = [[dense.resampled_score(d, m, drawn, method) for m in models] for d in data]
    found = resampled_scores(data, models, method, np.array([counts]))
    assert_allclose(found[0], expected, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(0, 10**6), st.lists(st.integers(0, 3), min_size=3, max_size=7))
def test_weights_equal_explicit_resampling(method, seed, counts):
    assert_as_explicit(np.random.default_rng(seed), counts, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "counts", [(4, 1, 1, 0), (6, 1, 1, 0), (3, 1, 0, 0), (2, 0, 0, 0), (0, 0, 0, 0), (2, 0, 3, 0)]
)
def test_samples_that_one_condition_or_category_fills(method, counts):
    assert_as_explicit(np.random.default_rng(0), counts, method)


@pytest.mark.parametrize("method", METHODS)
def test_each_condition_once_is_the_plain_measure(method):
    data, models = distances(np.random.default_rng(0), 9)
    found = resampled_scores(1e-13 * data, 1e6 * models, method, np.ones((1, 9), dtype=int))
    assert_allclose(found[0], Scorer(models, Measure(method))(data), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_batches_change_nothing(method, monkeypatch):
    rng = np.random.default_rng(0)
    arguments = *distances(rng, 6), method, rng.multinomial(6, [1 / 6] * 6, 50)
    expected = resampled_scores(*arguments)
    monkeypatch.setattr(measures, "BATCH", 200)
    assert_allclose(resampled_scores(*arguments), expected, atol=1e-12)
