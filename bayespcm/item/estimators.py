"""The decoders as scikit-learn estimators."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from bayespcm.data.checks import as_symmetric
from bayespcm.data.labels import encode
from bayespcm.item.decoder import DecoderOptions, Training, TrialBlock, check_trials
from bayespcm.item.encoding import Targets
from bayespcm.support.messages import warn
from bayespcm.support.workers import one_blas_thread


class _TrialEstimator(BaseEstimator):
    __metadata_request__fit: ClassVar = {"U": True, "run": True}
    __metadata_request__predict: ClassVar = {"U": True}
    __metadata_request__predict_proba: ClassVar = {"U": True}
    __metadata_request__score: ClassVar = {"U": True}

    def __init__(
        self,
        *,
        method: str = "posterior",
        alpha: float | str = "auto",
        n_channels: int | None = None,
        trial_variance: str = "reml",
    ) -> None:
        self.method = method
        self.alpha = alpha
        self.n_channels = n_channels
        self.trial_variance = trial_variance

    @one_blas_thread()
    def _train(self, X: np.ndarray, T: np.ndarray, classes: bool, U: Any, run: Any) -> Self:
        options = DecoderOptions(**self.get_params())
        check_trials(len(X))
        covariance = self._covariance(U, len(X))
        if run is not None:
            codes = encode(run, len(X), "run")[1]
        elif covariance is None or not (covariance - np.diag(covariance.diagonal())).any():
            codes = np.zeros(len(X), dtype=int)
        else:
            codes = connected_components(covariance != 0)[1]
        if covariance is not None and covariance[codes[:, None] != codes].any():
            raise ValueError("U correlates trials of different runs. Set those entries to 0.")
        groups = [np.flatnonzero(codes == code) for code in np.unique(codes)]
        if run is None and len(groups) == 1 and covariance is None:
            # Rows may be sorted by class, so stretches of them would make poor folds.
            groups = [own for k in range(5) if len(own := np.arange(len(X))[k::5])]
        blocks = [_block(covariance, own) for own in groups]
        order = np.concatenate(groups)
        targets = Targets(T[order], np.ones(len(X), dtype=bool), (), classes)
        self.decoder_ = found = Training(blocks, targets, options).fit(X[order])
        self.alpha_, self.trial_share_, self.channels_ = found.alpha, found.share, found.channels
        self.coef_, self.intercept_ = found.W.T, found.intercept
        self._needs_U = covariance is not None and not np.array_equal(covariance, np.eye(len(X)))
        return self

    def _outputs(self, X: ArrayLike, U: Any) -> np.ndarray:
        check_is_fitted(self)
        patterns = validate_data(self, X, dtype=np.float64, reset=False)
        # Estimators that were pickled by the first release lack the attribute.
        if U is None and getattr(self, "_needs_U", False):
            warn(
                f"This {type(self).__name__} was fitted with U but predicts without it, which "
                "takes the trials as independent and can cost much accuracy. scikit-learn's "
                "cross_val_predict and named scorers, such as scoring='accuracy', do not pass U "
                "on. Use item.decode, or cross_val_score without `scoring`, or give U here."
            )
        block = _block(self._covariance(U, len(patterns)), np.arange(len(patterns)))
        return self.decoder_.predict(patterns, block)

    def _covariance(self, U: Any, count: int) -> np.ndarray | None:
        if U is None or not DecoderOptions(self.method).uses_U:
            return None
        if isinstance(U, pd.DataFrame) and U.index.isin(U.columns).all():
            U = U.loc[:, U.index]
        if np.shape(U) != (count, count):
            raise ValueError(
                f"U has shape {np.shape(U)} but X has {count} rows. Give the covariance of these "
                "trials; for cross-validation, a DataFrame with the same labels on both axes."
            )
        return as_symmetric(U, "U")


class Classifier(ClassifierMixin, _TrialEstimator):
    """Classify trials whose estimates are correlated, as a scikit-learn estimator.

    Parameters
    ----------
    method : {"posterior", "item", "independent", "iem"}
        The decoder. "posterior" and "item" allow for correlated trials; see `item.decode`.
    alpha : "auto" or float
        The ridge penalty. "auto" chooses it by leaving out training runs.
    n_channels : int, optional
        Keep only this many channels, chosen on the training trials. Default: all.
    trial_variance : {"reml", "none"}
        "reml" allows for responses that vary from trial to trial; "none" for scan noise only.

    Attributes
    ----------
    alpha_, trial_share_ : float
        The penalty that was used, and the proportion of the noise that is variation between trials.
    channels_ : (n_selected,) int array
        The channels that were kept.
    coef_, intercept_ : arrays
        The linear filter on those channels, with a row per score.

    Notes
    -----
    Every method takes the covariance of its trials as ``U``; without it trials count as
    independent. `fit` also takes ``run`` labels for tuning, and otherwise finds them from the
    blocks of U. To cross-validate, enable metadata routing and pass U as a DataFrame over all
    trials: scikit-learn cuts its rows, and their labels then pick the columns. Use
    ``cross_val_score`` without ``scoring``. Named scorers and ``cross_val_predict`` give no U to
    the test trials, and a decoder that was fitted with U then warns.

    References
    ----------
    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng, labels = np.random.default_rng(0), np.tile([0, 1], 30)
    >>> betas = rng.normal(rng.normal(size=(2, 20))[labels])  # 60 trials by 20 voxels
    >>> classifier = bp.item.Classifier().fit(betas[:40], labels[:40], U=np.eye(40))
    >>> classifier.predict(betas[40:46], U=np.eye(6))
    array([0, 1, 0, 1, 0, 1])
    """

    def fit(self, X: ArrayLike, y: ArrayLike, *, U: Any = None, run: Any = None) -> Self:
        """Train on patterns X, trials by channels, and their labels y."""
        patterns, labels = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=4)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds one class. Classification needs two or more.")
        return self._train(patterns, np.eye(len(self.classes_))[codes], True, U, run)

    def predict(self, X: ArrayLike, *, U: Any = None) -> np.ndarray:
        """Return the class of each trial."""
        best = self._outputs(X, U).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.method == "posterior")
    def predict_proba(self, X: ArrayLike, *, U: Any = None) -> np.ndarray:
        """Return the posterior of each trial's class."""
        return self._outputs(X, U)

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: Any = None, *, U: Any = None
    ) -> float:
        """Return the accuracy."""
        return float(accuracy_score(y, self.predict(X, U=U), sample_weight=sample_weight))


