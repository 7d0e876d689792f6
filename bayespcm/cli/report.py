"""The HTML report: one page that needs no other file and no network."""

import base64
import io
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bayespcm import __version__, plot
from bayespcm.cli.analysis import Analysis
from bayespcm.cli.inputs import CEILING, NULL
from bayespcm.data.geometry import one_matrix
from bayespcm.plot.style import literal

_PANELS_PER_ROW = 3
_FORMATS = {"r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f", "pseudo-R²": ".3f"}
_HEADINGS = {
    "group_log_bf": "group log BF",
    "mean_log_bf": "mean log BF",
    "se_log_bf": "standard error",
    "pseudo_r2": "pseudo-R²",
}


def render(analysis: Analysis, notes: Sequence[str]) -> str:
    """Return the page. Every label is escaped."""
    environment = Environment(
        loader=PackageLoader("bayespcm.cli", ""), autoescape=True, undefined=StrictUndefined
    )
    comparison = analysis.comparison
    ranking = comparison.table.drop(index=[NULL, CEILING])["mean_log_bf"]
    best = comparison.table.loc[ranking.idxmax()]
    figure = Figure((7, 3.8), layout="constrained")
    plot.evidence(comparison, ax=figure.subplots())
    return environment.get_template("report.html").render(
        analysis=analysis,
        version=__version__,
        notes=notes,
        best=best,
        wins=int((comparison.log_bf[ranking.index].idxmax(axis=1) == best.name).sum()),
        has_share=bool(np.isfinite(best["pseudo_r2"])),
        conditions=list(analysis.fit.G[NULL].indexes["condition"]),
        evidence_figure=_image(figure),
        evidence_table=_cells(comparison.table.rename(columns=_HEADINGS), ".2f"),
        subject_table=_cells(comparison.log_bf, ".2f"),
        matrices_figure=_image(_matrices(analysis)),
        data_table=_cells(_describe(analysis), ".0f"),
        posterior=None if analysis.summary is None else _posterior(analysis, analysis.summary),
    )


def _posterior(analysis: Analysis, summary: pd.DataFrame) -> dict:
    weights = summary.index.str.startswith("weight")
    intervals = Figure((7, 1.3 + 0.32 * min(weights.sum(), 150)), layout="constrained")
    truth = summary["truth"][weights] if "truth" in summary else None
    plot.intervals(analysis.posterior, truth=truth, ax=intervals.subplots())
    traces = Figure((8, 2.6), layout="constrained")
    plot.trace(analysis.posterior, ax=traces.subplots())
    diverging = analysis.posterior["sample_stats"]["diverging"]
    return {
        "intervals": _image(intervals),
        "traces": _image(traces),
        "weights": _cells(summary[weights].drop(columns="median"), ".4g"),
        "others": _cells(summary[~weights].drop(columns="median"), ".4g"),
        "r_hat": summary["r_hat"].max(),
        "ess": summary[["ess_bulk", "ess_tail"]].min(axis=None),
        "divergences": int(diverging.sum()),
        "draws": diverging.size,
        "priors": analysis.posterior["posterior"].attrs["priors"],
    }


def _matrices(analysis: Analysis) -> Figure:
    """Draw the data's G beside each model's, on one colour scale."""
    panels = [(f"fit: {name}", one_matrix(G)) for name, G in analysis.fit.G.items()]
    if analysis.observed is not None:
        panels.insert(0, ("data (crossvalidated)", one_matrix(analysis.observed)))
    if analysis.inputs.truth is not None:
        panels.insert(0, ("truth", analysis.inputs.truth.G))
    if analysis.options.run_effect == "fixed" and analysis.inputs.datasets[0]._from_labels:
        panels = [(title, G - G.mean()) for title, G in panels]
        panels = [(title, G.sub(G.mean(axis=1), axis=0)) for title, G in panels]
    limit = max(np.nanmax(np.abs(G.to_numpy())) for _, G in panels)
    rows = -(-len(panels) // _PANELS_PER_ROW)
    figure = Figure((10.5, 3 * rows), layout="constrained")
    for i, (title, G) in enumerate(panels, start=1):
        ax = plot.second_moment(G, limit=limit, ax=figure.add_subplot(rows, _PANELS_PER_ROW, i))
        ax.set_title(literal([title])[0])
    return figure


def _describe(analysis: Analysis) -> pd.DataFrame:
    sizes = [
        (len(d.Y), len(d.runs), len(d.conditions), d.Y.shape[1]) for d in analysis.inputs.datasets
    ]
    table = pd.DataFrame(
        sizes, analysis.fit.loglik.index, ["rows", "runs", "conditions", "channels"]
    )
    if analysis.options.temper and analysis.posterior is not None:
        table["effective channels"] = analysis.posterior["constant_data"][
            "effective_channels"
        ].values
    elif analysis.result.temper:
        table["effective channels"] = analysis.result.effective_channels
    return table


def _cells(table: pd.DataFrame, form: str) -> dict:
    """Format a table for the template, without the columns that are empty."""
    table = table.dropna(axis=1, how="all")
    forms = [_FORMATS.get(column, form) for column in table.columns]
    rows = [
        (label, [format(v, f) for v, f in zip(values, forms, strict=True)])
        for label, values in zip(table.index, table.to_numpy(), strict=True)
    ]
    return {"corner": table.index.name or "", "columns": list(table.columns), "rows": rows}


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
