import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.data.dataset import run_indicator
from tests import oracle, samples


@pytest.mark.parametrize("count", [0, 1, 2])
def test_laplace_approaches_quadrature_when_the_posterior_is_narrow(count):
    matrices = [np.eye(4), samples.PAIRS][:count]
    given = samples.arrays(G=0.5 * np.eye(4) + samples.PAIRS, runs=3, channels=3000)
    model = (
        bp.Component("m", dict(enumerate(matrices))) if count else bp.Fixed("m", np.zeros((4, 4)))
    )
    axes = [np.linspace(-1.6, 0.8, 81)] * count + [np.linspace(-0.2, 1.0, 161 - 40 * count)]
    expected, *_ = oracle.grid_posterior(given, matrices, axes, [0.1] * count + [1], 2)
    found = bp.evidence(bp.Dataset(**given), model, method="laplace", temper=False)
    assert_allclose(found.log_evidence, expected, atol=0.01, rtol=0)


def test_pooled_laplace_for_a_fixed_model_matches_a_change_of_variables():
    """With two subjects, θ ± u are independent if the prior variances of θ and u are equal."""
    data, model = samples.datasets(samples.study(2)), samples.models()[1]
    options = {"method": "laplace", "temper": False}
    shared = bp.Priors(signal=bp.LogNormal(0.1, 1.0), scale_sigma=np.sqrt(2))
    alone = bp.Priors(signal=bp.LogNormal(0.1, np.sqrt(2)))
    pooled = bp.evidence(data, model, pooling="group", priors=shared, **options).log_evidence
    separate = bp.evidence(data, model, priors=alone, **options).log_evidence
    assert list(pooled.index) == ["group"]
    assert_allclose(pooled.sum(), separate.sum(), atol=1e-4, rtol=0)


def test_free_model_of_one_contrast_is_a_fixed_model():
    data = bp.Dataset(**samples.arrays(G=np.eye(2)))
    found = bp.evidence(data, [bp.Free("free"), bp.Fixed("one", np.eye(2))], method="laplace")
    assert_allclose(found.log_evidence["free"], found.log_evidence["one"], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("pooling", "run_effect", "counts"),
    [
        ("individual", "fixed", [1, 2, 3, 7]),
        ("individual", "random", [2, 3, 4, 12]),
        ("group", "fixed", [3, 6, 7, 11]),
    ],
)
def test_information_criteria_count_identified_parameters(pooling, run_effect, counts):
    many = samples.study()
    options = {"pooling": pooling, "run_effect": run_effect, "temper": False}
    ml, aic, bic = (
        bp.evidence(samples.datasets(many), samples.models(), method=method, **options).log_evidence
        for method in ("ml", "aic", "bic")
    )
    n = np.array([oracle.contrast_basis(e, run_effect).shape[1] * e["Y"].shape[1] for e in many])
    assert_allclose(
        ml.sum(), bp.fit(samples.datasets(many), samples.models(), **options).loglik.sum()
    )
    assert_allclose(ml - aic, np.broadcast_to(counts, ml.shape))
    assert_allclose(ml - bic, np.outer(np.log(n.sum() if pooling == "group" else n) / 2, counts))


def test_priors_that_would_be_ignored_are_refused():
    with pytest.raises(ValueError, match="uses no priors"):
        bp.evidence(bp.Dataset(**samples.arrays()), bp.Free("f"), method="bic", priors=bp.Priors())


def test_huge_hessian_is_refused():
    data = bp.Dataset(**samples.arrays(G=np.eye(120), runs=2))
    with pytest.raises(ValueError, match=r"7140 parameters.*'aic'"):
        bp.evidence(data, bp.Free("free"), temper=False)


def test_rounding_does_not_change_the_draws_of_a_free_model(finger):
    def evidence(seed):
        data = finger[0][0]
        Y = data.Y * (1 + 1e-15 * np.random.default_rng(seed).normal(size=data.Y.shape))
        design = {"design": data.design, "run": run_indicator(data).argmax(axis=1)}
        return bp.evidence(bp.Dataset(Y, **design), bp.Free("free")).log_evidence.iloc[0, 0]

    assert np.ptp([evidence(seed) for seed in range(5)]) < 1e-5
