"""The quick free model: the crossvalidated G, with only its scale fitted."""

import numpy as np

from bayespcm.data.geometry import nearest_psd
from bayespcm.data.labels import Labels
from bayespcm.data.second_moment import crossvalidated_G
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.forms.polynomial import PolynomialForm
from bayespcm.messages import warn
from bayespcm.models.component import Fixed
from bayespcm.models.free import Free, entries
from bayespcm.models.polynomial import Terms


class DirectForm(PolynomialForm):
    """A fixed model whose matrix is each subject's estimate or, when pooled, their mean.

    With `leave_out`, each subject gets the mean of all the others instead.
    """

    per_subject_arrays = ("value_unit", "_matrices")

    def __init__(self, model: Free, setting: Setting, leave_out: bool = False) -> None:
        subjects = setting.subjects
        estimates = crossvalidated_G(subjects.study, run_effect=subjects.run_effect).values
        known, G = 1.0 * np.isfinite(estimates), np.nan_to_num(estimates)
        if setting.pooled:
            known, G = (each.sum(axis=0) - leave_out * each for each in (known, G))
        self._matrices = nearest_psd(G / np.maximum(known, 1))
        super().__init__(Fixed(model.name, np.eye(G.shape[1])), setting)
        R = subjects.design
        rank = np.linalg.matrix_rank(setting.common(R.mT @ R), hermitian=True)
        self.unfitted = rank * (rank + 1) // 2 - 1
        if setting.priors is not None:
            warn(
                f"Model {model.name!r} takes the shape of G from the data and then treats it as "
                "known, so its evidence is too high and its intervals too narrow. For Bayesian "
                "results leave out direct=True."
            )

    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        labels, rows, columns = entries(self.setting.subjects.study.conditions)
        return labels, super().params(values)[1] * self._matrices[:, rows, columns]

    def _model_terms(self) -> Terms:
        return Terms(self._matrices[:, None], [(0, 0)])

    def _warn_hidden(self, visible: np.ndarray) -> None:
        """An estimate of 0 is a result like any other."""
