"""Different ways of writing the same model."""

from itertools import pairwise, permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples
from tests.catalogue import BOTH, SETS

DATA = samples.datasets(samples.study())


def assert_same_scores(scores):
    assert_allclose(scores, scores.iloc[:, [0] * scores.shape[1]], atol=1e-5, rtol=0)


@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
def test_sequences_in_encoding_style_and_rsa_style(run_effect):
    """Six orders of three fingers, described by their first finger and by their transitions."""
    sequences, steps = list(permutations([1, 3, 5])), list(permutations([1, 3, 5], 2))
    first = np.array([[order[0] == finger for finger in (1, 3, 5)] for order in sequences], float)
    transition = np.array(
        [[step in pairwise(order) for step in steps] for order in sequences], float
    )
    rsa = bp.Component.from_features("m", {"first": first, "transition": transition})
    condition, run = np.tile(np.arange(6), 6), np.repeat(np.arange(6), 6)
    (data,) = bp.simulate(rsa, [0.5, 0.2], condition=condition, run=run, run_variance=0.3, seed=0)
    in_first = np.arange(9) < 3
    encoding = bp.Component("m", {"first": np.diag(in_first), "transition": np.diag(~in_first)})
    encoded = bp.Dataset(data.Y, design=np.hstack([first, transition])[condition], run=run)
    one, other = (
        bp.fit(*pair, run_effect=run_effect) for pair in [(data, rsa), (encoded, encoding)]
    )
    assert_allclose(one.loglik, other.loglik, atol=1e-8, rtol=0)
    assert_allclose(one.params["m"], other.params["m"], rtol=1e-6)


def test_components_from_rdms_equal_those_from_second_moments():
    rdms = {label: bp.G_to_distances(G) for label, G in BOTH.items()}
    vectors = {label: D[np.triu_indices(4, 1)] for label, D in rdms.items()}
    models = [
        bp.Component("G", BOTH),
        bp.Component.from_rdms("D", rdms),
        bp.Component.from_rdms("d", vectors),
    ]
    assert_same_scores(bp.evidence(DATA, models, method="laplace").log_evidence)
    with pytest.raises(ValueError, match=r"RDM 'a'.*diagonal that is not 0"):
        bp.Component.from_rdms("m", {"a": samples.LINE})


def test_independent_features_are_components():
    sets = {
        "a": pd.DataFrame({"x": [1.0, 2, 0, 0], "y": [0, 1, 1, 0]}),
        "b": pd.DataFrame({"z": [1.0, 0, 3, 1]}),
    }
    models = [bp.Feature("feature", sets), bp.Component.from_features("component", sets)]
    assert_same_scores(bp.evidence(DATA, models, method="laplace").log_evidence)
    params = bp.fit(DATA, models).params
    assert_allclose(params["feature"] ** 2, params["component"], atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_feature_model_of_the_manual_is_a_correlation_model(sign):
    options = {"condition": np.tile(np.arange(4), 6), "run": np.repeat(np.arange(6), 4)}
    data = bp.simulate(
        bp.Feature("f", SETS), [0.8, 0.4 * sign, 0.5], n_subjects=3, seed=0, **options
    )
    result = bp.fit(data, [bp.Feature("f", SETS), bp.Correlation("c", 2, common=False)])
    assert_same_scores(result.loglik)
    a, b, c = result.params["f"].to_numpy().T
    assert (a > 0).all()
    assert_allclose(result.params["c"]["r"], b / np.hypot(b, c), atol=1e-5)


def test_a_different_G_for_each_subject():
    matrices = [samples.LINE, samples.PAIRS, np.eye(4)]
    by_name = {f"subject_{i + 1}": matrices[i] for i in (2, 0, 1)}
    together = bp.fit(DATA, [bp.Fixed("order", matrices), bp.Fixed("name", by_name)]).loglik
    apart = [
        bp.fit(d, bp.Fixed("m", G)).loglik.iloc[0, 0] for d, G in zip(DATA, matrices, strict=True)
    ]
    assert_same_scores(together.assign(apart=apart))
    with pytest.raises(ValueError, match="2 matrices but 3 subjects"):
        bp.fit(DATA, bp.Fixed("m", matrices[:2]))
    with pytest.raises(ValueError, match="no matrix for subject 'subject_2', 'subject_3'"):
        bp.fit(DATA, bp.Fixed("m", {"subject_1": samples.LINE}))


def test_group_fit_with_nothing_shared_is_the_individual_fit():
    model = bp.Component("m", BOTH, per_subject=["line", "pairs"])
    group, alone = (bp.fit(DATA, model, pooling=pooling) for pooling in ("group", "individual"))
    assert_allclose(group.params["m"], alone.params["m"], atol=1e-6)
    assert_allclose(bp.crossvalidate(DATA, model).loglik, alone.loglik)


def test_direct_free_model_is_the_crossvalidated_G_of_the_others():
    G = bp.crossvalidated_G(DATA)
    others = [bp.nearest_psd(G.drop_isel(subject=s).mean("subject")) for s in range(3)]
    result = bp.crossvalidate(DATA, bp.Free("m", direct=True))
    assert_allclose(result.loglik, bp.fit(DATA, bp.Fixed("m", others)).loglik)
    assert_allclose(result.max_loglik, bp.fit(DATA, bp.Fixed("m", G.mean("subject"))).loglik)
    with pytest.warns(UserWarning, match="treats it as known"):
        bp.evidence(DATA, bp.Free("m", direct=True))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: bp.Component("m", BOTH, hold={"lines": 1}),
            "no parameter 'lines'.*'line', 'pairs'",
        ),
        (lambda: bp.Component("m", BOTH, hold={"line": -1}), "from 0 up"),
        (lambda: bp.Component("m", BOTH, hold={"line": 1}, per_subject="line"), "both held and"),
        (lambda: bp.Correlation("m", 2, r=1.2), "from -1 to 1"),
        (lambda: bp.Correlation("m", 0), "n_items is 0"),
        (lambda: bp.fit(DATA, bp.Correlation("m", 3)), "2 sets of 3 items, but the data have 4"),
        (
            lambda: bp.Feature("m", {"a": np.eye(4), "b": np.ones((4, 2))}),
            "2, 4 columns.*from_features",
        ),
    ],
)
def test_bad_models_are_named(build, message):
    with pytest.raises(ValueError, match=f"Model 'm'.*{message}"):
        build()
