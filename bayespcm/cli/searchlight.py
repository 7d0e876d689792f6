"""The library calls behind `searchlight`, and its report."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayespcm as bp
from bayespcm.brain.discs import CorticalMask
from bayespcm.brain.group import GroupMaps
from bayespcm.brain.meshes import open_mesh
from bayespcm.brain.regions import Regions
from bayespcm.brain.results import OnGrid, Searchlight
from bayespcm.cli.decode import decoder_options
from bayespcm.cli.estimates import VoxelEstimates, read_each
from bayespcm.cli.models import NULL, Hypotheses, read_models
from bayespcm.cli.options import SearchlightOptions
from bayespcm.cli.output import SCORES, Outcome, cells, checkpoint_in, drawn, say
from bayespcm.cli.overview import announce
from bayespcm.cli.sources import Subject, paths, per_subject, refuse_unused, sources_of
from bayespcm.data.pairing import people_of
from bayespcm.io.fmriprep import as_mask
from bayespcm.support.messages import collected_warnings, warn

_MOST_FIGURES = 8
_PCM = ("evidence", "crossval", "ml")


def from_files(given: SearchlightOptions) -> Outcome | None:
    """Map each subject and, if there are several on one grid, the group."""
    hypotheses, sources = _hypotheses(given), sources_of(given)
    masked, surfaces = on_surfaces(sources.subjects, given)
    entries, subjects = read_each(masked, given, "condition" if hypotheses else "lsa")
    read = announce(sources.description, entries, sources.left_out, sources.pairs)
    if given.dry_run:
        if hypotheses:
            data = next(subjects).dataset()
            hypotheses.matched(data.conditions).check([data])
        return None
    checkpoint, found, estimation = checkpoint_in(given.out), {}, None
    for s, own in enumerate(subjects, start=1):
        say(f"Subject {own.subject.name} ({s} of {len(entries)}).")
        found[own.subject.name] = _map(
            own, hypotheses, given, surfaces[own.subject.name], checkpoint / str(s)
        )
        estimation = estimation or own.first_level()
    first = next(iter(found.values()))
    null, group = first.scores.columns[0] if given.score in _PCM else None, None
    if len(found) > 1:
        try:
            group = _group_maps(found, null, given)
        except ValueError as error:
            warn(f"There are no group maps. {error}")
    effects = {
        name: each.scores if null is None else each._against(null) for name, each in found.items()
    }
    peaks = pd.concat(
        {name: _peaks(found[name], table) for name, table in effects.items()}, names=["subject"]
    )
    page = _page(found, effects, group, peaks) | {
        "source": sources.description,
        "options": {
            key: getattr(given, key)
            for key in ("score", "radius", "run_effect", "prewhiten", "decoder")
        },
        "first_level": estimation,
    }
    results = {
        "subjects": found,
        "group": group,
        "settings": {k: page[k] for k in ("source", "options", "first_level")},
    }
    table = peaks.to_string(float_format="{:.3g}".format, max_rows=60)
    summary = f"Peaks of the {page['measure']}\n{table}"
    return Outcome(
        read,
        summary,
        "maps.html",
        page,
        results,
        {SCORES: peaks},
        _images(found, effects, group, null),
        checkpoint,
    )


def _group_maps(found: dict, null: str | None, given: SearchlightOptions) -> GroupMaps:
    """People's own brain masks always differ at the edges, which deserves no warning."""
    with collected_warnings() as raised:
        group = bp.group_maps(
            found.values(),
            null=null,
            person=people_of(list(found)),
            seed=given.seed,
            n_jobs=given.jobs,
        )
    for message, _ in raised:
        (say if "lack some subject" in message and not given.mask else warn)(message)
    return group


def _hypotheses(given: SearchlightOptions) -> Hypotheses | None:
    if given.score == "decode":
        refuse_unused(given, ("model", "factors", "family", "prewhiten"), "PCM and RSA")
        return None
    refuse_unused(given, ("target", "classes"), "--score decode")
    if given.score == "rsa":
        refuse_unused(given, ("family",), "PCM")
    if not (given.model or given.factors or given.dry_run):
        raise ValueError(
            "Give at least one --model NAME=FILE or --factors, or choose --score decode."
        )
    return read_models(given.model, given.factors, given.family, given.encoding)


