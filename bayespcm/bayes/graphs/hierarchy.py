"""Subjects whose parameters are drawn from a population."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.graphs.base import Data, SignalGraph, over
from bayespcm.bayes.graphs.packing import Inputs, Tensor
from bayespcm.bayes.graphs.pooling import Individual, Point
from bayespcm.bayes.target import Target
from bayespcm.data.predictors import predictor_table
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.solve import maximise
from bayespcm.models.priors import Priors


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

    @property
    def coords(self) -> dict[str, tuple]:
        return {"predictor": tuple(self.predictors.columns)}

    def inputs(self) -> Inputs:
        layout, (local, precision) = self.layout, self._alone
        prior = layout.form.prior_sigma**-2
        informed = precision > prior
        x = np.where(informed, local[:, layout.signal], 0)
        inputs = {
            "own_precision": informed * (precision - prior),
            "own_pull": informed * (precision * x - prior * layout.form.prior_mean),
            "spread_sigma": np.array(self.priors.spread_sigma),
        }
        if self.predictors.shape[1]:
            values = self.predictors.to_numpy()
            inputs["predictors"] = values - values.mean(axis=0)
            # Two standard deviations of a predictor span two equal groups.
            inputs["effect_sigma"] = self.priors.effect_sigma / (2 * values.std(axis=0))[:, None]
        return inputs

    def build(self, data: Data, signal: SignalGraph) -> Tensor:
        mean = signal.prior(data, "raw_population", "parameter")
        spread = pm.HalfNormal("raw_spread", data["spread_sigma"], **over("parameter"))
        signal.report(data, mean, "population_")
        pm.Deterministic("population_sd", spread * signal.theta_unit(data), dims="parameter")
        if "predictors" in data:
            effect = pm.Normal(
                "raw_effect", 0, data["effect_sigma"], **over("predictor", "parameter")
            )
            pm.Deterministic(
                "effect", effect * signal.theta_unit(data), dims=("predictor", "parameter")
            )
            mean = mean + data["predictors"] @ effect
        ratio = pt.sqrt(1 + pt.square(spread) * data["own_precision"])
        offset = spread * (data["own_precision"] * mean - data["own_pull"]) / ratio
        z = pm.Normal("raw_deviation", offset, ratio, **over("subject", "parameter"))
        raw = mean + spread * (z - offset) / ratio
        signal.report(data, raw)
        return signal.G(data, raw)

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
            for t in Target.each(layout, mode)
        ]
        variance = layout.unpack(np.array(variances))[:, 0, layout.signal]
        precision = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        return layout.unpack(layout.to_x(mode.values))[:, 0], precision
