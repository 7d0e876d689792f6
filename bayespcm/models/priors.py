"""Priors, as plain descriptions that the fitters and PyMC both read."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from math import exp, inf, log
from numbers import Real

from bayespcm.messages import listed


@dataclass(frozen=True)
class LogNormal:
    """A prior on a positive quantity whose logarithm is normal.

    Parameters
    ----------
    median : float
        The median of the quantity itself.
    sigma : float
        The standard deviation of its natural logarithm.
    """

    median: float
    sigma: float

    def __post_init__(self) -> None:
        for value in (self.median, self.sigma):
            if not isinstance(value, Real) or not 0 < value < inf:
                raise ValueError(f"{self!r} is not a prior. Give two positive, finite numbers.")

    @property
    def mu(self) -> float:
        """The mean of the logarithm."""
        return log(self.median)

    def __str__(self) -> str:
        low, high = (exp(min(self.mu + z * self.sigma, 700)) for z in (-1.96, 1.96))
        return (
            f"log-normal, median {self.median:g}, sigma {self.sigma:g} "
            f"(95% between {low:.2g} and {high:.2g})"
        )


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the parameters of any model, free of the units of the data and of G.

    Variances count relative to each subject's residual variance, which no model changes.

    Parameters
    ----------
    signal : LogNormal
        The variance that a component, or a free G as a whole, adds to an average observation.
        A free G of that size has a uniform prior over its shapes.
    components : dict, optional
        Replaces `signal` for the components, or fixed models, with these labels.
    noise : LogNormal
        The noise variance.
    run : LogNormal
        The variance of random run effects.
    scale_sigma : float
        In group models, the standard deviation of the subjects' log signal-to-noise ratios.
    """

    signal: LogNormal = LogNormal(0.1, 2.0)
    components: Mapping[Hashable, LogNormal] = field(default_factory=dict)
    noise: LogNormal = LogNormal(1.0, 2.0)
    run: LogNormal = LogNormal(0.3, 2.0)
    scale_sigma: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", dict(self.components))
        for prior in (self.signal, self.noise, self.run, *self.components.values()):
            if not isinstance(prior, LogNormal):
                raise TypeError(f"{prior!r} is not a prior. Pass LogNormal(median, sigma).")
        if not isinstance(self.scale_sigma, Real) or not 0 < self.scale_sigma < inf:
            raise ValueError(f"scale_sigma is {self.scale_sigma!r}. Give a positive number.")

    def __str__(self) -> str:
        named = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "components"}
        named |= {f"component {label!r}": prior for label, prior in self.components.items()}
        lines = [f"  {name}: {prior}" for name, prior in named.items()]
        return "\n".join(["Priors, with variances relative to the residual variance", *lines])


def check_priors(priors: object, models: Iterable[object]) -> Priors:
    """Return the priors, or the defaults for None. Refuse labels that no model has."""
    if priors is None:
        return Priors()
    if not isinstance(priors, Priors):
        raise TypeError(f"priors is {priors!r}. Pass bayespcm.Priors(), or leave it out.")
    known = dict.fromkeys(label for model in models for label in getattr(model, "components", ()))
    unknown = [label for label in priors.components if label not in known]
    if unknown:
        raise ValueError(
            f"The priors name the component {listed(unknown)}, which no model has. "
            f"The components are: {listed(known) or 'none'}. Correct or remove the label."
        )
    return priors
