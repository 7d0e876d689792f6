"""Whether the searchlights of several subjects ask the same question of different data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from bayespcm.brain.results import Searchlight
from bayespcm.comparison.weights import components_of
from bayespcm.data.geometry import pair_distances
from bayespcm.data.labels import positions
from bayespcm.data.study import Study
from bayespcm.models.component import WeightedSum
from bayespcm.models.nonlinear import Nonlinear
from bayespcm.models.polynomial import Polynomial
from bayespcm.rsa.predictions import Mixture

# Scores with fewer distinct values, such as accuracies at a few centres, can agree by chance.
_DISTINCT = 5


def hypotheses_of(models: Mapping[Hashable, Any], study: Study) -> dict[str, Any]:
    """Return `Searchlight.hypotheses`, without models whose matrices are given by subject."""
    matrices = {}
    for name, model in models.items():
        if not all(part.shared for part in getattr(model, "_parts", {}).values()):
            continue
        if isinstance(model, WeightedSum):
            own = components_of(model, study)
            matrices[name] = {label: own[label][0] for label in own}
        elif isinstance(model, Polynomial):
            matrices[name] = dict(enumerate(model._terms(study).matrices[0]))
        elif isinstance(model, Nonlinear):
            matrices[name] = {0: model._evaluate(model.start)[0]}
        elif isinstance(model, Mixture):
            rdms = zip(model, model.vectors(study), strict=True)
            matrices[name] = {label: -squareform(rdm) / 2 for label, rdm in rdms}
    return {"conditions": study.conditions, "matrices": matrices}


def check_alike(subjects: Sequence[Searchlight], rows: Sequence[np.ndarray]) -> None:
    """Refuse maps that were made in different ways, or that are copies at the given rows."""
    seen: dict[bytes, int] = {}
    firsts: dict[Any, int] = {}  # the first subject with each set of conditions
    for number, (subject, own) in enumerate(zip(subjects, rows, strict=True), 1):
        _check_options(subject, subjects[0], number)
        if subject.hypotheses:
            for other in firsts.values():
                _check_matrices(subject, subjects[other - 1], f"Subjects {other} and {number}")
            firsts.setdefault(subject.hypotheses["conditions"], number)
        scores = subject.scores[subjects[0].scores.columns].to_numpy(np.float32)[own]
        if subject.baseline is not None and len(np.unique(scores)) < _DISTINCT:
            continue
        if (other := seen.setdefault(scores.tobytes(), number)) != number:
            raise ValueError(
                f"Subjects {other} and {number} have the same maps. As two subjects, copies make "
                "noise look like signal. Give each searchlight once."
            )


def _check_options(subject: Searchlight, first: Searchlight, number: int) -> None:
    for name in sorted(subject.settings.keys() & first.settings.keys() - {"seed"}):
        own, usual = subject.settings[name], first.settings[name]
        # Noise is taken as constant in a subject whose design cannot show how it is coupled.
        if name == "noise_model" and {own, usual} == {"coupled", "constant"}:
            continue
        if not np.array_equal(own, usual):
            raise ValueError(
                f"Subject {number} has {name}={own!r}, but subject 1 has {name}={usual!r}. Their "
                "maps measure different things. Run them alike."
            )


def _check_matrices(subject: Searchlight, first: Searchlight, pair: str) -> None:
    own, usual = subject.hypotheses or {}, first.hypotheses or {}
    found = positions(own["conditions"], usual["conditions"])
    common = [(i, j) for i, j in enumerate(found) if j is not None]
    if not common and len(found) == len(usual["conditions"]):  # named in another way
        common = [(i, i) for i in range(len(found))]
    whole = len(common) == len(found) == len(usual["conditions"])
    for name in own["matrices"] if len(common) > 1 else ():
        if name not in usual["matrices"]:
            continue
        a, b = own["matrices"][name], usual["matrices"][name]
        rows, others = (np.ix_(side, side) for side in np.transpose(common))
        seen = [(a[h][rows], b[h][others]) for h in a if h in b]
        # Only distances are the same among some of the conditions, and RSA ignores their size.
        if not whole or subject.settings.get("run_effect") == "fixed" or subject.baseline == 0:
            seen = [(pair_distances(G), pair_distances(H)) for G, H in seen]
        if not whole or subject.baseline == 0:
            seen = [(G * np.abs(H).max(), H * np.abs(G).max()) for G, H in seen]
        differ = (np.abs(G - H).max() > 1e-5 * np.abs(H).max() + 1e-12 for G, H in seen)
        if (whole and a.keys() != b.keys()) or any(differ):
            raise ValueError(
                f"{pair} have different matrices under the name {name!r}. Give all the same model. "
                "If each subject is meant to have its own G, give it as a stack of one: "
                "Fixed(name, [G])."
            )
