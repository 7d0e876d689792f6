"""Faults of a study that would turn its conclusions. Each check speaks only when it applies."""

from collections.abc import Callable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.dataset import Dataset, condition_codes
from bayespcm.data.labels import Labels
from bayespcm.data.study import Study
from bayespcm.populations.moments import Levels, SubjectMoments
from bayespcm.populations.people import over_people, person_weights, plain_means, steps
from bayespcm.populations.verdicts import PRESENT
from bayespcm.populations.weights import COMMON, Regressors
from bayespcm.support.messages import listed

# A dataset is far from the others if its noise variance differs from theirs by this factor, or its
# signal by this many robust standard deviations.
_FAR = 10.0


class Note(NamedTuple):
    """Something that the data cannot tell. Grave ones are also warnings."""

    text: str
    grave: bool = True
    # What it adds to the reason of a strong verdict, and in which rows: those that equal one of
    # these (question, model, component, predictor), where None stands for anything.
    caveat: str = ""
    rows: tuple[tuple, ...] = ((None,) * 4,)


def caveats(notes: list[Note], row: tuple) -> str:
    """Return what the notes add to the reason in one row of the verdicts."""

    def matches(own: tuple) -> bool:
        return all(a in (None, b) for a, b in zip(own, row, strict=True))

    return " ".join(note.caveat for note in notes if note.caveat and any(map(matches, note.rows)))


def on_names(n_datasets: int, n_people: int | None) -> Iterator[Note]:
    """Say so if names alone made some datasets one person's. `n_people` is None if it was given."""
    if n_people is not None and n_people < n_datasets:
        yield Note(
            f"By their names, the {n_datasets} datasets come from {n_people} people, and count as "
            "repeated measures. If they are different people's, say so with `person`.",
            grave=False,
        )


def on_order(study: Study) -> Iterator[Note]:
    """Speak if the conditions take the same places in different runs."""
    found = [_order_share(d) for d in study.datasets if d.onset is not None and d._from_labels]
    if not (found := [each for each in found if each is not None]):
        return
    shares, variances = np.array(found).swapaxes(0, 1)
    share, error = shares.mean(axis=0), np.sqrt(variances.sum(axis=0)) / len(found)
    if ((share > 0.2) & (share > 3.3 * error)).any():
        yield Note(
            "The conditions follow the order of the trials: they come at similar times in "
            "different runs. Whatever changes during a run, such as adaptation, drift or "
            "attention, then repeats over runs and passes for signal, and for components in "
            "which neighbouring conditions are alike. No analysis can tell the two apart. Vary "
            "the order between runs.",
            caveat="The order of the trials could explain it too.",
        )


def _order_share(dataset: Dataset) -> np.ndarray | None:
    """Return how much of two slow waves over a run replicates by condition, and its variance.

    The variance is that for random orders.
    """
    runs, onset = dataset._run_codes, np.asarray(dataset.onset)
    n_runs, size = len(dataset.runs), len(dataset.conditions)
    first, last = np.full(n_runs, np.inf), np.full(n_runs, -np.inf)
    np.minimum.at(first, runs, onset)
    np.maximum.at(last, runs, onset)
    # Times that go on from run to run are counted from each run's first.
    start = first if first.max() > last.min() and (last > first).all() else np.minimum(first, 0)
    place = (onset - start[runs]) / np.maximum(last - start, 1e-300)[runs]
    cells = runs * size + condition_codes(dataset)
    counts, found = np.bincount(cells, minlength=n_runs * size).reshape(n_runs, size), []
    pairs = np.square(counts.sum(axis=0)).sum() - np.square(counts).sum()
    if not pairs or size < 2:
        return None
    for wave in (np.cos(np.pi * place), np.cos(2 * np.pi * place)):
        wave = wave - (np.bincount(runs, wave) / np.bincount(runs))[runs]
        sums = np.bincount(cells, wave, counts.size).reshape(counts.shape)
        squares = np.square(sums).sum(axis=1)
        products = np.square(sums.sum(axis=0)).sum() - squares.sum()
        variance = 2 * (squares.sum() ** 2 - squares @ squares) / (size - 1)
        # A wave over a whole run has the variance 1/2.
        found.append([2 * products / pairs, 4 * variance / pairs**2])
    return np.array(found).T


