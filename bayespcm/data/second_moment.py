"""The crossvalidated estimate of the second moment G."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, cg

from bayespcm.data.dataset import Dataset, fixed_effects, run_indicator, runs_are_independent
from bayespcm.data.projection import contrasts
from bayespcm.data.study import RUN_EFFECTS, Data, Study
from bayespcm.messages import check_choice


def crossvalidated_G(data: Data, *, run_effect: str = "fixed") -> xr.DataArray:
    """Estimate G without a model, from products of patterns in different runs.

    Noise is independent between runs, so it adds no bias, also when runs lack conditions. The
    estimate need not be positive semidefinite.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern and so estimates the centred G.

    Returns
    -------
    xarray.DataArray
        Dims (subject, condition, condition_2); NaN for a condition that a subject lacks.
    """
    check_choice("run_effect", run_effect, RUN_EFFECTS)
    study = Study.of(data)
    size = len(study.conditions)
    G = np.full((len(study.names), size, size), np.nan)
    for target, dataset, name in zip(G, study.datasets, study.names, strict=True):
        columns = study.columns(dataset)
        target[np.ix_(columns, columns)] = _estimate(dataset, run_effect, f"Subject {name!r}")
    return study.label(G)


def _estimate(dataset: Dataset, run_effect: str, owner: str) -> np.ndarray:
    """Solve ``Σ_{m≠n} A_m G A_n = Σ_{m≠n} b_m b_n' / P``, where A = Z'Z and b = Z'Y per run."""
    designs, scores = zip(*_by_run(dataset, run_effect, owner), strict=True)
    total = sum(designs)
    values, vectors = np.linalg.eigh(total)
    kept = values > 1e-12 * values[-1]
    whiten = vectors[:, kept] / np.sqrt(values[kept])
    shares = whiten.T @ np.array(designs) @ whiten
    if not kept.any() or np.linalg.eigvalsh(shares).max() > 1 - 1e-9:
        raise ValueError(
            f"{owner}: G cannot be crossvalidated, because some conditions or their differences "
            "are not measured in two runs. Give `run` labels, and remove such conditions."
        )
    summed = np.sum(scores, axis=0)
    products = summed @ summed.T - sum(score @ score.T for score in scores)
    target = whiten.T @ products @ whiten / dataset.Y.shape[1]

    def expected(flat: np.ndarray) -> np.ndarray:
        G = flat.reshape(target.shape)
        return (G - (shares @ G @ shares).sum(axis=0)).ravel()

    operator = LinearOperator((target.size, target.size), matvec=expected, dtype=float)
    solution, _ = cg(operator, target.ravel(), rtol=1e-13)
    G = whiten @ solution.reshape(target.shape) @ whiten.T
    return (G + G.T) / 2


def _by_run(
    dataset: Dataset, run_effect: str, owner: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield Z'Z and Z'Y. Nuisance is removed run by run, so no noise passes between runs."""
    X, S = fixed_effects(dataset, run_effect), dataset.noise_cov
    if not runs_are_independent(dataset):
        raise ValueError(
            f"{owner}: G cannot be crossvalidated, because noise_cov correlates different runs. "
            "Fit a Free model instead."
        )
    for rows in run_indicator(dataset).T:
        block = None if S is None else S[np.ix_(rows, rows)]
        run = contrasts(dataset.Y[rows], dataset.design[rows], X[rows], block)
        yield run.R.T @ run.R, run.R.T @ (run.Q.T @ run.Y)
