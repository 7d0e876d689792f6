"""Each subject's own variances: run effects, noise components, and the noise itself."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from math import pi, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import erf

from bayespcm.data.ar1 import Succession
from bayespcm.data.dataset import Dataset, run_indicator
from bayespcm.data.labels import Labels
from bayespcm.kernels.problem import IDENTITY, LINEARISED, ROOT_EXP, to_values
from bayespcm.likelihood.subjects import Subjects

if TYPE_CHECKING:
    from bayespcm.models.priors import Priors

# Which values multiply to give a coefficient, and the (n_subjects, r, r) matrix that it scales.
Summand = tuple[tuple[int, ...], np.ndarray]


class Block:
    """Parameters, and the part of the covariance V that they shape.

    Attributes
    ----------
    labels : tuple
        One per parameter.
    links : (n_params,) int array
    held : (n_subjects, n_params) array
        The values of parameters that are not fitted, and NaN for the others.
    prior_mean, prior_sigma : (n_subjects, n_params) arrays
        Normal priors on the unlinked parameters; an infinite sigma is flat.
    terms : (n_subjects, n_terms, r, r) array
    products : list of tuple of int
        For each coefficient, the parameters whose values multiply to give it.
    """

    terms: np.ndarray
    products: list[tuple[int, ...]]

    def declare(self, labels: Labels, n_subjects: int) -> None:
        """Set up parameters that are fitted, with flat priors and no link."""
        shape = (n_subjects, len(labels))
        self.labels, self.links = labels, np.zeros(len(labels), dtype=np.int64)
        self.held = np.full(shape, np.nan)
        self.prior_mean, self.prior_sigma = np.zeros(shape), np.full(shape, np.inf)

    def linearise(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the terms of the members at (n_members, n_params) values.

        Terms change only with LINEARISED parameters. Each of those has a term that holds the
        derivative by it.
        """
        return self.terms[members]


