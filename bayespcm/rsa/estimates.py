"""Squared distances between the patterns of conditions."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from bayespcm.data.dataset import Dataset, run_indicator, runs_are_independent, was_reordered
from bayespcm.data.geometry import pair_distances, pairs
from bayespcm.data.labels import Labels, as_index
from bayespcm.data.prewhitening import is_single
from bayespcm.data.projection import residual
from bayespcm.data.second_moment import Estimator, within
from bayespcm.data.study import RUN_EFFECTS, Data, Study
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import check_choice

NOISE_MODELS = ("constant", "per_run")
# No run counts as less noisy than this, relative to the noisiest.
_QUIETEST = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Distances(Summarised):
    """One subject's squared distances, divided by the number of channels.

    Attributes
    ----------
    vector : (n_pairs,) array
        The upper triangle by rows.
    matrix : DataFrame
        Condition by condition.
    name : str, int or None
        The name of the dataset.
    n_channels, n_runs : int
        The size of the dataset.
    crossvalidated, run_effect, noise_model
        The options of the call.
    reordered : bool
        Whether the dataset's text labels came in another order than the sorted one of `matrix`.
    """

    vector: np.ndarray
    matrix: pd.DataFrame
    name: Hashable | None
    n_channels: int
    n_runs: int
    crossvalidated: bool
    run_effect: str
    noise_model: str
    reordered: bool = False

    def _summary(self) -> Summary:
        kind = "Crossvalidated" if self.crossvalidated else "Biased"
        name = "" if self.name is None else f" of {self.name!r}"
        return [
            f"{kind} squared distances{name}: {len(self.matrix)} conditions, {self.n_runs} runs, "
            f"{self.n_channels} channels, mean {self.vector.mean():.3g}",
            Table(self.matrix, max_rows=10, max_cols=8),
        ]


def distances(
    dataset: Data,
    *,
    crossvalidated: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "constant",
) -> Any:
    """Estimate the squared distance between each pair of conditions: the RDM.

    That is ``d_ij = |u_i − u_j|² / P``, for the true patterns u over P channels. The distances are
    Euclidean, or Mahalanobis (crossnobis) after `bayespcm.prewhiten`. Each run is weighted by the
    precision with which it measures each contrast, given its rows, `noise_cov` and `nuisance`.

    Parameters
    ----------
    dataset : Dataset or sequence of Dataset
        One dataset per subject.
    crossvalidated : bool
        Multiply only patterns from different runs. Noise then adds no bias, also when runs lack
        conditions, and estimates may be negative. False gives the distances between the pooled
        patterns, which noise inflates.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern. It makes no difference in a balanced design.
    noise_model : {"constant", "per_run"}
        "per_run" estimates a variance for each run, and gives noisy runs less weight.

    Returns
    -------
    Distances, or a list of them for a sequence
        With ``.vector`` (the upper triangle by rows) and ``.matrix`` (labelled).

    References
    ----------
    Walther et al. (2016), https://doi.org/10.1016/j.neuroimage.2015.12.012

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> data = bp.simulate(bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]]), **design, seed=0)
    >>> bp.rsa.distances(data[0]).vector.round(2)
    array([-0.06,  2.16,  2.15])
    """
    study, found = Study.of(dataset), []
    for data, name in zip(study.datasets, study.names, strict=True):
        estimate = DistanceEstimator(data, name, crossvalidated, run_effect, noise_model)
        vector = estimate(data.Y)
        vector.flags.writeable = False
        found.append(
            Distances(
                vector=vector,
                matrix=labelled(squareform(vector), data.conditions),
                name=data.name,
                n_channels=data.Y.shape[1],
                n_runs=len(data.runs),
                crossvalidated=bool(crossvalidated),
                run_effect=run_effect,
                noise_model=noise_model,
                reordered=was_reordered(data),
            )
        )
    return found[0] if is_single(dataset) else found


class DistanceEstimator:
    """The work that depends on the design, done once. Call it with any (n_rows, n_channels) Y.

    With ``noise_model="per_run"`` the weights of the runs come from the dataset's own Y.
    """

    def __init__(
        self,
        dataset: Dataset,
        name: Hashable,
        crossvalidated: bool = True,
        run_effect: str = "fixed",
        noise_model: str = "constant",
    ) -> None:
        check_choice("run_effect", run_effect, RUN_EFFECTS)
        check_choice("noise_model", noise_model, NOISE_MODELS)
        owner = f"Subject {name!r}"
        if len(dataset.conditions) < 2:
            raise ValueError(f"{owner} has one condition. Distances take two or more.")
        variances = _run_variances(dataset, owner) if noise_model == "per_run" else None
        study = Study((dataset,), (name,), dataset.conditions, (0,), 1)
        try:
            self.estimator = Estimator(
                study, 0, run_effect, variances, crossvalidated, every_condition=True
            )
        except ValueError as error:
            raise ValueError(
                f"{error} Distances with crossvalidated=False need no independent runs, but are "
                "biased."
            ) from None
        self.pooling = self.estimator.pooling
        _check_measured(self.pooling.span, dataset.conditions, owner)

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        """Return the upper triangle by rows, over the dataset's conditions."""
        moment = self.estimator.moment(self.estimator.scores(Y))
        return pair_distances(self.pooling.whiten @ moment @ self.pooling.whiten.T)


def labelled(matrix: np.ndarray, conditions: Labels) -> pd.DataFrame:
    """Label both axes of a matrix over conditions."""
    index = as_index(conditions, "condition")
    return pd.DataFrame(matrix, index, index.rename("condition_2"), copy=False)


def pair_index(conditions: Labels) -> pd.MultiIndex:
    """Label the entries of an upper triangle by rows."""
    index = as_index(conditions, "condition")
    sides = [index[side] for side in pairs(len(conditions))]
    return pd.MultiIndex.from_arrays(sides, names=["condition", "condition_2"])


def _check_measured(span: np.ndarray, conditions: Labels, owner: str) -> None:
    """Refuse a design that leaves the difference between two conditions open."""
    unmeasured = np.flatnonzero(pair_distances(span @ span.T) < 2 - 1e-8)
    if len(unmeasured):
        first, second = (conditions[side[unmeasured[0]]] for side in pairs(len(conditions)))
        raise ValueError(
            f"{owner}: the design does not measure the difference between conditions {first!r} "
            f"and {second!r}, which run effects, nuisance or other conditions absorb. Remove one "
            "of them; if they never share a run, pass run_effect='random'."
        )


def _run_variances(dataset: Dataset, owner: str) -> np.ndarray:
    """Estimate each run's noise from that run alone, so that weights cannot favour agreement.

    Repeats within runs give the noise itself. Without them, the signal counts as noise too.
    """
    if not runs_are_independent(dataset):
        raise ValueError(
            f"{owner}: noise_cov correlates different runs, so they cannot be weighted one by one. "
            "Pass noise_model='constant'."
        )
    runs = [within(dataset, rows, "fixed", dataset.Y) for rows in run_indicator(dataset).T]
    repeated = all(run.n > run.Q.shape[1] for run in runs)
    dof = np.array([run.n - repeated * run.Q.shape[1] for run in runs])
    sums = np.array([np.square(residual(r.Y, r.Q) if repeated else r.Y).sum() for r in runs])
    if not sums[dof > 0].any():
        return np.ones(len(runs))
    variances = np.where(dof > 0, sums / np.maximum(dof, 1), sums.sum() / dof.sum())
    return np.maximum(variances / variances.max(), _QUIETEST)
