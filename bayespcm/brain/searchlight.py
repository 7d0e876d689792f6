"""PCM in a sphere around every voxel, or in a disc around every vertex."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.brain.reduction import Separate, Summed, UnbiasedWeights, probe
from bayespcm.brain.regions import residuals_in
from bayespcm.brain.results import Searchlight, hypotheses_of
from bayespcm.brain.spheres import Chunk
from bayespcm.brain.sweep import Analysis, Sweep
from bayespcm.data.labels import as_index
from bayespcm.inference.crossvalidation import FOLDS, score_over_runs
from bayespcm.inference.evidence import CRITERIA, estimate_models, penalty, priors_for
from bayespcm.inference.parameterisation import per_model
from bayespcm.kernels.draws import DiagonalModel
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import Model, Models, as_models, formula_of, free_models
from bayespcm.models.family import Family, family_of
from bayespcm.models.priors import Priors
from bayespcm.support.files import FileName
from bayespcm.support.messages import ConvergenceWarning, check_choice, recorded_seed, warn
from bayespcm.support.workers import one_blas_thread

_SCORES = CRITERIA | {"crossval": "log-likelihood crossvalidated over runs"}


@one_blas_thread()
def searchlight(
    images: Any,
    models: Models,
    *,
    condition: Any = None,
    run: Any = None,
    mask: Any = None,
    surface: Any = None,
    radius: float,
    score: str = "ml",
    centres: Any = None,
    priors: Priors | None = None,
    temper: bool | None = None,
    run_effect: str = "fixed",
    noise_model: str = "auto",
    shrinkage: float | str | None = None,
    folds: str = "leave_one_out",
    inclusion_prior: Any = 0.5,
    seed: int | np.random.Generator | None = 0,
    resample: bool = False,
    n_jobs: int | None = None,
    checkpoint: FileName | None = None,
) -> Searchlight:
    """Score models in a sphere around each voxel, or a disc around each vertex, as in a region.

    Voxels that are NaN, constant, or zero throughout a run are left out of all spheres.

    Parameters
    ----------
    images : image, path, or sequence of them; or Dataset; or sequence of item.Trials
        One subject's estimates, a volume per row. A dataset or trials bring their own design, such
        as nuisance or a noise covariance, and have a channel per voxel of the mask, in C order.
    models : model, sequence of models, or Family
        The hypotheses about G. A family also gives maps of the evidence for each component.
    condition, run : (n_volumes,) labels
        The condition and the run of each volume, for images.
    mask : image or path
        The voxels to use. It is optional with `surface`, where locations that are blank in all
        images count as medial wall.
    surface : mesh, or a pair of meshes, optional
        Search in discs along this surface. GIFTI data take one mesh, CIFTI data ``(left, right)``,
        and volumes ``(white, pial)``; dicts with those keys do too. A mesh is a GIFTI or FreeSurfer
        surface, a mesh of nilearn's, or ``(coordinates, faces)``. Use the midthickness surface,
        since inflating one changes its distances.
    radius : float
        The radius in mm, between the centres of voxels or along the surface.
    score : {"ml", "aic", "bic", "laplace", "importance", "crossval"}
        How models are scored: by one of the methods of `evidence`, or by cross-validation over
        runs. "evidence" stands for "laplace".
    centres : image, path or (n, 3) voxel indices, optional
        Where to centre the searchlight; on a surface, an image or the numbers of vertices. Default:
        everywhere in the mask.
    priors : Priors, optional
        The priors on the parameters, for "laplace" and "importance". Default: ``Priors()``.
    temper : bool, optional
        Count each sphere's effective number of voxels. Default: for all but "ml" and "crossval".
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.
    shrinkage : float or "auto", optional
        Prewhiten each sphere as `prewhiten` does, by the residuals if trials bring them.
    folds : {"leave_one_out", "leave_two_out", "odd_even"}
        For "crossval", which runs to hold out together.
    inclusion_prior : float or dict
        For a family, the prior probability that a component is present: for all, or by label.
    seed : int or Generator, optional
        Makes the random numbers repeatable.
    resample : bool
        Bring a mask and centres on another grid onto that of the images or trials.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. Default: 1, or what joblib is configured to.
    checkpoint : path, optional
        A folder for finished chunks. The same call resumes from it; changed inputs are refused.

    Returns
    -------
    Searchlight
        With the images ``.maps[model]`` and ``.log_bf(null)[model]``.

    References
    ----------
    Kriegeskorte et al. (2006), https://doi.org/10.1073/pnas.0600244103

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> betas = nib.Nifti1Image(np.random.default_rng(0).normal(size=(3, 3, 3, 12)), np.eye(4))
    >>> mask = nib.Nifti1Image(np.ones((3, 3, 3)), np.eye(4))
    >>> labels = {"condition": [1, 2, 3] * 4, "run": np.repeat(range(4), 3)}
    >>> models = [bp.Fixed("none", np.zeros((3, 3))), bp.Fixed("distinct", np.eye(3))]
    >>> result = bp.searchlight(betas, models, **labels, mask=mask, radius=2, score="laplace")
    >>> result.log_bf("none")["distinct"].to_filename("log_bf.nii.gz")
    """
    score = "laplace" if score == "evidence" else score
    check_choice("score", score, _SCORES)
    check_choice("folds", folds, FOLDS)
    chosen, family = as_models(models), family_of(models)
    if family is not None and score == "ml":
        warn("Maximum likelihood always favours more components, so inclusion applies AIC.")
    settings: dict[str, Any] = {
        "score": score,
        "priors": priors_for(score, priors, chosen),
        "temper": score not in ("ml", "crossval") if temper is None else bool(temper),
        "run_effect": run_effect,
        "shrinkage": shrinkage,
        "folds": folds,
        "inclusion_prior": inclusion_prior,
        "seed": recorded_seed(seed),
    }
    sweep = Sweep.of(images, mask, surface, radius, centres, resample, n_jobs, checkpoint)
    data = sweep.mask.dataset(images, condition=condition, run=run)
    likelihood = Likelihood.of(run_effect, noise_model, settings["temper"])
    one = Subjects.of(probe(data), replace(likelihood, temper=False))
    settings["noise_model"] = one.noise_model
    residuals = None if shrinkage is None else residuals_in(images)
    root = int(np.random.default_rng(seed).integers(2**63)) * (score == "importance")
    analysis, extras, shuffles = _analysis(
        data, one, residuals, chosen, family, settings | {"root": root}
    )
    identity = {"data": (data, residuals), "models": chosen, "seed": root}
    values, shared = sweep.run(data.channels, analysis, identity, settings)
    return Searchlight(
        **shared,
        **_tables(values, as_index([model.name for model in chosen], "model"), extras, shuffles),
        criterion=f"{'tempered ' * settings['temper']}{_SCORES[score]}",
        hypotheses=hypotheses_of(_by_name(chosen, family), one.study),
    )


def _by_name(models: tuple, family: Family | None) -> dict:
    """A family's last member holds all its components."""
    return {"family": models[-1]} if family is not None else {m.name: m for m in models}


