"""Each subject's own variances: run effects, noise components, and the noise itself."""

from collections.abc import Sequence
from functools import cached_property
from math import erf, exp, pi, sqrt
from typing import Any

import numpy as np

from bayespcm.data.dataset import Dataset, run_indicator
from bayespcm.fitting.forms.base import Block, Setting
from bayespcm.fitting.solvers.problem import IDENTITY, LINEARISED, ROOT_EXP, to_values

# The groups of parameters, in their order. They are also the names of the posterior's variables.
RUN, WEIGHT, RUN_NOISE, RHO, NOISE = "run_variance", "noise_weight", "run_noise", "rho", "noise"


class NoiseBlock(Block):
    """The values are standard deviations, but for z in ``ρ = 2 Φ(z) − 1``.

    The last is that of the plain noise, which needs no term. Where runs have variances of their
    own it is held at 1, and a constant term takes it out again.

    Attributes
    ----------
    groups : dict of slice
        Where the parameters of each group lie.
    variance_unit : (n_subjects, n_params) array
        The variance, in the units of the data, that a value of 1 stands for; 0 if a subject lacks
        the parameter.
    """

    labels: tuple[tuple[str, Any], ...]

    def __init__(self, setting: Setting) -> None:
        self.subjects = subjects = setting.subjects
        datasets = subjects.study.datasets
        members: dict[str, list] = {
            RUN: [None] * (subjects.run_effect == "random"),
            WEIGHT: list(dict.fromkeys(label for d in datasets for label in d.noise_components)),
            RUN_NOISE: _run_labels(datasets) if subjects.noise_model == "per_run" else [],
            RHO: [None] * (subjects.noise_model == "ar1"),
            NOISE: [None],
        }
        self.declare(
            tuple((g, label) for g, labels in members.items() for label in labels), len(subjects)
        )
        stops = np.cumsum([len(labels) for labels in members.values()]).tolist()
        self.groups = {
            group: slice(stop - len(labels), stop)
            for (group, labels), stop in zip(members.items(), stops, strict=True)
            if labels
        }
        # Variances that may be 0, and those that set the level of the noise.
        self.optional = list(range(stops[1]))
        self.level = list(range(stops[1], stops[2])) or [stops[-1] - 1]
        self.links[:] = ROOT_EXP
        self.links[self.optional] = IDENTITY if setting.priors is None else ROOT_EXP
        self._build_terms(stops[2])
        if setting.priors is not None:
            priors = setting.priors
            chosen: dict = {RUN: priors.run, WEIGHT: priors.run, RHO: priors.correlation}
            for group, where in self.groups.items():
                prior = chosen.get(group, priors.noise)
                self.prior_mean[:, where], self.prior_sigma[:, where] = prior.mu, prior.sigma

    @cached_property
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n_subjects, n_params) values to start from, and the moment that is left for G."""
        subjects, moment = self.subjects, self.subjects.moment
        variances = np.zeros(self.held.shape)
        variances[:, self.level] = np.where(subjects.has_residuals, 1.0, 0.5)[:, None]
        if self.optional:
            # Outside the space of the conditions, only these terms add to the noise.
            inside = subjects.design @ np.linalg.pinv(subjects.design, rtol=1e-9)
            outside = subjects.identity - inside
            for k in self.optional:
                term = outside @ self.terms[:, k] @ outside
                slope = (term * moment).sum(axis=(1, 2)) / (np.square(term).sum(axis=(1, 2)) + 1e-9)
                variances[:, k] = np.maximum(slope, subjects.resolution)
                moment = moment - variances[:, k, None, None] * self.terms[:, k]
        return np.where(np.isnan(self.held), np.sqrt(variances), self.held), moment

    def linearise(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        terms = self.terms[members]
        if RHO in self.groups:
            for target, s, z in zip(terms, members, values[:, self.groups[RHO].start], strict=True):
                rho, slope = erf(z / sqrt(2)), sqrt(2 / pi) * exp(-z * z / 2)
                lags, rows = self.lags[s], self.subjects.rows[s]
                lower = (lags > 0) * (rho ** np.arange(lags.max() + 1))[lags - 1]
                target[-2:] = rows @ np.array([rho * lower, slope * lags * lower]) @ rows.T
        return terms

    @cached_property
    def lags(self) -> np.ndarray:
        """How far apart two rows lie among those of their run; 0 for different runs."""
        size = self.subjects.rows.shape[2]
        lags = np.zeros((len(self.subjects), size, size), dtype=np.int64)
        for target, dataset in zip(lags, self.subjects.study.datasets, strict=True):
            runs, n = run_indicator(dataset), len(dataset.Y)
            place = (runs * runs.cumsum(axis=0)).sum(axis=1)
            target[:n, :n] = (runs @ runs.T) * np.abs(place[:, None] - place)
        return lags

    def covariance(self, s: int, values: np.ndarray) -> np.ndarray:
        """Return what each row of values adds to one subject's V, apart from the plain noise."""
        factors = np.where(self.links == LINEARISED, 0.0, values)
        weights = np.array([factors[:, product].prod(axis=1) for product in self.products[:-1]])
        if RHO not in self.groups:
            return np.tensordot(weights.T, self.terms[s], 1)
        return np.einsum("td,dtij->dij", weights, self.linearise(values, np.full(len(values), s)))

    def from_draws(self, raw: np.ndarray) -> np.ndarray:
        """Return the values for (..., n_subjects, n_params) draws of the unlinked parameters."""
        return np.where(np.isnan(self.held), to_values(self.links, raw), self.held)

    def variances(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise variance, averaged over any runs, and the variance of run effects."""
        variances = np.square(values) * self.variance_unit
        runs = (self.variance_unit[:, self.level] > 0).sum(axis=1)
        run = variances[..., self.groups.get(RUN, slice(0))].sum(axis=-1)
        return variances[..., self.level].sum(axis=-1) / runs, run

    def estimates(self, values: np.ndarray) -> list[dict[str, float]]:
        """Return each subject's parameters by name, in the units of the data."""
        found = np.square(values) * self.variance_unit
        if RHO in self.groups:
            found[:, -2] = [erf(z / sqrt(2)) for z in values[:, -2]]
        return [
            {name: value for name, value in zip(names, row, strict=True) if name}
            for names, row in zip(self._names, found, strict=True)
        ]

    def adopt(self, t: int, source: "NoiseBlock", s: int, values: np.ndarray) -> np.ndarray:
        """Carry rows of values from subject `s` of another block to subject `t` of this one.

        A run that the source lacks gets the mean variance of those that it has.
        """
        variances, known = np.square(values) * source.variance_unit[s], source._names[s]
        found = np.zeros((len(values), len(self.labels)))
        runs = [k for k in source.level if known[k]]
        found[:, self.level] = variances[:, runs].mean(axis=1, keepdims=True)
        for k, name in enumerate(self._names[t]):
            if name and name in known:
                found[:, k] = variances[:, known.index(name)]
        found = np.sqrt(found / np.where(self.variance_unit[t] > 0, self.variance_unit[t], 1))
        if RHO in self.groups:
            found[:, -2] = values[:, -2]
        return np.where(np.isnan(self.held[t]), found, self.held[t])

    def whitened(
        self, values: np.ndarray, complete: bool = False
    ) -> tuple["NoiseBlock", np.ndarray]:
        """Return the block of `Subjects.whitened`, and carry draws of the values over to it.

        The values have the shape (n_draws, n_subjects, n_params).
        """
        block = NoiseBlock(Setting(self.subjects.whitened(complete), False, None))
        values = values.copy()
        if WEIGHT in self.groups:
            # The estimate of coupled noise holds the noise components too.
            parts = np.square(values[..., self.groups[WEIGHT]]).sum(axis=-1)
            values[..., -1] = np.sqrt(values[..., -1] ** 2 + parts * (self.subjects.n_coupled > 0))
        each = [block.adopt(s, self, s, values[:, s]) for s in range(len(self.subjects))]
        return block, np.stack(each, axis=1)

    @property
    def column_names(self) -> list[str]:
        """The names of the parameters, whichever subjects have them."""
        return [group if label is None else f"{group}[{label}]" for group, label in self.labels]

    @cached_property
    def _names(self) -> list[list[str]]:
        """Each subject's names of the parameters; empty for those that it lacks."""
        result = []
        for dataset, held in zip(self.subjects.study.datasets, self.held, strict=True):
            names = self.column_names
            if RUN_NOISE in self.groups:
                first = self.level[0]
                names[first : first + len(dataset.runs)] = [
                    f"{RUN_NOISE}[{r}]" for r in dataset.runs
                ]
            result.append(
                [name if np.isnan(h) else "" for name, h in zip(names, held, strict=True)]
            )
        return result

    def _build_terms(self, count: int) -> None:
        """Make a term for each of the first `count` variances, and those that shape the noise."""
        subjects, last = self.subjects, len(self.labels) - 1
        self.variance_unit = np.repeat(subjects.unit[:, None], last + 1, axis=1)
        self.products = [(k, k) for k in range(count)]
        terms = [self._term(k) for k in range(count)]
        if RUN_NOISE in self.groups:
            self.held[:, last] = 1.0
            terms.append(-subjects.identity)
            self.products.append(())
        if subjects.held_noise is not None:
            terms += [subjects.held_noise, -subjects.held_noise]
            self.products += [(), (last, last)]
        if RHO in self.groups:
            self.links[last - 1] = LINEARISED
            terms += [0 * subjects.identity] * 2
            self.products += [(last, last), (last, last, last - 1)]
        self.products.append((last, last))
        self.terms = np.reshape(terms, (len(terms), *subjects.identity.shape)).swapaxes(0, 1)

    def _term(self, k: int) -> np.ndarray:
        subjects, (group, label) = self.subjects, self.labels[k]
        if group == RUN:
            term, reach = subjects.run_covariance, np.square(subjects.statistics.R).sum(axis=(1, 2))
        else:
            given = np.zeros((len(subjects), *subjects.rows.shape[2:] * 2))
            for target, dataset in zip(given, subjects.study.datasets, strict=True):
                S = _one_run(dataset, k - self.level[0]) if group == RUN_NOISE else None
                target[: len(dataset.Y), : len(dataset.Y)] = (
                    dataset.noise_components.get(label, 0) if S is None else S
                )
            term = subjects.rows @ given @ subjects.rows.mT
            reach = np.einsum("srn,snn->s", np.square(subjects.rows), given)
        size = np.einsum("sii->s", term)
        for s, coupled in enumerate(subjects.coupled if group == WEIGHT else ()):
            if coupled and label in coupled.terms:
                term[s, : subjects.rank[s], : subjects.rank[s]] = coupled.terms[label]
        # Fixed effects may have removed all that the term describes.
        visible = size > 1e-12 * reach
        gain = (
            1.0 * visible
            if group == RUN_NOISE
            else subjects.statistics.n / np.where(visible, size, np.inf)
        )
        self.variance_unit[:, k] *= gain
        self.held[~visible, k] = 0
        return term * gain[:, None, None]


def _one_run(dataset: Dataset, run: int) -> np.ndarray:
    """Return the part of the noise covariance that belongs to one run, or 0 past the last."""
    rows = run_indicator(dataset)[:, run : run + 1].sum(axis=1)
    return np.diag(rows) if dataset.noise_cov is None else dataset.noise_cov * np.outer(rows, rows)


def _run_labels(datasets: Sequence[Dataset]) -> list:
    """Label the places of the runs: by their names if subjects agree on those, or else from 1."""
    longest = max((dataset.runs for dataset in datasets), key=len)
    agreed = all(dataset.runs == longest[: len(dataset.runs)] for dataset in datasets)
    return list(longest if agreed else range(1, len(longest) + 1))
