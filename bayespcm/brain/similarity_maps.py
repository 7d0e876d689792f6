"""RSA in a sphere around every voxel, or in a disc around every vertex."""

from typing import Any

import numpy as np
import pandas as pd

from bayespcm.brain.reduction import Separate
from bayespcm.brain.regions import residuals_in
from bayespcm.brain.results import Searchlight, hypotheses_of
from bayespcm.brain.spheres import Chunk
from bayespcm.brain.sweep import Analysis, Sweep
from bayespcm.data.labels import as_index
from bayespcm.data.study import Study
from bayespcm.rsa.estimates import DistanceEstimator
from bayespcm.rsa.inputs import covariance_over
from bayespcm.rsa.measures import Measure, Scorer
from bayespcm.rsa.scoring import predictions, read_models
from bayespcm.support.files import FileName
from bayespcm.support.workers import one_blas_thread


@one_blas_thread()
def searchlight_rsa(
    images: Any,
    models: Any,
    *,
    condition: Any = None,
    run: Any = None,
    mask: Any = None,
    surface: Any = None,
    radius: float,
    method: str = "whitened_cosine",
    centres: Any = None,
    condition_cov: Any = None,
    crossvalidated: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "constant",
    shrinkage: float | str | None = None,
    resample: bool = False,
    n_jobs: int | None = None,
    checkpoint: FileName | None = None,
) -> Searchlight:
    """Map the similarity of each sphere's distances to model RDMs.

    Parameters
    ----------
    images : image, path, or sequence of them; or Dataset; or sequence of item.Trials
        One subject's estimates, a volume per row. A dataset or trials have a channel per voxel of
        the mask, as `io.read_runs` gives them.
    models : dict of RDMs by name, or `Fixed` models
        The predicted RDMs. Labelled ones are matched by condition, and others follow sorted order.
    condition, run : (n_volumes,) labels
        The condition and the run of each volume, for images.
    mask : image or path
        The voxels to use. It is optional with `surface`.
    surface : mesh, or a pair of meshes, optional
        Search in discs along this surface; `searchlight` lists the forms that it may take.
    radius : float
        The radius of each sphere or disc, in mm.
    method : str
        The measure of similarity between two RDMs; `rsa.similarity` lists the choices.
    centres : image, path or (n, 3) voxel indices, optional
        Where to centre the searchlight. Default: everywhere in the mask.
    condition_cov : square array or DataFrame, optional
        The covariance of the noise across conditions, for the whitened methods. Default: identity.
    crossvalidated : bool
        Multiply only patterns from different runs, so that noise does not inflate the distances.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern. It makes no difference in a balanced design.
    noise_model : {"constant", "per_run"}
        "per_run" estimates a variance for each run, and gives noisy runs less weight.
    shrinkage : float or "auto", optional
        Prewhiten each sphere with this shrinkage, from 0 to 1; see `prewhiten`.
    resample : bool
        Bring a mask and centres on another grid onto that of the images or trials.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. Default: 1, or what joblib is configured to.
    checkpoint : path, optional
        A folder for finished parts. The same call resumes from it; changed inputs are refused.

    Returns
    -------
    Searchlight
        With the images ``.maps[model]``.

    References
    ----------
    Kriegeskorte et al. (2006), https://doi.org/10.1073/pnas.0600244103

    Diedrichsen et al. (2021), https://doi.org/10.51628/001c.27664

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> betas = nib.Nifti1Image(np.random.default_rng(0).normal(size=(3, 3, 3, 12)), np.eye(4))
    >>> mask = nib.Nifti1Image(np.ones((3, 3, 3)), np.eye(4))
    >>> labels = {"condition": [1, 2, 3] * 4, "run": np.repeat(range(4), 3)}
    >>> result = bp.searchlight_rsa(betas, {"pair": [0, 1, 1]}, **labels, mask=mask, radius=2)
    >>> result.maps["pair"].to_filename("pair.nii.gz")
    """
    sweep = Sweep.of(images, mask, surface, radius, centres, resample, n_jobs, checkpoint)
    data = sweep.mask.dataset(images, condition=condition, run=run)
    residuals = None if shrinkage is None else residuals_in(images)
    source, study = Separate(data, shrinkage, residuals), Study.of(data)
    options = (study.names[0], crossvalidated, run_effect, noise_model)
    estimator = DistanceEstimator(source.template, *options)
    candidates = read_models(models)
    remedy = ", and RSA maps take fixed models. Map its weights with bayespcm.searchlight."
    predicted = np.concatenate(predictions(candidates, study, remedy))
    S = None if condition_cov is None else covariance_over(condition_cov, data.conditions, study)
    shared_design = shrinkage is None and noise_model == "constant"
    task = _Similarity(
        source, estimator if shared_design else options, Scorer(predicted, Measure(method, S))
    )
    analysis = Analysis(
        source.values, task, len(predicted), 512, 3 * len(data.conditions) ** 2, not shared_design
    )
    settings = dict(zip(("crossvalidated", "run_effect", "noise_model"), options[1:], strict=True))
    settings |= {"method": method, "shrinkage": shrinkage}
    identity = {"data": (data, residuals), "models": (list(candidates), predicted, S)}
    values, shared = sweep.run(data.channels, analysis, identity, settings)
    return Searchlight(
        **shared,
        scores=pd.DataFrame(values, columns=as_index(list(candidates), "model")),
        criterion=f"{method.replace('_', ' ')} similarity",
        baseline=0.0,
        hypotheses=hypotheses_of(candidates, study),
    )


class _Similarity:
    """Takes one estimator for all spheres, or the options with which each builds its own."""

    def __init__(
        self, source: Separate, estimator: DistanceEstimator | tuple, scorer: Scorer
    ) -> None:
        self._source, self._estimator, self._scorer = source, estimator, scorer

    def __call__(self, chunk: Chunk) -> np.ndarray:
        if isinstance(self._estimator, tuple):
            found = [
                DistanceEstimator(d, *self._estimator)(d.Y) for d in self._source.datasets(chunk)
            ]
        else:
            found = [self._estimator(chunk.of(s)) for s in range(len(chunk.members))]
        return self._scorer(np.array(found))
