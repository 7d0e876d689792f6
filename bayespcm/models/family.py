"""Every combination of a set of components."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.checks import check_unique
from bayespcm.data.labels import Labels, as_index
from bayespcm.messages import listed
from bayespcm.models.base import Model, labelled_parts
from bayespcm.models.component import WeightedSum
from bayespcm.models.inclusion import Inclusion, inclusion
from bayespcm.models.matrix import Part

_MOST_COMPONENTS = 16


class Family(Sequence):
    """All 2^k component models that k components allow. Pass it wherever models are taken.

    A member is named after its components, as in "muscle+usage". The one with none is "null", or
    "base" if there are base components. Members can be looked up by position or by name.

    Parameters
    ----------
    components : dict
        Maps up to 16 labels to their (n_conditions, n_conditions) matrices.
    base : dict or matrix, optional
        Components that every member has.

    Attributes
    ----------
    components : tuple
        The labels of the components that vary.
    membership : DataFrame
        Model by component: true where the model has it.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import bayespcm as bp
    >>> family = bp.Family(bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = bp.simulate(family["hand+finger"], [0.5, 0.2], **design, seed=0)
    >>> family.inclusion(bp.evidence(data, family)).probability.round(1)
    component  hand  finger  hand:finger
    subject
    subject_1   1.0     1.0          0.3
    """

    def __init__(self, components: Mapping[Any, Any], *, base: Any = None) -> None:
        varied = labelled_parts("family", components, "{'muscle': G_muscle, 'usage': G_usage}")
        if len(varied) > _MOST_COMPONENTS:
            raise ValueError(
                f"A family of {len(varied)} components has {2 ** len(varied):,} models; the limit "
                f"is {_MOST_COMPONENTS} components. Merge some, or move them to `base`."
            )
        fixed = {} if base is None else dict(base) if isinstance(base, Mapping) else {"base": base}
        check_unique([*fixed, *varied], "components in the family")
        parts = {h: Part.of(G, f"Family, component {h!r}") for h, G in (fixed | varied).items()}
        self._full, self._base = WeightedSum("family", parts), tuple(fixed)
        self._components: Labels = tuple(varied)
        has = (np.arange(2 ** len(varied))[:, None] >> np.arange(len(varied)) & 1).astype(bool)
        self._has = has[np.argsort(has.sum(axis=1), kind="stable")]
        names = ["+".join(map(str, self._chosen(row))) for row in self._has]
        names[0] = "base" if fixed else "null"
        check_unique(names, "model names in the family")
        self._names = pd.Index(names, name="model")

    @property
    def components(self) -> Labels:
        """The labels of the components that vary."""
        return self._components

    @property
    def membership(self) -> pd.DataFrame:
        """Model by component: true where the model has it."""
        return pd.DataFrame(
            self._has, self._names, as_index(self.components, "component"), copy=True
        )

    def inclusion(self, result: Any, *, prior: Any = 0.5) -> Inclusion:
        """Say how likely each component is to be needed, averaged over the whole family.

        Where the data have structure that the family lacks, an arbitrary component is often needed
        too. `population` tests a component against shuffled versions of itself.

        Parameters
        ----------
        result
            What `evidence`, `crossvalidate` or `fit` returns for this family, or a subject-by-model
            DataFrame of log evidence. Plain maximum likelihoods get the penalty of AIC, with a
            warning.
        prior : float, dict or Series
            The prior probability of every component, or of each by label; or the prior
            probability of each model by name.

        Returns
        -------
        Inclusion
            With ``.probability`` and ``.log_bf``, subject by component.
        """
        return inclusion(self.membership, result, prior)

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Model]:
        return map(self._member, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._names:
                raise KeyError(f"The family has no model {key!r}. It has {listed(self._names)}.")
            key = self._names.get_loc(key)
        found = range(len(self))[key]
        return list(map(self._member, found)) if isinstance(found, range) else self._member(found)

    def __repr__(self) -> str:
        base = f"; base {listed(self._base)}" if self._base else ""
        return f"<Family of {len(self)} models: {listed(self.components)}{base}>"

    def _chosen(self, row: np.ndarray) -> list[Hashable]:
        return [label for label, has in zip(self.components, row, strict=True) if has]

    def _member(self, i: int) -> WeightedSum:
        labels = [*self._base, *self._chosen(self._has[i])]
        member = WeightedSum(self._names[i], {label: self._full._parts[label] for label in labels})
        vars(member)["_family"] = self._full
        return member
