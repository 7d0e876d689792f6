"""The reduction under coupled noise, beside crossvalidation, Monte Carlo and known spectra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayespcm as bp
from bayespcm.data.coupling import denoise_spectrum
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from tests import samples
from tests.samples import DESIGNS, HALVES, TRUTH, coupled


def reduced(many, run_effect="fixed", temper=False):
    return Subjects.of(
        [bp.Dataset(**each) for each in many], Likelihood(run_effect, "coupled", temper)
    )


def implied_G(subjects):
    """Return the G at which each subject's score is 0, whatever the model."""
    inverse = np.linalg.pinv(subjects.design, rtol=1e-9)
    return inverse @ subjects.moment @ inverse.mT * subjects.unit[:, None, None]


@given(
    seed=st.integers(0, 999),
    design=st.sampled_from(["balanced", "missing", "repeats", "encoding", "noise_cov"]),
    run_effect=st.sampled_from(["fixed", "none"]),
)
def test_the_statistics_hold_the_crossvalidated_G(seed, design, run_effect):
    arrays = coupled(seed, 0.1 * TRUTH, design)
    expected = bp.crossvalidated_G(bp.Dataset(**arrays), run_effect=run_effect)
    assert_allclose(implied_G(reduced([arrays], run_effect)), expected, atol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("size", [0.0, 0.5])
def test_the_score_has_the_mean_and_the_variance_that_the_likelihood_assumes(design, size):
    subjects = reduced([coupled(seed, size * TRUTH, design, 100) for seed in range(250)])
    R, P = subjects.design, subjects.statistics.P
    signal = R @ (size * TRUTH) @ R.mT / subjects.unit[:, None, None]
    W = np.linalg.inv(signal + subjects.identity)
    for G in (HALVES, np.eye(4)):
        term = W @ R @ G @ R.mT
        z = np.einsum("sij,sji->s", term @ W, subjects.moment - signal)
        z /= np.sqrt(2 * np.einsum("sij,sji->s", term, term) / P)
        assert abs(z.mean()) < 0.25
        assert 0.75 < z.std() < 1.15


def test_random_run_effects_leave_the_common_pattern_unbiased():
    """Noise that ties the halves to the mean of a run must not show in G."""
    leaning = np.outer([2, 2, 0, 0], [2, 2, 0, 0])
    many = [coupled(seed, TRUTH, "balanced", 200, coupling=leaning) for seed in range(60)]
    data = [bp.Dataset(**each) for each in many]
    found = [
        bp.fit(data, bp.Free("free"), run_effect="random", noise_model=name).G["free"].values
        for name in ("coupled", "constant")
    ]
    assert_allclose(found[0].mean(axis=0), TRUTH, atol=0.06)
    assert np.abs(found[1].mean(axis=0) - TRUTH).max() > 0.15


@pytest.mark.parametrize("size", [0.0, 1.0, 1e8])
@pytest.mark.parametrize("design", ["balanced", "missing"])
def test_the_noise_is_recovered_beside_any_signal(design, size):
    arrays = coupled(0, size * TRUTH, design, 20_000)
    Z, run = np.eye(4)[arrays["condition"]], arrays["run"]
    rows = np.eye(len(Z)) + (run[:, None] == run) * (Z @ (3 * HALVES) @ Z.T)
    mean = np.linalg.pinv(Z - (run[:, None] == run) @ Z / np.bincount(run)[run, None])
    found = bp.fit(bp.Dataset(**arrays), bp.Free("free"), noise_model="coupled").condition_noise
    assert_allclose(found[0], mean @ rows @ mean.T, atol=0.03)


def test_denoising_flattens_white_noise_and_keeps_a_spike():
    rng, truth = np.random.default_rng(0), np.r_[np.ones(99), 3.5]
    X = rng.normal(size=(20, 400, 100)) * np.sqrt(truth)
    values, axes = np.linalg.eigh(X.mT @ X / 400)
    found, along = denoise_spectrum(values, np.full(20, 0.25)), np.square(axes).mT @ truth
    assert np.abs(values - along).mean() > 0.35
    assert np.abs(found - along).mean() < 0.04
    assert_allclose(found[:, -1].mean(), along[:, -1].mean(), rtol=0.04)


@pytest.mark.parametrize("share", [1.0, 0.25, 0.1])
def test_sparse_signal_counts_for_as_many_channels_as_its_variance_shows(share):
    def draw(seed):
        arrays = samples.arrays(seed, 0 * TRUTH, 6, 600)
        patterns = samples.arrays(seed + 999, 1e4 * TRUTH, 1, 600)["Y"] / 100
        active = (np.arange(600) < share * 600) * np.sqrt(0.4 / share)
        return arrays | {"Y": arrays["Y"] + (patterns * active)[arrays["condition"]]}

    data = [bp.Dataset(**draw(seed)) for seed in range(300)]
    table = bp.laplace_intervals(data, bp.Fixed("true", TRUTH)).filter(like="weight", axis=0)
    assert_allclose(table["sd"].mean(), table["median"].std(), rtol=0.15)


def test_channels_that_differ_in_their_noise_are_not_counted_twice():
    gains = np.random.default_rng(0).lognormal(0, 0.4, 400)
    many = [samples.arrays(seed, runs=8, channels=400) for seed in range(20)]
    found = reduced([each | {"Y": each["Y"] * gains} for each in many], temper=True).statistics.P
    assert_allclose(found.mean(), np.sum(gains**2) ** 2 / np.sum(gains**4), rtol=0.15)


def test_what_varies_between_runs_is_counted_on_its_own():
    """Patterns that vary in five spatial modes hide among the many residuals of repeats."""
    rng, condition, run = np.random.default_rng(0), np.tile(range(4), 120), np.arange(480) // 80
    modes = stats.ortho_group.rvs(200, random_state=0)[:5] * np.sqrt(200 / 5)
    data = [
        bp.Dataset(
            rng.normal(size=(480, 200)) + 0.2 * rng.normal(size=(6, 4, 5))[run, condition] @ modes,
            condition=condition,
            run=run,
        )
        for _ in range(5)
    ]
    counts = [
        Subjects.of(data, Likelihood.of("fixed", name, True)).statistics.P
        for name in ("constant", "auto")
    ]
    assert counts[0].min() > 150
    assert counts[1].max() < 40
