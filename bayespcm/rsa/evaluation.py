"""Intervals and tests for fixed models that hold for new subjects, new conditions, or both."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.populations.people import TTest
from bayespcm.rsa.comparison import ceiling_lines
from bayespcm.rsa.crossvalidation import Judges
from bayespcm.rsa.inputs import RDMs
from bayespcm.rsa.measures import ROUNDING, Measure, Scorer, resampled_scores
from bayespcm.rsa.scoring import read_fixed, subject_groups
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import (
    check_choice,
    check_count,
    check_draws,
    check_probability,
    check_values,
    one_call,
    recorded_seed,
)

_CLAIMS = {
    "subjects": "new subjects, with the same conditions",
    "conditions": "new conditions, in the same subjects",
    "both": "new subjects and new conditions",
}
# With four, the 95% intervals of the whitened cosine cover in only 85% of simulated studies.
_FEWEST_CONDITIONS = 5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evaluation(Summarised):
    """How well each model matches the RDMs, and by how much the models differ.

    Attributes
    ----------
    table : DataFrame
        One row per model. The ``mean`` similarity has the standard error ``se`` and the interval
        ``lower`` to ``upper``. ``chance`` is what the model would score on average with its
        conditions shuffled: 0 for a correlation, but more for a cosine. ``t`` and the two-sided
        ``p`` test the mean against chance.
    differences : DataFrame
        One row per (model, other), in both orders. ``mean`` is the model's similarity less the
        other's, with ``se``, ``lower``, ``upper``, and ``t`` and ``p`` for a two-sided test
        against 0.
    corrected : Series or None
        The p of each of those differences, corrected for the number of pairs by Holm's method.
    similarity : DataFrame
        Subject by model.
    lower_ceiling, upper_ceiling : Series or None
        Per subject, as from `noise_ceiling`, for the conditions that were measured. None unless
        there are two or more subjects, all with the same conditions.
    over, method, seed
        The options of the call.
    dof : int
        The degrees of freedom of the tests and intervals.
    prob : float
        The coverage of the intervals.
    bootstraps : int
        0 for ``over="subjects"``, which needs none.
    """

    table: pd.DataFrame
    differences: pd.DataFrame
    similarity: pd.DataFrame
    lower_ceiling: pd.Series | None
    upper_ceiling: pd.Series | None
    over: str
    method: str
    dof: int
    prob: float
    bootstraps: int
    seed: int | None
    corrected: pd.Series | None = None  # the files of earlier releases lack it

    def _summary(self) -> Summary:
        count, several = len(self.similarity), self.corrected is not None and len(self.table) > 2
        lines: Summary = [
            f"Mean {self.method} of {count} subject{'s' * (count > 1)}, with {100 * self.prob:g}% "
            f"intervals for {_CLAIMS[self.over]}",
            _shown(self.table),
            *ceiling_lines(self.lower_ceiling, self.upper_ceiling),
        ]
        if len(self.differences):
            model, other = _ordered_pairs(len(self.table))
            table = self.differences.assign(**{"p_holm": self.corrected} if several else {})
            lines += ["Differences (model less other)", _shown(table[model < other])]
        holm = " p_holm allows for the number of pairs." * several
        return [*lines, f"Each p is two-sided and uncorrected, from t({self.dof}).{holm}"]


@one_call()
def evaluate(
    rdms: Any,
    models: Any,
    *,
    method: str = "whitened_cosine",
    over: str = "both",
    prob: float = 0.95,
    bootstraps: int = 1000,
    seed: int | np.random.Generator | None = 0,
) -> Evaluation:
    """Test fixed models, and their differences, for new subjects and new conditions.

    Your stimuli may favour one model by luck, and they do so in every subject. A test over subjects
    alone takes that for a finding. This one also resamples the conditions, by the corrected
    two-factor bootstrap.

    Parameters
    ----------
    rdms : RDM or Dataset, or a sequence, stack or dict by subject of them
        The measured RDMs: results of `distances`, upper triangles by rows, or square matrices.
    models : dict of RDMs by name, or `Fixed` models
        The predicted RDMs. Labelled ones are matched by condition, and others follow sorted order.
    method : str
        The measure of similarity; `similarity` lists the choices. The whitened ones take the noise
        as independent across conditions.
    over : str
        What the conclusions should extend to. Choose "both" if the conditions are a sample from a
        larger set, such as photographs of objects. Choose "subjects" if they are all there are,
        such as the five fingers; that gives the usual t-tests. "conditions" is about the measured
        subjects only, and one subject is enough.
    prob : float
        The coverage of the intervals.
    bootstraps : int
        How often to resample the conditions. With 1,000, a standard error is good to about 3%.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    Evaluation
        With ``.table`` by model, and ``.differences`` by (model, other).

    References
    ----------
    Schütt et al. (2023), https://doi.org/10.7554/eLife.82566

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> models = {"shape": rng.uniform(size=45), "colour": rng.uniform(size=45)}  # 10 conditions
    >>> rdms = models["shape"] + rng.normal(0, 0.5, size=(8, 45))  # 8 subjects
    >>> bp.rsa.evaluate(rdms, models).differences[["mean", "lower", "upper", "p"]].round(2)
                   mean  lower  upper     p
    model  other
    shape  colour  0.23  -0.01   0.46  0.05
    colour shape  -0.23  -0.46   0.01  0.05
    """
    measure = Measure(method)
    check_choice("over", over, _CLAIMS)
    check_probability("prob", prob)
    check_count("bootstraps", bootstraps, 20)
    data, predicted, names = read_fixed(rdms, models)
    data.check_people("This evaluation")
    n_conditions, dof = len(data.study.conditions), _degrees_of_freedom(data, over)
    bootstraps = 0 if over == "subjects" else int(bootstraps)
    check_draws("bootstraps", bootstraps)
    shape = (bootstraps, max(len(data.vectors) * len(names), n_conditions))
    check_values(shape, "The bootstrap", "Take fewer bootstraps.")
    counts = _draw_conditions(n_conditions, bootstraps, np.random.default_rng(seed))
    scores, chance = _scores(data, predicted, measure, counts)

    summary = partial(_summary, over=over, n_conditions=n_conditions, dof=dof, prob=prob)
    table = summary(scores, limit=1)
    table.insert(4, "chance", chance[0].mean(axis=0))
    table[["t", "p"]] = summary(scores - chance)[["t", "p"]]
    # One model at a time, so that memory does not grow with the square of their number.
    differences = pd.concat(
        summary(scores[..., [m]] - np.delete(scores, m, axis=2)) for m in range(len(names))
    )
    index = pd.MultiIndex([names, names], _ordered_pairs(len(names)), names=["model", "other"])
    index = index.remove_unused_levels()
    has_ceiling = len(data.vectors) > 1 and data.present.all()
    ceilings = Judges(data, method, None).ceilings() if has_ceiling else {}
    return Evaluation(
        table=table.set_axis(names),
        differences=differences.set_axis(index),
        corrected=pd.Series(_holm(differences["p"].to_numpy()), index, name="p_holm"),
        similarity=pd.DataFrame(scores[0], data.study.index, names),
        lower_ceiling=ceilings.get("lower_ceiling"),
        upper_ceiling=ceilings.get("upper_ceiling"),
        over=over,
        method=method,
        dof=dof,
        prob=prob,
        bootstraps=bootstraps,
        seed=recorded_seed(seed),
    )


def _degrees_of_freedom(data: RDMs, over: str) -> int:
    """Return one less than the smallest sample that the claim rests on, if that is enough."""
    n_subjects, n_conditions = data.present.shape
    if over != "conditions" and n_subjects < 2:
        raise ValueError(
            f"over={over!r} makes a claim about new subjects, and there is only one. Pass the RDMs "
            "of two or more, or use over='conditions' for a claim about this subject."
        )
    if over == "subjects":
        return n_subjects - 1
    sizes = data.present.sum(axis=1)
    if sizes.min() < _FEWEST_CONDITIONS:
        raise ValueError(
            f"Subject {data.study.names[sizes.argmin()]!r} has {sizes.min()} conditions, and a "
            f"claim about new conditions takes at least {_FEWEST_CONDITIONS}. Use over='subjects' "
            "for a claim about these conditions."
        )
    return (n_conditions if over == "conditions" else min(n_subjects, n_conditions)) - 1


def _draw_conditions(size: int, bootstraps: int, rng: np.random.Generator) -> np.ndarray:
    """Draw how often each condition is in each sample. Two alone have no geometry to compare."""
    counts = np.zeros((bootstraps, size), dtype=int)
    while (few := np.count_nonzero(counts, axis=1) < 3).any():
        counts[few] = rng.multinomial(size, [1 / size] * size, few.sum())
    return counts


def _scores(
    data: RDMs, predicted: list[np.ndarray], measure: Measure, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the similarities and their chance levels, as (1 + bootstraps, n_subjects, n_models).

    The first sample is the measured one. Shuffling a model's conditions keeps its length, and on
    average leaves equal distances e. So its mean similarity is ``sim(d, e) · sim(e, m)``.
    """
    scores, chance = [], []
    for present, vectors, models in subject_groups(data, predicted):
        vectors, models = (np.vstack([rows, np.ones_like(rows[0])]) for rows in (vectors, models))
        found = Scorer(models, measure)(vectors)[None]
        if len(counts):
            resampled = resampled_scores(vectors, models, measure.method, counts[:, present])
            found = np.concatenate([found, resampled])
        scores.append(found[:, :-1, :-1])
        chance.append(found[:, :-1, -1:] * found[:, -1:, :-1])
    return np.concatenate(scores, axis=1), np.concatenate(chance, axis=1)


