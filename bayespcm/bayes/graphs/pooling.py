"""How subjects' parameters hang together in a graph."""

from collections.abc import Callable, Hashable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.graphs.base import Data, SignalGraph, over
from bayespcm.bayes.graphs.packing import Inputs, Tensor
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.solve import solve
from bayespcm.fitting.solvers.objective import curvature

Point = dict[str, np.ndarray]


class Individual:
    """Every subject has parameters of its own, with the same prior."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @property
    def structure(self) -> Hashable:
        """Whatever shapes the graph, apart from the shapes of its inputs."""
        return type(self).__name__

    @property
    def coords(self) -> dict[str, tuple]:
        """The labels of the dims that the pooling adds."""
        return {}

    def inputs(self) -> Inputs:
        """Return the numbers that `build` uses."""
        return {}

    def build(self, data: Data, signal: SignalGraph) -> Tensor:
        """Declare the parameters of G, and return each subject's G."""
        raw = signal.prior(data, "raw_theta", "subject", "parameter")
        signal.report(data, raw)
        return signal.G(data, raw)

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

    @property
    def structure(self) -> Hashable:
        return super().structure, self.layout.balanced, self._has_scale

    def inputs(self) -> Inputs:
        layout, setting = self.layout, self.layout.setting
        if not self._has_scale:
            return {}
        return {
            "scale_sigma": np.array(layout.prior_sigma[0, layout.scale.start]),
            "scale_unit": setting.subjects.unit / setting.unit,
        }

    def build(self, data: Data, signal: SignalGraph) -> Tensor:
        raw = self._raw(data, signal)
        signal.report(data, raw)
        scale = pt.ones(over("subject")["shape"])
        if self._has_scale:
            family = pm.ZeroSumNormal if self.layout.balanced else pm.Normal
            log_scale = family("raw_scale", sigma=data["scale_sigma"], **over("subject"))
            scale = pm.Deterministic(
                "scale", pt.exp(log_scale) * data["scale_unit"], dims="subject"
            )
        return scale[:, None, None] * signal.G(data, raw)

    @property
    def _has_scale(self) -> bool:
        return self.layout.scaled and len(self.layout.held) > self.layout.balanced

    def _raw(self, data: Data, signal: SignalGraph) -> Tensor:
        private = self.layout.form.private
        if not private.any():
            return signal.prior(data, "raw_theta", "parameter")
        raw = pt.zeros(over("subject", "parameter")["shape"])
        for name, mask, dims in [
            ("raw_theta", ~private, ["shared_parameter"]),
            ("raw_own_theta", private, ["subject", "own_parameter"]),
        ]:
            if mask.any():
                raw = raw + signal.prior(data, name, *dims, only=mask) @ np.eye(len(mask))[mask]
        return raw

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
