"""Fixed, component, feature and correlation models: G as a polynomial in the values."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.kernels.problem import ERF, IDENTITY, ROOT_EXP, SINE, SINH, SQUARE
from bayespcm.models.form import Form, MomentEstimate, Setting, noise_not_separate
from bayespcm.models.polynomial import Kind, Polynomial, Terms, evaluate, identifies_correlation
from bayespcm.models.priors import Priors, prior_on
from bayespcm.support.messages import listed, warn, warn_once

# Under maximum likelihood these links make every boundary an ordinary point.
_ML_LINKS = {
    Kind.WEIGHT: IDENTITY,
    Kind.DEVIATION: SQUARE,
    Kind.AMPLITUDE: IDENTITY,
    Kind.CORRELATION: SINE,
}
# With this factor on its sigma, |sinh x| has about the median and the upper tail of the root of a
# log-normal weight of median 1.
_SINH_SIGMA = 0.65
_MOST_VARIANTS = 8


class PolynomialForm(Form):
    """Each amplitude is scaled so that its square is the signal-to-noise ratio that it adds.

    Attributes
    ----------
    polynomial : Terms
        In the units of the model.
    value_unit : (n_subjects, n_params) array
        What a value of 1 is in those units; 0 if the design hides the parameter.
    source : (n_params,) int array
        The parameter that supplies each value. It is another only for twins that are tied.
    anchor : (n_params,) int array
        For a signed amplitude, the one whose sign decides that of its linked set; otherwise -1.
    """

    model: Polynomial
    per_subject_arrays: tuple[str, ...] = ("value_unit",)

    def __init__(self, model: Polynomial, setting: Setting) -> None:
        super().__init__(model, setting)
        subjects = setting.subjects
        self.declare(model.parameters, len(subjects))
        self.kinds = model._kinds
        self.amplitudes = np.array([kind is not Kind.CORRELATION for kind in self.kinds], bool)
        self.links[:] = [_ML_LINKS[kind] for kind in self.kinds]
        terms, reach = self._project()
        self.source = self._tie_twins(terms)
        self.products = [tuple(self.source[k] for k in row) for row in self.polynomial.products]
        self.anchor = self._anchors()
        root_gain = self._root_gain(setting.size(terms)[:, : self.amplitudes.sum()], reach)
        if setting.priors is not None:
            root_gain = root_gain * self._set_priors(setting.priors)
        self.terms = terms * self._coefficients(root_gain)[:, :, None, None]
        self.value_unit = root_gain * np.where(self.amplitudes, np.sqrt(setting.unit)[:, None], 1)
        self._hold()
        if not subjects.has_residuals.all():
            self._check_noise_is_separate()
        if model._fits_correlation:
            self._check_correlation()

    @property
    def convex(self) -> bool:
        return len(self.products) == self.amplitudes.sum()

    @property
    def components(self) -> np.ndarray | None:
        return self.polynomial.matrices if self.convex else None

    def start(self, guess: MomentEstimate) -> np.ndarray:
        """Fit the terms by least squares, as if their coefficients were free."""
        flat = self.terms.reshape(*self.terms.shape[:2], guess.moment[0].size)
        present = self._coefficients(1.0 * ~guess.absent)
        gram = guess.pool(flat @ flat.mT * guess.strength[:, None, None])
        gram *= present[:, None] * present[:, :, None]
        target = guess.pool(flat @ guess.moment.reshape(len(flat), -1, 1)) * present[:, :, None]
        # The ridge splits the signal evenly between collinear terms.
        ridge = np.eye(len(self.products)) * (1e-2 * gram + 1e-12)
        fitted, count = np.linalg.solve(gram + ridge, target)[:, :, 0], self.amplitudes.sum()
        weights = np.maximum(fitted[:, :count], 0)
        floor = (guess.floor + 0.05 * weights.sum(axis=1)) / max(count, 1)
        values = np.zeros(guess.absent.shape)
        values[:, :count] = np.sqrt(np.maximum(weights, floor[:, None]))
        return values if self.convex else self._with_signs(values, fitted)

    def other_starts(self, start: np.ndarray) -> Iterator[np.ndarray]:
        """Let each amplitude lead in turn, and reverse each sign."""
        index = np.arange(len(self.labels))
        fitted = np.isnan(self.held).any(axis=0)
        leaders = index[fitted & self.amplitudes & (self.links != SQUARE)]
        for k in leaders[:_MOST_VARIANTS] if len(leaders) > 1 else ():
            yield start * np.where(index == k, 2.0, np.where(self.amplitudes, 0.05, 1.0))
        signed = np.array([kind is Kind.AMPLITUDE for kind in self.kinds], bool) & (
            self.anchor != index
        )
        for k in index[fitted & (signed | ~self.amplitudes)][:_MOST_VARIANTS]:
            yield start * np.where(index == k, -1.0, 1.0)

    def G(self, values: np.ndarray) -> np.ndarray:
        return evaluate(self.polynomial, self._in_model_units(values))

    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        found = self._in_model_units(values)
        for k, kind in enumerate(self.kinds):
            if kind is Kind.CORRELATION and np.isnan(self.held[:, k]).all():
                pairs = [found[..., row[:2]].prod(axis=-1) for row in self.products if k in row]
                # Without variance on both sides, the data say nothing of a correlation.
                found[..., k] = np.where(np.any(pairs, axis=0), found[..., k], np.nan)
        return self.labels, np.where(self.variances, np.square(found), found)

    def named(self, theta: Any, params: Any) -> dict[str, tuple]:
        found, labels, count = super().named(theta, params), self.labels, int(self.variances.sum())
        found |= {"weight": (params[..., :count], ("component", labels[:count]))} if count else {}
        return found | ({} if self.amplitudes.all() else {"r": (params[..., -1],)})

    def features(self, values: np.ndarray) -> tuple[Labels, np.ndarray] | None:
        return self.model._features(self._in_model_units(values), self.setting.subjects.study)

    @property
    def variances(self) -> np.ndarray:
        return np.array([kind in (Kind.WEIGHT, Kind.DEVIATION) for kind in self.kinds], bool)

    def _model_terms(self) -> Terms:
        return self.model._terms(self.setting.subjects.study)

    def _project(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms in the space of V, and a bound on their size that ignores cancelling."""
        subjects = self.setting.subjects
        self.polynomial = self._model_terms()
        R, matrices = subjects.design[:, None], self.polynomial.matrices
        reach = (np.square(R).sum(axis=2) * np.einsum("shkk->shk", matrices)).sum(axis=2)
        return R @ matrices @ R.mT, self.setting.common(reach / subjects.statistics.n[:, None])

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        result = np.empty((len(values), len(self.products)))
        for t, product in enumerate(self.products):
            result[:, t] = values[:, product].prod(axis=1)
        return result

    def _in_model_units(self, values: np.ndarray) -> np.ndarray:
        found = (values * self.value_unit)[..., self.source]
        return np.where(self.anchor >= 0, np.where(found[..., self.anchor] < 0, -1, 1), 1) * found

    def _root_gain(self, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Return the amplitude at which each parameter adds a variance of 1 to a contrast."""
        visible = size > 1e-10 * reach[:, : size.shape[1]]
        if not visible.all():
            self._warn_hidden(visible)
        gain = np.ones(self.held.shape)
        gain[:, : size.shape[1]] = np.divide(1, size, out=np.zeros_like(size), where=visible)
        return np.sqrt(gain)

    def _warn_hidden(self, visible: np.ndarray) -> None:
        hidden = (self.labels[h] for h in np.flatnonzero(~visible.all(axis=0)))
        names = self.setting.subjects.study.names
        subjects = dict.fromkeys(names[s] for s in np.flatnonzero(~visible.all(axis=1)))
        warn(
            f"Model {self.model.name!r}: the weight of {listed(hidden)} cannot be estimated for "
            f"subject {listed(subjects)} and is held at 0. The matrix predicts nothing that "
            "outlasts the removal of run effects and nuisance. To estimate a pattern that is "
            "common to all conditions, choose run_effect='random'."
        )

    def _tie_twins(self, terms: np.ndarray) -> np.ndarray:
        source = np.arange(len(self.labels))
        if self.model._twins is not None:
            first, second = self.model._twins
            alike = np.abs(terms[:, first] - terms[:, second]).max() < 1e-9 * np.abs(terms).max()
            held = self.labels[first] in self.model.hold or self.labels[second] in self.model.hold
            if alike and not held:
                source[second] = first
                self.private[first] |= self.private[second]
        return source

    def _anchors(self) -> np.ndarray:
        """Find the linked sets of signed amplitudes. A held value other than 0 fixes their sign."""
        held = np.array([self.model.hold.get(label, np.nan) for label in self.labels])
        signed = np.array([kind is Kind.AMPLITUDE for kind in self.kinds], bool) & (held != 0)
        group = np.arange(len(held))
        for i, j, *_ in self.products:
            if signed[i] and signed[j]:
                group[group == group[j]] = group[i]
        anchor = np.full(len(held), -1)
        for label in set(group[signed].tolist()):
            linked = np.flatnonzero(group == label)
            if np.isnan(held[linked]).all():
                anchor[linked] = linked[self.private[linked].argmin()]
        return anchor

    def _set_priors(self, priors: Priors) -> np.ndarray:
        """Choose links and priors, and return the factors that they put on the units."""
        factor = np.ones(len(self.labels))
        for k, (label, kind) in enumerate(zip(self.labels, self.kinds, strict=True)):
            if kind is Kind.CORRELATION:
                normal = prior_on(priors, label, priors.correlation)
                self.links[k], mean, sigma = ERF, normal.mu, normal.sigma
            else:
                prior = prior_on(priors, label, priors.signal)
                self.links[k], mean, sigma = ROOT_EXP, prior.mu, prior.sigma
                if kind is Kind.AMPLITUDE and self.anchor[k] != k:
                    self.links[k], mean, sigma = SINH, 0.0, _SINH_SIGMA * prior.sigma
                    factor[k] = np.sqrt(prior.median)
            self.prior_mean[:, k], self.prior_sigma[:, k] = mean, sigma
        return factor

    def _hold(self) -> None:
        for label, parameter in self.model.hold.items():
            k = self.labels.index(label)
            unit = np.where(self.value_unit[:, k] > 0, self.value_unit[:, k], np.inf)
            self.held[:, k] = self.model._value(k, parameter) / unit
            # No link is needed, and most could not reach a value on the boundary.
            self.links[k] = IDENTITY
        self.held[(self.value_unit == 0) | (self.source != np.arange(len(self.source)))] = 0

    def _with_signs(self, values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Take signs and correlations from the coefficients of the mixed terms."""
        covariance = bound = np.zeros(len(values))
        for t in range(self.amplitudes.sum(), len(self.products)):
            i, j, *correlation = self.products[t]
            if correlation:
                covariance, bound = covariance + fitted[:, t], bound + values[:, i] * values[:, j]
                values[:, correlation[0]] = np.clip(covariance / bound, -0.9, 0.9)
            else:
                values[:, j] = np.copysign(values[:, j], fitted[:, t] * values[:, i])
        return np.where((self.anchor >= 0) & (values[:, self.anchor] < 0), -values, values)

    def _check_correlation(self) -> None:
        """Refuse a design that cannot give r, or name the subjects for whom it cannot."""
        subjects, study = self.setting.subjects, self.setting.subjects.study
        terms = np.concatenate([self.terms, subjects.run_covariance[:, None]], axis=1)
        shared = ~self.private if self.setting.pooled else None
        known = identifies_correlation(
            self.model, self.products, terms.reshape(*terms.shape[:2], -1), shared
        )
        # Where a set has no variance at all, r is reported as NaN.
        varied = self._coefficients(1.0 * (self.held[:, self.source] != 0))
        lost = ~known & varied[:, self.amplitudes.sum() :].any(axis=1)
        if not lost.any():
            return
        names = dict.fromkeys(study.names[s] for s in np.flatnonzero(lost))
        cause = (
            f"Model {self.model.name!r}: the design cannot give r for subject {listed(names)}. In "
            "what run effects and nuisance leave of the data, other variances can make up for any "
            "change in r."
        )
        remedy = (
            "Fixed run effects leave only the difference between two conditions, so with one item "
            "choose run_effect='random' or 'none', and have both sets in the same runs. Otherwise "
            "measure two or more items in both sets, or hold r."
        )
        if lost.all() and len(set(study.sources)) == study.n_given:
            raise ValueError(f"{cause} {remedy}")
        warn_once(f"{cause} Disregard the r that is reported there. {remedy}")

    def _check_noise_is_separate(self) -> None:
        subjects = self.setting.subjects
        for s in np.flatnonzero(~subjects.has_residuals):
            noise = subjects.identity[s].ravel()
            fitted = self._coefficients(1.0 * np.isnan(self.held[[s]]))[0] > 0
            flat = self.terms[s, fitted].reshape(-1, noise.size).T
            if np.abs(flat @ np.linalg.lstsq(flat, noise)[0] - noise).max() < 1e-8:
                raise noise_not_separate(self.model.name, subjects.study.names[s])
