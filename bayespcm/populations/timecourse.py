"""What holds in the population at each time, and from when."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress
from itertools import count as counter
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespcm.data.checks import as_floats
from bayespcm.data.epochs import Epochs, prewhitened, study_of, within
from bayespcm.data.labels import unusable_channels
from bayespcm.data.prewhitening import check_shrinkage, common_scales
from bayespcm.models.base import Models
from bayespcm.populations.answers import Answers, PopulationTables, labelled_index
from bayespcm.populations.group import (
    check_permutations,
    corrected_effect_p,
    corrected_p,
    sign_patterns,
)
from bayespcm.populations.moments import ReducedSubject, Reduction, SubjectMoments
from bayespcm.populations.people import person_means, t_factors
from bayespcm.populations.questions import Questions, measures_of
from bayespcm.populations.shares import Shares, share_summary
from bayespcm.populations.shuffles import LEVEL, with_shuffles
from bayespcm.populations.verdicts import remarks
from bayespcm.support.checkpoints import Checkpoint, resumed
from bayespcm.support.display import Summarised, Summary, Table, interval_columns
from bayespcm.support.files import FileName
from bayespcm.support.messages import check_positive, check_values, warn
from bayespcm.support.workers import one_blas_thread, run_tasks

_TIMES_PER_TASK = 25
_ONSET_DRAWS = 1000
# The lengths of the ramps that are tried, in samples, grow by this factor.
_GROWTH = 1.3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Timecourse(PopulationTables, Summarised):
    """The answers for the population at each time.

    Attributes
    ----------
    signal, components, explained, differences, effects, groups, weights, sensitivity : DataFrame
        The tables of `population`, with ``time`` as their last index level. Each time is taken on
        its own there.
    verdicts : DataFrame
        The same. Here "present" also needs a ``p_fwe`` below ``1 − prob``.
    corrected : DataFrame
        For the signal, components and effects, the ``log_bf`` and ``p_fwe``: a p that is corrected
        for all times of that course, by the largest t under random signs of the people. Where a
        component does not beat its shuffled versions, it is raised to ``p_shuffled``.
    onsets : DataFrame
        For each (model, component), and for the signal as ("", "signal"): the ``onset`` of its
        first rise with an interval, and the ``first_significant`` time, at which ``p_fwe`` is below
        ``1 − prob`` and shuffled versions are beaten. All are NaN if there is no such time.
    windows : DataFrame
        The ``start`` and ``stop`` of the samples behind each time.
    doubtful : tuple
        The (model, component, time) whose low Bayes factor does not show that they are absent.
    notes : tuple of str
        What the data cannot tell, in sentences.
    permutations : int
        The number of patterns of signs.
    n_people : int
        The number of people.
    prob, run_effect, shrinkage, seed
        The options of the call.
    """

    corrected: pd.DataFrame
    onsets: pd.DataFrame
    windows: pd.DataFrame
    permutations: int
    shrinkage: float | str | None

    @property
    def times(self) -> np.ndarray:
        """The times, or the centres of the windows."""
        return self.windows.index.to_numpy()

    def _summary(self) -> Summary:
        rows, times = len(self.onsets), self.times
        log_bf = self.corrected["log_bf"].to_numpy().reshape(-1, len(times))[:rows]
        best = np.nan_to_num(log_bf, nan=-np.inf).argmax(axis=1)
        table = self.onsets.assign(
            largest_log_bf=log_bf[np.arange(rows), best],
            at=np.where(np.isnan(log_bf).all(axis=1), np.nan, times[best]),
        )
        head = (
            f"Time course of {self.n_people} people at {len(times)} times from {times[0]:.4g} to "
            f"{times[-1]:.4g}, with {100 * self.prob:g}% intervals"
        )
        notes = [line for note in (*remarks(self.verdicts), *self.notes) for line in ("", note)]
        return [
            head,
            f"Crossvalidated G, with the run effect {self.run_effect}",
            "",
            Table(table, ".4g", {"largest_log_bf": ".1f"}),
            *notes,
        ]


@one_blas_thread()
def timecourse(
    epochs: Any,
    models: Models,
    *,
    window: Any = None,
    predictors: Any = None,
    interactions: Any = None,
    person: Any = None,
    prob: float = 0.95,
    run_effect: str = "fixed",
    shrinkage: float | str | None = None,
    permutations: int = 2000,
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    checkpoint: FileName | None = None,
) -> Timecourse:
    """Say when a population has signal and each component, and what each model explains then.

    Each time or window gets the answers of `population`. The result adds p values that are
    corrected for the number of times, and the onset of each component.

    Parameters
    ----------
    epochs : sequence of Epochs, or of mne.Epochs
        The trials of two or more people, all with the same times.
    models : model or sequence of models
        The hypotheses about G. Each gets its share of G, and sums of components also get weights.
    window : float, or sequence of (start, stop), optional
        Windows to analyse in place of single times, in the unit of the times. A number is the width
        of a window that is centred on each time, and cut off at the ends of the epoch. Pairs are
        windows of your own, which are labelled by their centres. Every sample of a window counts as
        further channels; nothing is averaged.
    predictors : dict or DataFrame, optional
        Groups, covariates or sessions, with a value per entry of `epochs`; see `population`.
    interactions : sequence of str, optional
        Products of predictors to test as well, as ``["group:session"]``.
    person : sequence, Series or dict, optional
        The person that each entry of `epochs` belongs to, if some were measured repeatedly.
    prob : float
        The probability inside each interval.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern, so that G describes the patterns around their mean.
    shrinkage : float or "auto", optional
        Whiten each subject's channels by their covariance over trials, pooled over times. The
        values are those of `prewhiten`: 1 only evens out their variances.
    permutations : int
        How often the people's signs are flipped at random, for the correction. If there are no more
        ways to flip them than this, all are taken.
    seed : int or Generator, optional
        Makes the random numbers repeatable.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. Default: 1, or what joblib is configured to.
    checkpoint : path, optional
        A folder for finished parts. The same call resumes from it; changed inputs are refused.

    Returns
    -------
    Timecourse
        With the tables of `population` by time, ``.corrected`` and ``.onsets``.

    References
    ----------
    Rouder et al. (2009), https://doi.org/10.3758/PBR.16.2.225

    Nichols & Holmes (2002), https://doi.org/10.1002/hbm.1058

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng, times = np.random.default_rng(0), np.arange(-10, 30) / 100
    >>> condition, run = np.tile(range(4), 10), np.repeat(range(10), 4)
    >>> signal = rng.normal(size=(12, 4, 30, 1))[:, condition] * (times >= 0.1)
    >>> data = signal + rng.normal(size=signal.shape)
    >>> epochs = [bp.Epochs(Y, times=times, condition=condition, run=run) for Y in data]
    >>> bp.timecourse(epochs, bp.Fixed("equal", np.eye(4))).onsets["onset"].tolist()
    [0.1, 0.1]
    """
    if shrinkage is not None:
        check_shrinkage(shrinkage)
    subjects, study = study_of(epochs)
    windows, members = _windows(subjects[0].times, window)
    asked = Questions(study, models, predictors, person, prob, run_effect, seed, interactions)
    check_permutations(permutations, asked.count)
    size, times = len(study.conditions), windows.index
    check_values((len(subjects), len(times), size, size), "The time course", "Use fewer times.")
    options = (
        windows,
        predictors,
        interactions,
        person,
        prob,
        run_effect,
        shrinkage,
        asked.rng.bit_generator.state,
    )
    store = Checkpoint.open(
        checkpoint, {"data": subjects, "models": asked.models, "options": options}
    )
    # The files of each pass over the subjects, and then those of the shares, are numbered in turn.
    numbers, factors = counter(), common_scales(study.datasets)
    rescaled = shrinkage is not None or any(own is not None for own in factors)

    def read(reduction: Reduction, given: bool) -> Iterator | None:
        if given and (asked.design.empty or not rescaled):
            return None
        tasks = {
            next(numbers): (s, own, factors[s] if given else None) for s, own in enumerate(subjects)
        }
        sums = members if window is not None else None
        reduce = partial(_reduce, reduction._replace(windows=sums), None if given else shrinkage)

        def compute(left: list[int]) -> Iterator:
            return run_tasks(reduce, [tasks[k] for k in left], n_jobs, "Subjects")

        return ((tasks[k][0], found) for k, found in resumed(store, list(tasks), compute))

    measured = asked.measured(read)
    answers = Answers(asked, measures_of(asked, measured), times)
    shares = _shares(asked, measured.moments, answers.has_shares, store, next(numbers), n_jobs)
    signs = sign_patterns(asked.count, permutations, asked.rng)
    p = _corrected(asked, answers, signs)
    p_shuffled = answers.shuffled(p[0, 0] < LEVEL)
    fields, warnings = answers.fields(shares, p_shuffled, p < 1 - prob)
    for warning in warnings:
        warn(warning)
    significant, p[0] = (p[0] < 1 - prob) & ~(p_shuffled > LEVEL), with_shuffles(p[0], p_shuffled)
    both = np.stack([answers.log_bf, p], axis=-1)
    return Timecourse(
        **fields,
        corrected=answers.by_question(both, ["log_bf", "p_fwe"], all_tests=False),
        onsets=_onsets(asked, answers, significant, times.to_numpy()),
        windows=windows,
        permutations=len(signs),
        shrinkage=shrinkage,
    )


def _windows(times: np.ndarray, window: Any) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Return the windows' ends by their centres, and the (n_windows, n_times) samples in each."""
    if window is None or isinstance(window, Real):
        if window is not None:
            check_positive("window", window, "the unit of the times")
        centres, ends = times, times[:, None] + np.array([-0.5, 0.5]) * (window or 0)
    else:
        ends = np.atleast_2d(as_floats(window, "window"))
        if ends.shape[1:] != (2,) or not len(ends) or not np.isfinite(ends).all():
            raise ValueError("window must be a width, or a list of (start, stop) pairs.")
        ends = ends[np.argsort(ends.sum(axis=1))]
        centres = ends.mean(axis=1).round(12)
        if (np.diff(centres) == 0).any():
            raise ValueError("Two windows have one centre, which labels them. Run them apart.")
    members, sizes = (inside := within(times, ends)), inside.sum(axis=1)
    span = f"The times run from {times[0]:.6g} to {times[-1]:.6g}; give the window in their unit."
    if not sizes.all():
        raise ValueError(f"The window {tuple(ends[sizes.argmin()].tolist())} holds no time. {span}")
    if isinstance(window, Real) and len(times) > 1 and members.all():
        raise ValueError(f"A window of {window:g} holds the whole epoch at every time. {span}")
    first = members.argmax(axis=1)
    table = {"start": times[first], "stop": times[first + sizes - 1]}
    return pd.DataFrame(table, pd.Index(centres, name="time")), sparse.csr_array(1.0 * members)


