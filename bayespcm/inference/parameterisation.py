"""The parameters of a model and of the noise, as the optimisers and samplers see them.

A *problem* is one optimisation: of one subject or, in a group fit, of several, its *members*.
A *variant* is the model with some of its components held at 0, as in a `Family`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import compress
from math import log, pi
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from bayespcm.data.labels import Labels, as_index
from bayespcm.kernels.problem import IDENTITY, ROOT_EXP, Problem, from_values, to_values
from bayespcm.models.base import Model
from bayespcm.models.form import Form, MomentEstimate, Setting
from bayespcm.models.free import Free
from bayespcm.models.free_form import DirectForm, FreeForm
from bayespcm.models.nonlinear import Nonlinear
from bayespcm.models.nonlinear_form import NonlinearForm
from bayespcm.models.polynomial import Polynomial
from bayespcm.models.terms import PolynomialForm
from bayespcm.support.progress import with_progress

Result = TypeVar("Result")

# Members of a family per batch, which bounds the memory of a large family.
_MOST_VARIANTS = 1024


class Batch(NamedTuple):
    """Independent optimisations of equal shape, which one call of a solver runs."""

    members: np.ndarray  # (n_problems, n_members): the subjects of each
    held: np.ndarray  # (n_problems, n_members, n_local): values that are not fitted, and NaN
    balanced: bool  # whether the members' scales are tied, because G has a scale of its own

    def take(self, rows: np.ndarray) -> "Batch":
        """Return the batch of the given problems."""
        return Batch(self.members[rows], self.held[rows], self.balanced)


class Layout:
    """The order of a subject's parameters: those of G, a scale in a group fit, then the noise.

    Arrays of *values* have the shape (n_problems, n_members, n_local), where n_local is the number
    of those parameters. A value that the members share is repeated for each.

    Parameters
    ----------
    form : Form
    absent : (n_variants, n_params) bool array, optional
        Fit several variants of the model at once, each with these parameters held at 0.

    Attributes
    ----------
    signal, scale, noise : slice
        Where each part lies in the row; `scale` may be empty.
    gain : (n_subjects,) array
        The factor on the terms of the form.
    shared : (n_local,) bool array
        What the members of a problem have in common.
    """

    def __init__(self, form: Form, absent: np.ndarray | None = None) -> None:
        self.form, self.setting = form, form.setting
        self.noise_block = noise = form.setting.noise_block
        size, p, priors = len(self.setting.subjects), len(form.labels), self.setting.priors
        self.absent = np.zeros((1, p), dtype=bool) if absent is None else absent
        self.scaled = scaled = self.setting.pooled and form.shares_size
        self.signal, self.scale, self.noise = (
            slice(p),
            slice(p, p + scaled),
            slice(p + scaled, None),
        )

        def joined(signal: np.ndarray, scale: float, own: np.ndarray) -> np.ndarray:
            return np.concatenate([signal, np.full((*own.shape[:-1], int(scaled)), scale), own], -1)

        self.links = joined(form.links, IDENTITY if priors is None else ROOT_EXP, noise.links)
        self.held = joined(form.held, np.nan, noise.held)
        self.prior_mean = joined(form.prior_mean, 0.0, noise.prior_mean)
        scale_sigma = np.inf if priors is None else priors.scale_sigma
        self.prior_sigma = joined(form.prior_sigma, scale_sigma, noise.prior_sigma)
        self.shared = joined(~form.private, False, np.zeros(len(noise.links), dtype=bool))
        self.n_shared = int(self.shared.sum())
        self._order = np.argsort(~self.shared, kind="stable")
        self._place = np.argsort(self._order)
        # Without scales, the form's G is in the group's unit but the statistics are in their own.
        subjects = self.setting.subjects
        self.gain = np.ones(size) if scaled else self.setting.unit / subjects.unit
        self.members = np.arange(size).reshape((1, size) if self.setting.pooled else (size, 1))
        self.balanced = scaled and form.scalable
        if self.balanced and priors is None and p == form.amplitudes.sum() == 1:
            # The scales can do all the work, and each subject is then fitted as if alone.
            self.held[:, 0], self.balanced = np.nan_to_num(self.held[:, 0], nan=1.0), False

    @cached_property
    def signal_strength(self) -> np.ndarray:
        """A model-free estimate of each subject's signal-to-noise ratio."""
        subjects = self.setting.subjects
        moment = self.noise_block.start[1]
        return np.einsum("sii,si->s", moment, subjects.spectrum) / subjects.statistics.n

    def batch(self, members: np.ndarray | None = None) -> Batch:
        """Return one problem for each variant and each row of subject numbers in `members`."""
        members = self.members if members is None else members
        held = np.repeat(self.held[members][None], len(self.absent), axis=0)
        np.copyto(held[..., self.signal], 0.0, where=self.absent[:, None, None])
        members = np.tile(members, (len(self.absent), 1))
        return Batch(members, held.reshape(*members.shape, -1), self.balanced)

    def problem(self, batch: Batch) -> Problem:
        """Return the arrays that the solvers take."""
        stats, members = self.setting.subjects.statistics, np.ascontiguousarray(batch.members)
        held = self.pack(~np.isnan(batch.held))
        mean = precision = np.zeros(held.shape)
        if self.setting.priors is not None:
            mean = self.pack(self.prior_mean[members])
            precision = self.pack(self.prior_sigma[members] ** -2) * ~held
        return Problem(
            stats.B,
            stats.rss,
            stats.n,
            stats.P,
            self._terms,
            np.ascontiguousarray(self.form.loadings),
            members,
            self.links[self._order],
            self._factors,
            self.n_shared,
            int(self._place[self.scale.start]) - self.n_shared if batch.balanced else -1,
            held,
            mean,
            precision,
            self.form.shape_rank[members[:, 0]],
        )

    def start(self, batch: Batch) -> np.ndarray:
        """Return values to start from, which depend on the data of the members alone."""
        subjects, members = self.setting.subjects, batch.members
        noise, moment = self.noise_block.start
        strength = (
            np.maximum(self.signal_strength, subjects.resolution) if self.scaled else self.gain
        )
        floor = (
            0.5 * np.linalg.norm(subjects.resolution[members], axis=1) / strength[members].sum(1)
        )
        guess = MomentEstimate(members, moment, strength, floor, batch.held[:, 0, self.signal] == 0)
        values = np.empty(batch.held.shape)
        values[..., self.signal] = self.form.start(guess)[:, None]
        values[..., self.scale] = np.sqrt(strength)[members, None]
        values[..., self.noise] = noise[members]
        if self.scaled and (batch.balanced or not self.form.scalable):
            values = self.with_typical_scale(values, members)
        return np.where(np.isnan(batch.held), values, batch.held)

    def with_typical_scale(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Move variance between G and the scales, until the logs of those above 0 sum to 0."""
        scales = np.abs(values[..., self.scale])
        logs = np.log(scales, out=np.zeros_like(scales), where=scales > 0)
        count = (scales > 0).sum(axis=1, keepdims=True)
        typical = np.exp(logs.sum(axis=1, keepdims=True) / np.maximum(count, 1))
        moved = values.copy()
        moved[..., self.signal] = self.form.rescaled(
            values[..., self.signal], typical * (count > 0), members
        )
        moved[..., self.scale] = scales / typical
        return moved

    def with_scale(self, values: np.ndarray, scale: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Give single subjects these (n_problems, 1, 1) scales, and leave each one's G as it is."""
        moved, factor = values.copy(), values[..., self.scale] / scale
        moved[..., self.signal] = self.form.rescaled(values[..., self.signal], factor, members)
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
        constant = logs.sum(axis=1) / 2 + self.form.log_prior_constant()[problem.members[:, 0]]
        if problem.balanced >= 0:
            # Log scales that sum to 0 have one dimension fewer.
            constant += log(2 * pi * self.prior_sigma[0, self.scale.start] ** 2) / 2
        return constant

    @cached_property
    def _terms(self) -> np.ndarray:
        return np.ascontiguousarray(
            np.hstack([self.form.terms * self.gain[:, None, None, None], self.noise_block.terms])
        )

    @cached_property
    def _factors(self) -> np.ndarray:
        """List the local values in each coefficient: the terms, the noise, then the factor A."""
        scale, n_terms = (self.scale.start,) * self.scaled, self.form.terms.shape[1]
        rows = [product + 2 * scale for product in self.form.products[:n_terms]]
        rows += [tuple(self.noise.start + k for k in row) for row in self.noise_block.products]
        rows += [product + scale for product in self.form.products[n_terms:]]
        slots = max(map(len, rows))
        padded = np.array([row + (-1,) * (slots - len(row)) for row in rows], dtype=np.int64)
        return np.append(self._place, -1)[padded]


class Estimates:
    """Fitted parameters in the data's units, for each subject and each family member or draw.

    Arrays have the leading axes (n_repeats, n_subjects).

    Attributes
    ----------
    signal, noise : array
        The values of the form, and of the noise block.
    scale : array
        The factor that takes the form's G to each subject's.
    """

    def __init__(self, layout: Layout, values: np.ndarray) -> None:
        self.layout, setting, values = layout, layout.setting, values.copy()
        if layout.scaled:
            values[..., layout.scale] *= np.sqrt(setting.subjects.unit / setting.unit)[:, None]
            # Under a prior the log scales sum to 0 already.
            if layout.form.scalable and setting.priors is None:
                members = np.tile(layout.members, (len(values), 1))
                values = layout.with_typical_scale(values, members)
        values = values.reshape(-1, len(setting.subjects), len(layout.links))
        self.signal, self.noise = values[..., layout.signal], values[..., layout.noise]
        self.scale = np.square(values[..., layout.scale]).prod(axis=-1)

    @cached_property
    def G(self) -> np.ndarray:
        """Each subject's G, with its scale."""
        return self.layout.form.G(self.signal) * self.scale[..., None, None]

    def variables(self) -> xr.Dataset:
        """Return the parameters as posteriors name them, with a first dim ``draw``."""
        form, setting = self.layout.form, self.layout.setting
        own = self.layout.noise_block.variables(np.square(self.noise), self.noise)
        own = ({"scale": (self.scale,)} if self.layout.scaled else {}) | own
        subjects, found = {"subject": setting.subjects.study.index}, xr.Dataset()
        for name, (values, *dims) in (form.variables(self.signal) | own).items():
            coords = subjects | {dim: as_index(labels, dim) for dim, labels in dims}
            array = xr.DataArray(values, coords, ("draw", *coords))
            shared = name not in own and setting.pooled and not form.private.any()
            found[name] = array.isel(subject=0, drop=True) if shared else array
        return found


def params_of_variants(layout: Layout, labels: Labels, params: np.ndarray) -> list[tuple]:
    """Return each variant's (n_subjects, n_params) estimates and labels, less those held at 0."""
    kept = ~layout.absent if layout.absent.any() else np.ones((len(params), len(labels)), bool)
    return [(each[:, k], tuple(compress(labels, k))) for each, k in zip(params, kept, strict=True)]


def layout_of(models: Sequence[Model], setting: Setting) -> Layout:
    """Return the layout of one model, or of members of a family as its variants."""
    family = models[0]._family
    if len(models) == 1 or family is None:
        return Layout(form_of(models[0], setting))
    absent = [[label not in model.parameters for label in family.parameters] for model in models]
    return Layout(form_of(family, setting), np.array(absent))


def form_of(model: Model, setting: Setting) -> Form:
    """Return the parameterisation of a model's G for the given subjects."""
    if isinstance(model, Polynomial):
        return PolynomialForm(model, setting)
    if isinstance(model, Free):
        return DirectForm(model, setting) if model.direct else FreeForm(model, setting)
    if isinstance(model, Nonlinear):
        return NonlinearForm(model, setting)
    raise TypeError(f"{model!r} is no kind of model that can be fitted. See bayespcm.Nonlinear.")


def per_model(
    models: Sequence[Model], pooled: bool, run: Callable[[Sequence[Model]], Sequence[Result]]
) -> list[Result]:
    """Run on each set of models that share a layout, and return the results in the given order."""
    results: dict[str, Result] = {}
    for together in with_progress(list(_sharing(models, pooled)), "Models"):
        results |= dict(zip((model.name for model in together), run(together), strict=True))
    return [results[model.name] for model in models]


def _sharing(models: Sequence[Model], pooled: bool) -> Iterator[Sequence[Model]]:
    families: dict[int, list[Model]] = {}
    for model in models:
        # Members with one weight or none share nothing in a group, which takes another layout.
        if model._family is not None and (len(model.parameters) > 1 or not pooled):
            families.setdefault(id(model._family), []).append(model)
        else:
            yield [model]
    for members in families.values():
        for first in range(0, len(members), _MOST_VARIANTS):
            yield members[first : first + _MOST_VARIANTS]
