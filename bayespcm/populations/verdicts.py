"""From a test's figures to its verdict: the one place where those words are chosen."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.populations.shuffles import FEWEST, LEVEL, Shuffles
from bayespcm.support.messages import listed

# Log Bayes factors of strong evidence for (20 to 1), and of moderate evidence against (3 to 1).
PRESENT, ABSENT = 3.0, -1.1
# A ratio is given only if what it divides by has this log Bayes factor.
SOME_SIGNAL = 1.0
# Something is absent only if the data rule out this proportion of what it is measured against.
SMALL = 0.2
COLUMNS = ["verdict", "log_bf", "p_shuffled", "reason"]
MARKS = (
    f"Present means a log Bayes factor (log BF) above {PRESENT:g}. A component that has a shuffle "
    f"test must also fit better than {100 * (1 - LEVEL):g}% of the versions with its conditions "
    f"shuffled, and is otherwise unspecific. Absent means a log BF below {ABSENT:g}, in data that "
    "rule out more than a small effect."
)

# Why a component that is called present had no shuffle test.
_IS_VARIANCE = "It is a variance of the patterns, so it needs no shuffle test."
_TOO_FEW = (
    f"Its conditions allow fewer than {FEWEST} distinct shuffles, too few for a shuffle test, so "
    "other structure that resembles it could give this result too."
)

_STRONG = "The evidence for it is strong."
_SPECIFIC = "The evidence for it is strong, and it fits better than its shuffled versions."
_UNSPECIFIC = (
    "Its weight is reliable, but its shuffled versions fit as well too often. It may only pick up "
    "structure that the model lacks."
)
_UNCORRECTED = "It does not survive the correction for the number of times."
_WEAK = "The evidence is not strong either way."
_UNKNOWN = "The data cannot measure it."
# By the kind of test: why it is absent, and why a low Bayes factor is not enough.
_AGAINST = {
    "signal": ("", "The data favour noise alone, but no data can rule out a weaker signal."),
    "weight": (
        "The data favour a weight of 0, and rule out more than a fifth of the signal.",
        "The data favour a weight of 0, but cannot rule out a sizeable part of any signal.",
    ),
    "effect": (
        "The data favour no effect, and rule out a change of more than a fifth.",
        "The data favour no effect, but cannot rule out a change of a fifth.",
    ),
    "r": (
        "The data favour 0, and put it between -0.2 and 0.2.",
        "The data favour 0, but cannot put it between -0.2 and 0.2.",
    ),
    "r<1": (
        "The data favour r = 1, and rule out that a fifth of the variance is not shared.",
        "The data favour r = 1, but cannot rule out that a fifth of the variance is not shared.",
    ),
}
DOUBTS = {
    "unmeasured": "The design cannot separate it from the other components or the runs' means.",
    "collinear": "The data cannot separate it from the other components.",
    "negative": "Its weight is clearly negative, so the model lacks structure that the data have.",
    "no r": "The data do not show signal in both sets.",
    "few runs": "This test takes four runs.",
}
# These say no more than the verdict or a note does.
_PLAIN = {
    *DOUBTS.values(),
    *(_STRONG, _SPECIFIC, f"{_STRONG} {_IS_VARIANCE}", _WEAK, _UNKNOWN),
    *(absent for absent, _ in _AGAINST.values()),
}
_EARLIER = (
    "An earlier release made this result, with no shuffle test and no check that the data could "
    "show absence. Repeat the analysis."
)


def is_present(log_bf: Any, p_shuffled: Any, corrected: Any = True) -> Any:
    """Say whether evidence is strong, survives any correction, and any shuffle test is passed."""
    return (np.asarray(log_bf) > PRESENT) & ~(np.asarray(p_shuffled) > LEVEL) & corrected


def negligible(bound: Any, signal: Any, n_components: int) -> Any:
    """Say whether a bound on a component's part of the signal is small enough for absence."""
    # Among many components, each true one may hold less than a fifth.
    return bound < signal * min(SMALL, 1 / n_components)


def why_untested(shuffles: Shuffles | None) -> str:
    """Say why a component has no shuffle test, should it have none."""
    return "" if shuffles is None else _IS_VARIANCE if shuffles.is_variance else _TOO_FEW


