"""The noise of one subject's distances: its covariance Σ_K, standard errors and tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from bayespcm.data.checks import as_matrix, check_unique
from bayespcm.data.dataset import Dataset
from bayespcm.data.effective_channels import count_channels
from bayespcm.data.geometry import pair_distances
from bayespcm.data.labels import Labels, in_order, plain, positions
from bayespcm.data.prewhitening import is_single
from bayespcm.data.projection import contrasts, inverse_root
from bayespcm.data.second_moment import Pooling
from bayespcm.data.study import Data, Study
from bayespcm.populations.people import TTest
from bayespcm.rsa.estimates import DistanceEstimator, labelled, pair_index
from bayespcm.rsa.measures import ROUNDING
from bayespcm.rsa.moments import variance_terms
from bayespcm.support.messages import check_choice, listed

SOURCES = ("data", "design")


def condition_cov(
    data: Data, *, source: str = "data", run_effect: str = "fixed", noise_model: str = "constant"
) -> Any:
    """Estimate how the noise in one run's patterns covaries across conditions, Σ_K.

    The whitened similarities take it as `condition_cov`. If runs differ, it is the number of runs
    times the covariance of the pooled patterns. With fixed run effects it is centred, which changes
    nothing about differences between conditions.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    source : {"data", "design"}
        "data" measures how runs scatter around the pooled patterns, averaged over channels.
        "design" derives it, up to a factor, from the rows, `noise_cov` and `nuisance`.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern. It makes no difference in a balanced design.
    noise_model : {"constant", "per_run"}
        "per_run" estimates a variance for each run, and gives noisy runs less weight.

    Returns
    -------
    DataFrame, or a list of them for a sequence

    References
    ----------
    Diedrichsen et al. (2021), https://doi.org/10.51628/001c.27664

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> data = bp.simulate(bp.Fixed("distinct", np.eye(3)), **design, noise=2, seed=0)
    >>> np.diag(bp.rsa.condition_cov(data[0], run_effect="none")).round(1)
    array([2. , 2.3, 1.7])
    """
    check_choice("source", source, SOURCES)
    study, found = Study.of(data), []
    for dataset, name in zip(study.datasets, study.names, strict=True):
        estimate = DistanceEstimator(dataset, name, source == "data", run_effect, noise_model)
        whiten = estimate.pooling.whiten
        pooled = np.eye(whiten.shape[1])
        if source == "data":
            pooled = run_noise(estimate.pooling, estimate.estimator.scores(dataset.Y)).sum(axis=0)
        found.append(labelled(len(dataset.runs) * whiten @ pooled @ whiten.T, dataset.conditions))
    return found[0] if is_single(data) else found


def first_level_cov(
    designs: Any, conditions: Sequence, *, noise_cov: Sequence | None = None
) -> pd.DataFrame:
    """Derive how the noise covaries across conditions, Σ_K, from first-level design matrices X.

    Up to a factor it is the conditions' block of ``(X'V⁻¹X)⁻¹``. The whitened similarities take it
    as `condition_cov`.

    Parameters
    ----------
    designs : DataFrame, or a sequence with one per run
        Scans by regressors. Columns that are not conditions are nuisance, so include the constant.
        A run may lack conditions. The columns of a bare array are labelled from 0.
    conditions : sequence of labels
        The columns that are conditions.
    noise_cov : (n_scans, n_scans) array, or a sequence with one per run, optional
        V, the covariance of the noise across scans. Default: white.

    Returns
    -------
    DataFrame
        The number of runs times the covariance of the pooled patterns, over the sorted conditions.

    References
    ----------
    Diedrichsen et al. (2021), https://doi.org/10.51628/001c.27664

    Examples
    --------
    Regressors that overlap give estimates whose errors correlate negatively.

    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> X = pd.DataFrame({"face": [1, 1, 0, 0, 0], "house": [0, 1, 1, 0, 0]})
    >>> bp.rsa.first_level_cov(X, conditions=["face", "house"]).to_numpy().round(2)
    array([[ 0.67, -0.33],
           [-0.33,  0.67]])
    """
    runs = [pd.DataFrame(X) for X in _per_run(designs)]
    covariances = [None] if noise_cov is None else _per_run(noise_cov)
    if not runs or len(covariances) not in (1, len(runs)):
        raise ValueError(
            f"There are {len(runs)} designs and {len(covariances)} noise covariances. Give one "
            "design per run, and one covariance for all runs or one for each."
        )
    labels = in_order(map(plain, conditions))
    if len(labels) < 2:
        raise ValueError(f"`conditions` holds {len(labels)} labels. Name two or more columns.")
    covariances = covariances * (len(runs) // len(covariances))
    pooling = Pooling(
        [_precision(*run, labels, m) for m, run in enumerate(zip(runs, covariances, strict=True))]
    )
    open_ended = np.square(pooling.span).sum(axis=1) < 1 - 1e-8
    if np.square(pooling.span - pooling.span.mean(axis=0)).sum() < len(labels) - 1 - 1e-8:
        raise ValueError(
            f"The designs do not measure the conditions {listed(np.array(labels)[open_ended])}. "
            "Check that they are among the columns, and that other columns do not absorb them."
        )
    return labelled(len(runs) * pooling.whiten @ pooling.whiten.T, labels)


def run_noise(pooling: Pooling, scores: np.ndarray) -> np.ndarray:
    """Estimate the (n_runs, r, r) covariances of the runs' scores from their residuals.

    A run pulls the pooled patterns towards itself by its share, which ``(I − P_m)^(−1/2)`` undoes.
    """
    pooled, found = scores.sum(axis=0), []
    for m, score in enumerate(scores):
        if pooling.proportional:
            left = (score - pooling.fractions[m] * pooled) / np.sqrt(1 - pooling.fractions[m])
        else:
            share = pooling.shares[m]
            left = inverse_root(np.eye(len(share)) - share)[0] @ (score - share @ pooled)
        found.append(left @ left.T / scores.shape[2])
    return np.array(found)


def _per_run(given: Any) -> list:
    return [given] if getattr(given, "ndim", None) == 2 else list(given)


def _precision(design: pd.DataFrame, V: Any, conditions: Labels, run: int) -> np.ndarray:
    """Return ``Z'V⁻¹Z`` of one run, after its other columns are removed."""
    what = f"The design of run {run + 1}"
    X, columns = as_matrix(design, what), list(map(plain, design.columns))
    check_unique(columns, f"columns in the design of run {run + 1}")
    places = positions(conditions, columns)
    Z = np.column_stack([np.zeros(len(X)) if j is None else X[:, j] for j in places])
    others = np.delete(X, [j for j in places if j is not None], axis=1)
    # A dataset checks V against the scans; its Y is not used.
    scans = Dataset(np.arange(1.0, len(X) + 1)[:, None], design=Z, noise_cov=V)
    R = contrasts(scans.Y, Z, others, scans.noise_cov).R
    return R.T @ R


