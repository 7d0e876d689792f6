"""Regions side by side: whether they differ in the strength of their patterns, or in geometry."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import as_index, plain
from bayespcm.data.predictors import by_subject
from bayespcm.data.study import Study
from bayespcm.models.base import Models, as_models
from bayespcm.populations.answers import PopulationTables, labelled_index
from bayespcm.populations.people import (
    PRIOR_SCALE,
    Coefficients,
    TTest,
    person_means,
    t_log_bf,
)
from bayespcm.populations.population import Population, infer, questions_of
from bayespcm.populations.questions import Asked, Questions
from bayespcm.populations.verdicts import PRESENT, SOME_SIGNAL
from bayespcm.support.display import Summarised, Summary, Table, interval_columns
from bayespcm.support.messages import check_values, listed, recorded_seed, warn
from bayespcm.support.workers import one_blas_thread, run_tasks

_TABLES = (
    *("signal", "components", "explained", "differences", "effects", "groups", "weights"),
    *("sensitivity", "verdicts", "fractions", "unique", "identity", "geometry_effects"),
)
_DRAWS, _MOST_SHOWN = 2000, 12
STRENGTH = "", "signal"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RegionComparison(PopulationTables, Summarised):
    """The answers for the population in each region, and the differences between regions.

    Tables of pairs hold both orders, and a difference is that of ``region`` less ``other``.

    Attributes
    ----------
    signal, components, explained, differences, effects, groups, weights, sensitivity : DataFrame
        The tables of `population`, with ``region`` as their last index level.
    verdicts, fractions, unique, identity, geometry_effects : DataFrame
        The same. Each region is taken on its own there.
    overall : DataFrame
        The ``p`` of a test that all regions are alike, and the one ``furthest`` from the rest. It
        is by (question, model, component, predictor), for the questions "strength", "geometry" and
        "interaction". Read the pairs only where p is small.
    strength : DataFrame
        For each (region, other), the difference in signal variance before any prewhitening.
    geometry : DataFrame
        For each (model, component, region, other), the difference in that component's fraction of
        the signal, or in r, with a two-sided ``log_bf``. Strength, noise and size do not change it.
    interactions : DataFrame
        For each (model, component, predictor, region, other), the difference in that predictor's
        effect on the fraction.
    similarity : DataFrame
        For each (region, other), the cosine of their true G. Noise does not lower it, but can carry
        the estimate past 1.
    specific_similarity : DataFrame
        The same without what the identity explains, which makes any two regions alike.
    doubtful : tuple
        The (model, component, region) whose low Bayes factor does not show that they are absent.
    notes : tuple of str
        What the data cannot tell, in sentences.
    n_people : int
        The number of people who have any region.
    over, prob, run_effect, seed
        The options of the call.
    """

    fractions: pd.DataFrame
    unique: pd.DataFrame
    identity: pd.DataFrame
    geometry_effects: pd.DataFrame
    overall: pd.DataFrame
    strength: pd.DataFrame
    geometry: pd.DataFrame
    interactions: pd.DataFrame
    similarity: pd.DataFrame
    specific_similarity: pd.DataFrame
    over: str

    @property
    def regions(self) -> pd.Index:
        """The regions, in the order given."""
        return self.signal.index.get_level_values("region")

    def _summary(self) -> Summary:
        count, words = len(self.regions), self.verdicts["verdict"]
        present = (words == "present").to_numpy().reshape(-1, count).sum(axis=1)
        rows = words.index[::count].droplevel("region")
        parts: Summary = [
            f"{count} regions of {self.n_people} people, with {100 * self.prob:g}% intervals",
            Table(pd.DataFrame({"regions where present": present}, rows), "d"),
            "",
            "Are all regions alike?",
            Table(self.overall, ".3f", missing="-"),
        ]
        found = self.geometry[(self.geometry["log_bf"] > PRESENT) & (self.geometry["mean"] > 0)]
        differing = {
            key[1:3] for key, p in self.overall["p"].items() if key[0] == "geometry" and p <= 0.05
        }
        if len(found := found[np.array([key[:2] in differing for key in found.index], dtype=bool)]):
            shown = min(len(found), _MOST_SHOWN)
            title = f"Differences in geometry: the clearest {shown} of {len(found)}"
            parts += [
                "",
                title,
                Table(found.nlargest(_MOST_SHOWN, "log_bf"), specs={"log_bf": ".1f"}),
            ]
        if count <= _MOST_SHOWN / 2 and self.similarity["mean"].notna().any():
            first = np.less(*self.similarity.index.codes)
            parts += ["", "Similarity", Table(self.similarity[first], missing="-")]
        return [*parts, *(line for note in self.notes for line in ("", note))]


@one_blas_thread()
def compare_regions(
    data: Any,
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
    n_jobs: int | None = None,
) -> RegionComparison:
    """Say whether regions differ in what they represent, and not only in how strongly.

    Each region gets the answers of `population`. A weaker region has lower weights on everything,
    so regions are compared by their *geometry*: each component's fraction of that region's signal.
    People are paired over regions, which may share their noise.

    Parameters
    ----------
    data : dict, or sequence of dicts
        The datasets of each region, as ``{region: datasets}``; or what `io.read_regions` returns
        for each subject. Datasets of one name are one person's, and people may lack a region.
    models : model or sequence of models
        The hypotheses about G.
    predictors : dict or DataFrame, optional
        Groups, covariates or sessions, by subject name or in the order in which subjects first
        appear. Regions are crossed with them.
    interactions : sequence of str, optional
        Products of predictors to test as well, as ``["group:session"]``.
    person : sequence, Series or dict, optional
        The person that each subject's datasets belong to, if some were measured repeatedly.
    over : {"subjects", "conditions", "both"}
        What the conclusions extend to; see `population`.
    stimulus_groups : dict, Series or sequence, optional
        A label for each condition. Stimuli with one label are not taken as independent.
    prob : float
        The probability inside each equal-tailed interval.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern, so that G describes the patterns around their mean.
    seed : int or Generator
        Makes the random numbers repeatable.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. Default: 1, or what joblib is configured to.

    Returns
    -------
    RegionComparison
        With ``.overall``, ``.strength``, ``.geometry``, ``.similarity``, and the tables of
        `population` by region.

    Examples
    --------
    The second region has the same geometry at half the strength.

    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = {
    ...     name: bp.simulate(model, [0.5, 0.2, 0], **design, n_subjects=12, scale=scale, seed=k)
    ...     for k, (name, scale) in enumerate({"M1": 1, "S1": 0.5}.items())
    ... }
    >>> found = bp.compare_regions(data, model)
    >>> pair = found.strength.loc["M1", "S1"], found.geometry.loc["full", "hand", "M1", "S1"]
    >>> [bool(row["log_bf"] > 3) for row in pair]
    [True, False]
    """
    regions, chosen, rng = _by_region(data), as_models(models), np.random.default_rng(seed)
    everyone = Study.of({d.name: d for own in regions.values() for d in own}.values())
    kind = _OfAny if over == "conditions" else Asked
    asked = kind(everyone, chosen, predictors, person, prob, run_effect, rng, interactions)
    shared = seed if recorded_seed(seed) is not None else int(rng.integers(2**63))
    analyse = partial(analysed, asked, (predictors, interactions, over, stimulus_groups, shared))
    each = dict(
        zip(regions, run_tasks(analyse, list(regions.items()), n_jobs, "Regions"), strict=True)
    )
    found, warnings = compared(each, asked, over, recorded_seed(seed))
    for warning in warnings:
        warn(warning)
    return found


class _OfAny(Asked):
    fewest = 1


def _by_region(data: Any) -> dict[Hashable, list[Dataset]]:
    """Return each region's datasets, all with a name."""
    given, names = data, None
    if isinstance(data, Mapping) and data and all(isinstance(x, Mapping) for x in data.values()):
        raise TypeError(
            "A dict of dicts could be by region or by subject. Give {region: [datasets]}, or a "
            "list with a dict of regions for each subject."
        )
    if not isinstance(data, Mapping):
        subjects = list(data) if isinstance(data, Sequence | Iterator) else []
        if not subjects or not all(isinstance(each, Mapping) for each in subjects):
            raise TypeError(
                "Give the datasets by region, as {'V1': [...], 'V4': [...]}, or a list of what "
                "io.read_regions returns for each subject."
            )
        labels = dict.fromkeys(region for each in subjects for region in each)
        given = {r: [each[r] for each in subjects if r in each] for r in labels}
        names = {
            r: [f"subject_{s + 1}" for s, each in enumerate(subjects) if r in each] for r in labels
        }
    if len(given) < 2:
        raise ValueError("Comparing regions takes two or more. For one, call population.")
    found, studies = {}, {region: Study.of(own) for region, own in given.items()}
    uneven = len({len(study.names) for study in studies.values()}) > 1
    for region, study in studies.items():
        if uneven and names is None and any(d.name is None for d in study.datasets):
            raise ValueError(
                "The regions have different numbers of datasets, so their order cannot say whose "
                "they are. Name each person's datasets alike, with Dataset(name=...)."
            )
        own = study.names if names is None else names[region]
        found[plain(region)] = [
            _named(d, name) for d, name in zip(study.datasets, own, strict=True)
        ]
    return found


