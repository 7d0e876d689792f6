"""The crossvalidated estimate of the second moment G."""

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, cg

from bayespcm.data.dataset import Dataset, fixed_effects, run_indicator, runs_are_independent
from bayespcm.data.projection import Contrasts, contrasts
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
    estimates = [Estimator(study, s, run_effect)(d.Y) for s, d in enumerate(study.datasets)]
    return study.label(np.array(estimates))


class Estimator:
    """Solves ``Σ_{m≠n} A_m G A_n = Σ_{m≠n} b_m b_n' / P``, where A = Z'Z and b = Z'Y per run.

    Nuisance is removed run by run, so that no noise passes between runs.
    """

    def __init__(self, study: Study, s: int, run_effect: str) -> None:
        dataset, owner = study.datasets[s], f"Subject {study.names[s]!r}"
        if not runs_are_independent(dataset):
            raise ValueError(
                f"{owner}: G cannot be crossvalidated, because noise_cov correlates different "
                "runs. Fit a Free model instead."
            )
        self._runs, place = (
            run_indicator(dataset).T,
            np.eye(len(study.conditions))[study.columns(dataset)],
        )
        found = [_one_run(dataset, rows, run_effect) for rows in self._runs]
        designs = np.array([place.T @ run.R.T @ run.R @ place for run in found])
        values, vectors = np.linalg.eigh(designs.sum(axis=0))
        kept = values > 1e-12 * values[-1]
        self._span, self._whiten = vectors[:, kept], vectors[:, kept] / np.sqrt(values[kept])
        self._shares = self._whiten.T @ designs @ self._whiten
        if not kept.any() or np.linalg.eigvalsh(self._shares).max() > 1 - 1e-9:
            raise ValueError(
                f"{owner}: G cannot be crossvalidated, because some conditions or differences "
                "are not measured in two runs. Give `run` labels, and remove such conditions."
            )
        self._maps = [(run.R @ place @ self._whiten).T @ run.rows for run in found]
        self._known = np.where(np.outer(place.any(axis=0), place.any(axis=0)), 1.0, np.nan)

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        """Return the estimate for data with this design; NaN for conditions that it lacks."""
        scores = [each @ Y[rows] for each, rows in zip(self._maps, self._runs, strict=True)]
        summed = np.sum(scores, axis=0)
        target = (summed @ summed.T - sum(score @ score.T for score in scores)) / Y.shape[1]

        def expected(flat: np.ndarray) -> np.ndarray:
            G = flat.reshape(target.shape)
            return (G - (self._shares @ G @ self._shares).sum(axis=0)).ravel()

        operator = LinearOperator((target.size, target.size), matvec=expected, dtype=float)
        solution, _ = cg(operator, target.ravel(), rtol=1e-13)
        G = self._whiten @ solution.reshape(target.shape) @ self._whiten.T
        return (G + G.T) / 2 * self._known

    def identified(self, G: np.ndarray) -> np.ndarray:
        """Return the mean of the estimate when the truth is G."""
        projection = self._span @ self._span.T
        return projection @ G @ projection


def _one_run(dataset: Dataset, rows: np.ndarray, run_effect: str) -> Contrasts:
    S = None if dataset.noise_cov is None else dataset.noise_cov[np.ix_(rows, rows)]
    X = fixed_effects(dataset, run_effect)[rows]
    return contrasts(dataset.Y[rows, :1], dataset.design[rows], X, S)