def _map(
    found: VoxelEstimates,
    hypotheses: Hypotheses | None,
    given: SearchlightOptions,
    surface: Any,
    checkpoint: Path,
) -> Searchlight:
    subject, regions, runs, _ = found
    options = {"mask": subject.mask, "centres": given.centres, "radius": given.radius}
    options |= {"surface": surface, "n_jobs": given.jobs, "checkpoint": checkpoint}
    if given.resample or subject.model:  # the voxels that were read are not those of the file
        options["mask"] = as_mask(regions)
    if given.resample and given.centres and surface is None:
        options["centres"] = as_mask(Regions.of(given.centres, onto=subject.files))
    if hypotheses is None:
        options |= decoder_options(given, subject.is_raw)
        return bp.searchlight_decode(runs or found.dataset(), **options)
    data = found.dataset()
    hypotheses = hypotheses.matched(data.conditions)
    options |= {
        "run_effect": given.run_effect,
        "shrinkage": "auto" if given.prewhiten else None,
    }
    # Trials bring the residuals by which spheres are prewhitened.
    source = runs if runs and runs[0].method == "condition" else data
    if given.score == "rsa":
        return bp.searchlight_rsa(source, hypotheses.models, **options)
    null = bp.Fixed(NULL, np.eye(len(data.conditions)))
    models = hypotheses.family(data.conditions) or [null, *hypotheses.models]
    temper = given.temper and given.score == "evidence"
    return bp.searchlight(
        source,
        models,
        score=given.score,
        temper=temper,
        noise_model=given.noise_model,
        **options,
    )


def _peaks(grid: OnGrid, table: pd.DataFrame) -> pd.DataFrame:
    where = grid.coordinates[table.idxmax()]
    places = pd.DataFrame(where, table.columns, ["x", "y", "z"])
    return pd.DataFrame({"peak": table.max(), "median": table.median()}).join(places)


def _images(
    found: dict, effects: dict, group: GroupMaps | None, null: Hashable
) -> dict[tuple, Callable]:
    maps: dict[tuple, Callable] = {}

    def add(owner: Hashable, grid: OnGrid, statistic: str, table: pd.DataFrame | None) -> None:
        for label, values in () if table is None else table.items():
            maps[owner, statistic, label] = partial(grid.image, values)

    for name, each in found.items():
        add(name, each, "score" if null is None else "log_bf", effects[name])
        add(name, each, "inclusion", each.inclusion_probability)
        add(name, each, "size", pd.DataFrame({"voxels": each.sizes}))
        for model, table in each.params.items():
            add(name, each, f"weight in {model}", table if table.shape[1] > 1 else None)
    for statistic, table in () if group is None else group.tables.items():
        add("group", group, statistic, table)  # type: ignore[arg-type]
    for statistic, table in () if group is None else group.components.items():
        add("group", group, f"component {statistic}", _of_components(table, null))  # type: ignore[arg-type]
    return maps


def _of_components(table: pd.DataFrame, null: Hashable) -> pd.DataFrame:
    """Give each column one label, and drop the null model's, which is the signal again."""
    kept = [key for key in table if key[0] != null and table[key].notna().any()]
    return pd.DataFrame(
        {": ".join(dict.fromkeys(filter(None, map(str, key)))): table[key] for key in kept}
    )


def _figures(grid: OnGrid, table: pd.DataFrame, centre: float = 0.0) -> list[tuple]:
    """Draw the maps with the highest peaks."""
    shown = [label for label in table if label in table.max().nlargest(_MOST_FIGURES).index]
    if grid.cortex is not None:
        size: tuple = (9, 0.4 + 1.6 * len(grid.cortex.hemispheres))
        return [
            (m, drawn(bp.plot.surface, grid, table[m], centre=centre, size=size)) for m in shown
        ]
    levels = len(np.unique(grid.centres[:, 2]))
    size = (5.5 if levels == 1 else 9, 3.6 if levels > 6 else 2.8)
    return [
        (m, drawn(bp.plot.slices, grid.image(table[m]), centre=centre, size=size)) for m in shown
    ]


