"""The covariance of the data at known parameters."""

import numpy as np

from bayespcm.fitting.forms.noise import NoiseBlock
from bayespcm.likelihood.density import density


class Covariance:
    """V for each subject of a noise block, given its G in the units of the data."""

    def __init__(self, block: NoiseBlock, G: np.ndarray, values: np.ndarray) -> None:
        self.subjects = subjects = block.subjects
        signal = subjects.design @ G @ subjects.design.mT / subjects.unit[:, None, None]
        self._rest, self._noise = signal + block.covariance(values), np.square(values[:, -1])

    def loglik(self) -> np.ndarray:
        """Return each subject's log-likelihood."""
        _, *statistics, constant = self.subjects.statistics
        arguments = zip(np.array(self._rest, order="C"), self._noise, *statistics, strict=True)
        return constant + [density(*each)[0] for each in arguments]

    def precision_design(self) -> np.ndarray:
        """Return ``R' V⁻¹`` in the units of the data: (n_subjects, n_conditions, r)."""
        V = self._rest + self._noise[:, None, None] * np.eye(self._rest.shape[1])
        return np.linalg.solve(V * self.subjects.unit[:, None, None], self.subjects.design).mT
