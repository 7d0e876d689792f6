"""How subjects' parameters hang together in a graph."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.data.pairing import warn_of_sessions
from bayespcm.data.predictors import predictor_table, warn_of_scaling
from bayespcm.graph.signal import SignalGraph, Tensor, dim
from bayespcm.inference.parameterisation import Layout
from bayespcm.inference.posterior import PcmPosterior
from bayespcm.inference.solve import maximise, solve
from bayespcm.kernels.objective import curvature
from bayespcm.models.priors import Priors

Point = dict[str, np.ndarray]


class Individual:
    """Every subject has parameters of its own, with the same prior."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def build(self, signal: SignalGraph) -> Tensor:
        """Declare the parameters of G, and return each subject's G."""
        raw = signal.prior("raw_theta", "subject", "parameter")
        signal.report(raw)
        return signal.G(raw)

    def point(self, x: np.ndarray) -> Point:
        """Return the values of PyMC's free variables, for the solvers' array x."""
        local = self.layout.unpack(x).reshape(len(self.layout.held), -1)
        return {"raw_noise": local[:, self.layout.noise], **self._signal_point(local)}

    def starts(self) -> Callable[[np.random.Generator], Point]:
        """Return a function that scatters chains around the mode, wider than the posterior."""
        mode = solve(self.layout, "auto")
        x = np.where(mode.problem.held, 0.0, self.layout.to_x(mode.values))
        precision = [curvature(mode.problem, b, row) for b, row in enumerate(x)]
        spread = np.minimum(2 / np.sqrt(np.maximum(precision, 1e-12)), 1.0)
        return lambda rng: self.point(x + spread * rng.uniform(-1, 1, x.shape))

    def _signal_point(self, local: np.ndarray) -> Point:
        return {"raw_theta": local[:, self.layout.signal]}


class Group(Individual):
    """Subjects share parameters, and each has a scale."""

    def build(self, signal: SignalGraph) -> Tensor:
        layout, setting, raw = self.layout, self.layout.setting, self._raw(signal)
        signal.report(raw)
        if layout.scaled and len(layout.held) > layout.balanced:
            family = pm.ZeroSumNormal if layout.balanced else pm.Normal
            sigma = layout.prior_sigma[0, layout.scale.start]
            unit = setting.subjects.unit / setting.unit
            log_scale = family("raw_scale", sigma=sigma, dims="subject")
            scale = pm.Deterministic("scale", pt.exp(log_scale) * unit, dims="subject")
        else:
            scale = pt.ones(len(layout.held))
        return scale[:, None, None] * signal.G(raw)

    def _raw(self, signal: SignalGraph) -> Tensor:
        labels, private = self.layout.form.labels, self.layout.form.private
        if not private.any():
            return signal.prior("raw_theta", "parameter")
        parts = []
        for name, mask, (*dims, last) in [
            ("raw_theta", ~private, ["shared_parameter"]),
            ("raw_own_theta", private, ["subject", "own_parameter"]),
        ]:
            if mask.any():
                own = dim(last, [labels[k] for k in np.flatnonzero(mask)])
                parts.append(signal.prior(name, *dims, own, only=mask) @ np.eye(len(mask))[mask])
        return sum(parts)

    def _signal_point(self, local: np.ndarray) -> Point:
        signal, private = local[:, self.layout.signal], self.layout.form.private
        scales = local[:, self.layout.scale].ravel()
        if self.layout.balanced:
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

    def __init__(self, layout: Layout, priors: Priors, predictors: Any) -> None:
        super().__init__(layout)
        if len(layout.held) < 2:
            raise ValueError("A population needs at least two subjects. Use pooling='individual'.")
        self.priors = priors
        self.predictors = predictor_table(predictors, layout.setting.subjects.study)
        (study := layout.setting.subjects.study).check_distinct()
        warn_of_scaling(self.predictors, study)
        warn_of_sessions(study.names, "A hierarchical model")

    def build(self, signal: SignalGraph) -> Tensor:
        layout, (local, alone) = self.layout, self._alone
        prior = layout.form.prior_sigma**-2
        informed = alone > prior
        x = np.where(informed, local[:, layout.signal], 0)
        precision = informed * (alone - prior)
        pull = informed * (alone * x - prior * layout.form.prior_mean)
        mean = signal.prior("raw_population", "parameter")
        spread = pm.HalfNormal("raw_spread", self.priors.spread_sigma, dims="parameter")
        signal.report(mean, "population_")
        pm.Deterministic("population_sd", spread * signal.theta_unit, dims="parameter")
        if (values := self.predictors.to_numpy()).shape[1]:
            dims = dim("predictor", self.predictors.columns), "parameter"
            # Two standard deviations of a predictor span two equal groups.
            sigma = self.priors.effect_sigma / (2 * values.std(axis=0))
            effect = pm.Normal("raw_effect", 0, sigma[:, None], dims=dims)
            pm.Deterministic("effect", effect * signal.theta_unit, dims=dims)
            mean = mean + pt.as_tensor(values - values.mean(axis=0)) @ effect
        ratio = pt.sqrt(1 + pt.square(spread) * precision)
        offset = spread * (precision * mean - pull) / ratio
        z = pm.Normal("raw_deviation", offset, ratio, dims=("subject", "parameter"))
        raw = mean + spread * (z - offset) / ratio
        signal.report(raw)
        return signal.G(raw)

    def starts(self) -> Callable[[np.random.Generator], Point]:
        layout, local = self.layout, np.nan_to_num(self._alone[0], neginf=0.0)
        x = local[:, layout.signal]
        width = np.clip(x.std(axis=0), 0.05, 1.0)

        def start(rng: np.random.Generator) -> Point:
            noise = local[:, layout.noise]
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
        layout, setting = self.layout, self.layout.setting
        batch = layout.batch(np.arange(len(layout.held))[:, None])._replace(balanced=False)
        values = layout.start(batch)
        if layout.scaled:
            scale = np.sqrt(setting.unit / setting.subjects.unit)[:, None, None]
            values = layout.with_scale(values, scale, batch.members)
            batch.held[..., layout.scale] = scale
        mode = maximise(layout, batch, np.where(np.isnan(batch.held), values, batch.held), "auto")
        variances = [
            np.einsum(
                "ij,jk,ik->i", t.directions, t.modes()[0].covariance, t.directions, optimize=True
            )
            for t in PcmPosterior(layout, mode).targets()
        ]
        variance = layout.unpack(np.array(variances))[:, 0, layout.signal]
        precision = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        return layout.unpack(layout.to_x(mode.values))[:, 0], precision
