"""Each check speaks of its fault, mends what it can, and is silent otherwise."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.data.second_moment import Estimator
from bayespcm.data.study import Study
from tests import samples

TERMS = bp.factorial({"a": [0, 0, 0, 1, 1, 1], "b": [0, 1, 2] * 2})
FULL, TRUTH = bp.Component("m", TERMS), 0.2 * sum(TERMS.values()).to_numpy()
DESIGN = {"condition": np.tile(range(6), 8), "run": np.repeat(range(8), 6)}
GROUP = {"g": ["first"] * 12 + ["second"] * 12}


def arrays(G=TRUTH, count=12, seed=0):
    scales = np.random.default_rng(seed).uniform(0.7, 1.3, count)
    return np.array(
        [samples.arrays(100 * seed + s, x * G, 8, 100)["Y"] for s, x in enumerate(scales)]
    )


def datasets(values, **design):
    return [bp.Dataset(Y, **DESIGN | design) for Y in values]


def noisier_group():
    values = arrays(count=24)
    values[12:] += 2 * np.random.default_rng(1).normal(size=values[12:].shape)
    return values


@pytest.mark.parametrize("residuals", [False, True])
def test_whitening_changes_no_effect(residuals):
    data, rng = datasets(noisier_group()), np.random.default_rng(0)
    noise = [each.Y.std() * rng.normal(size=(200, 100)) for each in data] if residuals else None
    white = bp.prewhiten(data, noise)
    with pytest.warns(UserWarning, match=r"noise depends on 'g: second'.*a factor of (4.9|5)"):
        found, expected = (bp.population(x, FULL, predictors=GROUP) for x in (white, data))
    assert found.weights.iloc[12:].mean(axis=None) < found.weights.iloc[:12].mean(axis=None) / 2
    pd.testing.assert_frame_equal(found.effects, expected.effects)
    assert "present" not in set(found.verdicts.loc["effect", "verdict"])
    means = expected.weights["m", "a"].groupby(np.array(GROUP["g"])).mean()
    assert_allclose(found.groups.loc[("m", "a", "g"), "mean"], means)


def test_the_units_outlast_selecting_and_saving(tmp_path):
    data = datasets(noisier_group())
    bp.io.save(bp.prewhiten(bp.prewhiten(data, shrinkage=1)), tmp_path / "white.nc")
    chosen = {"runs": range(1, 8), "channels": range(60)}
    both = (
        [each.select(**chosen) for each in x] for x in (bp.io.load(tmp_path / "white.nc"), data)
    )
    with pytest.warns(UserWarning, match="noise depends"):
        found, expected = (bp.population(x, FULL, predictors=GROUP).effects for x in both)
    pd.testing.assert_frame_equal(found, expected)


def test_a_hierarchical_model_of_whitened_data_says_that_noise_can_fake_its_effects():
    options = {"pooling": "hierarchical", "predictors": GROUP}
    with pytest.warns(UserWarning, match="that noise depends on 'g: second'"):
        bp.pymc_model(bp.prewhiten(datasets(noisier_group())), FULL, **options)


def test_data_that_an_earlier_release_whitened_say_so():
    white = bp.prewhiten(datasets(arrays(count=24)))
    for each in white:
        del vars(each)["_unwhitened"]
    with pytest.warns(UserWarning, match="whitened by an earlier release"):
        bp.population(white, FULL, predictors=GROUP)
    assert bp.population(white, FULL).notes == ()


def test_trials_that_were_divided_by_their_noise_get_their_units_back():
    data, events = [], pd.DataFrame({"trial_type": range(6)})
    for Y in (values := noisier_group()):
        sd = Y.std(axis=0)
        runs = [bp.item.Trials(y / sd, np.eye(6), events, deviations=sd) for y in np.split(Y, 8)]
        data.append(bp.item.to_dataset(runs))
    with pytest.warns(UserWarning, match="noise depends"):
        found, expected = (
            bp.population(x, FULL, predictors=GROUP) for x in (data, datasets(values))
        )
    assert_allclose(found.effects, expected.effects)


@pytest.mark.parametrize("shrinkage", [None, "auto"])
def test_types_of_sensors_share_their_scales_for_effects(shrinkage):
    """Only one group's magnetometers are noisier, which no factor per subject could undo."""
    values, kinds = arrays(count=24), np.repeat(["mag", "grad"], 50)
    values[12:, :, :50] += 3 * np.random.default_rng(1).normal(size=(12, 48, 50))
    values[..., :50] *= 1e-13
    epochs = [bp.Epochs(Y[..., None], times=[0], channel_types=kinds, **DESIGN) for Y in values]
    typical = np.exp(np.log(pd.DataFrame([each.scales for each in epochs])).mean())[kinds]
    with pytest.warns(UserWarning, match="noise depends"):
        expected, at, course = (
            bp.population(datasets(values / typical.to_numpy()), FULL, predictors=GROUP),
            bp.population([each.at(0) for each in epochs], FULL, predictors=GROUP),
            bp.timecourse(epochs, FULL, predictors=GROUP, shrinkage=shrinkage, permutations=50),
        )
    assert_allclose(at.effects, expected.effects)
    assert_allclose(course.effects, expected.effects)
    assert expected.effects["log_bf"].max() < 3


