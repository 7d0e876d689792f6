"""What holds in the population: signal, components, the models' shares, and effects on them."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayespcm.data.dataset import Dataset, condition_codes
from bayespcm.data.predictors import person_codes
from bayespcm.data.study import Data, Study
from bayespcm.models.base import Models, as_models, free_models, picked_for, why_not_in_sets
from bayespcm.models.matrix import MANY_CONDITIONS
from bayespcm.populations.answers import Answers, PopulationTables, labelled_index
from bayespcm.populations.people import person_means
from bayespcm.populations.questions import CHAINS, DRAWS, Asked, Questions
from bayespcm.populations.shares import share_summary
from bayespcm.populations.stimuli import FEWEST_STIMULI, OVER, StimulusQuestions
from bayespcm.populations.verdicts import remarks
from bayespcm.support.display import Summarised, Summary, Table, interval_columns
from bayespcm.support.messages import check_choice, warn
from bayespcm.support.workers import one_blas_thread

_CLAIMS = {"subjects": "", "conditions": " for new stimuli", "both": " for new people and stimuli"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Population(PopulationTables, Summarised):
    """The answers for the population from which the people were drawn.

    The tables of estimates have the columns ``mean``, ``eti95_lower`` and ``eti95_upper`` (named
    after `prob`). What the data cannot tell is NaN, and `notes` says why.

    Attributes
    ----------
    verdicts : DataFrame
        For each row of `sensitivity`: the ``verdict``, its ``log_bf``, the ``p_shuffled`` of a
        component against shuffled versions of itself, and the ``reason`` in a sentence. The words
        are "present", "unspecific", "absent", "undecided" and, for r, "negative".
    signal : DataFrame
        The variance between the conditions' true patterns, with the ``log_bf`` that there is any.
    components : DataFrame
        Each (model, component)'s weight, with the ``log_bf`` that it is above 0. That of a
        correlation model's r is two-sided.
    explained : DataFrame
        Each model's share of the reliable G. It is unbiased, so noise can carry it past 0 or 1.
    differences : DataFrame
        For each (model, other), the share of the first less that of the second.
    identity : DataFrame
        The share that the identity alone explains, to read the models' shares beside.
    fractions : DataFrame
        Each (model, component)'s fraction of the signal variance. Unlike weights, they do not
        depend on how a matrix or the data are scaled, and they sum to 1.
    unique : DataFrame
        For each (model, component), the share of the reliable G that is lost without it.
    geometry_effects : DataFrame
        As `effects`, but on the fractions. Neither a scanner's gain nor its noise can fake them.
    effects : DataFrame
        For each (model, component, predictor), the change per unit, with a two-sided ``log_bf``.
        It is in the units that the data had before any prewhitening.
    groups : DataFrame
        For each (model, component, predictor, level), that group's own mean, in the same units.
    weights : DataFrame
        Subject by (model, component). They are unbiased, so they can be negative.
    sensitivity : DataFrame
        Every log Bayes factor, with the prior half as wide, as it is, and twice as wide. It is
        indexed by (question, model, component, predictor), and has a row "r<1" after each r.
    doubtful : tuple
        The (model, component) pairs whose low Bayes factor does not show that they are absent.
    notes : tuple of str
        What the data cannot tell, in sentences.
    draws : xarray.Dataset
        The draws behind `posterior`.
    n_people : int
        The number of people.
    over, prob, run_effect, seed
        The options of the call.
    """

    draws: xr.Dataset
    # The files of earlier releases lack these.
    fractions: pd.DataFrame | None = None
    unique: pd.DataFrame | None = None
    identity: pd.DataFrame | None = None
    geometry_effects: pd.DataFrame | None = None
    over: str = "subjects"

    @property
    def posterior(self) -> Any:
        """Draws of ``signal``, ``weight``, ``r``, ``effect`` and ``explained``, for ArviZ."""
        from bayespcm.graph.draws import from_groups

        return from_groups({"posterior": self.draws})

    def _summary(self) -> Summary:
        people = f"Population of {self.n_people} people" if self.n_people > 1 else "One person"
        parts: Summary = [
            f"{people}, with {100 * self.prob:g}% intervals{_CLAIMS[self.over]}",
            f"Crossvalidated G, with the run effect {self.run_effect}",
        ]
        tables = {"signal": self.signal, "component": self.components, "effect": self.effects}
        for question, table in tables.items():
            if table.isna().all(axis=None):
                continue
            rows = self.verdicts[self.verdicts.index.get_level_values("question") == question]
            if len(rows) > len(table):  # the test of r against 1 has no estimate
                table = table.reindex(rows.index.droplevel(["question", "predictor"]))
            table = table.assign(
                **{k: rows[k].to_numpy() for k in ("log_bf", "p_shuffled", "verdict")}
            )
            table = table.drop(columns="p_shuffled") if rows["p_shuffled"].isna().all() else table
            parts += [""] if question == "signal" else ["", f"{question.capitalize()}s"]
            parts.append(Table(table, specs={"log_bf": ".1f", "p_shuffled": ".3f"}, missing="-"))
        tables = {"Groups": self.groups, "Effects on the fractions": self.geometry_effects}
        if self.over != "subjects" and self.fractions is not None:
            tables |= {"Fractions of the signal": self.fractions, "Unique shares": self.unique}
        for title, table in (tables | {"Explained": self.explained}).items():
            if table is not None and table.notna().any(axis=None):
                parts += ["", title, Table(table, missing="-")]
        if self.identity is not None and np.isfinite(share := self.identity["mean"].item()):
            parts.append(f"The identity alone explains {share:.3g}.")
        said = [*remarks(self.verdicts), *self.notes]
        return [*parts, *(line for note in said for line in ("", note))]


@one_blas_thread()
def population(
    data: Data,
    models: Models,
    *,
    predictors: Any = None,
    interactions: Any = None,
    person: Any = None,
    over: str = "subjects",
    stimulus_groups: Any = None,
    prob: float = 0.95,
    run_effect: str = "fixed",
    seed: int | np.random.Generator | None = 0,
) -> Population:
    """Say whether a population has signal, which components it has, and what each model explains.

    Each subject's crossvalidated G is regressed on a model's components, and the weights are tested
    over people, as in the second level of a GLM. That needs no model of the noise: only that runs
    and people are independent. Each model also gets the component ``each``, an identity matrix,
    unless its own components can add up to one. So a component gets no credit for conditions that
    merely differ.

    Intervals have flat priors. For Bayes factors, the effect size (the mean weight over its
    standard deviation between people) has a Cauchy prior of scale 0.71. A log Bayes factor above 3
    is strong evidence that a weight is above 0, but an arbitrary matrix often gets one too. So a
    component is "present" only if it also fits better than shuffled versions of itself. It is
    "absent" if the log Bayes factor is below −1.1 and the data rule out a sizeable weight.

    Parameters
    ----------
    data : sequence of Dataset
        The datasets of two or more people; with ``over="conditions"``, also of one.
    models : model or sequence of models
        The hypotheses about G. Each gets the share of G that it explains. Fixed and component
        models also get weights, and correlation models their r.
    predictors : dict or DataFrame, optional
        Groups, covariates or sessions, with a value per dataset: in the order of the data, or
        indexed by subject name. Text is compared with its first level in sorted order.
    interactions : sequence of str, optional
        Products of predictors to test as well, as ``["group:session"]``.
    person : sequence, Series or dict, optional
        The person that each dataset belongs to. Datasets of one person are repeated measures.
        Default: what the names say, as "sub-01_ses-1" and "sub-01_ses-2" do.
    over : {"subjects", "conditions", "both"}
        What the conclusions extend to: new people with these conditions, new stimuli in these
        people, or both. The last two need 20 or more stimuli that are a sample from a larger set.
    stimulus_groups : dict, Series or sequence, optional
        A label for each condition. Stimuli with one label, such as the frames of a film, are not
        taken as independent, and features get no credit for making them alike.
    prob : float
        The probability inside each equal-tailed interval.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern, so that G describes the patterns around their mean.
    seed : int or Generator
        The seed of the draws behind the intervals of the shares, and behind ``.posterior``.

    Returns
    -------
    Population
        With the ``.verdicts``, and the tables ``.signal``, ``.components``, ``.explained``,
        ``.differences``, ``.fractions``, ``.unique``, ``.effects`` and ``.groups``.

    References
    ----------
    Rouder et al. (2009), https://doi.org/10.3758/PBR.16.2.225

    Examples
    --------
    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = bp.simulate(model, [0.5, 0.2, 0], **design, n_subjects=12, seed=0)
    >>> bp.population(data, model).components.round(2)
                       mean  eti95_lower  eti95_upper  log_bf
    model component
    full  hand         0.54         0.50         0.59   19.81
          finger       0.22         0.19         0.24   18.01
          hand:finger  0.00        -0.02         0.02   -0.90
    """
    options = predictors, person, prob, run_effect, seed, interactions
    found, warnings, _ = infer(questions_of(data, models, options, over, stimulus_groups))
    for warning in warnings:
        warn(warning)
    return found


@one_blas_thread()
def reliability(
    data: Data, models: Models, *, prob: float = 0.95, run_effect: str = "fixed"
) -> pd.DataFrame:
    """Say how much of the differences between people is real, and not error of measurement.

    It is the correlation over people between odd and even runs, raised to that of all runs by the
    Spearman-Brown formula. No trait can correlate with a measure by more than the root of this.

    Parameters
    ----------
    data : sequence of Dataset
        The datasets of five or more people, each with four or more runs.
    models : model or sequence of models
        The hypotheses about G.
    prob : float
        The probability inside each interval.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern, so that G describes the patterns around their mean.

    Returns
    -------
    DataFrame
        Estimates by (measure, model, component). The measure "weight" also holds differences in
        the overall strength, such as a scanner's gain. "fraction" holds only those in geometry.

    Examples
    --------
    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 8, "run": sorted([*range(8)] * 4)}
    >>> data = bp.simulate(model, [0.5, 0.2, 0], **design, n_subjects=30, spread=0.5, seed=0)
    >>> bp.reliability(data, model).loc["weight", "full"]["mean"].round(1).tolist()[:2]
    [1.0, 0.9]
    """
    study, halves = Study.of(data), []
    person = person_codes(None, study)
    if person.max() < 4 or min(len(dataset.runs) for dataset in study.datasets) < 4:
        raise ValueError("A reliability takes five or more people, each with four or more runs.")
    for side in (0, 1):
        own = [d.select(runs=list(d.runs[side::2])) for d in study.datasets]
        found = questions_of(own, models, (None, None, prob, run_effect, 0)).measures
        assert found.geometry is not None
        values: dict[tuple, np.ndarray]
        values = {("weight", *m.key): m.estimated for m in found.quantities if m.kind == "weight"}
        values |= {("fraction", *key): x for key, x in found.geometry.fractions.items()}
        halves.append(pd.DataFrame(person_means(person) @ np.hstack(list(values.values()))))
    with np.errstate(all="ignore"):
        z, count = np.arctanh(halves[0].corrwith(halves[1])), (halves[0] * halves[1]).count()
        reach = ndtri((1 + prob) / 2) / np.sqrt(count - 3)
        r = np.tanh([z, z - reach, z + reach]).clip(0).T
    index = labelled_index(list(values), ["measure", "model", "component"])
    return pd.DataFrame(2 * r / (1 + r), index, ["mean", *interval_columns(prob)])


def questions_of(
    data: Data, models: Models, options: tuple, over: str = "subjects", groups: Any = None
) -> Asked:
    """Take each subject's whole G where that is small and measured. `options` are `Asked`'s."""
    check_choice("over", over, OVER)
    if groups is not None and over == "subjects":
        raise ValueError("stimulus_groups are for a claim about new stimuli. Pass over='both'.")
    chosen = as_models(models)
    (study := picked_for(data, chosen)).check_distinct()
    sums = [model for model in chosen if model.name not in free_models(chosen)]
    if over == "subjects":
        possible, size = not why_not_in_sets(study, sums), len(study.conditions)
        possible &= size >= FEWEST_STIMULI
        if not (possible and (size > MANY_CONDITIONS or any(map(_is_sparse, study.datasets)))):
            return Questions(study, chosen, *options)
    return StimulusQuestions(study, chosen, *options, over=over, groups=groups)


def _is_sparse(dataset: Dataset) -> bool:
    """Say whether more than a tenth of the conditions lie in a single run."""
    cells = np.unique(condition_codes(dataset) * len(dataset.runs) + dataset._run_codes)
    return (np.bincount(cells // len(dataset.runs)) == 1).mean() > 0.1


def infer(asked: Asked) -> tuple[Population, list[str], Answers]:
    """Return the result, those of its notes that deserve a warning, and the posteriors."""
    answers = Answers(asked, asked.measures)
    shares = np.full((len(asked.models), 1 + CHAINS * DRAWS), np.nan)
    if answers.has_shares[0]:
        shares = asked.share_draws()
    summary = share_summary(shares, asked.prob)[None]
    fields, warnings = answers.fields(summary, answers.shuffled(np.ones(1, dtype=bool)))
    fields |= answers.geometry_fields() | {"over": asked.over}
    draws = _labelled_draws(asked, answers, shares[:, 1:].T)
    return Population(**fields, draws=draws), warnings, answers


def _labelled_draws(asked: Asked, answers: Answers, shares: np.ndarray) -> xr.Dataset:
    """Leave out what is withheld, since ArviZ cannot summarise it."""
    measures, predictors, limit = answers.measures, asked.design.columns, answers.limit[..., 0]
    draws = answers.estimates.draws(CHAINS * DRAWS, asked.rng).clip(-limit, limit)
    names = np.array([f"{model}: {label}" for model, label in (m.key for m in measures)], object)
    known = np.isfinite(draws[0]) & (np.arange(len(measures)) > 0)
    is_r = np.array([m.kind == "r" for m in measures])
    weights, r = known[0] & ~is_r, known[0] & is_r
    effects, shared = known[1:].T, np.isfinite(shares[0])
    variables = {
        "signal": (draws[:, 0, 0], {}),
        "weight": (draws[:, 0, weights], {"component": names[weights]}),
        "r": (draws[:, 0, r], {"correlation": [measures[k].key[0] for k in np.flatnonzero(r)]}),
        "effect": (
            draws[:, 1:].mT[:, effects],
            {"contrast": [f"{names[k]}, {predictors[p]}" for k, p in np.argwhere(effects)]},
        ),
        "explained": (
            shares[:, shared],
            {"model": [m.name for m in compress(asked.models, shared)]},
        ),
    }
    chains = {"chain": np.arange(CHAINS), "draw": np.arange(DRAWS)}
    return xr.Dataset(
        {
            name: xr.DataArray(values.reshape(CHAINS, DRAWS, *values.shape[1:]), chains | coords)
            for name, (values, coords) in variables.items()
            if np.isfinite(values).any()
        }
    )
