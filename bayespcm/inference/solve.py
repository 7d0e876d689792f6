"""Maximising the likelihood or the posterior, from one start or from several.

The likelihood is concave in V wherever V is near the data, so a good fit of a convex model to many
channels has no rival. Rivals appear when signal, run effects and noise compete for variance that
the model cannot explain, when subjects with little signal pull a shared G apart, and when a prior
favours either one of two similar components.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.kernels import lanes, newton
from bayespcm.kernels.objective import GRADIENT, OBSERVED, VALUE, evaluate, evaluate_with
from bayespcm.kernels.problem import ERF, IDENTITY, LINEARISED, SINE, SINH, SQUARE, Problem, Slopes
from bayespcm.likelihood.repeats import Repeats
from bayespcm.support.messages import ConvergenceWarning, listed, warn

METHODS = ("auto", "newton", "cg")
# Beyond this many shared parameters a Newton step costs more than it saves.
_MOST_FOR_NEWTON = 300
# Nats that make no difference: between two maxima, or between a small variance and 0.
_NEGLIGIBLE = 1e-6
_STEP = 1e-7

Objective = Callable[[Problem, int, np.ndarray, int], Slopes]

_FEW_CHANNELS = 20
_POOR_FIT = 0.5  # nats per channel below the saturated model, beyond chance
_WEAK_SIGNAL = 5.0  # standard errors
_MOST_LEADERS, _SCATTERED = 8, 10
# Factors on standard deviations.
_DOWN, _UP = 0.05, 10.0


class Solution(NamedTuple):
    """The maxima of a batch of problems."""

    problem: Problem
    values: np.ndarray  # (n_problems, n_members, n_local)
    objective: np.ndarray  # (n_problems,), without constants
    loglik: np.ndarray  # (n_problems, n_members)
    converged: np.ndarray  # (n_problems,)
    iterations: np.ndarray  # (n_problems,)
    rivals: Sequence[tuple[np.ndarray, np.ndarray]] = ()  # objective and x after each other start


def solve(parameters: Parameterisation, method: str) -> Solution:
    """Fit each of the problems."""
    members = parameters.members
    if members.shape[1] > 1 and not parameters.balanced and not parameters.fits_shared:
        return _join(parameters.problem(), solve(parameters.apart(), method))
    exact = parameters.signal_block.closed_form()
    if exact is None:
        return maximise(parameters, parameters.start(), method)
    problem, values = parameters.problem(), np.column_stack([exact[0], np.sqrt(exact[1])])[members]
    ends = [evaluate(problem, b, x, GRADIENT) for b, x in enumerate(parameters.to_x(values))]
    objective = np.array([at.value for at in ends])
    loglik = objective[:, None] + parameters.subjects.statistics.constant[members]
    return Solution(problem, values, objective, loglik, np.isfinite(objective), 0 * members[:, 0])


def maximise(parameters: Parameterisation, start: np.ndarray, method: str) -> Solution:
    """Climb from the given values and, where the maximum is in doubt, from others too."""
    problem, objective = parameters.problem(), objective_of(parameters)
    best = climb(objective, problem, parameters.to_x(start), method)
    rivals = [(best.objective.copy(), best.x.copy())]
    others = restarts(parameters, start, parameters.from_x(best.x), best.loglik, best.converged)
    for rows, values in others if problem.n_shared <= _MOST_FOR_NEWTON else ():
        # Newton scouts faster, but a search that failed is repeated by the method that was chosen.
        again, scout = problem.take(rows), "newton" if best.converged[rows].all() else method
        found = climb(
            objective, again, np.where(again.held, best.x[rows], parameters.to_x(values)), scout
        )
        if parameters.priors is not None:
            rivals.append((best.objective.copy(), best.x.copy()))
            rivals[-1][0][rows] = np.where(found.converged, found.objective, -np.inf)
            rivals[-1][1][rows] = found.x
        margin = np.where(found.converged > best.converged[rows], -_NEGLIGIBLE, _NEGLIGIBLE)
        better = found.objective > best.objective[rows] + margin
        for kept, rival in zip(best, found, strict=True):
            kept[rows[better]] = rival[better]
    values = parameters.from_x(best.x)
    if parameters.priors is None:
        values = np.where(
            np.isnan(parameters.held), _on_boundary(parameters, problem, values), values
        )
    loglik = best.loglik + parameters.subjects.statistics.constant[problem.members]
    return Solution(
        problem, values, best.objective, loglik, best.converged, best.iterations, rivals
    )


class Optimum(NamedTuple):
    """Where one climb ended, per problem."""

    x: np.ndarray
    objective: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray


def climb(objective: Objective, problem: Problem, x: np.ndarray, method: str) -> Optimum:
    """Maximise each problem from its row of x, which is overwritten."""
    if method == "cg" or (method == "auto" and problem.n_shared > _MOST_FOR_NEWTON):
        # SciPy's optimisers take longer to import than most fits take to run.
        from bayespcm.kernels import conjugate

        search, limit = conjugate.conjugate_gradient, conjugate.MAX_ITERATIONS
    elif objective is evaluate:
        return _by_newton(problem, x)
    else:
        search, limit = newton.newton.python, newton.MAX_ITERATIONS
    ends, *flags = zip(
        *[search(objective, problem, b, row, limit) for b, row in enumerate(x)], strict=True
    )
    columns = [at.value for at in ends], [at.loglik for at in ends], *flags
    return Optimum(x, *map(np.array, columns))


def _by_newton(problem: Problem, x: np.ndarray) -> Optimum:
    """Climb side by side where that suits, and one at a time wherever it does not succeed."""
    if not lanes.suits(problem):
        return Optimum(x, *newton.newton_batch(problem, x, newton.MAX_ITERATIONS))
    value, loglik, steps, _ = lanes.side_by_side(problem, x, True).T.copy()
    found = Optimum(x, value, loglik[:, None], np.isfinite(value), np.nan_to_num(steps).astype(int))
    if len(rows := np.flatnonzero(~found.converged)):
        ends = x[rows]
        rest = ends, *newton.newton_batch(problem.take(rows), ends, newton.MAX_ITERATIONS)
        for whole, part in zip(found, rest, strict=True):
            whole[rows] = part
    return found


def laplace_masses(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return `newton.normal_mass` for each problem of the compiled objective, at its row of x."""
    found = np.full(len(x), np.nan)
    if lanes.suits(problem):
        value, _, _, log_det = lanes.side_by_side(problem, x, False).T
        found = value - log_det / 2
    if len(rows := np.flatnonzero(np.isnan(found))):
        found[rows] = newton.normal_masses(problem.take(rows), x[rows])
    return found


