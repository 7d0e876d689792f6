"""Maps over subjects: the population's components, tests of the mean score, and model selection."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.brain.clusters import Neighbours, enhanced_test
from bayespcm.brain.images import Grid, check_same_grid
from bayespcm.brain.meshes import LEFT, RIGHT, Cortex, edges_of, vertex_areas
from bayespcm.brain.results import Image, OnGrid, Searchlight, check_alike
from bayespcm.data.checks import one_or_many
from bayespcm.data.labels import encode
from bayespcm.inference.comparison import select
from bayespcm.likelihood.options import lines_on
from bayespcm.populations.group import (
    check_permutations,
    corrected_p,
    sign_patterns,
)
from bayespcm.populations.people import TTest, person_means, person_weights, plain_means
from bayespcm.populations.shuffles import FEWEST, LEVEL, distinct, shuffled_p, with_shuffles
from bayespcm.populations.weights import tested_scale
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import listed, recorded_seed, warn
from bayespcm.support.workers import one_blas_thread, with_progress

_CENTRES_AT_ONCE = 2000
# Of the quadrature. They give exceedance probabilities to about 0.001.
_NODES = 64
_OF_SCORES = (
    "A model can score above the null model, or above chance, by picking up other structure that "
    "resembles it. Only the maps of a PCM searchlight's components are tested for that."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GroupMaps(OnGrid, Summarised):
    """Group statistics at the centres where every subject has a score.

    Attributes
    ----------
    tables : dict of DataFrame
        Centre by model, for each of these; `maps` holds the same as images.

        - "mean", "t": the score less that of the null model or of chance, and its t statistic.
        - "p", "p_fwe": one-sided, by Student's t; and corrected for all centres of that model's
          map, by the largest t under random signs.
        - "tfce", "p_tfce": that t after threshold-free cluster enhancement, and its corrected p.
        - "frequency", "exceedance", "protected_exceedance": as in `random_effects`, for PCM scores.
    components : dict of DataFrame
        For PCM, centre by (model, component); `component_maps` holds the same as images.

        - "mean", "log_bf": the weight and its log Bayes factor, as `population` gives them.
        - "p_fwe", "tfce", "p_tfce": as above, for the test that the weight is above 0. Where the
          component does not beat its shuffled versions, both p are raised to "p_shuffled". So a
          corrected p below 0.05 means that it is present.
        - "p_shuffled": the part of its shuffled versions that fit as well; NaN if it has no test.
    notes : tuple of str
        What the maps do not show, in sentences.
    n_subjects : int
        The number of people.
    criterion : str
        What the scores are, in words.
    """

    tables: dict[str, pd.DataFrame]
    n_subjects: int
    criterion: str
    components: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def maps(self) -> dict[str, Mapping[Any, Image]]:
        """The images: ``maps[statistic][model]``."""
        return {name: self.images(table) for name, table in self.tables.items()}

    @property
    def component_maps(self) -> dict[str, Mapping[Any, Image]]:
        """The images: ``component_maps[statistic][model, component]``."""
        return {name: self.images(table) for name, table in self.components.items()}

    def _summary(self) -> Summary:
        def counts(tables: dict[str, pd.DataFrame]) -> Table:
            keys = [key for key in ("p_fwe", "p_tfce") if key in tables]
            return Table(pd.DataFrame({key: (tables[key] < 0.05).sum() for key in keys}))

        return [
            f"Group maps of the {self.criterion}: {self.n_subjects} subjects, "
            f"{len(self.centres)} centres",
            *lines_on(self.likelihood),
            "Centres with a corrected p below 0.05:",
            *(counts(each) for each in (self.tables, self.components) if each),
            *self.notes,
        ]


@one_blas_thread()
def group_maps(
    results: Iterable[Searchlight],
    *,
    null: str | None = None,
    person: Sequence | None = None,
    prior: Any = 1.0,
    permutations: int = 2000,
    tfce: bool = True,
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
) -> GroupMaps:
    """Test the searchlight maps of several subjects, with a correction for the number of centres.

    The subjects must share one grid or mesh, the options of their searchlights, and the matrices of
    their models. Where each is meant to have its own G, give it as a stack of one:
    ``Fixed(name, [G])``.

    Parameters
    ----------
    results : sequence of Searchlight
        One per subject.
    null : str, optional
        The model to measure from. Several PCM models need it, and a single one has only maps of its
        components. RSA and decoding default to chance.
    person : sequence, optional
        Whose each searchlight is, if some are sessions of one person. Tests then take each
        person's mean, and model selection the sum of a person's scores.
    prior : float, or one per model
        The Dirichlet prior on how frequent each model is, the null model included; 1 is uniform.
    permutations : int
        How often the subjects' signs are flipped at random, for the correction. If there are no
        more ways to flip them than this, all are taken.
    tfce : bool
        Also test by threshold-free cluster enhancement, which takes most of the time.
    seed : int or Generator, optional
        Makes the random numbers repeatable.
    n_jobs : int, optional
        The number of workers for the enhancement, or -1 for all cores.

    Returns
    -------
    GroupMaps
        With the images ``.maps[statistic][model]``.

    References
    ----------
    Nichols & Holmes (2002), https://doi.org/10.1002/hbm.1058

    Smith & Nichols (2009), https://doi.org/10.1016/j.neuroimage.2008.03.061

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng, mask = np.random.default_rng(0), nib.Nifti1Image(np.ones((3, 3, 3)), np.eye(4))
    >>> options = {"condition": [1, 2, 3] * 2, "run": [1, 1, 1, 2, 2, 2], "mask": mask, "radius": 2}
    >>> subjects = [nib.Nifti1Image(rng.normal(size=(3, 3, 3, 6)), np.eye(4)) for _ in range(6)]
    >>> maps = [bp.searchlight_rsa(betas, {"pair": [0, 1, 1]}, **options) for betas in subjects]
    >>> bp.group_maps(maps).maps["p_tfce"]["pair"].to_filename("pair_p.nii.gz")
    """
    subjects = one_or_many(results, Searchlight, "results")
    people = np.arange(len(subjects)) if person is None else _people(person, len(subjects))
    means, count = person_means(people), int(people.max()) + 1
    check_permutations(permutations, count)
    first, (places, rows) = subjects[0], _common_centres(subjects)
    check_alike(subjects, rows)
    alone = first.baseline is None and first.scores.shape[1] == 1
    own = (
        []
        if alone and null is None
        else [s._against(null).iloc[r] for s, r in zip(subjects, rows, strict=True)]
    )
    signs = sign_patterns(count, permutations, np.random.default_rng(seed))
    test = partial(_test, signs, _neighbours(subjects, places) if tfce else None, n_jobs)
    tables = {}
    if not alone:
        effects = (means @ np.array([table[model] for table in own]) for model in own[0])
        tables = _tables([_of_scores(each, test) for each in effects], own[0].columns)
        tables |= _selection(subjects, rows, people, prior) if first.baseline is None else {}
    components, notes = _components(subjects, rows, people, test)
    if not components and alone:
        raise ValueError(
            "A single model has no other to be compared with, and these searchlights hold no "
            "components. Add a null model, or give runs in which the conditions repeat."
        )
    options = {
        "null": null,
        "prior": prior,
        "permutations": len(signs),
        "tfce": bool(tfce),
        "seed": recorded_seed(seed),
    }
    return GroupMaps(
        centres=first.centres[rows[0]],
        shape=first.shape,
        affine=first.affine,
        space=first.space,
        cortex=first.cortex,
        settings=options | {"searchlight": first.settings},
        tables=tables,
        components=components,
        notes=(*[_OF_SCORES] * bool(tables and "target" not in first.settings), *notes),
        n_subjects=count,
        criterion=first.criterion,
    )


def _people(person: Sequence, count: int) -> np.ndarray:
    if len(labels := list(person)) != count or len(set(labels)) < 2:
        raise ValueError(
            f"`person` has {len(labels)} labels of {len(set(labels))} people, for {count} "
            "searchlights. Give a label for each, of two or more people."
        )
    return encode(labels, count, "`person`")[1]


def _selection(
    subjects: tuple[Searchlight, ...], rows: list, people: np.ndarray, prior: Any
) -> dict[str, pd.DataFrame]:
    columns = subjects[0].scores.columns
    scores = np.stack([s.scores[columns].iloc[r] for s, r in zip(subjects, rows, strict=True)], 1)
    if people.max() + 1 < len(people):
        scores = np.eye(people.max() + 1)[people].T @ scores
    starts = with_progress(range(0, len(scores), _CENTRES_AT_ONCE), "Random effects")
    parts = [select(scores[i : i + _CENTRES_AT_ONCE], prior, _NODES) for i in starts]
    return {
        name: pd.DataFrame(np.vstack([part[name] for part in parts]), columns=columns)
        for name in ("frequency", "exceedance", "protected_exceedance")
    }


def _common_centres(subjects: tuple[Searchlight, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the flat centres at which all subjects have scores, and each one's rows for them."""
    if len(set(map(id, subjects))) < max(len(subjects), 2):
        raise ValueError("Group maps need the searchlights of two or more subjects, each once.")
    first, places = subjects[0], []
    grids = [Grid(s.shape, s.affine, f"subject {i}") for i, s in enumerate(subjects, 1)]
    for subject, grid in zip(subjects, grids, strict=True):
        _check_same_mesh(subject.cortex, first.cortex, grid.name)
        if first.cortex is None:
            check_same_grid(grid, grids[0])
        if subject.criterion != first.criterion or set(subject.scores) != set(first.scores):
            raise ValueError(
                f"{grid.name} has the {subject.criterion} of {listed(subject.scores)}, but subject "
                f"1 the {first.criterion} of {listed(first.scores)}. Run them alike."
            )
        places.append(subject._places)
    scored = [p[np.isfinite(s.scores).all(axis=1)] for p, s in zip(places, subjects, strict=True)]
    union, counts = np.unique(np.concatenate(scored), return_counts=True)
    common = union[counts == len(subjects)]
    if not len(common):
        raise ValueError("No centre has a score in every subject. Check that the masks overlap.")
    if len(common) < len(union):
        warn(f"{len(union) - len(common)} of {len(union)} centres lack some subject; skipped.")
    return common, [np.searchsorted(own, common) for own in places]


