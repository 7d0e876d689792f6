"""Models scored on subjects or conditions that they were not fitted to, and the noise ceiling."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.labels import as_index
from bayespcm.models.base import Model, formula_of
from bayespcm.models.component import Fixed
from bayespcm.models.least_squares import BestValues
from bayespcm.rsa.estimates import labelled
from bayespcm.rsa.fitting import Average, DistanceFit, TargetDistances, read_group, warn_unconverged
from bayespcm.rsa.inputs import RDMs, measured
from bayespcm.rsa.measures import RANKED, Measure, Scorer, with_ties
from bayespcm.rsa.scoring import fixed_scores, fixed_vectors, is_fixed, read_models
from bayespcm.support.display import Summarised, Summary, Table, unconverged_lines
from bayespcm.support.messages import check_choice, check_draws, one_call, recorded_seed
from bayespcm.support.workers import with_progress

NULL = "null"
_LEAST_IN_FOLD, _FEWEST_FOLDS, _MOST_FOLDS = 4, 4, 10

# Takes how often each subject is in the training set, and the subject to score. Returns its score,
# and whether the fit converged.
Judge = Callable[[tuple[int, ...], int], tuple[float, bool]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SimilarityCrossvalidation(Summarised):
    """Similarities of each subject's RDM to models that were fitted to other data.

    Attributes
    ----------
    similarity, converged : DataFrame
        Subject by model.
    lower_ceiling, upper_ceiling : Series
        Per subject, as from `noise_ceiling`.
    counts : (bootstraps, n_subjects) array
        How often each subject is in each bootstrap sample.
    boot_similarity : DataFrame
        Bootstrap sample by model: the mean score, with every fit repeated on that sample.
    boot_lower_ceiling : (bootstraps,) array
        The mean lower ceiling of each sample.
    by_fold : (n_folds, n_subjects, n_models + 1) array or None
        Where conditions were held out, the scores in each fold of them, and last the lower ceiling.
    over, method, condition_cov, seed
        The options of the call.
    """

    similarity: pd.DataFrame
    converged: pd.DataFrame
    lower_ceiling: pd.Series
    upper_ceiling: pd.Series
    counts: np.ndarray
    boot_similarity: pd.DataFrame
    boot_lower_ceiling: np.ndarray
    method: str
    condition_cov: np.ndarray | None
    seed: int | None
    over: str = "subjects"
    by_fold: np.ndarray | None = None

    def _summary(self) -> Summary:
        return [
            f"RSA crossvalidated over {self.over.replace('both', 'subjects and conditions')}: "
            f"{self.method}",
            Table(self.similarity, ".3f", max_rows=20, max_cols=10),
            f"Noise ceiling: lower {self.lower_ceiling.mean():.3f}, "
            f"upper {self.upper_ceiling.mean():.3f}",
            *unconverged_lines(self.converged),
        ]


@one_call()
def crossvalidate(
    data: Any,
    models: Any,
    *,
    over: str = "subjects",
    method: str = "whitened_cosine",
    condition_cov: Any = None,
    bootstraps: int = 200,
    seed: int | np.random.Generator | None = 0,
) -> SimilarityCrossvalidation:
    """Score each subject against the models as fitted to all the others. `compare` tests them.

    Unless a model is named "null", the one that predicts equal distances is added under that name.

    Parameters
    ----------
    data : sequence of RDMs or of Datasets
        One per subject: a result of `distances`, an upper triangle by rows, or a square matrix.
        Datasets stand for their crossvalidated distances. All need the same conditions.
    models : model, sequence of models, or dict
        Any of PCM's models. A dict gives by name a model, an RDM, or a dict of RDMs whose weights
        are fitted.
    over : {"subjects", "conditions", "both"}
        What is held out, and so what the scores and their tests extend to. Weights that are fitted
        to all conditions can learn whatever those happen to share, even from random features. So if
        the stimuli are a sample, choose "both"; or "conditions", for which one subject will do.
        Those take 16 or more conditions, in up to ten random folds.
    method : str
        The measure of similarity; `similarity` lists the choices. For the rank methods, models are
        fitted by the whitened Pearson.
    condition_cov : square array or DataFrame, optional
        The covariance of the noise across conditions, for the whitened methods. Default: identity.
    bootstraps : int
        How often to resample subjects and repeat all fits, so that the intervals of `compare` allow
        for the fitting. All copies of a subject are left out together. 0 skips this. Folds of
        conditions need none.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    SimilarityCrossvalidation
        With ``.similarity`` (subject by model), ``.lower_ceiling`` and ``.upper_ceiling``.

    References
    ----------
    Diedrichsen et al. (2021), https://doi.org/10.51628/001c.27664

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> models = {"shape": rng.uniform(size=45), "colour": rng.uniform(size=45)}  # 10 conditions
    >>> rdms = models["shape"] + rng.normal(0, 0.5, size=(8, 45))  # 8 subjects
    >>> scores = bp.rsa.crossvalidate(rdms, {**models, "both": models})
    >>> scores.similarity.mean().round(2).to_dict()
    {'null': 0.31, 'shape': 0.49, 'colour': 0.26, 'both': 0.49}
    """
    candidates = read_models(models)
    check_choice("over", over, ("subjects", "conditions", "both"))
    read = partial(read_group, shared=True) if over == "conditions" else _read_subjects
    rdms, S = read(data, candidates, condition_cov)
    if NULL not in candidates:
        candidates = {NULL: Fixed(NULL, np.eye(len(rdms.study.conditions)))} | candidates
    if over != "subjects":
        return _over_conditions(rdms, candidates, over, method, S, seed)
    judges, count = Judges(rdms, method, S), len(rdms.vectors)
    counts = resample(count, bootstraps, np.random.default_rng(seed))
    found = [
        _scores(judges.of(model), counts)
        for model in with_progress(list(candidates.values()), "Crossvalidating")
    ]
    scores, converged, resampled = (np.column_stack(part) for part in zip(*found, strict=True))
    rdms.check_people("Cross-validation over subjects")
    subjects, names = rdms.study.index, as_index(list(candidates), "model")
    warn_unconverged(pd.DataFrame(converged, subjects, names))
    ceiling = judges.ceilings()
    return SimilarityCrossvalidation(
        similarity=pd.DataFrame(scores, subjects, names),
        converged=pd.DataFrame(converged, subjects, names),
        lower_ceiling=ceiling["lower_ceiling"],
        upper_ceiling=ceiling["upper_ceiling"],
        counts=counts,
        boot_similarity=pd.DataFrame(resampled, columns=names).rename_axis("sample"),
        boot_lower_ceiling=_scores(judges.average, counts)[2],
        method=method,
        condition_cov=S,
        seed=recorded_seed(seed),
    )


def _over_conditions(
    rdms: RDMs, models: dict, over: str, method: str, S: np.ndarray | None, seed: Any
) -> SimilarityCrossvalidation:
    """Fit to the distances among some conditions, and score those among the others."""
    size, count = len(rdms.study.conditions), len(rdms.vectors)
    if size < _LEAST_IN_FOLD * _FEWEST_FOLDS:
        raise ValueError(
            f"Holding out conditions takes {_LEAST_IN_FOLD * _FEWEST_FOLDS} or more, and there are "
            f"{size}. Use over='subjects' for a claim about these conditions."
        )
    rdms.check_people("Cross-validation")
    n_folds = int(np.clip(size // (2 * _LEAST_IN_FOLD), _FEWEST_FOLDS, _MOST_FOLDS))
    folds = np.random.default_rng(seed).permutation(size) % n_folds
    formulas = [formula_of(model, rdms.study) for model in models.values()]
    others = (1 - np.eye(count)) / max(count - 1, 1)
    weights = others if over == "both" else np.full((1, count), 1 / count)
    scores, converged = (
        np.zeros((n_folds, count, len(models) + 2)),
        np.ones((count, len(models)), bool),
    )
    for fold in with_progress(range(n_folds), "Crossvalidating"):
        train, test = measured(folds != fold), measured(folds == fold)
        fitted, tested = (
            None if S is None else S[np.ix_(x, x)] for x in (folds != fold, folds == fold)
        )
        linear = Measure("whitened_pearson") if method in RANKED else Measure(method, fitted)
        targets = TargetDistances.of(rdms.vectors[:, train], linear)
        own, measure = rdms.vectors[:, test], Measure(method, tested)
        if count > 1:
            study = replace(
                rdms.study, conditions=tuple(compress(rdms.study.conditions, folds == fold))
            )
            part = RDMs(own, rdms.present[:, folds == fold], study, False)
            scores[fold, :, -2:] = Judges(part, method, tested).ceilings()
        for m, formula in enumerate(formulas):
            if formula.is_ceiling:
                raise ValueError(
                    f"The free model {formula.model.name!r} predicts no new conditions. "
                    "Leave it out."
                )
            fitter = DistanceFit(formula, targets, train)
            solutions = [fitter.solve(row) for row in weights]
            if is_fixed(formula) and formula.fitted.all():  # no fit, not even to a weight of 0
                solutions = [BestValues(np.ones(len(formula.labels)))]
            for s in range(count):
                solution = solutions[s % len(solutions)]
                if s < len(solutions) or formula.n_versions > 1:
                    vector = fitter.vector(solution, s)[test]
                scores[fold, s, m] = Scorer(with_ties(vector)[None], measure)(own[s][None]).item()
                converged[s, m] &= solution.converged
    subjects, names = rdms.study.index, as_index(list(models), "model")
    warn_unconverged(pd.DataFrame(converged, subjects, names))
    means = scores.mean(axis=0) * np.r_[np.ones(len(models)), [1 if count > 1 else np.nan] * 2]
    return SimilarityCrossvalidation(
        similarity=pd.DataFrame(means[:, :-2], subjects, names),
        converged=pd.DataFrame(converged, subjects, names),
        lower_ceiling=pd.Series(means[:, -2], subjects, name="lower_ceiling"),
        upper_ceiling=pd.Series(means[:, -1], subjects, name="upper_ceiling"),
        counts=np.empty((0, count), int),
        boot_similarity=pd.DataFrame(columns=names, dtype=float).rename_axis("sample"),
        boot_lower_ceiling=np.empty(0),
        method=method,
        condition_cov=S,
        seed=recorded_seed(seed),
        over=over,
        by_fold=scores[..., :-1],
    )


def noise_ceiling(
    data: Any, *, method: str = "whitened_cosine", condition_cov: Any = None
) -> pd.DataFrame:
    """Give bounds on the mean similarity that the true model would reach, despite the noise.

    Parameters
    ----------
    data : sequence of RDMs or of Datasets
        One per subject: a result of `distances`, an upper triangle by rows, or a square matrix.
        Datasets stand for their crossvalidated distances. All need the same conditions.
    method : str
        The measure of similarity between two RDMs; `rsa.similarity` lists the choices.
    condition_cov : square array or DataFrame, optional
        The covariance of the noise across conditions, for the whitened methods. Default: identity.

    Returns
    -------
    DataFrame
        Per subject: ``lower_ceiling`` is the similarity to the mean of the other subjects' scaled
        RDMs, and ``upper_ceiling`` that to the mean of all. No RDM beats the mean upper ceiling,
        except slightly under the rank methods, which average ranks.

    References
    ----------
    Nili et al. (2014), https://doi.org/10.1371/journal.pcbi.1003553

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> rdms = rng.uniform(size=45) + rng.normal(0, 0.5, size=(8, 45))  # 8 subjects, 10 conditions
    >>> bp.rsa.noise_ceiling(rdms).mean().round(2).to_dict()
    {'lower_ceiling': 0.53, 'upper_ceiling': 0.66}
    """
    rdms, S = _read_subjects(data, {}, condition_cov)
    return Judges(rdms, method, S).ceilings()


class Judges:
    """Builds the function that scores each kind of model on one set of RDMs."""

    def __init__(self, rdms: RDMs, method: str, condition_cov: np.ndarray | None) -> None:
        self._rdms, self._measure = rdms, Measure(method, condition_cov)
        self._cov = (
            None if condition_cov is None else labelled(condition_cov, rdms.study.conditions)
        )
        self._ranked = method in RANKED
        linear = Measure("whitened_pearson") if self._ranked else self._measure
        self._targets = pooled = TargetDistances.of(rdms.vectors, linear)
        if self._ranked:
            ranks = self._measure.features(rdms.vectors)
            pooled = pooled._replace(vectors=ranks, lengths=np.ones(len(ranks)))
        self.average = self._fitted(Average(pooled))

    def of(self, model: Model) -> Judge:
        """Return the judge of a model."""
        if (formula := formula_of(model, self._rdms.study)).is_ceiling:
            return self.average
        if not is_fixed(formula):
            return self._fitted(DistanceFit(formula, self._targets))
        predicted = [fixed_vectors(formula)]
        scores = fixed_scores(self._rdms, predicted, self._measure.method, self._cov)[:, 0]
        return lambda _, s: (scores[s], True)

    def ceilings(self) -> pd.DataFrame:
        """Return the lower and upper ceiling of each subject."""
        everyone = np.ones(len(self._rdms.vectors), dtype=int)
        columns = {
            "lower_ceiling": held_out(self.average, everyone)[0],
            "upper_ceiling": [self.average(tuple(everyone), s)[0] for s in range(len(everyone))],
        }
        return pd.DataFrame(columns, self._rdms.study.index)

    def _fitted(self, fitter: Average | DistanceFit) -> Judge:
        @cache
        def judge(training: tuple[int, ...], s: int) -> tuple[float, bool]:
            solution = fitter.solve(np.array(training) / sum(training))
            if not self._ranked:
                return min(max(fitter.cosine(solution, s), -1.0), 1.0), solution.converged
            score = Scorer(with_ties(fitter.vector(solution, s))[None], self._measure)
            return score(self._rdms.vectors[s][None]).item(), solution.converged

        return judge


def held_out(judge: Judge, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Score each subject of a sample with all its copies left out; 0 for those not in it."""
    scores, converged = np.zeros(len(counts)), np.ones(len(counts), dtype=bool)
    for s in np.flatnonzero(counts).tolist():
        training = counts.tolist()
        training[s] = 0
        scores[s], converged[s] = judge(tuple(training), s)
    return scores, converged


