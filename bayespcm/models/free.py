"""The model that leaves G unconstrained."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, multigammaln

from bayespcm.data.geometry import nearest_psd
from bayespcm.data.labels import Labels
from bayespcm.data.second_moment import Estimator
from bayespcm.data.study import Study
from bayespcm.kernels.problem import ROOT_EXP
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import Model
from bayespcm.models.formula import (
    VARIANCE,
    Array,
    Formula,
    MomentEstimate,
    SignalBlock,
    is_tensor,
    namespace,
)
from bayespcm.models.matrix import Part, check_order
from bayespcm.models.priors import Priors
from bayespcm.models.terms import TermsBlock, TermsFormula
from bayespcm.support.messages import warn


class Free(Model):
    """The model that allows any G. Its score is the noise ceiling: the best that a model can reach.

    Only what the design identifies is estimated, and the rest of G is reported as 0. With fixed run
    effects that leaves the centred G, which describes the differences between conditions.

    Parameters
    ----------
    name : str
        The model's label in results.
    direct : bool
        Take G from the crossvalidated estimate, without its negative eigenvalues, and fit only its
        scale. That is quick in large group fits, and gives a slightly lower ceiling.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("null", np.eye(3)), bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
    >>> data = bp.simulate(models[1], [0.3], **design, n_subjects=6, seed=0)
    >>> scores = bp.crossvalidate(data, [*models, bp.Free("free")])
    >>> bp.compare(scores, null="null").table["pseudo_r2"].round(2).to_dict()
    {'null': 0.0, 'pair': 1.0, 'free': 1.0}
    """

    direct: bool
    _is_ceiling = True

    def __init__(self, name: str, *, direct: bool = False) -> None:
        super().__init__(name)
        self.direct = bool(direct)

    def _formula(self, study: Study) -> Formula:
        return FreeFormula(self, study)


class FreeFormula(Formula):
    """The parameters are the entries of G."""

    model: Free
    is_ceiling = True

    def block(self, subjects: Subjects, pooled: bool, priors: Priors | None) -> SignalBlock:
        return (DirectBlock if self.model.direct else FreeBlock)(self, subjects, pooled, priors)

    def second_moment(self, params: Any) -> Array:
        name, study = self.model.name, self.study
        if is_tensor(params):
            return params[None]
        if params is None:
            raise ValueError(f"Model {name!r} has no G of its own. Give one as `params`.")
        owner, (labels, rows, columns) = f"Model {name!r}", entries(study.conditions)
        if isinstance(params, pd.Series) and set(params.index) == set(labels):
            G = np.empty((len(study.conditions),) * 2)
            G[rows, columns] = G[columns, rows] = params[list(labels)]
            return Part.of(G, owner).over(study)
        part = Part.of(params, owner)
        check_order(owner, [part], study)
        return part.over(study)


def entries(conditions: Labels) -> tuple[Labels, np.ndarray, np.ndarray]:
    """Return the labels, rows and columns of the distinct entries of G."""
    rows, columns = np.triu_indices(len(conditions))
    pairs = zip(rows.tolist(), columns.tolist(), strict=True)
    return tuple(f"G[{conditions[i]}, {conditions[j]}]" for i, j in pairs), rows, columns


_RANK_TOLERANCE = 1e-9


class FreeBlock(SignalBlock):
    """``G = N A A' N'``, with N a basis of what the design identifies.

    The values are the entries of the lower-triangular A, row by row.

    N holds the eigenvectors of a first estimate of G, largest first. That puts any loss of rank in
    the last columns of A, and makes results independent of the order of the conditions.

    Under a prior ``A = exp(x_0 / 2) L`` with ``L_00 = 1`` and a positive diagonal, which leaves no
    mirror images. The prior is that of a fixed model on the trace of ``A A'`` and uniform on its
    shape. It does not change under rotation, so choosing N from the data does not alter it.

    Attributes
    ----------
    basis : (n_subjects, K, d) array
        N, scaled to the units of the data.
    rank : (n_subjects,) int array
        The columns of N that are not padding.
    """

    per_subject_arrays, reports_entries = ("basis",), True

    def __init__(
        self, formula: Formula, subjects: Subjects, pooled: bool, priors: Priors | None
    ) -> None:
        super().__init__(formula, subjects, pooled, priors)
        for s in np.flatnonzero(~subjects.has_residuals).tolist():
            raise self.noise_not_separate(s)
        uniform = (subjects.n_coupled % subjects.rank == 0).all() and subjects.has_plain_noise
        self._exact = not pooled and priors is None and uniform
        self._inverse = np.linalg.pinv(subjects.design, rtol=_RANK_TOLERANCE)
        moment, self._noise = self._maximum() if self._exact else (subjects.moment, subjects.unit)
        basis, self._spectrum, self.rank = self._principal_axes(moment)
        loadings = subjects.design @ basis
        self._size = self.size((loadings @ loadings.mT)[:, None])[:, 0]
        self._axes = basis
        self.loadings = loadings / np.sqrt(self._size)[:, None, None]
        self.basis = basis * np.sqrt(self.unit / self._size)[:, None, None]
        self.rows, self.columns = np.tril_indices(basis.shape[2])
        count = len(self.rows)
        pairs = zip(self.rows.tolist(), self.columns.tolist(), strict=True)
        self.declare(tuple(f"factor[{i}, {j}]" for i, j in pairs), len(subjects))
        self.held[self.rows >= self.rank[:, None]] = 0
        if priors is None:
            self.amplitudes[:] = True
            self.products = [(k,) for k in range(count)]
        else:
            self.links[self.rows == self.columns], self.amplitudes[0] = ROOT_EXP, True
            self.products = [(0,), *[(0, k) for k in range(1, count)]]
            self.prior_mean[:, 0], self.prior_sigma[:, 0] = priors.signal.mu, priors.signal.sigma
            self.shape_rank = self.rank

    def start(self, guess: MomentEstimate) -> np.ndarray:
        to_axes = self._axes.mT @ self._inverse * np.sqrt(self._size)[:, None, None]
        total = guess.pool(to_axes @ guess.moment @ to_axes.mT)
        values, vectors = np.linalg.eigh(total / guess.pool(guess.strength)[:, None, None])
        values = np.maximum(values, guess.floor[:, None] + 1e-9 * values[:, -1:])
        factor = np.linalg.cholesky(vectors * values[:, None] @ vectors.mT)
        values = factor[:, self.rows, self.columns]
        if self.priors is not None:
            values[:, 1:] /= values[:, :1]
        return values

    def closed_form(self) -> tuple[np.ndarray, np.ndarray] | None:
        if not self._exact:
            return None
        roots = np.sqrt(np.maximum(self._spectrum, 0) * self._size[:, None])
        return roots[:, self.rows] * (self.rows == self.columns), self._noise

    def G(self, values: Array) -> Array:
        d = self.basis.shape[-1]
        if self.priors is not None:
            values = values[..., :1] * (values * (self.rows > 0) + (self.rows == 0))
        places = np.zeros((d, d), dtype=int)
        places[self.rows, self.columns] = np.arange(len(self.rows))
        factor = values[..., places.ravel()].reshape((*tuple(values.shape)[:-1], d, d))
        root = namespace(values).matmul(self.basis, factor * np.tri(d))
        return root @ root.mT

    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        labels, rows, columns = entries(self.subjects.study.conditions)
        return labels, self.G(values)[..., rows, columns]

    def log_prior_constant(self) -> np.ndarray:
        return np.array([log_shape_constant(d) for d in self.rank])

    def held_out(self) -> SignalBlock:
        seen = self._inverse @ self.subjects.design
        others = np.linalg.matrix_rank(seen.sum(axis=0) - seen, tol=1e-8, hermitian=True)
        for s in np.flatnonzero(others < self.rank):
            raise ValueError(
                f"Model {self.name!r} cannot be crossvalidated: only subject "
                f"{self.subjects.study.names[s]!r} has some of the conditions, so the "
                "others cannot predict them. Remove those conditions."
            )
        return self

    def _maximum(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the best ``R G R'`` and noise variance of each subject alone.

        Directions of ``B / P`` whose variance is below the noise carry no signal, and join the
        residuals in the estimate of the noise. Coupled noise is held, at 1.
        """
        subjects = self.subjects
        stats = subjects.statistics
        values, vectors = np.linalg.eigh(stats.B / stats.P[:, None, None])
        r = values.shape[1]
        # Padding has variance 0, so it joins first. Each later direction that belongs to the noise
        # lowers the pooled variance, and each other one raises it.
        joined = np.arange(r + 1) >= r - subjects.rank[:, None]
        sums = np.pad(values.cumsum(axis=1), [(0, 0), (1, 0)])
        counts = np.where(joined, stats.n[:, None] - r + np.arange(r + 1), 1)
        pooled = (sums + (stats.rss / stats.P)[:, None]) / counts
        noise = np.where(subjects.n_coupled, 1, np.where(joined, pooled, np.inf).min(axis=1))
        return vectors * np.maximum(values - noise[:, None], 0)[:, None] @ vectors.mT, noise

    def _principal_axes(self, moment: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the identified eigenvectors of the estimate of G, its eigenvalues and its rank."""
        common = self.common
        weights, axes = np.linalg.eigh(common(self._inverse @ self.subjects.design))
        rank = (weights > 1e-8).sum(axis=1)
        estimate = common(self._inverse @ moment @ self._inverse.mT)
        basis, spectrum = np.zeros((*axes.shape[:2], rank.max())), np.zeros((len(rank), rank.max()))
        for d in set(rank.tolist()):
            alike = rank == d
            identified = axes[alike, :, -d:]
            values, vectors = np.linalg.eigh(identified.mT @ estimate[alike] @ identified)
            basis[alike, :, :d] = identified @ vectors[:, :, ::-1]
            spectrum[alike, :d] = values[:, ::-1]
        # Rounding decides the signs of eigenvectors, and would so decide the draws of a seed.
        leaning = np.sqrt(np.arange(basis.shape[1]) + np.pi) @ basis
        return basis * np.where(leaning < 0, -1, 1)[:, None], spectrum, rank


def log_shape_constant(d: int) -> float:
    """Normalise the uniform prior on the shape of a d × d matrix, in the coordinates of L."""
    return gammaln(d * (d + 1) / 2) - multigammaln((d + 1) / 2, d)


def draw_free_prior(d: int, mean: float, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Draw the parameters of a free G of rank d, by Bartlett's decomposition of a Wishart."""
    rows, columns = np.tril_indices(d)
    x = rng.normal(size=len(rows))
    x[rows == columns] = np.sqrt(rng.chisquare(d + 1 - np.arange(d)))
    x /= x[0]
    log_size = rng.normal(mean, sigma) - np.log(x @ x / d)
    x[rows == columns] = 2 * np.log(x[rows == columns])
    x[0] = log_size
    return x


class DirectBlock(TermsBlock):
    """The quick free model: a fixed one, of each subject's crossvalidated G or of their mean.

    With `leave_out`, each subject gets the mean of all the others instead.
    """

    per_subject_arrays, reports_entries = ("value_unit", "_matrices"), True

    def __init__(
        self,
        formula: Formula,
        subjects: Subjects,
        pooled: bool,
        priors: Priors | None,
        leave_out: bool = False,
    ) -> None:
        estimator = partial(Estimator, subjects.study, every_condition=True)
        own = enumerate(subjects.study.datasets)
        estimates = np.array([estimator(s, subjects.run_effect)(data.Y) for s, data in own])
        known, G = 1.0 * np.isfinite(estimates), np.nan_to_num(estimates)
        if pooled:
            known, G = (each.sum(axis=0) - leave_out * each for each in (known, G))
        self._matrices = nearest_psd(G / np.maximum(known, 1))
        fixed = Model(formula.model.name, {formula.model.name: VARIANCE})
        terms = TermsFormula(fixed, formula.study, self._matrices[:, None], [(0, 0)])
        super().__init__(terms, subjects, pooled, priors)
        R = subjects.design
        rank = np.linalg.matrix_rank(self.common(R.mT @ R), hermitian=True)
        self.unfitted = rank * (rank + 1) // 2 - 1
        if priors is not None:
            warn(
                f"Model {self.name!r} takes the shape of G from the data and then treats it as "
                "known, so its evidence is too high and its intervals too narrow. For Bayesian "
                "results leave out direct=True."
            )

    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        labels, rows, columns = entries(self.subjects.study.conditions)
        return labels, super().params(values)[1] * self._matrices[..., rows, columns]

    def held_out(self) -> SignalBlock:
        return DirectBlock(self.formula, self.subjects, self.pooled, self.priors, leave_out=True)

    def _warn_hidden(self, visible: np.ndarray) -> None:
        """An estimate of 0 is a result like any other."""
