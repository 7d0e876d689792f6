"""Datasets of time series, reduced for any hypothesis about G.

Removing fixed effects costs the square of their number, and must be redone for each ρ. What is
left is analytic in ``artanh ρ`` within π/4 of the real line. So on short panels, polynomials
through a few exact values reproduce it to rounding error.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from math import atanh, tanh
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy.linalg import lapack, solve_triangular

from bayespcm.data.coupling import Coupling
from bayespcm.data.dataset import Dataset, fixed_effects, has_given_channels, run_indicator
from bayespcm.data.projection import column_space, contrasts, residual
from bayespcm.data.study import Data, Study
from bayespcm.graph.run_patterns import RunPatterns
from bayespcm.inference.results import POOLINGS
from bayespcm.kernels.density import density
from bayespcm.likelihood.coupled import CoupledData, warn_uncoupled
from bayespcm.likelihood.options import PLAIN_NOISE_MODELS, Likelihood
from bayespcm.likelihood.statistics import Statistics, stack
from bayespcm.likelihood.subjects import Subjects
from bayespcm.matnormal import inputs
from bayespcm.matnormal.climbing import warn_unsettled
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import Diagonal, Identity, Known, Unconstrained
from bayespcm.matnormal.covariances.structured import AR1, LowRank
from bayespcm.matnormal.series.likelihood import Point, Reduced, Series, Sums
from bayespcm.matnormal.series.noise import estimate, evaluated, space_start, worth
from bayespcm.support.messages import check_choice, check_count, listed, warn

RUN_EFFECTS = ("fixed", "none")

# With these the error of interpolation is about 16⁻¹³.
_HALF_WIDTH, _NODES = 0.1, 13
_MOST_PANELS = 6
_PLACES = chebyshev.chebpts1(_NODES)
# Takes the powers of a place on the panel to the weights of the nodes.
_WEIGHTS = np.linalg.inv(np.vander(_PLACES, increasing=True))
_POWERS = np.arange(_NODES)


class Projected(Reduced):
    """The same likelihood, whose only coefficients are those of X. It has no gradient by X."""

    def __init__(self, exact: Reduced) -> None:
        self.series, self.q, self._exact = exact.series, 0, exact
        self._panels: dict[int, list[np.ndarray]] = {}

    def sums(self, rho: float) -> Sums:
        """Interpolate the sums and their slopes."""
        z = atanh(rho) / _HALF_WIDTH
        index = round(z / 2)
        powers = (z - 2 * index) ** _POWERS
        slopes = _POWERS * powers[_POWERS - 1] / (_HALF_WIDTH * (1 - rho * rho))
        mix = np.array([powers, slopes]) @ _WEIGHTS
        return Sums.mixed(mix, *self._panel(index))

    def _panel(self, index: int) -> list[np.ndarray]:
        """Return the sums at the nodes of a panel. The panels in recent use are kept."""
        if (panel := self._panels.pop(index, None)) is None:
            nodes = [self._without_fixed(tanh(_HALF_WIDTH * (2 * index + x))) for x in _PLACES]
            panel = [np.array(each) for each in zip(*nodes, strict=True)]
        if len(self._panels) >= _MOST_PANELS:
            del self._panels[next(iter(self._panels))]
        self._panels[index] = panel
        return panel

    def _without_fixed(self, rho: float) -> tuple:
        (C, _), (b, _), (s, _), (logdet, _) = self._exact.sums(rho)
        q = self._exact.q
        root, failed = lapack.dpotrf(C[:q, :q], lower=True, clean=True)
        if failed:  # ρ is so near ±1 that nothing can be computed
            root = np.full((q, q), np.nan)
        both = solve_triangular(root, np.hstack([C[:q, q:], b[:q]]), lower=True, check_finite=False)
        design, data = np.hsplit(both, [len(C) - q])
        explained = np.square(data).sum(axis=0 if self.series.per_channel else None)
        logdet += 2 * np.log(root.diagonal()).sum()
        return C[q:, q:] - design.T @ design, b[q:] - design.T @ data, s - explained, logdet


class NoiseOptions(NamedTuple):
    """What the user says of the noise."""

    time_cov: Any
    space_cov: Any
    n_latent: int
    run_effect: str
    temper: bool
    noise_model: str = "auto"

    def recorded(self, sets: Sequence["Recordings"]) -> dict[str, Any]:
        """Return the options as plain values, with the noise model that the subjects got."""
        named = {key: inputs.described(getattr(self, key)) for key in ("time_cov", "space_cov")}
        coupled = any(one.subjects.noise_model == "coupled" for one in sets)
        named["noise_model"] = "coupled" if coupled else named["time_cov"]
        return (
            self._asdict() | named | {"n_latent": int(self.n_latent), "temper": bool(self.temper)}
        )


class Recording:
    """One subject's likelihood, and the statistics of a plain PCM that comes close to it.

    That PCM holds the noise at its estimate. It supplies priors, starting values and curvatures.

    Under coupled noise the likelihood has two factors. One is that of the residuals, and the other
    is PCM's, for the patterns of the runs once they are whitened by the estimated noise.

    Attributes
    ----------
    noise : Noise
    statistics : Statistics
        In units of `unit`, and tempered.
    unit : float
        The residual variance.
    power : float
        The factor on the log-likelihood.
    coupling, coupled : Coupling and CoupledData, or None
        The first is there if coupled noise was asked for, and the second if the design shows it.
    spectrum : (rank,) array
        As in `Subjects`.
    """

    def __init__(self, dataset: Dataset, name: Hashable, options: NoiseOptions) -> None:
        self.dataset, Y, owner = dataset, dataset.Y, f"Subject {name!r}"
        self.fixed = column_space(fixed_effects(dataset, options.run_effect))
        lengths = np.linalg.norm(dataset.design, axis=0)
        Q = column_space(residual(dataset.design, self.fixed), np.where(lengths > 0, lengths, 1))
        time, space = _start(dataset, owner, options, np.hstack([self.fixed, Q]))
        if space is not None:
            _warn_overfitted(space, len(Y) - self.fixed.shape[1] - Q.shape[1], Q.shape[1], owner)
        self.noise = noise = estimate(Y, self.fixed, Q, time, space, options.n_latent)
        warn_unsettled(
            f"{owner}: the noise model", noise.converged, "Lower n_latent or simplify it."
        )
        self.has_rho, self.rank = isinstance(noise.time, AR1), Q.shape[1]
        self._prior = np.diag(np.repeat([0.0, 1.0], [self.rank, noise.factor.shape[1]]))
        series = Series(Y, self.fixed, noise.time, noise.space)
        at = evaluated(Reduced(series, np.hstack([Q, noise.factor])), self._prior, noise.rho)
        root = np.linalg.cholesky(at.information[: self.rank, : self.rank])
        scores = solve_triangular(root, at.scores[: self.rank], lower=True)
        explained = np.square(scores).sum(axis=0 if series.per_channel else None)
        rss = (at.distances - explained) * len(at.distances) / series.P
        variances = rss / (series.n - self.rank)
        self._variances = variances
        self.unit, self.spectrum = float(variances.mean()), np.ones(self.rank)
        self.coupling: Coupling | None = None
        self.coupled: CoupledData | None = None
        sums = np.array([[series.P * (series.n - self.rank)], [series.n], [series.P], [0.0]])
        R, B = root.T @ (Q.T @ dataset.design), (scores / variances) @ scores.T
        self._plain, channels = Statistics(R[None], B[None], *sums), float(series.P)
        if options.temper or options.noise_model == "coupled":
            white = series.Y / np.sqrt(variances)
            channels = worth(white, dataset, noise.latent, name)
            if options.noise_model == "coupled":
                channels = self._couple(white, channels, np.log(variances).mean())
        self.power = channels / series.P if options.temper else 1.0
        self.statistics = self._plain._replace(constant=sums[3]).tempered(np.array([self.power]))
        columns = np.hstack([solve_triangular(root, Q.T, lower=True).T, noise.factor])
        if self.coupled:
            series = Series(Y, np.hstack([self.fixed, Q]), noise.time, noise.space)
            columns = noise.factor
        self._reduced = Reduced(series, columns).compressed()
        if series.fixed.shape[1] > columns.shape[1]:
            self._reduced = Projected(self._reduced)

    def at(self, signal: np.ndarray, rho: float, noise: float) -> Point | None:
        """Evaluate, untempered, at ``R G R'`` and σ², both in units of `unit`."""
        r, relative = self.rank, self._prior.copy()
        if not self.coupled:
            relative[:r, :r] = signal[:r, :r] / noise
            return self._reduced.at(relative, rho, noise * self.unit)
        if (at := self._reduced.at(relative[r:, r:], rho, noise * self.unit)) is None:
            return None
        plain = self._plain
        value, _, _, M = density(signal[:r, :r].copy(), 1.0, plain.B[0], 0.0, 1.0 * r, plain.P[0])
        return at._replace(
            value=at.value + value + plain.constant[0],
            by_G=M * noise,
            by_log_noise=at.by_log_noise + np.vdot(M, signal[:r, :r]),
        )

    @property
    def understates(self) -> bool:
        """Whether the latent series take more of G than half the standard error of its size."""
        stats = self.statistics
        reliability = 1 - 1 / np.maximum(np.linalg.eigvalsh(stats.B[0]) / stats.P[0], 1)
        return bool(self.noise.lost * np.sqrt(stats.P[0] * reliability @ reliability / 2) > 0.5)

    def run_patterns(self) -> RunPatterns:
        """Return the whitened patterns of each run, or of the halves of a single one."""
        dataset, space, run = self.dataset, self.noise.space, self.dataset._run_codes
        Y = residual(dataset.Y, self.fixed)
        Y = (Y if space is None else space._whiten(Y.T).T) * np.sqrt(self.unit / self._variances)
        run = run if len(dataset.runs) > 1 else 2 * np.arange(len(Y)) // len(Y)
        # Whitening by the latent series would spread each run's nuisance over all the runs.
        design, fixed = residual(dataset.design, self.fixed), self.noise.time._whiten(self.fixed)
        return RunPatterns.of(self._whiten(Y), self._whiten(design), fixed, run)

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        time, _, factor, *_ = self.noise
        return (LowRank(time, factor) if factor.size else time)._whiten(X)

    def _couple(self, Y: np.ndarray, channels: float, log_variance: float) -> float:
        """Estimate how the patterns vary between runs, and return the channels that then count.

        Y is white across channels, whose variances have the mean logarithm `log_variance`.
        """
        dataset, whiten = self.dataset, self._whiten
        found = contrasts(whiten(Y), whiten(dataset.design), whiten(self.fixed), None)
        self.coupling = Coupling(found, found, run_indicator(dataset))
        if not self.coupling.size:
            return channels
        own = CoupledData.of(found, self.coupling, channels, has_given_channels(dataset))
        self.coupled = own._replace(across_conditions=own.across_conditions * self.unit)
        self.spectrum, stats = own.noise.spectrum[0] * own.unit, own.statistics
        logs = np.log(2 * np.pi * self.spectrum) + log_variance
        self._plain = self._plain._replace(
            R=stats.R / np.sqrt(own.unit), B=stats.B / own.unit, constant=-stats.P * logs.sum() / 2
        )
        return own.channels