def _components(group: GroupMaps | None, null: Hashable) -> dict[str, Any] | None:
    """Return the table and the figures of the population's components."""
    if group is None or not group.components:
        return None
    tables = {name: _of_components(table, null) for name, table in group.components.items()}
    peaks = (
        _peaks(group, tables["log_bf"]).drop(columns="median").rename(columns={"peak": "log BF"})
    )
    counts = {
        f"centres with {key} < 0.05": (tables[key] < 0.05).sum() for key in ("p_fwe", "p_tfce")
    }
    return {
        "table": cells(peaks.assign(**counts), ".0f"),
        "figures": _figures(group, tables["log_bf"]),
    }


def _page(
    found: dict, effects: dict, group: GroupMaps | None, peaks: pd.DataFrame
) -> dict[str, Any]:
    name, first = next(iter(found.items()))
    is_pcm = first.baseline is None
    kind = "log Bayes factor" if first.settings.get("score") == "laplace" else "log-likelihood gain"
    measure = f"{kind} against {first.scores.columns[0]!r}" if is_pcm else first.criterion
    grid, table = (first, effects[name]) if group is None else (group, group.tables["mean"])
    centre = 0.0 if group is not None else first.baseline or 0.0
    top = _peaks(grid, table)
    return {
        "measure": measure,
        "shown": "the group's mean" if group is not None else name,
        "first": first,
        "is_pcm": is_pcm,
        "count": len(found),
        "best": top.loc[top["peak"].idxmax()],
        "strong": int((table[top["peak"].idxmax()] > 3).sum()),
        "n_centres": len(table),
        "figures": _figures(grid, table, centre),
        "components": _components(group, first.scores.columns[0]),
        "sphere": "sphere" if first.cortex is None else "disc",
        "peaks": cells(peaks, ".3g"),
        "group": group,
        "survivors": None if group is None else (group.tables["p_fwe"] < 0.05).sum(),
    }


def on_surfaces(
    subjects: list[Subject], given: SearchlightOptions
) -> tuple[list[Subject], dict[Hashable, Any]]:
    """Return the subjects with masks of their cortex, and each one's `surface` or None."""
    meshes = _meshes(subjects, given)
    found = []
    for subject, surface in zip(subjects, meshes, strict=True):
        if surface is not None:
            images = subject.files[:1] if subject.is_raw else subject.files
            on_grid = not subject.model or subject.model.has_grid  # or the mask stands for them
            placed = CorticalMask.of(
                images if on_grid else None, subject.mask, surface, given.resample
            )
            if placed.cortex.offsets:
                say(f"Subject {subject.name}: {placed.cortex._moved}")
            subject = subject._replace(mask=as_mask(placed.mask))
        found.append(subject)
    return found, {subject.name: each for subject, each in zip(subjects, meshes, strict=True)}


def _meshes(subjects: list[Subject], given: SearchlightOptions) -> list[Any]:
    surface, white, pial = (paths(getattr(given, key)) for key in ("surface", "white", "pial"))
    if bool(white) != bool(pial) or (white and surface):
        raise ValueError("Give --surface, or else both --white and --pial.")
    if white:
        layers = per_subject(subjects, white, "white"), per_subject(subjects, pial, "pial")
        return [{"white": a, "pial": b} for a, b in zip(*layers, strict=True)]
    sides = defaultdict(list)
    for file in surface:
        sides[open_mesh(file).structure.removeprefix("Cortex").lower()].append(file)
    if set(sides) != {"left", "right"}:
        return list(per_subject(subjects, surface, "surface"))
    left, right = (per_subject(subjects, sides[side], "surface") for side in ("left", "right"))
    return [{"left": a, "right": b} for a, b in zip(left, right, strict=True)]
