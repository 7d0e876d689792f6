"""One person's conclusions: that person's evidence, held to the same tests as a population's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespcm.data.dataset import with_rows
from bayespcm.data.labels import as_index
from bayespcm.data.study import Study
from bayespcm.inference.evidence import evidence
from bayespcm.inference.posterior import laplace_intervals
from bayespcm.models.base import Model
from bayespcm.models.component import Component, Fixed
from bayespcm.models.formula import Components
from bayespcm.populations import checks
from bayespcm.populations.moments import SubjectMoments
from bayespcm.populations.shuffles import Shuffles, shuffled_p
from bayespcm.populations.verdicts import PRESENT, Case, is_present, judge, negligible, why_untested
from bayespcm.populations.weights import Regressors

_ONE_PERSON = (
    "These conclusions are about one person, from that person's own evidence. They say nothing "
    "about a population, and the models' shares need three people."
)


def of_one_person(
    moments: SubjectMoments, models: Sequence[Model], seed: int, options: dict
) -> tuple[dict[str, pd.DataFrame], pd.DataFrame, tuple[str, ...]]:
    """Return the tables of the signal and of the components, their verdicts, and the notes.

    `options` are those that `evidence` and `laplace_intervals` share.
    """
    study, person = moments.study, np.zeros(len(moments.G), dtype=int)
    terms = Regressors.by_name({m.name: m for m in models}, moments)
    pairs = zip(study.datasets, moments.left_out, strict=True)
    kept = [with_rows(d, ~np.isin(range(len(d.Y)), rows)) if len(rows) else d for d, rows in pairs]
    found = {
        name: _knocked_out(
            replace(study, datasets=tuple(kept)), name, own.components, seed, options
        )
        for name, own in terms.items()
    }
    # Signal may take the form of any of the models.
    signal, wholes = found[""][0].head(1).copy(), [score for _, score in found.values()]
    signal["log_bf"] += np.logaddexp.reduce(wholes) - np.log(len(wholes)) - wholes[0]
    size, log_bf = signal.iloc[0][["mean", "log_bf"]]
    cases = {("signal", "", "", ""): Case("signal", log_bf)}
    for name, own in list(terms.items())[1:]:
        parts = own.weights(moments).signal.mean(axis=0)
        for part, (label, (*_, upper, own_bf)) in zip(
            parts, found[name][0].iterrows(), strict=True
        ):
            shuffles, p = Shuffles.of(own, [label], moments), np.nan
            if shuffles and not shuffles.is_variance:
                p = shuffled_p(shuffles.products(1 / moments.total), np.ones(1, dtype=bool))[0]
            small = log_bf > PRESENT and negligible(upper * part, size, len(parts))
            cases["component", name, label, ""] = Case(
                "weight", own_bf, small, p, why_untested(shuffles)
            )
    present = [
        (row[1], row[2] or "signal")
        for row, case in cases.items()
        if is_present(case.log_bf, case.p_shuffled)
    ]
    notes = [
        *checks.on_order(study),
        *checks.on_neighbours(0, checks.neighbours_share_noise(moments, person)),
        *checks.on_wild_rows(study, moments.left_out),
        *checks.on_mean_activity(checks.with_means(terms, moments), present, person),
    ]
    judged = [case._replace(caveat=checks.caveats(notes, row)) for row, case in cases.items()]
    rows = pd.concat({k: found[k][0] for k in list(terms)[1:]}, names=["model", "component"])
    verdicts = judge(judged, pd.MultiIndex.from_tuples(list(cases)))
    return {"signal": signal, "component": rows}, verdicts, (_ONE_PERSON, *(n.text for n in notes))


def _knocked_out(
    study: Study, name: str, components: Components, seed: int, options: dict
) -> tuple[pd.DataFrame, float]:
    """Set a model against itself without each component. Also return its own log evidence."""
    labels, name = as_index(study.conditions, ""), name or "the identity"
    parts = {h: pd.DataFrame(G[0], labels, labels) for h, G in components.items()}
    whole, zeros = Component(name, parts), np.zeros((len(labels),) * 2)
    rest = {f"{name} without {h}": {k: G for k, G in parts.items() if k != h} for h in parts}
    others = [Component(k, own) if own else Fixed(k, zeros) for k, own in rest.items()]
    score, *lesser = evidence(study, [whole, *others], seed=seed, **options).scores.sum()
    table = laplace_intervals(study, whole, pooling="group", **options)
    table = table.loc[[f"weight[{h}]" for h in parts], ["mean", "eti95_lower", "eti95_upper"]]
    return table.set_axis(list(parts)).assign(log_bf=score - np.array(lesser)), score
