"""When a maximum may be only a local one, and where else to start.

The likelihood is concave in V wherever V is near the data, so a good fit of a convex model to many
channels has no rival. Rivals appear when signal, run effects and noise compete for variance that
the model cannot explain, when subjects with little signal pull a shared G apart, and when a prior
favours either one of two similar components.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bayespcm.fitting.layout import Batch, Layout
from bayespcm.fitting.solvers.problem import ERF, IDENTITY, SINE, SINH

_FEW_CHANNELS = 20
_POOR_FIT = 0.5  # nats per channel below the saturated model, beyond chance
_WEAK_SIGNAL = 5.0  # standard errors
_MOST_LEADERS, _SCATTERED = 8, 10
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
    poor, rugged, thorough = np.array(_doubts(layout, batch, loglik)) & layout.form.restartable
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
    if len(rows := np.flatnonzero(poor | rugged)):
        yield from _covering(layout, batch, start, rows)
    if len(rows := np.flatnonzero(rugged)):
        for values in _scattered(layout, batch.take(rows), start[rows]):
            yield rows, values


def _doubts(layout: Layout, batch: Batch, loglik: np.ndarray) -> tuple[np.ndarray, ...]:
    """Flag the problems that fit poorly, that may have many maxima, and that may have a rival."""
    subjects, members, form = layout.setting.subjects, batch.members, layout.form
    P = subjects.statistics.P[members]
    poor = (subjects.expected_loglik[members] - loglik > _POOR_FIT * P).any(axis=1)
    weak = batch.balanced & (layout.signal_strength < _WEAK_SIGNAL * subjects.resolution)[members]
    by_prior = layout.setting.priors is not None and form.amplitudes.sum() > 1
    rivals = not form.convex or by_prior
    simple = members.shape[1] == 1 and subjects.has_plain_noise and not form.loadings.shape[2]
    rugged = (P < _FEW_CHANNELS).any(axis=1) | (poor & (rivals or not simple))
    thorough = not form.convex or (by_prior and not layout.setting.for_sampling)
    return poor, rugged, rugged | weak.any(axis=1) | thorough


def _covering(
    layout: Layout, batch: Batch, start: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield starts so strong that even the model's faintest directions can explain the data."""
    count = layout.form.terms.shape[1] and int(layout.form.amplitudes.sum())
    if not count:
        return
    members, stats = batch.members[rows], layout.setting.subjects.statistics
    weights = np.square(
        start[rows, :, :count] * start[rows, :, layout.scale].prod(2, keepdims=True)
    )
    values, vectors = np.linalg.eigh(
        np.einsum("bmh,bmhij->bmij", weights, layout.form.terms[members, :count])
    )
    seen = ((stats.B[members] @ vectors) * vectors).sum(axis=2) / stats.P[members, None]
    ratios = seen / np.where(values > 1e-11 * values[..., -1:], values, np.inf)
    factor = np.sqrt(ratios.mean(axis=2).max(axis=1, initial=0))
    for power in (1.0, 0.6):
        if (far := factor**power > 2 * _UP).any():
            chosen = rows[far]
            yield (
                chosen,
                _scaled(layout, batch.take(chosen), start[chosen], factor[far] ** power, _DOWN),
            )


def _scattered(layout: Layout, batch: Batch, start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield starts at random, the same for every problem so that none depends on the others."""
    rng, convex = np.random.default_rng(0), layout.form.convex
    signed = (layout.links == IDENTITY) | (layout.links == SINH)
    bounded = (layout.links == SINE) | (layout.links == ERF)
    signed[layout.noise.start :] = signed[layout.scale] = False
    length = np.linalg.norm(start * signed, axis=2, keepdims=True) / max(signed.sum(), 1) ** 0.5
    for k in range(_SCATTERED if convex else 6 * _SCATTERED):
        values = start * rng.lognormal(0, 1.5, start.shape[1:])
        if not convex and k % 3:
            values = np.where(signed, length * rng.normal(size=len(signed)), values)
        values = np.where(bounded, rng.uniform(-0.9, 0.9, len(bounded)), values)
        values = np.where(layout.shared, values[:, :1], values)
        values = _scaled(layout, batch, values, rng.lognormal(0, 3), 1.0)
        values = np.where(np.isnan(batch.held), values, batch.held)
        yield layout.with_typical_scale(values, batch.members) if batch.balanced else values


def _scaled(
    layout: Layout, batch: Batch, start: np.ndarray, signal: Any, others: float
) -> np.ndarray:
    """Multiply the root of G by one factor, or one per problem, and the optional variances' too."""
    values, factor = start.copy(), np.broadcast_to(signal, len(start))[:, None, None]
    if layout.scaled and not batch.balanced:
        values[..., layout.scale] *= factor
    else:
        values[..., layout.signal] = layout.form.rescaled(
            start[..., layout.signal], factor, batch.members
        )
    values[..., [layout.noise.start + k for k in layout.noise_block.optional]] *= others
    return values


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
    total = np.sqrt((np.einsum("sii->s", stats.B).clip(0) + stats.rss) / (stats.P * stats.n))
    scaled = partial(_scaled, layout, batch, start)
    for leaders in [*([k] for k in optional[:_MOST_LEADERS]), level]:
        values = scaled(_DOWN, _DOWN)
        values[..., leaders] = total[batch.members, None]
        yield values
    yield scaled(_UP, _DOWN)
    if optional:
        yield scaled(_DOWN, _UP)
        # Signal and run effects may also explain together what neither can alone.
        values = scaled(_UP, 1.0)
        values[..., optional] = _UP * total[batch.members, None]
        yield values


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