def _reduce(
    reduction: Reduction, shrinkage: float | str | None, subject: tuple[int, Epochs, Any]
) -> ReducedSubject:
    """Return one subject's moments, after any whitening or any factors on its channels."""
    s, epochs, factors = subject
    if shrinkage is not None:
        epochs = prewhitened(epochs, shrinkage, f"Subject {reduction.study.names[s]!r}")
    Y = epochs._by_time if factors is None else epochs._by_time * factors
    return reduction(s, Y, partial(_usable, epochs=epochs))


def _usable(Y: np.ndarray, epochs: Epochs) -> tuple[np.ndarray, np.ndarray]:
    """Blank the channels that a `Dataset` of each time would drop, and count the others."""
    firsts = np.unique(epochs._given_runs, return_index=True)[1]
    suspect = (Y[:, 0] == Y[:, -1]).any(axis=1) | (Y[:, firsts] == 0).any(axis=(1, 2))
    dropped = np.zeros((len(Y), 1, Y.shape[2]), dtype=bool)
    for t in np.flatnonzero(suspect):
        dropped[t] = np.logical_or(*unusable_channels(Y[t], epochs._given_runs))
    return np.where(dropped, 0, Y) if dropped.any() else Y, (~dropped).sum(axis=(1, 2))


def _shares(
    asked: Questions,
    moments: SubjectMoments,
    where: np.ndarray,
    store: Any,
    first: int,
    n_jobs: int | None,
) -> np.ndarray:
    """Return the `share_summary` of each time, which is NaN outside `where`."""
    found, times = np.full((len(where), len(asked.models) ** 2, 3), np.nan), np.flatnonzero(where)
    parts = [times[k : k + _TIMES_PER_TASK] for k in range(0, len(times), _TIMES_PER_TASK)]
    numbered = dict(enumerate(parts, start=first))

    def compute(left: list[int]) -> Any:
        items = [(moments.G[:, numbered[k]], moments.total[:, numbered[k]]) for k in left]
        return run_tasks(partial(_summaries, asked.shares, asked.prob), items, n_jobs, "Times")

    for k, (summaries,) in resumed(store, list(numbered), compute):
        found[numbered[k]] = summaries
    return found


