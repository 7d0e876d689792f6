"""Intervals and tests of similarities across subjects."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespcm.data.checks import finite_scores
from bayespcm.populations.group import sign_flip_p
from bayespcm.populations.people import TTest
from bayespcm.rsa.crossvalidation import NULL, SimilarityCrossvalidation
from bayespcm.rsa.fitting import warn_unconverged
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import check_probability, listed, recorded_seed

# Similarities that differ by less are the same but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SimilarityComparison(Summarised):
    """Mean similarities over subjects, beside a null model and the noise ceiling.

    Attributes
    ----------
    table : DataFrame
        One row per model. ``mean`` has the standard error ``se`` and the interval ``lower`` to
        ``upper``. ``gain`` is the mean less the null model's, with ``gain_lower``, ``gain_upper``
        and the two-sided tests ``t``, ``p_t`` and ``p_sign_flip``. ``p_ceiling`` is the one-sided
        test of falling short of the lower ceiling. None is corrected for the number of models.
    similarity : DataFrame
        Subject by model.
    lower_ceiling, upper_ceiling : Series or None
        Per subject.
    null, method, over, bootstraps, seed
        The options of `compare`, and of the call that gave the similarities.
    prob : float
        The coverage of the intervals, which are t intervals.
    """

    table: pd.DataFrame
    similarity: pd.DataFrame
    lower_ceiling: pd.Series | None
    upper_ceiling: pd.Series | None
    null: Hashable
    method: str
    prob: float
    bootstraps: int
    seed: int | None
    over: str = "subjects"

    def _summary(self) -> Summary:
        shown = self.table.drop(columns=["se", "t"]).dropna(axis=1, how="all")
        specs = {name: ".2g" for name in shown if name.startswith("p_")}
        return [
            f"Mean {self.method} of {len(self.similarity)} subjects and gain over {self.null!r}, "
            f"with {100 * self.prob:g}% {'bootstrap ' * bool(self.bootstraps)}t intervals"
            + f" for new {self.over.replace('both', 'subjects and conditions')}"
            * (self.over != "subjects"),
            Table(shown, ".3f", specs, missing=""),
            *ceiling_lines(self.lower_ceiling, self.upper_ceiling),
        ]


def compare(
    result: SimilarityCrossvalidation | pd.DataFrame,
    *,
    null: Hashable = NULL,
    prob: float = 0.95,
    seed: int | np.random.Generator | None = 0,
) -> SimilarityComparison:
    """Give each model's mean similarity an interval, and test it against a null model.

    The conclusions extend to new subjects, with the same conditions. For fixed models the errors
    are those of a paired t-test. Fitted models and the noise ceiling are learnt from the other
    subjects, so their scores are not independent; the bootstrap of `crossvalidate` widens their
    errors to allow for that. If it held out conditions, the conclusions extend to new ones: the
    errors then hold the variation between its folds, and there is no sign-flip test.

    Parameters
    ----------
    result
        What `crossvalidate` returns, or a subject-by-model DataFrame from `similarity`.
    null : str
        The model to measure from. Choose any, to test the others against it.
    prob : float
        The coverage of the intervals.
    seed : int or Generator
        The seed of the sign-flip test, which needs none up to 14 subjects. That test takes subjects
        as independent, so it is exact for fixed models only.

    Returns
    -------
    SimilarityComparison
        With ``.table`` by model, and any noise ceiling.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> models = {"shape": rng.uniform(size=45), "colour": rng.uniform(size=45)}  # 10 conditions
    >>> rdms = models["shape"] + rng.normal(0, 0.5, size=(8, 45))  # 8 subjects
    >>> scores = bp.rsa.similarity(rdms, models)
    >>> bp.rsa.compare(scores, null="colour").table[["mean", "gain", "p_sign_flip"]].round(3)
             mean  gain  p_sign_flip
    model
    shape   0.488  0.23        0.008
    colour  0.258  0.00          NaN
    """
    check_probability("prob", prob)
    sample = _Sample(result, null)
    names = sample.scores.columns
    each = np.eye(len(names) + 1)[:-1]
    gains, shortfalls = each - each[names.get_loc(null)], each - np.eye(len(names) + 1)[-1]
    own, gain = sample.contrast(each), sample.contrast(gains)
    columns = {
        "mean": own.mean,
        "se": own.se,
        **dict(zip(("lower", "upper"), np.clip(own.interval(prob), -1, 1), strict=True)),
        "gain": gain.mean,
        **dict(zip(("gain_lower", "gain_upper"), gain.interval(prob), strict=True)),
        "t": gain.t,
        "p_t": gain.p(),
        "p_sign_flip": np.nan,
        "p_ceiling": np.nan,
    }
    if sample.over == "subjects":
        rng = np.random.default_rng(seed)
        columns["p_sign_flip"] = sign_flip_p(sample.differences(gains), rng)
    if sample.lower_ceiling is not None and len(sample.scores) > 1:
        columns["p_ceiling"] = sample.contrast(shortfalls).p(-1)
    table = pd.DataFrame(columns, names).rename_axis("model")
    table.loc[names == null, ["t", "p_t", "p_sign_flip"]] = np.nan
    return SimilarityComparison(
        table=table,
        similarity=sample.scores,
        lower_ceiling=sample.lower_ceiling,
        upper_ceiling=sample.upper_ceiling,
        null=null,
        method=sample.method,
        prob=prob,
        bootstraps=len(sample.counts),
        seed=recorded_seed(seed),
        over=sample.over,
    )


class _Sample:
    """The subjects' scores and their bootstrap, with the lower ceiling as a last column."""

    def __init__(self, result: SimilarityCrossvalidation | pd.DataFrame, null: Hashable) -> None:
        self.scores = _checked(result, null)
        self.lower_ceiling: pd.Series | None = None
        self.upper_ceiling: pd.Series | None = None
        self.method, self.counts = "similarity", np.empty((0, len(self.scores)))
        self._values = np.column_stack([self.scores, np.zeros(len(self.scores))])
        self.over, self._by_fold = "subjects", None
        if isinstance(result, SimilarityCrossvalidation):
            warn_unconverged(result.converged)
            self.lower_ceiling, self.upper_ceiling = result.lower_ceiling, result.upper_ceiling
            self.method, self.counts = result.method, result.counts
            self.over, self._by_fold = result.over, result.by_fold
            self._values[:, -1] = result.lower_ceiling.fillna(0)
            self._refitted = np.column_stack([result.boot_similarity, result.boot_lower_ceiling])

    def differences(self, contrasts: np.ndarray) -> np.ndarray:
        """Return each subject's value of each row of contrasts."""
        values = self._values @ contrasts.T
        return np.where(np.abs(values) > _ROUNDING, values, 0.0)

    def contrast(self, contrasts: np.ndarray) -> TTest:
        """Test each row of contrasts."""
        if self._by_fold is not None:
            return _over_folds(self._by_fold @ contrasts.T, self.over == "both")
        values = self.differences(contrasts)
        test = TTest.of(values)
        if len(self.counts):
            # On the same samples, the ratio is free of most Monte Carlo and small-sample error.
            plain = (self.counts @ values).std(axis=0) / len(values)
            refitted = (self._refitted @ contrasts.T).std(axis=0)
            factor = np.maximum(refitted / np.where(plain > _ROUNDING, plain, np.inf), 1)
            return test._replace(se=test.se * factor)
        return test


