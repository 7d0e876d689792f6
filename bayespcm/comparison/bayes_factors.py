"""Bayes factors against a null model, and the noise ceiling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespcm.data.checks import as_matrix, check_unique
from bayespcm.fitting.results import Scored
from bayespcm.messages import ConvergenceWarning, listed, warn


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison:
    """Models beside a null model and a noise ceiling. All logs are natural.

    Attributes
    ----------
    table : DataFrame
        One row per model. ``group_log_bf`` sums the log Bayes factors over subjects,
        ``mean_log_bf`` and ``se_log_bf`` are their mean and its standard error, and ``pseudo_r2``
        is that mean as a share of the mean upper ceiling.
    log_bf : DataFrame
        Subject by model: the score less that of the null model.
    lower_ceiling, upper_ceiling : Series or None
        Per subject, less the null model: the ceiling model's score, and its maximum likelihood.
    null : str
    ceiling : str or None
    criterion : str
        What the scores were.
    """

    table: pd.DataFrame
    log_bf: pd.DataFrame
    lower_ceiling: pd.Series | None
    upper_ceiling: pd.Series | None
    null: str
    ceiling: str | None
    criterion: str

    def __repr__(self) -> str:
        shown = self.table.dropna(axis=1, how="all")
        formats = {"pseudo_r2": "{:.3f}".format}
        lines = [
            f"Log Bayes factors against {self.null!r}, from the {self.criterion}",
            shown.to_string(float_format="{:.2f}".format, formatters=formats, max_rows=40),
        ]
        if self.lower_ceiling is not None and self.upper_ceiling is not None:
            lines.append(
                f"Noise ceiling ({self.ceiling!r}), mean log Bayes factor: "
                f"lower {self.lower_ceiling.mean():.2f}, upper {self.upper_ceiling.mean():.2f}"
            )
        return "\n".join(lines)


def compare(result: Scored | pd.DataFrame, *, null: str, ceiling: str | None = None) -> Comparison:
    """Compare models by their log Bayes factors against a null model.

    Parameters
    ----------
    result
        What `evidence`, `crossvalidate` or `fit` returns, or a subject-by-model DataFrame of
        scores on the scale of log-likelihoods. A DataFrame holds one number for the ceiling model,
        so both ceilings equal it.
    null : str
        The model to measure from.
    ceiling : str, optional
        The model that gives the noise ceiling. Default: the `Free` model, if there is just one.

    Returns
    -------
    Comparison
    """
    scores = scores_of(result)
    if ceiling is None and isinstance(result, Scored) and len(result.free_models) == 1:
        (ceiling,) = result.free_models
    for option, name in [("null", null), ("ceiling", null if ceiling is None else ceiling)]:
        if name not in scores.columns:
            raise ValueError(
                f"{option}={name!r} is not among the models. Choose from {listed(scores.columns)}."
            )
    log_bf = scores.sub(scores[null], axis=0)
    lower = upper = None
    if ceiling is not None:
        best = result.max_loglik if isinstance(result, Scored) else scores
        lower = log_bf[ceiling].rename("lower_ceiling")
        upper = (best[ceiling] - scores[null]).rename("upper_ceiling")
    # Without room between null model and ceiling, a share of it means nothing.
    room = upper.mean() if upper is not None and upper.mean() > 1e-6 else np.nan
    table = pd.DataFrame(
        {
            "group_log_bf": log_bf.sum(),
            "mean_log_bf": log_bf.mean(),
            "se_log_bf": log_bf.sem(),
            "pseudo_r2": log_bf.mean() / room,
        }
    ).rename_axis("model")
    return Comparison(
        table=table,
        log_bf=log_bf,
        lower_ceiling=lower,
        upper_ceiling=upper,
        null=null,
        ceiling=ceiling,
        criterion=result.criterion if isinstance(result, Scored) else "given scores",
    )


def scores_of(result: Scored | pd.DataFrame) -> pd.DataFrame:
    """Return the finite subject-by-model scores of a result, warning if some did not converge."""
    if not isinstance(result, Scored | pd.DataFrame):
        raise TypeError(
            f"Cannot compare a {type(result).__name__}. Pass the result of evidence, crossvalidate "
            "or fit, or a DataFrame with a row per subject and a column per model."
        )
    scores = result.scores if isinstance(result, Scored) else result
    check_unique(scores.columns, "model names")
    for model in scores.columns:
        missing = ~np.isfinite(pd.to_numeric(scores[model], errors="coerce").astype(float))
        if missing.any():
            raise ValueError(
                f"Model {model!r} has no finite score for subject {listed(scores.index[missing])}. "
                "Leave out that model or subject; subject labels belong in the index."
            )
    if isinstance(result, Scored) and not result.converged.all(axis=None):
        failed = listed(scores.columns[~result.converged.all()])
        warn(f"The scores of {failed} come from fits that did not converge.", ConvergenceWarning)
    values = as_matrix(scores, "The table of scores")
    return pd.DataFrame(values, index=scores.index, columns=scores.columns, copy=True)
