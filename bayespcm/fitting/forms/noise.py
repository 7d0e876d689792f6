"""Each subject's own variances: that of random run effects, and the noise."""

from functools import cached_property

import numpy as np

from bayespcm.fitting.forms.base import Block, Setting
from bayespcm.fitting.solvers.problem import IDENTITY, ROOT_EXP


class NoiseBlock(Block):
    """The values are standard deviations. The last is that of the noise, which needs no term.

    Attributes
    ----------
    variance_unit : (n_subjects, n_params) array
        The variance, in the units of the data, that a value of 1 stands for.
    """

    def __init__(self, setting: Setting) -> None:
        self.subjects = subjects = setting.subjects
        priors, random = setting.priors, subjects.run_effect == "random"
        self.labels = ("run", "noise") if random else ("noise",)
        count = len(self.labels)
        self.links = np.full(count, ROOT_EXP)
        self.amplitudes = np.zeros(count, dtype=bool)
        self.products = [(k, k) for k in range(count)]
        self.held = np.full((len(subjects), count), np.nan)
        self.variance_unit = np.repeat(subjects.unit[:, None], count, axis=1)
        self.terms = np.empty((len(subjects), 0, *subjects.moment.shape[1:]))
        if random:
            size = np.einsum("sii->s", subjects.run_covariance) / subjects.statistics.n
            reach = np.square(subjects.statistics.R).sum(axis=(1, 2)) / subjects.statistics.n
            # Nuisance regressors may have removed the run effects already.
            gain = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-18 * reach)
            self.terms = (subjects.run_covariance * gain[:, None, None])[:, None]
            self.variance_unit[:, 0] *= gain
            self.held[gain == 0, 0] = 0
            self.links[0] = IDENTITY if priors is None else ROOT_EXP
        self.prior_mean, self.prior_sigma = np.zeros(count), np.full(count, np.inf)
        if priors is not None:
            chosen = [priors.run, priors.noise][-count:]
            self.prior_mean = np.array([prior.mu for prior in chosen])
            self.prior_sigma = np.array([prior.sigma for prior in chosen])

    @cached_property
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n_subjects, n_params) values to start from, and the moment that is left for G."""
        subjects = self.subjects
        noise = np.where(subjects.has_residuals, 1.0, 0.5)
        if len(self.labels) == 1:
            return np.sqrt(noise)[:, None], subjects.moment
        # Only run effects reach outside the space of the conditions.
        outside = subjects.identity - subjects.design @ np.linalg.pinv(subjects.design, rtol=1e-9)
        term = outside @ self.terms[:, 0] @ outside
        run = (term * subjects.moment).sum(axis=(1, 2)) / (np.square(term).sum(axis=(1, 2)) + 1e-9)
        run = np.maximum(run, subjects.resolution)
        moment = subjects.moment - run[:, None, None] * self.terms[:, 0]
        return np.sqrt(np.column_stack([run, noise])), moment
