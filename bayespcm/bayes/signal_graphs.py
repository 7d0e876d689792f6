"""G(θ) and its prior as a PyTensor graph, for each kind of model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.packing import Inputs, Tensor
from bayespcm.fitting.forms.free import FreeForm, draw_free_prior
from bayespcm.fitting.forms.weighted import WeightedForm


class SignalGraph(NamedTuple):
    """How one kind of model enters PyMC.

    `inputs` takes the form and the rows to keep, and returns every number that `build` uses.
    `build` takes those and the leading dims of θ, declares ``raw_theta``, and returns G.
    """

    inputs: Callable[[Any, int | slice], Inputs]
    build: Callable[[dict[str, Tensor], tuple[str, ...]], Tensor]


def over(*dims: str) -> dict[str, tuple]:
    """Return the dims of a random variable with their sizes, as static shapes compile faster."""
    coords = pm.modelcontext(None).coords
    return {"dims": dims, "shape": tuple(len(coords[dim]) for dim in dims)}


def _weighted_inputs(form: WeightedForm, rows: int | slice) -> Inputs:
    if not form.labels:
        return {"zero": np.zeros(form.matrices.shape[1:])}
    unit = form.weight_unit[rows]
    return {
        "theta_mean": form.prior_mean,
        "theta_sigma": form.prior_sigma,
        "theta_offset": np.log(np.where(unit > 0, unit, 1)),
        "weight_unit": unit,
        "matrices": form.matrices.reshape(len(form.labels), -1),
    }


def _weighted(data: dict[str, Tensor], dims: tuple[str, ...]) -> Tensor:
    if "zero" in data:
        return data["zero"]
    raw = pm.Normal(
        "raw_theta", data["theta_mean"], data["theta_sigma"], **over(*dims, "parameter")
    )
    pm.Deterministic("theta", raw + data["theta_offset"], dims=(*dims, "parameter"))
    weight = pt.exp(raw) * data["weight_unit"]
    pm.Deterministic("weight", weight, dims=(*dims, "component"))
    return (weight @ data["matrices"]).reshape(over(*dims, "condition", "condition")["shape"])


def _free_inputs(form: FreeForm, rows: int | slice) -> Inputs:
    return {
        "theta_mean": np.array(form.prior_mean[0]),
        "theta_sigma": np.array(form.prior_sigma[0]),
        "factor_rank": np.array(form.rank[rows]),
        "factor_constant": np.array(form.log_prior_constant()[rows]),
        "basis": form.basis[rows],
    }


def _free(data: dict[str, Tensor], dims: tuple[str, ...]) -> Tensor:
    d = data["basis"].type.shape[-1]
    rows, columns = np.tril_indices(d)
    shape = over(*dims, "parameter")["shape"]
    raw = pm.CustomDist(
        "raw_theta",
        *[data[name] for name in ("theta_mean", "theta_sigma", "factor_rank", "factor_constant")],
        logp=partial(_free_logp, d),
        random=partial(_free_random, d),
        support_point=lambda variable, *_: pt.zeros(shape),
        signature=f"(),(),(),()->({len(rows)})",
        **over(*dims, "parameter"),
    )
    pm.Deterministic("theta", raw, dims=(*dims, "parameter"))
    entries = _shape_entries(d, raw) * pt.exp(raw[..., :1] / 2)
    entry = np.zeros((d, d), dtype=int)
    entry[rows, columns] = np.arange(len(rows))
    square = entries[..., entry.ravel()].reshape((*over(*dims)["shape"], d, d))
    root = data["basis"] @ (square * np.tri(d))
    return root @ root.mT


def _shape_entries(d: int, raw: Tensor) -> Tensor:
    """Return the entries of L, whose first is 1."""
    rows, columns = np.tril_indices(d)
    diagonal = 1.0 * (rows == columns)
    return pt.exp(raw * (diagonal * (rows > 0) / 2)) * diagonal + raw * (1 - diagonal)


def _free_logp(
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


def _free_random(
    d: int, mean: np.ndarray, sigma: np.ndarray, rank: np.ndarray, _: Any, rng: Any, size: Any
) -> np.ndarray:
    batch = np.shape(rank) if size is None else tuple(size)
    draws = rng.normal(size=(*batch, d * (d + 1) // 2))
    for index, own in np.ndenumerate(np.broadcast_to(rank, batch).astype(int)):
        drawn = draw_free_prior(own, np.ravel(mean)[0], np.ravel(sigma)[0], rng)
        draws[index][: len(drawn)] = drawn
    return draws


SIGNAL_GRAPHS: dict[type, SignalGraph] = {
    WeightedForm: SignalGraph(_weighted_inputs, _weighted),
    FreeForm: SignalGraph(_free_inputs, _free),
}
