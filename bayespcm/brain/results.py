"""Values at the centres of spheres, and the images made from them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespcm.fitting.results import PerModel
from bayespcm.messages import listed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OnGrid:
    """Tables with a row per centre.

    Attributes
    ----------
    centres : (n_centres, 3) int array
        Voxel indices.
    shape : tuple
    affine : (4, 4) array
    space : int
        The NIfTI code of the space that the affine leads to.
    settings : dict
    """

    centres: np.ndarray
    shape: tuple[int, ...]
    affine: np.ndarray
    space: int
    settings: dict[str, Any]

    def image(self, values: ArrayLike) -> nib.Nifti1Image:
        """Return a value per centre as an image: NaN elsewhere, or 0 for whole numbers."""
        given = np.asarray(values)
        whole = given.dtype.kind in "biu"
        volume = np.zeros(self.shape, np.int32) if whole else np.full(self.shape, np.nan)
        volume[tuple(self.centres.T)] = given
        image = nib.Nifti1Image(volume, self.affine)
        image.set_sform(self.affine, self.space)
        image.header.set_xyzt_units("mm")
        return image

    def images(self, table: pd.DataFrame) -> Mapping[Any, nib.Nifti1Image]:
        """Return a dict with an image for each column, built when it is asked for."""
        return PerModel(lambda name: self.image(table[name]), {name: (name,) for name in table})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Searchlight(OnGrid):
    """One subject's maps. Images are NaN away from the centres, and at centres that failed.

    Attributes
    ----------
    scores : DataFrame
        Centre by model; `maps` holds the same as images.
    sizes : (n_centres,) int array
    params : dict of DataFrame
        Per model with weights, centre by weight. A family has the one entry "family", averaged
        over its members.
    inclusion_probability, inclusion_log_bf : DataFrame or None
        For a family, centre by component.
    converged : DataFrame or None
    failed : DataFrame
        The ``i``, ``j``, ``k`` and ``reason`` of each centre that has no score.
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

    @property
    def maps(self) -> Mapping[Any, nib.Nifti1Image]:
        """The score of each model."""
        return self.images(self.scores)

    @property
    def size(self) -> nib.Nifti1Image:
        """The number of voxels in each sphere."""
        return self.image(self.sizes)

    @property
    def weights(self) -> dict[Hashable, Mapping[Any, nib.Nifti1Image]]:
        """The map of each weight: ``weights[model][component]``."""
        return {model: self.images(table) for model, table in self.params.items()}

    @property
    def inclusion(self) -> Mapping[Any, nib.Nifti1Image]:
        """For a family, the posterior probability of each component."""
        if self.inclusion_probability is None:
            raise AttributeError("Inclusion maps need a Family as the models.")
        return self.images(self.inclusion_probability)

    def log_bf(self, null: str) -> Mapping[Any, nib.Nifti1Image]:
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

    def __repr__(self) -> str:
        lines = [
            f"Searchlight: {self.criterion} for {listed(self.scores.columns)}",
            f"{len(self.centres)} centres, radius {self.settings['radius']:g} mm, "
            f"{self.sizes.min()} to {self.sizes.max()} voxels",
        ]
        if len(self.failed):
            lines.append(f"FAILED: {len(self.failed)} centres; see .failed")
        if self.converged is not None and (
            count := (~self.converged.all(axis=1)).sum() - len(self.failed)
        ):
            lines.append(f"NOT CONVERGED: {count} centres; see .converged")
        return "\n".join(lines)
