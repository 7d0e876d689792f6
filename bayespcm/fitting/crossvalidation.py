"""Cross-validation over subjects or runs."""

from dataclasses import dataclass

import pandas as pd

from bayespcm.data.study import Data
from bayespcm.fitting.over_runs import FOLDS, score_over_runs
from bayespcm.fitting.over_subjects import score_over_subjects
from bayespcm.fitting.results import Scored, Tables, free_models
from bayespcm.fitting.solve import METHODS
from bayespcm.fitting.subjects import Subjects
from bayespcm.messages import check_choice
from bayespcm.models.base import Models, as_models, study_for
from bayespcm.threads import one_blas_thread


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Crossvalidation(Scored):
    """Crossvalidated scores. Tables are subject by model.

    Attributes
    ----------
    loglik : DataFrame
        Over subjects, the log-likelihood of each under the G of the others. Over runs, the log
        density of the held-out runs given the training runs, summed over folds.
    r2, r : DataFrame or None
        Over runs, how well the training patterns predict the held-out data, once fixed effects
        are removed from both: the share of the sum of squares explained, and the cosine.
    max_loglik : DataFrame
        The same score as `loglik`, but with parameters fitted to all the data.
    converged : DataFrame
    effective_channels : Series
    over, folds : str
    temper : bool
    """

    loglik: pd.DataFrame
    r2: pd.DataFrame | None = None
    r: pd.DataFrame | None = None
    over: str
    folds: str

    @property
    def scores(self) -> pd.DataFrame:
        """The same table as `loglik`."""
        return self.loglik

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{'tempered ' if self.temper else ''}log-likelihood crossvalidated over {self.over}"


@one_blas_thread()
def crossvalidate(
    data: Data,
    models: Models,
    *,
    over: str = "subjects",
    folds: str = "leave_one_out",
    method: str = "auto",
    run_effect: str = "fixed",
    noise_model: str = "auto",
    temper: bool = False,
) -> Crossvalidation:
    """Score models on data that their parameters were not fitted to.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
    models : model or sequence of models
    over : {"subjects", "runs"}
        "subjects" fits a shared G to all but one, and then that subject's own scale, noise and
        per-subject parameters. A fixed model so scores as in an individual fit. "runs" works
        within each subject, and fits nothing to the held-out runs.
    folds : {"leave_one_out", "leave_two_out", "odd_even"}
        Over runs, which to hold out together: each alone, neighbouring pairs, or every other one,
        in the order of their sorted labels.
    method, run_effect, noise_model, temper
        As in `fit`.

    Returns
    -------
    Crossvalidation
    """
    check_choice("over", over, ("subjects", "runs"))
    check_choice("folds", folds, FOLDS if over == "runs" else ("leave_one_out",))
    check_choice("method", method, METHODS)
    chosen = as_models(models)
    subjects = Subjects.of(study_for(data, chosen), run_effect, noise_model, temper)
    if over == "runs":
        found = score_over_runs(subjects, chosen, folds, method)
    else:
        found = score_over_subjects(subjects, chosen, method)
    table = Tables(subjects.study.index, [model.name for model in chosen])
    return Crossvalidation(
        **{name: table(columns) for name, columns in found.items()},
        effective_channels=subjects.channels,
        free_models=free_models(chosen),
        run_effect=run_effect,
        noise_model=subjects.noise_model,
        condition_noise=subjects.condition_noise,
        over=over,
        folds=folds,
        temper=temper,
    )
