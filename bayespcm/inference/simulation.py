"""Simulated data from any model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayespcm.data.checks import as_symmetric
from bayespcm.data.dataset import Dataset, by_row
from bayespcm.data.study import Sets
from bayespcm.models.base import (
    MOST_COUPLED,
    Model,
    formula_of,
    one_model,
    picked_for,
    scattered,
    study_for,
    with_identity,
)
from bayespcm.support.messages import check_count, check_draws, check_values, one_call


@one_call()
def simulate(
    model: Model,
    params: Any = None,
    *,
    condition: Any = None,
    design: ArrayLike | None = None,
    run: Any = None,
    n_channels: int = 100,
    n_subjects: int = 1,
    spread: float | Mapping[Any, float] = 0.0,
    scale: ArrayLike = 1.0,
    noise: ArrayLike = 1.0,
    run_variance: ArrayLike = 0.0,
    noise_cov: ArrayLike | None = None,
    channel_cov: ArrayLike | None = None,
    exact: bool = False,
    seed: int | np.random.Generator | None = None,
) -> list[Dataset]:
    """Simulate subjects whose patterns follow a model, to try out or to check an analysis.

    The data are ``Y = Z U + run effects + E``, for the design Z and normal noise E. Each channel's
    true responses, a column of U, have the covariance ``scale · G``.

    Parameters
    ----------
    model : model
        The hypothesis that gives the true G.
    params : dict, Series or sequence, optional
        The model's parameters, as `fit` reports them; G itself for a `Free` model. A fixed model
        defaults to a weight of 1, and a nonlinear one to its start.
    condition : (n_rows,) labels, optional
        The condition of each row, the same for every subject. Give this or `design`.
    design : (n_rows, n_conditions) array or DataFrame, optional
        The matrix Z of an encoding model.
    run : (n_rows,) labels, optional
        The run of each row. Default: one run.
    n_channels : int
        The number of channels per subject.
    n_subjects : int
        The number of subjects.
    spread : float or dict
        Lets people differ in geometry. It is the standard deviation over people of the log of each
        weight, whose mean stays that of `params`. At 0.5, two thirds of people lie within a factor
        of 1.65 of the median. A dict gives each parameter its own, and r one on Fisher's z.
    scale, noise : float, or one per subject
        The factor on G, and the variance of the noise.
    run_variance : float, or one per subject
        The variance of a pattern that all rows of a run share.
    noise_cov : (n_rows, n_rows) array, optional
        The covariance of the noise across rows. The datasets carry it as known.
    channel_cov : (n_channels, n_channels) array, optional
        The covariance across channels, of patterns and noise alike.
    exact : bool
        Make ``U U' / n_channels`` equal ``scale · G`` exactly, and not only on average.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    list of Dataset
        One per subject.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> bp.simulate(bp.Fixed("distinct", np.eye(3)), [0.5], **design, n_channels=50, seed=0)
    [<Dataset: 24 rows, 50 channels, 3 conditions, 8 runs>]
    """
    check_count("n_channels", n_channels)
    check_count("n_subjects", n_subjects)
    given = {"condition": condition, "design": design, "run": run, "noise_cov": noise_cov}
    if condition is None and design is None:
        raise ValueError("Give `condition` (a label per row) or `design` (a matrix).")
    n_rows = len(design if condition is None else condition)  # type: ignore[arg-type]
    check_draws("n_subjects", n_subjects)
    remedy = "Simulate fewer subjects or channels."
    check_values((n_subjects, n_rows, n_channels), "The simulation", remedy)
    template = Dataset(np.arange(1.0, n_rows + 1)[:, None], **given)
    study = picked_for([template] * n_subjects, models := [model := one_model(model)])
    small = None if exact else with_identity(study, models, MOST_COUPLED)
    study = small or study_for(study, models)
    rng = np.random.default_rng(seed)
    G = scattered(formula_of(model, study), params, spread, n_subjects, rng)
    variances = [
        _per_subject(value, name, n_subjects)
        for name, value in [("scale", scale), ("noise", noise), ("run_variance", run_variance)]
    ]
    draw = _Draw(rng, n_channels, channel_cov)
    rows = None if template.noise_cov is None else _root(template.noise_cov)
    datasets = []
    for own, (signal_sd, noise_sd, run_sd) in zip(G, np.sqrt(variances).T, strict=True):
        if study.sets is None:
            Y = by_row(study.datasets[0], signal_sd * draw.patterns(own, exact))
        else:
            Y = by_row(template, signal_sd * draw.of_sets(study.sets, own.diagonal()))
        Y += noise_sd * (draw(n_rows) if rows is None else rows @ draw(n_rows))
        Y += run_sd * draw(len(template.runs))[template._run_codes]
        datasets.append(Dataset(Y, **given))
    return datasets


class _Draw:
    """Draws rows of normal numbers with the given covariance across channels."""

    def __init__(
        self, rng: np.random.Generator, channels: int, covariance: ArrayLike | None
    ) -> None:
        self.rng, self.channels, self.root = rng, channels, None
        if covariance is not None:
            matrix = as_symmetric(covariance, "channel_cov")
            if len(matrix) != channels:
                raise ValueError(
                    f"channel_cov has shape {matrix.shape} but n_channels is {channels}. "
                    "Make them agree; a covariance across rows goes in noise_cov."
                )
            self.root = _root(matrix)
            if np.abs(self.root @ self.root - matrix).max() > 1e-6 * np.abs(matrix).max():
                raise ValueError(
                    "channel_cov is not positive semidefinite. See bayespcm.nearest_psd."
                )

    def __call__(self, rows: int) -> np.ndarray:
        values = self.rng.normal(size=(rows, self.channels))
        return values if self.root is None else values @ self.root

    def of_sets(self, sets: Sets, weights: np.ndarray) -> np.ndarray:
        size = len(sets.whole.conditions)
        each = (self(size) if F is None else F @ self(F.shape[1]) for F in sets.factors)
        return np.asarray(sum(root * U for root, U in zip(np.sqrt(weights), each, strict=True)))

    def patterns(self, G: np.ndarray, exact: bool) -> np.ndarray:
        root, values = _root(G), self(len(G))
        if not exact:
            return root @ values
        spectrum, vectors = np.linalg.eigh(G)
        span = vectors[:, spectrum > 1e-12 * spectrum[-1]]
        left, strengths, right = np.linalg.svd(span.T @ values, full_matrices=False)
        if (strengths > 1e-9 * strengths.max(initial=0)).sum() < span.shape[1]:
            raise ValueError(
                f"An exact second moment of rank {span.shape[1]} needs as many independent "
                "channels. Raise n_channels, or pass exact=False."
            )
        return np.sqrt(self.channels) * root @ span @ left @ right


def _root(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric root, which is unique, so that a seed means the same on any machine."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.where(values > 1e-12 * values[-1], values, 0)) @ vectors.T


def _per_subject(value: ArrayLike, name: str, count: int) -> np.ndarray:
    values = np.asarray(value, dtype=float)
    if values.shape not in [(), (count,)] or not ((values >= 0) & (values < np.inf)).all():
        raise ValueError(f"{name} is {value!r}. Give one number from 0 up, or one per subject.")
    return np.broadcast_to(values, count)
