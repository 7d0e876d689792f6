"""The answers about a population, for any number of sets of channels: a region, or each time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.labels import as_index
from bayespcm.models.component import EACH
from bayespcm.populations.checks import Note, caveats
from bayespcm.populations.people import (
    PRIOR_SCALE,
    Coefficients,
    person_weights,
    steps,
    t_log_bf,
)
from bayespcm.populations.questions import BELOW_ONE, Asked, Measures, Quantity
from bayespcm.populations.shuffles import shuffled_p
from bayespcm.populations.verdicts import (
    ABSENT,
    DOUBTS,
    PRESENT,
    SMALL,
    SOME_SIGNAL,
    Case,
    as_released,
    is_present,
    judge,
    negligible,
    why_untested,
)
from bayespcm.support.display import interval_columns
from bayespcm.support.messages import listed

# With fewer people, even agreement among all of them would often come about by chance.
FEW_PEOPLE = 5
_FACTORS = (0.5, 1.0, 2.0)

_UNMEASURED = (
    "the weight of {} is withheld. In this design it is exactly collinear with other components, "
    "or is removed with the runs' means. Merge or remove such components."
)
_COLLINEAR = (
    "the data cannot separate {} from the other components, because they are too collinear. A low "
    "Bayes factor is then no evidence of absence. Conditions that tell them apart would help."
)
_NEGATIVE = (
    "the weight of {} is clearly negative, which a true variance cannot be. So the model lacks "
    "structure that the data have, and this is no evidence of absence. Add the missing components."
)
_NO_R = "{} is withheld, because the data do not show signal in both sets."
_NO_EFFECT = (
    "effects on {} are withheld, because some group, or one end of a covariate, has too little "
    "signal for an r of its own."
)
_FEW_RUNS = (
    "{} is not tested, since that takes four runs. With fewer, r comes out too low if people "
    "differ in which set is the stronger, so an interval that excludes 1 does not show that r < 1."
)
# The same, as the reason of a verdict.
_DOUBTS = {
    _UNMEASURED: DOUBTS["unmeasured"],
    _COLLINEAR: DOUBTS["collinear"],
    _NEGATIVE: DOUBTS["negative"],
    _NO_R: DOUBTS["no r"],
    _FEW_RUNS: DOUBTS["few runs"],
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PopulationTables:
    """The fields that `Population` and `Timecourse` share, and describe."""

    signal: pd.DataFrame
    components: pd.DataFrame
    explained: pd.DataFrame
    differences: pd.DataFrame
    effects: pd.DataFrame
    weights: pd.DataFrame
    sensitivity: pd.DataFrame
    doubtful: tuple[tuple, ...]
    notes: tuple[str, ...]
    n_people: int
    prob: float
    run_effect: str
    seed: int | None
    # The files of earlier releases lack these two.
    verdicts: pd.DataFrame = None
    groups: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        if self.verdicts is None:
            vars(self)["verdicts"] = as_released(self.sensitivity, self.doubtful)


class Answers:
    """The posteriors of the signal and of each component, and of the effects on them.

    Attributes
    ----------
    measures : list of Quantity
        The signal first.
    estimates, tests : Coefficients
        In the data's units, and relative to each subject's total. The last axis runs through the
        measures, and within each through the sets of channels.
    log_bf, limit : (1 + n_predictors, n_measures, n_sets) arrays
        The log Bayes factors, and how far from 0 each coefficient can be.
    has_shares : (n_sets,) bool array
        Where there are signal and people enough to try the models' shares.
    shown : (n_measures,) bool array
        The measures that have estimates, and not only a test.
    """

    def __init__(self, asked: Asked, measured: Measures, times: pd.Index | None = None) -> None:
        self._asked, self._measured, self._times = asked, measured, times
        self.measures = measures = measured.quantities
        self.shown = np.array([m.kind != BELOW_ONE for m in measures])

        def regressed(field: str) -> Coefficients:
            return asked.regressed([getattr(m, field) for m in measures])

        self.estimates, self.tests = regressed("estimated"), regressed("tested")
        self._compared = self.estimates if asked.design.empty else regressed("compared")
        self.estimates = self.estimates.with_effects_of(self._compared)
        self.shape = (len(self.tests.mean), len(measures), measured.total.shape[1])
        self._is_r = np.array([m.kind == "r" for m in measures])
        # Effects are tested in the data's units, since the total changes with every component.
        tested = self.tests.with_effects_of(self._compared)
        two_sided = np.ones(self.shape, dtype=bool)
        two_sided[0] = self._is_r[:, None]
        positive = ~two_sided.reshape(tested.t.shape)
        log_bf = [
            t_log_bf(tested.t, tested.dof, tested.size, f * PRIOR_SCALE, positive) for f in _FACTORS
        ]
        self._log_bf = np.stack(log_bf, axis=-1).reshape(*self.shape, len(_FACTORS))
        self.log_bf, self.limit = self._log_bf[..., 1], np.full(self.shape, np.inf)
        self.limit[0, self._is_r] = 1
        self._has_signal = self.log_bf[0, 0] > SOME_SIGNAL
        self.has_shares = (self._has_signal | np.isnan(self.log_bf[0, 0])) & (not asked.shares_need)

    def shuffled(self, structured: np.ndarray) -> np.ndarray:
        """Return the (n_measures, n_sets) p of the shuffle test; see `shuffled_p`."""
        found, total = np.full(self.shape[1:], np.nan), self._measured.total
        weights = person_weights(self._asked.people)[:, None] / total
        for k, measure in enumerate(self.measures):
            if measure.shuffles and not measure.shuffles.is_variance:
                products = measure.shuffles.products(weights)
                found[k] = shuffled_p(np.abs(products) if self._is_r[k] else products, structured)
        return np.where(np.isnan(self.log_bf[0]), np.nan, found)

    def fields(
        self, shares: np.ndarray, p_shuffled: np.ndarray, corrected: Any = True
    ) -> tuple[dict[str, Any], list[str]]:
        """Return the fields of `PopulationTables`, and the notes that deserve a warning.

        `shares` holds the `share_summary` of each set of channels, and `corrected` flags the
        coefficients that survive a correction for the number of sets.
        """
        asked, rows = self._asked, np.flatnonzero(self.shown)[1:]
        found = self._estimated(self.estimates).clip(-self.limit[..., None], self.limit[..., None])
        cells, keys = np.concatenate([found, self.log_bf[..., None]], axis=-1), self._keys(rows)
        columns, names = ["mean", *interval_columns(asked.prob), "log_bf"], ["model", "component"]
        models, shares = [model.name for model in asked.models], shares.swapaxes(0, 1)
        corrected = np.broadcast_to(corrected, self.shape)
        present = is_present(self.log_bf[0], p_shuffled, corrected[0])
        doubts, on_components = self._on_components(found[0, ..., 2])
        notes = [
            *self._measured.notes,
            *(() if asked.over == "conditions" else _on_people(asked.count, self.tests)),
            *on_components,
            *self._measured.on_present(self._keys(np.flatnonzero(present.any(axis=1)))),
            *self._on_shares(np.isnan(shares[: len(models), :, 0])),
        ]
        sensitivity = self.by_question(self._log_bf, pd.Index(_FACTORS, name="factor"), True)
        verdicts = judge(list(self._cases(p_shuffled, corrected, doubts, notes)), sensitivity.index)
        words = verdicts["verdict"].to_numpy().reshape(-1, self.shape[2])[: self.shape[1]]
        doubtful = (doubts != "") | ((self.log_bf[0] < ABSENT) & (words != "absent"))
        when = [()] if self._times is None else [(t,) for t in self._times]
        pairs = [(a, b) for a in models for b in models if a != b]
        triples = [(*key, predictor) for key in keys for predictor in asked.design]
        own = np.stack([m.own for m in self.measures], axis=-1)[..., rows]
        subjects = [(name,) for name in asked.study.names]
        levels = [(*key, *group) for key in keys for group in asked.groups]
        tables: dict[str, tuple] = {
            "signal": (cells[0, :1], [("signal",)], [None], columns),
            "components": (cells[0, rows], keys, names, columns),
            "effects": (cells[1:, rows].swapaxes(0, 1), triples, [*names, "predictor"], columns),
            "groups": (self._by_group()[rows], levels, [*names, "predictor", "level"], columns[:3]),
            "explained": (shares[: len(models)], [(m,) for m in models], ["model"], columns[:3]),
            "differences": (shares[len(models) :], pairs, ["model", "other"], columns[:3]),
            "weights": (own, subjects, ["subject"], labelled_index(keys, names)),
        }
        return {
            **{name: self._table(*parts) for name, parts in tables.items()},
            **asked.options,
            "sensitivity": sensitivity,
            "verdicts": verdicts,
            "doubtful": tuple((*keys[k], *when[t]) for k, t in np.argwhere(doubtful[rows])),
            "notes": tuple(note.text for note in notes),
            "n_people": asked.count,
        }, [note.text for note in notes if note.grave]

    def geometry_fields(self) -> dict[str, pd.DataFrame]:
        """Return the tables of what does not depend on strength. They need clear signal."""
        asked, geometry, names = self._asked, self._measured.geometry, ["model", "component"]
        assert geometry is not None
        columns, keys = ["mean", *interval_columns(asked.prob), "log_bf"], list(geometry.fractions)
        roots = self._bounds(asked.regressed(list(geometry.roots.values())))[0]
        unique = np.square(roots.clip(0)) * (1 if self.has_shares[0] else np.nan)
        found = self.fractions()
        cells = np.dstack([self._bounds(found), found.log_bf()])
        triples = [(*key, predictor) for key in keys for predictor in asked.design]
        return {
            "fractions": self._table(cells[0, :, :3], keys, names, columns[:3]),
            "unique": self._table(unique[1:], keys, names, columns[:3]),
            "identity": self._table(unique[:1], [(EACH,)], ["model"], columns[:3]),
            "geometry_effects": self._table(
                cells[1:].swapaxes(0, 1), triples, [*names, "predictor"], columns
            ),
        }

    def fractions(self) -> Coefficients:
        """Return the posteriors of the fractions, and of the effects on them."""
        asked, geometry = self._asked, self._measured.geometry
        assert geometry is not None
        known, lead = 1 if self._has_signal[0] else np.nan, [geometry.strength]
        found = asked.regressed(lead + [known * x for x in geometry.fractions.values()])
        if not asked.design.empty:
            effects = asked.regressed(lead + [known * x for x in geometry.compared.values()])
            found = found.with_effects_of(effects)
        return Coefficients._make(x[..., 1:] for x in found)

    def _bounds(self, found: Coefficients) -> np.ndarray:
        return np.stack([found.mean, *found.interval(self._asked.prob)], axis=-1)

    def words(self, p_shuffled: np.ndarray) -> np.ndarray:
        """Return the (n_measures, n_sets) verdicts on the signal and the components alone."""
        doubts = self._on_components(self._estimated(self.estimates)[0, ..., 2])[0]
        cases = list(self._cases(p_shuffled, np.ones(self.shape, bool), doubts, []))
        return judge(cases[: self.shape[1]], None)["verdict"].to_numpy().reshape(self.shape[1:])

    def by_question(self, values: np.ndarray, columns: Sequence, all_tests: bool) -> pd.DataFrame:
        """Return (*shape, n_columns) values as rows for the signal, components and effects."""
        places, rows = zip(*self._questions(all_tests), strict=True)
        names = ["question", "model", "component", "predictor"]
        return self._table(values[tuple(np.transpose(places))], list(rows), names, columns)

    def _questions(self, all_tests: bool) -> Iterator[tuple[tuple[int, int], tuple]]:
        """Yield the coefficient and the measure of each question, and its label."""
        yield (0, 0), ("signal", "", "", "")
        for h in np.flatnonzero(self.shown | all_tests)[1:]:
            yield (0, h), ("component", *self.measures[h].key, "")
        for h in np.flatnonzero(self.shown)[1:]:
            for k, predictor in enumerate(self._asked.design, start=1):
                yield (k, h), ("effect", *self.measures[h].key, predictor)

    def _keys(self, rows: np.ndarray) -> list[tuple]:
        return [self.measures[h].key for h in rows]

    def _table(self, values: np.ndarray, rows: list, names: list, columns: Any) -> pd.DataFrame:
        index = labelled_index(rows, names, self._times)
        return pd.DataFrame(values.reshape(len(index), len(columns)), index, columns)

    def _estimated(self, found: Coefficients, prob: float | None = None) -> np.ndarray:
        """Return the mean and both bounds, along a last axis after those of `shape`."""
        columns = [found.mean, *found.interval(prob or self._asked.prob)]
        return np.stack(columns, axis=-1).reshape(-1, *self.shape[1:], 3)

    def _by_group(self) -> np.ndarray:
        """Return each group's own estimates, as (n_measures, n_groups, n_sets, 3)."""
        asked, limit = self._asked, self.limit[0, ..., None]
        found = np.empty((self.shape[1], len(asked.groups), self.shape[2], 3))
        for k, rows in enumerate(asked.groups.values()):
            means = asked.regressed([m.compared for m in self.measures], rows)
            found[:, k] = self._estimated(means)[0].clip(-limit, limit)
        return found

    def _small(self) -> np.ndarray:
        """Flag the coefficients whose 95% interval rules out all but a `SMALL` effect."""
        tests, compared = (self._estimated(x, 0.95) for x in (self.tests, self._compared))
        r, found = self._estimated(self.estimates, 0.95)[0], np.zeros(self.shape, dtype=bool)
        signal = np.where(self.log_bf[0, 0] > PRESENT, tests[0, 0, :, 0], np.nan)
        step = steps(self._asked.design.to_numpy())[:, None, None]
        changes = np.abs(compared[1:, ..., 1:]).max(axis=-1) * step
        for h, m in enumerate(self.measures):
            if m.kind == "weight":
                found[0, h] = negligible(tests[0, h, :, 2] * m.signal, signal, m.among)
                weight = np.where(self.log_bf[0, h] > PRESENT, compared[0, h, :, 0], np.nan)
                found[1:, h] = changes[:, h] < SMALL * weight
            elif m.kind == "r":
                found[0, h], found[1:, h] = np.abs(r[h]).max(axis=-1) < SMALL, changes[:, h] < SMALL
                found[0, h + 1] = r[h, :, 1] > np.sqrt(1 - SMALL)
        return found

    def _cases(
        self, p_shuffled: np.ndarray, corrected: np.ndarray, doubts: np.ndarray, notes: list[Note]
    ) -> Iterator[Case]:
        small, below = self._small(), self.tests.mean[0].reshape(self.shape[1:]) < 0
        for (k, h), row in self._questions(True):
            measure = self.measures[h]
            case = Case(
                "effect" if k else measure.kind,
                self.log_bf[k, h],
                small[k, h],
                corrected=corrected[k, h],
                caveat=caveats(notes, row),
            )
            yield (
                case
                if k
                else case._replace(
                    p_shuffled=p_shuffled[h],
                    untested=why_untested(measure.shuffles),
                    doubt=doubts[h],
                    negative=below[h] & self._is_r[h],
                )
            )

    def _flags(self, h: int, m: Quantity, upper: np.ndarray, below: np.ndarray) -> dict:
        """Flag the sets to which each (text of a note, whether it is grave) applies."""
        unknown = np.isnan(upper[h])
        if m.kind == BELOW_ONE:
            return {(_FEW_RUNS, False): np.isnan(self.log_bf[0, h]) & ~np.isnan(upper[h - 1])}
        if m.kind == "r":
            # Any time course has times without signal.
            lacking = np.isnan(self.log_bf[1:, h]).any(axis=0) & ~unknown
            return {
                (_NO_R, self._times is None or unknown.all()): unknown,
                (_NO_EFFECT, self._times is None): lacking,
            }
        negative, severe = (below > PRESENT) & (m.key[1] != EACH), m.inflation > 50
        # Among many times, some are negative by chance.
        negative &= below.max() > PRESENT + np.log(len(negative))
        # Collinearity matters if half of what the component explains alone could go unseen.
        hidden = self._has_signal & (m.inflation > 5) & (upper[h] > m.alone / 2)
        collinear = (self.log_bf[0, h] < 1) & (hidden | severe) & ~negative
        return {
            (_UNMEASURED, True): unknown,
            (_NEGATIVE, False): negative,
            (_COLLINEAR, bool(severe)): collinear,
        }

    def _on_components(self, upper: np.ndarray) -> tuple[np.ndarray, list[Note]]:
        """Return why each measure cannot be called absent in each set, and the notes on that."""
        below = self.tests._replace(mean=-self.tests.mean).log_bf_of(0).reshape(self.shape[1:])
        causes: dict[tuple[str, str, bool], dict] = defaultdict(dict)
        doubts, notes = np.full(self.shape[1:], "", object), []
        for h, measure in enumerate(self.measures[1:], start=1):
            for (text, grave), where in self._flags(h, measure, upper, below[h]).items():
                if where.any():
                    causes[measure.key[0], text, grave][measure.key[1]] = where
                    doubts[h, where] = _DOUBTS.get(text, "")
        for (model, text, grave), found in causes.items():
            when = _when(np.any(list(found.values()), axis=0))
            notes.append(Note(f"Model {model!r}{when}: {text.format(listed(found))}", grave))
        return doubts, notes

    def _on_shares(self, withheld: np.ndarray) -> Iterator[Note]:
        """`withheld` is models by sets of channels."""
        partial = self._asked.partial
        if partial:
            yield Note(
                f"Model {listed(partial)} is about only some of the conditions, so it has no share "
                "of the whole G. To get one, keep only those, with Dataset.select.",
                grave=False,
            )
        if len(partial) < len(withheld) and (everyone := withheld.all(axis=0)).any():
            need, several = self._asked.shares_need, self._asked.count > 1
            empty = (
                "the data show no signal that people share" if several else "no signal was found"
            )
            cause = f"they need {need}" if need else empty
            text = f"The models' shares are withheld{_when(everyone)}, because {cause}."
            yield Note(text, bool(everyone.all()) and not (need and self._asked.over != "subjects"))