def n_parameters(parameters: Parameterisation, solution: Solution) -> np.ndarray:
    """Return how many parameters each problem took from the data."""
    return (
        solution.problem.n_free + parameters.signal_block.unfitted[solution.problem.members[:, 0]]
    )


def warn_unconverged(
    parameters: Parameterisation, converged: np.ndarray, what: str = "fit"
) -> None:
    """Warn of each model's subjects whose flag is false. Flags are per subject or per group."""
    if converged.all():
        return
    models, names = parameters.models, parameters.subjects.study.names
    flags = np.broadcast_to(converged.reshape(len(models), -1), (len(models), len(names)))
    for m in np.flatnonzero(~flags.all(axis=1)).tolist():
        failed = dict.fromkeys(names[s] for s in np.flatnonzero(~flags[m]))
        warn(
            f"Model {models[m].name!r}: the {what} did not converge for subject {listed(failed)}, "
            "so its score may be too low. Try the other optimiser ('newton' or 'cg'), or a model "
            "with fewer parameters.",
            ConvergenceWarning,
        )


def _join(problem: Problem, apart: Solution) -> Solution:
    """Put together subjects that share no fitted parameter, and so were solved one by one."""
    shape = problem.members.shape
    return Solution(
        problem,
        apart.values.reshape(*shape, -1),
        apart.objective.reshape(shape).sum(axis=1),
        apart.loglik.reshape(shape),
        apart.converged.reshape(shape).min(axis=1),
        apart.iterations.reshape(shape).max(axis=1),
    )