class Recordings(NamedTuple):
    """Subjects that are fitted together."""

    each: Sequence[Recording]
    subjects: Subjects
    pooled: bool

    @classmethod
    def of(
        cls, study: Study, each: Sequence[Recording], plain: Subjects, pooled: bool
    ) -> "Recordings":
        """Put the recordings' statistics in the place of those of a plain PCM."""
        columns = [study.columns(dataset) for dataset in study.datasets]
        statistics = stack([one.statistics for one in each], columns, len(study.conditions))
        unit, rank = np.array([one.unit for one in each]), np.array([one.rank for one in each])
        changes: dict = {"statistics": statistics, "unit": unit, "rank": rank, "design_rank": rank}
        spectra = [np.pad(one.spectrum, (0, rank.max() - one.rank), "edge") for one in each]
        changes["spectrum"] = np.array(spectra)
        noise_model = "coupled" if any(one.coupled for one in each) else "constant"
        changes["likelihood"] = replace(plain.likelihood, noise_model=noise_model)
        return cls(each, replace(plain, **changes), pooled)


def reduce_study(data: Data, options: NoiseOptions, pooling: str) -> tuple[Study, list[Recordings]]:
    """Return the study, and its subjects as one set or as a set each."""
    check_choice("run_effect", options.run_effect, RUN_EFFECTS)
    check_choice("pooling", pooling, POOLINGS)
    likelihood = Likelihood.of(
        options.run_effect, options.noise_model, options.temper, PLAIN_NOISE_MODELS
    )
    options = options._replace(noise_model=likelihood.noise_model)
    study, sets, pooled = Study.of(data), [], pooling == "group"
    apart = [study.parts_of(s, [dataset]) for s, dataset in enumerate(study.datasets)]
    for part in [study] if pooled else apart:
        plain = Subjects.of(part, Likelihood(options.run_effect))
        each = [
            Recording(dataset, name, _for_subject(options, name))
            for dataset, name in zip(part.datasets, part.names, strict=True)
        ]
        sets.append(Recordings.of(part, each, plain, pooled))
    warn_uncoupled(study.names, [each.coupling for one in sets for each in one.each])
    return study, sets