def distance_test(
    data: Data, *, run_effect: str = "fixed", noise_model: str = "constant"
) -> pd.DataFrame:
    """Give each crossvalidated distance a standard error, and test whether it exceeds 0.

    The noise across conditions is measured in each run, and correlated channels count as the
    effective number of independent ones. The errors are those of measuring this subject again.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern. It makes no difference in a balanced design.
    noise_model : {"constant", "per_run"}
        "per_run" estimates a variance for each run, and gives noisy runs less weight.

    Returns
    -------
    DataFrame
        A row per pair of conditions, and per subject for a sequence. ``se`` is the standard error
        of ``distance``, if the signal has the noise's spatial covariance. ``se_null`` is that of a
        true distance of 0. ``p`` is one-sided, from the F distribution that their ratio follows,
        and is not corrected for the number of pairs.

    References
    ----------
    Diedrichsen et al. (2021), https://doi.org/10.51628/001c.27664

    Examples
    --------
    The first two conditions have the same pattern.

    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> data = bp.simulate(bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]]), **design, seed=0)
    >>> bp.rsa.distance_test(data[0]).round(2)
                           distance    se  se_null     p
    condition condition_2
    0         1               -0.06  0.04     0.04  0.92
              2                2.16  0.15     0.04  0.00
    1         2                2.15  0.15     0.04  0.00
    """
    study = Study.of(data)
    tables = [
        _test(dataset, DistanceEstimator(dataset, name, True, run_effect, noise_model))
        for dataset, name in zip(study.datasets, study.names, strict=True)
    ]
    if is_single(data):
        return tables[0]
    # Positions as keys keep pandas from taking a name that is a tuple for several levels.
    joined = pd.concat(tables, keys=range(len(tables)), names=["subject"])
    return joined.set_axis(joined.index.set_levels([study.index], level=[0]))


def _test(dataset: Dataset, estimate: DistanceEstimator) -> pd.DataFrame:
    pooling, scores = estimate.pooling, estimate.estimator.scores(dataset.Y)
    moment, channels = estimate.estimator.moment(scores), count_channels(dataset, roughly=True)
    distance = pair_distances(pooling.whiten @ moment @ pooling.whiten.T)
    terms = variance_terms(pooling, run_noise(pooling, scores), moment / channels)
    noise = np.maximum(terms.noise, 0) / channels
    null = np.sqrt(noise + np.maximum(terms.other_signal, 0))
    # In a balanced design this is the pair's mean square over that of its residuals.
    residual_dof = channels * (_effective_runs(pooling) - 1)
    resolved = np.abs(distance) > ROUNDING * np.abs(distance).max()
    F = 1 + TTest(distance * resolved, null, residual_dof).t * np.sqrt(
        2 / channels + 2 / residual_dof
    )
    columns = {
        "distance": distance,
        "se": np.maximum(np.sqrt(noise + np.maximum(terms.signal, 0)), null),
        "se_null": null,
        "p": fdtrc(channels, residual_dof, np.maximum(F, 0)),
    }
    return pd.DataFrame(columns, pair_index(dataset.conditions))


def _effective_runs(pooling: Pooling) -> np.ndarray:
    """Return how many equal runs would spread the precision of each pair as evenly."""
    if pooling.proportional:
        return 1 / (pooling.fractions @ pooling.fractions)
    parts = pair_distances(pooling.whiten @ pooling.shares @ pooling.whiten.T)
    return np.square(parts.sum(axis=0)) / np.square(parts).sum(axis=0)