def test_an_effect_of_units_says_that_the_noise_differs_too():
    values = arrays(count=24)
    values[12:] *= 2
    with pytest.warns(UserWarning, match="or differ in units"):
        found = bp.population(datasets(values), FULL, predictors=GROUP)
    assert found.verdicts.loc["effect", "reason"].str.contains("noise depends").all()
    assert not found.verdicts.loc["component", "reason"].str.contains("noise").any()


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_person_in_other_units_is_named_and_erases_nothing(scale):
    values = arrays(count=100)
    expected = bp.population(datasets(values), FULL).components
    values[3] *= scale
    with pytest.warns(UserWarning, match="'subject_4' has values of a very different size"):
        found = bp.population(datasets(values), FULL).components
    assert_allclose(found["log_bf"], expected["log_bf"], rtol=0.12)
    assert_allclose(found.iloc[:, :3], expected.iloc[:, :3], rtol=0.02)


def test_a_small_noisy_group_is_no_outlier():
    values = arrays(count=24)
    values[20:] += 5 * np.random.default_rng(1).normal(size=values[20:].shape)
    with pytest.warns(UserWarning, match="noise depends"):
        found = bp.population(datasets(values), FULL, predictors={"g": np.arange(24) >= 20})
    assert not any("different size" in note for note in found.notes)
    assert found.effects.notna().all(axis=None)


def test_a_person_whose_runs_are_copies_is_named_and_erases_nothing():
    values = arrays(TRUTH / 5)
    values[0] = np.tile(values[0, :6], (8, 1)) + 0.05 * values[0]
    with pytest.warns(UserWarning, match="'subject_1' has a far stronger signal"):
        found = bp.population(datasets(values), FULL)
    assert set(found.verdicts["verdict"]) == {"present"}
    assert_allclose(found.components["mean"], found.weights.iloc[1:].mean())


@pytest.mark.parametrize("whole_row", [True, False])
def test_a_wild_row_is_named_and_left_out(whole_row):
    values, kept = arrays(), np.arange(48) != 20
    data = datasets(values)
    data[2] = bp.Dataset(values[2, kept], **{key: each[kept] for key, each in DESIGN.items()})
    expected = bp.population(data, FULL)
    values[2, 20, slice(None) if whole_row else 5] = -9999
    epochs = [bp.Epochs(Y[..., None], times=[0], **DESIGN) for Y in values]
    with pytest.warns(UserWarning, match=r"row 20 of subject 'subject_3' \(run 3; condition 2\)"):
        results = bp.population(datasets(values), FULL), bp.timecourse(epochs, FULL)
    for found in results:
        assert_allclose(found.components["mean"], expected.components["mean"], rtol=0.01)


def shared_with_neighbours(values, lags=1):
    noise = np.random.default_rng(5).normal(size=(len(values), 48 + 6 * lags, 100))
    return values + sum(noise[:, 6 * k : 6 * k + 48] for k in range(lags + 1))


@pytest.mark.parametrize("lags", [1, 2])
def test_noise_that_neighbouring_runs_share_is_no_signal(lags):
    data = datasets(shared_with_neighbours(arrays(), lags))
    assert np.trace(bp.crossvalidated_G(data).mean("subject")) > 1.5 * np.trace(TRUTH)
    with pytest.warns(UserWarning, match=f"only runs that are more than {lags} apart"):
        signal = bp.population(data, FULL).signal.iloc[0]
    assert signal["eti95_lower"] < np.trace(TRUTH) / 5 < signal["eti95_upper"]


def test_runs_with_names_are_neighbours_as_their_rows_come():
    names = np.repeat([f"run{k}" for k in (1, 2, 3, 9, 10, 11, 20, 21)], 6)
    values = shared_with_neighbours(arrays())
    with pytest.warns(UserWarning, match="Neighbouring runs"):
        both = [bp.population(x, FULL) for x in (datasets(values, run=names), datasets(values))]
    assert_allclose(both[0].weights, both[1].weights)


@given(
    st.integers(0, 99),
    st.sampled_from(samples.DESIGNS),
)
def test_a_gap_between_runs_keeps_G_exact_without_noise(seed, design):
    each, U = (
        samples.coupled(seed, samples.TRUTH, design),
        np.random.default_rng(seed).normal(size=(4, 9)),
    )
    data = bp.Dataset(
        **each | {"Y": (each["design"] if "design" in each else np.eye(4)[each["condition"]]) @ U}
    )
    estimator = Estimator(Study.of(data), 0, "fixed", gap=1)
    assert_allclose(estimator(data.Y), estimator.identified(U @ U.T / 9), atol=1e-9)