def _named(dataset: Dataset, name: Hashable) -> Dataset:
    if dataset.name is None:
        vars(dataset := copy(dataset))["name"] = name
    return dataset


class Region(NamedTuple):
    """What the comparison needs of one region."""

    tables: dict[str, Any]  # the fields of its `Population`
    warnings: list[str]
    keys: list[tuple]  # the strength, and then each fraction and r
    posterior: Coefficients  # of those; the influence has a row for each person of the study
    G: tuple[np.ndarray, np.ndarray] | None  # by person: flat G, and flat identity; 0 if lacking
    conditions: tuple


def analysed(
    everyone: Asked, options: tuple, region: tuple[Hashable, list[Dataset]]
) -> Region | str:
    """Analyse one region's people, or say why they are too few."""
    (predictors, interactions, over, groups, seed), (label, data) = options, region
    rows = everyone.study.index.get_indexer([dataset.name for dataset in data])
    people = np.array(list(dict.fromkeys(everyone.people[rows])))
    if len(people) < everyone.fewest:
        return "a single person has it"
    table = (
        None
        if everyone.design.empty
        else by_subject(predictors, everyone.study, "predictors").iloc[rows]
    )
    shared = everyone.people[rows].tolist(), everyone.prob, everyone.options["run_effect"], seed
    try:
        asked = questions_of(data, everyone.models, (table, *shared, interactions), over, groups)
    except ValueError as error:
        if len(rows) == len(everyone.people):
            raise type(error)(f"Region {label!r}: {error}") from None
        return str(error)
    if list(asked.design) != list(everyone.design):
        return "its people lack a level of a predictor"
    return region_of(asked, *infer(asked), people, everyone.count)