def _on_boundary(parameters: Parameterisation, problem: Problem, values: np.ndarray) -> np.ndarray:
    """Set to 0 the variances that an optimiser can only approach."""
    block, reach = parameters.signal_block, (problem.P * problem.n)[problem.members][..., None]
    amplitudes = np.square(values[..., parameters.signal]) * block.amplitudes
    effect = np.square(values) * reach
    if block.amplitudes.any():
        effect[..., parameters.scale] *= amplitudes.sum(axis=2, keepdims=True)
    weight = np.square(values[..., parameters.scale]).prod(axis=2, keepdims=True) * reach
    weight = np.where(block.private, weight, weight.sum(axis=1, keepdims=True))
    effect[..., parameters.signal] = np.where(block.amplitudes, amplitudes * weight, np.inf)
    reachable = (parameters.links == IDENTITY) | (parameters.links == SQUARE)
    return np.where(reachable & (effect < _NEGLIGIBLE), 0.0, values)


def objective_of(parameters: Parameterisation) -> Objective:
    """Return the compiled objective or, where terms must be renewed at each point, a wrapper."""
    if parameters.subjects.repeats:
        return OfRepeats(parameters.subjects.repeats)
    return partial(_linearised, parameters) if LINEARISED in parameters.links else evaluate


class OfRepeats:
    """The objective of a study in sets of features, whose terms are diagonal."""

    def __init__(self, repeats: Sequence[Repeats]) -> None:
        self._repeats, self.cost = repeats, repeats[0].cost

    def __call__(self, problem: Problem, b: int, x: np.ndarray, order: int) -> Slopes:
        """Evaluate problem `b` at x."""
        with np.errstate(all="ignore"):
            return evaluate_with(partial(self._of_subject, problem), problem, b, x, order)

    def _of_subject(
        self, problem: Problem, s: int, coefficients: np.ndarray, moving: np.ndarray, order: int
    ) -> tuple:
        own = self._repeats[s]
        linear = block_diag(np.einsum("tii->ti", problem.terms[s]) / own.sizes.clip(1e-300), 1)
        value, slope = own(variances := coefficients @ linear, order != VALUE)
        if order <= GRADIENT or not np.isfinite(value):
            return value, linear @ slope, None
        info = linear @ own.information(variances, slope, moving @ linear > 0) @ linear.T
        if order != OBSERVED:  # a step must lead uphill
            values, vectors = np.linalg.eigh(info)
            info = vectors * np.abs(values) @ vectors.T
        return value, linear @ slope, info


def _linearised(
    parameters: Parameterisation, problem: Problem, b: int, x: np.ndarray, order: int
) -> Slopes:
    """Write the terms at x into the problem, and let the compiled objective do the rest."""
    members = problem.members[b]
    problem.terms[members] = terms = _terms(parameters, members, x)
    at = evaluate(problem, b, x, max(order, GRADIENT))
    if order == OBSERVED and np.isfinite(at.value):
        _add_curvature(parameters, problem, b, x, at)
        problem.terms[members] = terms
    return at


