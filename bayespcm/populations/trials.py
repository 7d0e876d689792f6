"""Whether a component's pattern grows or shrinks with something that varies from trial to trial.

A trial's pattern is taken as ``Σ_h (1 + β_h' x) u_h``. The product of two trials of different runs
then has the mean ``Σ_h w_h G_h (1 + β_h' x)(1 + β_h' x₂)``, with no noise in it. So those products
are regressed on each ``G_h``, and on its products with the covariates. That gives each person's
``w_h`` and ``w_h β_h``, and β is the ratio of their means over people.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from bayespcm.data.dataset import Dataset, condition_codes, run_indicator, with_rows
from bayespcm.data.epochs import Epochs, is_mne, study_of
from bayespcm.data.labels import plain
from bayespcm.data.pairing import match
from bayespcm.data.projection import contrasts
from bayespcm.data.study import Study
from bayespcm.item.trials import Trials, to_dataset, trial_table
from bayespcm.models.base import Model, one_model
from bayespcm.models.formula import Components
from bayespcm.populations.answers import FEW_PEOPLE, labelled_index
from bayespcm.populations.checks import Note, on_wild_rows
from bayespcm.populations.people import PRIOR_SCALE, plain_means, t_log_bf
from bayespcm.populations.questions import Questions
from bayespcm.populations.verdicts import SOME_SIGNAL
from bayespcm.populations.weights import pseudoinverse, ratio_of_means
from bayespcm.support.display import Summarised, Summary, Table, interval_columns
from bayespcm.support.messages import check_limit, listed, warn
from bayespcm.support.workers import one_blas_thread, with_progress

_MOST_COLUMNS = 3000
_FORM = "Give a table for each dataset, with a row per trial and a column per covariate."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TrialEffects(Summarised):
    """How the amplitude of each component's pattern changes with the covariates.

    Attributes
    ----------
    effects : DataFrame
        For each (model, component, covariate), the relative change of the amplitude per unit, with
        a two-sided ``log_bf``. So 0.3 is a pattern that is 30% larger. It is NaN where the
        component itself is too weak to have a relative change.
    components : DataFrame
        Each (model, component)'s weight in an average trial, with the ``log_bf`` that it is there.
    trials : DataFrame
        By subject, how many trials were ``used``, and how many were ``missing`` a covariate.
    notes : tuple of str
        What the data cannot tell, in sentences.
    n_people : int
        The number of people.
    prob : float
        The probability inside each interval.
    """

    effects: pd.DataFrame
    components: pd.DataFrame
    trials: pd.DataFrame
    notes: tuple[str, ...]
    n_people: int
    prob: float

    def _summary(self) -> Summary:
        used, missing = self.trials.sum()
        return [
            f"Relative change of the patterns' amplitude per unit, in {self.n_people} people, with "
            f"{100 * self.prob:g}% intervals",
            f"{used} trials were used, and {missing} left out for a missing value",
            Table(self.effects, specs={"log_bf": ".1f"}, missing="-"),
            *(line for note in self.notes for line in ("", note)),
        ]


@one_blas_thread()
def trial_effects(
    data: Any,
    model: Model,
    covariates: Any,
    *,
    window: tuple[float, float] | None = None,
    person: Any = None,
    prob: float = 0.95,
    run_effect: str = "fixed",
) -> TrialEffects:
    """Say whether a component's pattern grows or shrinks with reaction time, accuracy or time.

    Each trial is compared with the patterns of the other runs, so a covariate that only changes the
    noise has no effect. Neither has one that only shifts all activity, or that differs only between
    conditions: each is taken around its mean within a person's condition. Several covariates are
    fitted together, and the slopes are tested over people.

    Parameters
    ----------
    data : sequence
        For each person a `Dataset` with a row per trial, a list of `item.Trials` with one per run,
        or epochs. Known covariances of the trials are used, as overlapping responses need.
    model : Fixed or Component
        The hypothesis. It gets the identity as ``each``, as in `population`.
    covariates : sequence of tables, or of column names
        A DataFrame, dict or vector for each person, with a row per trial; or a dict of those by
        subject name. Names pick columns of the trials' events, or of the metadata of MNE's epochs.
        Text is compared with its first level. A missing value leaves its trial out.
    window : (start, stop), optional
        For epochs, the times to take. Default: all.
    person : sequence, Series or dict, optional
        The person that each dataset belongs to, if some were measured repeatedly.
    prob : float
        The probability inside each equal-tailed interval.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern, so that G describes the patterns around their mean.

    Returns
    -------
    TrialEffects
        With ``.effects`` by (model, component, covariate), and the counts in ``.trials``.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng, data, tables = np.random.default_rng(0), [], []
    >>> design = {"condition": np.tile(range(4), 24), "run": np.repeat(range(6), 16)}
    >>> for _ in range(10):
    ...     rt, U = rng.normal(size=96), rng.normal(size=(4, 50))
    ...     Y = (1 - 0.2 * rt[:, None]) * U[design["condition"]] + rng.normal(size=(96, 50))
    ...     data.append(bp.Dataset(Y, **design))
    ...     tables.append({"rt": rt})
    >>> bp.trial_effects(data, bp.Fixed("each", np.eye(4)), tables).effects["mean"].round(1).item()
    -0.2
    """
    study, tables = _read(data, covariates, window)
    study.check_distinct()
    asked = Questions(study, model := one_model(model), None, person, prob, run_effect, 0)
    if (own := asked.regressors.get(model.name)) is None or own.covariances:
        raise ValueError(
            f"Model {model.name!r} has no components. Pass a Fixed or Component model."
        )
    names, size = list(tables[0]), len(study.conditions)
    remedy = "Take fewer covariates, or group the conditions."
    check_limit(size * (1 + len(names)), _MOST_COLUMNS, "Conditions by covariates make {}", remedy)
    found, counts, wild = [], [], asked.moments.left_out
    for s, dataset in enumerate(with_progress(study.datasets, "Subjects")):
        known = tables[s].notna().all(axis=1).to_numpy()
        kept = known & ~np.isin(np.arange(len(known)), wild[s])
        counts.append([kept.sum(), (~known).sum()])
        part, x = with_rows(dataset, kept), tables[s].to_numpy()[kept]
        matrices = _own(own.components, s, study.columns(dataset))
        found.append(_slopes(part, x, matrices, run_effect))
    values, total = np.array(found), asked.moments.total
    columns, keys = (
        ["mean", *interval_columns(prob), "log_bf"],
        [(model.name, h) for h in own.components],
    )
    weights, tests = (plain_means(values[..., 0] / x, asked.people) for x in (1, total))
    there = tests.log_bf_of(0)
    ratios = [
        ratio_of_means(
            values[:, h, [a]] / total, values[:, h, :1] / total, total[:, :0], asked.people
        )
        * (1 if there[h] > SOME_SIGNAL else np.nan)
        for h in range(len(keys))
        for a in range(1, 1 + len(names))
    ]
    effects = plain_means(np.hstack(ratios), asked.people)
    log_bf = t_log_bf(effects.t, effects.dof, effects.size, PRIOR_SCALE, False)
    rows = labelled_index(
        [(*key, name) for key in keys for name in names], ["model", "component", "covariate"]
    )
    notes = list(_notes(asked, names, keys, there, np.isnan(values[..., 1:]).all(axis=(0, 1))))
    for note in notes:
        if note.grave:
            warn(note.text)
    return TrialEffects(
        effects=pd.DataFrame(
            np.vstack([effects.mean, *effects.interval(prob), log_bf]).T, rows, columns
        ),
        components=pd.DataFrame(
            np.vstack([weights.mean, *weights.interval(prob), there]).T,
            labelled_index(keys, ["model", "component"]),
            columns,
        ),
        trials=pd.DataFrame(counts, study.index, ["used", "missing"]),
        notes=tuple(note.text for note in notes),
        n_people=asked.count,
        prob=prob,
    )


def _notes(
    asked: Questions, names: list, keys: list, log_bf: np.ndarray, constant: np.ndarray
) -> Iterator[Note]:
    yield from asked.on_names()
    yield from on_wild_rows(asked.study, asked.moments.left_out)
    if asked.count < FEW_PEOPLE:
        yield Note(f"{asked.count} people are too few for strong evidence about a population.")
    if constant.any():
        yield Note(
            f"The covariate {listed(np.array(names, object)[constant])} does not vary within "
            "conditions, or only with the other covariates, so it can have no effect on single "
            "trials. If it describes the conditions, make it a component of the model."
        )
    if weak := [
        key[1]
        for key, own in zip(keys, log_bf, strict=True)
        if not own > SOME_SIGNAL and key[1] in asked.models[0].parameters
    ]:
        text = f"The component {listed(weak)} is not clearly there, so no change of it is given."
        yield Note(text, grave=not (log_bf > SOME_SIGNAL).any())


def _own(components: Components, s: int, columns: list[int]) -> np.ndarray:
    return np.array([G[s % len(G)][np.ix_(columns, columns)] for G in components.values()])


def _slopes(dataset: Dataset, x: np.ndarray, matrices: np.ndarray, run_effect: str) -> np.ndarray:
    """Return (n_components, 1 + n_covariates): each w, and then w β. NaN where it is not known."""
    count, width = len(matrices), 1 + x.shape[1]
    if len(dataset.runs) < 2:
        return np.full((count, width), np.nan)
    codes, largest = condition_codes(dataset), np.abs(x).max(axis=0)
    given, x = x - x.mean(axis=0), x - pd.DataFrame(x).groupby(codes).transform("mean").to_numpy()
    scales = np.where(x.std(axis=0) > 1e-9 * largest, x.std(axis=0), np.inf)
    x = np.c_[np.ones(len(x)), x / scales]
    Z = (x[:, :, None] * dataset.design[:, None]).reshape(len(x), -1)
    # What a covariate adds to all conditions alike is nuisance.
    X = np.c_[x[:, 0], given / scales][:, int(run_effect != "fixed") :]
    X = X if dataset.nuisance is None else np.hstack([X, dataset.nuisance])
    own = np.eye(width)
    places = [
        np.outer(own[0], own[0]),
        *(np.outer(own[0], e) + np.outer(e, own[0]) for e in own[1:]),
    ]
    places += [np.outer(e, e) for e in own[1:]]
    terms = np.array([np.kron(E, G) for G in matrices for E in places])

    def sums(C: np.ndarray, b: np.ndarray) -> np.ndarray:
        seen = terms @ C
        gram = np.tensordot(seen, seen, ((1, 2), (2, 1)))
        return np.c_[gram, np.tensordot(terms, b @ b.T) / b.shape[1]]

    C, b, within = 0.0, 0.0, 0.0
    for rows in run_indicator(dataset).T:
        S = None if dataset.noise_cov is None else dataset.noise_cov[np.ix_(rows, rows)]
        run = contrasts(dataset.Y[rows], Z[rows], X[rows], S)
        parts = run.R.T @ run.R, run.R.T @ (run.Q.T @ run.Y)
        C, b, within = C + parts[0], b + parts[1], within + sums(*parts)
    gram, pull = np.split(sums(np.asarray(C), np.asarray(b)) - within, [-1], axis=1)
    sizes = np.repeat(np.square(matrices).sum(axis=(1, 2)), len(places))
    seen = gram.diagonal() > 1e-12 * sizes * np.square(C).max()  # or only rounding error is left
    (inverse,), (separable,) = pseudoinverse((gram * np.outer(seen, seen))[None])
    found = np.where(separable, inverse @ pull[:, 0], np.nan).reshape(count, -1)
    return found[:, :width] / np.r_[1, scales]


def _read(data: Any, covariates: Any, window: Any) -> tuple[Study, list[pd.DataFrame]]:
    """Return the datasets, and for each the numeric table of its rows' covariates."""
    items = [data] if isinstance(data, Dataset | Epochs) or is_mne(data) else list(data)
    items = [items] if items and isinstance(items[0], Trials) else items
    known: list = [None] * len(items)
    kept: list = [None] * len(items)
    if items and (isinstance(items[0], Epochs) or is_mne(items[0])):
        known = [getattr(item, "metadata", None) for item in items]
        subjects = study_of(items)[0]
        items = [own.at(*(own.times[[0, -1]] if window is None else window)) for own in subjects]
    elif window is not None:
        raise ValueError("Only epochs have times. Leave out `window`.")
    elif items and isinstance(items[0], Sequence):
        known, kept = map(list, zip(*map(trial_table, items), strict=True))
        items = [to_dataset(runs, trial_variance="reml") for runs in items]
    study, tables = Study.of(items), []
    if not all(dataset._from_labels for dataset in study.datasets):
        raise ValueError("Trial effects need a `condition` label in each row, and not a `design`.")
    given = _one_each(covariates, study, known)
    for name, dataset, table, rows in zip(study.names, study.datasets, given, kept, strict=True):
        table = table[rows] if rows is not None and len(table) == len(rows) else table
        if len(table) != len(dataset.Y) or set(table) != set(given[0]):
            raise ValueError(
                f"Subject {name!r} has {len(dataset.Y)} trials, and {len(table)} rows of the "
                f"covariates {listed(table)}. {_FORM} All need the same columns."
            )
        tables.append(table[list(given[0])])
    numeric = _numeric(pd.concat(tables, ignore_index=True))
    ends = np.cumsum([0, *map(len, tables)])
    return study, [numeric.iloc[a:b] for a, b in pairwise(ends)]


