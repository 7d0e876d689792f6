"""What holds in the population: signal, components, the models' shares, and effects on them."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.bayes.tables import interval_columns
from bayespcm.comparison.people import PRIOR_SCALE, Coefficients, over_people, t_log_bf
from bayespcm.comparison.shares import Shares
from bayespcm.comparison.weights import EACH, Quantity, SubjectMoments, measures_of
from bayespcm.data.labels import as_index
from bayespcm.data.predictors import person_codes, predictor_table
from bayespcm.data.study import RUN_EFFECTS, Data, Study
from bayespcm.messages import check_choice, check_probability, listed, recorded_seed, warn
from bayespcm.models.base import Model, Models, as_models
from bayespcm.threads import one_blas_thread

# Log Bayes factors of strong evidence for (20 to 1), and of moderate evidence against (3 to 1).
PRESENT, ABSENT = 3.0, -1.1
# With fewer people, even agreement among all of them would often come about by chance.
FEW_PEOPLE = 5
_CHAINS, _DRAWS = 4, 1000
_FACTORS = (0.5, 1.0, 2.0)

_UNMEASURED = (
    "the weight of {} is withheld. In this design it is exactly collinear with other components, "
    "or is removed with the runs' means. Merge or remove such components."
)
_COLLINEAR = (
    "the data cannot separate {} from the other components, because they are too collinear. A low "
    "Bayes factor is then no evidence of absence. Conditions that tell them apart would help."
)
_NEGATIVE = (
    "the weight of {} is clearly negative, which a true variance cannot be. So the model lacks "
    "structure that the data have, and this is no evidence of absence. Add the missing components."
)
_NO_R = "{} is withheld, because the data do not show signal in both sets."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Population:
    """The answers for the population from which the people were drawn.

    The first five tables have the columns ``mean``, ``eti95_lower`` and ``eti95_upper`` (named
    after `prob`). What the data cannot tell is NaN, and `notes` says why.

    Attributes
    ----------
    signal : DataFrame
        The variance between the conditions' true patterns, with the ``log_bf`` that there is any.
    components : DataFrame
        Each (model, component)'s weight, with the ``log_bf`` that it is above 0.
    explained : DataFrame
        Each model's share of the reliable G. It is unbiased, so noise can carry it past 0 or 1.
    differences : DataFrame
        For each (model, other), the share of the first less that of the second.
    effects : DataFrame
        For each (model, component, predictor), the change per unit, with a two-sided ``log_bf``.
    weights : DataFrame
        Subject by (model, component). They are unbiased, so they can be negative.
    sensitivity : DataFrame
        Every log Bayes factor, with the prior half as wide, as it is, and twice as wide.
    doubtful : tuple
        The (model, component) pairs whose low Bayes factor does not show that they are absent.
    notes : tuple of str
        What the data cannot tell, in sentences.
    draws : xarray.Dataset
        The draws behind `posterior`.
    n_people : int
    prob : float
    run_effect : str
    seed : int or None
    """

    signal: pd.DataFrame
    components: pd.DataFrame
    explained: pd.DataFrame
    differences: pd.DataFrame
    effects: pd.DataFrame
    weights: pd.DataFrame
    sensitivity: pd.DataFrame
    doubtful: tuple[tuple[str, Hashable], ...]
    notes: tuple[str, ...]
    draws: xr.Dataset
    n_people: int
    prob: float
    run_effect: str
    seed: int | None

    @property
    def posterior(self) -> Any:
        """Draws of ``signal``, ``weight``, ``r``, ``effect`` and ``explained``, for ArviZ."""
        from bayespcm.bayes.compat import from_groups

        return from_groups({"posterior": self.draws})

    def __repr__(self) -> str:
        parts = [f"Population of {self.n_people} people, with {100 * self.prob:g}% intervals"]
        for title in ("signal", "components", "effects", "explained"):
            if (table := getattr(self, title)).isna().all(axis=None):
                continue
            if "log_bf" in table:
                pairs = table["log_bf"].items()
                judged = [verdict(x, key[:2] in self.doubtful) for key, x in pairs]
                table = table.assign(verdict=judged)
            formats = {"log_bf": "{:.1f}".format}
            text = table.to_string(float_format="{:.3g}".format, formatters=formats, max_rows=40)
            parts.append(text if title == "signal" else f"{title.capitalize()}\n{text}")
        return "\n\n".join([*parts, *self.notes])


def verdict(log_bf: float, doubtful: bool = False) -> str:
    """Put a log Bayes factor into a word."""
    if log_bf > PRESENT:
        return "present"
    return "absent" if log_bf < ABSENT and not doubtful else "undecided"


def population(
    data: Data,
    models: Models,
    *,
    predictors: Any = None,
    person: Any = None,
    prob: float = 0.95,
    run_effect: str = "fixed",
    seed: int | np.random.Generator | None = 0,
) -> Population:
    """Say whether a population has signal, which components it has, and what each model explains.

    Each subject's crossvalidated G is regressed on a model's components, and the weights are taken
    as normal over people. That needs no model of the noise: only that runs and people are
    independent. The identity joins each model as the component ``each``, unless the model spans
    it, so that a component gets no credit for conditions that merely differ.

    Intervals have flat priors. Bayes factors put a Cauchy prior of scale 0.71 on the mean in
    standard deviations over people (Rouder et al., 2009). A log Bayes factor above 3 is strong
    evidence for, and one below −1.1 moderate evidence against.

    Parameters
    ----------
    data : sequence of Dataset
        From two or more people.
    models : Model or sequence of Model
        Fixed and component models get weights, and correlation models their r. All get a share.
    predictors : dict or DataFrame, optional
        Groups, covariates or sessions, with a value per dataset: in the order of the data, or
        indexed by subject name. Text is compared with its first level in sorted order.
    person : sequence, Series or dict, optional
        Whose each dataset is. Datasets of one person are repeated measures.
    prob : float
        The mass of the equal-tailed intervals.
    run_effect : {"fixed", "random", "none"}
        As for `crossvalidated_G`.
    seed : int or Generator
        For the intervals of the shares, and for `posterior`.

    Returns
    -------
    Population

    Examples
    --------
    >>> import bayespcm as bp
    >>> terms = bp.factorial({"hand": list("LLLRRR"), "finger": [1, 2, 3, 1, 2, 3]})
    >>> model = bp.Component("full", terms)
    >>> design = {"condition": list(range(6)) * 8, "run": sorted(list(range(8)) * 6)}
    >>> data = bp.simulate(model, [0.3, 0.3, 0], **design, n_channels=100, n_subjects=12, seed=1)
    >>> (bp.population(data, model).components["log_bf"] > 3).tolist()
    [True, True, False]
    """
    found, warnings = infer(data, models, predictors, person, prob, run_effect, seed)
    for warning in warnings:
        warn(warning)
    return found


@one_blas_thread()
def infer(
    data: Data,
    models: Models,
    predictors: Any,
    person: Any,
    prob: float,
    run_effect: str,
    seed: Any,
) -> tuple[Population, list[str]]:
    """Return the result, and those of its notes that deserve a warning."""
    check_probability("prob", prob)
    check_choice("run_effect", run_effect, RUN_EFFECTS)
    study, chosen, rng = Study.of(data), as_models(models), np.random.default_rng(seed)
    people, design = person_codes(person, study), predictor_table(predictors, study)
    count = _count_people(people, design)
    moments = SubjectMoments(study, run_effect)
    measures = measures_of(chosen, moments, people)
    estimates, tests = (
        over_people(np.column_stack(columns), design.to_numpy(), people)
        for columns in ([m.estimated for m in measures], [m.tested for m in measures])
    )
    # Effects are tested in the data's units, since the total changes with every other component.
    log_bf = np.stack(
        [
            np.r_[tests.log_bf(s)[:1], estimates.log_bf(s)[1:]]
            for s in np.multiply(_FACTORS, PRIOR_SCALE)
        ],
        axis=-1,
    )
    bounded = (
        np.array([m.is_correlation for m in measures]) & (np.arange(len(log_bf)) == 0)[:, None]
    )
    limit, (lower, upper) = np.where(bounded, 1, np.inf), estimates.interval(prob)
    cells = np.dstack([*np.clip([estimates.mean, lower, upper], -limit, limit), log_bf[..., 1]])
    draws = estimates.draws(_CHAINS * _DRAWS, rng).clip(-limit, limit)

    keys = [m.key for m in measures[1:]]
    pairs = _index(keys, ["model", "component"])
    triples = _index([(*k, p) for k in keys for p in design], ["model", "component", "predictor"])
    columns = ["mean", *interval_columns(prob), "log_bf"]
    has_signal = log_bf[0, 0, 1] > 1
    shares = _shares(chosen, moments, people, rng, has_signal and count > 2)
    notes = [
        *_on_people(count, tests),
        *_on_components(measures, tests, upper[0], has_signal),
        *_on_shares(count, shares),
    ]
    result = Population(
        signal=pd.DataFrame(cells[0, :1], pd.Index(["signal"]), columns),
        components=pd.DataFrame(cells[0, 1:], pairs, columns),
        effects=pd.DataFrame(cells[1:, 1:].swapaxes(0, 1).reshape(-1, 4), triples, columns),
        **_share_tables(shares, [model.name for model in chosen], prob),
        weights=pd.DataFrame(np.column_stack([m.own for m in measures])[:, 1:], study.index, pairs),
        sensitivity=_sensitivity(log_bf, keys, design.columns),
        doubtful=tuple(key for note in notes for key in note.about),
        notes=tuple(note.text for note in notes),
        draws=_labelled_draws(draws, shares[:, 1:].T, measures, design.columns, chosen),
        n_people=count,
        prob=prob,
        run_effect=run_effect,
        seed=recorded_seed(seed),
    )
    return result, [note.text for note in notes if note.grave]


def _count_people(people: np.ndarray, design: pd.DataFrame) -> int:
    if (count := int(people.max()) + 1) < 2:
        raise ValueError(
            "A population needs data from at least two people. For one, compare models with "
            "bayespcm.evidence, or judge components with Family.inclusion."
        )
    probe = over_people(np.zeros((len(people), 1)), design.to_numpy(), people)
    if np.isnan(probe.se).any():
        raise ValueError(
            f"The predictors {listed(design.columns)} leave nothing from which to measure how "
            f"the {count} people vary. Remove a predictor, or add people."
        )
    return count


def _shares(
    models: Sequence[Model], moments: SubjectMoments, people: np.ndarray, rng: Any, possible: bool
) -> np.ndarray:
    """Return each model's share and then its draws, or NaN if there is nothing to share."""
    if possible and (shares := Shares(moments, people, _CHAINS * _DRAWS, rng)).is_reliable:
        return np.array([shares.of(model) for model in models])
    return np.full((len(models), 1 + _CHAINS * _DRAWS), np.nan)


