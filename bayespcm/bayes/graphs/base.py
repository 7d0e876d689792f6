"""What the graph of each kind of model provides."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np
import pymc as pm

from bayespcm.bayes.graphs.packing import Inputs, Tensor
from bayespcm.fitting.layout import Layout

Data = dict[str, Tensor]


def over(*dims: str) -> dict[str, tuple]:
    """Return the dims of a random variable with their sizes, as static shapes compile faster."""
    coords = pm.modelcontext(None).coords
    return {"dims": dims, "shape": tuple(len(coords[dim]) for dim in dims)}


def leading(raw: Tensor) -> tuple[str, ...]:
    """Return the dims before that of the parameters."""
    return ("subject",) * (raw.ndim - 1)


class SignalGraph(ABC):
    """G(θ) and the prior of θ.

    Every number that depends on data, priors or model matrices goes through `inputs`, so that a
    compiled graph serves whatever has the same shapes and `structure`. Parameters that are held
    stay in the graph, idle, and follow their prior.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.form = layout, layout.form
        # A pooled form has the same units and priors in every row.
        self.rows = 0 if layout.setting.pooled else slice(None)
        self.fitted = np.isnan(self.form.held) & ~layout.absent[0]

    @property
    def structure(self) -> Hashable:
        """Whatever shapes the graph, apart from the shapes of its inputs."""
        return type(self), self.form.links.tobytes(), self.form.private.tobytes()

    @property
    def coords(self) -> dict[str, tuple]:
        """The labels of the dims that the model adds."""
        labels, private = self.form.labels, self.form.private
        found = {"parameter": labels}
        if private.any():
            for dim, mask in [("shared_parameter", ~private), ("own_parameter", private)]:
                found[dim] = tuple(labels[k] for k in np.flatnonzero(mask))
        return found

    def inputs(self) -> Inputs:
        """Return the numbers that `prior` and `G` use."""
        return {
            "theta_mean": self.form.prior_mean[self.rows],
            "theta_sigma": self.form.prior_sigma[self.rows],
        }

    def prior(self, data: Data, name: str, *dims: str, only: np.ndarray | None = None) -> Tensor:
        """Declare the unlinked parameters, or those that a mask selects."""
        mean, sigma = data["theta_mean"], data["theta_sigma"]
        if only is not None:
            mean, sigma = mean[np.flatnonzero(only)], sigma[np.flatnonzero(only)]
        return pm.Normal(name, mean, sigma, **over(*dims))

    def theta_unit(self, data: Data) -> Tensor:
        """Return the factor that takes a difference in the raw parameters to users' units."""
        return 1.0

    @abstractmethod
    def G(self, data: Data, raw: Tensor) -> Tensor:
        """Return G for one row of parameters, or one per subject."""

    @abstractmethod
    def report(self, data: Data, raw: Tensor, prefix: str = "") -> None:
        """Declare ``theta``, and whatever else users read off the parameters."""
