"""Maps over subjects: tests of the mean effect, and random-effects model selection."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import special

from bayespcm.brain.images import Grid, check_same_grid
from bayespcm.brain.results import OnGrid, Searchlight
from bayespcm.comparison.group import sign_patterns
from bayespcm.comparison.random_effects import select
from bayespcm.data.checks import one_or_many
from bayespcm.messages import check_count, listed, recorded_seed, warn
from bayespcm.progress import with_progress

_CENTRES_AT_ONCE = 2000
# Of the quadrature. They give exceedance probabilities to about 0.001.
_NODES = 64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GroupMaps(OnGrid):
    """Group statistics at the centres where every subject has a score.

    Attributes
    ----------
    tables : dict of DataFrame
        Centre by model, for each of these; `maps` holds the same as images.

        - "mean", "t": the score less that of the null model or of chance, and its t statistic.
        - "p", "p_fwe": one-sided, by Student's t; and corrected for all centres of that model's
          map, by the largest t under random signs.
        - "frequency", "exceedance", "protected_exceedance": as in `random_effects`, for PCM scores.
    n_subjects : int
    criterion : str
    """

    tables: dict[str, pd.DataFrame]
    n_subjects: int
    criterion: str

    @property
    def maps(self) -> dict[str, Mapping[Any, nib.Nifti1Image]]:
        """The images: ``maps[statistic][model]``."""
        return {name: self.images(table) for name, table in self.tables.items()}

    def __repr__(self) -> str:
        counts = (self.tables["p_fwe"] < 0.05).sum().to_string(header=False)
        return (
            f"Group maps of the {self.criterion}: {self.n_subjects} subjects, {len(self.centres)} "
            f"centres\nCentres with a corrected p below 0.05:\n{counts}"
        )


def group_maps(
    results: Iterable[Searchlight],
    *,
    null: str | None = None,
    prior: Any = 1.0,
    permutations: int = 2000,
    seed: int | np.random.Generator | None = 0,
) -> GroupMaps:
    """Combine the searchlights of several subjects, which must share one grid.

    Parameters
    ----------
    results : sequence of Searchlight
    null : str, optional
        The model to measure from. PCM scores need it; RSA and decoding default to chance.
    prior : float, or one per model
        As in `random_effects`. All models compete, the null model too.
    permutations : int
        Random patterns of signs. If there are no more patterns than this, all are taken.
    seed : int or Generator, optional

    Returns
    -------
    GroupMaps
    """
    check_count("permutations", permutations)
    subjects = one_or_many(results, Searchlight, "results")
    first, (centres, rows) = subjects[0], _common_centres(subjects)
    own = [s._against(null).iloc[r] for s, r in zip(subjects, rows, strict=True)]
    effects, models = np.array([table[own[0].columns] for table in own]), own[0].columns
    signs = sign_patterns(len(subjects), permutations, np.random.default_rng(seed))
    tests = [_test(effects[:, :, m], signs) for m in range(len(models))]
    tables = {
        name: pd.DataFrame(
            np.array([test[k] for test in tests]).reshape(-1, len(centres)).T, columns=models
        )
        for k, name in enumerate(("mean", "t", "p", "p_fwe"))
    }
    if first.baseline is None:
        tables |= _selection(subjects, rows, prior)
    options = {
        "null": null,
        "prior": prior,
        "permutations": len(signs),
        "seed": recorded_seed(seed),
    }
    return GroupMaps(
        centres=centres,
        shape=first.shape,
        affine=first.affine,
        space=first.space,
        settings=options | {"searchlight": first.settings},
        tables=tables,
        n_subjects=len(subjects),
        criterion=first.criterion,
    )


def _selection(
    subjects: tuple[Searchlight, ...], rows: list, prior: Any
) -> dict[str, pd.DataFrame]:
    columns = subjects[0].scores.columns
    scores = np.stack([s.scores[columns].iloc[r] for s, r in zip(subjects, rows, strict=True)], 1)
    starts = with_progress(range(0, len(scores), _CENTRES_AT_ONCE), "Random effects")
    parts = [select(scores[i : i + _CENTRES_AT_ONCE], prior, _NODES) for i in starts]
    return {
        name: pd.DataFrame(np.vstack([part[name] for part in parts]), columns=columns)
        for name in ("frequency", "exceedance", "protected_exceedance")
    }


def _common_centres(subjects: tuple[Searchlight, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the centres at which all subjects have scores, and each one's rows for them."""
    if len(set(map(id, subjects))) < max(len(subjects), 2):
        raise ValueError("Group maps need the searchlights of two or more subjects, each once.")
    first, places = subjects[0], []
    grids = [Grid(s.shape, s.affine, f"subject {i}") for i, s in enumerate(subjects, 1)]
    for subject, grid in zip(subjects, grids, strict=True):
        check_same_grid(grid, grids[0])
        if subject.criterion != first.criterion or set(subject.scores) != set(first.scores):
            raise ValueError(
                f"{grid.name} has the {subject.criterion} of {listed(subject.scores)}, but subject "
                f"1 the {first.criterion} of {listed(first.scores)}. Run them alike."
            )
        places.append(np.ravel_multi_index(tuple(subject.centres.T), first.shape))
    scored = [p[np.isfinite(s.scores).all(axis=1)] for p, s in zip(places, subjects, strict=True)]
    union, counts = np.unique(np.concatenate(scored), return_counts=True)
    common = union[counts == len(subjects)]
    if not len(common):
        raise ValueError("No centre has a score in every subject. Check that the masks overlap.")
    if len(common) < len(union):
        warn(f"{len(union) - len(common)} of {len(union)} centres lack some subject; skipped.")
    centres = np.column_stack(np.unravel_index(common, first.shape))
    return centres, [np.searchsorted(own, common) for own in places]


def _test(effects: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Test (n_subjects, n_centres) effects. The sum of unit vectors orders centres as t does."""
    count, lengths = len(effects), np.linalg.norm(effects, axis=0)
    unit = effects / np.where(lengths > 0, lengths, 1)
    blocks = np.array_split(unit, -(-unit.shape[1] // _CENTRES_AT_ONCE), axis=1)
    largest, total = (
        np.sort(np.max([(signs @ block).max(axis=1) for block in blocks], 0)),
        unit.sum(0),
    )
    t = total * np.sqrt((count - 1) / np.maximum(count - total**2, 1e-300))
    corrected = 1 - np.searchsorted(largest, total - 1e-12) / len(largest)
    return effects.mean(axis=0), t, special.stdtr(count - 1, -t), corrected
