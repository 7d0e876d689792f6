"""The noise of a graph, and the likelihood that joins it with G."""

from collections.abc import Hashable
from math import sqrt

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.graphs.base import Data, over
from bayespcm.bayes.graphs.packing import Inputs, Tensor
from bayespcm.bayes.op import LogLikelihood
from bayespcm.fitting.forms.noise import NOISE, RHO, RUN, RUN_NOISE, WEIGHT, NoiseBlock
from bayespcm.likelihood.statistics import Statistics

_DIMS = {WEIGHT: "noise_component", RUN_NOISE: "run"}


class NoiseGraph:
    """Whatever is not plain noise reaches the Op as further blocks of G, with their own design."""

    def __init__(self, block: NoiseBlock) -> None:
        self.block, self.groups, self.subjects = block, block.groups, block.subjects
        self._count = len(block.labels) - 1 - (RHO in self.groups)  # variances that have a term
        self._designs = [self.subjects.design]
        self._held_apart = self.subjects.held_noise is not None and self.subjects.held_as_G is None
        if self._count or self._held_apart:
            self._designs.append(self.subjects.identity)
        if RHO in self.groups:
            self._designs.append(self.subjects.rows)

    @property
    def structure(self) -> Hashable:
        """Whatever shapes the graph, apart from the shapes of its inputs."""
        sizes = tuple((group, where.stop) for group, where in self.groups.items())
        return sizes, self.subjects.held_noise is None, self._held_apart

    @property
    def coords(self) -> dict[str, tuple]:
        """The labels of the dims that the noise adds."""
        labels = self.block.labels
        found = {
            dim: tuple(label for _, label in labels[self.groups[group]])
            for group, dim in _DIMS.items()
            if group in self.groups
        }
        return found | {"noise_parameter": tuple(self.block.column_names)}

    def inputs(self) -> Inputs:
        """Return the numbers that `build` uses."""
        block, subjects = self.block, self.subjects
        inputs = {}
        if self._count:
            terms = block.terms[:, : self._count + (RUN_NOISE in self.groups)]
            inputs["noise_terms"] = terms * subjects.unit[:, None, None, None]
        if subjects.held_noise is not None:
            held = subjects.held_noise if self._held_apart else subjects.held_as_G
            inputs["held_noise"] = held * subjects.unit[:, None, None]
        if RHO in self.groups:
            inputs["lags"] = block.lags
        stats = subjects.statistics.in_units(1 / subjects.unit)._replace(R=np.dstack(self._designs))
        return inputs | {
            "noise_mean": block.prior_mean[0],
            "noise_sigma": block.prior_sigma[0],
            "noise_unit": block.variance_unit,
            **{f"data_{name}": value for name, value in stats._asdict().items()},
        }

    def build(self, data: Data, G: Tensor) -> Tensor:
        """Declare the noise, and return each subject's log-likelihood."""
        raw = pm.Normal(
            "raw_noise",
            data["noise_mean"],
            data["noise_sigma"],
            **over("subject", "noise_parameter"),
        )
        self._report(data, raw)
        log_noise = pt.log(data["noise_unit"][:, -1]) + (
            0 if RUN_NOISE in self.groups else raw[:, -1]
        )
        blocks = [G]
        if self._count:
            terms = data["noise_terms"]
            extra = (pt.exp(raw[:, : self._count, None, None]) * terms[:, : self._count]).sum(
                axis=1
            )
            blocks.append(extra + terms[:, -1] if RUN_NOISE in self.groups else extra)
        if self.subjects.held_noise is not None:
            # The Op adds σ² to every contrast. Those with coupled noise get the difference back.
            held = (1 - pt.exp(raw[:, -1, None, None])) * data["held_noise"]
            if not self._held_apart:
                blocks[0] += held
            elif self._count:
                blocks[1] += held
            else:
                blocks.append(held)
        if RHO in self.groups:
            rho, lags = pt.erf(raw[:, -2, None, None] / sqrt(2)), data["lags"]
            blocks.append(
                pt.exp(log_noise)[:, None, None] * (lags > 0) * rho ** pt.maximum(lags, 1)
            )
        statistics = [data[f"data_{name}"] for name in Statistics._fields]
        whole = block_diagonal(
            blocks, [each.shape[2] for each in self._designs], len(self.subjects)
        )
        return LogLikelihood()(whole, log_noise, *statistics)[0]

    def _report(self, data: Data, raw: Tensor) -> None:
        variances = pt.exp(raw) * data["noise_unit"]
        for group, where in self.groups.items():
            if group in _DIMS:
                pm.Deterministic(group, variances[:, where], dims=("subject", _DIMS[group]))
            elif group == RUN:
                pm.Deterministic(group, variances[:, 0], dims="subject")
            elif group == RHO:
                pm.Deterministic(group, pt.erf(raw[:, -2] / sqrt(2)), dims="subject")
        noise = variances[:, -1]
        if where := self.groups.get(RUN_NOISE):  # type: ignore[assignment]
            noise = variances[:, where].sum(axis=1) / (data["noise_unit"][:, where] > 0).sum(axis=1)
        pm.Deterministic(NOISE, noise, dims="subject")


def block_diagonal(blocks: list[Tensor], widths: list[int], size: int) -> Tensor:
    """Join (size, width, width) blocks along the diagonal."""
    if len(blocks) == 1:
        return blocks[0]
    whole, start = pt.zeros((size, sum(widths), sum(widths))), 0
    for block, width in zip(blocks, widths, strict=True):
        whole = pt.set_subtensor(whole[:, start : start + width, start : start + width], block)
        start += width
    return whole