class Reconstructor(MultiOutputMixin, RegressorMixin, _TrialEstimator):
    """Reconstruct continuous variables from correlated trials, as a scikit-learn estimator.

    Parameters
    ----------
    method : {"posterior", "item", "independent", "iem"}
        The decoder. "posterior" and "item" allow for correlated trials; see `item.decode`.
    alpha : "auto" or float
        The ridge penalty. "auto" chooses it by leaving out training runs.
    n_channels : int, optional
        Keep only this many channels, chosen on the training trials. Default: all.
    trial_variance : {"reml", "none"}
        "reml" allows for responses that vary from trial to trial; "none" for scan noise only.

    Attributes
    ----------
    alpha_, trial_share_ : float
        The penalty that was used, and the proportion of the noise that is variation between trials.
    channels_ : (n_selected,) int array
        The channels that were kept.
    coef_, intercept_ : arrays
        The linear filter on those channels, with a row per score.

    Notes
    -----
    Every method takes the covariance of its trials as ``U``; without it trials count as
    independent. The notes on `Classifier` say how to pass U in cross-validation.

    References
    ----------
    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng, contrast = np.random.default_rng(0), np.tile([0.0, 1, 2], 20)
    >>> betas = rng.normal(np.outer(contrast, rng.normal(size=50)))  # 60 trials by 50 voxels
    >>> decoder = bp.item.Reconstructor().fit(betas[:57], contrast[:57], U=np.eye(57))
    >>> decoder.predict(betas[57:], U=np.eye(3)).round(1)
    array([-0.2,  0.7,  1.6])
    """

    def fit(self, X: ArrayLike, y: ArrayLike, *, U: Any = None, run: Any = None) -> Self:
        """Train on patterns X, trials by channels, and one or several variables y."""
        patterns, values = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=4
        )
        self.output_shape_ = values.shape[1:]
        return self._train(patterns, values.reshape(len(values), -1).astype(float), False, U, run)

    def predict(self, X: ArrayLike, *, U: Any = None) -> np.ndarray:
        """Return the variables of each trial."""
        outputs = self._outputs(X, U)
        return outputs.reshape(len(outputs), *self.output_shape_)

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: Any = None, *, U: Any = None
    ) -> float:
        """Return R², as scikit-learn's regressors do."""
        return float(r2_score(y, self.predict(X, U=U), sample_weight=sample_weight))


def _block(covariance: np.ndarray | None, rows: np.ndarray) -> TrialBlock:
    block = TrialBlock(np.eye(len(rows)) if covariance is None else covariance[np.ix_(rows, rows)])
    if block.mixed(0)[0][0] <= 0:
        raise ValueError("U is not positive definite. Remove redundant trials.")
    return block