def region_of(
    asked: Asked,
    found: Population,
    warnings: list[str],
    answers: Any,
    people: np.ndarray,
    count: int,
) -> Region:
    """Collect it. `people` holds the place of the region's people among all."""
    geometry, is_r = asked.measures.geometry, [m.kind == "r" for m in answers.measures]
    assert geometry is not None
    own = (
        asked.regressed([geometry.strength]),
        answers.fractions(),
        [x[..., is_r] for x in answers.estimates],
    )
    posterior = Coefficients._make(np.concatenate(each, axis=-1) for each in zip(*own, strict=True))
    parts, rest = np.split(posterior.influence, [asked.count])
    G, place = None, np.eye(count)[:, people]
    if isinstance(asked, Questions):
        moments, means = asked.own.moments, place @ person_means(asked.people)
        i, j = np.triu_indices(moments.G.shape[-1])
        both = (
            moments.G[:, 0] / moments.total[..., None],
            moments.projector.matrices[moments.projector.of],
        )
        first, second = (means @ (x[:, i, j] * np.sqrt(2 - (i == j))) for x in both)
        G = first, second
    keys = [STRENGTH, *geometry.fractions, *(m.key for m in answers.measures if m.kind == "r")]
    influence = np.concatenate([np.tensordot(place, parts, 1), rest])
    tables = {name: getattr(found, name) for name in (*_TABLES, "doubtful", "notes")}
    return Region(
        tables, warnings, keys, posterior._replace(influence=influence), G, asked.study.conditions
    )