def _share_tables(shares: np.ndarray, names: list[str], prob: float) -> dict[str, Any]:
    def summary(rows: np.ndarray) -> np.ndarray:
        return np.c_[rows[:, 0], np.quantile(rows[:, 1:], [(1 - prob) / 2, (1 + prob) / 2], 1).T]

    columns = ["mean", *interval_columns(prob)]
    gaps = [summary((row - np.delete(shares, k, axis=0)).round(12)) for k, row in enumerate(shares)]
    pairs = _index([(a, b) for a in names for b in names if a != b], ["model", "other"])
    return {
        "explained": pd.DataFrame(summary(shares), pd.Index(names, name="model"), columns),
        "differences": pd.DataFrame(np.vstack(gaps), pairs, columns),
    }


def _sensitivity(log_bf: np.ndarray, keys: list[tuple], predictors: pd.Index) -> pd.DataFrame:
    rows = [("signal", "", "", ""), *(("component", *key, "") for key in keys)]
    rows += [("effect", *key, predictor) for key in keys for predictor in predictors]
    values = np.r_[log_bf[0], log_bf[1:, 1:].swapaxes(0, 1).reshape(-1, len(_FACTORS))]
    index = _index(rows, ["question", "model", "component", "predictor"])
    return pd.DataFrame(values, index, pd.Index(_FACTORS, name="factor"))


