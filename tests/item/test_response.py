from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, stats

import bayespcm as bp
from bayespcm import item
from bayespcm.data.ar1 import ScanNoise
from bayespcm.item.confounds import held_out_errors
from bayespcm.item.design import Shape, kernel_of
from bayespcm.item.marginal import Frequencies, Scores, Spectra, checked_runs
from bayespcm.item.response_fit import check_timing
from tests.item.runs import ar1, events_of, recorded


@pytest.fixture(scope="module")
def two_kinds():
    """Even channels respond 1 s early, and odd ones 1 s late."""
    bolds, events = recorded(shapes=[Shape(-1), Shape(1)])
    return bolds, events, item.fit_response(bolds, events, tr=2, per_channel=True)


@given(st.floats(-9, 9), st.sampled_from([0.0, 2.5]))
def test_a_shift_of_the_response_is_a_shift_of_the_onsets(shift, duration):
    events = events_of(np.random.default_rng(0)).assign(duration=duration)
    moved = item.trial_design(events.assign(onset=events.onset + shift), n_scans=50, tr=2)
    found = item.trial_design(events, n_scans=50, tr=2, hrf=Shape(shift))
    np.testing.assert_allclose(found.trials, moved.trials, atol=1e-9)
    np.testing.assert_allclose(found.energy, moved.energy, atol=1e-3)


def test_scores_are_the_derivatives_of_the_dense_normal_density():
    bolds, events = recorded(channels=2, runs=1)
    schedules = checked_runs(bolds, events, None, None, tr=2)[0]
    frequencies = Frequencies(schedules)
    (rows,), (band,), (X,) = (
        frequencies.rows,
        frequencies.bands,
        frequencies.regressors(kernel_of("spm", 2)),
    )
    np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-12)
    np.testing.assert_allclose(rows @ schedules[0].nuisance, 0, atol=1e-12)
    y, m, D = rows @ bolds[0][:, 0], X.sum(axis=1), X @ X.T - np.diag(np.square(X).sum(axis=1))
    K = np.diag(band @ (band.T @ y**2 / band.sum(axis=0)))
    error = (m @ np.linalg.solve(K, m)) ** -0.5
    mu = error**2 * m @ np.linalg.solve(K, y)
    up, down = (stats.multivariate_normal(mu * m, K + h * D).logpdf(y) for h in (1e-5, -1e-5))
    information = np.trace(np.linalg.matrix_power(np.linalg.solve(K, D), 2)) / 2
    found = Spectra(frequencies, bolds).scores([X])
    assert found.mean[0] == pytest.approx(mu / error)
    assert found.spread[0] == pytest.approx((up - down) / 2e-5 / np.sqrt(information), rel=1e-5)


@pytest.mark.parametrize("z", [-2.0, 0.3, 4.0])
def test_bayes_factors_equal_their_integrals(z):
    def ratio(effect, prior):
        return np.exp(z * effect - effect**2 / 2) * prior.pdf(effect, scale=2)

    expected = [
        integrate.quad(ratio, -30, 30, (stats.norm,))[0],
        integrate.quad(ratio, 0, 30, (stats.halfnorm,))[0],
    ]
    found = Scores(np.array([z]), np.array([z])).log_bfs()[..., 0]
    np.testing.assert_allclose(found[:, 2], np.log(expected))
    np.testing.assert_allclose(found[:, 0], 0, atol=1e-12)


@settings(max_examples=4)
@given(st.floats(-8, 8), st.floats(0.8, 1.3), st.booleans())
def test_the_response_is_recovered_from_its_mean_or_from_the_trials_alone(shift, width, has_mean):
    signal = {} if has_mean else {"mean": 0, "spread": 3}
    found = item.fit_response(*recorded(shapes=[Shape(shift, width)], **signal), tr=2, prob=0.999)
    assert found.converged
    assert found.interval[0] < shift < found.interval[1] < found.interval[0] + 1
    assert found.width == pytest.approx(width, abs=0.08)
    assert np.trapezoid(found.posterior, found.posterior.index) == pytest.approx(1)


def test_slow_shared_noise_is_not_taken_for_a_response():
    bolds, events = recorded(mean=0, spread=0, shared=0.3)
    with pytest.warns(UserWarning, match="no clear response"):
        found = item.fit_response(bolds, events, tr=2, per_channel=True)
    assert (found.shift, found.width, found.found, found.member) == (0, 1, False, None)
    assert found.interval[1] - found.interval[0] > 4
    check_timing(*checked_runs(bolds, events, None, None, tr=2)[:2], "spm")


def test_a_shift_beyond_the_range_says_so():
    with pytest.warns(bp.ConvergenceWarning, match="did not converge within shifts of 12 s"):
        assert not item.fit_response(*recorded(shapes=[Shape(13)]), tr=2).converged


