"""Cross-validation over subjects or runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespcm.data.pairing import warn_of_sessions
from bayespcm.data.study import Data
from bayespcm.fitting.batches import layout_of, per_model
from bayespcm.fitting.checks import scored_fields
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.over_runs import FOLDS, score_over_runs
from bayespcm.fitting.results import Scored, Tables
from bayespcm.fitting.solve import METHODS, Solution, maximise, solve, warn_unconverged
from bayespcm.fitting.subjects import Subjects
from bayespcm.messages import check_choice
from bayespcm.models.base import Model, Models, as_models, picked_for, study_for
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
        Whether each fit reached a maximum.
    effective_channels : Series
        The number of channels that each subject counted for.
    over, folds, temper
        The options of the call.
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
        One dataset per subject.
    models : model or sequence of models
        The hypotheses about G, such as `Fixed` or `Component` models, or a `Family`.
    over : {"subjects", "runs"}
        "subjects" fits a shared G to all but one, and then that subject's own scale, noise and
        per-subject parameters. A fixed model so scores as in an individual fit. "runs" works
        within each subject, and fits nothing to the held-out runs.
    folds : {"leave_one_out", "leave_two_out", "odd_even"}
        Over runs, which to hold out together: each alone, neighbouring pairs, or every other one,
        in the order of their sorted labels.
    method : {"auto", "newton", "cg"}
        The optimiser: Newton-Raphson or conjugate gradient. "auto" chooses by the model's size.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.

    Returns
    -------
    Crossvalidation
        With the held-out log-likelihoods as ``.loglik``, subject by model. `compare` takes it.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("null", np.eye(3)), bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
    >>> data = bp.simulate(models[1], [0.3], **design, n_subjects=2, seed=0)
    >>> bp.crossvalidate(data, models, over="runs")
    Crossvalidation: log-likelihood crossvalidated over runs, run effect fixed, constant noise
    Scores relative to 'null':
    model      null  pair
    subject
    subject_1  0.00 34.19
    subject_2  0.00 35.51
    """
    check_choice("over", over, ("subjects", "runs"))
    check_choice("folds", folds, FOLDS if over == "runs" else ("leave_one_out",))
    check_choice("method", method, METHODS)
    chosen = as_models(models)
    given = picked_for(data, chosen)
    subjects = Subjects.of(study_for(given, chosen), run_effect, noise_model, temper)
    if over == "runs":
        found = score_over_runs(subjects, chosen, folds, method)
    else:
        found = score_over_subjects(subjects, chosen, method)
    table = Tables(subjects.study.index, [model.name for model in chosen])
    return Crossvalidation(
        **{name: table(columns) for name, columns in found.items()},
        **scored_fields(given, subjects, chosen),
        over=over,
        folds=folds,
        temper=temper,
    )


def score_over_subjects(subjects: Subjects, models: Sequence[Model], method: str) -> dict:
    """Return ``loglik``, ``max_loglik`` and ``converged``, each as one array per model."""
    if len(subjects) < 2:
        raise ValueError(
            "Cross-validation over subjects needs at least two. For a single subject, "
            "choose over='runs', or compare models by their evidence."
        )
    warn_of_sessions(subjects.study.names, "Cross-validation over subjects")
    setting = Setting(subjects, pooled=True, priors=None)
    found = per_model(models, True, lambda together: _leave_one_out(together, setting, method))
    return dict(zip(("loglik", "max_loglik", "converged"), zip(*found, strict=True), strict=True))


def _leave_one_out(
    together: Sequence[Model], setting: Setting, method: str
) -> list[tuple[np.ndarray, ...]]:
    layout, size = layout_of(together, setting), len(setting.subjects)
    held_out = layout.form.held_out()
    tested = group = solve(layout, method)
    converged = np.repeat(group.converged, size)
    if held_out is not layout.form:
        tested = solve(Layout(held_out), method)
        converged &= tested.converged
    elif np.isnan(layout.held[:, layout.shared]).any():
        # Folds start afresh: the group fit has seen the held-out subject, and would pass that on
        # wherever the training data leave a parameter undetermined.
        others = np.nonzero(~np.eye(size, dtype=bool))[1].reshape(size, size - 1)
        trained = solve(layout, method, layout.batch(others))
        tested = _test(layout, trained, method)
        converged &= trained.converged & tested.converged
    warn_unconverged(layout, together, converged, "cross-validation")
    columns = tested.loglik, group.loglik, converged
    return list(zip(*[column.reshape(-1, size) for column in columns], strict=True))


def _test(layout: Layout, trained: Solution, method: str) -> Solution:
    """Fit what is each subject's own, given the shared parameters of the matching fold."""
    subjects = layout.setting.subjects
    batch = layout.batch(np.arange(len(subjects))[:, None])._replace(balanced=False)
    values = layout.start(batch)
    if layout.scaled:
        strength = np.maximum(layout.signal_strength, subjects.resolution)
        learnt = np.square(trained.values[..., layout.scale.start]).sum(axis=1)
        ratio = np.where(learnt > 0, learnt, 1) / strength[trained.problem.members].sum(axis=1)
        scale = np.sqrt(ratio[:, None] * strength[batch.members])[..., None]
        values = layout.with_scale(values, scale, batch.members)
    batch.held[..., layout.shared] = trained.values[:, :1, layout.shared]
    return maximise(layout, batch, np.where(np.isnan(batch.held), values, batch.held), method)
