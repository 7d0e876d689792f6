"""Inputs that must not change any result, through every public function."""

import subprocess
import sys
import tracemalloc
from dataclasses import FrozenInstanceError, fields

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespcm as bp
from bayespcm import rsa
from tests import samples
from tests.rsa import dense

DESIGN = dense.gappy(4, 12)
RNG = np.random.default_rng(0)
PATTERNS = RNG.normal(size=(4, 25))[DESIGN["condition"]]
SUBJECTS = [np.round(40 * (PATTERNS + RNG.normal(size=PATTERNS.shape))) for _ in range(3)]


def analyse(subjects, line=samples.LINE, pairs=samples.PAIRS):
    """Return results that have no unit, with what is labelled by condition sorted by value."""
    models = [bp.Fixed("line", line), bp.Component("both", {"line": line, "pairs": pairs})]
    test, white = rsa.distance_test(subjects, noise_model="per_run"), bp.prewhiten(subjects)
    covariances = rsa.condition_cov(subjects)
    found = [
        np.sort(test["distance"] / test["se"]),
        np.sort(np.log(test["p"])),
        np.sort(rsa.distances(white[0]).vector),
        rsa.similarity(subjects, models[0], condition_cov=covariances),
        rsa.fit(white, models, pooling="group").similarity,
        rsa.compare(rsa.crossvalidate(subjects, models, bootstraps=20)).table.fillna(0),
    ]
    return np.concatenate([np.ravel(each) for each in found])


def datasets(change=lambda Y: Y, **labels):
    return [bp.Dataset(change(Y), **DESIGN | labels) for Y in SUBJECTS]


@pytest.fixture(scope="module")
def expected():
    return analyse(datasets())


def read_only(Y):
    Y = Y.copy()
    Y.flags.writeable = False
    return Y


@pytest.mark.parametrize(
    "change",
    [
        read_only,
        np.float32,
        np.int16,
        np.asfortranarray,
        lambda Y: np.repeat(Y, 2, axis=1)[:, ::2],
        lambda Y: Y * 1e-13,
        lambda Y: Y * 1e6,
        lambda Y: Y + 1e4 * np.random.default_rng(1).normal(size=(12, 25))[DESIGN["run"]],
    ],
)
def test_form_unit_and_run_patterns_of_the_data(expected, change):
    assert_allclose(analyse(datasets(change)), expected, rtol=1e-7, atol=1e-10)


def test_unit_of_a_model(expected):
    assert_allclose(analyse(datasets(), line=1e6 * samples.LINE), expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("labels", [np.uint8([2, 5, 9, 200]), np.array(list("abcd"))])
def test_kinds_of_labels(expected, labels):
    subjects = datasets(condition=labels[DESIGN["condition"]], run=np.uint8(DESIGN["run"]))
    assert_allclose(analyse(subjects), expected, rtol=1e-7, atol=1e-10)


def test_shuffled_rows_and_labelled_models(expected):
    labels, subjects = np.array(["c2", "c10", "c1", "c3"]), []
    for seed, Y in enumerate(SUBJECTS):
        rows = np.random.default_rng(seed).permutation(len(Y))
        condition = labels[DESIGN["condition"]][rows]
        subjects.append(bp.Dataset(Y[rows], condition=condition, run=DESIGN["run"][rows]))
    line, pairs = (pd.DataFrame(G, labels, labels) for G in (samples.LINE, samples.PAIRS))
    assert_allclose(analyse(subjects, line, pairs), expected, rtol=1e-7, atol=1e-10)
    with pytest.raises(ValueError, match="'short': the RDM lacks the condition 'c3'"):
        rsa.similarity(subjects, {"short": bp.G_to_distances(line).iloc[:3, :3]})


def test_dead_channels(expected):
    def with_dead(Y):
        return np.column_stack([np.ones(len(Y)), Y, Y[:, 0] * (DESIGN["run"] > 0)])

    with pytest.warns(UserWarning, match="dropped 2 of 27"):
        subjects = datasets(with_dead)
    assert_allclose(analyse(subjects), expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("dtype", [float, np.float32, np.int16, np.uint8])
def test_rdms_are_not_changed_and_may_be_of_any_type(dtype):
    whole = np.random.default_rng(0).integers(1, 250, (5, 6))
    given, S = read_only(whole.astype(dtype)), read_only(np.diag([1, 2, 3, 4]).astype(dtype))
    found, expected = (
        rsa.crossvalidate(
            d[:3], {"a": d[3], "b": {1: d[3], 2: d[4]}}, condition_cov=S, bootstraps=0
        )
        for d in (given, whole)
    )
    assert_array_equal(found.similarity, expected.similarity)
    assert_array_equal(given, whole)


def test_memory_with_many_channels():
    rng = np.random.default_rng(0)
    data = bp.Dataset(rng.normal(size=(60, 20_000)), **dense.balanced(5, 12))
    residuals = rng.normal(size=(60, 20_000))
    for job in (rsa.distance_test, bp.prewhiten, lambda d: bp.prewhiten(d, residuals)):
        tracemalloc.start()
        job(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 6 * data.Y.nbytes


def is_plain(value):
    if isinstance(value, dict | tuple):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, pd.DataFrame | pd.Series | np.ndarray | int | float | str | None)


def test_results_are_frozen_plain_and_short():
    subjects, models = datasets(), samples.models()
    scores = rsa.crossvalidate(subjects, models, bootstraps=20)
    moments = rsa.distance_moments(PATTERNS[:4], n_runs=3)
    found = [rsa.distances(subjects[0]), rsa.fit(subjects, models), scores, rsa.compare(scores)]
    for result in [*found, moments]:
        values = {field.name: getattr(result, field.name) for field in fields(result)}
        assert is_plain(values)
        assert repr(type(result)(**values)) == repr(result)
        assert len(repr(result).splitlines()) < 12
        with pytest.raises(FrozenInstanceError):
            result.method = "other"


def test_import_loads_neither_pymc_nor_matplotlib():
    script = "import sys; from bayespcm.rsa import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "bayespcm.rsa.fitting" in loaded
    assert not {"pymc", "pytensor", "arviz", "matplotlib"} & set(loaded)
    assert all(getattr(rsa, name).__doc__ for name in rsa.__all__)
