"""The response and the shared noise of Haxby et al. (2001), learnt from the raw runs.

The events are taken as given. Then come two tests with nothing to find: shuffled labels, with every
fit repeated, and events that never took place.

    python case_studies/item_haxby_response.py [--quick]
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import bayespcm as bp
from bayespcm import item
from bayespcm.item.marginal import checked_runs
from bayespcm.item.response_fit import check_timing
from bayespcm.support.messages import collected_warnings

FOLDER = Path(os.environ["BAYESPCM_DATA"], "haxby")
QUICK = "--quick" in sys.argv
RUNS, SHUFFLES, FALSE_DESIGNS = (4, 0, 1) if QUICK else (12, 20, 60)

mask = nib.load(FOLDER / "slice_mask.nii.gz").get_fdata() > 0
stems = [f"{FOLDER}/run-{run + 1:02}" for run in range(RUNS)]
bolds = [nib.load(f"{stem}_slice_bold.nii.gz").get_fdata()[mask].T for stem in stems]
given = [bp.io.read_events(f"{stem}_events.tsv") for stem in stems]
motion = [bp.io.read_confounds(f"{stem}_motion.txt") for stem in stems]


def accuracy(events, hrf, confounds=motion):
    runs = [
        item.estimate_trials(bold, table, tr=2.5, confounds=X, hrf=hrf, residuals=False)
        for bold, table, X in zip(bolds, events, confounds, strict=True)
    ]
    return 100 * item.decode(runs).score


def fitted(events):
    each = item.fit_response(bolds, events, tr=2.5, confounds=motion, per_channel=True)
    return each, item.fit_confounds(bolds, events, tr=2.5, confounds=motion, hrf=each)


def alarms(onsets, duration):
    """Say whether made-up events get a response, and whether they get the timing warning."""
    events = [{"onset": each, "duration": duration} for each in onsets]
    with collected_warnings():
        found = item.fit_response(bolds, events, tr=2.5, confounds=motion).found
    with collected_warnings() as caught:
        check_timing(*checked_runs(bolds, events, motion, None, tr=2.5)[:2], "spm")
    return {"a response is found": found, "timing warning": bool(caught)}


response, learnt = fitted(given)
common = replace(response, family=None, member=None)
scores = pd.Series(
    {
        "canonical response": accuracy(given, "spm"),
        "fitted response": accuracy(given, common),
        "and learnt confounds": accuracy(given, common, learnt.tables),
        "and a response per voxel": accuracy(given, response, learnt.tables),
    }
)
print(response, learnt, f"Accuracy in %\n{scores.round(1).to_string()}", sep="\n", flush=True)

rng, null = np.random.default_rng(0), pd.Series(dtype=float)
for k in range(SHUFFLES):
    shuffled = [table.assign(trial_type=rng.permutation(table.trial_type)) for table in given]
    own, confounds = fitted(shuffled)
    null[k] = accuracy(shuffled, own, confounds.tables)
print(f"\n{SHUFFLES} shuffles, with all steps: {null.mean():.1f}% ± {null.sem():.1f}", flush=True)

false = pd.DataFrame(
    [alarms(8 + rng.uniform(4, 12, (RUNS, 34)).cumsum(axis=1), 1) for _ in range(FALSE_DESIGNS)]
)
print(f"\nOf {FALSE_DESIGNS} made-up designs\n{false.sum().to_string()}")
