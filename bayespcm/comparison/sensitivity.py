"""How Bayes factors depend on the width of the priors."""

from collections.abc import Sequence

import pandas as pd

from bayespcm.bayes.evidence import evidence
from bayespcm.comparison.bayes_factors import compare
from bayespcm.data.study import Data, Study
from bayespcm.messages import one_call
from bayespcm.models.base import Models, as_models
from bayespcm.models.priors import Priors, check_priors


@one_call()
def prior_sensitivity(
    data: Data,
    models: Models,
    *,
    null: str,
    factors: Sequence[float] = (0.5, 1.0, 2.0),
    priors: Priors | None = None,
    **options: object,
) -> pd.DataFrame:
    """Repeat a comparison by evidence with the priors on G narrowed and widened.

    Parameters
    ----------
    data, models, priors, **options
        As in `evidence`.
    null : str
    factors : sequence of float
        What to multiply the sigmas by; see ``Priors.widened``.

    Returns
    -------
    DataFrame
        Model by factor: the mean log Bayes factor against `null`.
    """
    study, chosen = Study.of(data), as_models(models)
    base, columns = check_priors(priors, chosen), {}
    for factor in factors:
        result = evidence(study, chosen, priors=base.widened(factor), **options)  # type: ignore[arg-type]
        columns[factor] = compare(result, null=null).table["mean_log_bf"]
    return pd.DataFrame(columns).rename_axis(columns="factor")