def test_labels_units_and_flat_channels_do_not_matter(two_kinds):
    bolds, events, expected = two_kinds
    bolds = [np.pad(bold * 1e-13, [(0, 0), (0, 1)]) for bold in bolds]
    for bold in bolds:
        bold.flags.writeable = False
    bare = [table[["onset", "duration"]] for table in events]
    found = item.fit_response(bolds, bare, tr=2, per_channel=True)
    assert found.shift == pytest.approx(expected.shift, abs=1e-3)
    np.testing.assert_array_equal(found.member[:-1], expected.member)


@pytest.mark.parametrize("method", ["lsa", "lss", "condition"])
def test_each_channel_gets_its_own_response_and_U(two_kinds, method):
    bolds, events, response = two_kinds
    shifts = response.family["shift"].to_numpy()[response.member]
    assert np.abs(shifts[:30] - np.tile([-1, 1], 15)).mean() < 0.25
    options = {"tr": 2, "scan_cov": 0.2, "method": method}
    found = item.estimate_trials(bolds[0], events[0], hrf=response, **options)
    np.testing.assert_allclose(found.U, found.member_U[found.member].mean(axis=0))
    for p in (0, 1, 45):
        shape = Shape(*response.family.iloc[response.member[p], :3])
        alone = item.estimate_trials(bolds[0][:, p], events[0], hrf=shape, **options)
        np.testing.assert_allclose(found.patterns[:, p], alone.patterns[:, 0], atol=1e-9)
        np.testing.assert_allclose(found.member_U[found.member[p]], alone.U, atol=1e-9)
        assert np.linalg.norm(found.residuals[:, p]) == pytest.approx(
            np.linalg.norm(alone.residuals)
        )
        if method == "lsa":
            own, expected = (
                item.contrast(t, {"a": 1}, trial_variance="none") for t in (found, alone)
            )
            assert own.statistic[p] == pytest.approx(expected.statistic[0])


def test_residuals_of_channels_with_different_responses_still_correlate(two_kinds):
    bolds, events, response = two_kinds
    same = np.tile(bolds[0][:, -1:], 60)
    found = item.estimate_trials(same, events[0], tr=2, hrf=response).residuals
    assert np.corrcoef(found.T)[0, 1] > 0.8
    with pytest.raises(
        ValueError, match="has 5 channels, but the response was fitted to each of 60"
    ):
        item.estimate_trials(same[:, :5], events[0], tr=2, hrf=response)


def test_results_are_saved_and_drawn(two_kinds, tmp_path):
    bolds, events, response = two_kinds
    trials = item.estimate_trials(bolds[0], events[0], tr=2, hrf=response)
    bp.io.save([response, trials], tmp_path / "both.nc")
    loaded = bp.io.load(tmp_path / "both.nc")
    again = item.estimate_trials(bolds[0], events[0], tr=2, hrf=loaded[0])
    np.testing.assert_array_equal(again.member_U, loaded[1].member_U)
    x, y = (
        bp.plot.response(replace(response, shift=-6), ax=Figure().subplots()).lines[-1].get_data()
    )
    assert x[y.argmax()] == pytest.approx(-1, abs=0.05)


@pytest.mark.parametrize("fit", [item.fit_response, item.fit_confounds])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b, e: (b, e[:2]), "`events` must be a list of 3"),
        (lambda b, e: (b, e[0]), "`events` must be a list of 3"),
        (lambda b, e: ([], []), "`bolds` is empty"),
        (lambda b, e: ([b[0], b[1][:, 1:]], e[:2]), "different numbers of channels: 60, 59"),
        (lambda b, e: (b, [t.assign(onset=1000 * t.onset) for t in e]), "Run 1: no event lies"),
        (lambda b, e: ([0 * each for each in b], e), "No channel holds more than drifts"),
        (lambda b, e: ([b[0], np.nan * b[1]], e[:2]), "Run 2: bold holds NaN"),
    ],
)
def test_bad_runs(two_kinds, fit, change, message):
    with pytest.raises(ValueError, match=message):
        fit(*change(*two_kinds[:2]), tr=2)


def test_one_run_cannot_fit_its_own_response_by_name(two_kinds):
    with pytest.raises(ValueError, match=r"hrf='fit' needs all runs.*item\.fit_response"):
        item.estimate_trials(two_kinds[0][0], two_kinds[1][0], tr=2, hrf="fit")


