"""The crossvalidated estimate of the second moment G."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import squareform

from bayespcm.data.dataset import (
    Dataset,
    fixed_effects,
    run_indicator,
    run_lags,
    runs_are_independent,
)
from bayespcm.data.geometry import pair_distances
from bayespcm.data.projection import Contrasts, contrasts
from bayespcm.data.study import RUN_EFFECTS, Data, Study
from bayespcm.support.messages import ConvergenceWarning, check_choice, listed, warn

# Up to this many dimensions, inverting the pooling equations once beats iterating on them.
_SMALL = 12
# The same for a long stack of matrices.
_MEDIUM = 32


class UnreplicatedError(ValueError):
    """The design has no independent repetitions, so G cannot be crossvalidated."""


def crossvalidated_G(data: Data, *, run_effect: str = "fixed") -> xr.DataArray:
    """Estimate G without a model, from products of patterns in different runs.

    Noise is independent between runs, so it adds no bias, also when runs lack conditions. The
    estimate need not be positive semidefinite.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern, so that G describes the patterns around their mean.

    Returns
    -------
    xarray.DataArray
        Dims (subject, condition, condition_2); NaN for a condition that a subject lacks. It is also
        NaN between conditions whose difference the design does not measure, as when they never
        share a run and run effects are fixed.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> bp.crossvalidated_G(data, run_effect="none").mean("subject").to_numpy().round(1)
    array([[0.5, 0. , 0. ],
           [0. , 0.5, 0. ],
           [0. , 0. , 0.7]])
    """
    check_choice("run_effect", run_effect, RUN_EFFECTS)
    study = Study.of(data)
    estimates = []
    for s, dataset in enumerate(study.datasets):
        estimator = Estimator(study, s, run_effect, every_condition=True)
        span = estimator.pooling.span
        unknown = left_open(span @ span.T)
        if len(unknown) > 1 and unknown[np.triu_indices(len(unknown), 1)].all():
            raise ValueError(
                f"Subject {study.names[s]!r}: the design measures no difference between two "
                "conditions, since run effects or nuisance absorb part of each. Remove that "
                "nuisance; if the conditions never share a run, pass run_effect='random'."
            )
        estimates.append(estimator(dataset.Y) + estimator.placed(np.where(unknown, np.nan, 0)))
    return study.label(np.array(estimates))


def left_open(projector: np.ndarray) -> np.ndarray:
    """Flag the entries of G that a design leaves open, from the projector on what it measures."""
    absent = projector.diagonal() < 1e-8
    return squareform(pair_distances(projector) < 2 - 1e-8) | np.diag(absent)


class Pooling:
    """How runs with the precisions A_m across conditions combine into one estimate.

    It works in the r coordinates in which the precisions sum to the identity. There run m has the
    share P_m, and products of different runs have the mean ``Σ_{m≠n} P_m G P_n``. `near` is an
    (n_runs, n_runs) mask of the pairs to leave out of that sum: by default, each run with itself.

    Attributes
    ----------
    span : (K, r) array
        An orthonormal basis of the contrasts that are measured.
    whiten, colour : (K, r) arrays
        ``whiten @ x`` takes coordinates to conditions, and ``colour.T @ u`` takes them back.
    fractions : (n_runs,) array
        Each run's part of the total precision.
    proportional : bool
        Whether each share is its fraction times the identity, as in a balanced design.
    """

    def __init__(self, precisions: Sequence[np.ndarray], near: np.ndarray | None = None) -> None:
        self.near = np.eye(len(precisions), dtype=bool) if near is None else near
        total = sum(precisions[1:], precisions[0])
        values, vectors = np.linalg.eigh(total)
        kept = values > 1e-12 * values[-1]
        self.span, roots = vectors[:, kept], np.sqrt(values[kept])
        self.whiten, self.colour = self.span / roots, self.span * roots
        self.fractions = np.array([A.trace() for A in precisions]) / (total.trace() or 1.0)
        self._precisions = precisions
        self.proportional = all(A is precisions[0] for A in precisions) or np.allclose(
            self.shares, self.fractions[:, None, None] * np.eye(len(roots)), rtol=0, atol=1e-13
        )

    @cached_property
    def shares(self) -> np.ndarray:
        """The (n_runs, r, r) shares."""
        return np.array([self.whiten.T @ A @ self.whiten for A in self._precisions])

    @cached_property
    def overlaps(self) -> np.ndarray:
        """``tr(P_m P_n)``: how much of a signal the product of two runs holds."""
        if self.proportional:
            return np.outer(self.fractions, self.fractions) * self.span.shape[1]
        return (flat := self.shares.reshape(len(self.shares), -1)) @ flat.T

    def beside(self, by_run: np.ndarray) -> np.ndarray:
        """Sum, for each run on the first axis, the runs that it is not multiplied with."""
        alone = self.near.sum() == len(self.near)
        return by_run if alone else np.tensordot(self.near, by_run, 1)

    def is_replicated(self) -> bool:
        """Say whether every measured contrast is measured in two runs or more."""
        if self.span.size == 0:
            return False
        if self.proportional:
            return bool(self.fractions @ self.near @ self.fractions < 1 - 1e-9)
        # A contrast that lies wholly within a stretch of near runs has no product.
        stretches = np.tensordot(np.triu(self.near), self.shares, 1)
        return bool(np.linalg.eigvalsh(stretches).max() < 1 - 1e-9)

    def solve(self, target: np.ndarray, tolerance: float = 1e-13) -> np.ndarray:
        """Solve ``Σ_{m≠n} P_m G P_n = target`` for one (r, r) matrix, or a stack of them."""
        if self.proportional:
            return target / (1 - self.fractions @ self.near @ self.fractions)
        size = target.shape[-1]
        if size <= _SMALL or (size <= _MEDIUM and target.size > size**3):
            return (target.reshape(-1, size * size) @ self._inverse).reshape(target.shape)
        pairs = list(zip(self.shares, self.beside(self.shares), strict=True))

        def expected(flat: np.ndarray) -> np.ndarray:
            G = flat.reshape(target.shape)
            return (G - sum(own @ G @ near for own, near in pairs)).ravel()

        operator = LinearOperator((target.size, target.size), matvec=expected, dtype=float)
        solution, failed = cg(operator, target.ravel(), rtol=tolerance, maxiter=10 * size * size)
        if failed:
            warn(
                "Pooling the runs did not converge, because some contrast rests almost wholly on "
                "one run. Remove the conditions that the other runs barely measure.",
                ConvergenceWarning,
            )
        return solution.reshape(target.shape)

    @cached_property
    def _inverse(self) -> np.ndarray:
        within = np.einsum("mij,mkl->ikjl", self.shares, self.beside(self.shares))
        size = self.span.shape[1] ** 2
        return np.linalg.inv(np.eye(size) - within.reshape(size, size))


class Estimator:
    """Solves ``Σ_{m≠n} A_m G A_n = Σ_{m≠n} b_m b_n' / P``, where A = Z'Z and b = Z'Y per run.

    Nuisance is removed run by run, so that no noise passes between runs. Building it takes the
    design alone, so one estimator serves any number of sets of channels.

    `variances` are factors on the noise of each run. Without `crossvalidated`, the sums include
    m = n, which gives the second moment of the pooled patterns. With a `gap`, they also leave out
    the runs that are no further apart than that.

    A condition that only one run measures has no such products. Unless that holds for most of them,
    or `every_condition` is needed, it is taken as nuisance, as if the subject lacked it.
    """

    def __init__(
        self,
        study: Study,
        s: int,
        run_effect: str,
        variances: np.ndarray | None = None,
        crossvalidated: bool = True,
        gap: int = 0,
        every_condition: bool = False,
    ) -> None:
        dataset, owner = study.datasets[s], f"Subject {study.names[s]!r}"
        independent = runs_are_independent(dataset)
        if crossvalidated and not independent:
            raise UnreplicatedError(
                f"{owner}: G cannot be crossvalidated, because noise_cov correlates different "
                "runs. Fit a Free model instead."
            )
        runs = run_indicator(dataset).T if independent else np.ones((1, len(dataset.Y)), bool)
        found = _normal_equations(dataset, runs, run_effect)
        if variances is not None:
            found = [(A / v, read / v) for (A, read), v in zip(found, variances, strict=True)]
        near = run_lags(dataset) <= gap if gap else None
        self.pooling, self._crossvalidated = Pooling([A for A, _ in found], near), crossvalidated
        left_out = np.zeros(len(dataset.conditions), dtype=bool)
        while crossvalidated and not self.pooling.is_replicated():
            seen = np.array([A.diagonal() for A, _ in found])
            left_out |= (lone := (seen > 1e-10 * seen.max()).sum(axis=0) == 1)
            if every_condition or not lone.any() or left_out.mean() > 0.5:
                raise UnreplicatedError(_unreplicated(dataset, left_out, owner))
            found = [_without(A, read, lone) for A, read in found]
            self.pooling = Pooling([A for A, _ in found], near)
        distinct = {id(read): read for _, read in found}
        maps = {key: self.pooling.whiten.T @ read for key, read in distinct.items()}
        self._maps, self._runs = [maps[id(read)] for _, read in found], list(map(_selector, runs))
        self._size, self._place = len(study.conditions), np.ix_(*[study.columns(dataset)] * 2)
        self._is_whole = dataset.conditions == study.conditions

    def scores(self, Y: np.ndarray) -> np.ndarray:
        """Return the (n_runs, ..., r, n_channels) b_m. Their sum is the pooled estimate of U.

        `Y` is (..., n_rows, n_channels), where leading axes hold sets of channels, such as times.
        """
        scores = np.empty((len(self._maps), *Y.shape[:-2], self.pooling.span.shape[1], Y.shape[-1]))
        for each, rows, out in zip(self._maps, self._runs, scores, strict=True):
            np.matmul(each, Y[..., rows, :], out=out)
        return scores

    def moment(self, scores: np.ndarray) -> np.ndarray:
        """Return the estimate in the coordinates of the pooling."""
        summed = scores.sum(axis=0)
        products = summed @ summed.mT
        if self._crossvalidated:
            for score, near in zip(scores, self.pooling.beside(scores), strict=True):
                products -= score @ near.mT
            products = self.pooling.solve(products)
        return products / scores.shape[-1]

    def of_scores(self, scores: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        """Return the estimate among the conditions of the study."""
        whiten = self.pooling.whiten
        return self.placed(whiten @ self.moment(scores) @ whiten.T, elsewhere)

    def forms(self, readouts: np.ndarray) -> np.ndarray:
        """Return for (..., K, K) matrices L the W with ``tr(L Ĝ) = Σ_{m≠n} tr(b_m' W b_n) / P``."""
        # The pooling of runs is symmetric, so it can be applied to L in place of G.
        whiten = self.pooling.whiten
        return self.pooling.solve(whiten.T @ readouts[..., self._place[0], self._place[1]] @ whiten)

    def run_products(self, G: np.ndarray) -> np.ndarray:
        """Return the mean ``tr(b_m' b_n) / P`` that patterns with this G give, without noise."""
        colour, shares = self.pooling.colour, self.pooling.shares
        seen = shares @ (colour.T @ G[self._place] @ colour)
        return seen.reshape(len(shares), -1) @ shares.reshape(len(shares), -1).T

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        """Return the estimate for data with this design; NaN for conditions that it lacks."""
        return self.of_scores(self.scores(Y), np.nan)

    def identified(self, G: np.ndarray) -> np.ndarray:
        """Return the mean of the estimate when the truth is G."""
        projection = self.placed(self.pooling.span @ self.pooling.span.T)
        return projection @ G @ projection

    def placed(self, matrix: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        """Put a symmetric matrix of this subject's conditions among those of the study."""
        if self._is_whole:
            return (matrix + matrix.mT) / 2
        placed = np.full((*matrix.shape[:-2], self._size, self._size), elsewhere)
        placed[..., self._place[0], self._place[1]] = (matrix + matrix.mT) / 2
        return placed


def within(dataset: Dataset, rows: np.ndarray, run_effect: str, Y: np.ndarray) -> Contrasts:
    """Return the contrasts of the rows that a mask selects, as if there were no others."""
    S = None if dataset.noise_cov is None else dataset.noise_cov[np.ix_(rows, rows)]
    return contrasts(Y[rows], dataset.design[rows], fixed_effects(dataset, run_effect)[rows], S)


def has_plain_labels(dataset: Dataset) -> bool:
    """Say whether the design is condition labels alone, with white noise and no nuisance."""
    return dataset._from_labels and dataset.noise_cov is None and dataset.nuisance is None


def have_one_design(first: Dataset, second: Dataset) -> bool:
    """Say whether two datasets have the same plain labels, so that one estimator serves both."""
    return (
        has_plain_labels(first)
        and has_plain_labels(second)
        and first.conditions == second.conditions
        and np.array_equal(first._run_codes, second._run_codes)
        and np.array_equal(first.design, second.design)
    )


def _normal_equations(
    dataset: Dataset, runs: np.ndarray, run_effect: str
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return per run A, and the matrix that takes its rows of Y to b."""
    if not has_plain_labels(dataset):
        found = (within(dataset, rows, run_effect, dataset.Y[:, :1]) for rows in runs)
        return [(run.R.T @ run.R, run.R.T @ run.rows) for run in found]
    # Plain labels need no factorisation, and runs with the same labels share their matrices.
    codes, known = dataset.design.argmax(axis=1), {}
    for rows in runs:
        if (key := codes[rows].tobytes()) not in known:
            Z = dataset.design[rows]
            Z = Z - Z.mean(axis=0) if run_effect == "fixed" else Z
            known[key] = (Z.T @ Z, Z.T)
    return [known[codes[rows].tobytes()] for rows in runs]


def _without(A: np.ndarray, read: np.ndarray, lone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a run's normal equations once the flagged conditions are taken as nuisance."""
    own = A[np.ix_(lone, lone)]
    own = own * (np.abs(own) > 1e-10 * A.max())
    gain = A[:, lone] @ np.linalg.pinv(own, rtol=1e-10, hermitian=True)
    rest = (A - gain @ A[lone]) * np.outer(~lone, ~lone)
    return rest * (np.abs(rest) > 1e-13 * A.max()), (read - gain @ read[lone]) * ~lone[:, None]


def _unreplicated(dataset: Dataset, lone: np.ndarray, owner: str) -> str:
    if len(dataset.runs) < 2:
        remedy = "There is one run. Give `run` labels."
    elif lone.any():
        named = listed(label for label, flag in zip(dataset.conditions, lone, strict=True) if flag)
        remedy = f"Only one run measures {named}. Remove those conditions, or add runs."
    else:
        remedy = "Keep only conditions that share two or more runs with the others."
    return (
        f"{owner}: G cannot be crossvalidated, because some conditions or differences are not "
        f"measured in two runs. {remedy}"
    )


def _selector(mask: np.ndarray) -> slice | np.ndarray:
    """Return a slice for neighbouring rows, which selects them without a copy."""
    rows = np.flatnonzero(mask)
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
