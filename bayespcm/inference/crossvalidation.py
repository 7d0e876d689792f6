"""Cross-validation over subjects, runs or conditions.

Runs share their patterns, so they are not independent. The density of the held-out runs given the
others is that of all runs over that of the training runs, both at the training parameters.
The same holds for conditions, which share the patterns of their features.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.dataset import Dataset, condition_codes, fixed_effects, run_indicator, with_rows
from bayespcm.data.pairing import warn_of_sessions
from bayespcm.data.projection import column_space, contrasts, residual
from bayespcm.data.study import Data
from bayespcm.inference.parameterisation import Estimates, Parameterisation, per_model
from bayespcm.inference.results import Scored, Tables, scored_fields
from bayespcm.inference.solve import METHODS, Solution, maximise, solve, warn_unconverged
from bayespcm.likelihood.covariance import loglik_of_draws, precision_design
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import Model, Models, as_models, picked_for, study_for, subjects_for
from bayespcm.support.messages import check_choice
from bayespcm.support.workers import one_blas_thread, with_progress

FOLDS = ("leave_one_out", "leave_two_out", "odd_even")

_FOLDS_OF_CONDITIONS = 10
_FIELDS = ("loglik", "max_loglik", "r2", "r", "converged")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Crossvalidation(Scored):
    """Crossvalidated scores. Tables are subject by model.

    Attributes
    ----------
    loglik : DataFrame
        Over subjects, the log-likelihood of each under the G of the others. Otherwise the log
        density of the held-out runs or conditions given the others, summed over folds.
    r2, r : DataFrame or None
        Over runs or conditions, how well the training patterns predict the held-out data, once
        fixed effects are removed from both: the proportion of the sum of squares explained, and the
        cosine.
    max_loglik : DataFrame
        The same score as `loglik`, but with parameters fitted to all the data.
    converged : DataFrame
        Whether each fit reached a maximum.
    effective_channels : Series
        The number of channels that each subject counted for.
    over, folds, temper
        The options of the call.
    """

    loglik: pd.DataFrame
    r2: pd.DataFrame | None = None
    r: pd.DataFrame | None = None
    over: str
    folds: str

    @property
    def scores(self) -> pd.DataFrame:
        """The same table as `loglik`."""
        return self.loglik

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{'tempered ' if self.temper else ''}log-likelihood crossvalidated over {self.over}"


@one_blas_thread()
def crossvalidate(
    data: Data,
    models: Models,
    *,
    over: str = "subjects",
    folds: str = "leave_one_out",
    method: str = "auto",
    run_effect: str = "fixed",
    noise_model: str = "auto",
    temper: bool = False,
) -> Crossvalidation:
    """Score models on data that their parameters were not fitted to.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    models : model or sequence of models
        The hypotheses about G, such as `Fixed` or `Component` models, or a `Family`.
    over : {"subjects", "runs", "conditions"}
        "subjects" fits a shared G to all but one, and then that subject's own scale, noise and
        per-subject parameters. A fixed model so scores as in an individual fit. "runs" works
        within each subject, and fits nothing to the held-out runs. "conditions" does the same with
        ten random folds of the stimuli, and asks whether features predict new ones. It takes the
        noise as white.
    folds : {"leave_one_out", "leave_two_out", "odd_even"}
        Over runs, which to hold out together: each alone, neighbouring pairs, or every other one,
        in the order of their sorted labels.
    method : {"auto", "newton", "cg"}
        The optimiser: Newton-Raphson or conjugate gradient. "auto" chooses by the model's size.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.

    Returns
    -------
    Crossvalidation
        With the held-out log-likelihoods as ``.loglik``, subject by model. `compare` takes it.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("null", np.eye(3)), bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
    >>> data = bp.simulate(models[1], [0.3], **design, n_subjects=2, seed=0)
    >>> bp.crossvalidate(data, models, over="runs")
    Crossvalidation: log-likelihood crossvalidated over runs
    Likelihood: run effect fixed, constant noise, not tempered
    Scores relative to 'null':
    model      null  pair
    subject
    subject_1  0.00 34.19
    subject_2  0.00 35.51
    """
    check_choice("over", over, ("subjects", "runs", "conditions"))
    check_choice("folds", folds, FOLDS if over == "runs" else ("leave_one_out",))
    check_choice("method", method, METHODS)
    chosen = as_models(models)
    given = picked_for(data, chosen)
    if over == "conditions":
        if noise_model == "coupled":
            raise ValueError(
                "Coupled noise ties the held-out conditions to the others. Leave out noise_model."
            )
        noise_model, folds = "constant" if noise_model == "auto" else noise_model, "ten_fold"
    options = run_effect, noise_model, temper
    if over == "runs":
        subjects = Subjects.of(study_for(given, chosen), Likelihood.of(*options))
        found = score_over_runs(subjects, chosen, folds, method)
    elif over == "conditions":
        subjects = subjects_for(given, chosen, options)
        masks = [
            _conditions_held_out(*each) for each in zip(given.datasets, given.names, strict=True)
        ]
        found = _score_within(subjects, chosen, masks, method)
    else:
        subjects = subjects_for(given, chosen, options)
        found = score_over_subjects(subjects, chosen, method)
    table = Tables(subjects.study.index, [model.name for model in chosen])
    return Crossvalidation(
        **{name: table(columns) for name, columns in found.items()},
        **scored_fields(given, subjects, chosen),
        over=over,
        folds=folds,
    )


def score_over_subjects(subjects: Subjects, models: Sequence[Model], method: str) -> dict:
    """Return ``loglik``, ``max_loglik`` and ``converged``, each as one array per model."""
    if len(subjects) < 2:
        raise ValueError(
            "Cross-validation over subjects needs at least two. For a single subject, "
            "choose over='runs', or compare models by their evidence."
        )
    warn_of_sessions(subjects.study.names, "Cross-validation over subjects")
    noise = NoiseBlock(subjects)
    found = per_model(models, True, lambda together: _leave_one_out(together, noise, method))
    return dict(zip(("loglik", "max_loglik", "converged"), zip(*found, strict=True), strict=True))


def _leave_one_out(
    together: Sequence[Model], noise: NoiseBlock, method: str
) -> list[tuple[np.ndarray, ...]]:
    parameters, size = Parameterisation(together, noise, True), len(noise.subjects)
    held_out = parameters.signal_block.held_out()
    tested = group = solve(parameters, method)
    converged = np.repeat(group.converged, size)
    if held_out is not parameters.signal_block:
        tested = solve(Parameterisation(together, noise, True, signal=held_out), method)
        converged &= tested.converged
    elif parameters.fits_shared:
        # Folds start afresh: the group fit has seen the held-out subject, and would pass that on
        # wherever the training data leave a parameter undetermined.
        others = np.nonzero(~np.eye(size, dtype=bool))[1].reshape(size, size - 1)
        trained = solve(parameters.over(others), method)
        tested = _test(parameters.apart(), trained, method)
        converged &= trained.converged & tested.converged
    warn_unconverged(parameters, converged, "cross-validation")
    columns = tested.loglik, group.loglik, converged
    return list(zip(*[column.reshape(-1, size) for column in columns], strict=True))


def _test(parameters: Parameterisation, trained: Solution, method: str) -> Solution:
    """Fit what is each subject's own, given the shared parameters of the matching fold."""
    values = parameters.start()
    if parameters.scaled:
        strength = np.maximum(parameters.signal_strength, parameters.subjects.resolution)
        learnt = np.square(trained.values[..., parameters.scale.start]).sum(axis=1)
        ratio = np.where(learnt > 0, learnt, 1) / strength[trained.problem.members].sum(axis=1)
        scale = np.sqrt(ratio[:, None] * strength[parameters.members])[..., None]
        values = parameters.with_scale(values, scale, parameters.members)
    parameters.held[..., parameters.shared] = trained.values[:, :1, parameters.shared]
    return maximise(parameters, parameters.holding(values), method)