class Case(NamedTuple):
    """The figures behind one verdict, or arrays of them for several times."""

    kind: str  # "signal", "weight", "effect", "r" or "r<1"
    log_bf: Any
    small: Any = False  # whether the interval rules out all but a `SMALL` effect
    p_shuffled: Any = np.nan
    untested: str = ""  # why there is no `p_shuffled`, if one might be expected
    doubt: Any = ""  # why a low Bayes factor is no evidence of absence
    negative: Any = False
    corrected: Any = True  # whether it survives any correction for several times
    caveat: str = ""  # what else could have given a strong result


def judge(cases: list[Case], index: pd.Index | None) -> pd.DataFrame:
    """Return the table of verdicts, with the rows of each case in turn."""
    columns = [np.concatenate(each) for each in zip(*map(_judged, cases), strict=True)]
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=False)), index, COLUMNS)


def _judged(case: Case) -> tuple[np.ndarray, ...]:
    log_bf, p, doubt = np.broadcast_arrays(np.atleast_1d(case.log_bf), case.p_shuffled, case.doubt)
    strong, against, (absent, poor) = log_bf > PRESENT, log_bf < ABSENT, _AGAINST[case.kind]
    shown, word = (
        is_present(log_bf, p, case.corrected),
        np.where(case.negative, "negative", "present"),
    )
    steps = [
        (np.isnan(log_bf), "undecided", np.where(doubt != "", doubt, _UNKNOWN)),
        (strong & (p > LEVEL), "unspecific", _UNSPECIFIC),
        (shown & (p <= LEVEL), word, _sentences(_SPECIFIC, case.caveat)),
        (shown, word, _sentences(_STRONG, case.untested, case.caveat)),
        (strong, "undecided", _UNCORRECTED),
        (doubt != "", "undecided", doubt),
        (against & case.small, "absent", absent),
        (against, "undecided", poor),
    ]
    words, reasons = (np.full(len(log_bf), each, object) for each in ("undecided", _WEAK))
    for where, verdict, reason in reversed(steps):
        if where.any():
            words[where], reasons[where] = (
                np.broadcast_to(x, where.shape)[where].tolist() for x in (verdict, reason)
            )
    return words, log_bf, p, reasons


def _sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


def remark(reason: str) -> str:
    """Return what a reason adds to its verdict and Bayes factor, which is often nothing."""
    if reason in _PLAIN:
        return ""
    return reason.replace(_SPECIFIC, "").replace(_STRONG, "").replace(_IS_VARIANCE, "").strip()


def remarks(verdicts: pd.DataFrame) -> Iterator[str]:
    """Yield each `remark` once, after the names of the rows that it is about.

    Of a time course only the best time of each row counts, since the others say nothing new.
    """
    if "time" in verdicts.index.names:
        count = len(verdicts.index.unique("time"))
        merit = verdicts["log_bf"].fillna(0) + 1e6 * verdicts["verdict"].isin(
            ["present", "negative"]
        )
        best = merit.to_numpy().reshape(-1, count).argmax(axis=1)
        verdicts = verdicts.iloc[best + count * np.arange(len(best))].droplevel("time")
    about = defaultdict(list)
    for (question, model, component, predictor), reason in verdicts["reason"].items():
        name = component if component == model else f"{model}: {component}"
        name = {"signal": "signal", "component": name}.get(question, f"{predictor} on {name}")
        about[remark(reason)].append(name)
    return (f"About {listed(names)}. {text}" for text, names in about.items() if text)


def as_released(sensitivity: pd.DataFrame, doubtful: tuple) -> pd.DataFrame:
    """Return the verdicts of a result that was saved without them, as its release printed them."""
    log_bf = sensitivity[1.0]
    doubted = [key[0] == "component" and (*key[1:3], *key[4:]) in doubtful for key in log_bf.index]
    absent = (log_bf < ABSENT) & ~np.array(doubted)
    words = np.select([log_bf > PRESENT, absent], ["present", "absent"], "undecided")
    columns = words.tolist(), log_bf, np.nan, _EARLIER
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
