"""A model's posterior as evidence and sampling need it, and its intervals by Laplace's method.

MN-RSA and ITEM's variance components supply the same `Posterior`, and so share those drivers. None
of it needs PyMC.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from math import log, pi
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag, helmert
from scipy.special import ndtri

from bayespcm.data.labels import Labels
from bayespcm.data.study import Data
from bayespcm.inference.parameterisation import Estimates, Parameterisation
from bayespcm.inference.results import POOLINGS
from bayespcm.inference.solve import (
    Objective,
    Solution,
    laplace_masses,
    n_parameters,
    objective_of,
    solve,
    warn_unconverged,
)
from bayespcm.kernels.draws import Draws
from bayespcm.kernels.newton import normal_mass
from bayespcm.kernels.objective import GRADIENT, OBSERVED, VALUE, evaluate
from bayespcm.kernels.problem import Problem
from bayespcm.likelihood.noise import NOISE_TERMS, NoiseBlock
from bayespcm.likelihood.options import noted
from bayespcm.models.base import Model, one_model, subjects_for
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.display import interval_table
from bayespcm.support.messages import check_choice
from bayespcm.support.workers import one_blas_thread

# A rival mode counts if it is within this many nats of the best.
_WITHIN = 10.0
# A draw that calls into Python takes as long as this many multiplications.
PYTHON_COST = 1e7
_REPORTED = (
    *("population_theta", "population_weight", "population_r", "population_sd", "effect"),
    *("theta", "weight", "r", "scale", *(term.name for term in NOISE_TERMS)),
    *("trial_variance", "scan_variance"),
)


class Mode(NamedTuple):
    """A normal density fitted at a maximum."""

    mean: np.ndarray
    covariance: np.ndarray
    log_mass: float


class Target(Protocol):
    """Likelihood times normalised prior of one subject or group, on an unconstrained space."""

    size: int

    @property
    def cost(self) -> float:
        """Roughly the multiplications in one draw."""

    def __call__(self, y: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density at each row of y and, with `slopes`, its gradient."""

    def modes(self) -> list[Mode]:
        """Return a normal density at the best mode, and then at each distinct rival."""


class Posterior(ABC):
    """A model at its mode, for independent subjects or groups. Without priors, at its maximum.

    Attributes
    ----------
    loglik, converged, n_parameters, n_observations : (n_targets,) arrays
    """

    loglik: np.ndarray
    converged: np.ndarray
    n_parameters: np.ndarray
    n_observations: np.ndarray
    n_shared = 0  # the parameters that a group has in common, where they can be hundreds

    @abstractmethod
    def targets(self) -> Sequence[Target]:
        """Return the density of each subject or group."""

    def laplace(self) -> np.ndarray:
        """Return the log mass of a normal density at each mode; NaN if that is no maximum."""
        return np.array([target.modes()[0].log_mass for target in self.targets()])

    @abstractmethod
    def params(self) -> tuple[Labels, np.ndarray]:
        """Return the labels of the parameters, and their (n_targets, n_members, n_params) modes."""

    @abstractmethod
    def mean_params(self, b: int, y: np.ndarray) -> np.ndarray:
        """Return the (n_members, n_params) means over draws of target b."""

    @abstractmethod
    def variables(self, draws: Sequence[np.ndarray]) -> xr.Dataset:
        """Return the named variables, along ``draw``, for as many draws of each target."""


