"""The conclusions of `compare`: one table of answers, and the sentences that state them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.cli.models import Hypotheses
from bayespcm.data.dataset import Dataset
from bayespcm.data.predictors import CROSS
from bayespcm.data.second_moment import UnreplicatedError, left_open
from bayespcm.data.study import Study
from bayespcm.models.component import EACH
from bayespcm.populations.answers import PopulationTables
from bayespcm.populations.moments import SubjectMoments
from bayespcm.populations.one_person import of_one_person
from bayespcm.populations.people import false_discovery_rate
from bayespcm.populations.population import infer, questions_of
from bayespcm.populations.questions import Questions
from bayespcm.populations.shuffles import LEVEL
from bayespcm.populations.verdicts import COLUMNS, PRESENT, remark
from bayespcm.support.messages import listed, warn
from bayespcm.support.workers import one_blas_thread

LABELS = ["question", "region", "model", "component", "other", "predictor"]
NUMBERS = ["mean", "eti95_lower", "eti95_upper", "log_bf"]
JUDGED = ["verdict", "p_shuffled", "reason"]
TABLES = {
    "signal": "signal",
    "component": "components",
    "explained": "explained",
    "difference": "differences",
    "effect": "effects",
    "group": "groups",
}
_MOST_COMPARED = 6


class People(NamedTuple):
    """The predictors and the person of each dataset, by its name."""

    predictors: pd.DataFrame
    person: pd.Series
    interactions: tuple[tuple[str, ...], ...] = ()

    def of(self, study: Study) -> dict[str, Any]:
        """Return them as `population` takes them for some of the datasets."""
        crossed = [own for own in self.interactions if set(own) <= set(self.predictors)]
        own = {
            "predictors": self.predictors.loc[study.index],
            "person": self.person.loc[study.index],
        }
        return own | {"interactions": crossed}


class Finding(NamedTuple):
    """A conclusion in a few words, and the figures behind it."""

    head: str
    body: str


class Detail(Finding):
    """A finding that the report folds away."""

    folded = True


def conclude(
    data: list[Dataset], hypotheses: Hypotheses, people: People | None, options: Any
) -> dict:
    """Return ``conclusions`` and ``notes``, and any ``crossvalidated_G`` and ``population``."""
    (study := Study.of(data)).check_distinct()
    models = hypotheses.with_references()
    predictors, person, crossed = [None] * 3 if people is None else people.of(study).values()
    try:
        if options.over == "subjects" and (
            len(data) == 1 or (person is not None and person.nunique() == 1)
        ):
            moments = SubjectMoments(study, options.run_effect)
            shared = {key: getattr(options, key) for key in ("temper", "run_effect", "noise_model")}
            *own, notes = of_one_person(moments, models, options.seed, shared)
            return {"conclusions": joined(*own), "notes": notes} | _crossvalidated(moments)
        with one_blas_thread():
            given = predictors, person, 0.95, options.run_effect, options.seed, crossed
            found = infer(asked := questions_of(study, models, given, options.over))[0]
    except UnreplicatedError as error:
        warn(f"The report draws no conclusions, and shows no crossvalidated G. {error}")
        return {"conclusions": joined({}, pd.DataFrame(columns=COLUMNS)), "notes": ()}
    table, notes = conclusions_of(found), found.notes
    if found.n_people < len(data):
        notes += (
            f"The {len(data)} datasets come from {found.n_people} people, and count as repeated "
            "measures here. Single subjects' evidence takes each dataset on its own.",
        )
    whole = _crossvalidated(asked.own.moments) if isinstance(asked, Questions) else {}
    return {"conclusions": table, "notes": notes, "population": found} | whole


def _crossvalidated(moments: SubjectMoments) -> dict:
    """Return G as `crossvalidated_G` does, with NaN for what a subject's design leaves open."""
    unknown = np.array(list(map(left_open, moments.projector.matrices)))[moments.projector.of]
    return {"crossvalidated_G": moments.study.label(np.where(unknown, np.nan, moments.G[:, 0]))}


def conclusions_of(found: PopulationTables) -> pd.DataFrame:
    """Return all the answers of a population or a time course as one table."""
    return joined({key: getattr(found, name) for key, name in TABLES.items()}, found.verdicts)


def joined(tables: Mapping[str, pd.DataFrame], verdicts: pd.DataFrame) -> pd.DataFrame:
    """Stack the answers to each question. Those that are tests have their verdicts in one order."""
    parts = [
        table.reset_index()
        .rename(columns={"level": "other"})
        .astype(object)
        .assign(question=question)
        for question, table in tables.items()
        if len(table)
    ]
    rows = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    time = ["time"] * ("time" in rows)
    rows = rows.reindex(columns=[*LABELS, *time, *NUMBERS])
    rows = rows.astype(dict.fromkeys(LABELS, object) | dict.fromkeys([*time, *NUMBERS], float))
    tested = rows.index[rows["question"].isin(["signal", "component", "effect"])]
    return rows.join(verdicts[JUDGED].set_axis(tested))


