"""Runs each case study with ``--quick``, and checks a result against a truth from outside it.

``case_studies/NAME.py`` needs a function ``check_NAME`` here. Its argument holds the script's
module-level names after the run, and the fixture `reference`. Quick modes are small, so their
tolerances are wide; the validation page has the figures of the full runs.
"""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import squareform

from tests.samples import with_data_marks

# rsa_reference.py needs rsatoolbox, and writes the numbers that tests/rsa checks against.
SCRIPTS = sorted({*Path(__file__).parents[1].glob("case_studies/*.py")})
SCRIPTS = [script for script in SCRIPTS if script.stem != "rsa_reference"]


# Short chains may not mix, and say so.
@pytest.mark.filterwarnings("ignore::bayespcm.ConvergenceWarning")
@pytest.mark.parametrize("script", with_data_marks(SCRIPTS, "BAYESPCM_DATA"))
def test_quick_mode_is_right(script, reference, tmp_path, monkeypatch):
    check = globals().get(f"check_{script.stem}")
    assert check, f"Add check_{script.stem} to this file, with a result that the script must give."
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    pyplot.switch_backend("agg")
    names = runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    assert not list(tmp_path.glob("papers_*.png")), "Only a full run may save the docs' figures."
    check(SimpleNamespace(**names | {"reference": reference}))


def assert_rate(share, n, rate):
    """Fail if a share of n trials would be rarer than 1 in 1,000 at the true `rate`."""
    assert stats.binomtest(round(share * n), n, rate).pvalue > 0.001, (share, n, rate)


def check_calibration(s):
    smooth, unbalanced = (table.iloc[0] for table in s.tables.values())
    assert_rate((smooth["default"] + unbalanced["default"]) / 2, 2 * s.count, 0.95)
    # The voxels are independent. The estimate is capped at their number, and averages 0.96 of it.
    assert 0.85 < smooth["estimated"] <= 1


def check_correlation(s):
    # The MATLAB toolbox's results. Quick mode only thins the grid of r.
    toolbox = s.reference("correlation")
    assert_allclose(s.r, toolbox["r"], atol=1e-3)
    profile = np.array(toolbox["profile"])
    assert_allclose(s.profile[1.0] - s.profile[0.0], profile[:, -1] - profile[:, 0], atol=0.02)


def check_verdicts(s):
    # Each table rests on a single study, in which only the clear cases are sure.
    assert s.tables["onsets_and_maps"]["hand"].min() == 1
    assert s.tables["groups"].loc["a loss of 70%"].min() == 1
    assert s.tables["groups"].iloc[:8].to_numpy().mean() < 0.2
    assert s.tables["correlations"]["negative"].tolist() == [0, 1]
    assert s.tables["checks"].loc["memory, by position", "order"] == 1
    assert s.tables["checks"].loc[list(s.real_studies())].to_numpy().max() == 0


def check_eeg_cueing(s):
    # The planted effect starts at 0.2 s. A window sees it 35 ms early, and samples are 31 ms apart.
    onsets = s.results["2 µV added for side"].onsets.loc["full"]
    assert abs(onsets.loc["side", "first_significant"] - 0.2) < 0.07
    assert np.isnan(onsets.loc["validity", "first_significant"])
    assert_rate((s.least_p < 0.05).mean(), len(s.least_p), 0.05)


def check_false_evidence(s):
    # There is no signal. At 2%, the worst rate of the full run, two of 24 datasets may pass.
    assert s.table["coupled"].to_numpy().sum() * s.count <= 2
    # The white noise model takes correlated noise for signal in all 300 datasets of the full run.
    assert s.table.loc[(92, 160, 8, "neighbours correlate"), ("constant", "contrast")] == 1


def check_it_neurons(s):
    # All data are used. Windows reach 75 ms ahead, so those up to -75 ms cannot see the picture.
    log_bf = s.found.components.loc["full", "log_bf"].unstack(0)
    assert (log_bf.loc[:-0.07] < 1).all(axis=None)
    # Zhang et al. (2011) decoded objects from these neurons, which also tell the position.
    assert (log_bf.loc[0.12:0.3, ["object", "position"]] > 3).all(axis=None)


def check_item_haxby(s):
    # Chance is 1/8, with a standard error of 0.034 over 96 trials.
    assert s.default.score > 1 / 8 + 5 * 0.034
    assert_rate(s.null.mean(), 96 * len(s.null), 1 / 8)
    # Haxby et al. (2001): faces and houses have distinct patterns. Chance gives 1.5 of 12.
    assert min(s.default.confusion.loc[name, name] for name in ("face", "house")) >= 8


def check_item_haxby_response(s):
    # These responses come about 6 s before their events predict. Four runs give that to 0.4 s.
    assert abs(s.response.shift + 6) < 1.5
    # Over 32 trials, an accuracy has a standard error of 9 points.
    assert s.scores["fitted response"] > s.scores["canonical response"] + 18
    assert not s.false.any(axis=None)


