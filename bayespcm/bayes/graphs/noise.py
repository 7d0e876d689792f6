"""The noise as a PyMC graph, and the likelihood that joins it with G."""

from math import sqrt

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.graphs.signal import Tensor, data, dim
from bayespcm.bayes.op import LogLikelihood
from bayespcm.fitting.forms.noise import Autocorrelation, NoiseBlock
from bayespcm.fitting.solvers.problem import LINEARISED


def loglik_with_noise(block: NoiseBlock, G: Tensor) -> Tensor:
    """Declare the noise, and return each subject's log-likelihood.

    Every coefficient of the block is a product of standard deviations, so one graph serves all
    noise terms that are variances of known matrices.
    """
    subjects, dims = block.subjects, ("subject", dim("noise_parameter", block.column_names))
    mean, sigma = data("noise_mean", block.prior_mean[0]), data("noise_sigma", block.prior_sigma[0])
    raw = pm.Normal("raw_noise", mean, sigma, dims=dims)
    for name, (values, *own) in block.variables(pt.exp(raw), raw, pt.erf).items():
        pm.Deterministic(name, values, dims=("subject", *(dim(*each) for each in own)))
    counts = np.array([np.bincount(row, minlength=len(block.links)) for row in block.products])
    kept = counts @ (block.links == LINEARISED) == 0
    powers = data("noise_powers", (counts[kept] * np.isnan(block.held).any(axis=0)).T / 2)
    terms = data("noise_terms", block.terms[:, kept[:-1]])
    for term, where in block.places:
        if isinstance(term, Autocorrelation):
            terms = pt.set_subtensor(terms[:, -1], _correlated(term, raw[:, where.start]))
    stats = subjects.statistics._replace(R=subjects.design / np.sqrt(subjects.unit)[:, None, None])
    return LogLikelihood()(G, pt.exp(raw @ powers), terms, *map(data, stats._fields, stats))[0]


def _correlated(term: Autocorrelation, z: Tensor) -> Tensor:
    lags, rows = data("lags", term.lags), data("rows", term.subjects.rows)
    rho = pt.erf(z[:, None, None] / sqrt(2))
    return rows @ ((lags > 0) * rho ** pt.maximum(lags, 1)) @ rows.mT