class PcmPosterior(Posterior):
    """The problems of a parameterisation, which are solved together."""

    def __init__(self, parameters: Parameterisation, solution: Solution | None = None) -> None:
        self.parameters, self.solution = parameters, solution or solve(parameters, "auto")
        problem = self._problem = self.solution.problem
        self.loglik, self.converged = self.solution.loglik.sum(axis=1), self.solution.converged
        self.n_parameters, self.n_shared = (
            n_parameters(parameters, self.solution),
            parameters.n_shared,
        )
        self.n_observations = (problem.P * problem.n)[problem.members].sum(axis=1)

    def targets(self) -> list["KernelTarget"]:
        objective, rivals = objective_of(self.parameters), self.solution.rivals
        return [
            KernelTarget(
                objective,
                self._problem,
                b,
                x,
                self._constants[b],
                [(v[b], y[b]) for v, y in rivals],
            )
            for b, x in enumerate(self._x)
        ]

    def laplace(self) -> np.ndarray:
        problem, objective = self._problem, objective_of(self.parameters)
        if objective is evaluate:
            found = laplace_masses(problem, self._x)
        else:
            ends = (objective(problem, b, x, OBSERVED) for b, x in enumerate(self._x))
            found = np.array([normal_mass(at, problem.balanced) for at in ends])
        return found + self._constants + problem.n_free * log(2 * pi) / 2

    def params(self) -> tuple[Labels, np.ndarray]:
        labels, found = self.parameters.signal_block.params(
            Estimates(self.parameters, self.solution.values).signal
        )
        return labels, found.reshape(*self._problem.members.shape, len(labels))

    def mean_params(self, b: int, y: np.ndarray) -> np.ndarray:
        values = self.parameters.from_x(self._points(b, y))[..., self.parameters.signal]
        return (
            self.parameters.signal_block.of_subjects(self._problem.members[b])
            .params(values)[1]
            .mean(axis=0)
        )

    def variables(self, draws: Sequence[np.ndarray]) -> xr.Dataset:
        x = np.stack([self._points(b, y) for b, y in enumerate(draws)], axis=1)
        return Estimates(
            self.parameters, self.parameters.from_x(x.reshape(-1, x.shape[2]))
        ).variables()

    def _points(self, b: int, y: np.ndarray) -> np.ndarray:
        return self._x[b] + y @ free_directions(self._problem, b).T

    @cached_property
    def _x(self) -> np.ndarray:
        return self.parameters.to_x(self.solution.values)

    @cached_property
    def _constants(self) -> np.ndarray:
        constants = self.parameters.subjects.statistics.constant[self._problem.members]
        return constants.sum(axis=1) + self.parameters.log_prior_constant(self._problem)


class KernelTarget:
    """One problem of the kernels. Points y count from its mode x, along `free_directions`.

    `rivals` holds the objective and the x at which other starts ended.
    """

    def __init__(
        self,
        objective: Objective,
        problem: Problem,
        b: int,
        x: np.ndarray,
        constant: float,
        rivals: Sequence[tuple],
    ) -> None:
        self._objective, self._problem, self._b, self._centre = objective, problem, b, x
        self._constant, self._rivals, self.size = constant, rivals, int(problem.n_free[b])

    @cached_property
    def directions(self) -> np.ndarray:
        """The (n_x, size) basis of y."""
        return free_directions(self._problem, self._b)

    @property
    def cost(self) -> float:
        """See `Target`."""
        own = max(getattr(self._objective, "cost", 0), PYTHON_COST)
        return (self._draws.cost if self._objective is evaluate else own) + 6 * self.size**2

    def modes(self) -> list[Mode]:
        """See `Target`."""
        found, fitted = [self._mode(self._centre)], ~self._problem.held[self._b]
        best = max((value for value, _ in self._rivals), default=0.0)
        for value, x in self._rivals:
            y = (x[fitted] - self._centre[fitted]) @ self.directions[fitted]
            gaps = [(y - m.mean) @ np.linalg.solve(m.covariance, y - m.mean) for m in found]
            if value > best - _WITHIN and min(gaps) > 0.1:
                found.append(self._mode(x)._replace(mean=y))
        return found

    def __call__(self, y: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """See `Target`."""
        if self._objective is evaluate:
            values, gradients = self._draws(self.x(y), slopes)
        else:
            order = GRADIENT if slopes else VALUE
            ends = [self._objective(self._problem, self._b, x, order) for x in self.x(y)]
            values, gradients = map(
                np.array, zip(*[(at.value, at.gradient) for at in ends], strict=True)
            )
        usable = np.isfinite(values) & (np.abs(gradients) < 1e100).all(axis=1)
        gradients[~usable] = 0
        return np.where(usable, values + self._constant, -np.inf), gradients @ self.directions

    def x(self, y: np.ndarray) -> np.ndarray:
        """Return the solvers' vectors for rows of y."""
        return self._centre + y @ self.directions.T

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self._problem, self._b)

    def _mode(self, x: np.ndarray) -> Mode:
        at = self._objective(self._problem, self._b, x, OBSERVED)
        p = len(at.shared)
        matrix = block_diag(at.shared, *at.private[:, :, p:]) if p else block_diag(*at.private)
        matrix[p:, :p] = at.private[:, :, :p].reshape(len(matrix) - p, p)
        matrix[:p, p:] = matrix[p:, :p].T
        values, vectors = np.linalg.eigh(self.directions.T @ matrix @ self.directions)
        # This only shapes proposals, so a flat or saddle direction may simply be made wide.
        values = np.maximum(np.abs(values), 1e-2)
        log_mass = at.value + self._constant + np.log(2 * pi / values).sum() / 2
        return Mode(np.zeros(self.size), vectors / values @ vectors.T, log_mass)