class _Split(NamedTuple):
    """One subject's folds, with the whole of its data as one more training set at the end."""

    training: NoiseBlock
    cross: np.ndarray  # (n_folds, r, K): training scores times held-out Y', times held-out Z
    gram: np.ndarray  # (n_folds, K, K): Z'Z of the held-out runs
    total: float  # their sum of squares


def score_over_runs(subjects: Subjects, models: Sequence[Model], folds: str, method: str) -> dict:
    """Return each of `_FIELDS` as one array per model."""
    owners = zip(subjects.study.datasets, subjects.study.names, strict=True)
    masks = [held_out_rows(dataset, folds, f"Subject {name!r}") for dataset, name in owners]
    return _score_within(subjects, models, masks, method)


def _score_within(subjects: Subjects, models: Sequence[Model], masks: list, method: str) -> dict:
    """Score each subject's folds, whose held-out rows the masks flag."""
    rows, channels = [], subjects.statistics.P
    subjects = subjects if subjects.repeats else subjects.whitened()
    for s in with_progress(range(len(subjects)), "Cross-validating"):
        power = channels[s] / subjects.study.datasets[s].Y.shape[1]
        if subjects.repeats:
            score = partial(_score_in_sets, folds=_in_sets(subjects, s, masks[s]), method=method)
        else:
            score = partial(_score, split=_split(subjects, s, masks[s]), method=method)
        found = per_model(models, False, score)
        rows.append(np.array(found) * [power, power, 1, 1, 1])
    columns = dict(zip(_FIELDS, np.array(rows).T, strict=True))
    return columns | {"converged": columns["converged"] > 0}