def _labelled_draws(
    draws: np.ndarray,
    shares: np.ndarray,
    measures: list[Quantity],
    predictors: pd.Index,
    models: Sequence[Model],
) -> xr.Dataset:
    """Leave out what is withheld, since ArviZ cannot summarise it."""
    names = np.array([f"{model}: {label}" for model, label in (m.key for m in measures)], object)
    known = np.isfinite(draws[0]) & (np.arange(len(measures)) > 0)
    is_r = np.array([m.is_correlation for m in measures])
    weights, r = known[0] & ~is_r, known[0] & is_r
    effects = known[1:].T
    variables = {
        "signal": (draws[:, 0, 0], {}),
        "weight": (draws[:, 0, weights], {"component": names[weights]}),
        "r": (draws[:, 0, r], {"correlation": [measures[k].key[0] for k in np.flatnonzero(r)]}),
        "effect": (
            draws[:, 1:].mT[:, effects],
            {"contrast": [f"{names[k]}, {predictors[p]}" for k, p in np.argwhere(effects)]},
        ),
        "explained": (shares, {"model": [model.name for model in models]}),
    }
    chains = {"chain": np.arange(_CHAINS), "draw": np.arange(_DRAWS)}
    return xr.Dataset(
        {
            name: xr.DataArray(values.reshape(_CHAINS, _DRAWS, *values.shape[1:]), chains | coords)
            for name, (values, coords) in variables.items()
            if np.isfinite(values).any()
        }
    )


