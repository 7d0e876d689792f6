"""Bayesian pattern component modelling.

Names load on first use, so that importing the package costs nothing.
"""

from typing import TYPE_CHECKING

from bayespcm.caches import lend_folders
from bayespcm.lazy import lazy_names

if TYPE_CHECKING:
    from bayespcm import io as io
    from bayespcm import item as item
    from bayespcm import matnormal as matnormal
    from bayespcm import plot as plot
    from bayespcm import rsa as rsa
    from bayespcm.bayes.custom import pymc_loglik
    from bayespcm.bayes.evidence import evidence
    from bayespcm.bayes.graph import pymc_model
    from bayespcm.bayes.laplace import laplace_intervals
    from bayespcm.bayes.predictive import predictive_check, sample_prior
    from bayespcm.bayes.sampling import sample
    from bayespcm.bayes.summary import summarize
    from bayespcm.brain.decoding_maps import searchlight_decode
    from bayespcm.brain.group import group_maps
    from bayespcm.brain.searchlight import searchlight
    from bayespcm.brain.similarity_maps import searchlight_rsa
    from bayespcm.comparison.bayes_factors import compare
    from bayespcm.comparison.group import group_test
    from bayespcm.comparison.population import population
    from bayespcm.comparison.random_effects import random_effects
    from bayespcm.comparison.sensitivity import prior_sensitivity
    from bayespcm.comparison.timecourse import timecourse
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
    from bayespcm.fitting.crossvalidation import crossvalidate
    from bayespcm.fitting.fit import fit
    from bayespcm.fitting.patterns import estimate_patterns
    from bayespcm.fitting.profile import profile_correlation
    from bayespcm.fitting.ridge import Ridge
    from bayespcm.fitting.simulation import simulate
    from bayespcm.io.batch import run_each
    from bayespcm.messages import ConvergenceWarning
    from bayespcm.models.component import Component, Fixed
    from bayespcm.models.correlation import Correlation
    from bayespcm.models.factorial import factorial
    from bayespcm.models.family import Family
    from bayespcm.models.feature import Feature
    from bayespcm.models.free import Free
    from bayespcm.models.nonlinear import Nonlinear
    from bayespcm.models.priors import LogNormal, Normal, Priors

__version__ = "0.3.0"

__all__ = [
    "Component",
    "ConvergenceWarning",
    "Correlation",
    "Dataset",
    "Epochs",
    "Family",
    "Feature",
    "Fixed",
    "Free",
    "G_to_correlations",
    "G_to_distances",
    "LogNormal",
    "Nonlinear",
    "Normal",
    "Priors",
    "Ridge",
    "compare",
    "crossvalidate",
    "crossvalidated_G",
    "distances_to_G",
    "estimate_patterns",
    "evidence",
    "factorial",
    "fit",
    "group_maps",
    "group_test",
    "laplace_intervals",
    "mds",
    "nearest_psd",
    "population",
    "predictive_check",
    "prewhiten",
    "prior_sensitivity",
    "profile_correlation",
    "pymc_loglik",
    "pymc_model",
    "random_effects",
    "run_each",
    "sample",
    "sample_prior",
    "searchlight",
    "searchlight_decode",
    "searchlight_rsa",
    "simulate",
    "summarize",
    "timecourse",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "bayes.custom": ["pymc_loglik"],
        "bayes.evidence": ["evidence"],
        "bayes.graph": ["pymc_model"],
        "bayes.laplace": ["laplace_intervals"],
        "bayes.predictive": ["predictive_check", "sample_prior"],
        "bayes.sampling": ["sample"],
        "bayes.summary": ["summarize"],
        "brain.decoding_maps": ["searchlight_decode"],
        "brain.group": ["group_maps"],
        "brain.searchlight": ["searchlight"],
        "brain.similarity_maps": ["searchlight_rsa"],
        "comparison.bayes_factors": ["compare"],
        "comparison.group": ["group_test"],
        "comparison.population": ["population"],
        "comparison.random_effects": ["random_effects"],
        "comparison.sensitivity": ["prior_sensitivity"],
        "comparison.timecourse": ["timecourse"],
        "data.dataset": ["Dataset"],
        "data.epochs": ["Epochs"],
        "data.geometry": [
            "G_to_correlations",
            "G_to_distances",
            "distances_to_G",
            "mds",
            "nearest_psd",
        ],
        "data.prewhitening": ["prewhiten"],
        "data.second_moment": ["crossvalidated_G"],
        "fitting.crossvalidation": ["crossvalidate"],
        "fitting.fit": ["fit"],
        "fitting.patterns": ["estimate_patterns"],
        "fitting.profile": ["profile_correlation"],
        "fitting.ridge": ["Ridge"],
        "fitting.simulation": ["simulate"],
        "io.batch": ["run_each"],
        "messages": ["ConvergenceWarning"],
        "models.component": ["Component", "Fixed"],
        "models.correlation": ["Correlation"],
        "models.factorial": ["factorial"],
        "models.family": ["Family"],
        "models.feature": ["Feature"],
        "models.free": ["Free"],
        "models.nonlinear": ["Nonlinear"],
        "models.priors": ["LogNormal", "Normal", "Priors"],
    },
    ("io", "item", "matnormal", "plot", "rsa"),
)
lend_folders()
