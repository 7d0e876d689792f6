"""Bayes factors against a null model, and the noise ceiling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespcm.data.checks import finite_scores
from bayespcm.display import Summarised, Summary, Table
from bayespcm.fitting.crossvalidation import Crossvalidation
from bayespcm.fitting.results import Scored
from bayespcm.messages import listed, warn

NOT_SHOWN = (
    "Beating the null model does not show that a model beats an arbitrary matrix; see `population`."
)
_NO_CEILING = (
    "The lower noise ceiling does not beat the null model: the data are too few or too noisy to "
    "learn a free G from. So a model that reaches it has not explained them, and the upper ceiling "
    "and pseudo_r2 may mostly reflect fitted noise."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Summarised):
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
    null, ceiling : str
        The names of the null model, and of the ceiling model or None.
    criterion : str
        What the scores were.
    notes : tuple of str
        What could turn this comparison, in sentences.
    """

    table: pd.DataFrame
    log_bf: pd.DataFrame
    lower_ceiling: pd.Series | None
    upper_ceiling: pd.Series | None
    null: str
    ceiling: str | None
    criterion: str
    notes: tuple[str, ...] = ()

    def _summary(self) -> Summary:
        lines: Summary = [
            f"Log Bayes factors against {self.null!r}, from the {self.criterion}\n{NOT_SHOWN}",
            Table(self.table.dropna(axis=1, how="all"), ".2f", {"pseudo_r2": ".3f"}),
        ]
        if self.lower_ceiling is not None and self.upper_ceiling is not None:
            lines.append(
                f"Noise ceiling ({self.ceiling!r}), mean log Bayes factor: "
                f"lower {self.lower_ceiling.mean():.2f}, upper {self.upper_ceiling.mean():.2f}"
            )
        return [*lines, *self.notes]


def compare(result: Scored | pd.DataFrame, *, null: str, ceiling: str | None = None) -> Comparison:
    """Compare models by their log Bayes factors against a null model.

    A log Bayes factor of 3 means that the data are about 20 times as probable under the model as
    under the null model. Negative values favour the null model. It does not show that the model is
    right, nor that it does better than an arbitrary matrix would: `population` tests that.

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
        With ``.table`` by model, ``.log_bf`` by subject, and any noise ceiling.

    References
    ----------
    Kass & Raftery (1995), https://doi.org/10.1080/01621459.1995.10476572

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("null", np.eye(3)), bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
    >>> data = bp.simulate(models[1], [0.3], **design, n_subjects=6, seed=0)
    >>> bp.compare(bp.evidence(data, models), null="null").table["mean_log_bf"].round().to_dict()
    {'null': 0.0, 'pair': 22.0}
    """
    scores = finite_scores(result)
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
    notes: tuple[str, ...] = ()
    if isinstance(result, Scored):
        # The ceiling gains from any noise, so it counts only if there is no other model.
        rivals = [name for name in scores if name not in (null, ceiling)] or list(scores)
        notes = result._cautions(table.loc[rivals, "group_log_bf"].max())
    if lower is not None and ceiling != null and lower.mean() <= 0:
        notes += (_NO_CEILING,)
        # The evidence of a free G is often low in a sound study, since it pays for each parameter.
        if isinstance(result, Crossvalidation):
            warn(_NO_CEILING)
    return Comparison(
        notes=notes,
        table=table,
        log_bf=log_bf,
        lower_ceiling=lower,
        upper_ceiling=upper,
        null=null,
        ceiling=ceiling,
        criterion=result.criterion if isinstance(result, Scored) else "given scores",
    )