def compared(
    each: Mapping[Hashable, Region | str], everyone: Asked, over: str, seed: int | None
) -> tuple[RegionComparison, list[str]]:
    """Return the result, and those of its notes that deserve a warning."""
    regions = {label: own for label, own in each.items() if not isinstance(own, str)}
    lost = _said(
        {label: [f"It is left out: {own}."] for label, own in each.items() if isinstance(own, str)},
        len(each),
    )
    if len(regions) < 2:
        raise ValueError(f"Fewer than two regions can be analysed. {' '.join(lost)}")
    (label, first), labels = next(iter(regions.items())), as_index(list(regions), "region")
    if odd := [
        k
        for k, own in regions.items()
        if (own.conditions, own.keys) != (first.conditions, first.keys)
    ]:
        raise ValueError(
            f"Region {listed(odd)} has other conditions than region {label!r}, or cannot separate "
            "the same components. Keep the conditions that all have, with Dataset.select."
        )
    check_values(
        (len(first.keys), len(labels) ** 2, 4 * len(first.posterior.mean)),
        "The pairs of regions",
        "Take fewer regions.",
    )
    stacked = Coefficients._make(
        np.stack(x, axis=-1) for x in zip(*(own.posterior for own in regions.values()), strict=True)
    )
    columns, names, keys = (
        ["mean", *interval_columns(everyone.prob), "log_bf"],
        ["model", "component"],
        first.keys,
    )
    cells, predictors = _differences(stacked, everyone.prob), list(everyone.design)
    crossed = [(*key, predictor) for key in keys[1:] for predictor in predictors]
    similarities = _similarities([own.G for own in regions.values()], everyone.prob)
    weak = [
        k for k, own in regions.items() if not own.tables["signal"]["log_bf"].item() > SOME_SIGNAL
    ]
    warnings = [*lost, *_said({k: own.warnings for k, own in regions.items()}, len(regions))]
    notes = [*lost, *_said({k: own.tables["notes"] for k, own in regions.items()}, len(regions))]
    if weak:
        notes.append(
            f"Region {listed(weak)} shows no clear signal, so it has no geometry to compare."
        )
    if first.G is None:
        notes.append("Similarities need each subject's whole G, which many stimuli do not allow.")
    if len(labels) > _MOST_SHOWN / 2:
        notes.append(
            f"Of the {len(labels) * (len(labels) - 1) // 2} pairs of regions, about one in 300 "
            "gets a log Bayes factor above 3 by chance. The p in `overall` allows for their number."
        )
    settings: dict = everyone.options | {"seed": seed}
    return RegionComparison(
        **{
            name: _by_last_level([own.tables[name] for own in regions.values()], labels)
            for name in _TABLES
        },
        overall=_overall(stacked, keys, predictors, labels, everyone.rng),
        strength=_of_pairs(cells[0, :1], [()], [], labels, columns),
        geometry=_of_pairs(cells[0, 1:], keys[1:], names, labels, columns),
        interactions=_of_pairs(
            cells[1:, 1:].swapaxes(0, 1), crossed, [*names, "predictor"], labels, columns
        ),
        similarity=_of_pairs(similarities[:1], [()], [], labels, columns[:3]),
        specific_similarity=_of_pairs(similarities[1:], [()], [], labels, columns[:3]),
        doubtful=tuple((*key, k) for k, own in regions.items() for key in own.tables["doubtful"]),
        notes=tuple(notes),
        n_people=everyone.count,
        over=over,
        **settings,
    ), warnings


def _said(by_region: Mapping[Hashable, Sequence[str]], count: int) -> list[str]:
    """Say each thing once, after the regions that it is about unless that is all of them."""
    where: dict[str, list] = {}
    for label, texts in by_region.items():
        for text in texts:
            where.setdefault(text, []).append(label)
    return [f"Region {listed(own)}: " * (len(own) < count) + text for text, own in where.items()]


def _by_last_level(tables: list[pd.DataFrame], labels: pd.Index) -> pd.DataFrame:
    """Stack the regions' tables, with the region varying fastest."""
    rows = tables[0].index.append([table.index for table in tables[1:]])
    places = pd.factorize(rows)[0] if len(rows) else np.empty(0, int)
    regions, order = (
        np.repeat(range(len(labels)), list(map(len, tables))),
        np.argsort(places, kind="stable"),
    )
    codes, levels = zip(
        *(pd.factorize(rows.get_level_values(k)[order]) for k in range(rows.nlevels)), strict=True
    )
    index = pd.MultiIndex(
        [*levels, labels], [*codes, regions[order]], names=[*rows.names, "region"]
    )
    index = index if len(index) else index.remove_unused_levels()
    return pd.concat(tables, ignore_index=True).iloc[order].set_axis(index)


def _of_pairs(
    cells: np.ndarray, keys: list, names: list, labels: pd.Index, columns: list
) -> pd.DataFrame:
    """Label (..., n_regions, n_regions, n_columns) values, without each region's own."""
    pairs = np.nonzero(~np.eye(len(labels), dtype=bool))
    own = [pd.factorize(as_index([key[k] for key in keys], name)) for k, name in enumerate(names)]
    codes = [
        *(np.repeat(x, len(pairs[0])) for x, _ in own),
        *(np.tile(x, len(keys)) for x in pairs),
    ]
    index = pd.MultiIndex(
        [*(x for _, x in own), labels, labels], codes, names=[*names, "region", "other"]
    )
    index = index if keys else index.remove_unused_levels()
    return pd.DataFrame(cells[..., pairs[0], pairs[1], :].reshape(-1, len(columns)), index, columns)


