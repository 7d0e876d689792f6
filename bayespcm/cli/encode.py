"""The library calls behind `encode`, and its report."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import bayespcm as bp
from bayespcm.cli.compare import read_regions
from bayespcm.cli.estimates import read_each
from bayespcm.cli.models import read_features
from bayespcm.cli.options import EncodeOptions
from bayespcm.cli.output import SCORES, Outcome, cells, drawn
from bayespcm.cli.overview import announce
from bayespcm.cli.sources import are_images, sources_of
from bayespcm.data.dataset import Dataset, condition_codes, fixed_effects, indicator
from bayespcm.data.projection import column_space, residual
from bayespcm.data.study import Study
from bayespcm.io.fmriprep import as_mask
from bayespcm.models.matrix import Part, check_order
from bayespcm.plot.style import MAIN, MUTED, axes_or_new
from bayespcm.support.messages import warn

_FOLDS, _FEWEST = 5, 20


def from_files(given: EncodeOptions) -> Outcome | None:
    """Fit each subject's voxels, and score them on stimuli that were held out."""
    if not given.features:
        raise ValueError("Give at least one set of --features NAME=FILE.")
    sets = read_features(given.features, given.encoding)
    subjects: Iterator[tuple]
    if are_images(given):
        sources = sources_of(given)
        entries, each = read_each(sources.subjects, given, "condition")
        read = announce(sources.description, entries, sources.left_out, sources.pairs)
        subjects = ((own.subject.name, own.dataset(), own.regions) for own in each)
    else:
        regions, read, *_ = read_regions(given)
        study = Study.of(regions["mask"])
        subjects = ((name, d, None) for name, d in zip(study.names, study.datasets, strict=True))
    if given.dry_run:
        return None
    tables, maps = {}, dict[tuple, Callable]()
    for name, data, places in subjects:
        tables[name] = table = _encoded(data, name, sets, given)
        if places is None:
            continue
        for column, values in table.items():
            everywhere = values.reindex(range(len(places.places))).to_numpy()
            maps[name, *str(column).partition(": ")[::2]] = partial(as_mask, places, everywhere)
    scores = pd.concat(tables, names=["subject"])
    means = scores.groupby("subject", sort=False)[["r2", "ceiling"]].mean()
    likely = (scores.filter(like="probability: ") > 0.95).groupby("subject", sort=False).sum()
    overview = means.join(likely.rename(columns=lambda c: c.replace("probability:", "voxels with")))
    page = {
        "source": read["lines"]["Data"],
        "count": len(tables),
        "means": means.mean(),
        "table": cells(overview, ".3f"),
        "figure": drawn(_against_ceiling, scores, size=(5, 4))
        if means["ceiling"].notna().any()
        else None,
        "seed": given.seed,
    }
    summary = f"Means over voxels, on held-out stimuli\n{overview.round(3).to_string()}"
    return Outcome(read, summary, "encode.html", page, {"scores": scores}, {SCORES: scores}, maps)


def _encoded(
    data: Dataset, name: Hashable, sets: dict[str, Part], given: EncodeOptions
) -> pd.DataFrame:
    if not data._from_labels or len(data.conditions) < _FEWEST:
        raise ValueError(
            f"Subject {name!r}: an encoding model takes {_FEWEST} or more stimuli, with a label "
            "in each row. For fewer, use compare."
        )
    check_order("The features", sets.values(), study := Study.of(data))
    blocks = [part.over(study)[0] for part in sets.values()]
    X, owners = np.hstack(blocks), np.repeat(range(len(blocks)), [F.shape[1] for F in blocks])
    sums = indicator(condition_codes(data), len(X))
    Y = (
        sums
        @ residual(data.Y, column_space(fixed_effects(data, "fixed")))
        / sums.sum(axis=1)[:, None]
    )
    model, missed = bp.Ridge(list(owners), per_target=True, n_jobs=given.jobs), np.zeros(Y.shape[1])
    folds = np.random.default_rng(given.seed).permutation(len(X)) % _FOLDS
    for test in (folds == fold for fold in range(_FOLDS)):
        missed += np.square(Y[test] - model.fit(X[~test], Y[~test]).predict(X[test])).sum(axis=0)
    table = pd.DataFrame(
        {"r2": 1 - missed / len(Y) / Y.var(axis=0), "ceiling": np.nan}, data.channels
    )
    try:
        table["ceiling"] = bp.noise_ceiling(data, averaged=True)
    except ValueError as error:
        warn(f"There is no noise ceiling. {error}")
    model.fit(X, Y)
    for statistic, values in [("probability", model.probability_), ("fraction", model.fraction_)]:
        table[[f"{statistic}: {label}" for label in sets]] = values
    return table.rename_axis("channel")


def _against_ceiling(scores: pd.DataFrame, ax: Axes) -> None:
    axes_or_new(ax).scatter(scores["ceiling"], scores["r2"], 8, MAIN, alpha=0.4, linewidths=0)
    ax.axline((0, 0), slope=1, color=MUTED, linewidth=0.8)
    ax.set(xlabel="noise ceiling", ylabel="held-out R²")