def channel_counts(study: Study, sets: Sequence[Recordings]) -> pd.Series:
    """Return the number of channels that each subject counts for."""
    counts = np.concatenate([one.subjects.statistics.P for one in sets])
    return pd.Series(counts, index=study.index, name="effective_channels")


def latent_counts(study: Study, sets: Sequence[Recordings]) -> pd.Series:
    """Return the number of latent series that each subject's data support."""
    counts = [each.noise.latent.shape[1] for one in sets for each in one.each]
    return pd.Series(counts, index=study.index, name="latent_series")


def warn_understated(sets: Sequence[Recordings]) -> None:
    """Warn where intervals would miss the G of the whole region, because of the latent series."""
    lost = {
        name: each.noise.lost
        for one in sets
        for name, each in zip(one.subjects.study.names, one.each, strict=True)
        if each.understates
    }
    if lost:
        warn(
            f"Subject {listed(lost)}: the latent series take the broadest spatial patterns, and "
            f"with them {min(lost.values()):.0%} or more of any signal that is as smooth as the "
            "noise. The intervals of G, its weights and the noise describe what is left, and lie "
            "below the values of the whole region. Report shares, correlations or G over the "
            "noise, which suffer far less; or choose a lower n_latent."
        )


def _for_subject(options: NoiseOptions, name: Any) -> NoiseOptions:
    for key in ("time_cov", "space_cov"):
        if isinstance(given := getattr(options, key), Mapping):
            if name not in given:
                raise ValueError(f"{key} has no entry for subject {name!r}. Give one per subject.")
            options = options._replace(**{key: given[name]})
    return options