def _when(where: Any) -> str:
    return "" if where.all() else f" at {where.sum()} of {len(where)} times"


def _on_people(count: int, tests: Coefficients) -> Iterator[Note]:
    at_zero = t_log_bf(np.zeros(1), tests.dof[0, :1], tests.size[0, :1], PRIOR_SCALE, True).item()
    if count < FEW_PEOPLE:
        yield Note(
            f"{count} people are too few for strong evidence about a population, unless they "
            "agree almost exactly. Add people, or report each subject's own evidence."
        )
    elif at_zero > ABSENT:
        yield Note(
            f"With {count} people, what is truly absent will often stay undecided: an estimate "
            f"of exactly 0 gets a log Bayes factor of only {at_zero:.2f}.",
            grave=False,
        )


def labelled_index(rows: list[tuple], names: list, times: pd.Index | None = None) -> pd.Index:
    """Number labels as they appear, so that pandas finds rows by their first levels."""
    labels = [as_index([row[k] for row in rows], name) for k, name in enumerate(names)]
    if times is None and len(labels) == 1:
        return labels[0]
    codes, levels = map(list, zip(*map(pd.factorize, labels), strict=True))
    if times is None:
        return pd.MultiIndex(levels, codes, names=names)
    codes = [*np.repeat(codes, len(times), axis=1), np.tile(np.arange(len(times)), len(rows))]
    return pd.MultiIndex([*levels, times], codes, names=[*names, "time"])