def _summaries(shares: Shares, prob: float, moments: tuple) -> tuple[np.ndarray]:
    by_time = zip(*(each.swapaxes(0, 1) for each in moments), strict=True)
    return (np.array([share_summary(shares(G, total), prob) for G, total in by_time]),)


def _corrected(asked: Questions, answers: Answers, signs: np.ndarray) -> np.ndarray:
    """Return p by coefficient, measure and time: two-sided for r and effects, else one-sided."""
    found, design = np.full(answers.shape, np.nan), asked.design.to_numpy()
    for h, measure in enumerate(answers.measures):
        values = person_means(asked.people) @ np.nan_to_num(measure.tested)
        sides = [values, -values] if measure.kind == "r" else [values]
        found[0, h] = corrected_p(np.hstack(sides), signs).reshape(len(sides), -1).min(axis=0)
        for k in range(design.shape[1] * (h > 0)):
            found[1 + k, h] = corrected_effect_p(measure.compared, design, k, asked.people, signs)
    return np.where(np.isnan(answers.log_bf), np.nan, found)


def _onsets(
    asked: Questions, answers: Answers, shown: np.ndarray, times: np.ndarray
) -> pd.DataFrame:
    tests, found = answers.tests, np.full((len(shown), 4), np.nan)
    significant = shown & (tests.mean[0].reshape(shown.shape) > 0) & answers.shown[:, None]
    for h in np.flatnonzero(significant.any(axis=1)):
        own, first = slice(h * len(times), (h + 1) * len(times)), int(significant[h].argmax())
        posterior = tests.mean[0, own], tests.influence[:, 0, own], tests.dof[0, own][first]
        found[h] = *onset(times, *posterior, first, asked.prob, asked.rng), times[first]
    columns = ["onset", *interval_columns(asked.prob), "first_significant"]
    keys = [m.key for m in compress(answers.measures, answers.shown)]
    return pd.DataFrame(found[answers.shown], labelled_index(keys, ["model", "component"]), columns)


