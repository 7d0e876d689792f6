"""Activity patterns and feature weights under a fitted model."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.labels import Labels, as_index
from bayespcm.data.study import Data, Study
from bayespcm.inference.parameterisation import Estimates, Parameterisation
from bayespcm.inference.results import POOLINGS
from bayespcm.inference.solve import solve, warn_unconverged
from bayespcm.likelihood.covariance import precision_design
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood, lines_on
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import Model, one_model, study_for
from bayespcm.support.display import Headlined, Summary, Table
from bayespcm.support.messages import check_choice
from bayespcm.support.workers import one_blas_thread


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Patterns(Headlined):
    """The posterior of each channel's activity, given the fitted parameters.

    Channels are labelled by their column in the data. They share one posterior covariance, which
    leaves out the uncertainty of the parameters.

    Attributes
    ----------
    U : dict of DataFrame
        Per subject, condition by channel: the posterior mean.
    U_covariance : DataArray
        Dims (subject, condition, condition_2).
    W : dict of DataFrame, or None
        For a model made of features, per subject, feature by channel, such that ``U = M W``.
    W_covariance : DataArray or None
        Dims (subject, feature, feature_2). The prior covariance is the identity.
    M : DataArray or None
        The fitted feature matrix, with dims (subject, condition, feature).
    model : str
        The name of the model.
    likelihood : Likelihood or None
        The options of the likelihood: ``run_effect``, ``noise_model`` and ``temper``.
    """

    U: dict[Hashable, pd.DataFrame]
    U_covariance: xr.DataArray
    W: dict[Hashable, pd.DataFrame] | None = None
    W_covariance: xr.DataArray | None = None
    M: xr.DataArray | None = None
    model: str
    likelihood: Likelihood | None = None

    def _summary(self) -> Summary:
        subjects, conditions, _ = self.U_covariance.shape
        features = "" if self.M is None else f", {self.M.shape[2]} features"
        sizes = f"{subjects} subjects, {conditions} conditions{features}"
        subject, first = next(iter(self.U.items()))
        return [
            f"Patterns under {self.model!r}: {sizes}",
            *lines_on(self.likelihood),
            f"Those of {subject!r}:",
            Table(first, max_rows=10, max_cols=8),
        ]


@one_blas_thread()
def estimate_patterns(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    run_effect: str = "fixed",
    noise_model: str = "constant",
) -> Patterns:
    """Estimate each condition's true pattern under a model, with less noise than its mean.

    The model is fitted by maximum likelihood. The patterns are then ``U = G Z' V⁻¹ Y``, where Z is
    the design and V the fitted covariance of the rows of Y.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    model : model
        The hypothesis about G. `Feature` and ``Component.from_features`` also give the weights W of
        their features.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"constant", "coupled", "per_run", "ar1"}
        The structure of the noise. The default is white noise of one variance; see `fit`.

    Returns
    -------
    Patterns
        With ``.U[subject]``, condition by channel.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> bp.estimate_patterns(data, model).U["subject_1"].shape
    (3, 100)
    """
    check_choice("pooling", pooling, POOLINGS)
    models = [one_model(model)]
    subjects = Subjects.of(study_for(data, models), Likelihood.of(run_effect, noise_model, False))
    parameters = Parameterisation(models, NoiseBlock(subjects), pooling == "group")
    solution = solve(parameters, "auto")
    warn_unconverged(parameters, solution.converged)
    found = Estimates(parameters, solution.values)
    G, (block, noise) = found.G[0], parameters.noise_block.whitened(found.noise)
    subjects, study = block.subjects, block.subjects.study
    gain = np.vstack(
        [precision_design(block, s, found.G[:, s], noise[:, s]) for s in range(len(G))]
    )
    precision = gain @ subjects.design
    duals = [
        each @ rows[:, : len(dataset.Y)] @ dataset.Y
        for each, rows, dataset in zip(gain, subjects.rows, study.datasets, strict=True)
    ]
    fields = {
        "U": _by_channel(study, study.expanded(G), duals, study.condition_index),
        "U_covariance": study.label(G - G @ precision @ G),
    }
    if (features := parameters.signal_block.features(found.signal[0])) is not None:
        M = features[1] * np.sqrt(found.scale[0])[:, None, None]
        fields |= _weights(study, features[0], M, duals, precision)
    return Patterns(**fields, model=models[0].name, likelihood=parameters.subjects.likelihood)  # type: ignore[arg-type]


def _weights(
    study: Study, labels: Labels, M: np.ndarray, duals: list, precision: np.ndarray
) -> dict:
    first, second = (as_index(labels, dim) for dim in ("feature", "feature_2"))
    covariance = np.eye(len(labels)) - M.mT @ precision @ M
    return {
        "W": _by_channel(study, M.mT, duals, first),
        "W_covariance": xr.DataArray(covariance, [study.index, first, second]),
        "M": xr.DataArray(study.expanded(M), [study.index, study.condition_index, first]),
    }


def _by_channel(study: Study, maps: np.ndarray, duals: list, index: pd.Index) -> dict:
    return {
        name: pd.DataFrame(each @ dual, index, pd.Index(dataset.channels, name="channel"))
        for name, dataset, each, dual in zip(study.names, study.datasets, maps, duals, strict=True)
    }