def _terms(parameters: Parameterisation, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = parameters.from_x(x[None])[0]
    signal = parameters.signal_block.linearise(values[:, parameters.signal], members)
    signal *= parameters.gain[members, None, None, None]
    return np.hstack(
        [signal, parameters.noise_block.linearise(values[:, parameters.noise], members)]
    )


def _add_curvature(
    parameters: Parameterisation, problem: Problem, b: int, x: np.ndarray, at: Slopes
) -> None:
    """Add the second derivatives of the terms, which the compiled objective takes to be 0.

    Only the terms that hold derivatives are moved. Their coefficients are 0, so V stays as it is,
    and the change in the gradient is that curvature alone.
    """
    members, p = problem.members[b], problem.n_shared
    q, n_terms = len(problem.links) - p, problem.terms.shape[1]
    factors = problem.factors[:n_terms]
    slopes = np.flatnonzero(((problem.links[factors] == LINEARISED) & (factors >= 0)).any(axis=1))
    for k in np.flatnonzero(problem.links == LINEARISED):
        # Members are independent, so one move serves the same private parameter of them all.
        move = np.zeros(len(x))
        move[k if k < p else slice(k, None, q)] = _STEP
        move[problem.held[b]] = 0
        if move.any():
            problem.terms[np.ix_(members, slopes)] = _terms(parameters, members, x + move)[
                :, slopes
            ]
            bend = (evaluate(problem, b, x, GRADIENT).gradient - at.gradient) / _STEP
            at.private[:, :, k] -= bend[p:].reshape(len(members), q)
            if k < p:
                at.shared[:, k] -= bend[:p]


def restarts(
    parameters: Parameterisation,
    start: np.ndarray,
    found: np.ndarray,
    loglik: np.ndarray,
    converged: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows of the batch, with values to start them from again.

    `found` are the values that `start` led to; their `loglik` is without constants.
    """
    # With thousands of stimuli the data leave the maximum in no doubt, and a search is costly.
    restartable = parameters.signal_block.restartable and not parameters.subjects.repeats
    poor, rugged, thorough = np.array(_doubts(parameters, loglik)) & restartable
    thorough |= ~converged
    if len(rows := np.flatnonzero(thorough)):
        for values in _other_starts(parameters.take(rows), start[rows]):
            yield rows, values
    if len(rows := np.flatnonzero(poor & ~thorough)):
        # Only signal and noise compete here, so try whichever did not win.
        noisy, strong = _sources(parameters.take(rows), start[rows])
        signal = np.square(found[rows, :, : parameters.noise.start])
        fitted = signal[..., parameters.signal].sum(axis=2) * signal[..., parameters.scale].prod(
            axis=2
        )
        inflated = fitted > 2 * parameters.signal_strength[parameters.members[rows]]
        yield rows, np.where(inflated[..., None], noisy, strong)
    if len(rows := np.flatnonzero(poor | rugged)):
        yield from _covering(parameters, start, rows)
    if len(rows := np.flatnonzero(rugged)):
        for values in _scattered(parameters.take(rows), start[rows]):
            yield rows, values


def _doubts(parameters: Parameterisation, loglik: np.ndarray) -> tuple[np.ndarray, ...]:
    """Flag the problems that fit poorly, that may have many maxima, and that may have a rival."""
    subjects, members, block = parameters.subjects, parameters.members, parameters.signal_block
    P = subjects.statistics.P[members]
    poor = (subjects.expected_loglik[members] - loglik > _POOR_FIT * P).any(axis=1)
    weak = (
        parameters.balanced
        & (parameters.signal_strength < _WEAK_SIGNAL * subjects.resolution)[members]
    )
    by_prior = parameters.priors is not None and block.amplitudes.sum() > 1
    rivals = not block.convex or by_prior
    simple = members.shape[1] == 1 and subjects.has_plain_noise and not block.loadings.shape[2]
    rugged = (P < _FEW_CHANNELS).any(axis=1) | (poor & (rivals or not simple))
    thorough = not block.convex or (by_prior and not parameters.for_sampling)
    return poor, rugged, rugged | weak.any(axis=1) | thorough


def _covering(
    parameters: Parameterisation, start: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield starts so strong that even the model's faintest directions can explain the data."""
    sized = np.flatnonzero(parameters.signal_block.amplitudes)
    if not (count := parameters.signal_block.terms.shape[1] and len(sized)):
        return
    members, stats = parameters.members[rows], parameters.subjects.statistics
    weights = np.square(
        start[rows][..., sized] * start[rows, :, parameters.scale].prod(2, keepdims=True)
    )
    values, vectors = np.linalg.eigh(
        np.einsum("bmh,bmhij->bmij", weights, parameters.signal_block.terms[members, :count])
    )
    seen = ((stats.B[members] @ vectors) * vectors).sum(axis=2) / stats.P[members, None]
    ratios = seen / np.where(values > 1e-11 * values[..., -1:], values, np.inf)
    factor = np.sqrt(ratios.mean(axis=2).max(axis=1, initial=0))
    for power in (1.0, 0.6):
        if (far := factor**power > 2 * _UP).any():
            chosen = rows[far]
            yield (
                chosen,
                _scaled(parameters.take(chosen), start[chosen], factor[far] ** power, _DOWN),
            )


def _scattered(parameters: Parameterisation, start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield starts at random, the same for every problem so that none depends on the others."""
    rng, convex = np.random.default_rng(0), parameters.signal_block.convex
    signed = (parameters.links == IDENTITY) | (parameters.links == SINH)
    bounded = (parameters.links == SINE) | (parameters.links == ERF)
    signed[parameters.noise.start :] = signed[parameters.scale] = False
    length = np.linalg.norm(start * signed, axis=2, keepdims=True) / max(signed.sum(), 1) ** 0.5
    for k in range(_SCATTERED if convex else 6 * _SCATTERED):
        values = start * rng.lognormal(0, 1.5, start.shape[1:])
        if not convex and k % 3:
            values = np.where(signed, length * rng.normal(size=len(signed)), values)
        values = np.where(bounded, rng.uniform(-0.9, 0.9, len(bounded)), values)
        values = np.where(parameters.shared, values[:, :1], values)
        values = _scaled(parameters, values, rng.lognormal(0, 3), 1.0)
        values = parameters.holding(values)
        yield (
            parameters.with_typical_scale(values, parameters.members)
            if parameters.balanced
            else values
        )


def _scaled(
    parameters: Parameterisation, start: np.ndarray, signal: Any, others: float
) -> np.ndarray:
    """Multiply the root of G by one factor, or one per problem, and the optional variances' too."""
    values, factor = start.copy(), np.broadcast_to(signal, len(start))[:, None, None]
    if parameters.scaled and not parameters.balanced:
        values[..., parameters.scale] *= factor
    else:
        values[..., parameters.signal] = parameters.signal_block.rescaled(
            start[..., parameters.signal], factor, parameters.members
        )
    values[..., [parameters.noise.start + k for k in parameters.noise_block.optional]] *= others
    return values


def _other_starts(parameters: Parameterisation, start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield variants of `start` in which one source of variance, or one subject, leads."""
    yield from _sources(parameters, start)
    if np.isnan(parameters.held[..., parameters.signal]).any():
        for signal in parameters.signal_block.other_starts(start[..., parameters.signal]):
            yield np.concatenate([signal, start[..., parameters.signal.stop :]], axis=2)
    if parameters.members.shape[1] > 1 and parameters.scaled:
        yield from _subjects(parameters, start)


def _sources(parameters: Parameterisation, start: np.ndarray) -> Iterator[np.ndarray]:
    block, stats = parameters.noise_block, parameters.subjects.statistics
    optional, level = (
        [parameters.noise.start + k for k in ks] for ks in (block.optional, block.level)
    )
    total = np.sqrt((np.einsum("sii->s", stats.B).clip(0) + stats.rss) / (stats.P * stats.n))
    scaled = partial(_scaled, parameters, start)
    for leaders in [*([k] for k in optional[:_MOST_LEADERS]), level]:
        values = scaled(_DOWN, _DOWN)
        values[..., leaders] = total[parameters.members, None]
        yield values
    yield scaled(_UP, _DOWN)
    if optional:
        yield scaled(_DOWN, _UP)
        # Signal and run effects may also explain together what neither can alone.
        values = scaled(_UP, 1.0)
        values[..., optional] = _UP * total[parameters.members, None]
        yield values


def _subjects(parameters: Parameterisation, start: np.ndarray) -> Iterator[np.ndarray]:
    rows = np.arange(len(start))
    for leaders in np.argsort(-parameters.signal_strength[parameters.members], axis=1).T[
        :_MOST_LEADERS
    ]:
        alone = parameters.take((rows, leaders, None)).start()
        values = start.copy()
        values[..., parameters.scale] *= _DOWN
        values[..., parameters.signal] = alone[..., parameters.signal]
        values[rows, leaders, parameters.scale] = alone[:, 0, parameters.scale]
        yield (
            parameters.with_typical_scale(values, parameters.members)
            if parameters.balanced
            else values
        )
