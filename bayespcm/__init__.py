"""Bayesian pattern component modelling.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayespcm.bayes.evidence import evidence
    from bayespcm.bayes.graph import pymc_model
    from bayespcm.bayes.sampling import sample
    from bayespcm.bayes.summary import summarize
    from bayespcm.comparison.bayes_factors import compare
    from bayespcm.data.dataset import Dataset
    from bayespcm.data.second_moment import crossvalidated_G
    from bayespcm.fitting.crossvalidation import crossvalidate
    from bayespcm.fitting.fit import fit
    from bayespcm.messages import ConvergenceWarning
    from bayespcm.models.component import Component, Fixed
    from bayespcm.models.free import Free
    from bayespcm.models.priors import LogNormal, Priors

__version__ = "0.1.0"

__all__ = [
    "Component",
    "ConvergenceWarning",
    "Dataset",
    "Fixed",
    "Free",
    "LogNormal",
    "Priors",
    "compare",
    "crossvalidate",
    "crossvalidated_G",
    "evidence",
    "fit",
    "pymc_model",
    "sample",
    "summarize",
]

_HOMES = {
    "Component": "models.component",
    "ConvergenceWarning": "messages",
    "Dataset": "data.dataset",
    "Fixed": "models.component",
    "Free": "models.free",
    "LogNormal": "models.priors",
    "Priors": "models.priors",
    "compare": "comparison.bayes_factors",
    "crossvalidate": "fitting.crossvalidation",
    "crossvalidated_G": "data.second_moment",
    "evidence": "bayes.evidence",
    "fit": "fitting.fit",
    "pymc_model": "bayes.graph",
    "sample": "bayes.sampling",
    "summarize": "bayes.summary",
}
_SUBPACKAGES = ("io", "plot")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