def _over_folds(values: np.ndarray, new_subjects: bool) -> TTest:
    """Test (n_folds, n_subjects, n) values. What is peculiar to a fold and subject counts once."""
    values = np.where(np.abs(values) > _ROUNDING, values, 0.0)
    (folds, count, _), test = values.shape, TTest.of(values.mean(axis=1))
    # Folds are trained on nearly the same conditions (Nadeau & Bengio, 2003).
    variance = test.se**2 * (1 + folds / (folds - 1))
    if not new_subjects:
        return test._replace(se=np.sqrt(variance))
    people = TTest.of(values.mean(axis=0))
    rest = values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + test.mean
    peculiar = np.square(rest).sum(axis=(0, 1)) / ((folds - 1) * (count - 1) * folds * count)
    return TTest(
        test.mean, np.sqrt(variance + (people.se**2 - peculiar).clip(0)), min(folds, count) - 1
    )


def ceiling_lines(lower: pd.Series | None, upper: pd.Series | None) -> list[str]:
    """Return the line that a printed result gives its noise ceiling, if it has one."""
    if lower is None or upper is None or lower.isna().all():
        return []
    return [f"Noise ceiling: lower {lower.mean():.3f}, upper {upper.mean():.3f}"]


def _checked(result: object, null: Hashable) -> pd.DataFrame:
    if not isinstance(result, SimilarityCrossvalidation | pd.DataFrame):
        raise TypeError(
            f"Cannot compare a {type(result).__name__}. Pass the result of rsa.crossvalidate, or "
            "that of rsa.similarity for two or more subjects."
        )
    scores = finite_scores(
        result.similarity if isinstance(result, SimilarityCrossvalidation) else result
    )
    if len(scores) < 2 and not (
        isinstance(result, SimilarityCrossvalidation) and result.over == "conditions"
    ):
        raise ValueError("A group test needs the similarities of two or more subjects.")
    if (scores.abs() > 1 + 1e-9).any(axis=None):
        raise ValueError(
            "The scores are not similarities from −1 to 1. For log evidence, use bayespcm.compare."
        )
    if null not in scores.columns:
        raise ValueError(
            f"null={null!r} is not among the models. Choose from {listed(scores.columns)}; "
            "rsa.crossvalidate adds the model of equal distances."
        )
    return scores