class _Note(NamedTuple):
    """Something that the data cannot tell. Grave ones are also warnings."""

    text: str
    grave: bool = True
    about: tuple = ()  # the components that it keeps from being called absent


def _on_people(count: int, tests: Coefficients) -> Iterator[_Note]:
    at_zero = t_log_bf(np.zeros(1), tests.dof[0, :1], tests.size[0, :1], PRIOR_SCALE, True).item()
    if count < FEW_PEOPLE:
        yield _Note(
            f"{count} people are too few for strong evidence about a population, unless they "
            "agree almost exactly. Add people, or report each subject's own evidence."
        )
    elif at_zero > ABSENT:
        yield _Note(
            f"{count} people are too few to show reliably that something is absent: an estimate "
            f"of exactly 0 gets a log Bayes factor of only {at_zero:.2f}.",
            grave=False,
        )


def _on_components(
    measures: list[Quantity], tests: Coefficients, upper: np.ndarray, has_signal: bool
) -> Iterator[_Note]:
    above, below = tests.log_bf()[0], tests._replace(mean=-tests.mean).log_bf()[0]
    causes: dict[tuple[str, str, bool], list] = defaultdict(list)
    for k, measure in enumerate(measures[1:], start=1):
        model, label = measure.key
        # Collinearity matters if half of what the component explains alone could go unseen.
        hidden = has_signal and measure.inflation > 5 and upper[k] > measure.alone / 2
        if np.isnan(upper[k]):
            causes[model, _NO_R if measure.is_correlation else _UNMEASURED, True].append(label)
        elif measure.is_correlation:
            continue
        elif below[k] > PRESENT and label != EACH:
            causes[model, _NEGATIVE, False].append(label)
        elif above[k] < 1 and (hidden or measure.inflation > 50):
            causes[model, _COLLINEAR, measure.inflation > 50].append(label)
    for (model, text, grave), labels in causes.items():
        about = tuple((model, label) for label in labels)
        yield _Note(f"Model {model!r}: {text.format(listed(labels))}", grave, about)


def _on_shares(count: int, shares: np.ndarray) -> Iterator[_Note]:
    if np.isnan(shares).all():
        cause = (
            "the data show no signal that people share" if count > 2 else "they need three people"
        )
        yield _Note(f"The models' shares are withheld, because {cause}.")


def _index(rows: list[tuple], names: list[str]) -> pd.MultiIndex:
    """Number labels as they appear, so that pandas finds rows by their first levels."""
    found = [pd.factorize(as_index([row[k] for row in rows], name)) for k, name in enumerate(names)]
    return pd.MultiIndex([level for _, level in found], [codes for codes, _ in found], names=names)
