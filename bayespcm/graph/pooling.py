"""The parameters of G in a graph: their priors, and how those of the subjects hang together."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.data.pairing import warn_of_sessions
from bayespcm.data.predictors import predictor_table, warn_of_scaling
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.inference.posterior import PcmPosterior
from bayespcm.inference.solve import maximise, solve
from bayespcm.kernels.objective import curvature
from bayespcm.kernels.problem import ERF, IDENTITY, LINEARISED, ROOT_EXP, SINH
from bayespcm.models.free import draw_free_prior
from bayespcm.models.priors import Priors

Point = dict[str, np.ndarray]


Tensor = Any

_LINKS = {ROOT_EXP: lambda x: pt.exp(x / 2), ERF: lambda x: pt.erf(x / sqrt(2)), SINH: pt.sinh}
_LINKS |= dict.fromkeys([IDENTITY, LINEARISED], lambda x: x)


def dim(name: str, labels: Sequence) -> str:
    """Add a dim to the current PyMC model, and return its name."""
    # With a constant length, every PyTensor knows that a dim of one entry may be broadcast.
    pm.modelcontext(None).add_coord(
        name, tuple(labels), length=pt.constant(len(labels), dtype="int64")
    )
    return name


def declare(variables: dict[str, tuple], dims: tuple[str, ...], prefix: str = "") -> None:
    """Add the named variables of a block to the current PyMC model."""
    for name, (values, *own) in variables.items():
        pm.Deterministic(prefix + name, values, dims=(*dims, *(dim(*each) for each in own)))


class Individual:
    """Every subject has parameters of its own, with the same prior.

    The free variables are the unlinked parameters. Those that are held stay in the graph, idle,
    and follow their prior.
    """

    def __init__(self, parameters: Parameterisation, name: str) -> None:
        self.name = name
        self.parameters, self.block = parameters, parameters.signal_block
        # A pooled block has the same units and priors in every row.
        self.rows: Any = 0 if parameters.pooled else slice(None)
        self._own = self.block.of_subjects(self.rows)

    def build(self) -> Tensor:
        """Declare the parameters of G, and return each subject's G."""
        return self._G(self._prior("raw_theta", "subject", dim("parameter", self.block.labels)))

    def point(self, x: np.ndarray) -> Point:
        """Return the values of PyMC's free variables, for the solvers' array x."""
        local = self.parameters.unpack(x).reshape(len(self.parameters.subjects), -1)
        return {"raw_noise": local[:, self.parameters.noise], **self._signal_point(local)}

    def starts(self) -> Callable[[np.random.Generator], Point]:
        """Return a function that scatters chains around the mode, wider than the posterior."""
        mode = solve(self.parameters, "auto")
        x = np.where(mode.problem.held, 0.0, self.parameters.to_x(mode.values))
        precision = [curvature(mode.problem, b, row) for b, row in enumerate(x)]
        spread = np.minimum(2 / np.sqrt(np.maximum(precision, 1e-12)), 1.0)
        return lambda rng: self.point(x + spread * rng.uniform(-1, 1, x.shape))

    def _signal_point(self, local: np.ndarray) -> Point:
        return {"raw_theta": local[:, self.parameters.signal]}

    def _prior(self, name: str, *dims: str, only: np.ndarray | slice = slice(None)) -> Tensor:
        """Declare the unlinked parameters, or those that a mask selects."""
        block, rows = self.block, self.rows
        if not block.shape_rank.any():
            mean, sigma = block.prior_mean[rows], block.prior_sigma[rows]
            return pm.Normal(name, mean[..., only], sigma[..., only], dims=dims)
        row, column = np.tril_indices(block.shape_rank.max())
        return pm.CustomDist(
            name,
            block.prior_mean[0, 0],
            block.prior_sigma[0, 0],
            1.0 * block.shape_rank[rows],
            block.log_prior_constant()[rows],
            1.0 * row,
            1.0 * (row == column),
            logp=_free_logp,
            random=_free_random,
            support_point=lambda rv, *_: pt.zeros_like(rv),
            signature="(),(),(),(),(p),(p)->(p)",
            dims=dims,
        )

    def _report(self, raw: Tensor, prefix: str = "") -> Tensor:
        """Declare the variables that the block names, and return the values behind them."""
        held = self.block.held[self.rows]
        values = np.nan_to_num(held) + pt.zeros_like(raw)
        for kind, link in _LINKS.items():
            if (mask := (self.block.links == kind) & np.isnan(held)).any():
                values += link(raw * mask) * mask
        named = self._own.variables(values) or {"theta": (raw, ("parameter", self.block.labels))}
        declare(named, ("subject",) * (raw.ndim - 1), prefix)
        return values

    def _G(self, raw: Tensor) -> Tensor:
        return self._own.G(self._report(raw))


