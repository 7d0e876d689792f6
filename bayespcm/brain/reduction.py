"""From voxels to many spheres at once, by sums: their `Subjects`, and their unbiased weights.

A weight is linear in the crossvalidated G, which is a mean over channels. So each channel has a
weight of its own, and a sphere's is their mean. The same holds for the products of the shuffle
test.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import orth

from bayespcm.brain.spheres import Chunk
from bayespcm.data.dataset import Dataset, with_channels
from bayespcm.data.effective_channels import TOO_FEW_RUNS, Splits
from bayespcm.data.prewhitening import prewhiten
from bayespcm.data.second_moment import Estimator, UnreplicatedError
from bayespcm.data.study import Study
from bayespcm.likelihood.coupled import counted_channels, coupled_statistics, coupling_of
from bayespcm.likelihood.statistics import Statistics
from bayespcm.likelihood.subjects import NOTHING, NoNoiseError, Subjects, contrasts_of
from bayespcm.models.base import Model
from bayespcm.populations.moments import SubjectMoments, total_factor
from bayespcm.populations.shuffles import FEWEST, Shuffles, distinct
from bayespcm.populations.weights import Regressors, is_sum, readouts
from bayespcm.support.messages import warn

_VALUES_AT_ONCE = 2**18
# Up to this many conditions, the products of any number of shuffles take few values per centre.
_FEW_CONDITIONS = 20


class Summed:
    """A voxel's features are its scores in the space of R, its rss, and what the noise model needs.

    Those are residuals, to count effective voxels from, and for coupled noise its scores by run.
    Last come the (n, n_voxels) values `averaged`, of which only each sphere's `means` are wanted.

    Attributes
    ----------
    one : Subjects
        The design, as one subject with a single channel.
    """

    def __init__(self, data: Dataset, one: Subjects, temper: bool, averaged: np.ndarray) -> None:
        self.one, self.r, self._temper = one, int(one.rank[0]), temper
        found = contrasts_of(data, one.run_effect, bool(one.rank[0] > one.design_rank[0]))
        scores = found.Q.T @ found.Y
        rss = np.einsum("ij,ij->j", found.Y, found.Y) - np.einsum("ij,ij->j", scores, scores)
        blocks = [scores, np.maximum(rss, 0)[None] * (found.n > self.r)]
        self.constant, self._R = -(found.n * np.log(2 * np.pi) + found.log_det) / 2, found.R
        self._coupling = None
        if one.noise_model == "coupled":
            self._coupling = coupling_of(data, one.run_effect, found)
            blocks.append(self._coupling.scores(found.Y).T)
        self._by_run = slice(self.r + 1, sum(map(len, blocks)))
        counters = [Splits.of(data)] if temper or self._coupling else []
        if temper and not counters[0][0]:
            warn(
                f"The effective number of voxels cannot be estimated. {TOO_FEW_RUNS} Voxels are "
                "taken as independent, so Bayes factors may be too large. Pass temper=False to "
                "accept this."
            )
        if self._coupling and self._coupling.has_repeats:
            counters.append(self._coupling.splits(blocks[2].T))
        self._counters = []
        for splits, noise in counters:
            if splits:
                first = sum(map(len, blocks))
                self._counters.append((splits, slice(first, first + len(noise))))
                blocks.append(noise / (np.abs(noise).max() or 1))
        self._averaged = slice(sum(map(len, blocks)), None)
        self.values = np.ascontiguousarray(np.vstack([*blocks, averaged]).T)

    def __getstate__(self) -> dict:
        return {key: value for key, value in vars(self).items() if key != "values"}

    def means(self, chunk: Chunk) -> np.ndarray:
        """Return the mean of the `averaged` values in each sphere."""
        return chunk.sums(chunk.values[:, self._averaged]) / chunk.sizes[:, None]

    def totals(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each sphere's rss, its number of voxels, and the part of them that counts."""
        scores, sizes = chunk.values[:, : self.r], chunk.sizes.astype(float)
        own = np.column_stack([chunk.values[:, self.r], np.einsum("ij,ij->i", scores, scores)])
        rss, explained = chunk.sums(own).T
        spare = self.one.statistics.n[0] > self.r
        if (rss * spare + explained * (not spare) <= NOTHING * explained).any():
            raise NoNoiseError("its voxels hold no noise")
        counts = [
            splits.count_in(chunk.values[:, place], chunk, sizes)
            for splits, place in self._counters
        ]
        return rss, sizes, np.min([sizes, *counts], axis=0) / sizes

    def subjects(self, chunk: Chunk, totals: tuple[np.ndarray, ...]) -> Subjects:
        """Return the spheres as subjects."""
        (rss, P, power), one, count = totals, self.one, len(chunk.members)
        B = chunk.products(chunk.values[:, : self.r])
        R, n = (np.repeat(each, count, axis=0) for each in (self._R[None], one.statistics.n))
        stats = Statistics(R, B, np.ascontiguousarray(rss), n, P, self.constant * P)
        coupled = {}
        if self._coupling:
            by_run = np.ascontiguousarray(chunk.values[:, self._by_run])
            unit = rss / (P * (n - self.r))
            noise = self._coupling.estimate(by_run, chunk, P, power * P, unit)
            stats = coupled_statistics(stats, self._coupling, noise, unit)
            power = counted_channels(power * P, P, noise) / P if self._temper else np.ones(count)
            coupled = {"n_coupled": np.repeat(one.n_coupled, count), "spectrum": noise.spectrum}
        subjects = Subjects.from_statistics(
            one.study.parts_of(0, one.study.datasets * count),
            replace(one.likelihood, temper=self._temper),
            stats,
            np.repeat(one.design_rank, count),
            one.row_maps * count,
            power,
        )
        return replace(subjects, **coupled)  # type: ignore[arg-type]


class Separate:
    """A voxel's features are its rows of Y and of the residuals, and each sphere is a `Dataset`."""

    def __init__(
        self, data: Dataset, shrinkage: float | str | None, residuals: np.ndarray | None
    ) -> None:
        self.template, self._shrinkage = probe(data), shrinkage
        extra = [] if residuals is None or shrinkage is None else [residuals[:, data.channels]]
        self.values = np.ascontiguousarray(np.vstack([data.Y, *extra]).T)
        if shrinkage is not None:
            prewhiten(self.template, *(each[:, :1] for each in extra), shrinkage=shrinkage)

    __getstate__ = Summed.__getstate__

    def datasets(self, chunk: Chunk) -> list[Dataset]:
        """Return each sphere's data, prewhitened by its own noise if that was asked for."""
        found, n = [], len(self.template.Y)
        for sphere in range(len(chunk.members)):
            values = chunk.of(sphere)
            data = with_channels(self.template, values[:n])
            if self._shrinkage is not None:
                data = prewhiten(
                    data, values[n:] if len(values) > n else None, shrinkage=self._shrinkage
                )
            found.append(data)
        return found

    def study(self, chunk: Chunk) -> Study:
        """Return the spheres as subjects."""
        return Study.of(self.template).parts_of(0, self.datasets(chunk))


def probe(data: Dataset) -> Dataset:
    """Return the design with one channel of noise, on which errors of design show at once."""
    return with_channels(data, np.random.default_rng(0).normal(size=(len(data.Y), 1)))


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
        sums = {name: model for name, model in models.items() if is_sum(model, one.study)}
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
