"""From voxels to the `Subjects` of many spheres at once, by sums of per-voxel statistics."""

import numpy as np
from scipy.linalg import null_space

from bayespcm.brain.spheres import Chunk
from bayespcm.data.dataset import Dataset, with_channels
from bayespcm.data.effective_channels import noise_and_splits
from bayespcm.data.prewhitening import prewhiten
from bayespcm.data.study import Study
from bayespcm.fitting.subjects import NOTHING, NoNoiseError, Subjects, contrasts_of
from bayespcm.likelihood.statistics import Statistics
from bayespcm.messages import warn

# So many spheres' residuals stay in the processor's cache.
_IN_CACHE = 16


class Summed:
    """A voxel's features are its scores in the space of R, its rss, and its noise if tempered.

    Attributes
    ----------
    one : Subjects
        The design, as one subject with a single channel.
    """

    def __init__(self, data: Dataset, run_effect: str, noise_model: str, temper: bool) -> None:
        self.one = Subjects.of(probe(data), run_effect, noise_model)
        self.r, self._splits = int(self.one.rank[0]), []
        complete = self.one.rank[0] > self.one.design_rank[0]
        found = contrasts_of(data, run_effect, bool(complete))
        scores = found.Q.T @ found.Y
        rss = np.einsum("ij,ij->j", found.Y, found.Y) - np.einsum("ij,ij->j", scores, scores)
        blocks = [scores, np.maximum(rss, 0) * (found.n > self.r)]
        self.constant = -(found.n * np.log(2 * np.pi) + found.log_det) / 2
        if temper:
            noise, splits = noise_and_splits(data)
            self._splits = [(half, null_space(a.T), null_space(b.T)) for half, a, b in splits]
            blocks += [noise / (np.abs(noise).max() or 1)] if self._splits else []
            if not self._splits:
                warn(
                    "The effective number of voxels cannot be estimated: it takes at least four "
                    "runs, or two in which conditions repeat. Voxels are taken as independent, so "
                    "Bayes factors may be too large. Pass temper=False to accept this."
                )
        self.values = np.ascontiguousarray(np.vstack(blocks).T)

    def __getstate__(self) -> dict:
        return {key: value for key, value in vars(self).items() if key != "values"}

    def totals(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each sphere's rss, its number of voxels, and the share of them that counts."""
        scores, sizes = chunk.values[:, : self.r], chunk.sizes.astype(float)
        own = np.column_stack([chunk.values[:, self.r], np.einsum("ij,ij->i", scores, scores)])
        rss, explained = chunk.sums(own).T
        spare = self.one.statistics.n[0] > self.r
        if (rss * spare + explained * (not spare) <= NOTHING * explained).any():
            raise NoNoiseError("its voxels hold no noise")
        return rss, sizes, self._effective(chunk, sizes) / sizes

    def subjects(self, chunk: Chunk, totals: tuple[np.ndarray, ...]) -> Subjects:
        """Return the spheres as subjects."""
        (rss, P, power), one, count = totals, self.one, len(chunk.members)
        scores = np.ascontiguousarray(chunk.values[:, : self.r])[chunk.members]
        R, n = (np.repeat(each, count, axis=0) for each in (one.statistics.R, one.statistics.n))
        stats = Statistics(
            R, scores.mT @ scores, np.ascontiguousarray(rss), n, P, self.constant * P
        )
        return Subjects.from_statistics(
            one.study.parts_of(0, one.study.datasets * count),
            (one.run_effect, one.noise_model),
            stats,
            np.repeat(one.design_rank, count),
            one.row_maps * count,
            power,
        )

    def _effective(self, chunk: Chunk, sizes: np.ndarray) -> np.ndarray:
        """Apply the estimator of `effective_channels` to every sphere."""
        if not self._splits:
            return sizes
        noise, (apart, together) = chunk.values[:, self.r + 1 :], np.zeros((2, len(sizes)))
        for half, first, second in self._splits:
            a, b = noise[:, half] @ first, noise[:, ~half] @ second
            apart += chunk.sums(np.column_stack([np.vecdot(a, a), np.vecdot(b, b)])).prod(axis=1)
            both = np.hstack([a, b])
            for start in range(0, len(sizes), _IN_CACHE):
                own = both.take(chunk.members[start : start + _IN_CACHE], axis=0)
                products = own[..., : a.shape[1]].mT @ own[..., a.shape[1] :]
                together[start : start + _IN_CACHE] += np.einsum("sij,sij->s", products, products)
        found = np.divide(apart, together, out=sizes.copy(), where=together > 0)
        return np.clip(found, 1, sizes)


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
