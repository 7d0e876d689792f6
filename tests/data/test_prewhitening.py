import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayespcm as bp
from bayespcm import rsa
from bayespcm.data.effective_channels import count_channels
from bayespcm.data.prewhitening import Whitener
from tests import samples
from tests.rsa import dense


def spatial(size):
    """Return the covariance of smooth channels of unequal variance, and its root."""
    spread = np.geomspace(0.5, 3, size)
    covariance = dense.smooth(size, 0.7) * np.outer(spread, spread)
    return covariance, np.linalg.cholesky(covariance).T


@given(st.integers(0, 10**6), st.sampled_from([1, 6, 30, 70]), st.floats(0.01, 1))
def test_products_are_those_of_the_dense_precision(seed, channels, h):
    rng = np.random.default_rng(seed)
    residuals = rng.normal(size=(30, channels)) @ spatial(channels)[1]
    data, noise = (
        bp.Dataset(**samples.arrays(seed, channels=channels)),
        residuals.T @ residuals / 24,
    )
    shrunk = h * np.diag(noise.diagonal()) + (1 - h) * noise
    before = residuals.copy()
    for given_as, dof in [(residuals, 24), (np.split(residuals, [12]), [9, 15])]:
        Y = bp.prewhiten(data, given_as, dof=dof, shrinkage=h).Y
        assert_allclose(Y @ Y.T, data.Y @ np.linalg.solve(shrunk, data.Y.T), atol=1e-7)
    assert_array_equal(residuals, before)


def test_without_shrinkage_the_residuals_become_white():
    residuals = np.random.default_rng(0).normal(size=(50, 8)) @ spatial(8)[1]
    Y = bp.prewhiten(bp.Dataset(residuals, condition=[0, 1] * 25), residuals, shrinkage=0).Y
    assert_allclose(Y.T @ Y / 50, np.eye(8), atol=1e-10)


@pytest.mark.parametrize(("scans", "rho"), [(20, 0.7), (200, 0.7), (40, 0.0)])
def test_estimated_shrinkage_is_near_the_best(scans, rho):
    """The best h minimises the squared error of the correlations, summed over draws."""
    truth, off = dense.smooth(100, rho), ~np.eye(100, dtype=bool)
    draws = np.random.default_rng(0).normal(size=(30, scans, 100)) @ np.linalg.cholesky(truth).T
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    sample = (draws.mT @ draws)[:, off]
    best = 1 - (sample * truth[off]).sum() / np.square(sample).sum()
    found = [Whitener(noise, scans, "auto", "").shrinkage for noise in draws]
    assert_allclose(np.mean(found), best, atol=0.04)


@pytest.mark.parametrize("shrinkage", [1, 0.3, "auto"])
@pytest.mark.parametrize("source", ["residuals", "repeats"])
def test_pure_noise_gives_a_mean_distance_of_zero(source, shrinkage):
    """Unbalanced, with runs of unequal noise and correlated rows of which nothing is declared."""
    rng, design, root = np.random.default_rng(0), dense.gappy(5, 8), spatial(30)[1]
    run, found = design["run"], []
    rows = np.linalg.cholesky(dense.smooth(len(run), 0.5) * (run[:, None] == run))
    rows *= np.geomspace(1, 2, 8)[run, None]
    for _ in range(500):
        data = bp.Dataset(rows @ rng.normal(size=(len(run), 30)) @ root, **design)
        residuals = rng.normal(size=(20, 30)) @ root if source == "residuals" else None
        found.append(rsa.distances(bp.prewhiten(data, residuals, shrinkage=shrinkage)).vector)
    dense.assert_mean(found)


def test_the_check_for_bias_catches_noise_that_weights_itself():
    rng, found = np.random.default_rng(0), []
    for runs in rng.normal(size=(30, 8, 5, 30)):
        data = bp.Dataset(runs.reshape(40, 30), **dense.balanced(5, 8))
        own = (runs - runs.mean(axis=0)).reshape(40, 30)
        found.append(rsa.distances(bp.prewhiten(data, own, shrinkage=0.3)).vector)
    with pytest.raises(AssertionError):
        dense.assert_mean(found)