def _check_same_mesh(own: Cortex | None, first: Cortex | None, name: str) -> None:
    """The coordinates may differ, as those of people's own surfaces on a standard mesh do."""
    if own is None and first is None:
        return
    if own is None or first is None:
        raise ValueError(
            f"Of {name} and subject 1, only one has maps on a surface. Run them alike."
        )
    opposite = {(*own.hemispheres,), (*first.hemispheres,)} == {(LEFT,), (RIGHT,)}
    alike = np.array_equal(own.faces, first.faces)
    if opposite or own.points.shape != first.points.shape or not alike:
        raise ValueError(
            f"The meshes differ: {name} has {own}, and subject 1 {first}. Use one hemisphere of "
            "one standard mesh for all, such as fsaverage or fs_LR."
        )


def _neighbours(subjects: tuple[Searchlight, ...], places: np.ndarray) -> Neighbours:
    """Voxels touch by their faces and count as 1. Vertices touch by edges and count by area."""
    if meshes := [each.cortex for each in subjects if each.cortex is not None]:
        areas = np.mean([vertex_areas(each.points, each.faces)[places] for each in meshes], axis=0)
        return Neighbours.of(edges_of(meshes[0].faces), places, areas, root=False)
    shape = subjects[0].shape
    steps, indices = (shape[1] * shape[2], shape[2], 1), np.unravel_index(places, shape)
    pairs = [
        places[index + 1 < size] + np.array([[0], [step]])
        for index, size, step in zip(indices, shape, steps, strict=True)
    ]
    return Neighbours.of(np.hstack(pairs), places, np.ones(len(places)), root=True)