def free_directions(problem: Problem, b: int) -> np.ndarray:
    """Return an orthonormal basis of the moves of x that are neither held nor tied."""
    basis, fitted, p = np.eye(problem.held.shape[1]), ~problem.held[b], problem.n_shared
    if problem.balanced < 0:
        return basis[:, fitted]
    tied = slice(p + problem.balanced, None, len(problem.links) - p)
    fitted[tied] = False
    return np.hstack([basis[:, fitted], basis[:, tied] @ helmert(problem.members.shape[1]).T])


def usually_reported(draws: xr.Dataset) -> list[str]:
    """Return the variables that summaries show by default. Weights stand for their logs."""
    names = [name for name in _REPORTED if name in draws]
    named = draws.sizes.get("component", 0) + draws.sizes.get("correlation_parameter", "r" in draws)
    whole = "weight" in draws and named >= draws.sizes.get("parameter", 0)
    return [name for name in names if not (name.endswith("theta") and whole)]


def entries(draws: xr.Dataset) -> np.ndarray:
    """Return the (chain, draw, entry) array of every scalar in the draws."""
    return np.dstack([v.values.reshape(*v.shape[:2], -1) for v in draws.values()])


def entry_names(draws: xr.Dataset) -> list[str]:
    """Name each scalar in the draws as ArviZ does, such as ``weight[s1, muscle]``."""
    names = []
    for name, variable in draws.items():
        for labels in product(*[variable[dim].values for dim in variable.dims[2:]]):
            names.append(f"{name}[{', '.join(map(str, labels))}]" if labels else str(name))
    return names


_DRAWS = 4000


@one_blas_thread()
def laplace_intervals(
    data: Data,
    model: Model,
    *,
    prob: float = 0.95,
    pooling: str = "individual",
    priors: Priors | None = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "auto",
) -> pd.DataFrame:
    """Give quick credible intervals, by taking the posterior as normal in the logs of the weights.

    They are close to those of `sample` for parameters that the data pin down. For a weight near 0
    or a correlation near 1 the posterior is skewed, and they are only a rough guide.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    model : model
        The hypothesis about G, such as a `Component` model.
    prob : float
        The probability inside each equal-tailed interval.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    priors : Priors, optional
        The priors on the parameters. Default: ``Priors()``.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.

    Returns
    -------
    DataFrame
        A row per parameter, with ``mean``, ``sd``, ``median`` and the ends of the interval.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> bp.laplace_intervals(data, model).round(2)
                                 mean    sd  median  eti95_lower  eti95_upper
    weight[subject_1, distinct]  0.51  0.07    0.50         0.39         0.65
    noise[subject_1]             1.03  0.04    1.02         0.95         1.11
    """
    check_choice("pooling", pooling, POOLINGS)
    models = [one_model(model)]
    subjects = subjects_for(data, models, (run_effect, noise_model, temper))
    parameters = Parameterisation(
        models, NoiseBlock(subjects, check_priors(priors, models)), pooling == "group"
    )
    posterior = PcmPosterior(parameters)
    warn_unconverged(parameters, posterior.converged & np.isfinite(posterior.laplace()))
    return noted(normal_intervals(posterior, prob), subjects.likelihood)


def normal_intervals(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Tabulate the variables under a normal density at each mode."""
    modes = [target.modes()[0] for target in posterior.targets()]
    found = posterior.variables([mode.mean + _normal_points(mode.covariance) for mode in modes])
    found = found[["G"] * ("G" in found) + usually_reported(found)].expand_dims("chain")
    return interval_table(entries(found)[0], entry_names(found), prob)


def _normal_points(covariance: np.ndarray) -> np.ndarray:
    """Return a fixed Latin hypercube of normal points, whose quantiles have little noise."""
    quantiles = np.tile(ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS), (len(covariance), 1))
    points = np.random.default_rng(0).permuted(quantiles, axis=1).T
    return points @ np.linalg.cholesky(covariance).T
