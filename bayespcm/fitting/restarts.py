"""When a maximum may be only a local one, and where else to start.

The likelihood is concave wherever the model is near the data, so a good fit to many channels has
no rival. Rivals appear when signal, run effects and noise compete for variance that the model
cannot explain, when subjects with little signal pull a shared G apart, and when a prior favours
either one of two similar components.
"""

from collections.abc import Iterator

import numpy as np

from bayespcm.fitting.layout import Layout

_FEW_CHANNELS = 20
_POOR_FIT = 0.5  # nats per channel below the saturated model, beyond chance
_WEAK_SIGNAL = 5.0  # standard errors
_MOST_LEADERS = 8
# Factors on standard deviations.
_DOWN, _UP = 0.05, 10.0


def doubtful(layout: Layout, members: np.ndarray, loglik: np.ndarray) -> np.ndarray:
    """Flag the problems that deserve more starts, given log-likelihoods without constants."""
    subjects = layout.setting.subjects
    P = subjects.statistics.P[members]
    flags = (P < _FEW_CHANNELS) | (subjects.expected_loglik[members] - loglik > _POOR_FIT * P)
    if layout.balanced:
        flags |= (layout.signal_strength < _WEAK_SIGNAL * subjects.resolution)[members]
    rivals = layout.setting.priors is not None and layout.form.amplitudes.sum() > 1
    return flags.any(axis=1) | rivals


def other_starts(layout: Layout, members: np.ndarray, start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield variants of `start` in which one source of variance, or one subject, leads."""
    index = np.arange(len(layout.links))
    amplitudes, own = index[layout.signal][layout.form.amplitudes], index[layout.noise]
    stats = layout.setting.subjects.statistics
    spread = np.sqrt((np.einsum("sii->s", stats.B) + stats.rss) / (stats.P * stats.n))[members]
    for leader in own:
        values = _scaled(start, [*amplitudes, *own[:-1]], _DOWN)
        values[..., leader] = spread
        yield values
    yield _scaled(_scaled(start, amplitudes, _UP), own[:-1], _DOWN)
    if len(own) > 1:
        yield _scaled(_scaled(start, amplitudes, _DOWN), own[:-1], _UP)
    if 1 < len(amplitudes) == layout.form.terms.shape[1]:
        for leader in amplitudes[:_MOST_LEADERS]:
            yield _scaled(_scaled(start, amplitudes, _DOWN), [leader], 2 / _DOWN)
    if members.shape[1] > 1:
        strongest = np.argsort(-layout.signal_strength[members], axis=1)[:, :_MOST_LEADERS]
        for leaders in strongest.T:
            rows = np.arange(len(members))
            alone = layout.start(members[rows, leaders, None])
            values = _scaled(start, index[layout.scale], _DOWN)
            values[..., layout.signal] = alone[..., layout.signal]
            values[rows, leaders, layout.scale] = alone[:, 0, layout.scale]
            yield layout.with_typical_scale(values) if layout.balanced else values


def _scaled(values: np.ndarray, columns: np.ndarray | list, factor: float) -> np.ndarray:
    result = values.copy()
    result[..., np.array(columns, dtype=int)] *= factor
    return result