def held_out_rows(dataset: Dataset, folds: str, owner: str) -> list[np.ndarray]:
    """Return the mask of held-out rows for each fold."""
    place = np.arange(len(dataset.runs))
    fold = {"leave_one_out": place, "leave_two_out": place // 2, "odd_even": place % 2}[folds]
    if fold.max() == 0:
        raise ValueError(
            f"{owner} has {len(place)} runs, so folds={folds!r} leaves none to train on. "
            "Give `run` labels, or choose other folds."
        )
    return [run_indicator(dataset)[:, fold == f].sum(axis=1) > 0 for f in range(fold.max() + 1)]


def _conditions_held_out(dataset: Dataset, name: Hashable) -> list[np.ndarray]:
    """Deal the conditions to folds at random, in the same way in every call."""
    if not dataset._from_labels or (size := len(dataset.conditions)) < 6:
        raise ValueError(
            f"Subject {name!r}: holding out conditions takes six or more, with a `condition` label "
            "in each row. Choose over='runs'."
        )
    count = min(_FOLDS_OF_CONDITIONS, size // 2)
    fold = np.random.default_rng(0).permutation(size)[condition_codes(dataset)] % count
    return [fold == f for f in range(count)]


def _in_sets(subjects: Subjects, s: int, masks: list[np.ndarray]) -> tuple[NoiseBlock, list]:
    """Return the training sets and then the whole; and each fold's stimuli, effects and data."""
    study, dataset, tests = subjects.study, subjects.study.datasets[s], []
    assert study.sets is not None
    parts = [*(with_rows(dataset, ~mask) for mask in masks), dataset]
    for test in (with_rows(dataset, mask) for mask in masks):
        X = column_space(fixed_effects(test, subjects.run_effect))
        tests.append((study.sets.of_rows(test), X, residual(test.Y, X)))
    untempered = replace(subjects.likelihood, temper=False)
    return NoiseBlock(Subjects.of(study.parts_of(s, parts), untempered)), tests


def _score_in_sets(together: Sequence[Model], folds: tuple, method: str) -> list[tuple]:
    (block, tests), sums = folds, np.zeros((len(together), 4))
    solution = solve(parameters := Parameterisation(together, block), method)
    warn_unconverged(parameters, solution.converged, "cross-validation")
    found, subjects = Estimates(parameters, solution.values), block.subjects
    fitted = np.dstack([np.einsum("mfhh->mfh", found.G), block.estimates(found.noise)])

    def loglik(part: int, variances: np.ndarray) -> float:
        own = subjects.repeats[part]
        return own(variances / own.unit, False)[0] + subjects.statistics.constant[part]

    for variances, own in zip(fitted, sums, strict=True):
        for fold, (stimuli, X, Y) in enumerate(tests):
            own[:2] += [loglik(-1, at) - loglik(fold, at) for at in variances[[fold, -1]]]
            trained = subjects.repeats[fold]
            expected = trained.predicted(
                variances[fold] / trained.unit, subjects.study.sets, stimuli
            )
            expected = residual(expected, X)
            own[2:] += np.vdot(expected, Y), np.vdot(expected, expected)
    return _scores(sums.T, sum(np.vdot(Y, Y) for *_, Y in tests), solution)


def _split(subjects: Subjects, s: int, masks: list[np.ndarray]) -> _Split:
    study, dataset = subjects.study, subjects.study.datasets[s]
    parts = [with_rows(dataset, ~mask) for mask in masks]
    try:
        training = Subjects.of(study.parts_of(s, [*parts, dataset]), subjects.likelihood)
    except ValueError as error:
        raise ValueError(f"With runs held out: {error}") from None
    K, cross, gram, total = len(study.conditions), [], [], 0.0
    for part, mask, rows in zip(parts, masks, training.rows, strict=False):
        test = with_rows(dataset, mask)
        found = contrasts(
            test.Y, test.design, fixed_effects(test, subjects.run_effect), test.noise_cov
        )
        R = found.R @ np.eye(K)[study.columns(dataset)]
        cross.append(rows[:, : len(part.Y)] @ part.Y @ (found.Y.T @ found.Q) @ R)
        gram.append(R.T @ R)
        total += np.vdot(found.Y, found.Y)
    return _Split(NoiseBlock(training), np.array(cross), np.array(gram), total)


def _score(together: Sequence[Model], split: _Split, method: str) -> list[tuple]:
    parameters = Parameterisation(together, split.training)
    solution = solve(parameters, method)
    warn_unconverged(parameters, solution.converged, "cross-validation")
    found, block = Estimates(parameters, solution.values), parameters.noise_block
    last, sums = len(block.subjects) - 1, np.zeros((4, len(together)))
    everything = found.G[:, last], found.noise[:, last]
    for fold in range(last):
        trained = found.G[:, fold], found.noise[:, fold]
        # The upper ceiling scores the same predictions with the parameters of all runs.
        sums[0] += _conditional(block, fold, fold, *trained)
        sums[1] += _conditional(block, fold, last, *everything)
        sums[2:] += _prediction(split, fold, trained[0] @ precision_design(block, fold, *trained))
    return _scores(sums, split.total, solution)


def _scores(sums: np.ndarray, total: float, solution: Solution) -> list[tuple]:
    """Return each model's `_FIELDS`, from sums over the folds."""
    loglik, best, agreement, size = sums
    cosine = agreement / np.sqrt(np.where(size > 0, size, np.inf) * total)
    converged = solution.converged.reshape(len(loglik), -1).min(axis=1)
    return list(zip(loglik, best, (2 * agreement - size) / total, cosine, converged, strict=True))


def _conditional(
    block: NoiseBlock, fold: int, source: int, G: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the log density of a fold's held-out runs, at parameters fitted to `source`."""
    whole, training = (
        loglik_of_draws(block, s, G, block.adopt(s, block, source, noise))
        for s in (len(block.subjects) - 1, fold)
    )
    return whole - training


def _prediction(split: _Split, fold: int, predict: np.ndarray) -> np.ndarray:
    """Return the products of the prediction ``Z predict Q'Y`` with the data, and with itself."""
    subjects = split.training.subjects
    B = subjects.statistics.B[fold] * subjects.unit[fold]
    size = (predict @ B @ predict.mT * split.gram[fold]).sum(axis=(1, 2))
    return np.array([np.einsum("mkr,rk->m", predict, split.cross[fold]), size])