def onset(
    times: np.ndarray,
    mean: np.ndarray,
    influence: np.ndarray,
    dof: float,
    first: int,
    prob: float,
    rng: np.random.Generator,
) -> tuple[float, float, float]:
    """Return the first time of the rise that leads to ``times[first]``, and its interval.

    The curve is 0, rises along a line or a parabola, and then stays level.
    It is fitted by least squares to the mean
    over people, and to draws of that mean. A rise starts between two samples, so the lower end is
    from the last time without the weight; it is −inf if there may be no such time.

    Parameters
    ----------
    mean : (n_times,) array
    influence : (n_people, n_times) array
        As in `Coefficients`.
    first : int
        The first time at which the weight is significant.
    """
    # The fit looks as far past `first` as the weight has been above 0 before it. So a weak early
    # response keeps its onset when a far stronger one follows.
    since = np.r_[mean[first::-1] <= 0, True].argmax()
    ahead = mean[first : first + since + 2]
    count = first + np.r_[ahead < ahead[0] / 3, True].argmax()  # a brief response may end sooner
    lengths = np.unique(np.round(_GROWTH ** np.arange(np.log(count) / np.log(_GROWTH) + 1)))
    steps = np.arange(count) - np.arange(first + 1)[:, None] + 1
    ramps = np.clip(steps / lengths[:, None, None], 0, 1).reshape(-1, count)
    ramps = np.r_[ramps, ramps**2]  # patterns that grow linearly have a weight that is a square
    ramps /= np.linalg.norm(ramps, axis=1, keepdims=True)
    noise = rng.normal(size=(_ONSET_DRAWS, len(influence))) * t_factors(
        np.array([dof]), _ONSET_DRAWS, rng
    )
    mixes = np.c_[np.ones(1 + _ONSET_DRAWS), np.r_[np.zeros((1, len(influence))), noise]]
    fits = np.vstack([mean, influence])[:, :count] @ ramps.T
    starts = np.concatenate([(m @ fits).argmax(axis=1) for m in np.array_split(mixes, 10)])
    best, *draws = starts % (first + 1)
    low, high = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], method="nearest")
    low, high = min(low, best), max(high, best)
    return times[best], times[low - 1] if low else -np.inf, times[high]
