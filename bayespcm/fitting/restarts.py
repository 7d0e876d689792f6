"""When a maximum may be only a local one, and where else to start.

The likelihood is concave in V wherever V is near the data, so a good fit of a convex model to many
channels has no rival. Rivals appear when signal, run effects and noise compete for variance that
the model cannot explain, when subjects with little signal pull a shared G apart, and when a prior
favours either one of two similar components.
"""

from collections.abc import Iterator

import numpy as np

from bayespcm.fitting.forms.nonlinear import NonlinearForm
from bayespcm.fitting.layout import Batch, Layout

_FEW_CHANNELS = 20
_POOR_FIT = 0.5  # nats per channel below the saturated model, beyond chance
_WEAK_SIGNAL = 5.0  # standard errors
_MOST_LEADERS = 8
# Factors on standard deviations.
_DOWN, _UP = 0.05, 10.0


def restarts(
    layout: Layout,
    batch: Batch,
    start: np.ndarray,
    found: np.ndarray,
    loglik: np.ndarray,
    converged: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows of the batch, with values to start them from again.

    `found` are the values that `start` led to; their `loglik` is without constants.
    """
    poor, thorough = _doubts(layout, batch, loglik)
    thorough |= ~converged
    if len(rows := np.flatnonzero(thorough)):
        for values in _other_starts(layout, batch.take(rows), start[rows]):
            yield rows, values
    if len(rows := np.flatnonzero(poor & ~thorough)):
        # Only signal and noise compete here, so try whichever did not win.
        noisy, strong = _sources(layout, batch.take(rows), start[rows])
        signal = np.square(found[rows, :, : layout.noise.start])
        fitted = signal[..., layout.signal].sum(axis=2) * signal[..., layout.scale].prod(axis=2)
        inflated = fitted > 2 * layout.signal_strength[batch.members[rows]]
        yield rows, np.where(inflated[..., None], noisy, strong)


def _doubts(layout: Layout, batch: Batch, loglik: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flag the problems that fit poorly, and those that deserve every other start."""
    subjects, members, form = layout.setting.subjects, batch.members, layout.form
    if isinstance(form, NonlinearForm):
        # Only the user knows where else the function makes sense, and each climb is slow.
        return np.zeros(len(members), dtype=bool), np.zeros(len(members), dtype=bool)
    P = subjects.statistics.P[members]
    poor = (subjects.expected_loglik[members] - loglik > _POOR_FIT * P).any(axis=1)
    weak = P < _FEW_CHANNELS
    if batch.balanced:
        weak |= (layout.signal_strength < _WEAK_SIGNAL * subjects.resolution)[members]
    rivals = not form.convex or (layout.setting.priors is not None and form.amplitudes.sum() > 1)
    simple = members.shape[1] == 1 and subjects.has_plain_noise and not form.loadings.shape[2]
    return poor, weak.any(axis=1) | (poor & (not simple)) | rivals


def _other_starts(layout: Layout, batch: Batch, start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield variants of `start` in which one source of variance, or one subject, leads."""
    yield from _sources(layout, batch, start)
    if np.isnan(batch.held[..., layout.signal]).any():
        for signal in layout.form.other_starts(start[..., layout.signal]):
            yield np.concatenate([signal, start[..., layout.signal.stop :]], axis=2)
    if batch.members.shape[1] > 1 and layout.scaled:
        yield from _subjects(layout, batch, start)


def _sources(layout: Layout, batch: Batch, start: np.ndarray) -> Iterator[np.ndarray]:
    block, stats = layout.noise_block, layout.setting.subjects.statistics
    optional, level = ([layout.noise.start + k for k in ks] for ks in (block.optional, block.level))
    total = np.sqrt((np.einsum("sii->s", stats.B) + stats.rss) / (stats.P * stats.n))

    def scaled(signal: float, others: float) -> np.ndarray:
        values, factor = start.copy(), np.full((len(start), 1, 1), signal)
        if layout.scaled and not batch.balanced:
            values[..., layout.scale] *= signal
        else:
            values[..., layout.signal] = layout.form.rescaled(
                start[..., layout.signal], factor, batch.members
            )
        values[..., optional] *= others
        return values

    for leaders in [*([k] for k in optional[:_MOST_LEADERS]), level]:
        values = scaled(_DOWN, _DOWN)
        values[..., leaders] = total[batch.members, None]
        yield values
    yield scaled(_UP, _DOWN)
    if optional:
        yield scaled(_DOWN, _UP)


def _subjects(layout: Layout, batch: Batch, start: np.ndarray) -> Iterator[np.ndarray]:
    rows = np.arange(len(start))
    for leaders in np.argsort(-layout.signal_strength[batch.members], axis=1).T[:_MOST_LEADERS]:
        one = (rows, leaders, None)
        alone = layout.start(Batch(batch.members[one], batch.held[one], batch.balanced))
        values = start.copy()
        values[..., layout.scale] *= _DOWN
        values[..., layout.signal] = alone[..., layout.signal]
        values[rows, leaders, layout.scale] = alone[:, 0, layout.scale]
        yield layout.with_typical_scale(values, batch.members) if batch.balanced else values
