"""A study reduced to sufficient statistics, ready for any model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import digamma

from bayespcm.data.coupling import Coupling
from bayespcm.data.dataset import (
    Dataset,
    derived,
    fixed_effects,
    has_given_channels,
    run_indicator,
    runs_are_independent,
)
from bayespcm.data.effective_channels import count_channels, effective_channels
from bayespcm.data.projection import Contrasts, contrasts
from bayespcm.data.study import Data, Sets, Study
from bayespcm.likelihood.coupled import CoupledData, across_conditions, coupling_of, warn_uncoupled
from bayespcm.likelihood.options import PLAIN_NOISE_MODELS, Likelihood
from bayespcm.likelihood.repeats import Repeats
from bayespcm.likelihood.statistics import Statistics, reduce, stack
from bayespcm.support.messages import MOST_PAIRED_ROWS, check_limit

# A sum of squares this small beside a larger one is rounding error.
NOTHING = 1e-13


class NoNoiseError(ValueError):
    """The design explains the data exactly."""


@dataclass(frozen=True)
class Subjects:
    """The statistics of all subjects, each in units of its own residual variance.

    Those units keep tolerances, starting values and priors free of the units of the data.
    """

    study: Study
    likelihood: Likelihood
    statistics: Statistics  # the columns of R are the conditions, then any random run effects
    unit: np.ndarray  # the residual variance, or the total variance if there are no residuals
    rank: np.ndarray  # the rows of R that are not padding
    design_rank: np.ndarray  # those that are not 0
    row_maps: tuple[np.ndarray, ...]  # take each Y to the space of R, unless the noise is coupled
    # Under coupled noise, the first `n_coupled` rows of R are in units of their own noise.
    n_coupled: np.ndarray
    spectrum: np.ndarray  # (n_subjects, r): that noise, relative to σ²; otherwise 1
    coupled: tuple[CoupledData | None, ...] = ()
    # If the study is in sets of features, these give the likelihood, and `statistics` stand in.
    repeats: tuple[Repeats, ...] = ()

    @classmethod
    def of(
        cls, data: Data, likelihood: Likelihood, *, complete: bool = False, check: bool = True
    ) -> "Subjects":
        """Reduce the data, and record the likelihood that they allow.

        `complete` keeps every contrast, and without `check` the data need not allow a fit.
        """
        study, run_effect, noise_model = (
            Study.of(data),
            likelihood.run_effect,
            likelihood.noise_model,
        )
        if study.sets is not None:
            return cls._in_sets(study, study.sets, likelihood)
        parts, maps = _reduce_all(study, run_effect, complete=False)
        if check:
            for part, dataset, name in zip(parts, study.datasets, study.names, strict=True):
                _check_estimable(part, dataset, f"Subject {name!r}", run_effect)
                _check_noise_model(dataset, f"Subject {name!r}", noise_model)
        design_rank = np.array([len(each) for each in maps])
        components = any(dataset.noise_components for dataset in study.datasets)
        if complete := complete or components or noise_model not in PLAIN_NOISE_MODELS:
            # Noise with parameters of its own shows in every contrast, so none can be summed away.
            parts, maps = _reduce_all(study, run_effect, complete=True)
        channels = effective_channels(study) if likelihood.temper else None
        coupled: Sequence[CoupledData | None] = [None] * len(parts)
        if noise_model == "coupled":
            found = [derived(d, couple, run_effect, complete) for d in study.datasets]
            couplings, coupled = zip(*found, strict=True)
            warn_uncoupled(study.names, couplings)
            if not any(coupled):
                likelihood = replace(likelihood, noise_model="constant")
        own = [each.statistics if each else part for each, part in zip(coupled, parts, strict=True)]
        stats = _stack(study, own, run_effect)
        sizes, spectrum = np.zeros(len(own), dtype=int), np.ones(stats.B.shape[:2])
        for s, each in enumerate(coupled):
            if each:
                sizes[s], spectrum[s, : len(maps[s])] = each.coupling.size, each.noise.spectrum[0]
                if channels is not None:
                    channels[s] = each.channels
        power = np.ones(len(own)) if channels is None else channels / stats.P
        plain = _stack(study, parts, run_effect) if any(coupled) else None
        subjects = cls.from_statistics(study, likelihood, stats, design_rank, maps, power, plain)
        return replace(subjects, n_coupled=sizes, spectrum=spectrum, coupled=tuple(coupled))

    @classmethod
    def _in_sets(cls, study: Study, sets: Sets, likelihood: Likelihood) -> "Subjects":
        P, found = np.array([dataset.Y.shape[1] for dataset in study.datasets]), []
        power = effective_channels(study) / P if likelihood.temper else np.ones(len(P))
        for name, dataset, own in zip(study.names, study.datasets, power, strict=True):
            _check_runs(dataset, f"Subject {name!r}", likelihood.run_effect)
            found.append(Repeats(dataset, sets, likelihood.run_effect, own))
            if not found[-1].unit:
                raise NoNoiseError(
                    f"Subject {name!r}: the identity cannot be told from noise, because no "
                    "stimulus has repeats that differ. Give a row for each showing, and not "
                    "averages; or leave the identity out, since the noise then stands for it."
                )
        size = len(found[0].sizes)
        stats = stack([each.stand_in() for each in found], [list(range(size))] * len(P), size)
        rank, maps = np.full(len(P), size), (np.empty((size, 0)),) * len(P)
        subjects = cls.from_statistics(study, likelihood, stats, rank, maps, power)
        return replace(subjects, repeats=tuple(found))

    @classmethod
    def from_statistics(
        cls,
        study: Study,
        likelihood: Likelihood,
        stats: Statistics,
        design_rank: np.ndarray,
        maps: tuple[np.ndarray, ...],
        power: np.ndarray,
        plain: Statistics | None = None,
    ) -> "Subjects":
        """Find each subject's unit, and raise its likelihood to `power`.

        Under coupled noise the unit comes from `plain`, the statistics of white noise.
        """
        squares, spare = np.einsum("sii->si", (plain or stats).B), stats.n - design_rank
        rss = stats.rss + (squares * (np.arange(squares.shape[1]) >= design_rank[:, None])).sum(1)
        total = squares.sum(axis=1) / np.maximum(stats.n, 1)
        unit = np.where(spare > 0, rss / np.maximum(spare, 1), total) / stats.P
        unit[unit == 0] = 1.0
        rank = np.fromiter(map(len, maps), int)
        stats, white = stats.tempered(power).in_units(unit), np.ones(squares.shape)
        return cls(study, likelihood, stats, unit, rank, design_rank, maps, 0 * rank, white)

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def run_effect(self) -> str:
        """That of the likelihood."""
        return self.likelihood.run_effect

    @property
    def noise_model(self) -> str:
        """That of the likelihood."""
        return self.likelihood.noise_model

    @cached_property
    def has_plain_noise(self) -> bool:
        """Whether σ² is the only parameter of the noise."""
        components = any(dataset.noise_components for dataset in self.study.datasets)
        simple = self.noise_model in PLAIN_NOISE_MODELS
        return self.run_effect != "random" and simple and not components

    @cached_property
    def held_noise(self) -> np.ndarray | None:
        """The part of `identity` that is coupled noise, if there is any.

        It stays at its estimate whatever σ² is, which keeps the likelihood bounded when B is
        indefinite. σ² is then the variance of the residuals alone.
        """
        if not self.n_coupled.any():
            return None
        r = self.spectrum.shape[1]
        return np.eye(r) * (np.arange(r) < self.n_coupled[:, None, None])

    @property
    def condition_noise(self) -> xr.DataArray | None:
        """The covariance of coupled noise in the mean patterns, if any subject has it."""
        return across_conditions(self.study, self.coupled)

    def whitened(self, complete: bool = False) -> "Subjects":
        """Return untempered subjects whose likelihood is a density of their rows.

        Coupled noise is held at its estimate, and taken out of the rows and the design.
        """
        pairs = zip(self.study.datasets, self.coupled, strict=True)
        study = replace(self.study, datasets=tuple(c.whitened(d) if c else d for d, c in pairs))
        noise_model = "constant" if self.noise_model == "coupled" else self.noise_model
        return Subjects.of(study, Likelihood(self.run_effect, noise_model), complete=complete)

    @cached_property
    def rows(self) -> np.ndarray:
        """The row maps, padded to (n_subjects, r, most rows)."""
        rows = np.zeros((len(self), self.rank.max(), max(each.shape[1] for each in self.row_maps)))
        for target, each in zip(rows, self.row_maps, strict=True):
            target[: each.shape[0], : each.shape[1]] = each
        return rows

    @property
    def channels(self) -> pd.Series:
        """The number of channels that each subject counts for."""
        return pd.Series(self.statistics.P, index=self.study.index, name="effective_channels")

    @cached_property
    def design(self) -> np.ndarray:
        """The (n_subjects, r, n_conditions) part of R that G acts on."""
        return np.ascontiguousarray(self.statistics.R[:, :, : len(self.study.conditions)])

    @cached_property
    def plain_design(self) -> np.ndarray:
        """The same as under white noise. Priors and shares of variance are measured by it."""
        return self.design * np.sqrt(self.spectrum)[..., None]

    @cached_property
    def run_covariance(self) -> np.ndarray:
        """What a unit of run variance adds to V."""
        runs = self.statistics.R[:, :, len(self.study.conditions) :]
        return runs @ runs.mT

    @cached_property
    def has_residuals(self) -> np.ndarray:
        """Whether anything is left of each subject's data once the design is fitted."""
        return self.statistics.n > self.design_rank

    @cached_property
    def identity(self) -> np.ndarray:
        """What a unit of noise variance adds to V, padding apart."""
        r = self.statistics.B.shape[1]
        return np.eye(r) * (np.arange(r) < self.rank[:, None, None])

    @cached_property
    def moment(self) -> np.ndarray:
        """An estimate of ``R G R'`` by the method of moments.

        It has the mean of the crossvalidated estimate, but needs no runs.
        """
        noise = np.where(self.has_residuals, 1.0, 0.5)[:, None, None]
        return self.statistics.B / self.statistics.P[:, None, None] - noise * self.identity

    @cached_property
    def resolution(self) -> np.ndarray:
        """The smallest signal-to-noise ratio that each subject's data can tell from 0."""
        return np.sqrt(2 * self.design_rank / self.statistics.P) / self.statistics.n

    @cached_property
    def expected_loglik(self) -> np.ndarray:
        """What the true model would score, judged from the saturated one; without the constant.

        It is infinite where there are too few channels to tell.
        """
        stats, r = self.statistics, self.identity.shape[1]
        padded = stats.B / stats.P[:, None, None] + np.eye(r) - self.identity
        if self.noise_model == "coupled":
            # B may be indefinite, so take the best semidefinite G, less what it gains by chance.
            seen = np.linalg.eigvalsh(padded)
            fitted, chance = np.maximum(seen, 1), self.rank * (self.rank + 1) / (2 * stats.P)
            log_det = (np.log(fitted) + seen / fitted - 1).sum(axis=1) + chance
        else:
            spare = stats.P[:, None] - np.arange(r)
            real = np.arange(r) < self.rank[:, None]
            bias = real * (digamma(np.maximum(spare, 1) / 2) - np.log(stats.P / 2)[:, None])
            log_det = np.linalg.slogdet(padded)[1] - bias.sum(axis=1)
        return np.where(self.rank < stats.P, -stats.P * (log_det + stats.n) / 2, np.inf)


