import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples

DATA = bp.Dataset(**samples.arrays())


def with_smallest_eigenvalue(value):
    vectors = np.linalg.qr(np.c_[np.ones(4), np.tri(4, 3)])[0]
    return vectors @ np.diag([value, 1, 2, 3]) @ vectors.T


@pytest.mark.parametrize("value", [-1e-17, -1e-7])
def test_rounding_below_zero_is_accepted(value):
    models = [bp.Fixed(str(v), with_smallest_eigenvalue(v)) for v in (value, 0)]
    loglik = bp.fit(DATA, models, run_effect="none").loglik
    assert_allclose(loglik.iloc[:, 0], loglik.iloc[:, 1], rtol=1e-12)


@pytest.mark.parametrize(
    ("G", "message"),
    [
        (with_smallest_eigenvalue(-0.3), "not positive semidefinite.*-0.3.*set its negative"),
        (1 - np.eye(4), "dissimilarity.*-H @ D @ H / 2"),
        (np.tri(4), "not symmetric.*transpose"),
        (np.ones((4, 3)), "square"),
        (np.full((4, 4), np.nan), "NaN"),
        (pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"]), "has rows labelled"),
    ],
)
def test_bad_matrix_names_model_cause_and_remedy(G, message):
    with pytest.raises(ValueError, match=f"Model 'muscle'.*{message}"):
        bp.Fixed("muscle", G)
    with pytest.raises(ValueError, match=f"Model 'both', component 'b'.*{message}"):
        bp.Component("both", {"a": np.eye(4), "b": G})


def test_matrix_must_cover_the_conditions():
    with pytest.raises(ValueError, match=r"Model 'm'.*3 rows but the data have 4"):
        bp.fit(DATA, bp.Fixed("m", np.eye(3)))
    with pytest.raises(ValueError, match=r"Model 'm'.*lacks the condition 0"):
        bp.fit(DATA, bp.Fixed("m", pd.DataFrame(np.eye(4), [1, 2, 3, 4], [1, 2, 3, 4])))


def test_labelled_matrix_may_hold_more_conditions_and_text_for_numbers():
    wider = pd.DataFrame(np.pad(samples.LINE, (1, 0)), [9, 0, 1, 2, 3], ["9", "0", "1", "2", "3"])
    loglik = bp.fit(DATA, [bp.Fixed("a", wider), bp.Fixed("b", samples.LINE)]).loglik
    assert loglik["a"].equals(loglik["b"])


def test_a_fitted_G_serves_as_a_model():
    free = bp.fit(DATA, bp.Free("free"))
    assert_allclose(
        bp.fit(DATA, bp.Fixed("again", free.G["free"][0, ::-1, ::-1])).loglik, free.loglik
    )


def test_names_and_components_are_checked():
    with pytest.raises(ValueError, match="Duplicate model names: 'a'"):
        bp.fit(DATA, [bp.Free("a"), bp.Fixed("a", np.eye(4))])
    with pytest.raises(TypeError, match="first argument of Fixed is the model's name"):
        bp.Fixed(np.eye(4), "a")
    with pytest.raises(ValueError, match="non-empty dict"):
        bp.Component("a", [np.eye(4)])


def test_priors_are_checked():
    with pytest.raises(ValueError, match="two positive"):
        bp.LogNormal(0, 1)
    with pytest.raises(TypeError, match="LogNormal"):
        bp.Priors(signal=0.1)
    with pytest.raises(ValueError, match=r"'lien'.*'line', 'pairs'"):
        bp.fit(DATA, samples.models(), priors=bp.Priors(parameters={"lien": bp.LogNormal(1, 1)}))


def test_prior_of_one_component_replaces_the_default():
    priors = bp.Priors(parameters={"pairs": bp.LogNormal(1e-4, 0.01)})
    weights = bp.fit(DATA, samples.models()[2], priors=priors).params["both"].iloc[0]
    assert weights["pairs"] < 1e-3 < 0.3 < weights["line"]
    assert "parameter 'pairs': log-normal, median 0.0001" in str(priors)
