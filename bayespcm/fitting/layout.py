"""The parameters of one model for given subjects, and the problems that they pose."""

from collections.abc import Callable
from functools import cached_property
from math import log, pi
from typing import Any

import numpy as np

from bayespcm.fitting.forms.base import Form, Guess, Setting
from bayespcm.fitting.forms.free import FreeForm
from bayespcm.fitting.forms.noise import NoiseBlock
from bayespcm.fitting.forms.weighted import WeightedForm
from bayespcm.fitting.solvers.problem import IDENTITY, ROOT_EXP, Problem, from_values, to_values
from bayespcm.models.base import Model
from bayespcm.models.component import WeightedSum
from bayespcm.models.free import Free

_FORMS: dict[type, Callable[[Any, Setting], Form]] = {WeightedSum: WeightedForm, Free: FreeForm}


class Layout:
    """One subject's parameters in a row: those of G, a scale if pooled, then the noise block.

    Arrays of *values* have shape (n_problems, n_members, n_local), with shared values repeated.

    Attributes
    ----------
    signal, scale, noise : slice
        Where each part lies in the row; `scale` may be empty.
    members : (n_problems, n_members) int array
        Every subject alone or, when pooled, all together.
    balanced : bool
        Whether the subjects' scales are tied, because G has a scale of its own.
    """

    def __init__(self, model: Model, setting: Setting) -> None:
        self.setting = setting
        self.form = form = next(_FORMS[c] for c in type(model).__mro__ if c in _FORMS)(
            model, setting
        )
        self.noise_block = noise = NoiseBlock(setting)
        size, p, priors = len(setting.subjects), len(form.labels), setting.priors
        scaled = int(setting.pooled and p > 0)
        self.signal, self.scale, self.noise = (
            slice(p),
            slice(p, p + scaled),
            slice(p + scaled, None),
        )
        self.members = np.arange(size).reshape((1, size) if setting.pooled else (size, 1))
        scale_link, scale_sigma = (
            (IDENTITY, np.inf) if priors is None else (ROOT_EXP, priors.scale_sigma)
        )
        self.links = np.array([*form.links, *[scale_link] * scaled, *noise.links], dtype=np.int64)
        self.held = np.hstack([form.held, np.full((size, scaled), np.nan), noise.held])
        self.prior_mean = np.array([*form.prior_mean, *[0.0] * scaled, *noise.prior_mean])
        self.prior_sigma = np.array(
            [*form.prior_sigma, *[scale_sigma] * scaled, *noise.prior_sigma]
        )
        self.balanced = bool(scaled)
        if scaled and p == 1 and priors is None:
            # The scales can do all the work, and each subject is then fitted as if alone.
            self.held[:, 0], self.balanced = np.nan_to_num(self.held[:, 0], nan=1.0), False

    @property
    def n_shared(self) -> int:
        """The number of parameters that the members of a problem have in common."""
        return self.signal.stop

    @cached_property
    def signal_strength(self) -> np.ndarray:
        """A model-free estimate of each subject's signal-to-noise ratio."""
        return np.einsum("sii->s", self.noise_block.start[1]) / self.setting.subjects.statistics.n

    def problem(self, members: np.ndarray, held: np.ndarray, balanced: bool) -> Problem:
        """Pose one problem per row of `members`; `held` marks values that stay as they start."""
        stats = self.setting.subjects.statistics
        held = self.pack(held)
        local = (*members.shape, len(self.links))
        return Problem(
            stats.B,
            stats.rss,
            stats.n,
            stats.P,
            self._terms,
            np.ascontiguousarray(self.form.loadings),
            members,
            self.links,
            self._factors,
            self.n_shared,
            0 if balanced else -1,
            held,
            self.pack(np.broadcast_to(self.prior_mean, local)),
            self.pack(np.broadcast_to(self.prior_sigma**-2, local)) * ~held,
            self.form.shape_rank[members[:, 0]],
        )

    def start(self, members: np.ndarray) -> np.ndarray:
        """Return values to start from, which depend on the data of the members alone."""
        subjects = self.setting.subjects
        noise, moment = self.noise_block.start
        strength = np.ones(len(subjects))
        if self.setting.pooled:
            strength = np.maximum(self.signal_strength, subjects.resolution)

        def pool(per_subject: np.ndarray) -> np.ndarray:
            return per_subject[members].sum(axis=1)

        floor = 0.5 * np.sqrt(pool(np.square(subjects.resolution))) / pool(strength)
        values = np.empty((*members.shape, len(self.links)))
        values[..., self.signal] = self.form.start(Guess(moment, strength, floor, pool))[:, None]
        values[..., self.scale] = np.sqrt(strength)[members, None]
        values[..., self.noise] = noise[members]
        if self.balanced:
            values = self.with_typical_scale(values)
        held = self.held[members]
        return np.where(np.isnan(held), values, held)

    def with_typical_scale(self, values: np.ndarray) -> np.ndarray:
        """Move variance between G and the scales, until the logs of those above 0 sum to 0."""
        scales = np.abs(values[..., self.scale])
        logs = np.log(scales, out=np.zeros_like(scales), where=scales > 0)
        count = np.maximum((scales > 0).sum(axis=1, keepdims=True), 1)
        typical = np.exp(logs.sum(axis=1, keepdims=True) / count)
        moved = values.copy()
        moved[..., self.signal] *= np.where(self.form.amplitudes, typical * scales.any(), 1.0)
        moved[..., self.scale] = scales / typical
        return moved

    def pack(self, local: np.ndarray) -> np.ndarray:
        """Join the rows of each problem's members into one vector."""
        p = self.n_shared
        joined = np.hstack([local[:, 0, :p], local[:, :, p:].reshape(len(local), -1)])
        # Any other memory order would make Numba compile every solver a second time.
        return np.ascontiguousarray(joined)

    def unpack(self, x: np.ndarray) -> np.ndarray:
        """Split each problem's vector into a row per member."""
        p = self.n_shared
        private = x[:, p:].reshape(len(x), -1, len(self.links) - p)
        return np.concatenate(
            [np.repeat(x[:, None, :p], private.shape[1], axis=1), private], axis=2
        )

    def to_x(self, values: np.ndarray) -> np.ndarray:
        """Return the solvers' (n_problems, n_x) array for the given values."""
        return self.pack(from_values(self.links, values))

    def from_x(self, x: np.ndarray) -> np.ndarray:
        """Return the values that the solvers' array stands for."""
        return to_values(self.links, self.unpack(x))

    def log_prior_constant(self, problem: Problem) -> np.ndarray:
        """Return what the objective of each problem lacks to be a normalised log prior."""
        precision = problem.prior_precision
        logs = np.log(precision / (2 * pi), out=np.zeros_like(precision), where=precision > 0)
        constant = logs.sum(axis=1) / 2 + self.form.log_prior_constant()[problem.members[:, 0]]
        if problem.balanced >= 0:
            # Log scales that sum to 0 have one dimension fewer.
            constant += log(2 * pi * self.prior_sigma[self.scale.start] ** 2) / 2
        return constant

    @cached_property
    def _terms(self) -> np.ndarray:
        return np.ascontiguousarray(np.hstack([self.form.terms, self.noise_block.terms]))

    @cached_property
    def _factors(self) -> np.ndarray:
        """List the local values in each coefficient: the terms, the noise, then the factor A."""
        scale, n_terms = tuple(range(self.scale.start, self.scale.stop)), self.form.terms.shape[1]
        rows = [product + 2 * scale for product in self.form.products[:n_terms]]
        rows += [tuple(self.noise.start + k for k in row) for row in self.noise_block.products]
        rows += [product + scale for product in self.form.products[n_terms:]]
        slots = max(map(len, rows))
        return np.array([row + (-1,) * (slots - len(row)) for row in rows], dtype=np.int64)
