"""Models whose G is a weighted sum of known matrices."""

from collections.abc import Hashable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from bayespcm.data.labels import Labels, plain
from bayespcm.messages import listed
from bayespcm.models.base import Model
from bayespcm.models.matrix import ModelMatrix


class WeightedSum(Model):
    """``G = Σ_h w_h G_h`` with weights ``w_h ≥ 0``."""

    _parts: dict[Hashable, ModelMatrix]

    @property
    def components(self) -> Labels:
        """The labels of the weights."""
        return tuple(self._parts)

    def matrices(self, conditions: Labels) -> np.ndarray:
        """Return the (n_components, n_conditions, n_conditions) matrices in that order."""
        return np.array([part.over(conditions) for part in self._parts.values()])


class Fixed(WeightedSum):
    """G is known up to a scale: ``G = w G_0``. With ``G_0 = 0`` nothing is left to fit.

    Parameters
    ----------
    name : str
        The model's label in results, and the label of its one weight.
    G : (n_conditions, n_conditions) array or DataFrame
        Symmetric and positive semidefinite. A DataFrame is matched to the conditions by label;
        a bare array follows the sorted conditions.
    """

    def __init__(self, name: str, G: ArrayLike) -> None:
        super().__init__(name)
        object.__setattr__(self, "_parts", {name: ModelMatrix.of(G, f"Model {name!r}")})

    @property
    def components(self) -> Labels:
        """The label of the one weight, or none if G is 0."""
        return (self.name,) if self._parts[self.name].values.any() else ()

    def matrices(self, conditions: Labels) -> np.ndarray:
        """Return G in the order of `conditions`, as a stack that is empty if G is 0."""
        return super().matrices(conditions)[: len(self.components)]


class Component(WeightedSum):
    """G is a sum of known matrices with unknown weights: ``G = Σ_h w_h G_h``, ``w_h ≥ 0``.

    Parameters
    ----------
    name : str
        The model's label in results.
    components : dict
        Maps each component's label to its matrix, given as for `Fixed`.
    """

    def __init__(self, name: str, components: Mapping[str, ArrayLike]) -> None:
        super().__init__(name)
        if not isinstance(components, Mapping) or not components:
            raise ValueError(
                f"Model {name!r}: the components must be a non-empty dict of labels and matrices, "
                "such as {'muscle': G_muscle, 'usage': G_usage}."
            )
        parts = {
            plain(label): ModelMatrix.of(G, f"Model {name!r}, component {label!r}")
            for label, G in components.items()
        }
        object.__setattr__(self, "_parts", parts)

    def __repr__(self) -> str:
        return f"Component(name={self.name!r}, components=[{listed(self.components)}])"
