"""Credible intervals from the Laplace approximation: no compiling, and no PyMC."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespcm.data.study import Data
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.inference.posterior import (
    PcmPosterior,
    Posterior,
    entries,
    entry_names,
    usually_reported,
)
from bayespcm.inference.results import POOLINGS
from bayespcm.inference.solve import warn_unconverged
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood, noted
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import Model, one_model, study_for
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.display import interval_table
from bayespcm.support.messages import check_choice
from bayespcm.support.workers import one_blas_thread

_DRAWS = 4000


@one_blas_thread()
def laplace_intervals(
    data: Data,
    model: Model,
    *,
    prob: float = 0.95,
    pooling: str = "individual",
    priors: Priors | None = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "auto",
) -> pd.DataFrame:
    """Give quick credible intervals, by taking the posterior as normal in the logs of the weights.

    They are close to those of `sample` for parameters that the data pin down. For a weight near 0
    or a correlation near 1 the posterior is skewed, and they are only a rough guide.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    model : model
        The hypothesis about G, such as a `Component` model.
    prob : float
        The probability inside each equal-tailed interval.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    priors : Priors, optional
        The priors on the parameters. Default: ``Priors()``.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.

    Returns
    -------
    DataFrame
        A row per parameter, with ``mean``, ``sd``, ``median`` and the ends of the interval.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> bp.laplace_intervals(data, model).round(2)
                                 mean    sd  median  eti95_lower  eti95_upper
    weight[subject_1, distinct]  0.51  0.07    0.50         0.39         0.65
    noise[subject_1]             1.03  0.04    1.02         0.95         1.11
    """
    check_choice("pooling", pooling, POOLINGS)
    models = [one_model(model)]
    subjects = Subjects.of(study_for(data, models), Likelihood.of(run_effect, noise_model, temper))
    parameters = Parameterisation(
        models, NoiseBlock(subjects, check_priors(priors, models)), pooling == "group"
    )
    posterior = PcmPosterior(parameters)
    warn_unconverged(parameters, posterior.converged & np.isfinite(posterior.laplace()))
    return noted(normal_intervals(posterior, prob), subjects.likelihood)


def normal_intervals(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Tabulate the variables under a normal density at each mode."""
    modes = [target.modes()[0] for target in posterior.targets()]
    found = posterior.variables([mode.mean + _normal_points(mode.covariance) for mode in modes])
    found = found[["G"] * ("G" in found) + usually_reported(found)].expand_dims("chain")
    return interval_table(entries(found)[0], entry_names(found), prob)


def _normal_points(covariance: np.ndarray) -> np.ndarray:
    """Return a fixed Latin hypercube of normal points, whose quantiles have little noise."""
    quantiles = np.tile(ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS), (len(covariance), 1))
    points = np.random.default_rng(0).permuted(quantiles, axis=1).T
    return points @ np.linalg.cholesky(covariance).T