class Group(Individual):
    """Subjects share parameters, and each has a scale."""

    def build(self) -> Tensor:
        parameters, size, G = self.parameters, len(self.parameters.subjects), self._G(self._raw())
        if parameters.scaled and size > parameters.balanced:
            family = pm.ZeroSumNormal if parameters.balanced else pm.Normal
            sigma = parameters.prior_sigma[0, parameters.scale.start]
            unit = parameters.subjects.unit / self.block.unit
            log_scale = family("raw_scale", sigma=sigma, dims="subject")
            scale = pm.Deterministic("scale", pt.exp(log_scale) * unit, dims="subject")
        else:
            scale = pt.ones(size)
        return scale[:, None, None] * G

    def _raw(self) -> Tensor:
        labels, private = self.block.labels, self.block.private
        dim("parameter", labels)
        if not private.any():
            return self._prior("raw_theta", "parameter")
        parts = []
        for name, mask, (*dims, last) in [
            ("raw_theta", ~private, ["shared_parameter"]),
            ("raw_own_theta", private, ["subject", "own_parameter"]),
        ]:
            if mask.any():
                own = dim(last, [labels[k] for k in np.flatnonzero(mask)])
                parts.append(self._prior(name, *dims, own, only=mask) @ np.eye(len(mask))[mask])
        return sum(parts)

    def _signal_point(self, local: np.ndarray) -> Point:
        signal, private = local[:, self.parameters.signal], self.block.private
        scales = local[:, self.parameters.scale].ravel()
        if self.parameters.balanced:
            # PyMC samples values that sum to 0 in n − 1 coordinates, which this reflection gives.
            centred = scales - scales.mean()
            scales = centred[:-1] - centred[-1] / (1 + np.sqrt(len(scales)))
        return {
            "raw_theta": signal[0, ~private],
            "raw_own_theta": signal[:, private],
            "raw_scale": scales,
        }


