"""How many people and runs a study needs, and which models its design confuses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.dataset import Dataset
from bayespcm.data.study import Data
from bayespcm.inference.evidence import evidence
from bayespcm.inference.fit import fit
from bayespcm.inference.simulation import simulate
from bayespcm.models.base import (
    Model,
    Models,
    as_models,
    conditions_of,
    formula_of,
    is_shared,
    named_conditions,
    picked_for,
    scattered,
    size_of,
)
from bayespcm.populations.answers import labelled_index
from bayespcm.populations.forecast import STUDIES, Forecast
from bayespcm.populations.questions import Questions
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import check_count, check_limit, listed, one_call, recorded_seed
from bayespcm.support.workers import one_blas_thread

VERDICTS = ["present", "unspecific", "absent", "undecided", "negative"]
# The chance of "present" that a design should have.
WANTED = 0.8
# So many people's G are drawn from a guess, and so many are scored under each true model.
_GUESSED, _SCORED = 2000, 150
_MOST_PEOPLE = 2000
_DESIGN = ["n_people", "n_runs"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plan(Summarised):
    """What studies of several sizes can be expected to find.

    Attributes
    ----------
    power : DataFrame
        For each (model, component, n_people, n_runs), the chance of each verdict of `population`.
        The signal is ("", "signal").
    confusion : DataFrame
        For each (true, n_people, n_runs), how often each model has the highest evidence, summed
        over people, when that model is true.
    basis : str
        What the plan rests on, in words.
    notes : tuple of str
        What could make it wrong, in sentences.
    seed : int or None
        The seed of the random numbers.
    """

    power: pd.DataFrame
    confusion: pd.DataFrame
    basis: str
    notes: tuple[str, ...]
    seed: int | None

    def sentence(self, model: str, component: Any, *, power: float = WANTED) -> str:
        """Return a sentence for a preregistration, on the design with the fewest runs in all.

        Parameters
        ----------
        model, component
            The component that the study is to find.
        power : float
            The chance of the verdict "present" that the design must reach.
        """
        rows = self.power["present"]
        if not (own := [key[:2] == (model, component) for key in rows.index]).count(True):
            known = dict.fromkeys(f"{a}: {b}" for a, b, *_ in rows.index if a)
            raise ValueError(f"The plan has no {component!r} in {model!r}. It has {listed(known)}.")
        chances = rows[own].droplevel(["model", "component"])
        enough = [key for key, chance in chances.items() if chance >= power]
        people, runs = min(enough, key=np.prod) if enough else chances.idxmax()
        what = f"{component!r}" + f" of model {model!r}" * (model not in ("", component))
        said = (
            f"with {people} people and {runs} runs each, the chance that {what} is judged present "
            f"is {100 * chances[people, runs]:.0f}%, by {STUDIES} simulated studies based on "
            f"{self.basis}."
        )
        short = f"No design that was tried reaches {100 * power:g}%. At best, {said}"
        return said[0].upper() + said[1:] if enough else short

    def _summary(self) -> Summary:
        parts: Summary = ['Chance of the verdict "present", by people and runs']
        keys = self.power.index.droplevel(_DESIGN).unique()
        table = self.power["present"].unstack("n_runs", sort=False)
        parts += [Table(table, ".2f"), ""]
        reached = self.power["present"].to_numpy().reshape(len(keys), -1).max(axis=1) >= WANTED
        parts += [self.sentence(*key) for key in keys[reached] if key[0]]
        if self.confusion.shape[1] > 1:
            people, runs = self.confusion.index[0][1:]
            least = self.confusion.xs((people, runs), level=_DESIGN)
            head = f"How often each model wins, with {people} people and {runs} runs"
            parts += ["", head, Table(least, ".2f")]
        return [*parts, *(line for note in self.notes for line in ("", note))]


@one_call()
@one_blas_thread()
def plan(
    pilot: Data | None,
    models: Models,
    *,
    n_people: int | Sequence[int],
    n_runs: int | Sequence[int] | None = None,
    weights: Any = None,
    spread: float | Mapping[Any, float] | None = None,
    n_channels: int | None = None,
    run_effect: str = "fixed",
    seed: int | np.random.Generator | None = 0,
) -> Plan:
    """Say how many people and runs a study needs, from a pilot or from a guess.

    It simulates studies of each size, and judges them as `population` would. People differ in their
    weights as much as those of the pilot do, once measurement error is taken off. The pilot's own
    uncertainty is carried along, so a small pilot promises neither certain success nor failure.

    Parameters
    ----------
    pilot : sequence of Dataset or None
        The data of three or more people, with runs like those that are planned. With `weights`, it
        only gives the design and the noise, and one person will do. With None, each run has each
        condition once, and the noise has the variance 1.
    models : model or sequence of models
        The hypotheses about G.
    n_people : int or sequence of int
        The numbers of people to try.
    n_runs : int or sequence of int, optional
        The numbers of runs to try with each. Default: as many as in the pilot.
    weights : dict or sequence, optional
        A guess at the population's mean parameters of the first model, as for `simulate`.
    spread : float or dict, optional
        With `weights`, the standard deviation over people of each weight's log. Default: 0.5.
    n_channels : int, optional
        Without a pilot, the number of independent channels. Default: 100.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean pattern, as in `population`.
    seed : int or Generator
        Makes the random numbers repeatable.

    Returns
    -------
    Plan
        With ``.power``, ``.confusion`` and ``.sentence()``. `plot.power` draws it.

    Examples
    --------
    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> found = bp.plan(None, model, weights=[0.3, 0.05, 0], n_people=[8, 24], n_runs=8)
    >>> (found.power.loc[("full", "finger"), "present"] > 0.8).tolist()
    [False, True]
    """
    chosen, rng = as_models(models), np.random.default_rng(seed)
    if weights is None and (pilot is None or spread is not None):
        raise ValueError(
            "Give a pilot alone, or a guess as `weights`, with any `spread` over people."
        )
    if pilot is not None and n_channels is not None:
        raise ValueError("The pilot tells the number of channels. Leave out n_channels.")
    if pilot is None and n_runs is None:
        raise ValueError("Without a pilot, give the numbers of runs to try, as n_runs=[4, 8].")
    people, spread = _sizes("n_people", n_people), 0.5 if spread is None else spread
    check_limit(people[-1], _MOST_PEOPLE, "The plan has {} people", "Try fewer.")
    template = _template(chosen, weights, n_channels, rng) if pilot is None else pilot
    (study := picked_for(template, chosen)).check_distinct()
    usual = int(np.median([len(dataset.runs) for dataset in study.datasets]))
    runs = _sizes("n_runs", usual if n_runs is None else n_runs)
    asked = _Pilot(study, chosen, None, None, 0.95, run_effect, rng)
    if weights is None and asked.count < 3:
        raise ValueError(
            f"A pilot of {asked.count} cannot show how people differ. Add people, or give a guess "
            "as `weights` and `spread`; the pilot then gives the noise."
        )
    pool = None
    if weights is not None:
        if not is_shared(chosen[0]):
            raise ValueError("A guess needs a first model with one set of matrices for everyone.")
        pool = scattered(formula_of(chosen[0], study), weights, spread, _GUESSED, rng)
    forecast = Forecast(asked, measured := asked.measured(), people[-1], pool)
    designs = list(product(people, runs))
    words = [forecast.verdicts(*design) for design in designs]
    chances = {
        (*key, *design): [np.mean(own[key] == word) for word in VERDICTS]
        for key in words[0]
        for design, own in zip(designs, words, strict=True)
    }
    index = labelled_index(list(chances), ["model", "component", *_DESIGN])
    power = pd.DataFrame(list(chances.values()), index, pd.Index(VERDICTS, name="verdict"))
    notes = [note.text for note in measured.notes if pilot is not None]
    if weights is None:
        basis, spread = f"a pilot of {asked.count} people with {usual} runs", forecast.spread
        notes += _on_pilot(asked.count, forecast.unclear())
    else:
        basis = f"the weights {weights!r} with a spread of {spread!r} over people"
    rivals = [m for m in chosen if is_shared(m) and conditions_of(m, study) == study.conditions]
    if left := [m.name for m in chosen if m not in rivals]:
        notes.append(
            f"Model {listed(left)} is left out of the confusion of models, since it is about only "
            "some conditions, or has matrices for particular people."
        )
    has_r = any(len(own.triples) for own in asked.regressors.values())
    truth = None if weights is None else (chosen[0], weights)
    return Plan(
        power=power if has_r else power.drop(columns="negative"),
        confusion=_confusion(asked, rivals, forecast, truth, spread, people, runs),
        basis=basis,
        notes=tuple(notes),
        seed=recorded_seed(seed),
    )


class _Pilot(Questions):
    fewest = 1


def _sizes(name: str, given: Any) -> list[int]:
    found = list(given) if np.ndim(given) else [given]
    for size in found:
        check_count(name, size)
    if not found or min(found) < 2:
        raise ValueError(f"{name} is {given!r}. Give one or more numbers from 2 up.")
    return sorted(set(map(int, found)))


def _rows(conditions: Sequence, runs: int) -> dict[str, Any]:
    return {"condition": list(conditions) * runs, "run": np.repeat(range(runs), len(conditions))}


def _template(
    models: Sequence[Model], weights: Any, channels: int | None, rng: np.random.Generator
) -> Data:
    """Simulate a pilot from which only the design and the noise are taken."""
    if (size := size_of(models[0])) is None:
        raise ValueError(
            f"Model {models[0].name!r} does not tell its conditions. Pass a pilot with your "
            "design beside `weights`, such as one from `simulate`."
        )
    rows = _rows(named_conditions(models) or range(size), 12)
    channels = 100 if channels is None else channels
    data = simulate(models[0], weights, **rows, n_channels=channels, n_subjects=12, seed=rng)
    return [Dataset(d.Y, **rows, effective_channels=channels) for d in data]


def _on_pilot(count: int, unclear: list[tuple]) -> Iterator[str]:
    if unclear:
        names = [label if label == model else f"{model}: {label}" for model, label in unclear]
        yield (
            f"The pilot's {count} people leave open whether {listed(names)} is there at all, so "
            "its chances are averages over a wide range. If it is real, more people will do "
            "better than they say. Also plan for the smallest weight that matters, with `weights`."
        )


def _confusion(
    asked: Questions,
    models: list[Model],
    forecast: Forecast,
    guess: tuple[Model, Any] | None,
    spread: Any,
    people: list[int],
    runs: list[int],
) -> pd.DataFrame:
    """Simulate each model at its best fit to the pilot, and let the evidence choose."""
    study, rng, names = asked.study, asked.rng, [m.name for m in models]
    rows = [(name, *design) for name in names for design in product(people, runs)]
    wins = np.ones((len(models), len(people), len(runs), len(models)))
    options: dict = {"run_effect": asked.options["run_effect"], "noise_model": "constant"}
    data: Data = study
    sizes: dict = {"noise": forecast.noise, "n_channels": round(forecast.channels), "seed": rng}
    if guess and len(models) > 1:
        data = simulate(guess[0], guess[1], **_rows(study.conditions, 12), n_subjects=20, **sizes)
    for m, model in enumerate(models if len(models) > 1 else ()):
        best = fit(data, model, pooling="group", **options)
        params, scale = best.params[model.name].mean(), best.scale[model.name].mean()
        own = spread if guess and model is guess[0] else _typical(spread)
        if guess and model is guess[0]:
            params, scale = guess[1], 1.0
        own = own if formula_of(model, study).terms is not None else 0.0
        for k, count in enumerate(runs):
            design = _rows(study.conditions, count) | sizes
            drawn = simulate(model, params, **design, n_subjects=_SCORED, spread=own, scale=scale)
            scores = evidence(drawn, models, method="laplace", temper=False, **options).scores
            sums = rng.choice(scores.to_numpy(), (people[-1], STUDIES)).cumsum(axis=0)
            winners = sums[np.array(people) - 1].argmax(axis=-1)
            wins[m, :, k] = (winners[..., None] == np.arange(len(models))).mean(axis=1)
    index = labelled_index(rows, ["true", *_DESIGN])
    return pd.DataFrame(wins.reshape(len(rows), len(models)), index, pd.Index(names, name="winner"))


def _typical(spread: Any) -> float:
    return float(np.median(list(dict(spread).values()) or 0) if hasattr(spread, "keys") else spread)
