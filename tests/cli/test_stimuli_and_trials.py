"""The command line on many stimuli, on regions side by side, and on single trials."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.cli.output import cells, render
from tests import manual
from tests.cli.test_commands import invoke
from tests.populations import test_trials


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ran(*arguments):
    result = invoke(*arguments, "--out", "out")
    assert result.exit_code == 0, result.output
    return result.stdout, Path("out/report.html").read_text(encoding="utf-8")


@pytest.fixture
def stimuli():
    rng = np.random.default_rng(0)
    sets = {name: rng.normal(size=(400, 4)) for name in ("true", "random")}
    condition = rng.permutation(np.repeat(range(400), rng.integers(1, 4, 400)))
    design = {"condition": condition, "run": np.arange(len(condition)) % 6}
    model = bp.Component.from_features("m", sets, each=True)
    (data,) = bp.simulate(model, [0.2, 0, 0.2], **design, n_channels=32, seed=0)
    np.savez("features.npz", **sets)
    np.savez("monkey.npz", Y=data.Y, **design)
    pd.DataFrame(design).to_csv("labels.csv", index=False)
    for name, values in {
        "betas": data.Y.T.reshape(4, 4, 2, -1),
        "mask": np.ones((4, 4, 2)),
    }.items():
        nib.Nifti1Image(values, np.eye(4)).to_filename(f"{name}.nii.gz")
    return data, model, [f"{name}=features.npz:{name}" for name in sets]


def test_one_monkey_gets_conclusions_for_new_stimuli(stimuli):
    data, model, sets = stimuli
    printed, report = ran("compare", "monkey.npz", *(f"--model={each}" for each in sets))
    assert "The component true is present" in printed
    assert "jackknife" in report
    found = bp.io.load("out/results.nc")["population"].fractions.loc["true+random"]
    assert_allclose(found, bp.population(data, model, over="conditions").fractions)


def test_voxels_are_encoded_and_mapped(stimuli):
    files = ["betas.nii.gz", "--labels=labels.csv", "--mask=mask.nii.gz"]
    ran("encode", *files, *(f"--features={each}" for each in stimuli[2]))
    scores = pd.read_csv("out/scores.csv")
    assert scores["probability: true"].min() > 0.95 > scores["probability: random"].median()
    assert 0.3 < scores["r2"].mean() < scores["ceiling"].mean()
    index = pd.read_csv("out/maps/index.csv").set_index("statistic")
    assert_allclose(
        nib.load(f"out/maps/{index.loc['r2', 'file']}").get_fdata().ravel(), scores["r2"], rtol=1e-6
    )


def test_an_atlas_says_whether_regions_differ():
    manual.write_files()
    for s in range(6):
        parts = [
            bp.simulate(
                manual.BOTH,
                w,
                condition=manual.CONDITION,
                run=manual.RUN,
                n_channels=16,
                seed=2 * s + k,
            )[0].Y
            for k, w in enumerate([[3, 0.1], [0.1, 1]])
        ]
        nib.Nifti1Image(
            np.hstack(parts).T.reshape(4, 4, 2, -1), np.diag([3.0, 3, 3, 1])
        ).to_filename(f"p{s}.nii.gz")
    files = [f"p{s}.nii.gz" for s in range(6)] + ["--labels=labels.csv", "--atlas=atlas.nii.gz"]
    printed, report = ran("compare", *files, "--model=muscle=muscle.csv", "--model=usage=usage.csv")
    assert "The regions differ in the fraction of usage" in printed
    assert "Do the regions differ?" in report
    assert len(pd.read_csv("out/geometry.csv")) == 2 * 3


def test_a_column_of_the_table_is_a_covariate_and_no_channel():
    data, tables = test_trials.study()
    rows = [
        pd.DataFrame({"subject": s, **test_trials.DESIGN, "speed": t["rt"]}).join(
            pd.DataFrame(d.Y[:, :30]).add_prefix("v")
        )
        for s, (d, t) in enumerate(zip(data, tables, strict=True))
    ]
    pd.concat(rows).to_csv("study.csv", index=False)
    np.save("line.npy", test_trials.samples.LINE)
    people = {"participant_id": range(10), "group": list("ab") * 5, "age": np.arange(10) ** 2}
    pd.DataFrame(people).to_csv("people.tsv", sep="\t", index=False)
    options = ["--participants=people.tsv", "--predictor=group:age", "--posterior=none"]
    printed, _ = ran(
        "compare", "study.csv", "--model=line=line.npy", "--trial-covariate=speed", *options
    )
    assert "A change of line with speed is present" in printed
    assert "An effect of group: b × age on line" in printed
    expected = bp.trial_effects(
        [d.select(channels=range(30)) for d in data], test_trials.MODEL, tables
    )
    assert_allclose(pd.read_csv("out/trial_effects.csv")["mean"], expected.effects["mean"])


@pytest.mark.parametrize("suffix", ["nii.gz", "npy"])
def test_labels_bring_the_covariates_of_estimates(suffix):
    data, tables = test_trials.study()
    tables = [{"rt": np.r_[np.nan, table["rt"][1:]]} for table in tables]
    nib.Nifti1Image(np.ones((5, 3, 2)), np.eye(4)).to_filename("mask.nii.gz")
    np.save("line.npy", test_trials.samples.LINE)
    for s, (own, table) in enumerate(zip(data, tables, strict=True)):
        np.save(f"sub-{s}.npy", own.Y[:, :30])
        image = nib.Nifti1Image(own.Y[:, :30].T.reshape(5, 3, 2, -1), np.eye(4))
        image.to_filename(f"sub-{s}.nii.gz")
        pd.DataFrame(test_trials.DESIGN | table).to_csv(f"sub-{s}_labels.csv", index=False)
    options = ["--labels=sub-*_labels.csv", "--model=line=line.npy", "--posterior=none"]
    options += ["--mask=mask.nii.gz"] * (suffix != "npy")
    files = sorted(Path().glob(f"sub-*.{suffix}"), reverse=True)
    printed, _ = ran("compare", *files, *options, "--trial-covariate=rt")
    assert "10 lack a value" in printed
    expected = bp.trial_effects(
        [d.select(channels=range(30)) for d in data], test_trials.MODEL, tables
    )
    found = pd.read_csv("out/trial_effects.csv")["mean"]
    assert_allclose(found, expected.effects["mean"], rtol=1e-4)


def test_raw_runs_bring_their_events():
    rng = np.random.default_rng(0)
    nib.Nifti1Image(np.ones((4, 4, 2)), np.eye(4)).to_filename("mask.nii.gz")
    np.save("each.npy", np.eye(3))
    for s in range(6):
        U = rng.normal(size=(3, 32))
        for run in range(3):
            events = test_trials.events_of(rng, [0, 1, 2], 6).assign(rt=rng.normal(size=18))
            bold = test_trials.scans_of(
                rng, events, (1 + 0.3 * events[["rt"]].values) * U[events["trial_type"]]
            )
            nib.Nifti1Image(bold.T.reshape(4, 4, 2, -1), np.eye(4)).to_filename(
                f"sub-{s}_run-{run}_bold.nii.gz"
            )
            events.to_csv(f"sub-{s}_run-{run}_events.tsv", sep="\t", index=False)
    options = ["--mask=mask.nii.gz", "--tr=2", "--model=own=each.npy", "--posterior=none"]
    ran("compare", *sorted(Path().glob("*_bold.nii.gz")), *options, "--trial-covariate=rt")
    assert_allclose(pd.read_csv("out/trial_effects.csv")["mean"], 0.3, atol=0.06)


def test_warnings_of_one_kind_are_folded_and_none_is_lost():
    page = {
        "source": "",
        "count": 1,
        "read_lines": {},
        "read_table": cells(pd.DataFrame({"runs": [2]}), "g"),
    }
    notes = [f"Subject {s}: dropped {s + 1} channels." for s in range(12)] + ["Too few people."]
    shown = render("base.html", page | {"alike": False}, notes)
    assert shown.count("<strong>Warning.</strong>") == 2
    assert "11 more of this kind" in shown
    assert all(note in shown for note in notes)
