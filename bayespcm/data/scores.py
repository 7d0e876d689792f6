"""Checks on a table of model scores."""

from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.checks import check_unique
from bayespcm.messages import ConvergenceWarning, listed, warn


def finite_scores(result: Any) -> pd.DataFrame:
    """Return the subject-by-model scores of a result or DataFrame; warn of unconverged fits."""
    scores = result if isinstance(result, pd.DataFrame) else getattr(result, "scores", None)
    if not isinstance(scores, pd.DataFrame) or scores.empty:
        raise TypeError(
            f"Cannot compare a {type(result).__name__} that holds no scores. Pass the result of "
            "evidence, crossvalidate or fit, or a DataFrame with a row per subject and a column "
            "per model."
        )
    check_unique(scores.columns, "model names")
    values = pd.to_numeric(scores.to_numpy().ravel(), errors="coerce").astype(float)
    missing = ~np.isfinite(values.reshape(scores.shape))
    for j in np.flatnonzero(missing.any(axis=0)):
        raise ValueError(
            f"Model {scores.columns[j]!r} has no finite score for subject "
            f"{listed(scores.index[missing[:, j]])}. Leave out that model or subject; subject "
            "labels belong in the index."
        )
    if result is not scores and not result.converged.all(axis=None):
        failed = listed(scores.columns[~result.converged.all()])
        warn(f"The scores of {failed} come from fits that did not converge.", ConvergenceWarning)
    return pd.DataFrame(values.reshape(scores.shape), scores.index, scores.columns)
