"""The analyses that follow the conclusions of `compare`: between regions, and over trials."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

import bayespcm as bp
from bayespcm.cli.conclusions import Finding, People
from bayespcm.cli.models import Hypotheses
from bayespcm.cli.options import CompareOptions
from bayespcm.cli.output import GEOMETRY, SIMILARITY, TRIALS, Outcome, cells, drawn
from bayespcm.data.dataset import Dataset
from bayespcm.data.study import Study
from bayespcm.populations.regions import RegionComparison
from bayespcm.populations.verdicts import PRESENT
from bayespcm.support.messages import collected_warnings, listed

Regions = Mapping[Hashable, list[Dataset]]
_LEVEL = 0.05


def extended(
    outcome: Outcome, stated: list[Finding], tables: dict, results: dict, **page: Any
) -> Outcome:
    """Add findings to what is printed and reported, and their tables and results to the files."""
    text = "".join(f"- {head} {body}\n" for head, body in stated)
    return outcome._replace(
        summary=f"{text}\n{outcome.summary}".strip(),
        page=outcome.page | page | {"findings": [*outcome.page["findings"], *stated]},
        results=outcome.results | results,
        tables={**outcome.tables, **tables},
    )


def between_regions(
    outcome: Outcome,
    regions: Regions,
    hypotheses: Hypotheses,
    people: People,
    given: CompareOptions,
) -> Outcome:
    """Say whether the regions differ in strength, and in geometry."""
    if len(regions) < 2 or (people.person.nunique() < 2 and given.over != "conditions"):
        return outcome
    everyone = Study.of({d.name: d for own in regions.values() for d in own}.values())
    options: dict = {key: getattr(given, key) for key in ("over", "run_effect", "seed")}
    model = bp.Component(hypotheses.joint, hypotheses.matrices)
    try:
        with collected_warnings():  # each region has said them already
            found = bp.compare_regions(
                regions, model, **people.of(everyone), **options, n_jobs=given.jobs
            )
    except ValueError as error:
        return extended(outcome, [Finding("The regions cannot be compared.", str(error))], {}, {})
    height, figures = min(1.4 + 0.16 * len(found.components), 7), {}
    for show, table in [("fraction", found.fractions), ("similarity", found.similarity)]:
        if table["mean"].notna().any():
            size = (7, height) if show == "fraction" else (6, 5)
            figures[show] = drawn(bp.plot.regions, found, show=show, size=size)
    tables = {GEOMETRY: found.geometry, SIMILARITY: found.similarity}
    stated = list(_on_regions(found, list(hypotheses.matrices)))
    return extended(outcome, stated, tables, {"between_regions": found}, between=figures)


def _on_regions(found: RegionComparison, components: list) -> Iterator[Finding]:
    for (question, model, label, predictor), (p, region) in found.overall.iterrows():
        if np.isnan(p) or (model and label not in components):
            continue
        what = "strength" if question == "strength" else f"the fraction of {label}"
        what = f"the effect of {predictor} on {what}" if predictor else what
        test = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
        if p > _LEVEL:
            yield Finding(
                f"The regions are not shown to differ in {what}.", f"Over all of them, {test}."
            )
        else:
            body = f"Over all of them, {test}. Region {region} lies furthest from the rest."
            yield Finding(f"The regions differ in {what}.", body)


def over_trials(
    outcome: Outcome,
    regions: Regions,
    covariates: Mapping[Hashable, pd.DataFrame],
    hypotheses: Hypotheses,
    people: People,
    given: CompareOptions,
) -> Outcome:
    """Say whether each component's pattern changes with the covariates of the trials."""
    model, found = bp.Component(hypotheses.joint, hypotheses.matrices), {}
    for label, data in regions.items():
        if (person := people.person.loc[(study := Study.of(data)).index]).nunique() > 1:
            own = [covariates[name] for name in study.names]
            found[label] = bp.trial_effects(
                data, model, own, person=person, run_effect=given.run_effect
            )
    table = pd.concat({label: each.effects for label, each in found.items()}, names=["region"])
    used, missing = next(iter(found.values())).trials.sum()
    stated, counts = [], f"It rests on {used} trials; {missing} lack a value."
    for (label, name), rows in table.groupby(["component", "covariate"], sort=False):
        if label not in hypotheses.matrices:
            continue
        shown, head = rows[rows["log_bf"] > PRESENT], f"A change of {label} with {name} is"
        if len(found) > 1:
            where = f"They are {listed(shown.index.unique('region'))}. " * bool(len(shown))
            where += "About one region in 300 is by chance. "
            stated.append(
                Finding(f"{head} present in {len(shown)} of {len(rows)} regions.", where + counts)
            )
            continue
        mean, lower, upper, log_bf = rows.iloc[0]
        body = (
            f"Per unit, its amplitude changes by {100 * mean:.3g}% (95% interval "
            f"{100 * lower:.3g}% to {100 * upper:.3g}%; log BF {log_bf:.1f}). {counts}"
        )
        word = "present" if len(shown) else "undecided"
        stated.append(
            Finding(f"{head} {word}.", "It cannot be measured." if np.isnan(mean) else body)
        )
    shown = cells(table.droplevel("model"), ".3g")
    return extended(outcome, stated, {TRIALS: table}, {"trial_effects": found}, trials=shown)
