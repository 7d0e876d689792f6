"""The questions about a population where the conditions are many, or are a sample of stimuli.

No matrix over all stimuli is formed. The weights come from `pairs`, and their error over stimuli
from a jackknife. The size of the reliable G and the shuffle test need single entries of G, and take
them from small random blocks of stimuli.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.dataset import condition_codes, runs_are_independent
from bayespcm.data.effective_channels import alternate_runs
from bayespcm.data.labels import encode, plain, positions
from bayespcm.data.prewhitening import in_given_units
from bayespcm.data.second_moment import UnreplicatedError
from bayespcm.models.base import formula_of, free_models, in_sets, why_not_in_sets
from bayespcm.populations import checks
from bayespcm.populations.geometry import Geometry, ModelWeights, of_others
from bayespcm.populations.moments import Levels
from bayespcm.populations.pairs import DATA, MEAN, ONES, PROBE, Rows
from bayespcm.populations.people import Coefficients, over_people, person_weights
from bayespcm.populations.questions import CHAINS, DRAWS, Asked, Measures, Quantity, of_weights
from bayespcm.populations.shares import one_set
from bayespcm.populations.shuffles import products_in_any_order
from bayespcm.populations.weights import SubjectWeights, completed, pseudoinverse, tested_scale
from bayespcm.support.messages import listed
from bayespcm.support.workers import with_progress

OVER = ("subjects", "conditions", "both")
# With fewer independent stimuli, a jackknife of products cannot be trusted.
FEWEST_STIMULI = 20
_MOST_FOLDS, _BLOCK, _SHUFFLED = 1000, 256, 400

_NO_REPEATS = (
    "No stimulus is shown in two runs, so what is a stimulus's own cannot be told from noise. The "
    "features' weights and verdicts hold, but there is no `each`, no signal and no fraction of it."
)


class _PairSums(NamedTuple):
    """What `Rows.sums` returns, by dataset, and the kernels among the stimuli to be shuffled."""

    pairs: np.ndarray
    same: np.ndarray
    sizes: np.ndarray
    kernels: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.where(self.sizes[:, :1, DATA] > 0, self.sizes[:, :1, DATA], 1)


class StimulusQuestions(Asked):
    """A component is a vector here: its weight on each block of `pairs`."""

    def __init__(self, *asked: Any, over: str, groups: Any) -> None:
        self.over, self.fewest = over, 1 if over == "conditions" else 2
        super().__init__(*asked)
        study, ceilings = self.study, free_models(self.models)
        sums = [model for model in self.models if model.name not in ceilings]
        if why := why_not_in_sets(study, sums):
            raise ValueError(f"over={over!r} works on features. {why}")
        for name, dataset in zip(study.names, study.datasets, strict=True):
            if len(dataset.runs) < 2 or not runs_are_independent(dataset):
                raise UnreplicatedError(
                    f"Subject {name!r}: G cannot be crossvalidated without two or more independent "
                    "runs. Give `run` labels. If there were no runs, the number of the repeat will "
                    "do, or blocks of trials that were recorded together."
                )
        small = in_sets(study, sums)
        assert small.sets is not None
        self._sets, blocks = small.sets, np.eye(len(small.conditions) - ONES)
        self._background = blocks[ONES], blocks[0]
        self._models: dict[str, dict] = {"": {"signal": blocks[0]}}
        for model in sums:
            own = formula_of(model, small).components or {}
            self._models[model.name] = {
                h: np.pad(G[0].diagonal(), (0, -ONES)) for h, G in own.items()
            }
        self._groups = _groups(groups, study.conditions, over)
        self._folds = self._groups % _MOST_FOLDS
        self._order = np.random.default_rng(0).permutation(len(study.conditions))
        seen = np.zeros((self.count, len(study.conditions)), dtype=bool)
        for person, dataset in zip(self.people, study.datasets, strict=True):
            seen[person, study.columns(dataset)] = True
        self._counts, shared = seen.sum(axis=1)[self.people], (seen.sum(axis=0) > 1).sum()
        # Noise cancels in products of different people, or else of each one's odd and even runs.
        both = [
            np.intersect1d(*(condition_codes(d)[x] for x in alternate_runs(d)))
            for d in study.datasets
        ]
        few = min(len(d.runs) for d in study.datasets) < 4 or min(map(len, both)) < FEWEST_STIMULI
        self._between = shared >= (FEWEST_STIMULI if few else self._counts.mean() / 2)
        if few and not self._between:
            self.shares_need = (
                "people who saw the same stimuli, or repeats within four or more runs"
            )

    def regressed(self, values: list[np.ndarray], rows: np.ndarray | None = None) -> Coefficients:
        """Add the error over stimuli. Each array's columns after the first leave out a fold."""
        if self.over == "subjects":
            return super().regressed(values, rows)
        count, people = values[0].shape[1] - 1, self.people[slice(None) if rows is None else rows]
        if len(set(people)) > 1:
            found = super().regressed(values, rows)
        else:
            own = np.hstack(values)[slice(None) if rows is None else rows]
            found = over_people(own, np.empty((len(own), 0)), people)
            found.mean[0], found.influence[:] = own.mean(axis=0), 0
        mean, _, dof, size, influence = (x.reshape(*x.shape[:-1], -1, count + 1) for x in found)
        moved, own = (
            (x[..., 1:] - x[..., 1:].mean(axis=-1, keepdims=True)) * np.sqrt(1 - 1 / count)
            for x in (mean, influence)
        )
        by_stimuli, by_people = np.vecdot(moved, moved), np.square(influence[..., 0]).sum(axis=0)
        # What is peculiar to one person and stimulus, such as noise, is in both, and counts once.
        extra = np.maximum(by_people - np.vecdot(own, own).sum(axis=0), 0) * (self.over == "both")
        variance, tiny = by_stimuli + extra, np.finfo(float).tiny
        share = extra / (variance + tiny)
        # A few stimuli that weigh much make the jackknife as uncertain as fewer stimuli would.
        uneven = np.square(np.square(moved) / (by_stimuli[..., None] + tiny)).sum(axis=-1)
        rest = (1 - share) ** 2 * np.maximum((uneven - 1 / count) / 2, 1 / (count - 1))
        spread = np.where(
            share > 0,
            (share + (1 - share) * by_people / (variance + tiny)) * share / dof[..., 0],
            0,
        )
        scarce = np.where(share > 0, share / size[..., 0], 0) + (1 - share) / (
            self._groups.max() + 1
        )
        parts = influence[..., 0] * np.sqrt(extra / (by_people + tiny)), np.moveaxis(moved, -1, 0)
        known = mean[..., 0] + 0 * variance
        return Coefficients(
            known, np.sqrt(variance), 1 / (rest + spread), 1 / scarce, np.concatenate(parts)
        )

    @cached_property
    def measures(self) -> Measures:
        study, (sums, norm, left_out) = self.study, self._reduced
        values = in_given_units(study.datasets)
        given = sums if values is None else self._sums(values)[0]
        signal = np.nan_to_num(_weights(sums, {"": self._background[1]}).values[:, 0, 0])
        error = sums.total[:, 0] / np.sqrt(sums.pairs[:, 0, 0, 0].clip(1))
        levels = Levels(signal, error, *[np.nan * error] * 3)
        sizes = (sums if self.design.empty else given).total
        outliers = checks.Outliers.of(sums.total, levels, sizes, self.groups)
        total, models = sums.total * outliers.factors[:, None], {}
        found: list[Quantity] = []
        for name, own in self._complete.items():
            weights, T = _weights(sums, own), np.array(list(own.values()))
            before = weights if given is sums else _weights(given, own)
            shuffles = partial(
                _Contest.of, sums, own, self._sets.factors, self._shuffled, len(self._order)
            )
            scale = tested_scale(total, self.count)
            each = of_weights(name, weights, scale, before, outliers.flagged, shuffles)
            found += (m._replace(own=m.own[:, :1]) for m in each)
            relative = weights.values / total[..., None], before.values / given.total[..., None]
            models[name] = ModelWeights(
                tuple(own), *relative, sums.sizes @ T.T, T @ self._even[1] @ T.T
            )
        strength = np.where(
            outliers.flagged[:, None], np.nan, models[""].given[..., 0] * given.total
        )
        noise = given.total[:, 0] * (1 - np.nan_to_num(models[""].given[:, 0, 0]))
        notes = [
            *self.on_names(),
            *checks.on_order(study),
            *[checks.Note(_NO_REPEATS, grave=False)] * (not sums.pairs[:, 0, 0, 0].any()),
            *checks.on_wild_rows(study, left_out),
            *outliers.notes(study.index),
            *checks.on_noise(np.where(outliers.flagged, np.nan, noise), self.design, self.people),
            *checks.on_lost_units(study, self.design),
        ]

        def with_means(name: str) -> tuple:
            both = [_weights(given, self._complete[name], b).values[:, :1] for b in (DATA, MEAN)]
            return tuple(self._complete[name]), np.hstack(both) / given.total[..., None]

        geometry = Geometry.of(models, norm, strength, self.design.to_numpy(), self.people)
        on_present = partial(checks.on_mean_activity, with_means, person=self.people)
        return Measures(found, total, notes, on_present, geometry)

    def share_draws(self) -> np.ndarray:
        (sums, norm, _), (pairs, gram), votes = (
            self._reduced,
            self._even,
            person_weights(self.people),
        )
        if not self.regressed([norm]).t[0, 0] > 2.5 and not self._is_plain(norm):
            return np.full((len(self.models), 1 + CHAINS * DRAWS), np.nan)
        whole, values = votes @ norm, []
        for model in self.models:
            T = np.reshape(list(self._models.get(model.name, {}).values()), (-1, len(gram[0])))
            T = T[np.einsum("ha,ab,hb->h", T, gram[0], T) > 0]
            explained = norm * (model.name not in self._models)
            if len(T):
                T = T / np.sqrt(np.einsum("ha,ab,hb->h", T, gram[0], T))[:, None]
                root = np.linalg.cholesky(T @ gram[0] @ T.T + 1e-9 * np.eye(len(T)))
                T = T[one_set(root, T @ (votes / sums.total[:, 0] @ pairs[:, 0, DATA]))]
            if len(T):
                fits = _solved(pairs, T, DATA)[0] @ T / sums.total[..., None]
                explained = np.einsum("sca,cab,scb->sc", fits, gram, of_others(fits, self.people))
            share = votes @ explained / whole
            values.append(share + 2 * (explained - share * norm) / whole)
        found = self.regressed(values)
        return np.vstack([found.mean[0], found.draws(CHAINS * DRAWS, self.rng)[:, 0]]).T

    def _is_plain(self, norm: np.ndarray) -> bool:
        """People who differ in strength make a poor t, though each shows a reliable G."""
        return len(norm) > 4 and bool((norm[:, 0] > 0).all())

    @cached_property
    def _complete(self) -> dict[str, dict]:
        pairs = self._reduced[0].pairs[:, 0]

        def gram(vectors: list) -> np.ndarray:
            return np.array(vectors) @ pairs @ np.transpose(vectors)

        return {k: completed(own, self._background, gram) for k, own in self._models.items()}

    @cached_property
    def _shuffled(self) -> np.ndarray:
        return np.sort(self._order[:_SHUFFLED])

    @cached_property
    def _reduced(self) -> tuple[_PairSums, np.ndarray, list]:
        """The sums, each dataset's product with the others' G, and the rows that were left out."""
        sums, products, left_out = self._sums([d.Y for d in self.study.datasets], True)
        votes, total = person_weights(self.people), sums.total[..., None]
        # The probe says what the blocks' products are worth in the sums over all pairs.
        pairs, same = self._evened(sums)
        reach = np.stack([(pairs - same)[..., PROBE, PROBE], same[..., PROBE, PROBE]], axis=-1)
        data, probe = products[:, :, 0], np.tensordot(votes, products[:, :, 1], 1)
        parts = data / np.where(probe > 0, probe, np.inf) * np.tensordot(votes, reach, 1)
        if not (probe[:, 1] > 0).all():  # too few repeats, so only the mean of G's diagonal shows
            signal = same[..., DATA, 0] / same[..., 0, 0].clip(1e-300) / total[..., 0]
            parts[..., 1] = signal * of_others(signal, self.people) * (votes @ same[..., 0, 0])
        norm = parts.sum(axis=2)
        if not self._between:
            roots = np.sqrt(norm.clip(0))
            norm = roots * of_others(roots, self.people)
        return sums, norm, left_out

    @cached_property
    def _even(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums in which all entries of G count alike, and their mean over people."""
        pairs = self._evened(self._reduced[0])[0]
        return pairs, np.tensordot(person_weights(self.people), pairs, 1)

    def _evened(self, sums: _PairSums) -> tuple[np.ndarray, np.ndarray]:
        """Weigh the pairs of one stimulus as if repeats were equal, and take means per entry."""
        found, weights = [], []
        for dataset, size in zip(self.study.datasets, self._counts, strict=True):
            codes, runs = self._sets.of_rows(dataset), dataset._run_codes
            cells = np.unique(codes * len(dataset.runs) + runs, return_counts=True)[1]
            same = np.square(np.bincount(codes)).sum() - cells @ cells
            others = len(runs) ** 2 - np.square(np.bincount(runs)).sum() - same
            found.append(1 / max(others, 1))
            weights.append(1 / max(same * (size - 1), 1) if same else 0)
        apart, together = (np.reshape(x, (-1, 1, 1, 1)) for x in (found, weights))
        return (sums.pairs - sums.same) * apart + sums.same * together, sums.same * together

    def _sums(self, values: list, whole: bool = False) -> tuple[_PairSums, np.ndarray, list]:
        """Go through the datasets once. The `whole` pass also takes the products of G."""
        folds = self._folds[: 0 if self.over == "subjects" else None]
        found, halves, left_out, kept = [], [], [], []
        every = [*range(len(self._sets.factors)), ONES, PROBE, MEAN, DATA]
        for dataset, Y in zip(self.study.datasets, with_progress(values, "Subjects"), strict=True):
            rows = Rows(dataset, Y, self._sets, self.options["run_effect"])
            found.append(
                (*rows.sums(self._groups, folds), rows.kernels(self._shuffled, every * whole))
            )
            left_out.append(rows.left_out)
            units = np.array([found[-1][2][0, DATA] or 1, 1])[:, None, None]
            if whole and self._between:
                kept.append(
                    [
                        (rows.kernels(own, [DATA, PROBE]) / units).astype(np.float32)
                        for own in _blocks(self._order)
                    ]
                )
            elif whole:
                blocks = _blocks(self._order[np.isin(self._order, rows.stimuli)])
                a, b = (
                    [side.kernels(own, [DATA, PROBE]) / units for own in blocks]
                    for side in map(rows.half, (0, 1))
                )
                halves.append(_products(a, b, blocks, folds))
        if kept:
            means = [np.array(each) for each in zip(*kept, strict=True)]
            others = [of_others(each, self.people) for each in means]
            halves = [
                _products(own, [x[s] for x in others], _blocks(self._order), folds)
                for s, own in enumerate(kept)
            ]
        return _PairSums(*map(np.array, zip(*found, strict=True))), np.array(halves), left_out


def _groups(given: Any, conditions: tuple, over: str) -> np.ndarray:
    """Number the independent stimuli, or groups of them."""
    if isinstance(given, Mapping | pd.Series):
        labels, values = zip(*dict(given).items(), strict=True)
        places: list = positions(conditions, list(map(plain, labels)))
        if None in places:
            missing = (c for c, k in zip(conditions, places, strict=True) if k is None)
            raise ValueError(f"stimulus_groups lacks the condition {listed(missing)}. Add it.")
        given = [values[k] for k in places]
    if given is not None and len(given) != len(conditions):
        raise ValueError(
            f"stimulus_groups has {len(given)} labels, but there are {len(conditions)} conditions. "
            "Give one for each in their sorted order, or a dict by condition."
        )
    codes = (
        np.arange(len(conditions))
        if given is None
        else encode(given, len(conditions), "stimulus_groups")[1]
    )
    if over != "subjects" and codes.max() + 1 < FEWEST_STIMULI:
        raise ValueError(
            f"A claim about new stimuli takes {FEWEST_STIMULI} independent ones, and there are "
            f"{codes.max() + 1}. Use over='subjects' for a claim about these conditions."
        )
    return codes


def _blocks(order: np.ndarray) -> list[np.ndarray]:
    return [np.sort(own) for own in np.array_split(order, max(len(order) // _BLOCK, 1))]


def _products(left: list, right: list, blocks: list, folds: np.ndarray) -> np.ndarray:
    """Return (n_columns, 2, 2) sums: of data and probe, and off and on the diagonal."""
    found = np.zeros((folds.max(initial=-1) + 2, 2, 2))
    for a, b, own in zip(left, right, blocks, strict=True):
        diagonal = np.einsum("kii,kii->ik", a, b, dtype=float)
        rest = np.einsum("kij,kij->ik", a, b, dtype=float) - diagonal
        found += np.stack([rest, diagonal], axis=-1).sum(axis=0)
        if len(folds):
            np.subtract.at(found, 1 + folds[own], np.stack([2 * rest, diagonal], axis=-1))
    return found


def _solved(pairs: np.ndarray, T: np.ndarray, block: int) -> tuple:
    gram, pull = T @ pairs @ T.T, pairs[..., block, :] @ T.T
    inverse, separable = pseudoinverse(gram.reshape(-1, len(T), len(T)))
    inverse = inverse.reshape(gram.shape)
    return (
        np.vecdot(inverse, pull[..., None, :]),
        separable.reshape(pull.shape),
        gram,
        pull,
        inverse,
    )


def _weights(sums: _PairSums, components: dict, block: int = DATA) -> SubjectWeights:
    T = np.array(list(components.values()))
    values, separable, gram, pull, inverse = _solved(sums.pairs, T, block)
    sizes = np.einsum("shh->sh", gram[:, 0])
    return SubjectWeights(
        tuple(components),
        np.where(separable, values, np.nan),
        pull[:, :1] / np.where(sizes > 0, sizes, np.nan)[:, None],
        np.einsum("shh->sh", inverse[:, 0]) * sizes,
        sums.sizes[:, 0] @ T.T,
    )


class _Contest(NamedTuple):
    """As `Shuffles`. The other orders are of some stimuli, and are scaled up to stand for all.

    Under shuffles, the sum over n entries has a spread that grows as √n, and a shape that stays.
    """

    kernel: np.ndarray  # of the component
    left: np.ndarray  # by dataset: what the other components leave of the data
    own: np.ndarray  # by dataset: the product in the true order, of all stimuli
    is_variance: bool = False

    @classmethod
    def of(
        cls,
        sums: _PairSums,
        model: dict,
        factors: tuple,
        chosen: np.ndarray,
        size: int,
        labels: list,
    ) -> "_Contest | None":
        T, h = np.array(list(model.values())), list(model).index(labels[0])
        own = [(w, F[chosen]) for w, F in zip(T[h], factors, strict=False) if w and F is not None]
        if not own:
            return None
        centred = not sums.sizes[:, 0, ONES].any()
        own = [(w, F - centred * F.mean(axis=0)) for w, F in own]
        kernel = np.asarray(sum(w * F @ F.T for w, F in own))
        diagonal, others = np.eye(len(chosen), dtype=bool), np.delete(T, h, axis=0)
        pairs, ratio, left = sums.pairs[:, :1], size / len(chosen), sums.kernels[:, DATA]
        if len(others):
            fits = _solved(pairs, others, DATA)[0][:, 0] @ others
            left = left - np.einsum("sa,saij->sij", fits, sums.kernels)
        for part, factor in [(diagonal, np.sqrt(ratio)), (~diagonal, ratio)]:
            kernel[part] = (kernel[part] - kernel[part].mean()) * factor
        # A shuffled version would lose only what the background explains of it.
        values, *_, inverse = _solved(pairs, T, DATA)
        background = np.eye(T.shape[1])[[0, ONES]]
        free = _solved(pairs, np.vstack([T[h], background]), DATA)[-1][:, 0, 0, 0]
        lengths = np.sqrt(inverse[:, 0, h, h] * free)
        return cls(kernel, left, values[:, 0, h] / np.where(lengths > 0, lengths, np.inf))

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Return the (n_shuffles, 1) products with the mean that (n_datasets, 1) weights give."""
        found = products_in_any_order(self.kernel, np.tensordot(weights[:, 0], self.left, 1))
        return np.r_[weights[:, 0] @ self.own, found[1:]][:, None]
