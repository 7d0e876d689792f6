"""Patterns that grow with a covariate of single trials."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples
from tests.item.runs import events_of, scans_of

MODEL = bp.Component("m", {"line": samples.LINE, "each": np.eye(4)})
DESIGN = {"condition": np.tile(range(4), 24), "run": np.repeat(range(6), 16)}
ROOT = np.linalg.cholesky(samples.LINE + 1e-9 * np.eye(4))


def study(gains=(0.3, 0), noise=1.0, seed=0, change=lambda Y, E, x: Y + E):
    rng, data, tables = np.random.default_rng(seed), [], []
    for _ in range(10):
        x, (U, own) = rng.normal(size=(96, 1)), rng.normal(size=(2, 4, 200))
        parts = (ROOT @ U)[DESIGN["condition"]], own[DESIGN["condition"]]
        Y = sum((1 + gain * x) * part for gain, part in zip(gains, parts, strict=True))
        data.append(bp.Dataset(change(Y, noise * rng.normal(size=Y.shape), x), **DESIGN))
        tables.append(pd.DataFrame({"rt": 500 + 100 * x[:, 0]}))
    return data, tables


def test_each_component_has_its_own_gain_per_unit():
    data, tables = study((0.3, -0.1))
    found = bp.trial_effects(data, MODEL, tables)
    assert_allclose(100 * found.effects["mean"], [0.3, -0.1], atol=0.03)
    assert (found.effects["log_bf"] > 3).all()
    assert not found.notes


@pytest.mark.parametrize(
    "change",
    [lambda Y, E, x: Y + E * np.exp(x / 2), lambda Y, E, x: Y + E + x * (3 + Y[0])],
    ids=["noise", "mean activity"],
)
def test_what_is_no_gain_is_not_found(change):
    data, tables = study((0, 0), change=change)
    effects = bp.trial_effects(data, MODEL, tables).effects
    assert effects["log_bf"].max() < 1
    assert_allclose(100 * effects["mean"], 0, atol=0.03)


def test_covariates_are_fitted_together_and_missing_trials_are_counted():
    data, tables = study()
    rng = np.random.default_rng(0)
    for table in tables:
        table["slow"] = np.where(table["rt"] + rng.normal(0, 60, 96) > 500, "yes", "no")
        table.loc[:4, "rt"] = np.nan
    by_name = {f"subject_{s + 1}": table for s, table in reversed(list(enumerate(tables)))}
    found = bp.trial_effects(data, MODEL, by_name)
    line = found.effects.loc["m", "line"]
    assert line["log_bf"]["slow: yes"] < 1 < 3 < line["log_bf"]["rt"]
    assert found.trials.sum().tolist() == [910, 50]


def test_a_covariate_of_the_conditions_has_no_effect_and_says_so():
    with pytest.warns(UserWarning, match="does not vary within conditions"):
        found = bp.trial_effects(study()[0], MODEL, [0.1 * DESIGN["condition"]] * 10)
    assert found.effects.isna().all(axis=None)


@pytest.mark.parametrize("gain", [0, 0.3])
def test_overlapping_responses_are_taken_with_their_events(gain):
    rng, people = np.random.default_rng(0), []
    for _ in range(8):
        U, runs = rng.normal(size=(3, 40)), []
        for _ in range(4):
            events = events_of(rng, [0, 1, 2], 6).assign(rt=rng.normal(size=18))
            amplitudes = (1 + gain * events[["rt"]].values) * U[events["trial_type"]]
            runs.append(bp.item.estimate_trials(scans_of(rng, events, amplitudes), events, tr=2))
        people.append(runs)
    effects = bp.trial_effects(people, bp.Fixed("each", np.eye(3)), "rt").effects
    assert_allclose(effects["mean"], gain, atol=0.05)


def test_epochs_bring_their_metadata():
    data, tables = study()
    info, codes = mne.create_info(200, 100.0, "eeg"), DESIGN["condition"]
    events, rng = np.c_[np.arange(96) * 50, np.zeros(96, int), codes], np.random.default_rng(0)
    epochs = [
        mne.EpochsArray(
            np.dstack([rng.normal(size=d.Y.shape), d.Y]),
            info,
            events,
            metadata=t.assign(run=DESIGN["run"]),
            verbose=False,
        )
        for d, t in zip(data, tables, strict=True)
    ]
    found = bp.trial_effects(epochs, MODEL, ["rt"], window=(0.01, 0.01))
    assert_allclose(found.effects, bp.trial_effects(data, MODEL, tables).effects)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("rt", "no events or metadata"),
        ([np.ones(96)] * 3, "There are 10 datasets"),
        ([np.ones(95)] * 10, "96 trials, and 95 rows"),
        ([np.full(96, np.nan)] * 10, "No trial has finite values"),
        ([[*range(95), "slow"]] * 10, "holds text, such as 'slow'"),
    ],
)
def test_mistakes_are_named(covariates, message):
    with pytest.raises(ValueError, match=message):
        bp.trial_effects(study()[0], MODEL, covariates)
