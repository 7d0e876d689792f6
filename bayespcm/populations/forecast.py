"""The weights that the people of a future study would get, as a pilot or a guess predicts them.

A person's estimate is a true value plus an error. More runs shrink the error, but not the spread of
the true values. So the error's covariance is worked out from the pilot's noise, and what is left of
the variance over its people is that spread. Each simulated study draws its own mean and spread from
their posterior, so a small pilot promises less certainty than a large one.
"""

from collections.abc import Iterator

import numpy as np

from bayespcm.data.effective_channels import count_channels
from bayespcm.data.second_moment import Estimator
from bayespcm.populations.answers import Answers
from bayespcm.populations.people import person_means, person_weights, plain_means
from bayespcm.populations.questions import Measured, Measures, Quantity, Questions, of_r, of_weights
from bayespcm.populations.shuffles import Shuffles, shuffled_p
from bayespcm.populations.verdicts import PRESENT
from bayespcm.populations.weights import SubjectWeights, readouts, stacked, tested_scale

STUDIES = 1000
# Weights that vary by more than this multiple of their mean are taken as normal, not log-normal.
_MOST_SKEWED = 1.5


class Forecast:
    """Simulated studies, each of up to `most` people. `pool` holds a guess at people's true G.

    The weights of all models stand side by side, after that of the signal. Each is relative to the
    person's total second moment, as it is tested.

    Attributes
    ----------
    log_bf : (n_weights,) array
        The pilot's evidence that each mean is above 0.
    spread : float
        A typical standard deviation of the log weights over people.
    noise, channels : float
        The variance of the noise in one run's pattern of a condition, and the effective channels.
    """

    def __init__(
        self, asked: Questions, measured: Measured, most: int, pool: np.ndarray | None = None
    ) -> None:
        self._asked, self._moments = asked, (moments := measured.moments)
        self._pilot = {name: own.weights(moments) for name, own in asked.regressors.items()}
        ends = np.cumsum([len(each.labels) for each in self._pilot.values()])
        self._places = dict(zip(self._pilot, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        L = np.hstack(
            [readouts(r.components, moments.among(r.kept)) for r in asked.regressors.values()]
        )
        self._unknown, L = np.isnan(L).any(axis=(2, 3)).all(axis=0), np.nan_to_num(L)
        total, votes, rng = moments.total[:, 0], person_weights(asked.people), asked.rng
        G = moments.G[:, 0] / total[:, None, None]
        own = np.hstack([each.values[:, 0] for each in self._pilot.values()]) / total[:, None]
        relative = np.ones(len(total))
        if pool is not None:
            noise = votes @ (total * (1 - own[:, 0]))
            guessed = np.tensordot(pool, np.tensordot(votes, L, 1), ((1, 2), (1, 2)))
            totals = noise + guessed[:, :1]
            G = np.broadcast_to((pool / totals[..., None]).mean(axis=0), G.shape)
            own, relative = np.einsum("shij,sij->sh", L, G), total / totals.mean()
        runs = np.array([len(d.runs) for d in asked.study.datasets])[:, None, None]
        first, second = self._errors(L, G, relative / total)
        # A person with several datasets has their mean.
        means = person_means(asked.people)
        shares = means.power(2).sum(axis=0) / asked.count
        parts = [np.tensordot(shares, x, 1) for x in (first, second)]
        if pool is None:
            error = np.einsum("s,shh->h", shares, first / runs + second / runs / (runs - 1))
            known = np.isfinite(own)
            filled = np.where(known, own, np.nansum(own, axis=0) / known.sum(axis=0).clip(1))
            true = self._from_pilot(means @ filled, error, most)
            self._total = rng.choice(total, (most, STUDIES))
        else:
            chosen = rng.integers(len(pool), size=(most, STUDIES))
            true, self._total = (guessed / totals)[chosen], totals[chosen, 0]
            # A person's few channels only sample the patterns that G describes.
            LG = np.tensordot(votes, L, 1) @ G[0]
            root = _nearest_root(2 * np.tensordot(LG, LG, ((1, 2), (2, 1))) / self.channels)
            true += rng.normal(size=true.shape) @ root.T
        signal = votes @ own[:, 0]
        strength = np.sqrt((true[..., :1] / signal).clip(0, 10)) if signal > 0 else 0
        self._true, self._parts = true, [_nearest_root(part) for part in parts]
        self._noise = [
            factor * rng.normal(size=true.shape) @ root.T
            for factor, root in zip((strength, 1), self._parts, strict=True)
        ]
        self._shuffled = dict(self._shuffles(G, np.nan_to_num(own)))

    def _errors(self, L: np.ndarray, G: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return each dataset's A and B. With M runs, errors covary by ``A/M + B/(M(M−1))``."""
        study, found, sizes = self._asked.study, [], []
        for s, dataset in enumerate(study.datasets):
            pooled = Estimator(study, s, self._asked.options["run_effect"], crossvalidated=False)
            seen = pooled.of_scores(pooled.scores(dataset.Y))
            P = (projector := self._moments.projector).matrices[projector.of[s]]
            N = P @ (seen - self._moments.G[s, 0]) @ P * len(dataset.runs)
            LN, channels = L[s] @ N * factors[s], count_channels(dataset, roughly=True)
            pairs = np.tensordot([4 * L[s] @ G[s], 2 * LN], LN, ((2, 3), (2, 1)))
            found.append(pairs / channels)
            sizes.append([N.trace() / P.trace(), channels])
        self.noise, self.channels = np.mean(sizes, axis=0)
        return np.swapaxes(found, 0, 1)

    def _from_pilot(self, values: np.ndarray, error: np.ndarray, most: int) -> np.ndarray:
        """Draw (most, STUDIES, n_weights) true values, from those of the pilot's people."""
        count, rng = len(values), self._asked.rng
        mean, sd = values.mean(axis=0), values.std(axis=0, ddof=1).clip(1e-300)
        alike = np.linalg.qr((values - mean) / sd / np.sqrt(count - 1), "r")
        variance = sd**2 * (count - 1) / rng.chisquare(count - 1, (STUDIES, 1))
        centre = mean + rng.normal(size=(STUDIES, len(alike))) @ alike * np.sqrt(variance / count)
        self.log_bf = plain_means(values, np.arange(count)).log_bf_of(0)
        # A weight may also be 0 in everyone. Beforehand, that is as likely as not.
        there = rng.logistic(size=centre.shape) < self.log_bf
        for name, own in self._asked.regressors.items():
            there[:, self._places[name]] |= bool(own.covariances)
        centre, between = there * centre, there * np.sqrt(np.maximum(variance - error, 0))
        z = rng.normal(size=(most, STUDIES, len(alike))) @ alike
        # Variances cannot be negative, so a small mean leaves little room for a spread.
        skewed = (centre > 0) & (np.square(_MOST_SKEWED * mean.clip(0)) > sd**2 - error)
        for name, own in self._asked.regressors.items():
            skewed[:, self._places[name]] &= not own.covariances
        width = np.sqrt(
            np.log1p(np.minimum(between / np.where(skewed, centre, np.inf), _MOST_SKEWED) ** 2)
        )
        clear = self.log_bf > 1
        self.spread = float(np.median(width[:, clear])) if clear.any() else 0.5
        return np.where(skewed, centre * np.exp(width * z - width**2 / 2), centre + between * z)

    def _shuffles(self, G: np.ndarray, weights: np.ndarray) -> Iterator[tuple[tuple, tuple]]:
        """Yield what the shuffles of each component would multiply: itself, and the misfit."""
        people, projector = self._asked.people, self._moments.projector
        for name, own in list(self._asked.regressors.items())[1:]:
            matrices, place = stacked(list(own.components.values())), self._places[name]
            misfit = G - (weights[:, place, None, None] * matrices).sum(axis=1)
            P = projector.matrices[projector.of] * own.kept * own.kept[:, None]
            flat = person_means(people) @ (P @ misfit @ P).reshape(len(G), -1)
            # Its size is that of the part which people share.
            whole, n = np.square(flat.sum(axis=0)).sum() or 1.0, len(flat)
            misfit *= np.sqrt(max(1 - np.vdot(flat, flat) / whole, 0) * n / max(n - 1, 1))
            sets = np.hstack(
                [np.broadcast_to(matrices, (len(G), *matrices.shape[1:])), misfit[:, None]]
            )
            moments, labels = self._moments.replaced(G=sets), list(own.components)
            tested = {label: [label] for label in labels if label not in own.covariances}
            for label, terms in (
                tested | ({own.r: own.covariances} if len(own.triples) else {})
            ).items():
                if (shuffles := Shuffles.of(own, terms, moments)) and not shuffles.is_variance:
                    votes = np.outer(person_weights(people), np.ones(sets.shape[1]))
                    yield (name, label), (shuffles.products(votes), place)

    def verdicts(self, people: int, runs: int) -> dict[tuple, np.ndarray]:
        """Return each study's verdict, by (model, component)."""
        asked, total = self._asked.of_others(people), self._total[:people]
        factors = 1 / np.sqrt([runs, runs * (runs - 1)])
        seen = self._true[:people] + sum(
            f * x[:people] for f, x in zip(factors, self._noise, strict=True)
        )
        covariance = sum(f**2 * root @ root.T for f, root in zip(factors, self._parts, strict=True))
        values = np.where(self._unknown, np.nan, seen) * total[..., None]
        scale = tested_scale(total, people)
        found: list[Quantity] = []
        for name, own in asked.regressors.items():
            pilot, place = self._pilot[name], self._places[name]
            typical = [np.repeat([x.mean(axis=0)], people, axis=0) for x in pilot[2:]]
            weights = SubjectWeights(pilot.labels, values[..., place], *typical)
            found += of_weights(name, weights, scale, hidden=own.covariances)
            if len(triples := place[own.triples]):
                errors = np.asarray(covariance)[triples[..., None], triples[:, None]]
                errors = np.multiply.outer(total**2, errors if runs > 3 else np.nan * errors)
                found += of_r(name, asked, own, weights, errors, scale)
        p, mean = np.full((len(found), STUDIES), np.nan), seen.mean(axis=0)
        for k, measure in enumerate(found):
            if measure.key in self._shuffled:
                basis, place = self._shuffled[measure.key]
                products = basis[:, :-1] @ mean[:, place].T + basis[:, -1:]
                either = np.abs(products) if measure.kind == "r" else products
                p[k] = shuffled_p(either, np.zeros(STUDIES, dtype=bool))
        words = Answers(asked, Measures(found, total)).words(p)
        return {measure.key: own for measure, own in zip(found, words, strict=True)}

    def unclear(self) -> list[tuple]:
        """List the (model, component) whose mean the pilot cannot tell from 0."""
        keys = [(name, label) for name, own in self._pilot.items() for label in own.labels]
        return [key for key, x in zip(keys, self.log_bf, strict=True) if key[0] and 0 < x < PRESENT]


def _nearest_root(covariance: np.ndarray) -> np.ndarray:
    """Return the root of an estimate that may have negative variances. Units do not matter."""
    sizes = np.sqrt(np.abs(covariance.diagonal())).clip(1e-150)
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2 / np.outer(sizes, sizes))
    return sizes[:, None] * (vectors * np.sqrt(values.clip(0)) @ vectors.T)
