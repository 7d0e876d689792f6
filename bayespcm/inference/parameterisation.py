"""The parameters of a model and of the noise, as the optimisers and samplers see them.

A *problem* is one optimisation: of one subject or, in a group fit, of several, its *members*.
A *variant* is the model with some of its components held at 0, as in a `Family`.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from itertools import compress
from math import log, pi
from typing import Any, Self, TypeVar

import numpy as np
import xarray as xr

from bayespcm.data.labels import Labels, as_index
from bayespcm.kernels.problem import IDENTITY, ROOT_EXP, Problem, from_values, to_values
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.models.base import Model, formula_of, in_batches, whole_of
from bayespcm.models.formula import MomentEstimate, SignalBlock
from bayespcm.support.workers import with_progress

Result = TypeVar("Result")


class Parameterisation:
    """A subject's parameters in one row: those of G, a scale in a group fit, then the noise.

    It poses a batch of problems of equal shape, which one call of a solver runs. Arrays of *values*
    have the shape (n_problems, n_members, n_local), where n_local is the length of that row. A
    value that the members share is repeated for each.

    Parameters
    ----------
    models : sequence of Model
        One model, or members of a family, which become its variants.
    noise : NoiseBlock
        The parameters of the noise. It also holds the subjects' statistics and the priors.
    pooled : bool
        Whether all subjects are the members of one problem.
    signal : SignalBlock, optional
        The parameters of G. Default: those that the model gives.
    for_sampling : bool
        Chains cross the low ridges between modes that only a prior makes, so need just one of them.

    Attributes
    ----------
    signal_block, noise_block : SignalBlock, NoiseBlock
    signal, scale, noise : slice
        Where each part lies in the row; `scale` may be empty.
    gain : (n_subjects,) array
        The factor on the terms of the signal.
    shared : (n_local,) bool array
        What the members of a problem have in common.
    absent : (n_variants, n_params) bool array
        The parameters that each variant holds at 0.
    members : (n_problems, n_members) int array
        The subjects of each problem, one variant after another.
    held : array of values
        Those that are not fitted, and NaN for the others.
    balanced : bool
        Whether the members' log scales sum to 0, because G has a scale of its own.
    """

    def __init__(
        self,
        models: Sequence[Model],
        noise: NoiseBlock,
        pooled: bool = False,
        *,
        signal: SignalBlock | None = None,
        for_sampling: bool = False,
    ) -> None:
        self.subjects, self.priors = subjects, priors = noise.subjects, noise.priors
        self.models, self.pooled, self.for_sampling = models, pooled, for_sampling
        if pooled:
            subjects.study.check_distinct()
        whole = models[0] if len(models) == 1 else whole_of(models[0])
        signal = signal or formula_of(whole, subjects.study).block(subjects, pooled, priors)
        self.signal_block, self.noise_block = signal, noise
        size, p = len(subjects), len(signal.labels)
        absent = [[label not in each.parameters for label in signal.labels] for each in models]
        self.absent = np.array(absent, dtype=bool) & (len(models) > 1)
        self.scaled = scaled = pooled and signal.shares_size
        self.signal, self.scale = slice(p), slice(p, p + scaled)
        self.noise = slice(p + scaled, None)

        def joined(signal: np.ndarray, scale: float, own: np.ndarray) -> np.ndarray:
            return np.concatenate([signal, np.full((*own.shape[:-1], int(scaled)), scale), own], -1)

        self.links = joined(signal.links, IDENTITY if priors is None else ROOT_EXP, noise.links)
        self._held = joined(signal.held, np.nan, noise.held)
        self.prior_mean = joined(signal.prior_mean, 0.0, noise.prior_mean)
        scale_sigma = np.inf if priors is None else priors.scale_sigma
        self.prior_sigma = joined(signal.prior_sigma, scale_sigma, noise.prior_sigma)
        self.shared = joined(~signal.private, False, np.zeros(len(noise.links), dtype=bool))
        self.n_shared = int(self.shared.sum())
        self._order = np.argsort(~self.shared, kind="stable")
        self._place = np.argsort(self._order)
        # Without scales, G is in the group's unit but the statistics are in their own.
        self.gain = np.ones(size) if scaled else signal.unit / subjects.unit
        self.balanced = scaled and signal.scalable
        if self.balanced and priors is None and p == signal.amplitudes.sum() == 1:
            # The scales can do all the work, and each subject is then fitted as if alone.
            self._held[:, 0], self.balanced = np.nan_to_num(self._held[:, 0], nan=1.0), False
        terms = np.hstack([signal.terms * self.gain[:, None, None, None], noise.terms])
        self._terms, self._factors = np.ascontiguousarray(terms), self._factor_places()
        self._pose(np.arange(size).reshape((1, size) if pooled else (size, 1)))

    @cached_property
    def signal_strength(self) -> np.ndarray:
        """A model-free estimate of each subject's signal-to-noise ratio."""
        subjects = self.subjects
        moment = self.noise_block.start[1]
        return np.einsum("sii,si->s", moment, subjects.spectrum) / subjects.statistics.n

    @property
    def fits_shared(self) -> bool:
        """Whether the members of a problem share a parameter that is fitted."""
        return bool(np.isnan(self.held[..., self.shared]).any())

    def over(self, members: np.ndarray) -> Self:
        """Return the problems of each variant for other rows of subject numbers."""
        (other := copy(self))._pose(members)
        return other

    def take(self, index: Any) -> Self:
        """Return some of the problems, or some members of them."""
        other = copy(self)
        other.members, other.held = self.members[index], self.held[index]
        return other

    def apart(self) -> Self:
        """Return a problem for each member of each problem, with a scale that is tied to none."""
        other = copy(self)
        other.members, other.balanced = self.members.reshape(-1, 1), False
        other.held = self.held.reshape(self.members.size, 1, -1).copy()
        return other

    def holding(self, values: np.ndarray) -> np.ndarray:
        """Return the values, with those that are held in their places."""
        return np.where(np.isnan(self.held), values, self.held)

    def problem(self) -> Problem:
        """Return the arrays that the solvers take."""
        stats, members = self.subjects.statistics, np.ascontiguousarray(self.members)
        held = self.pack(~np.isnan(self.held))
        mean = precision = np.zeros(held.shape)
        if self.priors is not None:
            mean = self.pack(self.prior_mean[members])
            precision = self.pack(self.prior_sigma[members] ** -2) * ~held
        return Problem(
            stats.B,
            stats.rss,
            stats.n,
            stats.P,
            self._terms,
            np.ascontiguousarray(self.signal_block.loadings),
            members,
            self.links[self._order],
            self._factors,
            self.n_shared,
            int(self._place[self.scale.start]) - self.n_shared if self.balanced else -1,
            held,
            mean,
            precision,
            self.signal_block.shape_rank[members[:, 0]],
        )

    def start(self) -> np.ndarray:
        """Return values to start from, which depend on the data of the members alone."""
        subjects, members = self.subjects, self.members
        noise, moment = self.noise_block.start
        strength = (
            np.maximum(self.signal_strength, subjects.resolution) if self.scaled else self.gain
        )
        floor = (
            0.5 * np.linalg.norm(subjects.resolution[members], axis=1) / strength[members].sum(1)
        )
        guess = MomentEstimate(members, moment, strength, floor, self.held[:, 0, self.signal] == 0)
        values = np.empty(self.held.shape)
        values[..., self.signal] = self.signal_block.start(guess)[:, None]
        values[..., self.scale] = np.sqrt(strength)[members, None]
        values[..., self.noise] = noise[members]
        if self.scaled and (self.balanced or not self.signal_block.scalable):
            values = self.with_typical_scale(values, members)
        return self.holding(values)

    def with_typical_scale(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Move variance between G and the scales, until the logs of those above 0 sum to 0."""
        scales = np.abs(values[..., self.scale])
        logs = np.log(scales, out=np.zeros_like(scales), where=scales > 0)
        count = (scales > 0).sum(axis=1, keepdims=True)
        typical = np.exp(logs.sum(axis=1, keepdims=True) / np.maximum(count, 1))
        moved = values.copy()
        moved[..., self.signal] = self.signal_block.rescaled(
            values[..., self.signal], typical * (count > 0), members
        )
        moved[..., self.scale] = scales / typical
        return moved

    def with_scale(self, values: np.ndarray, scale: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Give single subjects these (n_problems, 1, 1) scales, and leave each one's G as it is."""
        moved, factor = values.copy(), values[..., self.scale] / scale
        moved[..., self.signal] = self.signal_block.rescaled(
            values[..., self.signal], factor, members
        )
        moved[..., self.scale] = scale
        return moved

    def pack(self, local: np.ndarray) -> np.ndarray:
        """Join the rows of each problem's members into one vector."""
        shared, private = self._order[: self.n_shared], self._order[self.n_shared :]
        joined = np.hstack([local[:, 0, shared], local[:, :, private].reshape(len(local), -1)])
        # Any other memory order would make Numba compile every solver a second time.
        return np.ascontiguousarray(joined)

    def unpack(self, x: np.ndarray) -> np.ndarray:
        """Split each problem's vector into a row per member."""
        p = self.n_shared
        private = x[:, p:].reshape(len(x), -1, len(self.links) - p)
        shared = np.repeat(x[:, None, :p], private.shape[1], axis=1)
        return np.concatenate([shared, private], axis=2)[..., self._place]

    def to_x(self, values: np.ndarray) -> np.ndarray:
        """Return the solvers' (n_problems, n_x) array for the given values."""
        return self.pack(from_values(self.links, values))

    def from_x(self, x: np.ndarray) -> np.ndarray:
        """Return the values that the solvers' array stands for."""
        return to_values(self.links, self.unpack(x))

    def log_prior_constant(self, problem: Problem) -> np.ndarray:
        """Return each problem's log normalising constant of the prior, which solvers leave out."""
        precision = problem.prior_precision
        logs = np.log(precision / (2 * pi), out=np.zeros_like(precision), where=precision > 0)
        constant = (
            logs.sum(axis=1) / 2 + self.signal_block.log_prior_constant()[problem.members[:, 0]]
        )
        if problem.balanced >= 0:
            # Log scales that sum to 0 have one dimension fewer.
            constant += log(2 * pi * self.prior_sigma[0, self.scale.start] ** 2) / 2
        return constant

    def params_of_variants(self, labels: Labels, params: np.ndarray) -> list[tuple]:
        """Return each variant's (n_subjects, n_params) estimates and labels, less the absent."""
        kept = ~self.absent if self.absent.any() else np.ones((len(params), len(labels)), bool)
        pairs = zip(params, kept, strict=True)
        return [(each[:, k], tuple(compress(labels, k))) for each, k in pairs]

    def _pose(self, members: np.ndarray) -> None:
        held = np.repeat(self._held[members][None], len(self.absent), axis=0)
        np.copyto(held[..., self.signal], 0.0, where=self.absent[:, None, None])
        self.members = np.tile(members, (len(self.absent), 1))
        self.held = held.reshape(*self.members.shape, -1)

    def _factor_places(self) -> np.ndarray:
        """List the local values in each coefficient: the terms, the noise, then the factor A."""
        scale, n_terms = (self.scale.start,) * self.scaled, self.signal_block.terms.shape[1]
        rows = [product + 2 * scale for product in self.signal_block.products[:n_terms]]
        rows += [tuple(self.noise.start + k for k in row) for row in self.noise_block.products]
        rows += [product + scale for product in self.signal_block.products[n_terms:]]
        slots = max(map(len, rows))
        padded = np.array([row + (-1,) * (slots - len(row)) for row in rows], dtype=np.int64)
        return np.append(self._place, -1)[padded]


class Estimates:
    """Fitted parameters in the data's units, for each subject and each family member or draw.

    Arrays have the leading axes (n_repeats, n_subjects).

    Attributes
    ----------
    signal, noise : array
        The values of the two blocks.
    scale : array
        The factor that takes the shared G to each subject's.
    """

    def __init__(self, parameters: Parameterisation, values: np.ndarray) -> None:
        self.parameters, values = parameters, values.copy()
        if parameters.scaled:
            values[..., parameters.scale] *= np.sqrt(
                parameters.subjects.unit / parameters.signal_block.unit
            )[:, None]
            # Under a prior the log scales sum to 0 already.
            if parameters.signal_block.scalable and parameters.priors is None:
                members = np.tile(parameters.members[:1], (len(values), 1))
                values = parameters.with_typical_scale(values, members)
        values = values.reshape(-1, len(parameters.subjects), len(parameters.links))
        self.signal, self.noise = values[..., parameters.signal], values[..., parameters.noise]
        self.scale = np.square(values[..., parameters.scale]).prod(axis=-1)

    @cached_property
    def G(self) -> np.ndarray:
        """Each subject's G, with its scale."""
        return self.parameters.signal_block.G(self.signal) * self.scale[..., None, None]

    def variables(self) -> xr.Dataset:
        """Return the parameters as posteriors name them, with a first dim ``draw``."""
        parameters, block = self.parameters, self.parameters.signal_block
        if block.reports_entries:
            labels, entries = block.params(self.signal)
            named: dict = {"G": (entries, ("entry", [str(label)[2:-1] for label in labels]))}
        else:
            named = block.variables(self.signal)
        own = parameters.noise_block.variables(np.square(self.noise), self.noise)
        own = ({"scale": (self.scale,)} if parameters.scaled else {}) | own
        subjects, found = {"subject": parameters.subjects.study.index}, xr.Dataset()
        for name, (values, *dims) in (named | own).items():
            coords = subjects | {dim: as_index(labels, dim) for dim, labels in dims}
            array = xr.DataArray(values, coords, ("draw", *coords))
            shared = name not in own and parameters.pooled and not block.private.any()
            found[name] = array.isel(subject=0, drop=True) if shared else array
        return found


def per_model(
    models: Sequence[Model], pooled: bool, run: Callable[[Sequence[Model]], Sequence[Result]]
) -> list[Result]:
    """Run on each set of models that are fitted together. Results keep the given order."""
    results: dict[str, Result] = {}
    for together in with_progress(list(in_batches(models, pooled)), "Models"):
        results |= dict(zip((model.name for model in together), run(together), strict=True))
    return [results[model.name] for model in models]
