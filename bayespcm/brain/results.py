"""Values at the centres of spheres, their images, and whether several subjects' can be pooled."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespcm.brain.meshes import Cortex
from bayespcm.data.geometry import pair_distances
from bayespcm.data.labels import positions
from bayespcm.data.study import Study
from bayespcm.inference.results import PerModel
from bayespcm.likelihood.options import Likelihood, lines_on
from bayespcm.models.base import formula_of, is_shared
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import listed

Image = Any  # a Nifti1Image, GiftiImage or Cifti2Image

# Scores with fewer distinct values, such as accuracies at a few centres, can agree by chance.
_DISTINCT = 5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OnGrid:
    """Tables with a row per centre.

    Attributes
    ----------
    centres : (n_centres, 3) int array
        Voxel indices. On a surface, the (n_centres,) numbers of vertices of `cortex`.
    shape : tuple
        The size of the grid.
    affine : (4, 4) array
        Takes voxel indices to mm.
    space : int
        The NIfTI code of the space that the affine leads to.
    settings : dict
        The options of the call.
    cortex : Cortex or None
        The mesh, for maps on a surface. `affine` and `space` then have no meaning.
    """

    centres: np.ndarray
    shape: tuple[int, ...]
    affine: np.ndarray
    space: int
    settings: dict[str, Any]
    cortex: Cortex | None = None

    @property
    def coordinates(self) -> np.ndarray:
        """Where the centres lie, as (n_centres, 3) values in mm."""
        if self.cortex is not None:
            return self.cortex.points[self.centres]
        return nib.affines.apply_affine(self.affine, self.centres)

    @property
    def likelihood(self) -> Likelihood | None:
        """The options of the likelihood, for maps of PCM."""
        return Likelihood.recorded_in(self.settings.get("searchlight", self.settings))

    @property
    def _places(self) -> np.ndarray:
        """The centres as flat indices, which increase."""
        return np.ravel_multi_index(tuple(np.atleast_2d(self.centres.T)), self.shape)

    def image(self, values: ArrayLike) -> Image:
        """Return a value per centre as an image: NaN elsewhere, or 0 for whole numbers.

        Maps on a surface are CIFTI if the data were, and otherwise GIFTI.
        """
        given = np.asarray(values)
        whole = given.dtype.kind in "biu"
        volume = np.zeros(self.shape, np.int32) if whole else np.full(self.shape, np.nan)
        volume.ravel()[self._places] = given
        if self.cortex is not None:
            name = getattr(values, "name", None)
            name = ": ".join(map(str, name)) if isinstance(name, tuple) else str(name or "map")
            return self.cortex.image(volume, name, 0 if whole else np.nan)
        image = nib.Nifti1Image(volume, self.affine)
        image.set_sform(self.affine, self.space)
        image.header.set_xyzt_units("mm")
        return image

    def images(self, table: pd.DataFrame) -> Mapping[Any, Image]:
        """Return a dict with an image for each column, built when it is asked for."""
        return PerModel(lambda name: self.image(table[name]), {name: (name,) for name in table})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Searchlight(OnGrid, Summarised):
    """One subject's maps. Images are NaN away from the centres, and at centres that failed.

    Attributes
    ----------
    scores : DataFrame
        Centre by model; `maps` holds the same as images.
    sizes : (n_centres,) int array
        The number of channels in each sphere or disc.
    params : dict of DataFrame
        Per model with weights, centre by weight. A family has the one entry "family", averaged
        over its members.
    inclusion_probability, inclusion_log_bf : DataFrame or None
        For a family, centre by component.
    converged : DataFrame or None
        Centre by model: whether the fit reached a maximum.
    components : DataFrame or None
        Centre by (model, component): the unbiased weights that `population` would give this subject
        there, which may be negative. The signal is ("", "signal"). `group_maps` infers from them.
    total : (n_centres,) array or None
        The second moment of signal and noise together, by which those weights are scaled for tests.
    shuffled : dict or None
        What `group_maps` needs to test each component against shuffled versions of itself. Its
        contents are not for other uses.
    hypotheses : dict or None
        The ``conditions``, and the ``matrices`` of each model. `group_maps` checks by them that a
        model's name means the same in every subject.
    failed : DataFrame
        The ``i``, ``j``, ``k`` or ``vertex``, and the ``reason``, of each centre that has no score.
    criterion : str
        What the scores are, in words.
    baseline : float or None
        The score of no effect, or None where scores are compared with a null model.
    """

    scores: pd.DataFrame
    sizes: np.ndarray
    failed: pd.DataFrame
    criterion: str
    baseline: float | None = None
    params: dict[Hashable, pd.DataFrame] = field(default_factory=dict)
    inclusion_probability: pd.DataFrame | None = None
    inclusion_log_bf: pd.DataFrame | None = None
    converged: pd.DataFrame | None = None
    components: pd.DataFrame | None = None
    total: np.ndarray | None = None
    shuffled: dict[str, Any] | None = None
    hypotheses: dict[str, Any] | None = None

    @property
    def maps(self) -> Mapping[Any, Image]:
        """The score of each model."""
        return self.images(self.scores)

    @property
    def size(self) -> Image:
        """The number of voxels or vertices in each sphere or disc."""
        return self.image(self.sizes)

    @property
    def weights(self) -> dict[Hashable, Mapping[Any, Image]]:
        """The map of each weight: ``weights[model][component]``."""
        return {model: self.images(table) for model, table in self.params.items()}

    @property
    def inclusion(self) -> Mapping[Any, Image]:
        """For a family, the posterior probability of each component."""
        if self.inclusion_probability is None:
            raise AttributeError("Inclusion maps need a Family as the models.")
        return self.images(self.inclusion_probability)

    def log_bf(self, null: str) -> Mapping[Any, Image]:
        """Return the maps less that of the null model. Only such differences compare voxels."""
        return self.images(self._against(null))

    def _against(self, null: str | None) -> pd.DataFrame:
        if null is None and self.baseline is not None:
            return self.scores - self.baseline
        if null not in self.scores.columns:
            raise ValueError(
                f"null={null!r} is not among the models. Choose from {listed(self.scores.columns)}."
            )
        return self.scores.drop(columns=null).sub(self.scores[null], axis=0)

    def _summary(self) -> Summary:
        unit = "voxels" if self.cortex is None else "channels"
        lines: Summary = [
            f"Searchlight: {self.criterion} for {listed(self.scores.columns)}",
            f"{len(self.centres)} centres, radius {self.settings['radius']:g} mm, "
            f"{self.sizes.min()} to {self.sizes.max()} {unit}",
            *lines_on(self.likelihood),
        ]
        if self.cortex is not None and self.cortex.offsets:
            lines.append(self.cortex._moved)
        scores = self.scores
        if self.baseline is None and scores.shape[1] > 1:
            lines.append(f"Scores relative to {scores.columns[0]!r}:")
            scores = scores.sub(scores.iloc[:, 0], axis=0)
        if self.baseline is not None or scores.shape[1] > 1:  # one model's density says nothing
            lines.append(Table(scores.agg(["min", "median", "max"]).T, max_rows=20))
        if len(self.failed):
            lines.append(f"FAILED: {len(self.failed)} centres; see .failed")
        if self.converged is not None and (
            count := (~self.converged.all(axis=1)).sum() - len(self.failed)
        ):
            lines.append(f"NOT CONVERGED: {count} centres; see .converged")
        return lines


def hypotheses_of(models: Mapping[Hashable, Any], study: Study) -> dict[str, Any]:
    """Return `Searchlight.hypotheses`, without models whose matrices are given by subject."""
    own = {n: formula_of(m, study).fingerprint for n, m in models.items() if is_shared(m)}
    matrices = {name: {h: G[0] for h, G in each.items()} for name, each in own.items() if each}
    return {"conditions": study.conditions, "matrices": matrices}


def check_alike(subjects: Sequence[Searchlight], rows: Sequence[np.ndarray]) -> None:
    """Refuse maps that were made in different ways, or that are copies at the given rows."""
    seen: dict[bytes, int] = {}
    firsts: dict[Any, int] = {}  # the first subject with each set of conditions
    for number, (subject, own) in enumerate(zip(subjects, rows, strict=True), 1):
        _check_options(subject, subjects[0], number)
        if subject.hypotheses:
            for other in firsts.values():
                _check_matrices(subject, subjects[other - 1], f"Subjects {other} and {number}")
            firsts.setdefault(subject.hypotheses["conditions"], number)
        scores = subject.scores[subjects[0].scores.columns].to_numpy(np.float32)[own]
        if subject.baseline is not None and len(np.unique(scores)) < _DISTINCT:
            continue
        if (other := seen.setdefault(scores.tobytes(), number)) != number:
            raise ValueError(
                f"Subjects {other} and {number} have the same maps. As two subjects, copies make "
                "noise look like signal. Give each searchlight once."
            )


def _check_options(subject: Searchlight, first: Searchlight, number: int) -> None:
    for name in sorted(subject.settings.keys() & first.settings.keys() - {"seed"}):
        own, usual = subject.settings[name], first.settings[name]
        # Noise is taken as constant in a subject whose design cannot show how it is coupled.
        if name == "noise_model" and {own, usual} == {"coupled", "constant"}:
            continue
        if not np.array_equal(own, usual):
            raise ValueError(
                f"Subject {number} has {name}={own!r}, but subject 1 has {name}={usual!r}. Their "
                "maps measure different things. Run them alike."
            )


def _check_matrices(subject: Searchlight, first: Searchlight, pair: str) -> None:
    own, usual = subject.hypotheses or {}, first.hypotheses or {}
    found = positions(own["conditions"], usual["conditions"])
    common = [(i, j) for i, j in enumerate(found) if j is not None]
    if not common and len(found) == len(usual["conditions"]):  # named in another way
        common = [(i, i) for i in range(len(found))]
    whole = len(common) == len(found) == len(usual["conditions"])
    for name in own["matrices"] if len(common) > 1 else ():
        if name not in usual["matrices"]:
            continue
        a, b = own["matrices"][name], usual["matrices"][name]
        rows, others = (np.ix_(side, side) for side in np.transpose(common))
        seen = [(a[h][rows], b[h][others]) for h in a if h in b]
        # Only distances are the same among some of the conditions, and RSA ignores their size.
        if not whole or subject.settings.get("run_effect") == "fixed" or subject.baseline == 0:
            seen = [(pair_distances(G), pair_distances(H)) for G, H in seen]
        if not whole or subject.baseline == 0:
            seen = [(G * np.abs(H).max(), H * np.abs(G).max()) for G, H in seen]
        differ = (np.abs(G - H).max() > 1e-5 * np.abs(H).max() + 1e-12 for G, H in seen)
        if (whole and a.keys() != b.keys()) or any(differ):
            raise ValueError(
                f"{pair} have different matrices under the name {name!r}. Give all the same model. "
                "If each subject is meant to have its own G, give it as a stack of one: "
                "Fixed(name, [G])."
            )
