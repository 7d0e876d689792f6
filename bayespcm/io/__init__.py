"""Readers for what labs have, saved results, and the example studies."""

from typing import TYPE_CHECKING

from bayespcm.lazy import lazy_names

if TYPE_CHECKING:
    from bayespcm.io.confounds import read_confounds
    from bayespcm.io.datasets import read_datasets
    from bayespcm.io.events import read_events
    from bayespcm.io.examples import fetch_example
    from bayespcm.io.first_level import read_spm
    from bayespcm.io.labels import read_labels
    from bayespcm.io.matrices import read_matrix
    from bayespcm.io.regions import read_regions
    from bayespcm.io.runs import read_runs
    from bayespcm.io.saving import load, save

__all__ = [
    "fetch_example",
    "load",
    "read_confounds",
    "read_datasets",
    "read_events",
    "read_labels",
    "read_matrix",
    "read_regions",
    "read_runs",
    "read_spm",
    "save",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "confounds": ["read_confounds"],
        "datasets": ["read_datasets"],
        "events": ["read_events"],
        "examples": ["fetch_example"],
        "first_level": ["read_spm"],
        "labels": ["read_labels"],
        "matrices": ["read_matrix"],
        "regions": ["read_regions"],
        "runs": ["read_runs"],
        "saving": ["load", "save"],
    },
)