def _reduce_all(study: Study, run_effect: str, complete: bool) -> tuple[tuple, ...]:
    """Return the statistics of all subjects, and their row maps."""
    return tuple(
        zip(*[derived(d, reduced, run_effect, complete) for d in study.datasets], strict=True)
    )


def contrasts_of(dataset: Dataset, run_effect: str, complete: bool) -> Contrasts:
    """Remove the fixed effects. Random run effects join the design."""
    if complete:
        remedy = "Choose noise_model='coupled' or 'constant', without noise components."
        check_limit(len(dataset.Y), MOST_PAIRED_ROWS, "This noise model would pair {} rows", remedy)
    Z = dataset.design
    if run_effect == "random":
        Z = np.hstack([Z, run_indicator(dataset)])
    return contrasts(dataset.Y, Z, fixed_effects(dataset, run_effect), dataset.noise_cov, complete)


def reduced(dataset: Dataset, run_effect: str, complete: bool) -> tuple[Statistics, np.ndarray]:
    """Return a dataset's statistics under white noise, and its row map."""
    found = contrasts_of(dataset, run_effect, complete)
    return reduce(found), found.rows


def couple(
    dataset: Dataset, run_effect: str, complete: bool
) -> tuple[Coupling, CoupledData | None]:
    """Return how the design measures coupled noise, and the data under it if it does."""
    effective = count_channels(dataset) or dataset.Y.shape[1]
    found = contrasts_of(dataset, run_effect, complete)
    coupling = coupling_of(dataset, run_effect, found)
    if not coupling.size:
        return coupling, None
    coupled = CoupledData.of(found, coupling, effective, has_given_channels(dataset))
    if terms := {h: found.rows @ S @ found.rows.T for h, S in dataset.noise_components.items()}:
        coupled = coupled.with_components(terms, found.rank)
    return coupling, coupled


