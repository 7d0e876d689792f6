"""The free model: ``G = N A A' N'``, with N a basis of what the design identifies."""

from functools import partial

import numpy as np
from scipy.special import gammaln, multigammaln

from bayespcm.data.geometry import nearest_psd
from bayespcm.data.labels import Labels
from bayespcm.data.second_moment import Estimator
from bayespcm.kernels.problem import ROOT_EXP
from bayespcm.models.component import Fixed
from bayespcm.models.form import Form, MomentEstimate, Setting, noise_not_separate
from bayespcm.models.free import Free, entries
from bayespcm.models.polynomial import Terms
from bayespcm.models.terms import PolynomialForm
from bayespcm.support.messages import warn

_RANK_TOLERANCE = 1e-9


class FreeForm(Form):
    """The values are the entries of the lower-triangular A, row by row.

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

    per_subject_arrays = ("basis",)

    def __init__(self, model: Free, setting: Setting) -> None:
        super().__init__(model, setting)
        subjects, priors = setting.subjects, setting.priors
        for s in np.flatnonzero(~subjects.has_residuals):
            raise noise_not_separate(model.name, subjects.study.names[s])
        uniform = (subjects.n_coupled % subjects.rank == 0).all() and subjects.has_plain_noise
        self._exact = not setting.pooled and priors is None and uniform
        self._inverse = np.linalg.pinv(subjects.design, rtol=_RANK_TOLERANCE)
        moment, self._noise = self._maximum() if self._exact else (subjects.moment, subjects.unit)
        basis, self._spectrum, self.rank = self._principal_axes(moment)
        loadings = subjects.design @ basis
        self._size = setting.size((loadings @ loadings.mT)[:, None])[:, 0]
        self._axes = basis
        self.loadings = loadings / np.sqrt(self._size)[:, None, None]
        self.basis = basis * np.sqrt(setting.unit / self._size)[:, None, None]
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
        if self.setting.priors is not None:
            values[:, 1:] /= values[:, :1]
        return values

    def closed_form(self) -> tuple[np.ndarray, np.ndarray] | None:
        if not self._exact:
            return None
        roots = np.sqrt(np.maximum(self._spectrum, 0) * self._size[:, None])
        return roots[:, self.rows] * (self.rows == self.columns), self._noise

    def G(self, values: np.ndarray) -> np.ndarray:
        d = self.basis.shape[2]
        factor = np.zeros((*values.shape[:-1], d, d))
        factor[..., self.rows, self.columns] = values
        if self.setting.priors is not None:
            factor[..., 0, 0] = 1
            factor *= values[..., :1, None]
        root = self.basis @ factor
        return root @ root.mT

    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        labels, rows, columns = entries(self.setting.subjects.study.conditions)
        return labels, self.G(values)[..., rows, columns]

    def variables(self, values: np.ndarray) -> dict[str, tuple]:
        return _entries_of(*self.params(values))

    def log_prior_constant(self) -> np.ndarray:
        return np.array([log_shape_constant(d) for d in self.rank])

    def held_out(self) -> Form:
        seen = self._inverse @ self.setting.subjects.design
        others = np.linalg.matrix_rank(seen.sum(axis=0) - seen, tol=1e-8, hermitian=True)
        for s in np.flatnonzero(others < self.rank):
            raise ValueError(
                f"Model {self.model.name!r} cannot be crossvalidated: only subject "
                f"{self.setting.subjects.study.names[s]!r} has some of the conditions, so the "
                "others cannot predict them. Remove those conditions."
            )
        return self

    def _maximum(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the best ``R G R'`` and noise variance of each subject alone.

        Directions of ``B / P`` whose variance is below the noise carry no signal, and join the
        residuals in the estimate of the noise. Coupled noise is held, at 1.
        """
        subjects = self.setting.subjects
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
        common = self.setting.common
        weights, axes = np.linalg.eigh(common(self._inverse @ self.setting.subjects.design))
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


def _entries_of(labels: Labels, params: np.ndarray) -> dict[str, tuple]:
    return {"G": (params, ("entry", [str(label)[2:-1] for label in labels]))}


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


class DirectForm(PolynomialForm):
    """The quick free model: a fixed one, of each subject's crossvalidated G or of their mean.

    With `leave_out`, each subject gets the mean of all the others instead.
    """

    per_subject_arrays = ("value_unit", "_matrices")

    def __init__(self, model: Free, setting: Setting, leave_out: bool = False) -> None:
        self._free, subjects = model, setting.subjects
        estimator = partial(Estimator, subjects.study, every_condition=True)
        own = enumerate(subjects.study.datasets)
        estimates = np.array([estimator(s, subjects.run_effect)(data.Y) for s, data in own])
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

    def variables(self, values: np.ndarray) -> dict[str, tuple]:
        return _entries_of(*self.params(values))

    def held_out(self) -> Form:
        return DirectForm(self._free, self.setting, leave_out=True)

    def _model_terms(self) -> Terms:
        return Terms(self._matrices[:, None], [(0, 0)])

    def _warn_hidden(self, visible: np.ndarray) -> None:
        """An estimate of 0 is a result like any other."""
