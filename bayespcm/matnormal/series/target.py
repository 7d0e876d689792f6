"""One hypothesis about time series, as a density on an unconstrained space. It needs no PyMC."""

from collections.abc import Sequence
from functools import cached_property
from math import inf, log, pi, sqrt
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import block_diag
from scipy.special import erf, erfinv

from bayespcm.data.labels import Labels
from bayespcm.data.study import MATRIX_DIMS
from bayespcm.inference.parameterisation import Estimates, Parameterisation
from bayespcm.inference.posterior import PYTHON_COST, Mode, PcmPosterior, Posterior
from bayespcm.inference.solve import n_parameters, objective_of, solve
from bayespcm.kernels.objective import GRADIENT
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.matnormal.climbing import climb
from bayespcm.matnormal.series.recordings import Recordings
from bayespcm.models.base import Model
from bayespcm.models.priors import Priors

# Steps for the Hessian, in standard deviations, and nats that make no difference.
_STEP, _NEGLIGIBLE = 1e-3, 1e-6
# A free model of 109 conditions has nearly as many, and a Hessian of 290 MB.
_MOST_PARAMETERS = 6000


class Density(NamedTuple):
    """Likelihood times prior at one point."""

    value: float
    gradient: np.ndarray
    loglik: np.ndarray  # per subject