def _analysis(
    data: Any,
    one: Subjects,
    residuals: Any,
    models: tuple,
    family: Family | None,
    settings: dict[str, Any],
) -> tuple[Analysis, list, dict]:
    slow, coupled = settings["score"] in ("crossval", "importance"), one.noise_model == "coupled"
    apart = settings["shrinkage"] is not None or (coupled and data.noise_components)
    weights = UnbiasedWeights(one, _by_name(models, family))
    if settings["score"] == "crossval" or apart:
        source: Summed | Separate = Separate(data, settings["shrinkage"], residuals)
    else:
        source = Summed(data, one, settings["temper"], weights.per_channel(data.Y))
    scorer = SphereScorer(source, one, models, family, weights, settings)
    outputs, r = 2 * len(models) + len(scorer.extras), int(one.rank[0])
    terms = max(len(model.parameters) for model in models) + 8
    rows = 0 if one.has_plain_noise else len(data.Y) ** 2 + r * r * len(data.runs) * 3
    rows += 20 * r * r * coupled
    memory = 100 + (0 if scorer.is_quick else 3 * terms * r * r + rows + 60 * terms * len(models))
    most = 4096 if scorer.is_quick else 32 if slow or isinstance(source, Separate) else 1024
    analysis = Analysis(source.values, scorer, outputs, most, memory, isinstance(source, Separate))
    return analysis, scorer.extras, weights.shuffles


def _tables(values: np.ndarray, models: pd.Index, extras: list, shuffles: dict) -> dict[str, Any]:
    scores, flags, rest = np.split(values, [len(models), 2 * len(models)], axis=1)
    columns: dict[Any, dict] = {}
    for (table, label), column in zip(extras, rest.T, strict=True):
        columns.setdefault(table, {})[label] = column
    frames = {table: pd.DataFrame(each) for table, each in columns.items()}
    if count := (flags == 0).any(axis=1).sum():
        warn(
            f"In {count} of {len(values)} spheres a fit did not converge, or its evidence is "
            "imprecise, so scores there may be too low. See .converged.",
            ConvergenceWarning,
        )
    unbiased = {k: frames.pop(k) for k in ("components", "total") if k in frames}
    if unbiased:
        unbiased["components"].columns.names = ["model", "component"]
        unbiased["total"] = unbiased["total"].to_numpy().ravel()
        products = frames.pop("shuffled", pd.DataFrame(index=range(len(values))))
        unbiased["shuffled"] = shuffles | {"values": products.to_numpy(np.float32)}
    return unbiased | {
        "scores": pd.DataFrame(scores, columns=models),
        "converged": pd.DataFrame(flags == 1, columns=models),
        "params": {key[1]: frame for key, frame in frames.items() if isinstance(key, tuple)},
        **{key: frame for key, frame in frames.items() if isinstance(key, str)},
    }


