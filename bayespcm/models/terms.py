"""G as a sum of known matrices, each weighted by a product of parameters.

Fixed, component, feature and correlation models are of this kind, and so is a model of one's own.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, reduce
from operator import mul
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from bayespcm.data.labels import Labels
from bayespcm.data.study import Study
from bayespcm.kernels.problem import ERF, IDENTITY, ROOT_EXP, SINE, SINH, SQUARE
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.formula import (
    AMPLITUDE,
    VARIANCE,
    Array,
    Components,
    Formula,
    MomentEstimate,
    SignalBlock,
    is_tensor,
    namespace,
    parameter_vector,
)
from bayespcm.models.matrix import second_moment
from bayespcm.models.priors import Priors, prior_on
from bayespcm.support.messages import listed, warn, warn_once

if TYPE_CHECKING:
    from bayespcm.models.base import Model

# A squared derivative below this proportion of the largest is rounding error.
_IDENTIFIED = 1e-9
# With this factor on its sigma, |sinh x| has about the median and the upper tail of the root of a
# log-normal weight of median 1.
_SINH_SIGMA = 0.65
_MOST_VARIANTS = 8


class TermsFormula(Formula):
    """``G = Σ_t Π_{k in products[t]} value_k · matrices[t]``, where a variance's value is its root.

    Every parameter but a correlation has a term of its own, ``(k, k)``. Those terms come first, in
    the order of the parameters.

    Attributes
    ----------
    matrices : (1 or n_subjects, n_terms, K, K) array
    powers : (n_terms, n_params) int array
        How often each value enters each product.
    variances, signed, sized : (n_params,) bool arrays
        The variances, the amplitudes, and both together. All other parameters are correlations.
    twins : pair of int, or None
        Two variances to fit as one, where the design cannot tell them apart.
    """

    twins: tuple[int, int] | None = None

    def __init__(
        self, model: "Model", study: Study, matrices: np.ndarray, products: list[tuple[int, ...]]
    ) -> None:
        super().__init__(model, study)
        self.matrices, self.products, kinds = matrices, products, model._kind_of.values()
        self.n_versions = len(matrices)
        self.variances, self.signed = (
            np.array([kind == wanted for kind in kinds], bool) for wanted in (VARIANCE, AMPLITUDE)
        )
        self.sized, count = self.variances | self.signed, len(self.labels)
        self.powers = np.zeros((len(products), count), dtype=int)
        for row, product in zip(self.powers, products, strict=True):
            for k in product:
                row[k] += 1
        if model.hold:
            self.start = self.values(np.array([model.hold.get(p, 0) for p in self.labels], float))

    @property
    def terms(self) -> "TermsFormula":  # type: ignore[override]
        return self

    @cached_property
    def bounds(self) -> np.ndarray:
        upper = np.where(self.sized, np.inf, 1)
        return np.array([np.where(self.variances, 0, -upper), upper])

    def coefficients(self, values: Array, products: Sequence[tuple] | None = None) -> Array:
        """Return the weight of each term, along the last axis."""
        products, xp = self.products if products is None else products, namespace(values)
        if self.convex and self.twins is None:
            return values * values
        # A term with fewer factors than others takes the 1 at the end.
        padded = xp.concatenate([values, xp.ones_like(values[..., :1])], axis=-1)
        return reduce(mul, (padded[..., slot] for slot in _slots(tuple(products))))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the (n_terms, n_params) derivatives of the coefficients, for one row of values."""
        lowered = np.maximum(self.powers[:, None] - np.eye(len(values), dtype=int), 0)
        return self.powers * (values**lowered).prod(axis=2)

    def G(self, values: Array) -> Array:
        weights, size = self.coefficients(values), self.matrices.shape[-1]
        flat = self.matrices.reshape(*self.matrices.shape[:2], size * size)
        G = weights @ flat[0] if len(flat) == 1 else (weights[..., None, :] @ flat)[..., 0, :]
        return G.reshape((*tuple(G.shape)[:-1], size, size))

    def linearised(self, values: np.ndarray) -> np.ndarray:
        weights = np.c_[self.coefficients(values), self.slopes(values)]
        return np.tensordot(weights, self.matrices, (0, 1)).swapaxes(0, 1)

    def projected(self, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each ``R matrix R'``, and a bound on its trace that ignores cancelling."""
        reach = (np.square(R).sum(axis=1)[:, None] * np.einsum("shkk->shk", self.matrices)).sum(2)
        return R[:, None] @ self.matrices @ R[:, None].mT, reach

    def values(self, params: Array) -> Array:
        """Return the values of parameters."""
        xp = namespace(params)
        return xp.where(self.variances, xp.sqrt(xp.where(self.variances, params, 1)), params)

    def params(self, values: Array) -> Array:
        """Return the parameters that values stand for."""
        return namespace(values).where(self.variances, values * values, values)

    def second_moment(self, params: Any) -> Array:
        given = parameter_vector(self.model, params, np.ones(1) if len(self.labels) == 1 else None)
        G = self.G(self.values(given)[None])
        for each in () if self.convex or is_tensor(G) else G:
            second_moment(each, f"Model {self.model.name!r}, at these parameters")
        return G

    def block(self, subjects: Subjects, pooled: bool, priors: Priors | None) -> "TermsBlock":
        return TermsBlock(self, subjects, pooled, priors)

    def features(self, values: np.ndarray) -> tuple[Labels, np.ndarray] | None:
        """Return labels and (n_subjects, K, n_features) matrices M with G = M M', if it has any."""
        return self.model._features(values, self.study)

    @cached_property
    def convex(self) -> bool:
        """Whether each term is one parameter's own."""
        return len(self.products) == self.sized.sum()

    @property
    def homogeneous(self) -> bool:
        """Whether G grows as the square of all values but the correlations."""
        return self.convex or bool((self.powers @ self.sized == 2).all())

    @property
    def scales_freely(self) -> bool:
        """Whether the fitted parameters can multiply G by any factor."""
        return self.homogeneous and not self.start[self.sized].any()

    @cached_property
    def is_sum(self) -> bool:
        """Whether G is a weighted sum of components, with the parameters as weights."""
        return self.convex and bool(self.variances.all())

    @property
    def components(self) -> Components | None:
        if not self.is_sum:
            return None
        found, hold = (
            dict(zip(self.labels, self.matrices.swapaxes(0, 1), strict=True)),
            self.model.hold,
        )
        # Each subject has a scale, so holding weights fixes only their ratios.
        held = {label: weight * found.pop(label) for label, weight in hold.items()}
        if len(kept := [label for label in held if hold[label]]) > 1:
            return found | {"+".join(map(str, kept)): np.sum(list(held.values()), axis=0)}
        return found | {label: held[label] / hold[label] for label in kept}

    @property
    def fingerprint(self) -> Components:
        own = self.components
        return dict(enumerate(self.matrices.swapaxes(0, 1))) if own is None else own

    @property
    def fitted_correlations(self) -> list[int]:
        """The places of the correlations that are not held."""
        return np.flatnonzero(~self.sized & self.fitted).tolist()

    @property
    def single_correlation(self) -> int | None:
        """The place of a fitted r, if each mixed term is ``r √(u v)`` for two variances u and v."""
        plain = all(len(set(own)) == len(own) == 2 and len(r) == 1 for _, own, r in self.mixed)
        alone = (~self.sized).sum() == len(self.fitted_correlations) == 1
        return self.fitted_correlations[0] if plain and alone and not self.signed.any() else None

    @cached_property
    def mixed(self) -> list[tuple[int, list[int], list[int]]]:
        """Each term that is no parameter's own: its place, its sized factors, its correlations."""
        return [
            (t, [k for k in product if self.sized[k]], [k for k in product if not self.sized[k]])
            for t, product in enumerate(self.products)
            if t >= self.sized.sum()
        ]

    def anchors(self, private: np.ndarray | None = None) -> np.ndarray:
        """Return for each amplitude the one that is kept positive in its set, and otherwise -1.

        G stays the same if all amplitudes that are linked through its terms change their sign,
        unless one of them is held at a value other than 0. The anchor is no `private` one, if there
        is a choice.
        """
        if not self.signed.any():
            return np.full(len(self.labels), -1)
        signed, group = self.signed & (self.fitted | (self.start != 0)), np.arange(len(self.labels))
        for _, factors, _ in self.mixed:
            for k in (linked := [k for k in factors if signed[k]]):
                group[group == group[k]] = group[linked[0]]
        anchor, dropped = np.full(len(group), -1), self.signed & ~signed
        for label in set(group[signed].tolist()):
            own = np.flatnonzero(group == label)
            powers = self.powers[self.powers @ dropped == 0][:, own].sum(axis=1)
            if self.fitted[own].all() and not (powers % 2).any():
                anchor[own] = own[0 if private is None else private[own].argmin()]
        return anchor

    def identifies(
        self, k: int, powers: np.ndarray, terms: np.ndarray, shared: np.ndarray | None = None
    ) -> np.ndarray:
        """Say for each subject whether parameter k changes the predictions as nothing else can.

        That is so if the derivative by it raises the rank of the derivatives by all that is
        fitted. The rank is the same at almost all values, so arbitrary ones are taken.

        `terms` is (n_subjects, n_terms, n_entries): what the design leaves of each term, followed
        by any terms that have a free coefficient of their own. In a group fit, `shared` marks the
        parameters that all subjects inform together, and each subject has a scale.
        """
        values = np.random.default_rng(0).uniform(0.3, 0.9, len(self.labels))
        coefficients, extra = (values**powers).prod(axis=1)[:, None], terms.shape[1] - len(powers)
        # Held variances leave a subject's scale to be measured against the others'.
        scaled = shared is not None and not any(self.model.hold.values())
        slopes = block_diag(
            coefficients * np.c_[powers * self.fitted, [scaled] * len(powers)], np.eye(extra)
        )
        gram = slopes.T @ (terms @ terms.mT) @ slopes
        gram /= np.maximum(gram.max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
        if shared is not None:
            # Each subject gains what the others say about the shared parameters.
            told = _unexplained(gram, np.r_[~shared, [True] * (1 + extra)])
            gram += told.sum(axis=0) - told
        return _unexplained(gram, np.arange(gram.shape[1]) != k)[:, k, k] > _IDENTIFIED


@lru_cache(maxsize=64)
def _slots(products: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """Return the (most factors, n_terms) places of each product's factors, padded with -1."""
    most = max(map(len, products), default=1)
    padded = [(*row, *[-1] * (most - len(row))) for row in products]
    return np.array(padded, dtype=int).reshape(len(products), most).T


def _unexplained(gram: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Return the inner products of vectors, after those that `by` marks are regressed out."""
    rows = gram[:, by]
    ridge = 1e-4 * _IDENTIFIED * np.eye(by.sum())
    return gram - rows.mT @ np.linalg.solve(rows[:, :, by] + ridge, rows)


def anchored(values: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """Change the signs of each linked set of amplitudes so that its anchor is positive."""
    return np.where((anchor >= 0) & (values[..., anchor] < 0), -values, values)


class TermsBlock(SignalBlock):
    """Each amplitude is scaled so that its square is the signal-to-noise ratio that it adds.

    Attributes
    ----------
    value_unit : (n_subjects, n_params) array
        What a value of 1 is in the units of the formula; 0 if the design hides the parameter.
    source : (n_params,) int array
        The parameter that supplies each value. It is another only for twins that are tied.
    anchor : (n_params,) int array
        As `TermsFormula.anchors` returns.
    """

    formula: TermsFormula
    per_subject_arrays: tuple[str, ...] = ("value_unit",)

    def __init__(
        self, formula: TermsFormula, subjects: Subjects, pooled: bool, priors: Priors | None
    ) -> None:
        super().__init__(formula, subjects, pooled, priors)
        self.declare(formula.labels, len(subjects))
        self.amplitudes = formula.sized
        # Under maximum likelihood these links make every boundary an ordinary point.
        self.links[formula.variances & (formula.powers % 2).any(axis=0)] = SQUARE
        self.links[~formula.sized] = SINE
        terms, reach = formula.projected(subjects.design)
        reach = self.common(reach / subjects.statistics.n[:, None])
        self.source = self._tie_twins(terms)
        self.products = [tuple(self.source[k] for k in row) for row in formula.products]
        self.anchor = formula.anchors(self.private)
        root_gain = self._root_gain(self.size(terms)[:, : formula.sized.sum()], reach)
        if priors is not None:
            root_gain = root_gain * self._set_priors(priors)
        # A term with other than two sized factors does not follow the units of the data.
        excess = self.unit[:, None] ** (formula.powers @ formula.sized / 2 - 1)
        self.terms = terms * (self._coefficients(root_gain) * excess)[:, :, None, None]
        self.value_unit = root_gain * np.where(self.amplitudes, np.sqrt(self.unit)[:, None], 1)
        self._hold()
        self.theta_unit = 1.0 * np.isnan(self.held)
        self.scalable = self.scalable and formula.homogeneous
        if not subjects.has_residuals.all():
            self._check_noise_is_separate()
        for k in formula.fitted_correlations:
            self._check_correlation(k)

    @property
    def convex(self) -> bool:
        return self.formula.convex

    @property
    def components(self) -> np.ndarray | None:
        return self.formula.matrices if self.convex else None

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
        # A correlation that enters only with others could not leave 0.
        values = np.full(guess.absent.shape, 0.5)
        values[:, self.amplitudes] = np.sqrt(np.maximum(weights, floor[:, None]))
        return values if self.convex else self._with_signs(values, fitted)

    def other_starts(self, start: np.ndarray) -> Iterator[np.ndarray]:
        """Let each amplitude lead in turn, and reverse each sign."""
        index = np.arange(len(self.labels))
        fitted = np.isnan(self.held).any(axis=0)
        leaders = index[fitted & self.amplitudes & (self.links != SQUARE)]
        for k in leaders[:_MOST_VARIANTS] if len(leaders) > 1 else ():
            yield start * np.where(index == k, 2.0, np.where(self.amplitudes, 0.05, 1.0))
        signed = self.formula.signed & (self.anchor != index)
        for k in index[fitted & (signed | ~self.amplitudes)][:_MOST_VARIANTS]:
            yield start * np.where(index == k, -1.0, 1.0)

    def G(self, values: Array) -> Array:
        return self.formula.G(self._in_model_units(values))

    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        found = self._in_model_units(values)
        for k in self.formula.fitted_correlations:
            sizes = [found[..., own].prod(axis=-1) for _, own, r in self.formula.mixed if k in r]
            # Without variance on both sides, the data say nothing of a correlation.
            found[..., k] = np.where(np.any(sizes, axis=0), found[..., k], np.nan)
        return self.labels, self.formula.params(found)

    def variables(self, values: Array) -> dict[str, tuple]:
        if not self.labels:
            return {}
        formula = self.formula
        params = formula.params(self._in_model_units(values))
        found = self.theta(params, formula.variances)
        for name, dim, wanted in [
            ("weight", "component", formula.variances),
            ("r", "correlation_parameter", ~formula.sized),
        ]:
            if len(places := np.flatnonzero(wanted)):
                own = params if wanted.all() else params[..., places]
                labels = [self.labels[k] for k in places]
                alone = name == "r" and len(places) == 1
                found[name] = (own[..., 0],) if alone else (own, (dim, labels))
        return found

    def features(self, values: np.ndarray) -> tuple[Labels, np.ndarray] | None:
        return self.formula.features(self._in_model_units(values))

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        return self.formula.coefficients(values, self.products)

    def _in_model_units(self, values: Array) -> Array:
        found = values * self.value_unit
        if (self.source != np.arange(len(self.source))).any():
            found = found[..., self.source]
        # Under a prior, an anchor's link keeps it positive.
        is_anchored = self.priors is not None or not self.formula.signed.any()
        return found if is_anchored else anchored(found, self.anchor)

    def _root_gain(self, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Return the amplitude at which each parameter adds a variance of 1 to a contrast."""
        visible = size > 1e-10 * reach[:, : size.shape[1]]
        if not visible.all():
            self._warn_hidden(visible)
        gain = np.ones(self.held.shape)
        gain[:, self.amplitudes] = np.divide(1, size, out=np.zeros_like(size), where=visible)
        return np.sqrt(gain)

    def _warn_hidden(self, visible: np.ndarray) -> None:
        hidden = (self.labels[k] for k in np.flatnonzero(self.amplitudes)[~visible.all(axis=0)])
        names = self.subjects.study.names
        subjects = dict.fromkeys(names[s] for s in np.flatnonzero(~visible.all(axis=1)))
        warn(
            f"Model {self.name!r}: the weight of {listed(hidden)} cannot be estimated for "
            f"subject {listed(subjects)} and is held at 0. The matrix predicts nothing that "
            "outlasts the removal of run effects and nuisance. To estimate a pattern that is "
            "common to all conditions, choose run_effect='random'."
        )

    def _tie_twins(self, terms: np.ndarray) -> np.ndarray:
        source = np.arange(len(self.labels))
        if self.formula.twins is not None:
            first, second = self.formula.twins
            alike = np.abs(terms[:, first] - terms[:, second]).max() < 1e-9 * np.abs(terms).max()
            if alike and self.formula.fitted[[first, second]].all():
                source[second] = first
                self.private[first] |= self.private[second]
        return source

    def _set_priors(self, priors: Priors) -> np.ndarray:
        """Choose links and priors, and return the factors that they put on the units."""
        factor = np.ones(len(self.labels))
        for k, label in enumerate(self.labels):
            if not self.amplitudes[k]:
                normal = prior_on(priors, label, priors.correlation)
                self.links[k], mean, sigma = ERF, normal.mu, normal.sigma
            else:
                prior = prior_on(priors, label, priors.signal)
                self.links[k], mean, sigma = ROOT_EXP, prior.mu, prior.sigma
                if self.formula.signed[k] and self.anchor[k] != k:
                    self.links[k], mean, sigma = SINH, 0.0, _SINH_SIGMA * prior.sigma
                    factor[k] = np.sqrt(prior.median)
            self.prior_mean[:, k], self.prior_sigma[:, k] = mean, sigma
        return factor

    def _hold(self) -> None:
        for k in np.flatnonzero(~self.formula.fitted):
            unit = np.where(self.value_unit[:, k] > 0, self.value_unit[:, k], np.inf)
            # No link is needed, and most could not reach a value on the boundary.
            self.held[:, k], self.links[k] = self.formula.start[k] / unit, IDENTITY
        self.held[(self.value_unit == 0) | (self.source != np.arange(len(self.source)))] = 0

    def _with_signs(self, values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Take signs and correlations from the coefficients of the mixed terms."""
        covariance, bound = np.zeros((2, *values.shape))
        for t, sized, correlations in self.formula.mixed:
            size, signed = (
                values[:, sized].prod(axis=1),
                [k for k in sized if self.formula.signed[k]],
            )
            if len(correlations) == 1:
                (k,) = correlations
                covariance[:, k] += fitted[:, t] * np.sign(size)
                bound[:, k] += np.abs(size)
                values[:, k] = np.clip(covariance[:, k] / bound[:, k], -0.9, 0.9)
            elif signed and not correlations:
                values[:, signed[-1]] *= np.where(fitted[:, t] * size < 0, -1, 1)
        return anchored(values, self.anchor)

    def _check_correlation(self, k: int) -> None:
        """Refuse a design that cannot give a correlation, or name the subjects whose cannot."""
        subjects, study, formula, r = (
            self.subjects,
            self.subjects.study,
            self.formula,
            self.labels[k],
        )
        terms = np.concatenate([self.terms, subjects.run_covariance[:, None]], axis=1)
        powers = formula.powers @ np.eye(len(self.source), dtype=int)[self.source]
        shared = ~self.private if self.pooled else None
        known = formula.identifies(k, powers, terms.reshape(*terms.shape[:2], -1), shared)
        # Where a set has no variance at all, r is reported as NaN.
        varied = self._coefficients(1.0 * (self.held[:, self.source] != 0))
        lost = ~known & varied[:, powers[:, k] > 0].any(axis=1)
        if not lost.any():
            return
        names = dict.fromkeys(study.names[s] for s in np.flatnonzero(lost))
        cause = (
            f"Model {self.name!r}: the design cannot give {r} for subject {listed(names)}. In "
            "what run effects and nuisance leave of the data, other variances can make up for any "
            f"change in {r}."
        )
        remedy = (
            "Fixed run effects leave only the difference between two conditions, so with one item "
            "choose run_effect='random' or 'none', and have both sets in the same runs. Otherwise "
            f"measure two or more items in both sets, or hold {r}."
        )
        if lost.all() and len(set(study.sources)) == study.n_given:
            raise ValueError(f"{cause} {remedy}")
        warn_once(f"{cause} Disregard the {r} that is reported there. {remedy}")

    def _check_noise_is_separate(self) -> None:
        for s in np.flatnonzero(~self.subjects.has_residuals).tolist():
            noise = self.subjects.identity[s].ravel()
            fitted = self._coefficients(1.0 * np.isnan(self.held[[s]]))[0] > 0
            flat = self.terms[s, fitted].reshape(-1, noise.size).T
            if np.abs(flat @ np.linalg.lstsq(flat, noise)[0] - noise).max() < 1e-8:
                raise self.noise_not_separate(s)
