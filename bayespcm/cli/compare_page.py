"""The tables and figures of a model comparison's report."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayespcm import plot
from bayespcm.cli.conclusions import LABELS, NUMBERS, by_region, is_empty, rows_of
from bayespcm.cli.models import Hypotheses
from bayespcm.cli.output import cells, drawn, image
from bayespcm.data.dataset import Dataset
from bayespcm.data.geometry import one_matrix
from bayespcm.plot.population import evidence_by_region, forest
from bayespcm.plot.style import literal, mark_truth
from bayespcm.populations.answers import FEW_PEOPLE
from bayespcm.populations.verdicts import MARKS

_PANELS_PER_ROW, _MOST_MODELS, _MOST_REGIONS = 3, 10, 40
# The variable of the posterior that is reported, by its pooling.
WEIGHTS = {"individual": "weight", "group": "weight", "hierarchical": "population_mean_weight"}
_NOISE = "noise across conditions"
_HEADINGS = {
    "group_log_bf": "group log BF",
    "mean_log_bf": "mean log BF",
    "se_log_bf": "standard error",
    "pseudo_r2": "pseudo-R²",
    "eti95_lower": "95% from",
    "eti95_upper": "to",
    "log_bf": "log BF",
    "p_shuffled": "p against shuffles",
}


class Context(NamedTuple):
    """Where the data came from, and how they were analysed."""

    source: str
    options: dict[str, Any]
    first_level: dict | None = None


def page_of_region(
    found: Mapping[str, Any], data: Sequence[Dataset], context: Context, hypotheses: Hypotheses
) -> dict:
    """Return the variables of the page for one region."""
    page = (
        context._asdict() | _conclusions(found, hypotheses) | {"count": len(data), "scores": None}
    )
    if "scores" not in found:
        return page
    comparison, ranking = found["comparison"], _ranking(found)
    best, shown = comparison.table.loc[ranking.index[0]], ranking.index[:_MOST_MODELS]
    shown = [m for m in comparison.log_bf if m in shown or m not in ranking.index]
    brief = type(comparison)(**vars(comparison) | {"log_bf": comparison.log_bf[shown]})
    # A few subjects may each have signal without showing it for a population.
    people = found["population"].n_people if "population" in found else 1
    rival = ranking.index[1] if len(ranking) > 1 else None
    lead = None if rival is None else comparison.log_bf[best.name] - comparison.log_bf[rival]
    return (
        page
        | _tables(found)
        | {
            "comparison": comparison,
            "scores": found["scores"],
            "is_empty": is_empty(found["conclusions"]) and not 1 < people < FEW_PEOPLE,
            "best": best,
            "rival": rival,
            "lead": lead,
            "wins": int(
                (
                    comparison.log_bf.drop(columns=comparison.ceiling).idxmax(axis=1) == best.name
                ).sum()
            ),
            "has_share": bool(np.isfinite(best["pseudo_r2"])),
            "conditions": list(found["fit"].G[comparison.null].indexes["condition"]),
            "evidence_figure": drawn(plot.evidence, brief, size=(7, 3.8)),
            "subject_table": cells(brief.log_bf, ".2f"),
            "matrices_figure": image(_matrices(found, shown, data[0]._from_labels)),
            "data_table": cells(_describe(found, data), ".0f"),
            "posterior": _posterior(found["posterior"], found["summary"])
            if "summary" in found
            else None,
        }
    )


def page_of_regions(
    found: Mapping[Hashable, Mapping],
    regions: Mapping[Hashable, Sequence[Dataset]],
    context: Context,
    hypotheses: Hypotheses,
    conclusions: pd.DataFrame,
) -> dict:
    """Return the variables of the page for an atlas."""
    rows: dict[Hashable, dict] = {}
    for label, each in found.items():
        if "scores" not in each:
            rows[label] = {"subjects": len(regions[label])}
            continue
        best = each["comparison"].table.loc[_ranking(each).index[0]]
        rows[label] = {
            "subjects": len(regions[label]),
            "voxels": round(np.mean([d.Y.shape[1] for d in regions[label]])),
            "best model": best.name,
            "beats null": {1: "yes", 0: "equal", -1: "no"}[
                int(np.sign(round(best["mean_log_bf"], 2)))
            ],
            **{_HEADINGS[key]: best[key] for key in ("mean_log_bf", "se_log_bf", "pseudo_r2")},
        }
    overview = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="region"))
    first = next(iter(found.values()))
    log_bf, verdicts = (by_region(conclusions, hypotheses, key) for key in ("log_bf", "verdict"))
    log_bf = log_bf.rename(columns=lambda name: name.removeprefix("component "))
    if len(log_bf) > _MOST_REGIONS:
        best = log_bf.index.isin(log_bf.max(axis=1).nlargest(_MOST_REGIONS).index)
        log_bf, verdicts = log_bf[best], verdicts[best]
    size = 3.5 + 0.6 * log_bf.shape[1], 2.2 + 0.24 * len(log_bf)
    return (
        context._asdict()
        | _shared(hypotheses, found.values())
        | {
            "regions_figure": drawn(evidence_by_region, log_bf, verdicts, size=size)
            if len(log_bf)
            else None,
            "overview": overview,
            "overview_table": cells(overview, ".2f"),
            "regions": {
                label: (each["notes"], [*_answers(each["conclusions"]), *_tables(each).values()])
                for label, each in found.items()
            },
            "comparison": first.get("comparison"),
            "scores": first.get("scores"),
            "count": int(overview["subjects"].max()),
        }
    )


def _conclusions(found: Mapping[str, Any], hypotheses: Hypotheses) -> dict:
    """Return the figures and tables that follow the opening sentences."""
    table, population = found["conclusions"], found.get("population")
    page: dict = dict.fromkeys(
        ["weights_figure", "fractions_figure", "shares_figure", "sensitivity_table"]
    )
    rows = rows_of(table, "component", hypotheses.joint).set_index("component")[NUMBERS]
    if len(rows):
        figure = Figure((7, 1.3 + 0.45 * len(rows)), layout="constrained")
        if population is None:
            words = rows_of(table, "component", hypotheses.joint)["verdict"]
            forest(rows, None, figure.subplots(), words).set_xlabel("weight: mean and 95% interval")
        else:
            plot.weights(population, model=hypotheses.joint, ax=figure.subplots())
        if truth := hypotheses.truth:
            mark_truth([truth.get(label, np.nan) for label in rows.index], figure.axes[0])
        page["weights_figure"] = image(figure)
    if population is not None:
        widths = {0.5: "half as wide", 1.0: "as used", 2.0: "twice as wide"}
        page["sensitivity_table"] = cells(population.sensitivity.rename(columns=widths), ".1f")
        if "scores" not in found and population.fractions["mean"].notna().any():
            page["fractions_figure"] = drawn(
                plot.fractions, population, model=hypotheses.joint, size=(7, 3.6)
            )
        if population.explained["mean"].notna().any():
            size = 7, 1.1 + 0.35 * len(population.explained)
            page["shares_figure"] = drawn(plot.shares, population, size=size)
    return page | _shared(hypotheses, [found]) | {"answers": _answers(table)}


def _shared(hypotheses: Hypotheses, regions: Iterable[Mapping]) -> dict:
    """Return what both kinds of page say about how the conclusions were drawn."""
    regions = list(regions)
    questions = {question for each in regions for question in each["conclusions"]["question"]}
    return {
        "marks": MARKS,
        "questions": questions,
        "joint": hypotheses.joint if len(hypotheses.matrices) > 1 else None,
        "truth": hypotheses.truth,
        # What holds for every region is said once.
        "limits": [n for n in regions[0]["notes"] if all(n in each["notes"] for each in regions)],
    }


def _answers(table: pd.DataFrame) -> list[dict]:
    found = []
    for _, rows in table.drop(columns=["region", "reason"]).groupby("question", sort=False):
        rows = rows.dropna(axis=1, how="all")
        rows = rows.set_index([label for label in LABELS if label in rows])
        if "mean" in rows:
            rows = rows.droplevel("question") if rows.index.nlevels > 1 else rows.rename_axis(None)
            found.append(cells(rows.rename(columns=_HEADINGS), ".3g"))
    return found


def _ranking(found: Mapping[str, Any]) -> pd.Series:
    comparison = found["comparison"]
    scores = comparison.table.drop(index=[comparison.null, comparison.ceiling])["mean_log_bf"]
    return scores.sort_values(ascending=False, kind="stable")


def _tables(found: Mapping[str, Any]) -> dict:
    if "scores" not in found:
        return {}
    tables = {"evidence_table": cells(found["comparison"].table.rename(columns=_HEADINGS), ".2f")}
    inclusion, summary = found.get("inclusion"), found.get("summary")
    weights = None if summary is None else summary[_reported(found["posterior"], summary)[1]]
    shares = inclusion and pd.DataFrame(
        {
            "mean probability": inclusion.probability.mean(),
            "mean log BF": inclusion.log_bf.mean(),
            "group log BF": inclusion.group["log_bf"],
        }
    )
    return tables | {
        "inclusion_table": None if shares is None else cells(shares, ".2f"),
        "weights_table": None if weights is None else cells(weights.drop(columns="median"), ".4g"),
    }


def _reported(posterior: Any, summary: pd.DataFrame) -> tuple[str, np.ndarray]:
    name = WEIGHTS[posterior["posterior"].attrs["pooling"]]
    return name, summary.index.str.startswith(f"{name}[")


def _posterior(posterior: Any, summary: pd.DataFrame) -> dict:
    name, weights = _reported(posterior, summary)
    slowest = summary["ess_bulk"].idxmin()
    truth = summary["truth"][weights] if "truth" in summary else None
    height, diverging = 1.3 + 0.32 * min(weights.sum(), 150), posterior["sample_stats"]["diverging"]
    return {
        "intervals": drawn(plot.intervals, posterior, var_name=name, truth=truth, size=(7, height)),
        "traces": drawn(plot.trace, posterior, var_name=name, size=(8, 2.6)),
        "ranks": drawn(plot.rank, posterior, entry=slowest, size=(7, 2.6)),
        "others": cells(summary[~weights].drop(columns="median"), ".4g"),
        "r_hat": summary["r_hat"].max(),
        "ess": summary[["ess_bulk", "ess_tail"]].min(axis=None),
        "divergences": int(diverging.sum()),
        "draws": diverging.size,
        **{key: posterior["posterior"].attrs[key] for key in ("priors", "noise_model")},
    }


def _matrices(found: Mapping[str, Any], models: list[str], from_labels: bool) -> Figure:
    """Draw the data's G beside each model's, on one colour scale, and the noise on its own."""
    known = [("truth", "true_G"), ("data (crossvalidated)", "crossvalidated_G")]
    panels = [(title, one_matrix(found[key])) for title, key in known if key in found]
    if (noise := found["scores"].condition_noise) is not None:
        panels.append((_NOISE, one_matrix(noise)))
    fit = found.get("coupled_fit", found["fit"])
    panels += [(f"fit: {name}", one_matrix(fit.G[name])) for name in models]
    if found["fit"].run_effect == "fixed" and from_labels:
        panels = [(title, G - G.mean()) for title, G in panels]
        panels = [(title, G.sub(G.mean(axis=1), axis=0)) for title, G in panels]
    limit = max(np.nanmax(np.abs(G.to_numpy())) for title, G in panels if title != _NOISE)
    rows = -(-len(panels) // _PANELS_PER_ROW)
    figure = Figure((10.5, 3 * rows), layout="constrained")
    for i, (title, G) in enumerate(panels, start=1):
        ax = figure.add_subplot(rows, _PANELS_PER_ROW, i)
        plot.second_moment(G, limit=None if title == _NOISE else limit, ax=ax)
        ax.set_title(literal([title])[0])
    return figure


def _describe(found: Mapping[str, Any], data: Sequence[Dataset]) -> pd.DataFrame:
    sizes = [(len(d.Y), len(d.runs), len(d.conditions), d.Y.shape[1]) for d in data]
    table = pd.DataFrame(
        sizes, found["fit"].loglik.index, ["rows", "runs", "conditions", "channels"]
    )
    if found["scores"].temper:
        table["effective channels"] = found["scores"].effective_channels
    elif "posterior" in found and found["posterior"]["posterior"].attrs["temper"]:
        table["effective channels"] = found["posterior"]["constant_data"][
            "effective_channels"
        ].values
    return table