def _one_each(covariates: Any, study: Study, known: list) -> list[pd.DataFrame]:
    names = [covariates] if isinstance(covariates, str) else covariates
    if isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names):
        for subject, table in zip(study.names, known, strict=True):
            if table is None or any(name not in table for name in names):
                has = "no events or metadata" if table is None else f"only {listed(table)}"
                raise ValueError(f"Subject {subject!r} has {has}, and not {listed(names)}. {_FORM}")
        return [table[list(names)] for table in known]
    if isinstance(covariates, Mapping):
        places: list = match(study.names, list(map(plain, covariates)))
        if None in places:
            raise ValueError(
                f"The keys of `covariates` must be the subjects {listed(study.names)}. {_FORM}"
            )
        covariates = [list(covariates.values())[k] for k in places]
    if isinstance(covariates, pd.DataFrame) or len(covariates) != len(study.names):
        raise ValueError(f"There are {len(study.names)} datasets. {_FORM}")
    tables = [pd.DataFrame(each) for each in covariates]
    return [t.set_axis(["covariate"], axis=1) if list(t) == [0] else t for t in tables]


def _numeric(table: pd.DataFrame) -> pd.DataFrame:
    """Turn text into contrasts with its first level, and keep what is missing so."""
    found = {}
    for name, column in table.items():
        column = column.mask(column.isin(["n/a", ""])).infer_objects()
        numbers = pd.to_numeric(column, errors="coerce")
        if is_numeric_dtype(column) or numbers.count() == column.count():
            found[name] = numbers.astype(float)
            continue
        if column.nunique() > 10:
            odd = column[numbers.isna() & column.notna()].unique()
            raise ValueError(
                f"The covariate {name!r} holds text, such as {listed(odd[:3])}. Give numbers, "
                "with NaN where there is none."
            )
        for level in pd.Categorical(column).categories[1:]:
            found[f"{name}: {level}"] = (column == level).astype(float).where(column.notna())
    numeric = pd.DataFrame(found)
    if numeric.empty or np.isinf(numeric).any(axis=None) or numeric.dropna().empty:
        raise ValueError("No trial has finite values of covariates that vary. Check the tables.")
    return numeric
