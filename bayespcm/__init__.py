"""Bayesian pattern component modelling.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayespcm.bayes.custom import pymc_loglik
    from bayespcm.bayes.evidence import evidence
    from bayespcm.bayes.graph import pymc_model
    from bayespcm.bayes.laplace import laplace_intervals
    from bayespcm.bayes.predictive import predictive_check, sample_prior
    from bayespcm.bayes.sampling import sample
    from bayespcm.bayes.summary import summarize
    from bayespcm.comparison.bayes_factors import compare
    from bayespcm.comparison.group import group_test
    from bayespcm.comparison.random_effects import random_effects
    from bayespcm.comparison.sensitivity import prior_sensitivity
    from bayespcm.data.dataset import Dataset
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
    from bayespcm.messages import ConvergenceWarning
    from bayespcm.models.component import Component, Fixed
    from bayespcm.models.correlation import Correlation
    from bayespcm.models.family import Family
    from bayespcm.models.feature import Feature
    from bayespcm.models.free import Free
    from bayespcm.models.nonlinear import Nonlinear
    from bayespcm.models.priors import LogNormal, Normal, Priors

__version__ = "0.1.0"

__all__ = [
    "Component",
    "ConvergenceWarning",
    "Correlation",
    "Dataset",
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
    "fit",
    "group_test",
    "laplace_intervals",
    "mds",
    "nearest_psd",
    "predictive_check",
    "prewhiten",
    "prior_sensitivity",
    "profile_correlation",
    "pymc_loglik",
    "pymc_model",
    "random_effects",
    "sample",
    "sample_prior",
    "simulate",
    "summarize",
]

_HOMES = {
    "Component": "models.component",
    "ConvergenceWarning": "messages",
    "Correlation": "models.correlation",
    "Dataset": "data.dataset",
    "Family": "models.family",
    "Feature": "models.feature",
    "Fixed": "models.component",
    "Free": "models.free",
    "G_to_correlations": "data.geometry",
    "G_to_distances": "data.geometry",
    "LogNormal": "models.priors",
    "Nonlinear": "models.nonlinear",
    "Normal": "models.priors",
    "Priors": "models.priors",
    "Ridge": "fitting.ridge",
    "compare": "comparison.bayes_factors",
    "crossvalidate": "fitting.crossvalidation",
    "crossvalidated_G": "data.second_moment",
    "distances_to_G": "data.geometry",
    "estimate_patterns": "fitting.patterns",
    "evidence": "bayes.evidence",
    "fit": "fitting.fit",
    "group_test": "comparison.group",
    "laplace_intervals": "bayes.laplace",
    "mds": "data.geometry",
    "nearest_psd": "data.geometry",
    "predictive_check": "bayes.predictive",
    "prewhiten": "data.prewhitening",
    "prior_sensitivity": "comparison.sensitivity",
    "profile_correlation": "fitting.profile",
    "pymc_loglik": "bayes.custom",
    "pymc_model": "bayes.graph",
    "random_effects": "comparison.random_effects",
    "sample": "bayes.sampling",
    "sample_prior": "bayes.predictive",
    "simulate": "fitting.simulation",
    "summarize": "bayes.summary",
}
_SUBPACKAGES = ("io", "item", "matnormal", "plot", "rsa")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