def rows_of(table: pd.DataFrame, question: str, model: str | None = None) -> pd.DataFrame:
    """Return the answers to one question, for one model or for all."""
    rows = table[table["question"] == question]
    return rows if model is None else rows[rows["model"] == model]


def is_empty(table: pd.DataFrame) -> bool:
    """Say whether the data show neither signal nor any component."""
    tested = table[table["question"].isin(["signal", "component"])]
    return (
        len(tested) > 0
        and not (tested["log_bf"] > 1).iloc[0]
        and "present" not in set(tested["verdict"])
    )


def findings(table: pd.DataFrame, hypotheses: Hypotheses, people: People | None) -> list[Finding]:
    """State the conclusions for one region."""
    if table.empty:
        return [
            Finding("No conclusions can be drawn.", "They need conditions that recur over runs.")
        ]
    return [
        _on_signal(table),
        *_on_components(table, hypotheses),
        *_on_effects(table, hypotheses, people),
        *_on_shares(table),
    ]


def _on_signal(table: pd.DataFrame) -> Finding:
    row = rows_of(table, "signal").iloc[0]
    word, evidence = row["verdict"], f"(log BF {row['log_bf']:.1f})"
    if word == "present":
        return _finding("Signal is present.", f"The conditions' patterns differ {evidence}.", row)
    body = f"The data do not show clearly that the conditions differ overall {evidence}."
    if is_empty(table):
        body += (
            f" Their patterns vary by at most {max(row['eti95_upper'], 0):.3g}, in the squared "
            "units of the data. There may be nothing to find."
        )
    return Finding(f"Signal is {word}.", body)


def _finding(head: str, body: str, row: pd.Series) -> Finding:
    """Add whatever the reason of a row says beyond its verdict."""
    return Finding(head, f"{body} {remark(row['reason'])}".strip())


def _on_components(table: pd.DataFrame, hypotheses: Hypotheses) -> Iterator[Finding]:
    together = rows_of(table, "component", hypotheses.joint)
    for _, row in together[together["component"].isin(list(hypotheses.matrices))].iterrows():
        label, word = row["component"], row["verdict"]
        beside = "Beside the other components its" if len(hypotheses.matrices) > 1 else "Its"
        body = f"{beside} weight is {_estimate(row)}."
        if np.isnan(row["mean"]):
            body = f"{beside} weight cannot be measured."
        own = rows_of(table, "component", label).head(1)
        if word != "present" and list(own["verdict"]) == ["present"]:
            alone = f"Fitted alone its weight is {_estimate(own.iloc[0])}"
            if word == "absent":
                body += f" {alone}, but the other components account for that."
            else:
                word = f"present when fitted alone, and {word} beside the others"
                body = _finding("", f"{alone}.", own.iloc[0]).body + f" {body}"
        yield _finding(f"The component {label} is {word}.", body, row)


def _on_effects(
    table: pd.DataFrame, hypotheses: Hypotheses, people: People | None
) -> Iterator[Finding]:
    if people is None:
        return
    effects, first = rows_of(table, "effect", hypotheses.joint), people.predictors.min()
    groups = rows_of(table, "group", hypotheses.joint).dropna(subset="mean")
    for _, row in effects[effects["component"].isin(list(hypotheses.matrices))].iterrows():
        name = row["predictor"]
        step = f"Per unit of {name}"
        if CROSS in name:
            step = "Per unit of that product"
        elif name not in first:
            name = max((x for x in first.index if name.startswith(f"{x}: ")), key=len)
            step = f"From {first[name]} to {row['predictor'].removeprefix(f'{name}: ')}"
        body = f"{step}, its weight changes by {_estimate(row)}."
        own = groups[(groups["component"] == row["component"]) & (groups["predictor"] == name)]
        if len(own):
            means = (f"{x:.3g} for {level}" for level, x in own[["other", "mean"]].to_numpy())
            body += f" The means are {', '.join(means)}."
        head = f"An effect of {name} on {row['component']} is {row['verdict']}."
        yield _finding(head, "It cannot be measured." if np.isnan(row["mean"]) else body, row)