ORDERS = np.random.default_rng(0).permuted(np.tile(np.arange(6.0), (12, 8, 1)), axis=2)


@pytest.mark.parametrize(
    ("onsets", "speaks"),
    [
        (ORDERS, False),
        (ORDERS + 100 * np.arange(8)[:, None], False),
        (np.broadcast_to(ORDERS[:, :1], ORDERS.shape), True),
        (ORDERS[:, :1] + 100 * np.arange(8)[:, None], True),
        (np.tile([range(6), range(5, -1, -1)], (12, 4, 1)), True),
        (np.broadcast_to(150 + ORDERS[:, :1], ORDERS.shape), False),
    ],
    ids=["random", "random, one clock", "fixed", "fixed, one clock", "mirrored", "means of many"],
)
def test_conditions_that_follow_the_order_of_trials(onsets, speaks):
    data = [bp.Dataset(Y, onset=x.ravel(), **DESIGN) for Y, x in zip(arrays(), onsets, strict=True)]
    if speaks:
        with pytest.warns(UserWarning, match="follow the order of the trials"):
            found = bp.population(data, FULL)
        assert found.verdicts["reason"].str.contains("order of the trials").all()
    else:
        assert bp.population(data, FULL).notes == ()


@pytest.mark.parametrize("whitened", [False, True])
def test_a_component_that_mean_activity_explains(whitened):
    values = arrays(0.2 * TERMS["b"].to_numpy()) * np.random.default_rng(0).uniform(0.5, 2, 100)
    data = datasets(values + 0.6 * (DESIGN["condition"] > 2)[:, None])
    with pytest.warns(UserWarning, match="mean activity alone explains 'a'\\."):
        found = bp.population(bp.prewhiten(data) if whitened else data, FULL)
    assert found.verdicts["reason"].str.contains("Mean activity").tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("score", [bp.fit, bp.evidence, bp.crossvalidate])
def test_a_call_in_which_no_model_lets_conditions_have_their_own_patterns(score):
    models = [bp.Fixed("zeros", np.zeros((6, 6))), bp.Fixed("b", TERMS["b"])]
    options = {"over": "runs"} if score is bp.crossvalidate else {}
    with pytest.warns(UserWarning, match="patterns of their own"):
        found = score(datasets(arrays(count=2)), models, **options)
    assert "patterns of their own" in repr(bp.compare(found, null="zeros"))
    assert score(datasets(arrays(TERMS["b"].to_numpy(), 2)), models, **options).notes == ()


def test_random_features_of_real_neurons(real_data):
    with np.load(real_data("stimuli/v4_objects.npz")) as file:
        data = bp.Dataset(file["counts"], condition=file["image"], run=file["repeat"])
    features = {"random": np.random.default_rng(0).normal(size=(640, 20))}
    models = [bp.Fixed("zeros", np.zeros((640, 640))), bp.Component.from_features("m", features)]
    with pytest.warns(UserWarning, match="patterns of their own"):
        bp.evidence(data, models, method="laplace")


def test_white_noise_scores_of_coupled_noise():
    models = [bp.Fixed("null", np.eye(6)), bp.Component("m", {"a": TERMS["a"], "I": np.eye(6)})]
    noise, rng = arrays(0 * TRUTH, 4), np.random.default_rng(0)
    coupled = noise + np.repeat(rng.normal(size=(4, 16, 100)), 3, axis=1)
    fit = pickle.loads(pickle.dumps(bp.fit(datasets(coupled), models)))
    with pytest.warns(UserWarning, match="clearly couples the conditions"):
        assert bp.compare(fit, null="null").table.loc["m", "group_log_bf"] > 50
    assert bp.compare(bp.evidence(datasets(coupled), models), null="null").notes == ()
    strong = arrays(3 * TERMS["a"].to_numpy(), 4, seed=1)
    for values in (strong, strong + 0.3 * coupled):
        assert bp.compare(bp.fit(datasets(values), models), null="null").notes == ()


def test_a_lower_ceiling_that_does_not_beat_the_null():
    models = [bp.Fixed("null", np.eye(6)), bp.Free("free")]
    found = bp.crossvalidate(datasets(arrays(count=4)), models, over="subjects")
    with pytest.warns(UserWarning, match="lower noise ceiling does not beat"):
        assert "lower noise ceiling" in repr(bp.compare(found, null="null"))
    found = bp.crossvalidate(datasets(arrays(TERMS["a"].to_numpy(), 4)), models, over="subjects")
    assert bp.compare(found, null="null").notes == ()