def check_item_paper(s):
    # The paper's order. 300 trials of 48 sectors give a correlation a standard error near 0.01.
    scores = s.scores.mean()
    assert scores["ITEM, as published"] > scores["LS-S"] > scores["LS-A"] + 0.03


def check_item_response(s):
    # 32 trials are too few to compare accuracies, but do show the timing of a response.
    (row,) = s.rows
    assert row["absolute error of the shift, s"] < 0.5
    assert not row["timing warning, %"]
    assert row["timing warning with onsets 3 s late, %"]


def check_item_simulation(s):
    # The authors' own script. Ten repetitions of one design add an error of about 0.015 to the
    # 0.01 to 0.03 by which designs differ.
    theirs = s.REFERENCE["scenarios"][0]["median_accuracy_mean"]
    ours = s.table["median_accuracy"].iloc[0]
    assert_allclose(ours[list(theirs)], list(theirs.values()), atol=0.04)
    assert_rate(s.table["false_positive_rate", "ITEM"].item(), 1000, 0.05)


def check_maps(s):
    # The patch has the weight 0.3. Its centre's disc lies within it, and has a few dozen vertices.
    for kind in ("surface data", "volumes"):
        banks = s.banks.loc[kind]
        assert 0.15 < banks.loc["planted", "mean"] < 0.45
        assert abs(banks.loc["opposite", "mean"]) < 0.05
    assert_rate(s.rates["weight"].mean(axis=None), s.STUDIES * len(s.rates), 0.05)


def check_matnormal_coverage(s):
    # One recording each, with three intervals. σ² rests on 30,000 values, so its error is 1 to 2%.
    sound = s.tables[s.laplace].loc[["smooth, tempered", "latent course, modelled"]].astype(float)
    assert_rate(sound[list(s.TRUTH)].mean(axis=None), 6, 0.9)
    assert_allclose(sound["noise (1)"], 1, atol=0.05)


def check_matnormal_haxby(s):
    # Haxby et al. (2001): the categories have distinct patterns. Two runs show that strongly.
    scores = s.evidence.log_evidence.iloc[0]
    assert scores["each"] - scores["common"] > 3


def check_matnormal_joint(s):
    # Five draws say nothing, so only the decoder that knows the true drifts is judged. Its
    # correlation is 0.92 in the full run; 15 trials give that a 99.9% lower bound of 0.6.
    found = s.repeats.loc["true drifts"]
    assert found["correlation"] > 0.6
    assert_rate(found["in the 90% interval"], s.PER_RUN, 0.9)


def check_matnormal_rsa(s):
    noise, signal = s.table["pure noise"], s.table["true signal"]
    assert noise["naive: share of studies with p < 0.05"] == 1
    assert noise["MN-RSA: share of subjects above 3"] == 0
    assert signal["MN-RSA: share of subjects above 3"] == 1
    # Four subjects of 200 voxels give these to about 5%. The naive ones are 40% off, or more.
    for name in ("variance", "neighbour effect"):
        assert_allclose(signal[f"MN-RSA: {name}"], signal[f"true {name}"], rtol=0.15)


def check_matnormal_shared(s):
    # One simulation. ρ rests on 100,000 values, and a connectivity on 200 scans (error 0.04).
    assert s.response["agreement with the truth: MN-SRM"] > 0.95
    assert abs(s.response[f"rho (true {s.RHO})"] - s.RHO) < 0.02
    assert_allclose(s.connectivity.loc["matrix-normal ISFC"].iloc[:2], [0.3, 0], atol=0.1)


def check_noise_only(s):
    # Differences of runs hold no signal. One pairing for each of 23 subjects allows two findings.
    either = s.shares.xs(("all runs", "either"), level=["case", "component"])["coupled"]
    assert either @ either.index.get_level_values("n") <= 2
    assert s.shares.loc[("correlation", "planted finger", 12, "finger"), "coupled"] > 0.8
    haxby = s.log_bf.loc[0, "coupled"]
    assert haxby["largest"] < 3 < haxby["true labels"]


def check_nonlinear(s):
    # The toolbox trains on three subjects and quick mode on one, which may lose a little.
    toolbox = s.reference("nonlinear")["group_crossval"]
    theirs = np.subtract(toolbox["combined"], toolbox["null"])[:2]
    assert_allclose(s.scores.loglik["combined"] - s.scores.loglik["null"], theirs, rtol=0.1)


def check_workflow(s):
    # Reweighted draws and exact refits reach the order by separate routes.
    assert list(s.real.index) == list(s.held_out.sort_values(ascending=False).index)