def _test(
    signs: np.ndarray, neighbours: Neighbours | None, n_jobs: int | None, values: np.ndarray
) -> dict[str, np.ndarray]:
    """Test whether (n_subjects, n_centres) values are above 0, corrected for all centres."""
    found = {"p_fwe": corrected_p(values, signs)}
    if neighbours is not None:
        found["tfce"], found["p_tfce"] = enhanced_test(values, signs, neighbours, n_jobs)
    return found


def _of_scores(effects: np.ndarray, test: Callable) -> dict[str, np.ndarray]:
    own = TTest.of(effects)
    return {"mean": own.mean, "t": own.t, "p": own.p(1)} | test(effects)


def _components(
    subjects: tuple[Searchlight, ...], rows: list, people: np.ndarray, test: Callable
) -> tuple[dict, list]:
    """Infer each component that all subjects have, as `population` does. Also return notes."""
    own = [(s.components, s.total, r) for s, r in zip(subjects, rows, strict=True)]
    known = [
        (table, total[r], r) for table, total, r in own if table is not None and total is not None
    ]
    if len(known) < len(subjects):
        return {}, []
    first, means, share = known[0][0].columns, person_means(people), person_weights(people)[:, None]
    keys = first[[all(key in table for table, *_ in known) for key in first]]
    totals = np.array([total for _, total, _ in known])
    scale, shuffled = (
        tested_scale(totals, people.max() + 1),
        _Shuffled(subjects, rows, totals / share),
    )
    tested: list[dict] = []
    found: list[dict] = []
    for key in keys:
        weights = np.array([table[key].to_numpy()[r] for table, _, r in known])
        log_bf, measured = (
            plain_means(weights / scale, people).log_bf_of(0),
            np.isfinite(weights),
        )
        mean = np.nansum(share * weights, axis=0) / np.maximum(
            (share * measured).sum(axis=0), 1e-300
        )
        # A null model of equal distances repeats the signal, and its test need not be repeated.
        same = (f for f in tested if np.allclose(f["log_bf"], log_bf, 0, 1e-7, equal_nan=True))
        maps = next(same, None) or test(means @ np.nan_to_num(weights / scale))
        tested.append(maps := maps | {"mean": mean, "log_bf": log_bf})
        corrected = [name for name in ("p_fwe", "p_tfce") if name in maps]
        has_signal = np.min([tested[0][name] for name in corrected], axis=0) < LEVEL
        p = shuffled.p(key, has_signal)
        maps = maps | {name: with_shuffles(maps[name], p) for name in corrected} | {"p_shuffled": p}
        found.append({name: np.where(np.isnan(log_bf), np.nan, x) for name, x in maps.items()})
    return _tables(found, keys), shuffled.notes()


