"""Running nutpie's NUTS on any log density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from bayespcm import __version__
from bayespcm.bayes.compat import Posterior, from_groups, group
from bayespcm.messages import check_count, check_probability, recorded_seed
from bayespcm.progress import is_watched


@dataclass(frozen=True)
class Nuts:
    """The sampler's options, checked."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int | np.random.Generator | None

    def __post_init__(self) -> None:
        for name in ("draws", "tune", "chains"):
            check_count(name, getattr(self, name))
        check_probability("target_accept", self.target_accept)

    def run(self, model: Any, cores: int | None = None) -> tuple[np.ndarray, xr.Dataset]:
        """Return (chain, draw, size) draws of a nutpie model's ``x``, and the statistics."""
        trace = nutpie.sample(
            model,
            draws=int(self.draws),
            tune=int(self.tune),
            chains=int(self.chains),
            cores=cores,
            target_accept=self.target_accept,
            seed=int(np.random.default_rng(self.seed).integers(2**63)),
            save_warmup=False,
            progress_bar=is_watched(),
        )
        stats = group(trace, "sample_stats")
        # netCDF cannot take messages beside the missing values of other draws.
        stats = stats.drop_vars([name for name in stats if stats[name].dtype.kind == "O"])
        return group(trace, "posterior")["x"].to_numpy(), stats


def python_model(
    density: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: Callable[[np.random.Generator], np.ndarray],
) -> Any:
    """Wrap a log density with its gradient. It holds Python's lock, so give it one core."""
    first = start(np.random.default_rng(0))
    return from_pyfunc(
        len(first),
        lambda: density,
        lambda *_: lambda x: {"x": x.copy()},
        [first.dtype],
        [first.shape],
        ["x"],
        make_initial_point_fn=lambda seed: start(np.random.default_rng(seed)),
    )


def labelled_posterior(groups: dict[str, xr.Dataset], settings: dict, seed: Any) -> Posterior:
    """Join the groups, and record in the first how its draws were made."""
    name, draws = next(iter(groups.items()))
    record = settings | {"seed": str(recorded_seed(seed)), "bayespcm_version": __version__}
    return from_groups(groups | {name: draws.assign_attrs(record)})