def _on_shares(table: pd.DataFrame) -> Iterator[Finding]:
    shares = rows_of(table, "explained").dropna(subset="mean").set_index("model")
    if shares.empty:
        return
    # Of models that tie, the one given first is usually the smaller, and speaks for the others.
    ties = shares.groupby(-shares["mean"].round(9)).groups
    ranking = [list(tie) for _, tie in sorted(ties.items())][:_MOST_COMPARED]
    gaps = rows_of(table, "difference").set_index(["model", "other"])
    for (model, *equal), after in zip(ranking, [*ranking[1:], None], strict=True):
        mean, lower, upper = _percent(shares.loc[model])
        body = f"The 95% interval is {lower}% to {upper}%."
        if float(mean) > 100:
            body += " The estimate is unbiased, so noise can carry it past 100%."
        body += "".join(f" {_named(other, 'The')} explains as much." for other in equal)
        if after and (gap := gaps.loc[model, after[0]])["eti95_lower"] > 0:
            amount = "{} points ({} to {})".format(*_percent(gap))
            body += f" That is more than {_named(after[0], 'the')} explains, by {amount}."
        elif after:
            body += (
                f" The data do not show that it is more than {_named(after[0], 'the')} explains."
            )
        head = f"{_named(model, 'The')} explains {mean}% of the reliable structure."
        yield (Finding if model == ranking[0][0] else Detail)(head, body)


def _named(model: str, article: str) -> str:
    return f"{article} identity alone" if model == EACH else f"{article} model “{model}”"


def _percent(row: pd.Series) -> list[str]:
    """Give as many decimals as the interval's width deserves."""
    values = 100 * row[NUMBERS[:3]].to_numpy(float)
    decimals = int(values[2] - values[1] < 5) + int(values[2] - values[1] < 0.5)
    return [f"{value:z.{decimals}f}" for value in values]


def _estimate(row: pd.Series) -> str:
    mean, lower, upper, log_bf = row[NUMBERS]
    shuffled = f"; p against shuffles {row['p_shuffled']:.2g}" * bool(
        log_bf > PRESENT and row["p_shuffled"] > 0
    )
    return f"{mean:.3g} (95% interval {lower:.3g} to {upper:.3g}; log BF {log_bf:.1f}{shuffled})"


def by_region(table: pd.DataFrame, hypotheses: Hypotheses, column: str) -> pd.DataFrame:
    """Return one column of the tests as regions by signal, components and effects."""
    found: dict[str, pd.DataFrame] = {"signal": rows_of(table, "signal")}
    for question in ("component", "effect"):
        rows = rows_of(table, question, hypotheses.joint)
        rows = rows[rows["component"].isin(list(hypotheses.matrices))]
        for (label, predictor), own in rows.groupby(
            ["component", "predictor"], dropna=False, sort=False
        ):
            found[
                f"component {label}"
                if question == "component"
                else f"effect of {predictor} on {label}"
            ] = own
    for label in hypotheses.matrices if len(hypotheses.matrices) > 1 else ():
        if len(own := rows_of(table, "component", label)):
            found[f"component {label}, fitted alone"] = own[own["component"] == label]
    return pd.DataFrame({name: rows.set_index("region")[column] for name, rows in found.items()})


def findings_by_region(table: pd.DataFrame, hypotheses: Hypotheses) -> list[Finding]:
    """Say in which regions each thing is present, and how many of those findings may be false."""
    if table.empty:
        return findings(table, hypotheses, None)
    columns = ("log_bf", "verdict", "p_shuffled", "reason")
    log_bf, verdicts, p, reasons = (by_region(table, hypotheses, column) for column in columns)
    found = []
    for name, words in verdicts.items():
        evidence, counts = log_bf[name].fillna(0), words.fillna("undecided").value_counts()
        others = [
            f"{word} in {counts[word]}" for word in ("unspecific", "absent") if word in counts
        ]
        body = f"undecided in {counts.get('undecided', 0)}"
        body = f"It is {', '.join(others)}, and {body}." if others else f"It is {body}."
        if present := (called := words == "present").sum():
            rate = false_discovery_rate(evidence.to_numpy(), called.to_numpy())
            # An arbitrary matrix beats its shuffles in one region of 20, and fails them in others.
            arbitrary = min(2 * LEVEL * (p[name] > 0.5).sum(), counts.get("unspecific", 0))
            rate = min(rate + arbitrary / present, 1)
            strongest = ", ".join(map(str, evidence[called].nlargest(5).index))
            where = "Those with the most evidence are" if present > 5 else "They are regions"
            where = "That is region" if present == 1 else where
            said = "below 0.1%" if rate < 0.001 else f"{100 * rate:.{int(rate < 0.1)}f}%"
            body = f"{where} {strongest}, and the false discovery rate is {said}. {body}"
            limits = reasons[name][called].map(remark)
            for text, own in limits[limits != ""].groupby(limits, sort=False):
                body += (
                    f" {text}" if len(own) == present else f" Of region {listed(own.index)}: {text}"
                )
        subject = "Signal" if name == "signal" else f"The {name}{',' * name.endswith('alone')}"
        found.append(Finding(f"{subject} is present in {present} of {len(words)} regions.", body))
    return found
