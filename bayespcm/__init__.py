"""Bayesian pattern component modelling.

Names load on first use, so that importing the package costs nothing.
"""

from typing import TYPE_CHECKING

from bayespcm.support.importing import lend_folders, public_names

if TYPE_CHECKING:
    from bayespcm import io, item, matnormal, plot, rsa
    from bayespcm.brain.decoding_maps import searchlight_decode
    from bayespcm.brain.group import group_maps
    from bayespcm.brain.searchlight import searchlight
    from bayespcm.brain.similarity_maps import searchlight_rsa
    from bayespcm.data.dataset import Dataset
    from bayespcm.data.epochs import Epochs
    from bayespcm.data.geometry import (
        G_to_correlations,
        G_to_distances,
        distances_to_G,
        mds,
        nearest_psd,
    )
    from bayespcm.data.prewhitening import prewhiten
    from bayespcm.data.second_moment import crossvalidated_G
    from bayespcm.graph.draws import summarize
    from bayespcm.graph.model import pymc_model
    from bayespcm.graph.own_model import pymc_loglik, pymc_patterns, sample_pymc
    from bayespcm.graph.predictive import predictive_check, sample_prior
    from bayespcm.graph.sampling import sample
    from bayespcm.inference.comparison import compare, prior_sensitivity, random_effects
    from bayespcm.inference.crossvalidation import crossvalidate
    from bayespcm.inference.evidence import evidence
    from bayespcm.inference.fit import fit, profile_correlation
    from bayespcm.inference.patterns import estimate_patterns
    from bayespcm.inference.posterior import laplace_intervals
    from bayespcm.inference.ridge import Ridge, noise_ceiling
    from bayespcm.inference.simulation import simulate
    from bayespcm.io.saving import run_each
    from bayespcm.models.base import Model
    from bayespcm.models.component import Component, Feature, Fixed, factorial
    from bayespcm.models.correlation import Correlation
    from bayespcm.models.family import Family
    from bayespcm.models.free import Free
    from bayespcm.models.nonlinear import Nonlinear
    from bayespcm.models.priors import LogNormal, Normal, Priors
    from bayespcm.populations.group import group_test
    from bayespcm.populations.plan import plan
    from bayespcm.populations.population import population, reliability
    from bayespcm.populations.regions import compare_regions
    from bayespcm.populations.timecourse import timecourse
    from bayespcm.populations.trials import trial_effects
    from bayespcm.support.messages import ConvergenceWarning

__version__ = "0.3.0"
__all__, __getattr__, __dir__ = public_names(__name__)
lend_folders()
