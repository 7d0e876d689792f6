"""Nonlinear models, which the solvers see through their value and derivatives at each step."""

from math import ceil, exp, log

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.kernels.problem import IDENTITY, LINEARISED, ROOT_EXP
from bayespcm.models.form import Form, MomentEstimate, Setting
from bayespcm.models.nonlinear import Nonlinear
from bayespcm.models.priors import Normal, Priors, prior_on

_SCALE = "scale"


class NonlinearForm(Form):
    """``G = gain · a² · F(centre + width · x)``, with an amplitude a only if F cannot scale itself.

    If F can, the centre is the user's start, moved until G has a typical signal-to-noise ratio,
    and the widths follow that move. Either way x is free of the units of the data.

    Attributes
    ----------
    centre, width : (n_subjects, n_theta) arrays
    gain : (n_subjects,) array
    """

    model: Nonlinear
    per_subject_arrays = ("gain", "centre", "width")

    # Only the user knows where else the function makes sense, and each climb is slow.
    restartable = False

    def __init__(self, model: Nonlinear, setting: Setting) -> None:
        super().__init__(model, setting)
        subjects, priors = setting.subjects, setting.priors
        model._check(subjects.study)
        self.count = p = len(model.parameters)
        self._fitted = model._fitted
        self._scaling = self._scaling_parameters()
        amplitude = () if self._scaling.any() else (p, p)
        label = f"overall_{_SCALE}" if _SCALE in model.parameters else _SCALE
        self.declare(model.parameters + (label,) * bool(amplitude), len(subjects))
        self.links[:p], self.amplitudes[p:] = LINEARISED, True
        self.links[p:] = IDENTITY if priors is None else ROOT_EXP
        self.held[:, :p][:, ~self._fitted] = 0
        self.products = [amplitude, *[(*amplitude, h) for h in range(p)]]
        self._place((priors or Priors()).signal.median)
        self.terms = self.linearise(np.zeros(self.held.shape), np.arange(len(subjects)))
        if priors is not None:
            self._set_priors(priors)

    @property
    def shares_size(self) -> bool:
        return bool(self.amplitudes.any() or (self._scaling & ~self.private).any())

    def linearise(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        theta = self._theta(values, members)
        alike = (theta == theta[0]).all()
        found = [self.model._evaluate(row) for row in (theta[:1] if alike else theta)]
        matrices = np.array([np.concatenate([G[None], dG]) for G, dG in found])
        factors = np.column_stack([np.ones(len(members)), self.width[members]])
        factors *= (self.gain / self.setting.unit)[members, None]
        R = self.setting.subjects.design[members, None]
        with np.errstate(all="ignore"):
            return R @ matrices @ R.mT * factors[:, :, None, None]

    def start(self, guess: MomentEstimate) -> np.ndarray:
        """Start where the user said, with G at the size that the data suggest."""
        signal = np.einsum("sii->s", guess.moment) / self.setting.subjects.statistics.n
        ratio = np.maximum(guess.pool(signal) / guess.pool(guess.strength), guess.floor)
        values = np.tile(1.0 * self.amplitudes, (len(ratio), 1, 1))
        factor = np.sqrt(ratio / self._centre_ratio)[:, None, None]
        return self.rescaled(values, factor, guess.members[:, :1])[:, 0]

    def rescaled(self, values: np.ndarray, factor: np.ndarray, members: np.ndarray) -> np.ndarray:
        if not self._scaling.any():
            return super().rescaled(values, factor, members)
        theta, factors = self._theta(values, members), np.broadcast_to(factor, values.shape)
        moved: dict[bytes, np.ndarray] = {}
        for at in np.ndindex(members.shape):
            key, change = theta[at].tobytes() + factors[at].tobytes(), factors[at][0] ** 2
            if key not in moved:
                moved[key] = self._scale_by(theta[at], change) if change > 0 else theta[at].copy()
            theta[at] = moved[key]
        return (theta - self.centre[members]) / self.width[members]

    def G(self, values: np.ndarray) -> np.ndarray:
        theta = self._theta(values, slice(None))
        G = np.array([self.model._evaluate(row)[0] for row in theta.reshape(-1, self.count)])
        scale = self.gain * np.square(values[..., self.count :]).prod(axis=-1)
        return G.reshape(*scale.shape, *G.shape[1:]) * scale[..., None, None]

    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        scale = self.gain[:, None] * np.square(values[..., self.count :])
        return self.labels, np.concatenate([self._theta(values, slice(None)), scale], axis=-1)

    def _theta(self, values: np.ndarray, members: np.ndarray | slice) -> np.ndarray:
        return self.centre[members] + self.width[members] * values[..., : self.count]

    def _place(self, typical: float) -> None:
        """Set gain, centre and width, so that x = 0 gives a G of known size."""
        setting, start = self.setting, self.model.start
        R, (G, _) = setting.subjects.design[:, None], self.model._evaluate(start)
        size = setting.size(R @ G @ R.mT)[:, 0]
        if (size <= 1e-10 * G.max() * setting.size(R @ R.mT)[:, 0]).any():
            raise ValueError(
                f"Model {self.model.name!r}: at its start, G predicts nothing that outlasts the "
                "removal of run effects and nuisance. Choose a start at which conditions differ."
            )
        self.gain, self._centre_ratio = setting.unit / size, 1.0
        self.centre, self.width = np.tile(start, (len(size), 1)), np.ones((len(size), self.count))
        if self._scaling.any():
            factors, where = np.unique(typical * self.gain, return_inverse=True)
            centres = np.array([self._scale_by(start, factor) for factor in factors])
            before, after = (
                self._sensitivity(start),
                np.array([self._sensitivity(c) for c in centres]),
            )
            width = np.divide(before, after, out=np.ones_like(after), where=before * after > 0)
            self.centre, self.width = centres[where], width[where]
            self.gain, self._centre_ratio = np.ones(len(size)), typical

    def _sensitivity(self, theta: np.ndarray) -> np.ndarray:
        G, dG = self.model._evaluate(theta)
        return np.abs(dG).max(axis=(1, 2)) / np.abs(G).max()

    def _scaling_parameters(self) -> np.ndarray:
        """Return which parameters move to double G; none if the function cannot do that."""
        start = self.model.start
        for theta in (start + self._fitted * (0.01 * start + 0.01 * (start == 0)), start):
            moved, G = self._scale_by(theta, 2.0), self.model._evaluate(theta)[0]
            if not np.abs(self.model._evaluate(moved)[0] - 2 * G).max() < 1e-8 * np.abs(G).max():
                return np.zeros(len(start), dtype=bool)
        return np.abs(moved - start) * self._sensitivity(start) > 1e-6

    def _scale_by(self, theta: np.ndarray, factor: float) -> np.ndarray:
        """Find the θ whose G is `factor` times as large, by Gauss-Newton steps along the way."""
        G, theta = self.model._evaluate(theta)[0], theta.copy()
        stages = max(ceil(2 * abs(log(factor))), 1)
        for stage in [*range(1, stages + 1), *[stages] * 12]:
            now, dG = self.model._evaluate(theta)
            gap = (G * exp(log(factor) * stage / stages) - now).ravel()
            slopes = dG[self._fitted].reshape(-1, gap.size).T
            if not np.isfinite(gap.sum() + slopes.sum()) or abs(gap).max() < 1e-14 * abs(now).max():
                break
            lengths = np.abs(slopes).max(axis=0, initial=np.finfo(float).tiny)
            theta[self._fitted] += np.linalg.lstsq(slopes / lengths, gap, rcond=1e-9)[0] / lengths
        return theta

    def _set_priors(self, priors: Priors) -> None:
        self.prior_sigma[:] = priors.nonlinear_sigma
        for k, label in enumerate(self.labels):
            if k == self.count:
                self.prior_mean[:, k], self.prior_sigma[:, k] = (
                    priors.signal.mu,
                    priors.signal.sigma,
                )
            elif label in priors.parameters:
                prior = prior_on(priors, label, Normal(0, 1))
                self.prior_mean[:, k] = (prior.mu - self.centre[:, k]) / self.width[:, k]
                self.prior_sigma[:, k] = prior.sigma / self.width[:, k]
