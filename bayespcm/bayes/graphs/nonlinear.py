"""The graph of nonlinear models."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph

from bayespcm.bayes.compat import DifferentiableOp
from bayespcm.bayes.graphs.base import Data, SignalGraph, leading
from bayespcm.bayes.graphs.packing import Inputs, Tensor
from bayespcm.fitting.forms.nonlinear import NonlinearForm
from bayespcm.models.nonlinear import Nonlinear
from bayespcm.models.symbolic import traced


class NonlinearGraph(SignalGraph):
    """``theta`` holds the user's parameters, then the log of any fitted scale."""

    form: NonlinearForm

    @property
    def structure(self) -> Hashable:
        return super().structure, self.form.model

    def inputs(self) -> Inputs:
        form = self.form
        return super().inputs() | {
            "centre": form.centre[self.rows],
            "width": (form.width * self.fitted[:, : form.count])[self.rows],
            "log_gain": np.log(form.gain[:, None])[self.rows],
        }

    def G(self, data: Data, raw: Tensor) -> Tensor:
        model, count = self.form.model, self.form.count
        theta = self._theta(data, raw)
        if model._symbolic:
            one, G = traced(model.function, count, model.name)
            G = vectorize_graph(G, {one: theta[..., :count]})
        else:
            G = NumPyFunction(model)(theta[..., :count])[0]
        return G * pt.exp(theta[..., -1])[..., None, None] if self.form.amplitudes.any() else G

    def report(self, data: Data, raw: Tensor, prefix: str = "") -> None:
        pm.Deterministic(
            f"{prefix}theta", self._theta(data, raw), dims=(*leading(raw), "parameter")
        )

    def theta_unit(self, data: Data) -> Tensor:
        return pt.concatenate([data["width"], np.ones(int(self.form.amplitudes.sum()))])

    def _theta(self, data: Data, raw: Tensor) -> Tensor:
        count = self.form.count
        theta = data["centre"] + data["width"] * raw[..., :count]
        if not self.form.amplitudes.any():
            return theta
        return pt.concatenate([theta, raw[..., count:] + data["log_gain"]], axis=-1)


class NumPyFunction(DifferentiableOp):
    """Calls the user's NumPy code for G and its derivatives, over any leading axes of θ."""

    def __init__(self, model: Nonlinear) -> None:
        self.model, self.shape = model, model._evaluate(model.start)[1].shape

    def make_node(self, theta: Any) -> Apply:
        """Declare G and its derivatives."""
        shapes = [(*theta.type.shape[:-1], *shape) for shape in (self.shape[1:], self.shape)]
        return Apply(self, [theta], [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence) -> None:
        """Run the function on each row."""
        (theta,) = inputs
        found = [self.model._evaluate(row) for row in theta.reshape(-1, theta.shape[-1])]
        for output, parts in zip(outputs, zip(*found, strict=True), strict=True):
            output[0] = np.array(parts).reshape(*theta.shape[:-1], *parts[0].shape)

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        """Contract the gradient by G with the derivatives."""
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0])]
        return [(cotangents[0][..., None, :, :] * outputs[1]).sum(axis=(-2, -1))]