def neighbours_share_noise(
    moments: SubjectMoments, person: np.ndarray, known_to: bool = False
) -> bool:
    """Say whether the nearest runs agree more than others, by a tenth of the signal or more.

    If nearer runs than these are `known_to`, weaker evidence is enough, since such noise fades
    slowly.
    """
    levels, scale = moments.levels, moments.total.mean(axis=1)
    if not (known := np.isfinite(levels.excess)).any():
        return False
    excess, signal = levels.excess[known] / scale[known], levels.signal[known] / scale[known]
    if not excess.sum() > max(0.1 * signal.sum(), 1e-9):
        return False
    if len(set(person[known])) < 4:
        error = np.linalg.norm(levels.excess_error[known] / scale[known])
        return bool(excess.sum() > (1.5 if known_to else 2.5) * error)
    return bool(
        plain_means(excess[:, None], person[known]).log_bf_of(0)[0] > (0 if known_to else 2)
    )


def on_neighbours(gap: int, remains: bool) -> Iterator[Note]:
    """Say which runs were not multiplied, and whether that was enough."""
    fault = "Neighbouring runs agree more than distant ones, as if they shared noise."
    cause = "Overlapping runs, or filtering across their borders, would do that."
    if remains:
        yield Note(
            f"{fault} What they share passes for signal here. {cause} Estimate each run on its "
            "own, or join neighbouring runs into fewer and longer ones.",
            caveat="Noise that neighbouring runs share could explain it too.",
        )
    elif gap:
        yield Note(
            f"{fault} {cause} So only runs that are more than {gap} apart were compared with each "
            "other, wherever a subject has such runs.",
            # Noise that reaches past the next run may well reach further than the data can show.
            caveat="Distant runs may share some noise too." * (gap > 1),
        )


def on_single_runs(moments: SubjectMoments) -> Iterator[Note]:
    """Name the subjects who have a condition that could not be crossvalidated."""
    study, projector = moments.study, moments.projector
    counts = (np.einsum("dii->di", projector.matrices) > 1e-9).sum(axis=1)[projector.of]
    pairs = zip(study.names, study.datasets, counts, strict=True)
    if names := [name for name, d, n in pairs if d._from_labels and n < len(d.conditions)]:
        yield Note(
            f"Subject {listed(names)} has conditions that no two runs can compare with the others. "
            "They are left out for that subject.",
            grave=False,
        )


def on_wild_rows(study: Study, left_out: list[np.ndarray]) -> Iterator[Note]:
    """Name the rows that were left out."""
    said = []
    for name, dataset, rows in zip(study.names, study.datasets, left_out, strict=True):
        if len(rows):
            runs = dict.fromkeys(dataset.runs[k] for k in dataset._run_codes[rows])
            where = f"row {listed(rows)} of subject {name!r} (run {listed(runs)}"
            if dataset._from_labels:
                own = (dataset.conditions[k] for k in condition_codes(dataset)[rows])
                where += f"; condition {listed(dict.fromkeys(own))}"
            said.append(f"{where})")
    if said:
        more = f"; and rows of {len(said) - 8} more subjects" * (len(said) > 8)
        yield Note(
            f"Some values lie far from the rest of their subject's, and were left out: "
            f"{'; '.join(said[:8])}{more}. Rows are counted from 0. Check them for artefacts, and "
            "for codes of missing values."
        )


class Outliers(NamedTuple):
    """The datasets that lie far from those of their own group."""

    in_units: np.ndarray  # bool
    factors: np.ndarray  # by which signal relative to the total exceeds the largest of the others'

    @classmethod
    def of(cls, total: np.ndarray, levels: Levels, given: np.ndarray, groups: dict) -> "Outliers":
        """Judge the totals as the data were `given`, and the signal as it is analysed."""
        total, size = total.mean(axis=1), np.log(given.mean(axis=1))
        signal, error = levels.signal / total, levels.error / total
        in_units, strong = np.ones((2, len(total)), dtype=bool)
        for rows in (np.ones(len(total), dtype=bool), *groups.values()):
            if rows.sum() < 3:
                in_units &= not rows.all()
                strong &= not rows.all()
                continue
            gaps, spread = _deviations(size[rows])
            in_units[rows] &= np.abs(gaps) > max(np.log(_FAR), 5 * spread)
            gaps, spread = _deviations(signal[rows])
            spread = max(spread, abs(np.median(signal[rows])), np.median(error[rows]))
            strong[rows] &= gaps > _FAR * spread + 1e-9
        largest = np.maximum(np.abs(signal), error)[~strong].max()
        return cls(in_units, np.where(strong & (largest > 0), signal / (largest or 1), 1))

    @property
    def flagged(self) -> np.ndarray:
        """Which datasets are left out of means and effects."""
        return self.in_units | (self.factors > 1)

    def notes(self, names: pd.Index) -> Iterator[Note]:
        """Name them, and say what was done."""
        done = "It is left out of the means, intervals and effects"
        if self.in_units.any():
            yield Note(
                f"Subject {listed(names[self.in_units])} has values of a very different size from "
                f"the others', as if in other units. {done}. The tests of signal and components, "
                "and the shares, do not depend on units and keep it. Check how its data were "
                "scaled."
            )
        if (strong := self.factors > 1).any():
            yield Note(
                f"Subject {listed(names[strong])} has a far stronger signal than the others. "
                f"{done}, and elsewhere counts like the strongest of the others. Check whether its "
                "runs are copies of each other, or overlap."
            )


