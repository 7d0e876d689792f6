"""What every result that scores models has in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.labels import Labels, as_index
from bayespcm.display import Summarised, Summary, Table, unconverged_lines
from bayespcm.messages import listed, warn
from bayespcm.models.base import Model

POOLINGS = ("individual", "group")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scored(Summarised):
    """Scores of models, with what `compare` needs for a noise ceiling.

    Attributes
    ----------
    max_loglik : DataFrame
        The maximum of each model's likelihood, tempered if the scores are.
    converged : DataFrame
        Whether every fit behind a score reached a maximum.
    free_models : tuple of str
        The names of the `Free` models.
    effective_channels : Series
        The number of channels that each subject counted for.
    run_effect, noise_model : str
        The options of the call. The noise model is the one that was used, so never "auto".
    condition_noise : DataArray or None
        Under coupled noise, its covariance in each subject's mean patterns, in the units of G: dims
        (subject, condition, condition_2). It is NaN for a subject whose design cannot show it.
        It is None where many conditions were fitted in the space of their features.
    temper : bool
        Whether the scores count only the effective number of channels.
    noise_gain : dict or None
        Under white noise, by subject: about how much a score could gain from noise that couples
        conditions, without any signal. `compare` warns if that could explain its result.
    notes : tuple of str
        What makes these scores misleading, in sentences.
    """

    max_loglik: pd.DataFrame
    converged: pd.DataFrame
    free_models: tuple[str, ...]
    effective_channels: pd.Series
    run_effect: str
    noise_model: str
    temper: bool
    condition_noise: xr.DataArray | None = None
    noise_gain: Mapping[Any, float] | None = None
    notes: tuple[str, ...] = ()

    @property
    @abstractmethod
    def scores(self) -> pd.DataFrame:
        """The numbers by which models are compared, subject by model."""

    @property
    @abstractmethod
    def criterion(self) -> str:
        """What the scores are, in words."""

    def _penalised(self) -> pd.DataFrame | None:
        """Return AIC on the scale of the scores, if those are plain likelihoods."""
        return None

    def _cautions(self, log_bf: float) -> tuple[str, ...]:
        """Return the notes for a comparison, given its best log Bayes factor over all subjects."""
        if not log_bf > 3 or self.noise_gain is None:
            return self.notes
        # Chance adds to the gain several times over, since channels are not independent.
        if (gain := sum(self.noise_gain.values())) < max(log_bf / 5, 5):
            return self.notes
        note = (
            "These scores take the noise as white, but it clearly couples the conditions. That "
            f"alone could give a log Bayes factor of the order of {gain:.0f} over all subjects, "
            f"and the best model has {log_bf:.0f}. So they do not show signal. Compare the models "
            "with `evidence`, or pass temper=True, which allows for such noise."
        )
        warn(note)
        return (*self.notes, note)

    def _summary(self) -> Summary:
        relative = self.scores.sub(self.scores.iloc[:, 0], axis=0)
        return [
            f"{type(self).__name__}: {self.criterion}, run effect {self.run_effect}, "
            f"{self.noise_model} noise",
            f"Scores relative to {self.scores.columns[0]!r}:",
            Table(relative, ".2f", max_rows=20, max_cols=10),
            *unconverged_lines(self.converged),
            *self.notes,
        ]


class Tables:
    """Builds subject-by-model tables that share their labels."""

    def __init__(self, index: pd.Index, names: Sequence[str]) -> None:
        self.index = index
        self.columns = pd.Index(names, name="model")

    def __call__(self, per_model: Sequence[np.ndarray]) -> pd.DataFrame:
        """Return a table with one column per model."""
        values = np.array([column.ravel() for column in per_model]).T
        return pd.DataFrame(values, index=self.index, columns=self.columns, copy=False)


def free_models(models: Sequence[Model]) -> tuple[str, ...]:
    """Return the names of the models that can serve as a noise ceiling."""
    return tuple(model.name for model in models if model._is_ceiling)


class PerModel(Mapping[str, Any]):
    """A read-only dict that labels a model's result when asked, as a family has thousands."""

    def __init__(self, build: Callable, arguments: Mapping[Any, tuple]) -> None:
        self._build, self._arguments = build, arguments

    def __getitem__(self, model: str) -> Any:
        if model not in self._arguments:
            raise KeyError(f"There is no model {model!r}. The models are {listed(self)}.")
        return self._build(*self._arguments[model])

    def __iter__(self) -> Iterator[str]:
        return iter(self._arguments)

    def __len__(self) -> int:
        return len(self._arguments)

    def __repr__(self) -> str:
        return f"<one result for each of {listed(self)}>"


def labelled_frame(index: pd.Index, values: Any, labels: Labels | None) -> pd.DataFrame:
    """Return a subject-by-parameter table, from an array and its labels or a dict per subject."""
    columns = None if labels is None else as_index(labels, "parameter")
    return pd.DataFrame(values, index=index, columns=columns).rename_axis(columns="parameter")
