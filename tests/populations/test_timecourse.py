import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayespcm as bp
from bayespcm.populations import timecourse as module
from bayespcm.populations.group import corrected_effect_p, sign_patterns
from bayespcm.populations.people import t_log_bf

TIMES = np.arange(-4, 12) / 100
CONDITION, RUN = np.tile(range(4), 6), np.repeat(range(6), 4)
TERMS = bp.factorial({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
MODEL = bp.Component("m", {name: TERMS[name].to_numpy() for name in "ab"})
TABLES = ("signal", "components", "explained", "differences", "effects", "weights", "sensitivity")


def arrays(people=10, channels=12, seed=2):
    """Factor a appears at 0.02 and b at 0.07."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, people, 2, channels, 1))
    signal = a[:, CONDITION // 2] * (TIMES > 0.015) + b[:, CONDITION % 2] * (TIMES > 0.065)
    return signal + rng.normal(size=signal.shape)


def epochs(data, **options):
    return [bp.Epochs(Y, times=TIMES, condition=CONDITION, run=RUN, **options) for Y in data]


def assert_equal_at(course, time, expected):
    for name in TABLES:
        if len(table := getattr(expected, name)):
            found = getattr(course, name)
            assert found.index.names[-1] == "time"
            # The share of a correlation model comes from an optimiser.
            close = 1e-4 if name in ("explained", "differences") and "c" in table.index else 1e-8
            pd.testing.assert_frame_equal(
                found.xs(time, level="time"), table, rtol=1e-7, atol=close
            )


@pytest.fixture(scope="module")
def course():
    return bp.timecourse(epochs(arrays()), MODEL)


@pytest.mark.parametrize("run_effect", ["fixed", "none"])
def test_one_time_is_the_population_of_that_slice(run_effect):
    kept = [np.arange(24) != s for s in range(10)]  # each person has lost another trial
    rows = [
        (Y[k], {"condition": CONDITION[k], "run": RUN[k]})
        for Y, k in zip(arrays(), kept, strict=True)
    ]
    models = [MODEL, bp.Fixed("a", TERMS["a"]), bp.Correlation("c", 2), bp.Free("free")]
    options = {"predictors": {"age": np.arange(10) // 2}, "run_effect": run_effect, "seed": 3}
    options["person"] = [0, 0, *range(1, 9)]
    some = [bp.Epochs(Y[..., -3:], times=TIMES[-3:], **design) for Y, design in rows]
    expected = bp.population([bp.Dataset(Y[..., -2], **d) for Y, d in rows], models, **options)
    assert expected.explained.notna().all(axis=None)
    assert_equal_at(bp.timecourse(some, models, **options), TIMES[-2], expected)


def test_a_window_is_the_population_of_its_samples_as_channels():
    data = arrays()
    sliced = [bp.Dataset(Y[..., 9:14].reshape(24, -1), condition=CONDITION, run=RUN) for Y in data]
    expected, given = bp.population(sliced, MODEL), epochs(data)
    sliding = bp.timecourse(given, MODEL, window=0.04)
    assert_equal_at(sliding, 0.07, expected)
    assert sliding.windows.loc[[-0.04, 0.07]].to_numpy().tolist() == [[-0.04, -0.02], [0.05, 0.09]]
    assert_equal_at(bp.timecourse(given, MODEL, window=[(0.05, 0.09), (-1, 0)]), 0.07, expected)
    assert_equal_at(sliding, 0.07, bp.population([e.at(0.05, 0.09) for e in given], MODEL))


def test_silent_neurons_and_blank_times_are_treated_as_in_a_dataset():
    data = np.random.default_rng(0).poisson(np.exp(arrays() / 2)).astype(np.uint8)
    data[:, :, 3, -1], data[..., 0] = 0, 0
    found = bp.timecourse(epochs(data), MODEL)
    with pytest.warns(UserWarning, match="dropped"):
        last = [bp.Dataset(Y[..., -1], condition=CONDITION, run=RUN) for Y in data]
    assert_equal_at(found, TIMES[-1], bp.population(last, MODEL))
    assert (found.components.xs(TIMES[0], level="time")["mean"] == 0).all()


def test_onsets_are_found_where_they_were_planted(course):
    for name, time in [("a", 0.02), ("b", 0.07)]:
        onset, lower, upper, first = course.onsets.loc["m", name]
        assert [onset, first] == pytest.approx([time, time], abs=0.011)
        assert lower < time - 0.005 < upper  # the rise lies between two samples
    assert course.onsets.loc["m", "each"].isna().all()
    assert "0.07" in repr(course)


def test_a_component_that_is_there_from_the_start_has_no_lower_bound():
    late = [bp.Epochs(Y[..., 8:], times=TIMES[8:], condition=CONDITION, run=RUN) for Y in arrays()]
    assert bp.timecourse(late, MODEL).onsets.loc[("m", "a"), "eti95_lower"] == -np.inf


def test_correction_is_scipys_permutation_test_of_the_largest_t():
    data = arrays(people=7)
    group = {"session": [0, 1] * 7}
    twice = epochs(np.stack([data, arrays(people=7, seed=1)], axis=1).reshape(14, *data.shape[1:]))
    found = bp.timecourse(twice, MODEL, predictors=group, person=np.repeat(range(7), 2))
    weights = found.weights["m", "a"].to_numpy().reshape(7, 2, -1)
    changes = weights[:, 1] - weights[:, 0]

    def largest(signs):
        return np.abs(stats.ttest_1samp(signs[:, None] * changes, 0).statistic).max()

    null = stats.permutation_test((np.ones(7),), largest, permutation_type="samples")
    t = np.abs(stats.ttest_1samp(changes, 0).statistic)
    expected = (null.null_distribution[:, None] >= t - 1e-9).mean(axis=0)
    assert found.corrected.loc["effect", "m", "a"]["p_fwe"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("positive", [True, False])
@pytest.mark.parametrize("dof", [1.0, 19.0, 500.0])
def test_many_bayes_factors_at_once_equal_single_ones(dof, positive):
    t = np.sinh(np.random.default_rng(0).uniform(-5, 7, 2000))
    single = [t_log_bf(t[k : k + 1], dof, dof + 1, 0.7, positive)[0] for k in range(30)]
    assert t_log_bf(t, dof, dof + 1, 0.7, positive)[:30] == pytest.approx(single, abs=1e-6)


def test_workers_and_checkpoints_change_nothing(course, tmp_path, monkeypatch):
    given = epochs(arrays())
    bp.timecourse(given, MODEL, checkpoint=tmp_path, n_jobs=2)
    next(tmp_path.glob("chunk-*3.npz")).unlink()
    reduced, reduce = [], module._reduce
    monkeypatch.setattr(module, "_reduce", lambda *x: reduced.append(x[-1][0]) or reduce(*x))
    again = bp.timecourse(given, MODEL, checkpoint=tmp_path)
    assert reduced == [3]
    for name in (*TABLES, "corrected", "onsets"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(course, name))
    with pytest.raises(ValueError, match="change in the data"):
        bp.timecourse(epochs(arrays(seed=1)), MODEL, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="change in the options"):
        bp.timecourse(given, MODEL, window=0.02, checkpoint=tmp_path)


def test_units_of_sensor_types_change_nothing():
    data, types = arrays(), ["mag"] * 4 + ["eeg"] * 8
    units = np.r_[[1e-13] * 4, [1e-5] * 8][:, None]
    plain, mixed = (
        bp.timecourse(epochs(Y, channel_types=types), MODEL) for Y in (data, data * units)
    )
    pd.testing.assert_frame_equal(mixed.components, plain.components)
    tesla = bp.timecourse(epochs(data * 1e-13), MODEL).corrected
    pd.testing.assert_frame_equal(tesla, bp.timecourse(epochs(data), MODEL).corrected)


def test_whitening_takes_rank_deficient_data_and_finds_signal_beneath_shared_noise():
    rng = np.random.default_rng(0)
    data = arrays() + 30 * rng.normal(size=(10, 24, 1, 16)) * rng.normal(size=(10, 1, 12, 1))
    given = epochs((data - data.mean(axis=2, keepdims=True)).astype(np.float32))
    with pytest.warns(UserWarning, match="withheld"):
        assert bp.timecourse(given, MODEL, window=(0.05, 0.1)).onsets.isna().all(axis=None)
    white = bp.timecourse(given, MODEL, shrinkage=0.001)
    assert (white.components.loc["m", "a"]["log_bf"][TIMES > 0.015] > 3).all()


@pytest.mark.parametrize("order", ["random", "cycling", "blocks"])
def test_drift_does_not_pass_for_signal_in_trials_without_runs(order):
    """Everyone has the same sequence, so a rule that let drift in would find it in all of them."""
    rng = np.random.default_rng(0)
    sequences = {
        "random": rng.permutation(120),
        "cycling": np.arange(120),
        "blocks": np.arange(120) // 5,
    }
    condition = sequences[order] % 4
    drift = np.linspace(0, 200, 120)[:, None, None] * rng.normal(size=(16, 1, 20, 2))
    given = [
        bp.Epochs(Y, times=[0, 1], condition=condition)
        for Y in drift + rng.normal(size=drift.shape)
    ]
    assert (np.diff(given[0].run) >= 0).all()
    with pytest.warns(UserWarning, match="withheld"):
        found = bp.timecourse(given, MODEL)
    assert found.signal["log_bf"].max() < 1
    assert found.signal["mean"].abs().max() < 0.02


def test_folds_are_found_for_rare_conditions_and_sorted_trials():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(120, 3, 2))
    rare = bp.Epochs(Y, times=[0, 1], condition=rng.permutation(120) % 40)
    assert bp.crossvalidated_G(rare.at(0)).notnull().all()
    with pytest.warns(UserWarning, match="sorted by condition"):
        dealt = [
            bp.Epochs(Y, times=[0, 1], condition=np.arange(120) // 30, seed=s) for s in (1, 1, 2)
        ]
    assert dealt[0].run == dealt[1].run != dealt[2].run
    assert (pd.crosstab(np.arange(120) // 30, np.array(dealt[0].run)) == 3).all(axis=None)
    with pytest.raises(ValueError, match="condition 'odd' has a single trial"):
        bp.Epochs(Y, times=[0, 1], condition=["odd", *["usual"] * 119])


def from_mne(Y, **options):
    types = ["eeg"] * 11 + ["eog", "stim", "eeg"]
    info = mne.create_info(14, 100, types)
    info["bads"] = ["0"]
    events = np.c_[np.arange(24) * 50, np.zeros(24, int), np.array([1, 2, 10, 11])[CONDITION]]
    values = np.concatenate([Y[:, :11], 1e3 * Y[:, :2], Y[:, 11:]], axis=1)
    return mne.EpochsArray(values, info, events, -0.04, verbose=False, **options)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # from within MNE
def test_mne_epochs_give_what_their_good_data_channels_give(tmp_path):
    data = arrays()
    given = [from_mne(Y, metadata=pd.DataFrame({"run": RUN, "a": CONDITION // 2})) for Y in data]
    given[0].save(tmp_path / "s-epo.fif", fmt="double", verbose=False)
    given[0] = mne.read_epochs(tmp_path / "s-epo.fif", preload=False, verbose=False)
    with pytest.warns(UserWarning, match="follow the order of the trials"):  # as their events show
        found = bp.timecourse(iter(given), MODEL)
    expected = bp.timecourse(epochs(data[:, :, 1:]), MODEL)
    pd.testing.assert_frame_equal(found.components, expected.components)
    assert not given[0].preload
    assert bp.Epochs(given[1]).conditions == (1, 2, 10, 11)
    assert bp.Epochs(given[1], condition="a").conditions == (0, 1)
    with pytest.raises(ValueError, match=r"'block' is not a column.*'run', 'a'"):
        bp.Epochs(given[1], run="block")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": TIMES + 0.001}, "'subject_2' has other times.*Crop and resample"),
        (
            {"times": TIMES[:-1], "Y": arrays()[0][..., :-1]},
            "15 times from -0.04 to 0.1, against 16",
        ),
        ({"times": TIMES[::-1]}, "increase"),
        ({"Y": arrays()[0].mT}, "trials by channels by times"),
        ({"Y": np.where(np.arange(12)[:, None] == 5, np.nan, arrays()[0])}, "NaN.*column 5"),
        ({"channel_types": ["eeg"]}, "1 labels, but Y has 12"),
    ],
)
def test_bad_epochs_are_refused_before_any_work(change, message, monkeypatch):
    monkeypatch.setattr(module, "_reduce", None)
    usual = {"Y": arrays()[0], "times": TIMES, "condition": CONDITION, "run": RUN}
    with pytest.raises(ValueError, match=message):
        bp.timecourse([bp.Epochs(**usual), bp.Epochs(**usual | change)], MODEL)


@pytest.mark.parametrize(
    ("window", "message"),
    [(50, "whole epoch"), (-1, "positive"), ((5, 6), "holds no time"), ([1, 2, 3], "pairs")],
)
def test_bad_windows_are_refused(window, message):
    with pytest.raises(ValueError, match=message):
        bp.timecourse(epochs(arrays()), MODEL, window=window)


@pytest.mark.parametrize("show", ["weight", "log_bf", "share"])
def test_plot_draws_the_tables(course, show):
    ax = bp.plot.timecourse(course, show=show, ax=Figure().subplots())
    table = course.explained.loc["m"] if show == "share" else course.components.loc["m", "a"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), table[show if show in table else "mean"])
    onsets = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "^"]
    assert onsets == ([] if show == "share" else course.onsets.loc["m", "onset"].tolist()[:2])


def test_skewed_weights_of_unequally_noisy_groups_keep_the_error_rate():
    rng, group = np.random.default_rng(0), np.arange(16) % 2
    signs = sign_patterns(16, 99, rng)

    def finds(effect):
        values = (rng.chisquare(3, (16, 12)) - 3) * (1 + 3 * group[:, None])
        values[:, 0] += effect * group
        return corrected_effect_p(values, 1.0 * group[:, None], 0, np.arange(16), signs).min()

    assert np.mean([finds(0) <= 0.05 for _ in range(250)]) < 0.09
    assert np.median([[finds(25), finds(-40)] for _ in range(5)], axis=0).max() <= 0.05
