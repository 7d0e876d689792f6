import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples


@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
def test_equals_fitting_the_others_and_then_a_fixed_model(run_effect):
    data, models = samples.datasets(samples.study(4, run_sd=0.5)), samples.models()
    result = bp.crossvalidate(data, models, run_effect=run_effect)
    for s, subject in enumerate(data):
        others = bp.fit(data[:s] + data[s + 1 :], models, pooling="group", run_effect=run_effect)
        learnt = [bp.Fixed(name, G[0]) for name, G in others.G.items()]
        expected = bp.fit(subject, learnt, run_effect=run_effect).loglik
        assert_allclose(result.loglik.iloc[[s]], expected, atol=1e-3, rtol=0)
    group = bp.fit(data, models, pooling="group", run_effect=run_effect)
    assert_allclose(result.max_loglik, group.loglik)


def test_held_out_subject_does_not_leak_into_an_empty_fit():
    silent = [samples.arrays(seed) for seed in (1, 2)]
    for each in silent:
        patterns = each["Y"].reshape(5, 4, -1)
        patterns -= patterns.mean(axis=0)
    zero, _, both, free = samples.models()
    loglik = bp.crossvalidate(
        samples.datasets([samples.arrays(), *silent]), [zero, both, free]
    ).loglik
    assert np.ptp(loglik.iloc[0]) < 1e-6


def test_one_subject_is_refused():
    with pytest.raises(ValueError, match="at least two"):
        bp.crossvalidate(bp.Dataset(**samples.arrays()), samples.models())


def test_condition_of_one_subject_alone_is_refused():
    many = samples.study()
    many[1]["condition"] = np.where(many[1]["condition"] == 3, 7, many[1]["condition"])
    with pytest.raises(ValueError, match="only subject 'subject_2'"):
        bp.crossvalidate(samples.datasets(many), bp.Free("free"))