class _Shuffled:
    """The shuffle test at every centre, from what the subjects' searchlights have kept."""

    def __init__(self, subjects: tuple[Searchlight, ...], rows: list, totals: np.ndarray) -> None:
        self._own, self._rows, self._totals = [s.shuffled or {} for s in subjects], rows, totals
        self._untested: list[str] = []
        self._fault = ""
        if not all(self._own):
            self._fault = "some searchlights come from an earlier release. Run them again"
        elif len({own["conditions"] for own in self._own}) > 1 and self._own[0]["marks"]:
            self._fault = "the subjects differ in their conditions. Keep those that all have"

    def p(self, key: tuple, has_signal: np.ndarray) -> np.ndarray:
        """Return a component's p at each centre, which is NaN if it has no test."""
        if self._fault or not all(key in own["readouts"] for own in self._own):
            if not self._fault and key in self._own[0]["marks"]:
                self._untested.append(key[1])
            return np.full(len(has_signal), np.nan)
        kept = distinct(np.sum([own["marks"][key] for own in self._own], axis=0))
        products = np.zeros((len(kept), len(has_signal)), np.float32)
        for own, rows, total in zip(self._own, self._rows, self._totals, strict=True):
            relative = np.nan_to_num(own["values"][rows] / total[:, None]).astype(np.float32)
            products += own["readouts"][key][kept].astype(np.float32) @ relative.T
        return shuffled_p(products, has_signal)

    def notes(self) -> list[str]:
        """Say which components had no test. What the user can mend is also a warning."""
        risk = "other structure that resembles a component can pass for it"
        if self._fault:
            warn(note := f"There is no shuffle test, so {risk}. That is because {self._fault}.")
            return [note]
        return [
            f"The conditions of {listed(dict.fromkeys(self._untested))} allow fewer than {FEWEST} "
            f"distinct shuffles, too few for a shuffle test. So {risk}."
        ] * bool(self._untested)


def _tables(maps: list[dict[str, np.ndarray]], columns: pd.Index) -> dict[str, pd.DataFrame]:
    return {
        name: pd.DataFrame(np.column_stack([each[name] for each in maps]), columns=columns)
        for name in maps[0]
    }
