"""How results show themselves: one summary, as text in a terminal and as tables in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from bayespcm.support.messages import check_probability, listed

# These keep notebooks from reading a label between dollar signs as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


@dataclass(frozen=True)
class Table:
    """A table in a summary. Its floats take the format `spec`, unless `specs` has their column."""

    frame: pd.DataFrame
    spec: str = ".3g"
    specs: Mapping[str, str] = field(default_factory=dict)
    max_rows: int = 40
    max_cols: int | None = None
    missing: str = "NaN"

    def _options(self) -> dict:
        return {
            "float_format": f"{{:{self.spec}}}".format,
            "formatters": {name: f"{{:{spec}}}".format for name, spec in self.specs.items()},
            "max_rows": self.max_rows,
            "max_cols": self.max_cols,
            "na_rep": self.missing,
        }

    def __str__(self) -> str:
        return self.frame.to_string(**self._options())

    def html(self) -> str:
        """Return the table as HTML, in which all labels are escaped."""
        return self.frame.to_html(escape=True, border=0, **self._options())


Summary = list[str | Table]


class Summarised(ABC):
    """A result that prints its summary, and shows the same in a notebook."""

    @abstractmethod
    def _summary(self) -> Summary:
        """Return a headline, and then lines of text and tables. An empty line is a gap."""

    def __repr__(self) -> str:
        return "\n".join(map(str, self._summary()))

    def _repr_html_(self) -> str:
        headline, *parts = self._summary()
        html = [f"<p><strong>{escape(str(headline))}</strong></p>"]
        html += [p.html() if isinstance(p, Table) else f"<p>{escape(p)}</p>" for p in parts if p]
        return "\n".join([f'<div class="{_NO_MATHEMATICS}">', *html, "</div>"])


class Headlined(Summarised):
    """A result that prints only its headline, since it often stands in a list."""

    def __repr__(self) -> str:
        return f"<{self._summary()[0]}>"


class NotedFrame(pd.DataFrame):
    """A table that shows its ``attrs["notes"]`` beneath it. Tables made from it are plain ones."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str:
        notes = (f"<p>{escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return "\n".join([super()._repr_html_() or "", *notes])


def unconverged_lines(converged: pd.DataFrame) -> list[str]:
    """Return the line that closes a summary if a model, in the columns, has a fit that failed."""
    failed = converged.columns[~converged.all()]
    return [f"NOT CONVERGED: {listed(failed)}; see .converged"] if len(failed) else []


def interval_columns(prob: float) -> tuple[str, str]:
    """Name the ends of an equal-tailed interval."""
    return f"eti{100 * prob:g}_lower", f"eti{100 * prob:g}_upper"


def interval_table(draws: np.ndarray, names: Sequence[str], prob: float) -> pd.DataFrame:
    """Summarise the columns of (n_draws, n_entries), naming the kind and mass of the interval."""
    check_probability("prob", prob)
    lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=min(len(draws) - 1, 1)),
        "median": median,
        **dict(zip(interval_columns(prob), (lower, upper), strict=True)),
    }
    return pd.DataFrame(columns, index=names)
