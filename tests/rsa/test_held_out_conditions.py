"""RSA for new stimuli: fits that are scored on other conditions, and corrected pairs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import bayespcm as bp


def study(seed):
    """People share a geometry, of which the true features are a part."""
    rng = np.random.default_rng(seed)
    true, own, random = (rng.normal(size=(40, width)) for width in (3, 6, 60))
    shared = pdist(np.hstack([true, own]), "sqeuclidean")
    models = {
        name: {k: pdist(F[:, [k]], "sqeuclidean") for k in range(F.shape[1])}
        | {"each": 0 * shared + 1}
        for name, F in {"true": true, "random": random}.items()
    }
    return shared + rng.normal(0, 3, size=(6, len(shared))), models


def test_random_features_gain_only_on_the_conditions_that_they_were_fitted_to():
    def table(seed, **options):
        return bp.rsa.compare(bp.rsa.crossvalidate(*study(seed), bootstraps=0, **options)).table

    assert table(0).loc["random", "p_t"] < 0.01
    for over in ("conditions", "both"):
        found = [table(seed, over=over) for seed in range(4)]
        assert all(each.loc["true", "gain"] > 0 for each in found)
        assert all(each.loc["random", "gain_lower"] < 0 for each in found)
        assert np.median([each.loc["true", "p_t"] for each in found]) < 0.05


def test_a_fixed_model_scores_as_on_each_fold_alone():
    rdms, models = study(0)
    fixed, folds = sum(models["true"].values()), np.random.default_rng(0).permutation(40) % 5
    pairs = np.equal.outer(folds, 2)[:, None] & (folds == 2)
    own = pairs[np.triu_indices(40, 1)]
    found = bp.rsa.crossvalidate(rdms[0], {"fixed": fixed}, over="conditions")
    assert_allclose(
        found.by_fold[2, 0, 1], np.ravel(bp.rsa.similarity(rdms[0, own], {"fixed": fixed[own]}))
    )
    assert "for new conditions" in str(bp.rsa.compare(found))
    with pytest.raises(ValueError, match="takes 16 or more"):
        bp.rsa.crossvalidate(rdms[:, own], {"fixed": fixed[own]}, over="both")


def test_pairs_are_corrected_by_holm():
    rdms, models = study(0)
    found = bp.rsa.evaluate(rdms, {k: models["true"][k] for k in range(3)}, over="subjects")
    p = np.sort(found.differences["p"])[::2]
    assert_allclose(np.sort(found.corrected)[::2], np.maximum.accumulate(p * [3, 2, 1]).clip(0, 1))
    assert "p_holm" in str(found)
