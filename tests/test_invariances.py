"""Changes to the input that must not change any result, through every route."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespcm as bp
from tests import samples

ROUTES = {
    "fit": bp.fit,
    "cg": lambda *given: bp.fit(*given, method="cg"),
    "group": lambda *given: bp.fit(*given, pooling="group"),
    "random": lambda *given: bp.fit(*given, run_effect="random"),
    "map": lambda *given: bp.fit(*given, priors=bp.Priors(), temper=True),
    "crossvalidate": bp.crossvalidate,
    "runs": lambda *given: bp.crossvalidate(*given, over="runs"),
    "laplace": lambda *given: bp.evidence(*given, method="laplace"),
    "pooled laplace": lambda *given: bp.evidence(*given, method="laplace", pooling="group"),
}


@pytest.fixture(params=ROUTES)
def log_bf(request):
    def run(many, models=None):
        result = ROUTES[request.param](samples.datasets(many), models or samples.models())
        return bp.compare(result, null="zero").log_bf

    return run


def changed(many, **changes):
    return [each | {key: change(each[key]) for key, change in changes.items()} for each in many]


def assert_same(actual, expected):
    # The optimisers stop within 1e-8 of a maximum, so parameters within 1e-4 standard errors.
    assert_allclose(actual, expected, atol=1e-3, rtol=0)


def test_read_only_arrays_passed_twice(log_bf):
    many = [samples.awkward(seed) for seed in range(3)]
    before = [{key: value.copy() for key, value in each.items()} for each in many]
    for each in many:
        for value in each.values():
            value.flags.writeable = False
    assert_array_equal(log_bf(many), log_bf(many))
    np.testing.assert_equal(many, before)


@pytest.mark.parametrize(
    "store",
    [
        np.float32,
        np.int16,
        np.asfortranarray,
        lambda Y: np.repeat(Y, 2, axis=1)[:, ::2],
        pd.DataFrame,
    ],
)
def test_storage_of_whole_numbers(log_bf, store):
    many = changed(samples.study(), Y=lambda Y: np.round(1000 * Y))
    assert_array_equal(
        log_bf(changed(many, Y=store, condition=np.uint8, run=np.uint8)), log_bf(many)
    )


@pytest.mark.parametrize("labels", [[2, 5, 9, 10], ["a", "b", "c", "d"], [-1.5, 0.0, 1.0, 200.0]])
def test_kind_of_label(log_bf, labels):
    many = samples.study()
    relabelled = changed(
        many, condition=np.array(labels).take, run=lambda r: [f"r{9 - i}" for i in r]
    )
    assert_same(log_bf(relabelled), log_bf(many))


def test_shuffled_rows_and_reordered_matrices(log_bf):
    names, rng = np.array(["c10", "c2", "c1", "c3"]), np.random.default_rng(0)
    many = samples.study()
    shuffled = []
    for each in changed(many, condition=names.take):
        order = rng.permutation(len(each["Y"]))
        shuffled.append({key: value[order] for key, value in each.items()})
    line, pairs = (
        pd.DataFrame(G, names, names).iloc[[3, 1, 0, 2], [2, 3, 1, 0]]
        for G in (samples.LINE, samples.PAIRS)
    )
    zero, *_, free = samples.models()
    models = [zero, bp.Fixed("line", line), bp.Component("both", {"a": line, "b": pairs}), free]
    assert_same(log_bf(shuffled, models), log_bf(many))


@pytest.mark.parametrize("factors", [[1e-13] * 3, [1e6] * 3, [1e-13, 1, 1e6]])
def test_units_of_the_data(log_bf, factors):
    many = samples.study()
    scaled = [each | {"Y": each["Y"] * f} for each, f in zip(many, factors, strict=True)]
    assert_same(log_bf(scaled), log_bf(many))


def test_units_of_the_model_matrices(log_bf):
    zero, *_, free = samples.models()
    both = bp.Component("both", {"line": 1e-9 * samples.LINE, "pairs": 1e6 * samples.PAIRS})
    models = [zero, bp.Fixed("line", 1e6 * samples.LINE), both, free]
    assert_same(log_bf(samples.study(), models), log_bf(samples.study()))


def test_units_of_noise_covariance_and_nuisance(log_bf):
    many = [samples.awkward(seed) for seed in range(3)]
    scaled = changed(many, noise_cov=lambda S: 1e-8 * S, nuisance=lambda X: X * [1e-12, 1e9])
    assert_same(log_bf(scaled), log_bf(many))


@pytest.mark.parametrize("log_bf", [route for route in ROUTES if route != "random"], indirect=True)
def test_large_pattern_per_run(log_bf):
    many, rng = samples.study(), np.random.default_rng(0)
    shifted = [e | {"Y": e["Y"] + 1e6 * rng.normal(size=e["Y"].shape)[e["run"]]} for e in many]
    assert_same(log_bf(shifted), log_bf(many))


@pytest.mark.parametrize("log_bf", ["fit", "cg", "random", "map", "runs", "laplace"], indirect=True)
def test_unequal_subjects_equal_separate_calls(log_bf):
    many = [samples.arrays(0, runs=7, channels=30), samples.arrays(1, runs=8, channels=45)]
    assert_same(log_bf(many), np.vstack([log_bf([each]) for each in many]))


@pytest.mark.parametrize("log_bf", ["fit", "random", "map", "laplace"], indirect=True)
def test_subject_that_lacks_a_condition_equals_a_separate_call(log_bf):
    whole, part = samples.study(2)
    part = {key: value[part["condition"] != 1] for key, value in part.items()}
    models = [
        bp.Fixed("zero", pd.DataFrame(np.zeros((4, 4)))),
        bp.Fixed("a", pd.DataFrame(samples.LINE)),
    ]
    models.append(bp.Free("free"))
    assert_same(log_bf([whole, part], models).iloc[1:], log_bf([part], models))


def test_default_evidence_is_repeatable_and_free_of_units_and_company():
    many, models = samples.study(), samples.models()[:3]
    together = bp.evidence(samples.datasets(many), models)
    alone = bp.evidence(bp.Dataset(**many[1] | {"Y": 1e-13 * many[1]["Y"]}), models[::-1])
    assert together.scores.equals(bp.evidence(samples.datasets(many), models).scores)
    expected = bp.compare(together, null="zero").log_bf.iloc[[1], ::-1]
    assert_same(bp.compare(alone, null="zero").log_bf, expected)


def test_memory_is_a_small_multiple_of_the_input():
    def analyse(given):
        data = bp.Dataset(**given)
        bp.evidence(data, samples.models())
        bp.crossvalidated_G(data)

    analyse(samples.arrays())
    given = samples.arrays(runs=15, channels=20_000)
    tracemalloc.start()
    analyse(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert given["Y"].shape == (60, 20_000)
    assert peak < 4 * given["Y"].nbytes
