"""The options of the likelihood, which every fit takes and every result records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayespcm.data.study import RUN_EFFECTS
from bayespcm.support.display import NotedFrame
from bayespcm.support.messages import check_choice

# The first kind adds no parameters, so it also serves routes that bring their own noise.
PLAIN_NOISE_MODELS = ("auto", "coupled", "constant")
NOISE_MODELS = (*PLAIN_NOISE_MODELS, "per_run", "ar1")


@dataclass(frozen=True)
class Likelihood:
    """How the data were modelled, apart from G. Scores compare only if these options agree.

    Attributes
    ----------
    run_effect : {"fixed", "random", "none"}
        Whether each run's mean pattern was removed, given a variance, or taken to be absent.
    noise_model : str
        The structure of the noise that was used, so never "auto". It is "constant" if coupled noise
        was asked for, but no subject's design could show it.
    temper : bool
        Whether only the effective number of channels counted.
    """

    run_effect: str = "fixed"
    noise_model: str = "constant"
    temper: bool = False

    @classmethod
    def of(
        cls, run_effect: str, noise_model: str, temper: bool, choices: Sequence[str] = NOISE_MODELS
    ) -> "Likelihood":
        """Check a call's options. The noise model "auto" stands for coupled noise if tempering."""
        check_choice("run_effect", run_effect, RUN_EFFECTS)
        check_choice("noise_model", noise_model, choices)
        if noise_model == "auto":
            noise_model = "coupled" if temper else "constant"
        return cls(run_effect, noise_model, bool(temper))

    @classmethod
    def recorded_in(cls, record: Mapping[Any, Any]) -> "Likelihood | None":
        """Read the attributes of a table or of draws, or a map's settings, if they have any."""
        if not {"run_effect", "noise_model", "temper"} <= record.keys():
            return None
        return cls(record["run_effect"], record["noise_model"], bool(record["temper"]))

    def __str__(self) -> str:
        tempered = "tempered" if self.temper else "not tempered"
        return f"Likelihood: run effect {self.run_effect}, {self.noise_model} noise, {tempered}"


def likelihood_of(result: Any) -> Likelihood | None:
    """Return the options behind a result or a table of scores, if they are known."""
    if isinstance(result, pd.DataFrame):
        return Likelihood.recorded_in(result.attrs)
    return getattr(result, "likelihood", None)


def lines_on(likelihood: Likelihood | None) -> list[str]:
    """Return the line of a summary that states the options, if they are known."""
    return [] if likelihood is None else [str(likelihood)]


def noted(table: pd.DataFrame, likelihood: Likelihood | None, *notes: str) -> pd.DataFrame:
    """Return a table that has the options among its ``attrs``, and prints them with any notes."""
    found = NotedFrame(table)
    # Plain values, since pandas writes the attributes into some kinds of file.
    found.attrs.update(
        vars(likelihood) if likelihood else {}, notes=(*notes, *lines_on(likelihood))
    )
    return found
