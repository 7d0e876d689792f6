"""The library calls behind `decode`, and its report."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

import bayespcm as bp
from bayespcm.cli.estimates import VoxelEstimates, read_each
from bayespcm.cli.options import DecodeOptions, DecoderChoice
from bayespcm.cli.output import PREDICTIONS, SCORES, Outcome, cells, drawn, say
from bayespcm.cli.overview import announce
from bayespcm.cli.sources import refuse_unused, sources_of
from bayespcm.io.regions import split
from bayespcm.item.decoding import Decoding
from bayespcm.item.trials import from_dataset
from bayespcm.support.messages import warn

_MOST_FIGURES = 6


def from_files(given: DecodeOptions) -> Outcome | None:
    """Decode each region of each subject."""
    sources, found, estimation = sources_of(given), {}, None
    entries, subjects = read_each(sources.subjects, given, "lsa")
    read = announce(sources.description, entries, sources.left_out, sources.pairs)
    if given.dry_run:
        return None
    for each in subjects:
        say(f"Subject {each.subject.name}.")
        options = decoder_options(given, each.subject.is_raw)
        options |= {key: getattr(given, key) for key in ("permutations", "seed")}
        for region, runs in _regions(each):
            found[each.subject.name, region] = bp.item.decode(
                runs, n_channels=given.voxels, n_jobs=given.jobs, **options
            )
        estimation = estimation or each.first_level()
    names, first = ["subject", "region"], next(iter(found.values()))
    rows = [
        (d.score, d.chance, d.p_value, len(d.truth), d.channels.shape[1]) for d in found.values()
    ]
    index = pd.MultiIndex.from_tuples(list(found), names=names)
    scores = pd.DataFrame(rows, index, [first.metric, "chance", "p", "trials", "voxels"])
    predictions = pd.concat({key: _predictions(each) for key, each in found.items()}, names=names)
    settings = {"source": sources.description, "first_level": estimation}
    best = sorted(found, key=lambda key: -found[key].score)[:_MOST_FIGURES]
    page = settings | {
        "first": first,
        "count": len(index.unique("subject")),
        "scores": scores,
        "table": cells(scores, ".3f"),
        "best": best[0],
        "figures": [(key, _figures(found[key])) for key in best],
    }
    summary = scores.dropna(axis=1, how="all").to_string(float_format="{:.3f}".format, max_rows=60)
    results = {"decoding": found, "settings": settings}
    return Outcome(
        read, summary, "decode.html", page, results, {SCORES: scores, PREDICTIONS: predictions}
    )


def decoder_options(given: DecoderChoice, raw: bool) -> dict[str, Any]:
    """Return the options of `item.decode` that the command line sets."""
    if not raw:
        refuse_unused(given, ("target",), "raw runs, whose events have columns")
    targets = given.target or [given.condition if raw else "trial_type"]
    target = targets[0] if len(targets) == 1 else list(targets)
    return {"target": target, "classes": given.classes or None, "method": given.decoder}


def _regions(found: VoxelEstimates) -> Iterator[tuple[Hashable, list]]:
    subject, regions, runs, _ = found
    if not runs:
        parts = split(found.dataset(), regions)
        yield from ((label, from_dataset(data)) for label, data in parts.items())
        return
    for label, members in regions.members.items():
        if all(run.patterns[:, members].any() for run in runs):
            yield label, [replace(run, patterns=run.patterns[:, members]) for run in runs]
        elif len(regions.members) > 1:
            warn(
                f"Subject {subject.name!r}: region {label!r} has no usable voxel, and is left out."
            )
        else:
            raise ValueError(
                f"Subject {subject.name!r}: the mask holds no voxel that varies. Check it."
            )


def _predictions(found: Decoding) -> pd.DataFrame:
    if found.confusion is None:
        return found.truth.add_prefix("true ").join(found.outputs.add_prefix("predicted "))
    prefix = "score " if found.probabilities is None else "probability "
    return pd.concat([found.truth, found.predictions, found.outputs.add_prefix(prefix)], axis=1)


def _figures(found: Decoding) -> list[str]:
    if found.confusion is None:
        figures = [drawn(bp.plot.reconstruction, found, size=(8, 2.8))]
    else:
        figures = [drawn(bp.plot.confusion, found, size=(5.6, 4.6))]
    return figures + [
        drawn(bp.plot.permutations, found, size=(5.6, 2.8)) for _ in found.null_scores[:1]
    ]