def test_held_out_errors_equal_those_of_refits():
    rng, (bolds, events) = np.random.default_rng(0), recorded(shared=0.2, channels=8)
    schedules, kernel = checked_runs(bolds, events, None, None, tr=2)[0], kernel_of("spm", 2)
    series, expected = rng.normal(size=(3, 90, 2)), []
    for k in range(3):
        fits = []
        for schedule, Y, F in zip(schedules, bolds, series, strict=True):
            X = np.hstack([schedule.regressors(kernel), schedule.nuisance])
            inverse, both = (
                np.linalg.inv(ar1(ScanNoise("ar1", Y, X, "").rho, 90)),
                np.hstack([X, F[:, :k]]),
            )
            precision = np.linalg.inv(np.linalg.inv(X.T @ inverse @ X)[:24, :24])
            fits.append(
                (np.linalg.solve(both.T @ inverse @ both, both.T @ inverse @ Y)[:24], precision)
            )
        total = 0
        for j, (trials, precision) in enumerate(fits):
            others = fits[:j] + fits[j + 1 :]
            gap = trials - sum(W.sum(0) @ t for t, W in others) / sum(W.sum() for _, W in others)
            total += np.einsum("ip,ij,jp->p", gap, precision, gap)
        expected.append(stats.gmean(total))
    found = held_out_errors(schedules, bolds, series, kernel)
    np.testing.assert_allclose(found, np.array(expected) / expected[0], rtol=1e-6)


def test_shared_noise_is_learnt_without_labels_and_only_if_there_is_any():
    bolds, events = recorded(shared=0.2, channels=100)
    motion = [pd.DataFrame({"x": np.sin(np.arange(90) + k)}, 5 + np.arange(90)) for k in range(3)]
    found = item.fit_confounds(
        bolds, [e[["onset", "duration"]] for e in events], tr=2, confounds=motion
    )
    assert found.tables[0].columns.tolist() == ["x", "learnt 1", "learnt 2", "learnt 3"]
    assert not found.pool[:50].any()
    noise = [
        item.estimate_trials(bolds[0], events[0], tr=2, confounds=X).patterns[:, 50:].var()
        for X in (None, found.tables[0])
    ]
    assert noise[1] < noise[0] / 2
    bolds, events = recorded(channels=100)
    none = item.fit_confounds(bolds, events, tr=2)
    assert none.n_series == 0
    assert not item.estimate_trials(bolds[0], events[0], tr=2, confounds=none.tables[0]).settings[
        "confounds"
    ]
    with pytest.warns(UserWarning, match="50 channels respond to the events and 0 do not"):
        assert item.fit_confounds([bold[:, :50] for bold in bolds], events, tr=2).n_series == 0


def test_haxby(real_data):
    folder = real_data("haxby")
    mask = nib.load(folder / "slice_mask.nii.gz").get_fdata() > 0
    stems = [f"{folder}/run-{run:02}" for run in range(1, 13)]
    bolds = [nib.load(f"{stem}_slice_bold.nii.gz").get_fdata()[mask].T for stem in stems]
    events = [bp.io.read_events(f"{stem}_events.tsv") for stem in stems]
    response = item.fit_response(bolds, events, tr=2.5)
    assert -9 < response.interval[0] < response.shift < response.interval[1] < -4
    runs = [
        item.estimate_trials(*run, tr=2.5, hrf=response) for run in zip(bolds, events, strict=True)
    ]
    assert item.decode(runs).score >= 0.85
    with pytest.warns(UserWarning, match="about [67] s earlier"):
        check_timing(*checked_runs(bolds, events, None, None, tr=2.5)[:2], "spm")
    moved = [table.assign(onset=table.onset - 6) for table in events]
    check_timing(*checked_runs(bolds, moved, None, None, tr=2.5)[:2], "spm")


def test_read_runs_warns_of_another_timing_or_fits_it():
    bolds, events = recorded(shapes=[Shape(4)])
    images = [nib.Nifti1Image(bold.T.reshape(3, 4, 5, -1), np.eye(4)) for bold in bolds]
    timing = {"tr": 2, "slice_time_ref": 0.5, "high_pass": 0.01}
    options = timing | {"mask": nib.Nifti1Image(np.ones((3, 4, 5)), np.eye(4)), "events": events}
    with pytest.warns(UserWarning, match="about 5 s later.*hrf='fit'"):
        bp.io.read_runs(images, **options)
    bp.io.read_runs(images, check_timing=False, **options)
    bp.io.read_runs(images, **options | {"events": [e.assign(onset=e.onset + 4.5) for e in events]})
    found, expected = (
        bp.io.read_runs(images, hrf="fit", **options),
        item.fit_response(bolds, events, **timing),
    )
    assert found[0].settings["response"].shift == pytest.approx(expected.shift, abs=1e-4)
    alone = item.estimate_trials(bolds[2], events[2], hrf=expected, **timing)
    np.testing.assert_allclose(found[2].patterns, alone.patterns, atol=1e-3)
