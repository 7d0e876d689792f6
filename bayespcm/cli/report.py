"""The HTML report: one page that needs no other file and no network."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bayespcm import __version__

_FORMATS = {
    "r_hat": ".3f",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "pseudo-R²": ".3f",
    "p": ".3g",
    "log BF": ".1f",
}


def render(template: str, page: Mapping[str, Any], notes: Sequence[str]) -> str:
    """Return the page. Every label is escaped."""
    environment = Environment(
        loader=PackageLoader("bayespcm.cli"), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template(template).render(version=__version__, notes=notes, **page)


def cells(table: pd.DataFrame, form: str) -> dict:
    """Format a table for the templates, without the columns that are empty."""
    table = table.dropna(axis=1, how="all")
    forms = [_FORMATS.get(column, form) for column in table.columns]
    rows = [
        (_joined(label), [_cell(v, f) for v, f in zip(values, forms, strict=True)])
        for label, *values in table.itertuples(name=None)
    ]
    corner = _joined(tuple(name or "" for name in table.index.names))
    return {"corner": corner, "columns": list(table.columns), "rows": rows}


def drawn(draw: Callable, *arguments: Any, size: tuple[float, float], **options: Any) -> str:
    """Return one plot as an image."""
    figure = Figure(size, layout="constrained")
    draw(*arguments, ax=figure.subplots(), **options)
    return image(figure)


def image(figure: Figure) -> str:
    """Return a figure as a data URL."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _joined(label: Any) -> Any:
    return ", ".join(filter(None, map(str, label))) if isinstance(label, tuple) else label


def _cell(value: Any, form: str) -> str:
    return (
        format(value, form)
        if isinstance(value, Real) and not isinstance(value, Integral)
        else str(value)
    )
