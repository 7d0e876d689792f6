"""Fixed and component models: ``G = Σ_h w_h G_h``."""

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.fitting.forms.base import Form, Guess, Setting
from bayespcm.fitting.solvers.problem import IDENTITY, ROOT_EXP
from bayespcm.messages import listed, warn
from bayespcm.models.component import WeightedSum


class WeightedForm(Form):
    """Each value is the root of a component's signal-to-noise ratio.

    Under maximum likelihood the root itself is the parameter, so that a weight of 0 is an ordinary
    point. Under a prior the parameter is the log of the ratio.

    Attributes
    ----------
    matrices : (n_components, K, K) array
    weight_unit : (n_subjects, n_components) array
        The weight at which a component's signal-to-noise ratio is 1; 0 if the design hides it.
    """

    def __init__(self, model: WeightedSum, setting: Setting) -> None:
        super().__init__(model.name, setting)
        subjects, priors = setting.subjects, setting.priors
        self.labels, self.matrices = model.components, model.matrices(subjects.study.conditions)
        count = len(self.labels)
        self.links = np.full(count, IDENTITY if priors is None else ROOT_EXP)
        self.amplitudes = np.ones(count, dtype=bool)
        self.products = [(h, h) for h in range(count)]
        R = subjects.design[:, None]
        terms = R @ self.matrices @ R.mT
        gain = self._gain(terms)
        self.terms = terms * gain[:, :, None, None]
        self.weight_unit = gain * setting.unit[:, None]
        self.held = np.where(gain > 0, np.nan, 0.0)
        self.prior_mean, self.prior_sigma = np.zeros(count), np.full(count, np.inf)
        if priors is not None:
            for h, label in enumerate(self.labels):
                prior = priors.components.get(label, priors.signal)
                self.prior_mean[h], self.prior_sigma[h] = prior.mu, prior.sigma
        if not subjects.has_residuals.all():
            self._check_noise_is_separate()

    def start(self, guess: Guess) -> np.ndarray:
        flat = self.terms.reshape(*self.terms.shape[:2], guess.moment[0].size)
        gram = guess.pool(flat @ flat.mT * guess.strength[:, None, None])
        target = guess.pool(flat @ guess.moment.reshape(len(flat), -1, 1))
        # The ridge splits the signal evenly between collinear components.
        weights = np.linalg.solve(gram + np.eye(len(self.labels)) * (1e-2 * gram + 1e-12), target)
        weights = np.maximum(weights[:, :, 0], 0)
        floor = (guess.floor + 0.05 * weights.sum(axis=1)) / max(len(self.labels), 1)
        return np.sqrt(np.maximum(weights, floor[:, None]))

    def G(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("sh,hij->sij", self.params(values)[1], self.matrices)

    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        return self.labels, np.square(values) * self.weight_unit

    def _gain(self, terms: np.ndarray) -> np.ndarray:
        """Return one over the variance that each component adds to an average contrast."""
        subjects = self.setting.subjects
        size = self.setting.common(np.einsum("shii->sh", terms) / subjects.statistics.n[:, None])
        reach = np.einsum("srk,srk,hkk->sh", subjects.design, subjects.design, self.matrices)
        visible = size > 1e-10 * self.setting.common(reach / subjects.statistics.n[:, None])
        if not visible.all():
            hidden = (self.labels[h] for h in np.flatnonzero(~visible.all(axis=0)))
            names = (subjects.study.names[s] for s in np.flatnonzero(~visible.all(axis=1)))
            warn(
                f"Model {self.name!r}: the weight of {listed(hidden)} cannot be estimated for "
                f"subject {listed(names)} and is held at 0. The matrix predicts nothing that "
                "outlasts the removal of run effects and nuisance. To estimate a pattern that is "
                "common to all conditions, choose run_effect='random'."
            )
        return np.divide(1, size, out=np.zeros_like(size), where=visible)

    def _check_noise_is_separate(self) -> None:
        subjects = self.setting.subjects
        for s in np.flatnonzero(~subjects.has_residuals):
            noise = subjects.identity[s].ravel()
            flat = self.terms[s].reshape(-1, noise.size).T
            if np.abs(flat @ np.linalg.lstsq(flat, noise)[0] - noise).max() < 1e-8:
                raise noise_not_separate(self.name, subjects.study.names[s])


def noise_not_separate(model: str, subject: object) -> ValueError:
    """Return the error for a model that can imitate the noise."""
    return ValueError(
        f"Model {model!r} cannot be told from noise in subject {subject!r}, because no condition "
        "is measured twice. Give one row per condition and run, not averages over runs."
    )
