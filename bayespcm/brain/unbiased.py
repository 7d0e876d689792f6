"""The weights that `population` rests on, in every sphere.

A weight is linear in the crossvalidated G, which is a mean over channels. So each channel has a
weight of its own, and a sphere's is their mean. The same holds for the products of the shuffle
test.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import orth

from bayespcm.comparison.moments import SubjectMoments, total_factor
from bayespcm.comparison.shuffles import FEWEST, Shuffles, distinct
from bayespcm.comparison.weights import Regressors, readouts
from bayespcm.data.second_moment import Estimator, UnreplicatedError
from bayespcm.data.study import Study
from bayespcm.fitting.subjects import Subjects
from bayespcm.models.base import Model
from bayespcm.models.component import WeightedSum

_VALUES_AT_ONCE = 2**18
# Up to this many conditions, the products of any number of shuffles take few values per centre.
_FEW_CONDITIONS = 20


class UnbiasedWeights:
    """Gives the signal, the weights of fixed and component models, and the total second moment.

    Attributes
    ----------
    outputs : list of tuple
        The table and column of each. It is empty if the design cannot be crossvalidated.
    shuffles : dict
        `Searchlight.shuffled` without its values, which are the outputs of the table "shuffled".
    """

    def __init__(self, one: Subjects, models: Mapping[str, Model]) -> None:
        self._study, self._run_effect = one.study, one.run_effect
        self.outputs: list[tuple[str, Hashable]] = []
        self.shuffles: dict[str, Any] = {}
        try:
            moments = SubjectMoments(one.study, one.run_effect)
        except UnreplicatedError:
            return
        sums = {name: model for name, model in models.items() if isinstance(model, WeightedSum)}
        terms = Regressors.by_name(sums, moments)
        keys = [(name, label) for name, own in terms.items() for label in own.components]
        kept = [k for k, (name, _) in enumerate(keys) if name or not k]
        L = np.vstack([readouts(own.components, moments)[0] for own in terms.values()])[kept]
        measured = [keys[k] for k, each in zip(kept, L, strict=True) if np.isfinite(each).all()]
        basis = self._shuffle(measured, terms, moments)
        self._readouts = np.vstack([L, basis.reshape(-1, *L.shape[1:])])
        self.outputs = [("components", keys[k]) for k in kept]
        self.outputs += [*(("shuffled", k) for k in range(len(basis))), ("total", "total")]

    def _shuffle(self, keys: list[tuple], terms: dict, moments: SubjectMoments) -> np.ndarray:
        """Return a basis of the readouts of all shuffles, and keep their coordinates in it."""
        size, flat, marks = moments.G.shape[-1], {}, {}
        for name, label in keys:
            own = Shuffles.of(
                terms[name], [label], moments, 200 if size <= _FEW_CONDITIONS else 100
            )
            if own and not own.is_variance:
                matrices, marks[name, label] = own.readouts()
                if len(distinct(marks[name, label])) >= FEWEST:
                    flat[name, label] = matrices
        basis = orth(np.vstack(list(flat.values())).T, 1e-9).T if flat else np.empty((0, size**2))
        self.shuffles = {
            "conditions": self._study.conditions,
            "marks": marks,
            "readouts": {key: each @ basis.T for key, each in flat.items()},
        }
        return basis

    def per_channel(self, Y: np.ndarray) -> np.ndarray:
        """Return the (n_outputs, n_channels) values whose means are those of a set of channels."""
        found = np.empty((len(self.outputs), Y.shape[1]))
        if not self.outputs:
            return found
        estimator = Estimator(self._study, 0, self._run_effect)
        forms = estimator.forms(np.nan_to_num(self._readouts)).reshape(len(self._readouts), -1)
        step = max(_VALUES_AT_ONCE // len(Y), 1)
        step = min(step, max(8 * _VALUES_AT_ONCE // forms.shape[1], 1))
        for part in (slice(start, start + step) for start in range(0, Y.shape[1], step)):
            scores = np.ascontiguousarray(estimator.scores(Y[:, part]).transpose(2, 0, 1))
            # Each run times the sum of the others gives Σ_{m≠n} b_m b_n'.
            products = scores.mT @ (scores.sum(axis=1, keepdims=True) - scores)
            found[:-1, part] = forms @ products.reshape(len(scores), -1).T
            found[-1, part] = np.einsum("pmi,pmi->p", scores, scores) * total_factor(estimator)
        found[:-1][np.isnan(self._readouts[:, 0, 0])] = np.nan
        return found

    def of(self, spheres: Study) -> np.ndarray:
        """Return the (n_spheres, n_outputs) values of spheres that are datasets of their own."""
        found = np.empty((len(spheres.datasets), len(self.outputs)))
        for s, dataset in enumerate(spheres.datasets if self.outputs else ()):
            estimator = Estimator(spheres, s, self._run_effect)
            scores = estimator.scores(dataset.Y)
            found[s, :-1] = np.tensordot(self._readouts, estimator.of_scores(scores))
            found[s, -1] = np.vdot(scores, scores) * total_factor(estimator) / dataset.Y.shape[1]
        return found