def _differences(found: Coefficients, prob: float) -> np.ndarray:
    """Return the estimates and the log Bayes factor of each pair, along two axes of regions.

    Each person's part in the error of a difference is the difference of the two parts. So whatever
    regions share, in noise or in truth, cancels. With nobody lacking, this is the paired test.
    """
    parts = np.moveaxis(np.nan_to_num(found.influence), 0, -1)
    shared = parts @ parts.mT
    own = np.einsum("...ii->...i", shared)
    se = np.sqrt((own[..., :, None] + own[..., None, :] - 2 * shared).clip(0))
    dof, size = (np.minimum(x[..., :, None], x[..., None, :]) for x in (found.dof, found.size))
    test = TTest(found.mean[..., :, None] - found.mean[..., None, :], se, dof.round(1))
    log_bf = t_log_bf(
        np.abs(test.t).clip(None, 1e6), dof.round(1), size.round(1), PRIOR_SCALE, False
    )
    return np.stack([test.mean, *test._replace(dof=dof).interval(prob), log_bf], axis=-1)


def _overall(
    found: Coefficients, keys: list, predictors: list, labels: pd.Index, rng: np.random.Generator
) -> pd.DataFrame:
    """Test for each measure and predictor whether any region lies apart from the rest."""
    normal, rows = rng.normal(size=(_DRAWS, len(found.influence))), {}
    for k, predictor in enumerate(["", *predictors]):
        for h, key in list(enumerate(keys))[bool(k) :]:
            question = "interaction" if k else "geometry" if h else "strength"
            known = np.isfinite(found.mean[k, h] + found.se[k, h])
            p, furthest = np.nan, None
            if known.sum() > 1:
                own = (
                    found.mean[k, h, known],
                    found.influence[:, k, h, known],
                    found.dof[k, h, known],
                )
                p, place = _largest_gap(*own, normal)
                furthest = labels[known][place]
            rows[question, *key, predictor] = p, furthest
    index = labelled_index(list(rows), ["question", "model", "component", "predictor"])
    table = pd.DataFrame(list(rows.values()), index, ["p", "furthest"], dtype=object)
    return table.astype({"p": float})


def _largest_gap(
    mean: np.ndarray, parts: np.ndarray, dof: np.ndarray, normal: np.ndarray
) -> tuple[float, int]:
    """Return the p of the largest gap of a region from the mean of all, and that region."""
    gaps, parts = mean - mean.mean(), parts - parts.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(parts, axis=0).clip(1e-300)
    # The least p of the regions is set against that of normal errors with the same correlations.
    p = TTest(gaps, lengths, dof).p()
    null = 2 * ndtr(-np.abs(normal @ (parts / lengths)).max(axis=1))
    least = p.min()
    return float(np.clip((null <= least).mean(), least, least * len(p))), int(p.argmin())


def _similarities(each: list, prob: float) -> np.ndarray:
    """Return (2, n_regions, n_regions, 3) cosines, with and without the identity's part.

    Products of different people hold no noise, even if one person's regions share theirs. The
    intervals are from a jackknife over people.
    """
    found = np.full((2, len(each), len(each), 3), np.nan)
    if any(own is None for own in each) or len(each[0][0]) < 3:
        return found
    G, identity = (np.stack(x, axis=1) for x in zip(*each, strict=True))
    has, sizes = np.asarray(identity.any(axis=2), float), np.vecdot(identity, identity).clip(1e-300)
    pairs = _without_each(has[..., None])
    for own, y in zip(
        found, (G, G - (np.vecdot(G, identity) / sizes)[..., None] * identity), strict=True
    ):
        products = _without_each(y) / np.where(pairs > 0, pairs, np.nan)
        squares = np.einsum("pii->pi", products)
        clear = squares[0] > 2 * _jackknife(squares)
        lengths = np.sqrt(np.where(clear & (squares > 0), squares, np.nan))
        cosines = products / lengths[:, :, None] / lengths[:, None]
        test = TTest(cosines[0], _jackknife(cosines), np.minimum.outer(*[has.sum(axis=0)] * 2) - 1)
        own[:] = np.stack([test.mean, *test.interval(prob)], axis=-1)
    return found


def _without_each(y: np.ndarray) -> np.ndarray:
    """Sum the regions' products over pairs of people: of all, and then of all but each one."""
    own = y @ (y.sum(axis=0) - y).mT
    whole = own.sum(axis=0)
    return np.concatenate([whole[None], whole - own - own.mT])


def _jackknife(values: np.ndarray) -> np.ndarray:
    return values[1:].std(axis=0) * np.sqrt(len(values) - 2)
