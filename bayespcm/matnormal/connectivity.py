"""Intersubject functional connectivity: the covariance between regions that subjects share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import eigh, helmert

from bayespcm.data.checks import check_unique
from bayespcm.data.labels import as_index
from bayespcm.data.projection import residual
from bayespcm.matnormal import inputs
from bayespcm.matnormal.climbing import alternate, warn_unsettled
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import Diagonal
from bayespcm.matnormal.gls import LeastSquares
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import check_choice, listed, warn

_MOST_CYCLES, _TOLERANCE = 500, 1e-7
# A private variance this small, as a share of the whole, is rounding error.
_SINGULAR = 1e-12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Connectivity(Summarised):
    """Shared connectivity. Tables are region by region.

    Attributes
    ----------
    shared_cov, residual_cov : DataFrame
        The maximum-likelihood C and R. C is positive semidefinite, so it is biased upwards where
        little is shared.
    unbiased_cov : DataFrame
        The mean covariance between different subjects. It may have negative eigenvalues.
    isfc : DataFrame
        ``C_ij / sqrt((C + R)_ii (C + R)_jj)``: the correlation between one person's region i and
        another's region j. Its diagonal is the intersubject correlation.
    classical : DataFrame
        The classical estimate, a mean of Pearson correlations, made symmetric.
    time_parameters : array
        The fitted `parameters` of the temporal covariance.
    rho : float
        Its AR(1) coefficient; 0 for other kinds.
    loglik : float
        The restricted log-likelihood.
    converged : bool
        Whether the fit reached a maximum.
    n_subjects : int
        The number of subjects.
    time_cov, pairing, standardize
        The options.
    """

    shared_cov: pd.DataFrame
    residual_cov: pd.DataFrame
    unbiased_cov: pd.DataFrame
    isfc: pd.DataFrame
    classical: pd.DataFrame
    time_parameters: np.ndarray
    rho: float
    loglik: float
    converged: bool
    n_subjects: int
    time_cov: str
    pairing: str
    standardize: bool

    def _summary(self) -> Summary:
        return [
            f"Matrix-normal ISFC of {self.n_subjects} subjects, time covariance {self.time_cov}",
            Table(self.isfc, ".2f", max_rows=10, max_cols=10),
            *["NOT CONVERGED"] * (not self.converged),
        ]


def isfc(
    data: Sequence[ArrayLike],
    *,
    run: Any = None,
    time_cov: Any = "ar1",
    pairing: str = "pairwise",
    standardize: bool = False,
) -> Connectivity:
    """Estimate the connectivity that subjects share: intersubject functional correlation (ISFC).

    The covariance between regions is split into a part C that the common stimulus drives, and a
    part R that is private to each subject. With the subjects side by side, the model is
    ``X ~ MN(means, Σ_time, 11' ⊗ C + I ⊗ R)``, with a mean for each subject, run and region.

    Parameters
    ----------
    data : list of (n_rows, n_regions) arrays or DataFrames
        One per subject, over the same time points. DataFrames are matched by their columns.
    run : (n_rows,) labels, optional
        The run of each time point. Default: one run.
    time_cov : "ar1", "identity", Covariance or array
        The covariance across time. The parameters of a Covariance are fitted; an array is known.
    pairing : {"pairwise", "leave_one_out"}
        For the classical estimate: correlate each pair of subjects, which estimates the same
        quantity as the model, or each subject with the mean of the others, which gives more.
    standardize : bool
        First scale each subject's regions to unit variance. Use it if their units differ; without
        it, such subjects get a warning.

    Returns
    -------
    Connectivity
        With ``.isfc``, region by region.

    References
    ----------
    Simony et al. (2016), https://doi.org/10.1038/ncomms12141

    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    The stimulus drives the first two of three regions.

    >>> import numpy as np
    >>> from bayespcm import matnormal
    >>> rng = np.random.default_rng(0)
    >>> driven = np.outer(rng.normal(size=300), [1, 1, 0])
    >>> matnormal.isfc([rng.normal(driven) for _ in range(6)]).isfc.iloc[0, :2].round(1).tolist()
    [0.5, 0.5]
    """
    check_choice("pairing", pairing, ("pairwise", "leave_one_out"))
    data, labels = _aligned(data)
    series, codes = inputs.recordings(data, run)
    runs = inputs.intercepts(codes)
    runs /= np.linalg.norm(runs, axis=0)
    X = _centred(series, runs)
    if standardize:
        X /= np.sqrt(np.square(X).sum(axis=1, keepdims=True) / (len(runs) - runs.shape[1]))
    model = _SubjectCovariance(X, runs)
    start = inputs.time_family(time_cov, codes)
    _, history, converged = alternate(model.cycle, start, _MOST_CYCLES, _TOLERANCE)
    warn_unsettled("The temporal covariance", converged, "Choose a simpler time_cov.")
    _check_units(X, len(runs) - runs.shape[1])
    level = model.time.diagonal().mean()
    C, R, unbiased = (level * M for M in (model.C, model.R, model.unbiased))
    sd, index = np.sqrt((C + R).diagonal()), as_index(labels or range(len(C)), "region")
    tables = {"shared_cov": C, "residual_cov": R, "unbiased_cov": unbiased}
    tables |= {"isfc": C / np.outer(sd, sd), "classical": _classical(X, pairing)}
    return Connectivity(
        **{name: pd.DataFrame(M, index, index.rename("region_2")) for name, M in tables.items()},
        time_parameters=model.time.parameters,
        rho=getattr(model.time, "rho", 0.0),
        loglik=float(history[-1]),
        converged=converged,
        n_subjects=len(X),
        time_cov=inputs.described(time_cov),
        pairing=pairing,
        standardize=bool(standardize),
    )


class _SubjectCovariance:
    """Rotated over subjects, their sum has the covariance ``n C + R`` and each contrast R."""

    def __init__(self, X: np.ndarray, runs: np.ndarray) -> None:
        self._n, self._runs = len(X), runs
        self._rotated = np.hstack(list(np.tensordot(helmert(len(X), full=True), X, 1)))

    def cycle(self, time: Covariance) -> tuple[Covariance, float]:
        """Fit C and R for this temporal covariance; return a better one, and the likelihood."""
        fit, n = LeastSquares(self._rotated, self._runs, time), self._n
        white = fit.white.reshape(len(fit.white), n, -1)
        rest = white[:, 1:].reshape(-1, white.shape[2])
        between, within = white[:, 0].T @ white[:, 0] / fit.n, rest.T @ rest / ((n - 1) * fit.n)
        values, vectors = _ratios(between, within)
        F, private = within @ vectors, np.minimum(1, (values + n - 1) / n)
        shared = np.maximum(values - 1, 0)
        self.time, self.unbiased = time, (between - within) / n
        self.C, self.R = F * shared @ F.T / n, F * private @ F.T
        variances = np.vstack([private + shared, np.tile(private, (n - 1, 1))])
        apart = (self._rotated.reshape(len(self._rotated), n, -1) @ vectors).reshape(
            len(self._runs), -1
        )
        fit, space = LeastSquares(apart, self._runs, time), Diagonal(variances.ravel())
        return fit.better_time(space), fit.loglik(space) + n * fit.n * np.linalg.slogdet(vectors)[1]


def _ratios(between: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``between u = λ within u``, with ``u' within u = 1``."""
    sd = np.sqrt((between + within).diagonal())
    if np.linalg.eigvalsh(within / np.outer(sd, sd))[0] < _SINGULAR:
        raise ValueError(
            f"The differences between subjects span fewer than the {len(within)} regions, so their "
            "private covariance is singular. Give more time points or fewer regions, and no copies "
            "of a subject or a region."
        )
    return eigh(between, within)


def _aligned(data: Any) -> tuple[Any, tuple]:
    """Put the columns of labelled subjects in the order of the first."""
    frames = [X for X in data if isinstance(X, pd.DataFrame)] if isinstance(data, Sequence) else []
    if not frames:
        return data, ()
    labels = frames[0].columns
    for frame in frames:
        check_unique(frame.columns, "region names")
        if odd := set(frame.columns) ^ set(labels):
            raise ValueError(f"Only some subjects have the region {listed(odd)}. Leave it out.")
    return [X[labels] if isinstance(X, pd.DataFrame) else X for X in data], tuple(labels)


def _centred(series: list[np.ndarray], runs: np.ndarray) -> np.ndarray:
    if len(widths := sorted({Y.shape[1] for Y in series})) > 1:
        raise ValueError(f"The subjects have {listed(widths)} columns. Give all the same regions.")
    X = np.array([residual(Y, runs) for Y in series])
    for s, Y in enumerate(series):
        inputs.check_residuals(
            np.square(X[s]).sum(axis=0), np.square(Y).sum(axis=0), f"Subject {s}"
        )
    return X


def _check_units(X: np.ndarray, freedom: int) -> None:
    """Warn if subjects differ so much in size that the model, which has one size, loses a fifth."""
    sizes = np.linalg.norm(X, axis=1)
    ratios = sizes / np.median(sizes, axis=0)
    # Short series differ in size by chance, so about three standard errors are taken off.
    chance = np.exp(2 / np.sqrt(freedom))
    clear = ratios / ratios.clip(1 / chance, chance)
    # The mean product of two subjects' sizes over the mean square: the factor on a correlation.
    squares = np.square(clear).sum(axis=0)
    kept = (clear.sum(axis=0) ** 2 - squares) / ((len(X) - 1) * squares)
    if kept.min() < 0.8 or np.median(clear, axis=1).min() < 0.25:
        s, region = np.unravel_index(np.abs(np.log(ratios)).argmax(), ratios.shape)
        warn(
            f"The subjects differ in scale: column {region} of subject {s} (both counted from 0) "
            f"is {ratios[s, region]:.2g} times the usual size. The model gives all subjects one "
            "scale, so the correlations are too low. Pass standardize=True."
        )


def _classical(X: np.ndarray, pairing: str) -> np.ndarray:
    """Average the correlations of each subject with the others, or with their mean."""
    own = X / np.linalg.norm(X, axis=1, keepdims=True)
    if pairing == "pairwise":
        others = (own.sum(axis=0) - own) / (len(X) - 1)
    else:
        others = X.sum(axis=0) - X
        others /= np.linalg.norm(others, axis=1, keepdims=True)
    mean = np.vstack(list(own)).T @ np.vstack(list(others)) / len(X)
    return (mean + mean.T) / 2
