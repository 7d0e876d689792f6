"""The graph of the free model."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.graphs.base import Data, SignalGraph, leading, over
from bayespcm.bayes.graphs.packing import Inputs, Tensor
from bayespcm.fitting.forms.free import FreeForm, draw_free_prior


class FreeGraph(SignalGraph):
    """``theta`` holds the coordinates of `FreeForm`, which mean little without G."""

    form: FreeForm

    def inputs(self) -> Inputs:
        form = self.form
        return {
            "theta_mean": np.array(form.prior_mean[0, 0]),
            "theta_sigma": np.array(form.prior_sigma[0, 0]),
            "factor_rank": np.array(form.rank[self.rows]),
            "factor_constant": np.array(form.log_prior_constant()[self.rows]),
            "basis": form.basis[self.rows],
        }

    def prior(self, data: Data, name: str, *dims: str, only: np.ndarray | None = None) -> Tensor:
        d, sizes = self.form.basis.shape[2], over(*dims)
        return pm.CustomDist(
            name,
            *[data[key] for key in ("theta_mean", "theta_sigma", "factor_rank", "factor_constant")],
            logp=partial(_logp, d),
            random=partial(_random, d),
            support_point=lambda *_: pt.zeros(sizes["shape"]),
            signature=f"(),(),(),()->({len(self.form.labels)})",
            **sizes,
        )

    def G(self, data: Data, raw: Tensor) -> Tensor:
        form, d = self.form, self.form.basis.shape[2]
        entries = _shape_entries(d, raw) * pt.exp(raw[..., :1] / 2)
        entry = np.zeros((d, d), dtype=int)
        entry[form.rows, form.columns] = np.arange(len(form.rows))
        square = entries[..., entry.ravel()].reshape((*over(*leading(raw))["shape"], d, d))
        root = data["basis"] @ (square * np.tri(d))
        return root @ root.mT

    def report(self, data: Data, raw: Tensor, prefix: str = "") -> None:
        pm.Deterministic(f"{prefix}theta", raw, dims=(*leading(raw), "parameter"))


def _shape_entries(d: int, raw: Tensor) -> Tensor:
    """Return the entries of L, whose first is 1."""
    rows, columns = np.tril_indices(d)
    diagonal = 1.0 * (rows == columns)
    return pt.exp(raw * (diagonal * (rows > 0) / 2)) * diagonal + raw * (1 - diagonal)


def _logp(
    d: int, raw: Tensor, mean: Tensor, sigma: Tensor, rank: Tensor, constant: Tensor
) -> Tensor:
    """The density of `FreeForm`. Entries beyond a subject's rank are idle, and standard normal."""
    rows, columns = np.tril_indices(d)
    used = rank[..., None] > rows
    log_norm = pt.log((used * pt.square(_shape_entries(d, raw))).sum(axis=-1))
    size = pm.logp(pm.Normal.dist(mean, sigma), raw[..., 0] + log_norm - pt.log(rank))
    power = (rank[..., None] + 1 - rows) * (0.5 * (rows == columns) * (rows > 0))
    each = pt.where(used, power * raw, pm.logp(pm.Normal.dist(), raw))
    return size + each.sum(axis=-1) - rank * (rank + 1) / 2 * log_norm + constant


def _random(
    d: int, mean: np.ndarray, sigma: np.ndarray, rank: np.ndarray, _: Any, rng: Any, size: Any
) -> np.ndarray:
    batch = np.shape(rank) if size is None else tuple(size)
    draws = rng.normal(size=(*batch, d * (d + 1) // 2))
    for index, own in np.ndenumerate(np.broadcast_to(rank, batch).astype(int)):
        drawn = draw_free_prior(own, np.ravel(mean)[0], np.ravel(sigma)[0], rng)
        draws[index][: len(drawn)] = drawn
    return draws