def _deviations(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the deviations from the median, and their robust standard deviation."""
    gaps = values - np.median(values)
    return gaps, 1.4826 * float(np.median(np.abs(gaps)))


def on_noise(noise: np.ndarray, design: pd.DataFrame, person: np.ndarray) -> Iterator[Note]:
    """Speak if the noise, which is NaN for datasets that are left out, depends on a predictor."""
    if design.columns.empty:
        return
    logs = np.log(np.where(noise > 0, noise, np.nan))[:, None]
    found, step = over_people(logs, design.to_numpy(), person), steps(design.to_numpy())
    for k, name in enumerate(design.columns, start=1):
        change = found.mean[k, 0] * step[k - 1]
        if abs(change) > np.log(1.1) and found.log_bf_of(k)[0] > PRESENT:
            span = (
                "over two standard deviations" if design[name].nunique() > 2 else "between levels"
            )
            yield Note(
                f"The noise depends on {name!r}: its variance changes by a factor of "
                f"{np.exp(change):.2g} {span}. That fakes no effect if the data came in the units "
                "of the measurement. But if they were divided by their noise before bayespcm read "
                "them (t values, z-scores, normalised betas), or differ in units, then effects of "
                "this predictor may be due to that alone.",
                caveat="The noise depends on this predictor too.",
                rows=(("effect", None, None, name),),
            )


def on_lost_units(study: Study, design: pd.DataFrame) -> Iterator[Note]:
    """Speak of effects in datasets that an earlier release whitened and saved."""
    if not design.empty and any(d._counted and d._unwhitened is None for d in study.datasets):
        yield Note(
            "These data were whitened by an earlier release, which did not keep their units. So a "
            "difference in noise can pass for an effect. Whiten the original data again.",
            caveat="A difference in noise could explain it too.",
            rows=(("effect", None, None, None),),
        )


def with_means(models: dict[str, Regressors], given: SubjectMoments) -> Callable:
    """Return what `on_mean_activity` asks for a model's weights."""

    def weights(name: str) -> tuple[Labels, np.ndarray]:
        total, G = given.total.mean(axis=1, keepdims=True), given.G.mean(axis=1)
        both = given.replaced(G=np.stack([G, given.uniform], 1), total=np.repeat(total, 2, axis=1))
        found = models[name].weights(both)
        return found.labels, found.values / total[..., None]

    return weights


def on_mean_activity(weights: Callable, present: list[tuple], person: np.ndarray) -> Iterator[Note]:
    """Speak of the `present` (model, component) that vanish without the rows' means.

    `weights` gives a model's labels, and its (n_datasets, 2, n_components) relative weights: in the
    data, and in each row's mean over the channels.
    """
    for name in dict.fromkeys(model for model, _ in present):
        known, relative = weights(name)
        if np.allclose(relative[0, 0], relative[0, 1], 1e-6, 0, True):  # a single channel
            return
        whole, uniform = np.tensordot(person_weights(person), np.nan_to_num(relative), 1)
        shown = [(name, label) in present and label != COMMON for label in known]
        if not (suspect := (uniform > 2 / 3 * whole) & (whole > 0) & shown).any():
            continue
        rest = plain_means(relative[:, 0] - relative[:, 1], person).log_bf_of(0)
        if labels := list(compress(known, suspect & ~(rest > PRESENT))):
            what = f"Model {name!r}: mean activity alone explains {listed(labels)}."
            yield Note(
                f"{what if name else 'Mean activity alone explains the signal.'} The conditions "
                "differ in their mean over the channels, and without that mean the evidence is "
                "gone. So this does not show that their patterns differ in shape.",
                caveat="Mean activity alone explains it.",
                rows=tuple((None, name, label if name else None, "") for label in labels),
            )
