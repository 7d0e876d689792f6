"""Decoding in a sphere around every voxel, or in a disc around every vertex."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.brain.regions import trials_in
from bayespcm.brain.results import Searchlight
from bayespcm.brain.spheres import Chunk
from bayespcm.brain.sweep import Analysis, Sweep
from bayespcm.data.labels import as_index, usable_channels
from bayespcm.item.decoder import DecoderOptions
from bayespcm.item.decoding import Folds
from bayespcm.item.encoding import targets_of
from bayespcm.item.events import CONDITION
from bayespcm.item.trials import Runs, from_dataset
from bayespcm.support.files import FileName
from bayespcm.support.workers import one_blas_thread

# Of the spheres that are decoded together: enough to repay NumPy's overhead.
_VALUES_AT_ONCE = 2**18


@one_blas_thread()
def searchlight_decode(
    images: Any,
    *,
    condition: Any = None,
    run: Any = None,
    mask: Any = None,
    surface: Any = None,
    radius: float,
    centres: Any = None,
    target: Any = CONDITION,
    task: str = "auto",
    classes: Any = None,
    contrast: Any = None,
    method: str = "posterior",
    alpha: float | str = "auto",
    n_channels: int | None = None,
    trial_variance: str = "reml",
    resample: bool = False,
    n_jobs: int | None = None,
    checkpoint: FileName | None = None,
) -> Searchlight:
    """Map the accuracy of leave-one-run-out decoding, or the correlation of each variable.

    Parameters
    ----------
    images : sequence of item.Trials, or images
        Trials have a channel per voxel of the mask, as `io.read_runs` gives them. Images come with
        `condition` and `run`, and count as independent estimates.
    condition, run : (n_volumes,) labels
        The condition and the run of each volume, for images.
    mask : image or path
        The voxels to use. It is optional with `surface`.
    surface : mesh, or a pair of meshes, optional
        Search in discs along this surface; `searchlight` lists the forms that it may take.
    radius : float
        The radius of each sphere or disc, in mm.
    centres : image, path or (n, 3) voxel indices, optional
        Where to centre the searchlight. Default: everywhere in the mask.
    target : str or list of str
        The column of the events to decode.
    task : {"auto", "classify", "reconstruct"}
        Whether the target holds classes or continuous values. "auto" decides from the target.
    classes : list or dict, optional
        The labels to tell apart, or a list of labels for each class.
    contrast : DataFrame or dict, optional
        Weights that combine labels or target columns into what is decoded; see `item.decode`.
    method : {"posterior", "item", "independent", "iem"}
        The decoder. "posterior" and "item" allow for correlated trials; see `item.decode`.
    alpha : "auto" or float
        The ridge penalty. "auto" chooses it by leaving out training runs.
    n_channels : int, optional
        Keep only this many channels, chosen on the training trials. Default: all.
    trial_variance : {"reml", "none"}
        "reml" allows for responses that vary from trial to trial; "none" for scan noise only.
    resample : bool
        Bring a mask and centres on another grid onto that of the images or trials.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. Default: 1, or what joblib is configured to.
    checkpoint : path, optional
        A folder for finished parts. The same call resumes from it; changed inputs are refused.

    Returns
    -------
    Searchlight
        With the map "accuracy", or a map for each variable.

    References
    ----------
    Kriegeskorte et al. (2006), https://doi.org/10.1073/pnas.0600244103

    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> labels = {"condition": [1, 2] * 8, "run": np.repeat(range(4), 4)}
    >>> mask = nib.Nifti1Image(np.ones((3, 3, 3)), np.eye(4))
    >>> betas = nib.Nifti1Image(np.random.default_rng(0).normal(size=(3, 3, 3, 16)), np.eye(4))
    >>> accuracy = bp.searchlight_decode(betas, **labels, mask=mask, radius=2).maps["accuracy"]
    """
    options = DecoderOptions(method, alpha, n_channels, trial_variance)
    sweep = Sweep.of(images, mask, surface, radius, centres, resample, n_jobs, checkpoint)
    if (given := trials_in(images)) is None:
        data = sweep.mask.dataset(images, condition=condition, run=run)
        runs, columns = Runs(from_dataset(data)), data.channels
    else:
        runs, columns = Runs(given), np.arange(len(sweep.mask.places))
        sweep.mask.check_width(runs.patterns.shape[1])
    folds = Folds.of(runs, targets_of(runs, target, task, classes, contrast), options)
    usable, targets = usable_channels(runs.patterns, runs.codes, "Decoding"), folds.targets
    labels = ["accuracy"] if targets.classes else targets.labels
    analysis = Analysis(
        np.ascontiguousarray(runs.patterns.T[usable]), _SphereDecoder(folds), len(labels), 256, 0
    )
    given_data = runs.patterns, [each.U for each in runs.each], runs.codes
    identity = {"data": given_data, "targets": (folds.rows, targets)}
    chosen = None if classes is None and contrast is None else sorted(map(str, targets.labels))
    settings = asdict(options) | {"target": target, "classes": chosen}
    values, shared = sweep.run(columns[usable], analysis, identity, settings)
    return Searchlight(
        **shared,
        scores=pd.DataFrame(values, columns=as_index(labels, "model")),
        criterion="classification accuracy" if targets.classes else "reconstruction's correlation",
        baseline=folds.chance,
    )


class _SphereDecoder:
    def __init__(self, folds: Folds) -> None:
        self._folds = folds

    def __call__(self, chunk: Chunk) -> np.ndarray:
        folds, trainings = self._folds, self._folds.trainings()
        outputs = np.empty((len(chunk), *folds.targets.values.shape))
        together = trainings[0].takes_many(chunk.sizes)
        for sphere in np.flatnonzero(~together).tolist():
            outputs[sphere] = folds.predict(chunk.of(sphere), trainings)[0]
        # Spheres of like size go together, so that they need little padding.
        order, n_trials = np.flatnonzero(together), len(folds.rows)
        order = order[np.argsort(chunk.sizes[order], kind="stable")]
        count = max(_VALUES_AT_ONCE // (n_trials * max(n_trials, chunk.members.shape[1])), 1)
        for start in range(0, len(order), count):
            spheres = order[start : start + count]
            members = np.sort(chunk.members[spheres])[:, : chunk.sizes[spheres].max()]
            outputs[spheres] = folds.predict(chunk.values[members].mT, trainings)[0]
        if folds.targets.classes:
            return np.array([[folds.score(each)] for each in outputs])
        return np.array([np.nanmean(folds.run_scores(each), axis=0) for each in outputs])
