"""Cross-validation over subjects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespcm.data.study import Data
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.results import Scored, Tables
from bayespcm.fitting.solve import METHODS, Solution, maximise, solve, warn_unconverged
from bayespcm.fitting.subjects import Subjects
from bayespcm.likelihood.compiling import one_blas_thread
from bayespcm.messages import check_choice
from bayespcm.models.base import Models, as_models


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Crossvalidation(Scored):
    """Crossvalidated scores. Tables are subject by model.

    Attributes
    ----------
    loglik : DataFrame
        The log-likelihood of each subject under the G of the others.
    max_loglik : DataFrame
        The log-likelihood of each subject in the group fit to all.
    converged : DataFrame
    effective_channels : Series
        The number of channels that each subject counted for.
    over : str
    temper : bool
    """

    loglik: pd.DataFrame
    over: str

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
    method: str = "auto",
    run_effect: str = "fixed",
    temper: bool = False,
) -> Crossvalidation:
    """Score each subject under the G that was fitted to all the others.

    The subject's own scale, noise and run variance are then fitted with that G held fixed. A
    fixed model has nothing else to learn, and so scores as in an individual fit.

    Parameters
    ----------
    data : sequence of Dataset
    models : model or sequence of models
    over : {"subjects"}
    method, run_effect, temper
        As in `fit`.

    Returns
    -------
    Crossvalidation
    """
    check_choice("over", over, ("subjects",))
    check_choice("method", method, METHODS)
    chosen = as_models(models)
    subjects = Subjects.of(data, run_effect, temper)
    if len(subjects) < 2:
        raise ValueError(
            "Cross-validation over subjects needs at least two. "
            "For a single subject, compare models by their evidence."
        )
    setting = Setting(subjects, pooled=True, priors=None)
    found = [_leave_one_out(Layout(model, setting), method) for model in chosen]
    table = Tables(subjects.study.index, chosen)
    loglik, max_loglik, converged = (table(column) for column in zip(*found, strict=True))
    return Crossvalidation(
        loglik=loglik,
        max_loglik=max_loglik,
        converged=converged,
        effective_channels=subjects.channels,
        free_models=table.free_models,
        run_effect=run_effect,
        over=over,
        temper=temper,
    )


def _leave_one_out(layout: Layout, method: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each subject's held-out score, score in the group fit, and convergence flag."""
    size = len(layout.setting.subjects)
    layout.form.check_transfers()
    tested = group = solve(layout, method)
    converged = np.repeat(group.converged, size)
    if np.isnan(layout.held[:, layout.signal]).any():
        # Folds start afresh: the group fit has seen the held-out subject, and would pass that on
        # wherever the training data leave a parameter undetermined.
        others = np.nonzero(~np.eye(size, dtype=bool))[1].reshape(size, size - 1)
        trained = solve(layout, method, np.ascontiguousarray(others))
        tested = _test(layout, trained, method)
        converged &= trained.converged & tested.converged
    warn_unconverged(layout, converged, "cross-validation")
    return tested.loglik, group.loglik, converged


def _test(layout: Layout, trained: Solution, method: str) -> Solution:
    """Fit what is each subject's own, given the G of the matching fold."""
    alone = np.arange(len(trained.values))[:, None]
    values, shared = layout.start(alone), trained.values[:, :1, layout.signal]
    amplitudes = layout.form.amplitudes
    own = np.linalg.norm(values[..., layout.signal] * amplitudes, axis=2, keepdims=True)
    learnt = np.linalg.norm(shared * amplitudes, axis=2, keepdims=True)
    gain = np.divide(own, learnt, out=np.zeros_like(own), where=learnt > 0)
    values[..., layout.signal] = shared * np.where(amplitudes, gain, 1.0)
    held = ~np.isnan(layout.held[alone])
    held[..., layout.signal] = True
    return maximise(layout, layout.problem(alone, held, balanced=False), values, method)
