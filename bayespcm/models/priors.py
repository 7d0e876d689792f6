"""Priors, as plain descriptions that the fitters and PyMC both read."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from math import exp, inf, log
from numbers import Real
from typing import TYPE_CHECKING, TypeVar

from bayespcm.support.messages import listed

if TYPE_CHECKING:
    from bayespcm.models.base import Model


@dataclass(frozen=True)
class LogNormal:
    """A prior on a positive quantity whose logarithm is normal.

    Parameters
    ----------
    median : float
        The median of the quantity itself.
    sigma : float
        The standard deviation of its natural logarithm.

    Examples
    --------
    This prior expects a signal of 2% of the noise variance, give or take a factor of e.

    >>> import bayespcm as bp
    >>> priors = bp.Priors(signal=bp.LogNormal(median=0.02, sigma=1))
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


@dataclass(frozen=True)
class Normal:
    """A normal prior, for the parameters of nonlinear models and for correlations.

    For a correlation it applies to z in ``r = 2 Φ(z) − 1``, where Φ is the normal distribution
    function. So ``Normal(0, 1)`` is uniform in r.

    Parameters
    ----------
    mu, sigma : float
        The mean and the standard deviation.

    Examples
    --------
    This prior favours positive correlations.

    >>> import bayespcm as bp
    >>> priors = bp.Priors(correlation=bp.Normal(mu=0.5, sigma=0.5))
    """

    mu: float
    sigma: float

    def __post_init__(self) -> None:
        real = isinstance(self.mu, Real) and isinstance(self.sigma, Real)
        if not (real and abs(self.mu) < inf and 0 < self.sigma < inf):
            raise ValueError(f"{self!r} is not a prior. Give a finite mean and a positive sigma.")

    def __str__(self) -> str:
        return f"normal, mean {self.mu:g}, sigma {self.sigma:g}"


Prior = TypeVar("Prior", LogNormal, Normal)


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the parameters of any model. They do not depend on the units of the data or of G.

    Variances are given as ratios to each subject's residual variance. So a `signal` of 0.1 means a
    tenth of the noise in one row of the data.

    Parameters
    ----------
    signal : LogNormal
        The variance that a component, or a free G as a whole, adds to an average observation.
        A free G of that size has a uniform prior over its shapes.
    correlation : Normal
        The correlation r of a `Correlation` model, and the coefficient of AR(1) noise. The default
        is uniform from -1 to 1.
    nonlinear_sigma : float
        The standard deviation of each parameter of a `Nonlinear` model around its start.
    parameters : dict, optional
        Replaces the above for the parameters with these labels, in every model that has them.
        The weight of a fixed model is labelled with the model's name.
    noise : LogNormal
        The noise variance, or that of each run.
    run : LogNormal
        The variance of random run effects, and of each noise component.
    scale_sigma : float
        In group models, the standard deviation of the subjects' log signal-to-noise ratios.
    spread_sigma : float
        In hierarchical models, the scale of the half-normal prior on each parameter's standard
        deviation between subjects. Weights vary on the log scale.
    effect_sigma : float
        The standard deviation of a predictor's effect, per two standard deviations of the
        predictor. For two equal groups, that is their difference.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> priors = bp.Priors(signal=bp.LogNormal(median=0.5, sigma=1))
    >>> result = bp.evidence(data, model, priors=priors)
    """

    signal: LogNormal = LogNormal(0.1, 2.0)
    correlation: Normal = Normal(0.0, 1.0)
    nonlinear_sigma: float = 2.0
    parameters: Mapping[Hashable, LogNormal | Normal] = field(default_factory=dict)
    noise: LogNormal = LogNormal(1.0, 2.0)
    run: LogNormal = LogNormal(0.3, 2.0)
    scale_sigma: float = 1.0
    spread_sigma: float = 1.0
    effect_sigma: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", dict(self.parameters))
        for name, prior in self._named().items():
            kind = type(getattr(Priors, name, None))
            if kind is float:
                if not isinstance(prior, Real) or not 0 < float(prior) < inf:
                    raise ValueError(f"{name} is {prior!r}. Give a positive number.")
            elif not isinstance(prior, kind if kind in (LogNormal, Normal) else LogNormal | Normal):
                wanted = "Normal(mu, sigma)" if kind is Normal else "LogNormal(median, sigma)"
                raise TypeError(f"The prior on {name} is {prior!r}. Pass {wanted}.")

    def __str__(self) -> str:
        lines = [f"  {name}: {prior}" for name, prior in self._named().items()]
        return "\n".join(["Priors, with variances relative to the residual variance", *lines])

    def widened(self, factor: float) -> "Priors":
        """Return these priors with the sigmas of weights and nonlinear parameters times `factor`.

        Those on noise, on subjects' differences and the default on correlations stay as they are.

        Parameters
        ----------
        factor : float
            Above 1 it widens the priors, and below 1 it narrows them.
        """
        return replace(
            self,
            signal=replace(self.signal, sigma=self.signal.sigma * factor),
            nonlinear_sigma=self.nonlinear_sigma * factor,
            parameters={k: replace(p, sigma=p.sigma * factor) for k, p in self.parameters.items()},
        )

    def _named(self) -> dict[str, object]:
        named = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "parameters"}
        return named | {f"parameter {label!r}": prior for label, prior in self.parameters.items()}


def prior_on(priors: Priors, label: Hashable, default: Prior) -> Prior:
    """Return the prior on one parameter, which must be of the same kind as its default."""
    prior = priors.parameters.get(label, default)
    if not isinstance(prior, type(default)):
        raise ValueError(
            f"The prior on {label!r} is {prior!r}, which does not suit that parameter. "
            f"Pass a {type(default).__name__}."
        )
    return prior


def check_priors(priors: object, models: Iterable["Model"]) -> Priors:
    """Return the priors, or the defaults for None. Refuse labels that no model has."""
    if priors is None:
        return Priors()
    if not isinstance(priors, Priors):
        raise TypeError(f"priors is {priors!r}. Pass bayespcm.Priors(), or leave it out.")
    known = dict.fromkeys(label for model in models for label in model.parameters)
    if unknown := [label for label in priors.parameters if label not in known]:
        raise ValueError(
            f"The priors name the parameter {listed(unknown)}, which no model has. "
            f"The parameters are: {listed(known) or 'none'}. Correct or remove the label."
        )
    return priors
