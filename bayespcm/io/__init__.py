"""Readers for what labs have, saved results, and the example studies."""

from typing import TYPE_CHECKING

from bayespcm.support.importing import public_names

if TYPE_CHECKING:
    from bayespcm.io.confounds import read_confounds
    from bayespcm.io.datasets import read_datasets, read_labels
    from bayespcm.io.events import read_events
    from bayespcm.io.examples import fetch_example
    from bayespcm.io.first_level import read_spm
    from bayespcm.io.matrices import read_matrix
    from bayespcm.io.regions import read_regions
    from bayespcm.io.runs import read_runs
    from bayespcm.io.saving import load, save

__all__, __getattr__, __dir__ = public_names(__name__)
