"""A model and its data as a PyMC graph around the likelihood Op."""

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.data.study import MATRIX_DIMS, Data
from bayespcm.graph.draws import SETS
from bayespcm.graph.likelihood import LogLikelihood, WithGradients
from bayespcm.graph.pooling import Group, Hierarchical, Individual, Tensor, declare, dim
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.inference.results import POOLINGS
from bayespcm.kernels.problem import LINEARISED
from bayespcm.likelihood.noise import Autocorrelation, NoiseBlock
from bayespcm.models.base import Model, one_model, subjects_for
from bayespcm.models.matrix import MANY_CONDITIONS
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.messages import check_choice
from bayespcm.support.workers import one_blas_thread


def pymc_model(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    predictors: Any = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "auto",
) -> pm.Model:
    """Return the PyMC model that `sample` draws from, to inspect or extend.

    Its free variables have no units, and their names start with ``raw_``. The variables that
    `sample` documents are deterministic functions of them, and the data enter as the potential
    ``loglik``.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    model : model
        The hypothesis about G, such as a `Component` model.
    pooling : {"individual", "group", "hierarchical"}
        Whether subjects have their own parameters, share them, or draw them from a population.
    priors : Priors, optional
        The priors on the parameters. Default: ``Priors()``.
    predictors : DataFrame or dict of columns, optional
        For a hierarchical model, what may shift the population mean: a row per subject.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> bp.pymc_model(data, model).potentials
    [loglik]
    """
    likelihood = run_effect, noise_model, temper
    return graph_of(pooling_of(data, model, pooling, priors, likelihood, predictors), expanded=True)


@one_blas_thread()
def pooling_of(
    data: Data,
    model: Model,
    pooling: str,
    priors: Priors | None,
    options: tuple[str, str, bool],
    predictors: Any = None,
) -> Individual:
    """Check the arguments that define a posterior, and return its parameters as they are pooled."""
    check_choice("pooling", pooling, (*POOLINGS, "hierarchical"))
    if predictors is not None and pooling != "hierarchical":
        raise ValueError("Predictors describe a population. Choose pooling='hierarchical'.")
    models = [one_model(model)]
    subjects = subjects_for(data, models, options, MANY_CONDITIONS)
    noise = NoiseBlock(subjects, priors := check_priors(priors, models))
    parameters = Parameterisation(models, noise, pooling != "individual", for_sampling=True)
    if pooling == "hierarchical" and parameters.signal_block.labels:
        return Hierarchical(parameters, priors, predictors)
    return (Individual if pooling == "individual" else Group)(parameters, pooling)


def graph_of(
    pooling: Individual, expanded: bool = False, loglik: Callable | None = None
) -> pm.Model:
    """Assemble the graph. Its G stays in any space of features, unless it is to be `expanded`.

    `loglik` takes the place of `loglik_with_noise`.
    """
    study = pooling.parameters.subjects.study
    basis, shown = (expanded and study.features) or (None, study)
    labels = study.names, shown.conditions, shown.conditions
    with pm.Model(coords=dict(zip(MATRIX_DIMS, labels, strict=True)), check_bounds=False) as graph:
        shape = len(study.names), len(study.conditions), len(study.conditions)
        G = pooling.build() if pooling.block.labels else pt.zeros(shape)
        whole = G if basis is None else pt.as_tensor(basis) @ G @ basis.T
        if expanded and study.sets:
            pm.Deterministic(SETS, pt.diagonal(G, axis1=1, axis2=2), dims=MATRIX_DIMS[:2])
        else:
            pm.Deterministic("G", whole, dims=MATRIX_DIMS)
        each = (loglik or loglik_with_noise)(pooling.parameters.noise_block, G)
        pm.Potential("loglik", each, dims="subject")
    return graph


def declare_noise(block: NoiseBlock) -> Tensor:
    """Declare the variables of the noise, and return its unlinked parameters."""
    dims = ("subject", dim("noise_parameter", block.column_names))
    raw = pm.Normal("raw_noise", block.prior_mean[0], block.prior_sigma[0], dims=dims)
    declare(block.variables(pt.exp(raw), raw, pt.erf), ("subject",))
    return raw


def loglik_with_noise(block: NoiseBlock, G: Tensor) -> Tensor:
    """Declare the noise, and return each subject's log-likelihood.

    Every coefficient of the block is a product of standard deviations, so one graph serves all
    noise terms that are variances of known matrices.
    """
    subjects, raw = block.subjects, declare_noise(block)
    if subjects.repeats:
        variances = pt.diagonal(G, axis1=1, axis2=2), pt.exp(raw) * block.variance_unit
        rows = pt.concatenate(variances, axis=1) / subjects.unit[:, None]
        each = [WithGradients(own)(rows[s])[0] for s, own in enumerate(subjects.repeats)]
        return pt.stack(each) + subjects.statistics.constant
    counts = np.array([np.bincount(row, minlength=len(block.links)) for row in block.products])
    kept = counts @ (block.links == LINEARISED) == 0
    powers = (counts[kept] * np.isnan(block.held).any(axis=0)).T / 2
    terms = pt.as_tensor(block.terms[:, kept[:-1]])
    for term, where in block.places:
        if isinstance(term, Autocorrelation):
            terms = pt.set_subtensor(terms[:, -1], _correlated(term, raw[:, where.start]))
    stats = subjects.statistics._replace(R=subjects.design / np.sqrt(subjects.unit)[:, None, None])
    return LogLikelihood()(G, pt.exp(raw @ powers), terms, *stats)[0]


def _correlated(term: Autocorrelation, z: Tensor) -> Tensor:
    lags, rows = term.lags, pt.as_tensor(term.subjects.rows)
    powers = pt.erf(z[:, None] / sqrt(2)) ** np.arange(1.0, lags.max() + 2)
    return rows @ (powers[np.arange(len(lags))[:, None, None], lags - 1] * (lags > 0)) @ rows.mT
