"""The log density of each run given the others, in the form that ArviZ's LOO needs.

ArviZ takes the exponential of these values to stack models, so they are given relative to a
reference that depends on the data alone. It also reweights the draws to leave a run out, which
fails where that would move the posterior far. Real runs often do, since they differ in their noise.
For such a run the draws are first moved there, by moment matching (Paananen et al., 2021, Stat.
Comput. 31, 16), and its values become minus the logs of the weights of the moved draws. ArviZ's
estimate from them is still that of an exact refit, and its Pareto k still says whether to trust it.

That takes a while, so it is done when the values are first read.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayespcm.data.dataset import run_indicator, with_rows
from bayespcm.data.geometry import nearest_psd
from bayespcm.graph.nuts import Chains
from bayespcm.inference.importance import MOST_PARETO_K, tail_shape
from bayespcm.internals.xarray import once_read
from bayespcm.likelihood.covariance import loglik_of_draws
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from bayespcm.support.messages import listed, warn
from bayespcm.support.workers import one_blas_thread, with_progress

# Above this Pareto k the weights have no variance. ArviZ's own estimate differs a little from ours.
_DOUBTFUL_K = 0.45
# The first moves take so many draws, and the last all. With fewer than the least, no tail shows.
_MOVED_DRAWS, _FEWEST_DRAWS = 2000, 200
# A model with a noise variance for each run may score as well as the best of these factors does.
_FACTORS = np.r_[1, np.geomspace(1 / 64, 64, 49)]
# The exponential of much more than this would overflow.
_MOST_NATS = 500.0


class Parameters(NamedTuple):
    """Arrays with the axes (draw, subject, ...)."""

    G: np.ndarray
    noise: np.ndarray  # the values of a `NoiseBlock`
    extra: np.ndarray | None = None  # any further part of V


def pointwise(name: str, block: NoiseBlock, chains: Chains, at: Callable) -> xr.Dataset:
    """Return the group "log_likelihood". `at` gives the `Parameters` at rows of free values."""
    study, shape = block.subjects.study, chains.points.shape[:2]
    labels = [
        f"{subject}, run {run}"
        for subject, dataset in zip(study.names, study.datasets, strict=True)
        for run in dataset.runs
    ]
    values = once_read((*shape, len(labels)), partial(_values, labels, block, chains, at))
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), "subject_run": labels}
    return xr.Dataset({name: (tuple(coords), values)}, coords)


@one_blas_thread()
def _values(labels: list[str], block: NoiseBlock, chains: Chains, at: Callable) -> np.ndarray:
    points = chains.points.reshape(-1, chains.points.shape[-1])
    whole, found = at(points), []
    whitened = NoiseBlock(block.subjects.whitened(complete := whole.extra is not None))
    for s in with_progress(range(len(block.subjects)), "Likelihood by run"):
        runs = RunDensities(block, whitened, s, complete)
        for m, (logs, reference) in enumerate(zip(runs(whole), runs.reference(), strict=True)):
            of_run = partial(_of_run, runs, m, at)
            logs, k = _matched(logs, points, chains.logp, of_run, len(runs.masks))
            found.append((logs - reference, k))
    columns, shapes = zip(*found, strict=True)
    if (high := np.array(shapes) > MOST_PARETO_K).any():
        warn(
            f"az.loo and az.compare are not reliable for {high.sum()} of {len(high)} runs "
            f"({listed(compress(labels, high))}): their Pareto k is above {MOST_PARETO_K}, since "
            "leaving one out changes the posterior too much. bayespcm.crossvalidate(data, models, "
            "over='runs') fits a model anew without each run."
        )
    return np.column_stack(columns).reshape(*chains.points.shape[:2], -1)


def _of_run(runs: "RunDensities", m: int, at: Callable, points: np.ndarray) -> np.ndarray:
    return runs(at(points), [m])[0]


def _matched(
    logs: np.ndarray, points: np.ndarray, logp: Callable, of_run: Callable, n_runs: int
) -> tuple[np.ndarray, float]:
    """Return a run's values, and their Pareto k.

    For any shift, ``exp(−of_run(x + shift)) p(x + shift) / p(x)`` has the same mean over the
    posterior p. It varies least if the shift leads to the posterior without the run.
    """
    if len(logs) < _FEWEST_DRAWS or not np.isfinite(logs).all():
        return logs, np.nan
    best = logs, _pareto_k(logs)
    if best[1] < _DOUBTFUL_K:
        return best
    # If the posterior were normal, and the run's log density linear, this would be exact.
    shift = (logs.mean() - logs) @ points / len(logs) * n_runs / max(n_runs - 1, 1)
    for step in [-(-len(logs) // _MOVED_DRAWS)] * 2 + [1] * 2:
        x = points[::step]
        with np.errstate(all="ignore"):
            moved = of_run(x + shift) + logp(x) - logp(x + shift)
        if not np.isfinite(moved).all():
            break
        if (k := _pareto_k(values := np.repeat(moved, step)[: len(logs)])) < best[1]:
            best = values, k
        if k < _DOUBTFUL_K:
            break
        shift = shift + softmax(-moved) @ x - x.mean(axis=0)
    return best


def _pareto_k(logs: np.ndarray) -> float:
    return tail_shape(np.exp(logs.min() - logs))


class RunDensities:
    """The log density of each of one subject's runs given the others, tempered if the fit is.

    Runs share their patterns, so the plain density of a run is not what leaving it out changes.
    Coupled noise is held at its estimate from all runs.
    """

    def __init__(
        self, given: NoiseBlock, whitened: NoiseBlock, s: int, complete: bool = False
    ) -> None:
        self._given, self._block, self._s, subjects = given, whitened, s, whitened.subjects
        self._power = given.subjects.statistics.P[s] / subjects.statistics.P[s]
        self.masks = run_indicator(dataset := subjects.study.datasets[s]).T
        self._rest = None
        if len(self.masks) > 1:
            parts = subjects.study.parts_of(s, [with_rows(dataset, ~rows) for rows in self.masks])
            self._rest = NoiseBlock(
                Subjects.of(parts, subjects.likelihood, complete=complete, check=False)
            )

    def __call__(self, at: Parameters, runs: Iterable[int] | None = None) -> np.ndarray:
        """Return the (n_runs, n_draws) values of some runs, or of all."""
        s, block, rest = self._s, self._block, self._rest
        G, extra = at.G[:, s], None if at.extra is None else at.extra[:, s]
        values = self._given.carried(block, s, at.noise[:, s])
        whole, found = loglik_of_draws(block, s, G, values, extra), []
        if rest is None:
            return self._power * whole[None]
        for m in range(len(self.masks)) if runs is None else runs:
            own = None
            if extra is not None:
                rows = np.linalg.pinv(block.subjects.rows[s])[np.flatnonzero(~self.masks[m])]
                turn = rest.subjects.rows[m][:, : len(rows)] @ rows
                own = turn @ extra @ turn.T * (block.subjects.unit[s] / rest.subjects.unit[m])
            found.append(whole - loglik_of_draws(rest, m, G, rest.adopt(m, block, s, values), own))
        return self._power * np.array(found)

    def reference(self) -> np.ndarray:
        """Score each run under the subject's own estimate of G, and white noise."""
        subjects, s = self._block.subjects, self._s
        # Models that differ in their noise, or in having random run effects, get one reference.
        effect = "fixed" if subjects.run_effect == "fixed" else "random" if self._rest else "none"
        alone = subjects.study.parts_of(s, [subjects.study.datasets[s]])
        block = NoiseBlock(own := Subjects.of(alone, Likelihood(effect), check=False))
        values, moment = block.start
        back = np.linalg.pinv(own.design, rtol=1e-9)
        G = nearest_psd(back @ moment @ back.mT) * own.unit[0]
        tried = Parameters(np.multiply.outer(_FACTORS, G), np.multiply.outer(_FACTORS**0.5, values))
        found = self._power * RunDensities(block, block, 0)(tried)
        return np.maximum(found[:, 0], found.max(axis=1) - _MOST_NATS)
