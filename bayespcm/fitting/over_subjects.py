"""Scoring each subject under the G of the others."""

from collections.abc import Sequence

import numpy as np

from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.forms.free import DirectForm
from bayespcm.fitting.jobs import Job, per_model
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.solve import Solution, maximise, solve, warn_unconverged
from bayespcm.fitting.subjects import Subjects
from bayespcm.models.base import Model
from bayespcm.models.free import Free


def score_over_subjects(subjects: Subjects, models: Sequence[Model], method: str) -> dict:
    """Return ``loglik``, ``max_loglik`` and ``converged``, each as one array per model."""
    if len(subjects) < 2:
        raise ValueError(
            "Cross-validation over subjects needs at least two. For a single subject, "
            "choose over='runs', or compare models by their evidence."
        )
    setting = Setting(subjects, pooled=True, priors=None)
    found = per_model(models, True, lambda job: _leave_one_out(job, setting, method))
    return dict(zip(("loglik", "max_loglik", "converged"), zip(*found, strict=True), strict=True))


def _leave_one_out(job: Job, setting: Setting, method: str) -> list[tuple[np.ndarray, ...]]:
    layout, size, first = job.layout(setting), len(setting.subjects), job.models[0]
    layout.form.check_transfers()
    tested = group = solve(layout, method)
    converged = np.repeat(group.converged, size)
    if isinstance(first, Free) and first.direct:
        tested = solve(Layout(DirectForm(first, setting, leave_out=True)), method)
        converged &= tested.converged
    elif np.isnan(layout.held[:, layout.shared]).any():
        # Folds start afresh: the group fit has seen the held-out subject, and would pass that on
        # wherever the training data leave a parameter undetermined.
        others = np.nonzero(~np.eye(size, dtype=bool))[1].reshape(size, size - 1)
        trained = solve(layout, method, layout.batch(others))
        tested = _test(layout, trained, method)
        converged &= trained.converged & tested.converged
    warn_unconverged(layout, job.models, converged, "cross-validation")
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
