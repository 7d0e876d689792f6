"""Tests across subjects by random signs, and that of log Bayes factors."""

import numpy as np
import pandas as pd

from bayespcm.data.pairing import warn_of_sessions
from bayespcm.inference.comparison import NOT_SHOWN, compare
from bayespcm.inference.results import Scored
from bayespcm.likelihood.options import noted
from bayespcm.populations.people import Coefficients, TTest, over_people, person_means
from bayespcm.support.messages import (
    MOST_DRAWS,
    check_count,
    check_draws,
    check_limit,
    check_probability,
)

_RESAMPLES = 20_000
_COLUMNS_AT_ONCE, _SIGNS_AT_ONCE = 2000, 5000


def group_test(
    result: Scored | pd.DataFrame,
    *,
    null: str,
    prob: float = 0.95,
    seed: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Test whether each model's log Bayes factor against `null` differs from 0 in the population.

    Subjects count as independent, which scores crossvalidated over subjects are not quite. A small
    p does not show that a model does better than an arbitrary matrix would: `population` tests
    that.

    Parameters
    ----------
    result
        What `evidence`, `crossvalidate` or `fit` returns, or a subject-by-model DataFrame of
        scores.
    null : str
        The name of the model to measure from. Choose any, to test the others against it.
    prob : float
        The coverage of the bootstrap interval.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    DataFrame
        Per model: ``mean_log_bf``; the percentile interval of that mean over resampled subjects
        (``boot95_lower``, ``boot95_upper``); ``t`` and ``p_t`` of a t-test; and ``p_sign_flip``.
        Tests are two-sided and not corrected for the number of models. The sign-flip test is
        exact up to 14 subjects. It prints with its ``attrs["notes"]``.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> log_evidence = pd.DataFrame({"null": 0, "usage": [4, 6, 3, 5, -2, 7]})  # 6 subjects
    >>> bp.group_test(log_evidence, null="null")[["mean_log_bf", "p_t", "p_sign_flip"]].round(2)
           mean_log_bf   p_t  p_sign_flip
    model
    usage         3.83  0.03         0.06
    """
    compared = compare(result, null=null)
    log_bf = compared.log_bf.drop(columns=null)
    values, rng = log_bf.to_numpy(), np.random.default_rng(seed)
    if len(values) < 2:
        raise ValueError(
            "A group test needs scores of two or more subjects. Fit them individually."
        )
    check_probability("prob", prob)
    warn_of_sessions(list(log_bf.index), "This test")
    n, test = len(values), TTest.of(values)
    resampled = rng.multinomial(n, np.full(n, 1 / n), _RESAMPLES) @ values / n
    lower, upper = np.quantile(resampled, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    columns = {
        "mean_log_bf": test.mean,
        f"boot{100 * prob:g}_lower": lower,
        f"boot{100 * prob:g}_upper": upper,
        "t": test.t,
        "p_t": test.p(),
        "p_sign_flip": sign_flip_p(values, rng),
    }
    table = pd.DataFrame(columns, index=log_bf.columns).rename_axis("model")
    return noted(table, compared.likelihood, NOT_SHOWN, *compared.notes)


def sign_flip_p(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the two-sided p of each column's mean, if each subject's sign were arbitrary."""
    flipped = np.abs(sign_patterns(len(values), _RESAMPLES - 1, rng) @ values / len(values))
    return (flipped >= np.abs(values.mean(axis=0)) * (1 - 1e-12)).mean(axis=0)


def corrected_p(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Return the one-sided p of each column's mean, corrected by the largest t under all `signs`.

    `values` is (n_subjects, n_columns). Sums of unit vectors order the columns as t does.
    """
    unit = unit_columns(values)
    blocks = np.array_split(unit, -(-unit.shape[1] // _COLUMNS_AT_ONCE), axis=1)
    largest = [
        np.max([(some @ block).max(axis=1) for block in blocks], axis=0)
        for some in np.array_split(signs, -(-len(signs) // _SIGNS_AT_ONCE))
    ]
    return share_at_least(np.concatenate(largest), unit.sum(axis=0))


def corrected_effect_p(
    values: np.ndarray, predictors: np.ndarray, k: int, person: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """Return the two-sided p of predictor k in each column, corrected for all columns.

    This is the wild bootstrap: each person's residuals from a fit without that predictor take a
    random sign, and the whole model is fitted again. `values` is (n_datasets, n_columns).
    """
    if not (rows := np.isfinite(values).any(axis=1)).any():
        return np.full(values.shape[1], np.nan)
    values, predictors, person = values[rows], predictors[rows], person[rows]
    others = np.delete(predictors - (person_means(person) @ predictors).mean(axis=0), k, axis=1)
    without = np.nan_to_num(over_people(values, others, person).mean)
    residuals = values - np.c_[np.ones(len(values)), others] @ without
    found: list[np.ndarray] = []
    for part in np.array_split(signs, min(-(-len(signs) * values.size // 2**18), len(signs))):
        flipped = (part.T[person, :, None] * residuals[:, None]).reshape(len(values), -1)
        t = np.abs(over_people(flipped, predictors, person).t[1 + k]).reshape(len(part), -1)
        if not found:
            observed = np.nan_to_num(t[0])
        found.append(np.nan_to_num(t).max(axis=1))
    # Sessions that every person has in equal parts can swap places, so their signs are exact.
    if np.ptp(person_means(person) @ predictors[:, k]) > 1e-9 * np.ptp(predictors[:, k]):
        evened = _without_skew(over_people(residuals, predictors, person), 1 + k)
        observed = np.minimum(observed, np.abs(evened))
    return share_at_least(np.concatenate(found), observed)


def _without_skew(fit: Coefficients, k: int) -> np.ndarray:
    """Transform the t of a coefficient so that it is symmetric, by the mean skew of all columns.

    Random signs make any null symmetric. But weights are skewed, and so is their difference between
    groups of unequal size or noise. Johnson's correction is made monotone by a cubic term.
    """
    t, varies = np.nan_to_num(fit.t[k]), fit.se[k] > 0
    cubes = (fit.influence[:, k, varies] / fit.se[k, varies]) ** 3
    skew = cubes.sum() / max(varies.sum(), 1)
    return t + skew * (2 * t**2 + 1) / 6 + skew**2 * t**3 / 27


def unit_columns(values: np.ndarray) -> np.ndarray:
    """Scale each column to the length 1, unless it is 0."""
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 0, lengths, 1)


def t_of_unit_sums(sums: np.ndarray, count: int) -> np.ndarray:
    """Return `TTest.t` of columns of length 1 from their sums, which is quick under many signs."""
    return sums * np.sqrt((count - 1) / np.maximum(count - sums**2, 1e-300))


def share_at_least(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the part of the null's values that reach each observed one, apart from rounding."""
    return 1 - np.searchsorted(np.sort(null), observed - 1e-10 * np.abs(observed) - 1e-12) / len(
        null
    )


def check_permutations(permutations: int, n: int) -> None:
    """Refuse more patterns of signs than there is room for. n people have only 2ⁿ of them."""
    check_count("permutations", permutations)
    if 2**n > MOST_DRAWS:
        check_draws("permutations", permutations)
        check_limit(
            int(permutations) * n,
            100 * MOST_DRAWS,
            "The test would flip {} signs",
            "Take fewer permutations.",
        )


def sign_patterns(n: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return the observed pattern of signs, then all others or a sample of `most` patterns."""
    if 2**n <= most:
        return 1 - 2.0 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)
    return np.vstack([np.ones(n), rng.choice([-1.0, 1.0], (most, n))])