def test_trial_estimates_with_signal_keep_a_zero_distance():
    rng, found = np.random.default_rng(0), []
    design, root = dense.trials(rng), spatial(40)[1]
    rows = np.linalg.cholesky(design["noise_cov"])
    fixed = rng.normal(size=(3, 40))[[0, 0, 1, 2]][design["condition"]] + 30 * design["nuisance"]
    for _ in range(150):
        data = bp.Dataset((fixed + rows @ rng.normal(size=fixed.shape)) @ root, **design)
        found.append(rsa.distances(bp.prewhiten(data, shrinkage=0.3)).vector)
    dense.assert_mean(np.array(found)[:, :1])
    assert np.mean(found, axis=0)[1:].min() > 0.5


def test_nuisance_is_still_removed_in_full():
    rng = np.random.default_rng(0)
    design = dense.trials(rng)
    Y, loud = rng.normal(size=(len(design["run"]), 20)), design["nuisance"] * rng.normal(size=20)
    quiet, noisy = (bp.prewhiten(bp.Dataset(y, **design)) for y in (Y, Y + 100 * loud))
    models = samples.models()[:2]
    assert_allclose(bp.fit(noisy, models).loglik, bp.fit(quiet, models).loglik)


def test_many_repeats_give_the_mahalanobis_distance():
    rng, (covariance, root) = np.random.default_rng(0), spatial(6)
    U, design = (
        3 * rng.normal(size=(2, 6)),
        {"condition": [0, 1] * 2000, "run": np.arange(4000) // 8},
    )
    design["run"] //= 125
    data = bp.Dataset(U[design["condition"]] + rng.normal(size=(4000, 6)) @ root, **design)
    expected = (U[0] - U[1]) @ np.linalg.solve(covariance, U[0] - U[1]) / 6
    white = bp.prewhiten(data, shrinkage=0)
    assert_allclose(rsa.distances(white).vector, expected, rtol=0.06)
    assert white.effective_channels > 5.8


@pytest.mark.parametrize(("K", "M"), [(30, 2), (10, 8), (150, 8)])
def test_count_of_independent_channels(K, M):
    covariance, root = spatial(80)
    Y = np.random.default_rng(0).normal(size=(K * M, 80)) @ root
    found = count_channels(bp.Dataset(Y, **dense.balanced(K, M)), roughly=True)
    assert_allclose(found, covariance.trace() ** 2 / np.square(covariance).sum(), rtol=0.2)


def test_residuals_follow_the_columns_that_were_given():
    given, residuals = samples.arrays(channels=9), np.random.default_rng(0).normal(size=(30, 9))
    expected = bp.prewhiten(bp.Dataset(**given), residuals)
    given["Y"] = np.insert(given["Y"], [2, 9], 1.0, axis=1)
    with pytest.warns(UserWarning, match="dropped 2"):
        data = bp.Dataset(**given, name="s")
    for noise in (np.insert(residuals, [2, 9], residuals[:, :2], axis=1), residuals):
        (found,) = bp.prewhiten([data], [noise])
        assert_allclose(found.Y, expected.Y)
        assert (found.name, list(found.channels)) == ("s", list(data.channels))


NOISE = np.random.default_rng(0).normal(size=(20, 40))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residuals": NOISE.T}, "20 columns"),
        ({"residuals": np.hstack([NOISE, NOISE])}, "80 columns"),
        ({"residuals": [NOISE, NOISE[:, :5]]}, "in different runs"),
        ({"residuals": NOISE * (np.arange(40) != 7)}, "no noise to divide by in column 7"),
        ({"residuals": np.where(np.arange(40) == 3, np.nan, NOISE)}, "NaN.*column 3"),
        ({"residuals": NOISE, "shrinkage": 0}, "rank 20 in 40 channels"),
        ({"residuals": NOISE, "dof": 21}, "dof is 21"),
        ({"residuals": [NOISE] * 2, "dof": [5, 5, 5]}, "one number per run"),
        ({"residuals": NOISE, "dof": 2}, "too few"),
        ({"shrinkage": 1.5}, "from 0"),
        ({"shrinkage": "diag"}, "'auto'"),
        ({"dof": 5}, "belongs to `residuals`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        bp.prewhiten(bp.Dataset(**samples.arrays()), **options)


def test_few_repeats():
    with pytest.raises(ValueError, match="0 degrees of freedom"):
        bp.prewhiten(bp.Dataset(**samples.arrays(runs=3)))
    with pytest.raises(ValueError, match="two or more independent runs"):
        bp.prewhiten(bp.Dataset(NOISE, condition=[0, 1] * 10))
    with pytest.warns(UserWarning, match="only 3 degrees of freedom"):
        bp.prewhiten(bp.Dataset(**samples.arrays(runs=4)))