def _stack(study: Study, parts: Sequence[Statistics], run_effect: str) -> Statistics:
    K = len(study.conditions)
    extra = [len(dataset.runs) if run_effect == "random" else 0 for dataset in study.datasets]
    columns = [
        [*study.columns(dataset), *range(K, K + count)]
        for dataset, count in zip(study.datasets, extra, strict=True)
    ]
    return stack(parts, columns, K + max(extra))


def _check_noise_model(dataset: Dataset, owner: str, noise_model: str) -> None:
    if noise_model == "ar1" and dataset.noise_cov is not None:
        raise ValueError(
            f"{owner}: noise_model='ar1' estimates the covariance that noise_cov gives. "
            "Leave out one of them."
        )
    if noise_model == "per_run" and not runs_are_independent(dataset):
        raise ValueError(
            f"{owner}: runs cannot have variances of their own, because noise_cov correlates "
            "different runs. Set those entries to 0, or choose noise_model='constant'."
        )


def _check_runs(dataset: Dataset, owner: str, run_effect: str) -> None:
    if run_effect == "random" and len(dataset.runs) < 2:
        raise ValueError(
            f"{owner}: a random run effect needs at least two runs. "
            "Give `run` labels, or choose run_effect='fixed' or 'none'."
        )


def _check_estimable(part: Statistics, dataset: Dataset, owner: str, run_effect: str) -> None:
    _check_runs(dataset, owner, run_effect)
    seen = np.abs(part.R[0, :, : len(dataset.conditions)])
    if not seen.size or seen.max() <= 1e-9 * np.abs(part.R).max():
        raise ValueError(
            f"{owner}: nothing is left to estimate, because run effects and nuisance regressors "
            "explain the whole design. Each run needs two or more conditions; otherwise choose "
            "run_effect='random' or 'none', or remove the regressors that repeat the conditions."
        )
    rss, total = part.rss[0], part.rss[0] + part.B[0].trace()
    if not 0 < total < np.inf or (part.n[0] > seen.shape[0] and rss <= NOTHING * total):
        raise NoNoiseError(
            f"{owner}: the data hold no noise, so the likelihood has no maximum. Check that rows "
            "are separate measurements and not copies or fitted values; add noise to a simulation."
        )