class Hierarchical(Individual):
    """``x_s ~ N(μ + predictors_s β, τ²)`` for every unlinked parameter of G.

    Centred coordinates suit parameters that the data pin down, and non-centred ones the others.
    One model has both kinds, so each x is sampled relative to its approximate conditional
    posterior: the product of that normal and a normal fitted to the subject's likelihood. This
    changes the coordinates and not the model.
    """

    def __init__(self, parameters: Parameterisation, priors: Priors, predictors: Any) -> None:
        super().__init__(parameters, "hierarchical")
        if len(parameters.subjects) < 2:
            raise ValueError("A population needs at least two subjects. Use pooling='individual'.")
        self.priors = priors
        self.predictors = predictor_table(predictors, parameters.subjects.study)
        warn_of_scaling(self.predictors, study := parameters.subjects.study)
        warn_of_sessions(study.names, "A hierarchical model")

    def build(self) -> Tensor:
        parameters, (local, alone) = self.parameters, self._alone
        prior = self.block.prior_sigma**-2
        informed = alone > prior
        x = np.where(informed, local[:, parameters.signal], 0)
        precision = informed * (alone - prior)
        pull = informed * (alone * x - prior * self.block.prior_mean)
        mean = self._prior("raw_population", dim("parameter", self.block.labels))
        unit = self.block.theta_unit[0]
        spread = pm.HalfNormal("raw_spread", self.priors.spread_sigma, dims="parameter")
        self._report(mean, "population_")
        pm.Deterministic("population_sd", spread * unit, dims="parameter")
        if (values := self.predictors.to_numpy()).shape[1]:
            dims = dim("predictor", self.predictors.columns), "parameter"
            # Two standard deviations of a predictor span two equal groups.
            sigma = self.priors.effect_sigma / (2 * values.std(axis=0))
            effect = pm.Normal("raw_effect", 0, sigma[:, None], dims=dims)
            pm.Deterministic("effect", effect * unit, dims=dims)
            mean = mean + pt.as_tensor(values - values.mean(axis=0)) @ effect
        ratio = pt.sqrt(1 + pt.square(spread) * precision)
        offset = spread * (precision * mean - pull) / ratio
        z = pm.Normal("raw_deviation", offset, ratio, dims=("subject", "parameter"))
        raw = mean + spread * (z - offset) / ratio
        return self._G(raw)

    def starts(self) -> Callable[[np.random.Generator], Point]:
        parameters, local = self.parameters, np.nan_to_num(self._alone[0], neginf=0.0)
        x = local[:, parameters.signal]
        width = np.clip(x.std(axis=0), 0.05, 1.0)

        def start(rng: np.random.Generator) -> Point:
            noise = local[:, parameters.noise]
            return {
                "raw_population": x.mean(axis=0) + width * rng.uniform(-0.5, 0.5, width.shape),
                "raw_spread": np.log(width) + rng.uniform(-0.5, 0.5, width.shape),
                "raw_effect": rng.uniform(-1e-3, 1e-3, (self.predictors.shape[1], len(width))),
                "raw_deviation": rng.uniform(-1, 1, x.shape),
                "raw_noise": noise + rng.uniform(-0.02, 0.02, noise.shape),
            }

        return start

    @cached_property
    def _alone(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's own mode in the coordinates of the group, and the precision of its x."""
        parameters = self.parameters.apart()
        values = parameters.start()
        if parameters.scaled:
            scale = np.sqrt(self.block.unit / parameters.subjects.unit)[:, None, None]
            values = parameters.with_scale(values, scale, parameters.members)
            parameters.held[..., parameters.scale] = scale
        mode = maximise(parameters, parameters.holding(values), "auto")
        variances = [
            np.einsum(
                "ij,jk,ik->i", t.directions, t.modes()[0].covariance, t.directions, optimize=True
            )
            for t in PcmPosterior(parameters, mode).targets()
        ]
        variance = parameters.unpack(np.array(variances))[:, 0, parameters.signal]
        precision = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        return parameters.unpack(parameters.to_x(mode.values))[:, 0], precision


def _free_logp(raw: Tensor, *given: Tensor) -> Tensor:
    """The density of `FreeBlock`. Entries beyond a subject's rank are idle, and standard normal."""
    mean, sigma, rank, constant, row, diagonal = given
    used = rank[..., None] > row
    entries = pt.exp(raw * (diagonal * (row > 0) / 2)) * diagonal + raw * (1 - diagonal)  # of L
    log_norm = pt.log((used * pt.square(entries)).sum(axis=-1))
    size = pm.logp(pm.Normal.dist(mean, sigma), raw[..., 0] + log_norm - pt.log(rank))
    power = (rank[..., None] + 1 - row) * diagonal * (row > 0) / 2
    each = pt.where(used, power * raw, pm.logp(pm.Normal.dist(), raw))
    return size + each.sum(axis=-1) - rank * (rank + 1) / 2 * log_norm + constant


def _free_random(*given: np.ndarray, rng: Any, size: Any) -> np.ndarray:
    mean, sigma, rank, _, row, _ = given
    batch = np.shape(rank) if size is None else tuple(size)
    draws = rng.normal(size=(*batch, row.shape[-1]))
    for index, own in np.ndenumerate(np.broadcast_to(rank, batch).astype(int)):
        drawn = draw_free_prior(own, np.ravel(mean)[0], np.ravel(sigma)[0], rng)
        draws[index][: len(drawn)] = drawn
    return draws