def _summary(
    values: np.ndarray, over: str, n_conditions: int, dof: int, prob: float, limit: int = 2
) -> pd.DataFrame:
    """Give each column's measured mean a t interval within ±`limit`, and a test against 0."""
    values = np.where(np.abs(values) > ROUNDING, values, 0.0)
    test = TTest(values[0].mean(axis=0), np.sqrt(_variance(values, over, n_conditions)), dof)
    columns = test.mean, test.se, *np.clip(test.interval(prob), -limit, limit), test.t, test.p()
    return pd.DataFrame(np.transpose(columns), columns=["mean", "se", "lower", "upper", "t", "p"])


def _variance(values: np.ndarray, over: str, n_conditions: int) -> np.ndarray:
    """Return the variance of the mean over subjects of (1 + bootstraps, n_subjects, n) values.

    Let s, c and b be the bootstrap variances from resampling the S subjects, the K conditions and
    both. What is peculiar to one subject and condition, such as measurement noise, is in s and in
    c, and three times in b. With ``f_S = S / (S − 1)`` and ``f_K = K / (K − 1)``, it counts once in

        f_S s + f_K c − f_S f_K (b − s − c)

    That is held at or below b, but above all at or above ``f_S s`` and ``f_K c``, so that a wider
    claim is never the surer one. Subjects need not be drawn: a mean's bootstrap variance is known.
    """
    n_subjects = values.shape[1]
    f_S, f_K = (n / max(n - 1, 1) for n in (n_subjects, n_conditions))
    within = values.var(axis=1) / n_subjects
    s = within[0]
    if over == "subjects":
        return f_S * s
    c = values[1:].mean(axis=1).var(axis=0, ddof=1)
    if over == "conditions":
        return f_K * c
    b = c + within[1:].mean(axis=0)
    corrected = f_S * s + f_K * c - f_S * f_K * (b - s - c)
    return np.maximum(np.minimum(corrected, b), np.maximum(f_S * s, f_K * c))


def _holm(p: np.ndarray) -> np.ndarray:
    """Correct p values in which each test stands twice, once in each order."""
    order, found = np.argsort(p), np.empty(len(p))
    left = np.repeat(np.arange(len(p) // 2, 0, -1), 2)
    found[order] = np.maximum.accumulate(p[order] * left).clip(0, 1)
    return found


def _ordered_pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.nonzero(~np.eye(size, dtype=bool))


def _shown(table: pd.DataFrame) -> Table:
    return Table(table.drop(columns=["se", "t"]), ".3f", {"p": ".2g", "p_holm": ".2g"}, max_rows=30)
