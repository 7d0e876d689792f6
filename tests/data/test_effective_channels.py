import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples


def estimate(data):
    return bp.fit(data, bp.Free("free"), temper=True, noise_model="constant").effective_channels


@pytest.mark.parametrize("rho", [0.0, 0.55, 0.82])
@pytest.mark.parametrize("runs", [5, 12])
def test_estimate_with_signal_uneven_runs_and_correlated_rows(rho, runs):
    rng, P = np.random.default_rng(1), 150
    spatial = rho ** np.abs(np.subtract.outer(np.arange(P), np.arange(P)))
    condition, run = np.tile(np.arange(4), runs), np.repeat(np.arange(runs), 4)
    rows = np.kron(np.diag(np.linspace(1, 3, runs)), np.linalg.cholesky(samples.LINE))
    data = []
    for _ in range(40):
        Y = rows @ rng.normal(size=(len(run), P)) + 3 * rng.normal(size=(4, P))[condition]
        data.append(bp.Dataset(Y @ np.linalg.cholesky(spatial).T, condition=condition, run=run))
    # Estimates above P are cut to P, which lowers the mean for independent channels.
    assert_allclose(np.median(estimate(data)), P**2 / np.sum(spatial**2), rtol=0.1)


@pytest.mark.parametrize("conditions", [3, 4, 10])
def test_three_runs_whose_noise_differs(conditions):
    """Each run has its own covariance across conditions, and the last lacks one of them."""
    rng, P = np.random.default_rng(0), 300
    spatial = 0.8 ** np.abs(np.subtract.outer(np.arange(P), np.arange(P)))
    condition, run = (
        np.tile(range(conditions + 1), 3)[:-1],
        np.repeat(range(3), conditions + 1)[:-1],
    )
    roots = np.eye(conditions + 1) + 0.05 * rng.normal(size=(3, conditions + 1, conditions + 1))
    data = []
    for _ in range(60):
        Y = np.vstack(roots @ rng.normal(size=(3, conditions + 1, P)))[:-1]
        Y = (Y + rng.normal(size=(conditions + 1, P))[condition]) @ np.linalg.cholesky(spatial).T
        data.append(bp.Dataset(Y, condition=condition, run=run))
    ratio = np.mean(1 / estimate(data)) * P**2 / np.sum(spatial**2)
    # With few conditions the count errs on the low side.
    assert 0.9 < ratio < (1.1 if conditions > 4 else 1.6)


@pytest.mark.parametrize("conditions", [3, 4, 6])
def test_three_runs_of_very_unequal_variance(conditions):
    rng, P = np.random.default_rng(0), 300
    spatial = 0.9 ** np.abs(np.subtract.outer(np.arange(P), np.arange(P)))
    design = {"condition": np.tile(range(conditions), 3), "run": np.repeat([1, 2, 3], conditions)}
    Y = design["run"][:, None] * rng.normal(size=(300, 3 * conditions, P))
    data = [bp.Dataset(each, **design) for each in Y @ np.linalg.cholesky(spatial).T]
    assert_allclose(np.mean(1 / estimate(data)), np.sum(spatial**2) / P**2, rtol=0.2)


def test_finger_data_are_worth_about_half_their_voxels(finger):
    share = estimate(finger[0]) / [len(dataset.channels) for dataset in finger[0]]
    assert share.between(0.45, 0.75).all()


def test_given_number_tempers_the_likelihood():
    data = bp.Dataset(**samples.arrays(runs=2), effective_channels=10)
    plain, tempered = (
        bp.fit(data, samples.models(), temper=flag, noise_model="coupled") for flag in (False, True)
    )
    assert_allclose(tempered.loglik, plain.loglik * 10 / 40)
    assert tempered.effective_channels.tolist() == [10]


def test_too_few_runs_warn_and_leave_the_likelihood_alone():
    with pytest.warns(UserWarning, match=r"subject_1.*cannot be estimated.*effective_channels"):
        assert estimate(bp.Dataset(**samples.arrays(runs=2))).tolist() == [40]
