import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples


def centred(G):
    H = np.eye(len(G)) - 1 / len(G)
    return H @ G @ H


@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
def test_run_that_lacks_a_condition(run_effect):
    condition, run = np.tile([1, 2, 3], 4)[:-1], np.repeat([1, 2, 3, 4], 3)[:-1]
    patterns = np.sqrt(6) * np.linalg.qr(np.random.default_rng(0).normal(size=(6, 3)))[0].T
    data = bp.Dataset(patterns[condition - 1], condition=condition, run=run)
    expected = centred(np.eye(3)) if run_effect == "fixed" else np.eye(3)
    assert_allclose(bp.crossvalidated_G(data, run_effect=run_effect)[0], expected, atol=1e-12)


def test_balanced_design_gives_the_mean_product_of_different_runs():
    given = samples.arrays()
    U = given["Y"].reshape(5, 4, -1)
    expected = np.mean([U[m] @ U[n].T / 40 for m in range(5) for n in range(5) if m != n], axis=0)
    found = bp.crossvalidated_G(bp.Dataset(**given), run_effect="none")
    assert_allclose(found[0], expected, atol=1e-12)


def test_unbiased_with_gaps_nuisance_run_effects_and_correlated_noise():
    rng = np.random.default_rng(0)
    run = np.repeat(np.arange(4), [8, 7, 5, 6])
    condition = np.concatenate([np.arange(n) % k for n, k in [(8, 4), (7, 4), (5, 3), (6, 4)]])
    S = 0.6 ** np.abs(np.subtract.outer(*[np.arange(26)] * 2)) * (run[:, None] == run)
    X, P = rng.normal(size=(26, 1)), 400_000
    Y = (np.linalg.cholesky(samples.TRUTH) @ rng.normal(size=(4, P)))[condition]
    Y += np.linalg.cholesky(S) @ rng.normal(size=(26, P)) + 9 * X * rng.normal(size=P)
    Y += 1e4 * rng.normal(size=(4, P))[run]
    for noise_cov in (None, S):
        data = bp.Dataset(Y, condition=condition, run=run, nuisance=X, noise_cov=noise_cov)
        assert_allclose(bp.crossvalidated_G(data)[0], centred(samples.TRUTH), atol=0.006)


@pytest.mark.parametrize(("run_effect", "key"), [("none", "raw"), ("fixed", "run_means_removed")])
def test_finger_data_agree_with_the_toolbox(finger, reference, run_effect, key):
    found = bp.crossvalidated_G(finger[0], run_effect=run_effect)[0, 0]
    assert_allclose(found, reference("finger")["crossvalidated_G_first_row"][key], atol=1e-9)


def test_condition_in_a_single_run_is_refused():
    given = samples.arrays()
    given["condition"][0] = 9
    with pytest.raises(ValueError, match=r"subject_1.*not measured in two runs.*measures 9"):
        bp.crossvalidated_G(bp.Dataset(**given))


def test_noise_that_is_correlated_between_runs_is_refused():
    with pytest.raises(ValueError, match="correlates different runs"):
        bp.crossvalidated_G(bp.Dataset(**samples.awkward(0)))
