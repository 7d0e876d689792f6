"""Trial estimates for 100 trials, 300 scans and 20,000 voxels, beside a loop of nilearn GLMs."""

import warnings
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel, make_first_level_design_matrix, run_glm

from bayespcm import item

from .common import check_close, cpu_time, timed

TRIALS, SCANS, SHAPE, TR = 100, 300, (20, 25, 40), 2.0


def signal_and_shared_noise(rng, events):
    """Half of the voxels respond, from 1 s early to 3 s late, so that every step has work to do."""
    added = rng.normal(size=(SCANS, 6)) @ rng.normal(0, 0.4, (6, np.prod(SHAPE)))
    for k in range(5):
        X = item.trial_design(
            events.assign(onset=events.onset + k - 1), n_scans=SCANS, tr=TR
        ).trials
        added[:, k::10] += X @ rng.normal(6, 2, (TRIALS, added.shape[1] // 10))
    return added


def all_steps(bold, events):
    response = item.fit_response([bold], [events], tr=TR, per_channel=True)
    learnt = item.fit_confounds([bold], [events], tr=TR, hrf=response)
    if len(response.family) < 5 or not learnt.n_series:
        raise SystemExit("A step found nothing to do, so the timing is void.")
    return item.estimate_trials(bold, events, tr=TR, hrf=response, confounds=learnt.tables[0])


def main():
    rng = np.random.default_rng(0)
    # Just before points of nilearn's time grid, to which it rounds onsets up.
    onset = np.round(8 + rng.uniform(4, 7, TRIALS).cumsum()) - 1e-6
    events = pd.DataFrame({"onset": onset, "duration": 2.0})
    bold = 100 + rng.normal(size=(SCANS, np.prod(SHAPE)))
    image = nib.Nifti1Image(bold.T.reshape(*SHAPE, SCANS), np.eye(4))
    mask = nib.Nifti1Image(np.ones(SHAPE, dtype="uint8"), np.eye(4))
    tables = [events.assign(trial_type=np.where(events.index == i, "a", "b")) for i in events.index]
    options = {"hrf_model": "spm", "high_pass": 1 / 128}

    def bare(table):
        X = make_first_level_design_matrix(TR * np.arange(SCANS), table, **options)
        return run_glm(bold, X.to_numpy(), "ols")[1][0.0].theta[0]

    def on_images(table):
        model = FirstLevelModel(
            TR, mask_img=mask, noise_model="ols", signal_scaling=False, **options
        )
        return model.fit(image, table).compute_contrast("a", output_type="effect_size")

    warnings.filterwarnings("ignore", ".*Given mask will be used")
    bare(tables[0])
    arrays, expected = timed(lambda: np.array([bare(table) for table in tables]))
    images = timed(lambda: [on_images(table) for table in tables])[0]
    print(
        f"  nilearn, white noise: run_glm loop {arrays:.3g} s, FirstLevelModel loop {images:.3g} s"
    )
    for what, extra in [
        ("the same job", {"scan_cov": "white", "residuals": False}),
        ("with AR(1) and residuals", {}),
    ]:
        for method in ("lsa", "lss"):
            job = partial(item.estimate_trials, bold, events, tr=TR, method=method, **extra)
            own = np.median([timed(job)[0] for _ in range(7)])
            print(
                f"  {method}, {what}: {1000 * own:.0f} ms, {arrays / own:.0f} and "
                f"{images / own:.0f} times faster"
            )
    responding = bold + signal_and_shared_noise(rng, events)
    loops, steps = [], []
    for _ in range(3):
        loops.append(cpu_time(lambda: [bare(table) for table in tables]))
        steps.append(cpu_time(partial(all_steps, responding, events)))
    print(
        f"  a response per voxel, learnt confounds and estimates: {np.median(steps):.2g} s of CPU, "
        f"beside {np.median(loops):.2g} s for the run_glm loop"
    )
    found = item.estimate_trials(bold, events, tr=TR, method="lss", scan_cov="white").patterns
    check_close("largest LS-S gap, in SDs", np.abs(found - expected).max() / expected.std(), 1e-3)