def _start(
    dataset: Dataset, owner: str, options: NoiseOptions, regressors: np.ndarray
) -> tuple[Covariance, Covariance | None]:
    """Check that the noise can be estimated, and return the covariances to start from."""
    check_count("n_latent", options.n_latent, least=0)
    Y, count = dataset.Y, options.n_latent
    spare = len(Y) - regressors.shape[1]
    if spare < count + 2 or Y.shape[1] <= count:
        raise ValueError(
            f"{owner}: {spare} rows are left after design, run effects and nuisance, and there are "
            f"{Y.shape[1]} channels. That is too few to estimate the noise with n_latent={count}. "
            "Give raw time series, fewer regressors or a lower n_latent."
        )
    space = space_start(options.space_cov, Y.shape[1])
    if isinstance(space, Diagonal):
        space = None
    if count and isinstance(space, Unconstrained):
        raise ValueError("An unconstrained space_cov covers all shared noise. Choose n_latent=0.")
    if space is None:
        left = np.square(residual(Y, regressors)).sum(axis=0)
        inputs.check_residuals(left, np.einsum("ij,ij->j", Y, Y), owner, dataset.channels)
    return _time(dataset, owner, options.time_cov), space


def _warn_overfitted(space: Covariance, spare: int, rank: int, owner: str) -> None:
    """A covariance suits the residuals of its own fit better than the noise along the design."""
    excess = 2 * (len(space.parameters) - 1) / (spare * space.size)
    if excess > 0.5 * np.sqrt(2 / (rank * space.size)):
        warn(
            f"{owner}: space_cov has {len(space.parameters)} parameters, too many for {spare} "
            f"rows of residuals. About {excess:.1%} of the noise or more will pass for signal. "
            "Choose fewer parameters, 'diagonal', or an array that was estimated from other data."
        )


def _time(dataset: Dataset, owner: str, option: Any) -> Covariance:
    if dataset.noise_components:
        raise ValueError(f"{owner}: MN-RSA takes no noise_components. Describe them in time_cov.")
    time = inputs.time_family(option, dataset._run_codes)
    if dataset.noise_cov is None:
        return time
    if not isinstance(time, Identity):
        raise ValueError(
            f"{owner}: time_cov would estimate the covariance that noise_cov gives. "
            "Choose time_cov='identity' to use noise_cov as it is, or leave noise_cov out."
        )
    return Known(dataset.noise_cov)