class SeriesTarget:
    """Likelihood times normalised prior, for the subjects that are fitted together.

    A point y holds the coordinates of PCM's `KernelTarget`, then z in ``ρ = 2 Φ(z) − 1`` for each
    subject with AR(1) noise. Without priors the density is the likelihood.
    """

    def __init__(self, data: Recordings, model: Model, priors: Priors | None) -> None:
        self.recordings, self.priors, self.evaluations = data.each, priors, 0
        self.parameters = Parameterisation([model], NoiseBlock(data.subjects, priors), data.pooled)
        if self.parameters.n_shared > _MOST_PARAMETERS:
            raise ValueError(
                f"Model {model.name!r} has {self.parameters.n_shared} parameters, and MN-RSA takes "
                f"at most {_MOST_PARAMETERS}. Choose fewer conditions, or a component model."
            )
        self._solution = solution = solve(self.parameters, "auto")
        self.problem, self._objective = solution.problem, objective_of(self.parameters)
        self._plain = PcmPosterior(self.parameters, solution).targets()[0]
        self._with_rho = np.flatnonzero([one.has_rho for one in data.each])
        self.size = self._plain.size + len(self._with_rho)
        self.cost = PYTHON_COST + self._plain.cost
        self.n_parameters = int(n_parameters(self.parameters, solution)[0]) + len(self._with_rho)
        self._gain, self._constant = self.parameters.gain / self.parameters.signal_block.unit, 0.0
        if priors is not None:
            per_rho = -log(2 * pi * priors.correlation.sigma**2) / 2
            self._constant = self.parameters.log_prior_constant(self.problem)[0]
            self._constant += per_rho * len(self._with_rho)

    def __call__(self, y: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density and its gradient at each row of y."""
        found = [self.at(row) for row in y]
        return np.array([at.value for at in found]), np.array([at.gradient for at in found])

    def at(self, y: np.ndarray) -> Density:
        """Evaluate at one point. Where that fails, the value is minus infinity."""
        self.evaluations += 1
        with np.errstate(all="ignore"):
            found = self._evaluate(y)
        if found is None or not (np.isfinite(found.value) and np.abs(found.gradient).max() < 1e100):
            return Density(-inf, np.zeros(self.size), np.full(len(self.recordings), -inf))
        return found

    def estimates(self, y: np.ndarray) -> tuple[Estimates, np.ndarray]:
        """Return the parameters at each row of y, and the (n_points, n_subjects) values of ρ."""
        split, rho = self._plain.size, np.zeros((len(y), len(self.recordings)))
        rho[:, self._with_rho] = erf(y[:, split:] / sqrt(2))
        return Estimates(self.parameters, self.parameters.from_x(self._plain.x(y[:, :split]))), rho

    def modes(self) -> list[Mode]:
        """Return a normal density at each maximum, the highest first."""
        return [self._normal(y, root)[0] for y, root, _ in self._summits]

    @property
    def best(self) -> np.ndarray:
        """The highest maximum."""
        return self._summits[0][0]

    @property
    def converged(self) -> bool:
        """Whether that is flat, and the noise models behind it have converged."""
        return self._summits[0][2] and all(one.noise.converged for one in self.recordings)

    def laplace(self) -> float:
        """Return the log mass of a normal at the best mode; NaN if its Hessian is indefinite."""
        mode, definite = self._normal(*self._summits[0][:2])
        return mode.log_mass if definite else np.nan

    def _evaluate(self, y: np.ndarray) -> Density | None:
        """Let PCM's objective carry the gradient to the parameters, and add their prior.

        It is handed the B and rss at which its own likelihood has the gradient of ours.
        """
        parameters, subjects, split = self.parameters, self.parameters.subjects, self._plain.size
        x, z = self._plain.x(y[:split]), np.zeros(len(self.recordings))
        z[self._with_rho] = y[split:]
        values = parameters.from_x(x[None])[0]
        scale = np.square(values[:, parameters.scale]).prod(axis=1) * self._gain
        signal = (
            subjects.design
            @ parameters.signal_block.G(values[:, parameters.signal])
            @ subjects.design.mT
        )
        signal *= scale[:, None, None]
        tangent = self._tangent(signal, values[:, -1] ** 2, z)
        if tangent is None:
            return None
        loglik, by_z, B, rss = tangent
        problem = self.problem._replace(B=B, rss=rss, terms=self.problem.terms.copy())
        plain = self._objective(problem, 0, x, GRADIENT)
        value, by_z = loglik.sum(), by_z[self._with_rho]
        if self.priors is not None:
            prior = self.priors.correlation
            gap = (y[split:] - prior.mu) / prior.sigma
            value += plain.value - plain.loglik.sum() + self._constant - gap @ gap / 2
            by_z -= gap / prior.sigma
        gradient = np.concatenate([plain.gradient @ self._plain.directions, by_z])
        return Density(value, gradient, loglik) if np.isfinite(plain.value) else None

    def _tangent(self, signal: np.ndarray, noise: np.ndarray, z: np.ndarray) -> tuple | None:
        """Return each subject's log-likelihood, its slope by z, and the matching B and rss."""
        (count, r, _), problem = signal.shape, self.problem
        (loglik, by_z, rss), B = np.empty((3, count)), np.empty(signal.shape)
        for s, one in enumerate(self.recordings):
            if (at := one.at(signal[s], erf(z[s] / sqrt(2)), noise[s])) is None:
                return None
            M, own = np.zeros((r, r)), slice(one.rank)
            M[own, own] = at.by_G[own, own] * (one.power / noise[s])
            V = signal[s] + noise[s] * np.eye(r)
            outside = one.power * at.by_log_noise - np.vdot(M, V)
            B[s] = problem.P[s] * V + 2 * V @ M @ V
            rss[s] = noise[s] * (2 * outside + problem.P[s] * (problem.n[s] - r))
            loglik[s], by_z[s] = one.power * at.value, one.power * at.by_rho
        return loglik, by_z * sqrt(2 / pi) * np.exp(-z * z / 2), B, rss

    @cached_property
    def _summits(self) -> list[tuple[np.ndarray, np.ndarray, bool]]:
        """Climb from each mode of the plain PCM. Keep the ends, with roots of their covariances."""
        rho = np.array([one.noise.rho for one in self.recordings if one.has_rho])
        z, counts = sqrt(2) * erfinv(rho), (self.problem.P * self.problem.n)[self._with_rho]
        z_sd = np.sqrt((1 - rho**2) * pi / 2 / counts) * np.exp(z * z / 2)
        found = []
        for mode in self._plain.modes():
            root = block_diag(np.linalg.cholesky(mode.covariance), np.diag(np.minimum(z_sd, 1)))
            y, flat = self._climb(np.r_[mode.mean, z], root)
            found.append((y, root, flat))
        return sorted(found, key=lambda summit: -self.at(summit[0]).value)

    def _climb(self, start: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, bool]:
        def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
            at = self.at(start + root @ move)
            return at.value, at.gradient @ root

        # An amplitude of 0 is stationary. It is let go, and put back if that gains nothing.
        at_zero = self._zero_amplitudes()
        resolution = self.parameters.subjects.resolution.min()
        move, flat = climb(objective, np.linalg.solve(root, 0.1 * sqrt(resolution) * at_zero))
        end = start + root @ move
        level = self.at(end).value - _NEGLIGIBLE
        for k in np.flatnonzero(at_zero):
            back = np.where(np.arange(self.size) == k, start, end)
            end = back if self.at(back).value > level else end
        return end, flat

    def _zero_amplitudes(self) -> np.ndarray:
        """Flag the coordinates of amplitudes that the plain maximum-likelihood fit set to 0."""
        parameters, flags = self.parameters, np.zeros(self.size, bool)
        if self.priors is None:
            zero = self._solution.values == 0
            zero[..., parameters.signal] &= parameters.signal_block.amplitudes
            flags[: self._plain.size] = parameters.pack(zero)[0] @ self._plain.directions == 1
        return flags

    def _normal(self, y: np.ndarray, root: np.ndarray) -> tuple[Mode, bool]:
        """Fit a normal density with the observed Hessian, and say whether that is definite."""
        bend = (self(y - _STEP * root.T)[1] - self(y + _STEP * root.T)[1]) @ root / (4 * _STEP)
        values, vectors = np.linalg.eigh(bend + bend.T)
        axes = root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
        log_mass = self.at(y).value + self.size * log(2 * pi) / 2 + np.linalg.slogdet(axes)[1]
        return Mode(y, axes @ axes.T, log_mass), bool(values[0] > 0)


class SeriesPosterior(Posterior):
    """One hypothesis for all sets of subjects, each of which is fitted on its own."""

    def __init__(self, sets: Sequence[Recordings], model: Model, priors: Priors | None) -> None:
        self._targets = each = [SeriesTarget(one, model, priors) for one in sets]
        self.loglik = np.array([target.at(target.best).loglik.sum() for target in each])
        self.converged = np.array([target.converged for target in each])
        self.n_parameters = np.array([target.n_parameters for target in each])
        self.n_observations = np.array([target.problem.P @ target.problem.n for target in each])

    def targets(self) -> list[SeriesTarget]:
        return self._targets

    def laplace(self) -> np.ndarray:
        return np.array([target.laplace() for target in self._targets])

    def params(self) -> tuple[Labels, np.ndarray]:
        found = [
            t.parameters.signal_block.params(t.estimates(t.best[None])[0].signal)
            for t in self._targets
        ]
        return found[0][0], np.concatenate([params for _, params in found])

    def mean_params(self, b: int, y: np.ndarray) -> np.ndarray:
        target = self._targets[b]
        return target.parameters.signal_block.params(target.estimates(y)[0].signal)[1].mean(axis=0)

    def variables(self, draws: Sequence[np.ndarray], with_G: bool = False) -> xr.Dataset:
        parts, has_rho = [], any(one.has_rho for t in self._targets for one in t.recordings)
        for target, y in zip(self._targets, draws, strict=True):
            found, rho = target.estimates(y)
            own = found.variables().assign({"rho": (("draw", "subject"), rho)} if has_rho else {})
            if with_G:
                own = own.drop_dims("entry", errors="ignore").assign(
                    G=(("draw", *MATRIX_DIMS), found.G)
                )
            parts.append(own)
        return xr.concat(parts, "subject") if len(parts) > 1 else parts[0]