def check_stimuli(s):
    # The trial behind the design of this analysis found the same layer, by other code.
    for found in s.results.values():
        assert found.unique["mean"].idxmax() == ("net", "stage3")
    assert not np.any(list(s.rates.values()))
    assert abs(s.held_out.r2["random"].item()) < 0.005 < 0.1 < s.held_out.r2["stage3"].item()


def check_regions(s):
    # Two studies each, in which only the clear cases are sure.
    simulated, planted = s.tables["simulated_regions"], s.tables["planted"]
    assert simulated["geometry differs"].round().tolist() == [0, 0, 0, 0, 1]
    assert_allclose(s.tables["halves"]["similarity"], 1, atol=0.05)
    assert_allclose(planted["estimate"], [0.3, 0, 0, 0, 0], atol=0.1)


def check_pcm_manual(s):
    # The MATLAB toolbox's maxima, and its r for the first three hemispheres.
    assert max(s.finger_gap, s.feature_gap) < 0.005
    assert_allclose(s.correlations["feature model"], 1, atol=1e-3)
    assert_allclose(s.correlations["measured patterns"], [0.425, 0.235, 0.340], atol=0.01)


def check_planning(s):
    # Forty studies give a chance to about 0.06.
    table = s.tables["simulated"]
    assert_allclose(table["guess"], table["found"], atol=0.2)


def check_population(s):
    false, coverage = s.tables[s.nothing_to_find]["any component"], s.tables[s.coverage]
    assert_rate(false.mean(), len(false) * s.REPEATS, 0.01)
    n = int(coverage["count"].sum())
    assert_rate(coverage["mean"] @ coverage["count"] / n, n, 0.95)
    # A true model has the share 1. With weak signal, two studies give that to about 0.1.
    assert_allclose(s.tables[s.shares]["true model"], 1, atol=0.2)


def check_rank_calibration(s):
    # The 20 ranks of the truth among 99 draws are uniform.
    assert stats.kstest((s.table.to_numpy().ravel() + 0.5) / 100, "uniform").pvalue > 0.001


def check_rsa_calibration(s):
    # 1,200 draws give a mean to about 2%, and a variance to 4 to 6%.
    assert (s.tables["formulas"].max() < [0.06, 0.18]).all()
    # Pure noise has the distance 0, and only the last two ways are biased.
    z = s.tables["bias"]["mean"] / s.tables["bias"]["error"]
    assert (z.iloc[:-2].abs() < 4).all()
    assert (z.iloc[-2:] > 4).all()


def check_rsa_generalisation(s):
    # Ten studies. The equal models may differ by chance only; the full run has a power of 0.9.
    row = s.table.iloc[0]
    assert_rate(row["equal"], 10, 0.05)
    assert_rate(row["power"], 10, 0.9)
    assert_rate(row["covers mean"], 10, 0.95)


def check_rsa_images(s):
    # Kriegeskorte et al. (2008): the main division is between animate and inanimate objects.
    assert s.means[s.METHOD].idxmax() == "animacy"
    animacy = squareform(s.models["animacy"], checks=False)
    ranked = [stats.spearmanr(squareform(D, checks=False), animacy)[0] for D in s.data.values()]
    assert_allclose(s.means["spearman"]["animacy"], np.mean(ranked))


def check_rsa_selection(s):
    # Figure 3: the means of 12 datasets are within four standard errors of the true distances.
    drawn = s.tables["3"].loc["crossvalidated"]
    error = np.sqrt(drawn["predicted variance"] / 12)
    assert (np.abs(drawn["mean"] - drawn.index) < 4 * error).all()
    # Figure 4: a Pearson correlation is blind to the ratio of two levels, and a cosine is not.
    ratio = s.tables["4"].loc["A: ratio only"].mean()
    assert ratio["pearson"] == 0.5
    assert_rate(ratio["cosine"], 36, 0.77)
    # Figure 5: without signal, the paper has 0.25 for distances that share a condition, or else 0.
    many = s.tables["5"].loc["18 conditions, no signal"]
    assert_allclose(many[["predicted sharing", "predicted apart"]], [0.25, 0], atol=1e-12)
    assert_allclose(many[["sharing", "apart"]], [0.25, 0], atol=0.15)


def check_sampling_health(s):
    # The chains have their full length, so the usual limits hold.
    assert max(table["r_hat"].max() for table in s.tables) < 1.01
    assert not s.posterior["sample_stats"]["diverging"].any()


def check_stress(s):
    # Each fit is finite, has converged, and is as good as the best of 12 scattered starts.
    assert s.counts == {"fine": 20}


def check_timecourse_errors(s):
    # One study for each of six rises. The rises take up to 10 samples, so an onset may be 3 off.
    onsets = s.table.obj
    assert_rate(onsets["coverage"].mean(), len(onsets), 0.95)
    assert abs(onsets["delay of the onset"].median()) < 3
    assert (onsets["delay of significance"] > 0).all()
