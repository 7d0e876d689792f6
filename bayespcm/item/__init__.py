"""Trial-wise estimates and decoding: inverse transformed encoding models (ITEM).

The method is that of Soch, Allefeld and Haynes (2020), NeuroImage 209, 116449.
"""

from typing import TYPE_CHECKING

from bayespcm.support.importing import public_names

if TYPE_CHECKING:
    from bayespcm.item.confounds import fit_confounds
    from bayespcm.item.decoding import decode
    from bayespcm.item.design import trial_design
    from bayespcm.item.encoding import contrast
    from bayespcm.item.estimation import estimate_trials
    from bayespcm.item.estimators import Classifier, Reconstructor
    from bayespcm.item.response_fit import fit_response
    from bayespcm.item.trials import Trials, to_dataset
    from bayespcm.item.variances import fit_variances, variance_evidence
    from bayespcm.item.variances_graph import sample_variances, variance_model

__all__, __getattr__, __dir__ = public_names(__name__)