def resample(n_subjects: int, bootstraps: int, rng: np.random.Generator) -> np.ndarray:
    """Draw how often each subject is in each sample. One subject alone leaves none to fit to."""
    if not isinstance(bootstraps, Integral) or not (bootstraps == 0 or bootstraps >= 20):
        raise ValueError(f"bootstraps is {bootstraps!r}. Give a whole number of at least 20, or 0.")
    check_draws("bootstraps", bootstraps)
    counts = np.full((bootstraps, n_subjects), n_subjects)
    while (alone := counts.max(axis=1) == n_subjects).any():
        counts[alone] = rng.multinomial(n_subjects, [1 / n_subjects] * n_subjects, alone.sum())
    return counts


def _scores(judge: Judge, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each subject's score, whether all fits behind it converged, and the samples' means."""
    scores, converged = held_out(judge, np.ones(counts.shape[1], dtype=int))
    means = np.empty(len(counts))
    for b, sample in enumerate(counts):
        resampled, fine = held_out(judge, sample)
        means[b], converged = sample @ resampled / len(sample), converged & fine
    return scores, converged, means


def _read_subjects(
    data: Any, models: dict[Hashable, Model], condition_cov: Any
) -> tuple[RDMs, np.ndarray | None]:
    rdms, S = read_group(data, models, condition_cov, shared=True)
    if len(rdms.vectors) < 2:
        raise ValueError(
            "Leaving out a subject takes two or more subjects. For one, use rsa.similarity or "
            "rsa.fit."
        )
    return rdms, S
