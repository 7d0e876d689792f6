"""The graph of fixed, component, feature and correlation models."""

from collections.abc import Hashable
from math import sqrt

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.graphs.base import Data, SignalGraph, leading
from bayespcm.bayes.graphs.packing import Inputs, Tensor
from bayespcm.fitting.forms.polynomial import PolynomialForm
from bayespcm.fitting.solvers.problem import ERF, IDENTITY, ROOT_EXP, SINH

_LINKS = {
    IDENTITY: lambda x: x,
    ROOT_EXP: lambda x: pt.exp(x / 2),
    ERF: lambda x: pt.erf(x / sqrt(2)),
    SINH: pt.sinh,
}


class PolynomialGraph(SignalGraph):
    """``theta`` holds the log of each weight, and other parameters as they are."""

    form: PolynomialForm

    @property
    def structure(self) -> Hashable:
        return super().structure, self.form.kinds, tuple(self.form.products)

    @property
    def coords(self) -> dict[str, tuple]:
        weights = tuple(self.form.labels[k] for k in np.flatnonzero(self.form.variances))
        return super().coords | {"component": weights}

    def inputs(self) -> Inputs:
        form = self.form
        unit, held = form.value_unit * self.fitted, form.value_unit * np.nan_to_num(form.held)
        size, matrices = np.square(unit + held), form.polynomial.matrices
        flat = matrices.reshape(*matrices.shape[:2], -1)
        return super().inputs() | {
            "value_unit": unit[self.rows],
            "value_held": held[self.rows],
            "theta_offset": np.log(np.where(size > 0, size, 1))[self.rows],
            "matrices": flat[0] if len(flat) == 1 else flat,
        }

    def G(self, data: Data, raw: Tensor) -> Tensor:
        values, products = self._values(data, raw), self.form.products
        if products == [(k, k) for k in range(len(self.form.labels))]:
            weights = pt.square(values)
        else:
            weights = 1.0
            for slot in range(max(map(len, products))):
                used = np.array([slot < len(row) for row in products], dtype=float)
                index = [row[min(slot, len(row) - 1)] for row in products]
                weights = weights * (values[..., index] * used + (1 - used))
        matrices, K = data["matrices"], self.form.polynomial.matrices.shape[-1]
        flat = weights @ matrices if matrices.ndim == 2 else (weights[..., None] * matrices).sum(-2)
        return flat.reshape((len(self.form.held),) * (flat.ndim - 1) + (K, K))

    def report(self, data: Data, raw: Tensor, prefix: str = "") -> None:
        form, dims, values = self.form, leading(raw), self._values(data, raw)
        theta = raw * pt.neq(data["value_unit"], 0) + data["theta_offset"]
        if not form.variances.all():
            theta = pt.where(form.variances, theta, values)
        if (form.source != np.arange(len(form.source))).any():
            theta, values = theta[..., form.source], values[..., form.source]
        pm.Deterministic(f"{prefix}theta", theta, dims=(*dims, "parameter"))
        if count := int(form.variances.sum()):
            weight = pt.square(values if form.variances.all() else values[..., :count])
            pm.Deterministic(f"{prefix}weight", weight, dims=(*dims, "component"))
        if not form.amplitudes.all():
            pm.Deterministic(f"{prefix}r", values[..., -1], dims=dims)

    def theta_unit(self, data: Data) -> Tensor:
        return pt.neq(data["value_unit"], 0)

    def _values(self, data: Data, raw: Tensor) -> Tensor:
        """Return the values in the units of the model."""
        links = self.form.links
        kinds = sorted(set(links.tolist()))
        masks = [1.0 * (links == kind) if len(kinds) > 1 else 1.0 for kind in kinds]
        linked = sum(
            _LINKS[kind](raw * mask) * mask for kind, mask in zip(kinds, masks, strict=True)
        )
        return linked * data["value_unit"] + data["value_held"]