class NoiseTerm:
    """One source of noise. As it stands here, a variance for each of some known covariances.

    Attributes
    ----------
    name, dim : str
        The variable in posteriors, and its dim if it has several entries.
    prior : str
        The field of `Priors` that applies.
    optional : bool
        Whether the variances may be 0.
    labels : list
        One per parameter. It is empty if the data and options do not call for the term.
    """

    name = ""
    dim: str | None = None
    prior, optional, link = "run", True, ROOT_EXP

    def __init__(self, subjects: Subjects) -> None:
        self.subjects, self.labels = subjects, list(self.find_labels(subjects))

    def find_labels(self, subjects: Subjects) -> Sequence:
        """Return the labels of the parameters; None stands for a single one."""
        return ()

    def covariance(self, dataset: Dataset, k: int) -> np.ndarray | float:
        """Return the covariance across a dataset's rows that parameter k scales."""
        raise NotImplementedError

    def matrix(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what that adds to V, and a bound on its trace that ignores cancelling."""
        rows = self.subjects.rows
        given = np.zeros((len(rows), *rows.shape[2:] * 2))
        for target, dataset in zip(given, self.subjects.study.datasets, strict=True):
            target[: len(dataset.Y), : len(dataset.Y)] = self.covariance(dataset, k)
        return rows @ given @ rows.mT, np.einsum("srn,snn->s", np.square(rows), given)

    def parts(self, block: "NoiseBlock", first: int) -> Iterator[Summand]:
        """Yield the term's parts of V, and set the units of its parameters from place `first` on.

        An optional variance of 1 adds as much to an average contrast as the residual variance is.
        """
        for k in range(len(self.labels)):
            matrix, reach = self.matrix(k)
            size = np.einsum("sii->s", matrix)
            visible = size > 1e-12 * reach  # fixed effects may have removed all of it
            gain = self.subjects.statistics.n / np.where(visible, size, np.inf)
            gain = gain if self.optional else 1.0 * visible
            block.variance_unit[:, first + k] *= gain
            block.held[~visible, first + k] = 0
            yield (first + k,) * 2, self.under_coupling(matrix, k) * gain[:, None, None]

    def under_coupling(self, matrix: np.ndarray, k: int) -> np.ndarray:
        """Take out of a matrix what the estimate of coupled noise holds already."""
        return matrix


class RunEffect(NoiseTerm):
    """A pattern that all rows of a run share."""

    name = "run_variance"

    def find_labels(self, subjects: Subjects) -> Sequence:
        return [None] * (subjects.run_effect == "random")

    def matrix(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self.subjects.run_covariance, np.square(self.subjects.statistics.R).sum(axis=(1, 2))


class NoiseComponents(NoiseTerm):
    """The covariances in ``Dataset(noise_components=...)``."""

    name, dim = "noise_weight", "noise_component"

    def find_labels(self, subjects: Subjects) -> Sequence:
        return list({label: None for d in subjects.study.datasets for label in d.noise_components})

    def covariance(self, dataset: Dataset, k: int) -> np.ndarray | float:
        return dataset.noise_components.get(self.labels[k], 0)

    def under_coupling(self, matrix: np.ndarray, k: int) -> np.ndarray:
        for own, coupled, r in zip(matrix, self.subjects.coupled, self.subjects.rank, strict=False):
            if coupled and self.labels[k] in coupled.terms:
                own[:r, :r] = coupled.terms[self.labels[k]]
        return matrix


class RunNoise(NoiseTerm):
    """A noise variance for each run. The plain noise is then held at 1, and taken out again."""

    name, dim, prior, optional = "run_noise", "run", "noise", False

    def find_labels(self, subjects: Subjects) -> Sequence:
        """Use the runs' names if subjects agree on those, and otherwise count from 1."""
        if subjects.noise_model != "per_run":
            return ()
        runs = [dataset.runs for dataset in subjects.study.datasets]
        longest = max(runs, key=len)
        agreed = all(own == longest[: len(own)] for own in runs)
        return longest if agreed else range(1, len(longest) + 1)

    def covariance(self, dataset: Dataset, k: int) -> np.ndarray:
        rows, S = run_indicator(dataset)[:, k : k + 1].sum(axis=1), dataset.noise_cov
        return np.diag(rows) if S is None else S * np.outer(rows, rows)

    def parts(self, block: "NoiseBlock", first: int) -> Iterator[Summand]:
        yield from super().parts(block, first)
        if self.labels:
            block.held[:, -1], block.level = 1.0, list(range(first, first + len(self.labels)))
            yield (), -self.subjects.identity


class HeldNoise(NoiseTerm):
    """Coupled noise, which stays at its estimate in the contrasts that have it."""

    def parts(self, block: "NoiseBlock", first: int) -> Iterator[Summand]:
        if (held := self.subjects.held_noise) is not None:
            yield from [((), held), ((len(block.labels) - 1,) * 2, -held)]


class Autocorrelation(NoiseTerm):
    """AR(1) noise within runs, with ``ρ = 2 Φ(z) − 1``. Its two matrices follow z."""

    name, prior, optional, link = "rho", "correlation", False, LINEARISED

    def find_labels(self, subjects: Subjects) -> Sequence:
        return [None] * (subjects.noise_model == "ar1")

    def parts(self, block: "NoiseBlock", first: int) -> Iterator[Summand]:
        noise = (len(block.labels) - 1,) * 2
        for product in (noise, (*noise, first)) if self.labels else ():
            yield product, 0 * self.subjects.identity

    def at(self, z: float, s: int) -> np.ndarray:
        """Return what the correlations add to a subject's V, and the derivative of that by z."""
        rho, slope = erf(z / sqrt(2)), sqrt(2 / pi) * np.exp(-z * z / 2)
        lags, rows = self.lags[s], self.subjects.rows[s]
        lower = (lags > 0) * (rho ** np.arange(lags.max() + 1))[lags - 1]
        return rows @ np.array([rho * lower, slope * lags * lower]) @ rows.T

    @cached_property
    def lags(self) -> np.ndarray:
        """Each subject's `Succession.lags`, padded."""
        size = self.subjects.rows.shape[2]
        lags = np.zeros((len(self.subjects), size, size), dtype=np.int64)
        for target, dataset in zip(lags, self.subjects.study.datasets, strict=True):
            n = len(dataset.Y)
            target[:n, :n] = Succession(run_indicator(dataset).argmax(axis=1)).lags
        return lags


class PlainNoise(NoiseTerm):
    """σ², which the kernels add themselves."""

    name, prior, optional = "noise", "noise", False

    def find_labels(self, subjects: Subjects) -> Sequence:
        return [None]

    def parts(self, block: "NoiseBlock", first: int) -> Iterator[Summand]:
        yield from ()


# The order is that of the parameters in saved draws. The last two must stay last.
NOISE_TERMS = [RunEffect, NoiseComponents, RunNoise, HeldNoise, Autocorrelation, PlainNoise]


class NoiseBlock(Block):
    """The parameters of all noise terms. Their values are standard deviations, or z for a ρ.

    All models of a call share one block.

    Attributes
    ----------
    subjects : Subjects
    priors : Priors or None
        None stands for maximum likelihood.
    places : list of tuple
        Each term that has parameters, and the slice where they lie.
    optional, level : list of int
        The variances that may be 0, and those that set the level of the noise.
    variance_unit : (n_subjects, n_params) array
        The variance, in the units of the data, that a value of 1 stands for; 0 if a subject lacks
        the parameter.
    """

    labels: tuple[tuple[str, Any], ...]

    def __init__(self, subjects: Subjects, priors: "Priors | None" = None) -> None:
        self.subjects, self.priors = subjects, priors
        terms = [kind(subjects) for kind in NOISE_TERMS]
        self.declare(tuple((t.name, label) for t in terms for label in t.labels), len(subjects))
        self.variance_unit = np.repeat(subjects.unit[:, None], len(self.labels), axis=1)
        self.places: list[tuple[Any, slice]] = []
        self.optional: list[int] = []
        parts: list[Summand] = []
        self.level, where = [len(self.labels) - 1], slice(0, 0)
        for term in terms:
            where = slice(where.stop, where.stop + len(term.labels))
            parts += term.parts(self, where.start)
            if not term.labels:
                continue
            self.places.append((term, where))
            self.optional += range(where.start, where.stop) if term.optional else ()
            self.links[where] = IDENTITY if term.optional and not priors else term.link
            if priors is not None:
                prior = getattr(priors, term.prior)
                self.prior_mean[:, where], self.prior_sigma[:, where] = prior.mu, prior.sigma
        self.products = [*(product for product, _ in parts), (len(self.labels) - 1,) * 2]
        matrices = np.reshape([M for _, M in parts], (len(parts), *subjects.identity.shape))
        self.terms, self._is_rho = matrices.swapaxes(0, 1), self.links == LINEARISED

    @cached_property
    def without_priors(self) -> "NoiseBlock":
        """The block for a fit by maximum likelihood."""
        return NoiseBlock(self.subjects)

    @cached_property
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n_subjects, n_params) values to start from, and the moment that is left for G."""
        subjects, moment = self.subjects, self.subjects.moment
        variances = np.zeros(self.held.shape)
        variances[:, self.level] = np.where(subjects.has_residuals, 1.0, 0.5)[:, None]
        if self.optional:
            # Outside the space of the conditions, only these terms add to the noise.
            inside = subjects.design @ np.linalg.pinv(subjects.design, rtol=1e-9)
            outside = subjects.identity - inside
            for k in self.optional:
                term = outside @ self.terms[:, k] @ outside
                slope = (term * moment).sum(axis=(1, 2)) / (np.square(term).sum(axis=(1, 2)) + 1e-9)
                variances[:, k] = np.maximum(slope, subjects.resolution)
                moment = moment - variances[:, k, None, None] * self.terms[:, k]
        return np.where(np.isnan(self.held), np.sqrt(variances), self.held), moment

    def linearise(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        terms = self.terms[members]
        for term, where in self.places:
            if term.link == LINEARISED:
                terms[:, -2:] = list(map(term.at, values[:, where.start], members))
        return terms

    def covariance(self, s: int, values: np.ndarray) -> np.ndarray:
        """Return what each row of values adds to one subject's V, apart from the plain noise."""
        factors = np.where(self._is_rho, 0.0, values)
        weights = np.array([factors[:, product].prod(axis=1) for product in self.products[:-1]])
        if not self._is_rho.any():
            return np.tensordot(weights.T, self.terms[s], 1)
        return np.einsum("td,dtij->dij", weights, self.linearise(values, np.full(len(values), s)))

    def from_draws(self, raw: np.ndarray) -> np.ndarray:
        """Return the values for (..., n_subjects, n_params) draws of the unlinked parameters."""
        return np.where(np.isnan(self.held), to_values(self.links, raw), self.held)

    def from_variances(self, variances: Mapping[str, Any]) -> np.ndarray:
        """Return the values for (..., n_subjects) variances in the data's units, by their names."""
        found = np.stack([variances[name] for name, _ in self.labels], axis=-1)
        return np.sqrt(found / np.where(self.variance_unit > 0, self.variance_unit, np.inf))

    def variables(self, variances: Any, z: Any, erf: Callable = erf) -> dict[str, tuple]:
        """Return each term's variable in the units of the data, with any dim and its labels.

        `variances` are the squares of the values, and `z` the values themselves. Both may be
        tensors, given their own `erf`.
        """
        variances, found = variances * self.variance_unit, {}
        for term, where in self.places:
            own = erf(z[..., where] / sqrt(2)) if term.link == LINEARISED else variances[..., where]
            found[term.name] = (own, (term.dim, term.labels)) if term.dim else (own[..., 0],)
        runs = (self.variance_unit[:, self.level] > 0).sum(axis=1)
        level = variances[..., self.level[0] : self.level[-1] + 1]
        return found | {PlainNoise.name: (level.sum(axis=-1) / runs,)}

    def variances(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise variance, averaged over any runs, and the variance of run effects."""
        found = self.variables(np.square(values), values)
        (noise,) = found[PlainNoise.name]
        return noise, *found.get(RunEffect.name, [0 * noise])

    def estimates(self, values: np.ndarray) -> np.ndarray:
        """Return the parameters in the units of the data. `names` says what each subject has."""
        return np.where(self._is_rho, erf(values / sqrt(2)), np.square(values) * self.variance_unit)

    def adopt(self, t: int, source: "NoiseBlock", s: int, values: np.ndarray) -> np.ndarray:
        """Carry rows of values from subject `s` of another block to subject `t` of this one.

        A run that the source lacks gets the mean variance of those that it has.
        """
        variances, known = np.square(values) * source.variance_unit[s], source.names[s]
        found = np.zeros((len(values), len(self.labels)))
        runs = [k for k in source.level if known[k]]
        found[:, self.level] = variances[:, runs].mean(axis=1, keepdims=True)
        for k, name in enumerate(self.names[t]):
            if name and name in known:
                found[:, k] = variances[:, known.index(name)]
        found = np.sqrt(found / np.where(self.variance_unit[t] > 0, self.variance_unit[t], 1))
        found[:, self._is_rho] = values[:, source._is_rho]
        return np.where(np.isnan(self.held[t]), found, self.held[t])

    def whitened(
        self, values: np.ndarray, complete: bool = False
    ) -> tuple["NoiseBlock", np.ndarray]:
        """Return the block of `Subjects.whitened`, and carry draws of the values over to it.

        The values have the shape (n_draws, n_subjects, n_params).
        """
        block = NoiseBlock(self.subjects.whitened(complete))
        each = [self.carried(block, s, values[:, s]) for s in range(len(self.subjects))]
        return block, np.stack(each, axis=1)

    def carried(self, whitened: "NoiseBlock", s: int, values: np.ndarray) -> np.ndarray:
        """Return one subject's rows of values in the block of `whitened`."""
        # The estimate of coupled noise holds the noise components too.
        parts = np.square(values) @ [name == NoiseComponents.name for name, _ in self.labels]
        level = np.sqrt(values[:, -1] ** 2 + parts * (self.subjects.n_coupled[s] > 0))
        return whitened.adopt(s, self, s, np.c_[values[:, :-1], level])

    @property
    def column_names(self) -> list[str]:
        """The names of the parameters, whichever subjects have them."""
        return [group if label is None else f"{group}[{label}]" for group, label in self.labels]

    @cached_property
    def names(self) -> list[list[str]]:
        """Each subject's names of the parameters; empty for those that it lacks."""
        result = []
        for dataset, held in zip(self.subjects.study.datasets, self.held, strict=True):
            names = self.column_names
            if self.subjects.noise_model == "per_run":
                first = self.level[0]
                names[first : first + len(dataset.runs)] = [
                    f"{RunNoise.name}[{r}]" for r in dataset.runs
                ]
            result.append(
                [name if np.isnan(h) else "" for name, h in zip(names, held, strict=True)]
            )
        return result