class SphereScorer:
    """Returns columns of scores, of convergence flags, and then those that `extras` names.

    Attributes
    ----------
    extras : list of tuple
        The table and the column that each further output belongs to.
    """

    def __init__(
        self,
        source: Summed | Separate,
        one: Subjects,
        models: Sequence[Model],
        family: Family | None,
        weights: UnbiasedWeights,
        settings: dict[str, Any],
    ) -> None:
        self._source, self._models, self._settings = source, models, settings
        self._family, self._weights, self._diagonal = family, weights, {}
        self._likelihood = replace(one.likelihood, temper=settings["temper"])
        self._free = free_models(models)
        white = one.has_plain_noise and one.noise_model == "constant"
        plain = white and one.has_residuals[0] and settings["priors"] is None
        for model in models if family is None else models[-1:]:
            # This also raises any error of the model, before work starts.
            block = formula_of(model, one.study).block(one, False, settings["priors"])
            G, summed = block.components, isinstance(source, Summed) and plain
            if (
                summed
                and G is not None
                and G.shape[1] == 1
                and not model.hold
                and block.terms.any()
            ):
                gains, vectors = np.linalg.eigh(one.design[0] @ G[0, 0] @ one.design[0].T)
                self._diagonal[model.name] = vectors, DiagonalModel(gains, one.statistics.n[0])
        self.extras = self._extras() + weights.outputs

    @property
    def is_quick(self) -> bool:
        """Whether every model is fitted in closed form or at O(K) a step."""
        return len(self._diagonal) == len(self._models) and not self._settings["temper"]

    def __call__(self, chunk: Chunk) -> np.ndarray:
        """Score the spheres."""
        found, rest = {}, [model for model in self._models if model.name not in self._diagonal]
        if isinstance(self._source, Summed):
            totals = self._source.totals(chunk)
            found = {name: self._fixed(*m, chunk, *totals) for name, m in self._diagonal.items()}
            subjects = self._source.subjects(chunk, totals) if rest else None
            weights = self._source.means(chunk)
        else:
            study = self._source.study(chunk)
            subjects, weights = Subjects.of(study, self._likelihood), self._weights.of(study)
        if subjects is not None:
            found |= zip((m.name for m in rest), self._general(subjects, rest), strict=True)
        scores, converged, params = zip(*[found[model.name] for model in self._models], strict=True)
        if self._family is not None:
            params = self._inclusion(np.column_stack(scores), params)
        return np.column_stack([*scores, *converged, *params, weights])

    def _extras(self) -> list[tuple[Any, Hashable]]:
        weighted = self._settings["score"] != "crossval"
        if self._family is None:
            kept = [m for m in self._models if weighted and m.name not in self._free]
            return [(("params", m.name), label) for m in kept for label in m.parameters]
        tables = ("inclusion_probability", "inclusion_log_bf")
        return [(table, label) for table in tables for label in self._family.components] + [
            (("params", "family"), label) for label in self._models[-1].parameters * weighted
        ]

    def _fixed(
        self, vectors: np.ndarray, model: DiagonalModel, chunk: Chunk, *totals: np.ndarray
    ) -> tuple:
        assert isinstance(self._source, Summed)
        (rss, P, power), source = totals, self._source
        squares = chunk.sums(np.square(chunk.values[:, : source.r] @ vectors))
        loglik, weight, _ = model.fit(squares, rss, P)
        cost = 2 * penalty(self._settings["score"], power * P * model.n)
        return power * (loglik + source.constant * P) - cost, np.isfinite(loglik), weight[:, None]

    def _general(self, subjects: Subjects, models: list[Model]) -> list[tuple]:
        score, nothing = self._settings["score"], np.empty((len(subjects), 0))
        if score == "crossval":
            found = score_over_runs(subjects, models, self._settings["folds"], "auto")
            return [
                (*each, nothing) for each in zip(found["loglik"], found["converged"], strict=True)
            ]
        noise, seed = NoiseBlock(subjects, self._settings["priors"]), self._settings["root"]

        def run(together: Sequence[Model]) -> list[tuple]:
            found = estimate_models(together, noise, False, score, seed, maximum=False)
            free = together[0].name in self._free
            return [
                (e.log_evidence, e.converged & e.is_precise, nothing if free else e.params[0])
                for e in found
            ]

        return per_model(models, False, run)

    def _inclusion(self, scores: np.ndarray, params: Sequence[np.ndarray]) -> tuple:
        assert self._family is not None
        if self._settings["score"] == "ml":
            scores = scores - [len(model.parameters) for model in self._models]
        table = pd.DataFrame(scores, columns=[model.name for model in self._models])
        found = self._family.inclusion(table, prior=self._settings["inclusion_prior"])
        labels = self._models[-1].parameters * (self._settings["score"] != "crossval")
        weights = np.zeros((len(scores), len(labels)))
        for model, own in zip(self._models, params, strict=True) if labels else ():
            columns = [labels.index(label) for label in model.parameters]
            weights[:, columns] += found.model_probability[[model.name]].to_numpy() * own
        return found.probability, found.log_bf, weights
