"""Running nutpie on a PyMC graph, compiled once per structure and shape."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import nutpie
import pytensor
import xarray as xr

from bayespcm import __version__
from bayespcm.bayes.compat import Posterior, from_groups, group
from bayespcm.bayes.graphs.packing import PACKED, Inputs, pack
from bayespcm.messages import check_count, check_probability, recorded_seed
from bayespcm.progress import is_watched

_HARMLESS = (
    "PyTensor could not link to a BLAS",  # concerns the C backend
    "Numba will use object mode to run NumPyFunction",  # is how a user's NumPy code must run
    r".*np\.dot\(\) is faster on contiguous arrays",  # is wrong, and PyTensor hides it too
)
# Compiled graphs by structure and shapes, each with the names of its free variables.
_COMPILED: dict[Hashable, tuple[Any, list[str]]] = {}

Starts = Callable[[np.random.Generator], Mapping[str, np.ndarray]]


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

    def run(
        self, structure: Hashable, inputs: Inputs, build: Callable[[Inputs], Any], starts: Starts
    ) -> dict[str, xr.Dataset]:
        """Return the groups "posterior" and "sample_stats" for the graph ``build(inputs)``."""
        compiled, free = _compile(structure, inputs, build)

        def start(seed: int) -> np.ndarray:
            point = starts(np.random.default_rng(seed))
            return np.concatenate([point[name].ravel() for name in free])

        trace = nutpie.sample(
            replace(compiled, initial_point_func=start),
            draws=int(self.draws),
            tune=int(self.tune),
            chains=int(self.chains),
            target_accept=self.target_accept,
            seed=int(np.random.default_rng(self.seed).integers(2**63)),
            save_warmup=False,
            progress_bar=is_watched(),
        )
        stats = group(trace, "sample_stats")
        # netCDF cannot take messages beside the missing values of other draws.
        stats = stats.drop_vars([name for name in stats if stats[name].dtype.kind == "O"])
        return {"posterior": group(trace, "posterior"), "sample_stats": stats}


def labelled_posterior(groups: dict[str, xr.Dataset], settings: dict, seed: Any) -> Posterior:
    """Join the groups, and record in the first how its draws were made."""
    name, draws = next(iter(groups.items()))
    record = settings | {"seed": str(recorded_seed(seed)), "bayespcm_version": __version__}
    return from_groups(groups | {name: draws.assign_attrs(record)})


def _compile(structure: Hashable, inputs: Inputs, build: Callable) -> tuple[Any, list[str]]:
    key = (structure, tuple((name, value.shape) for name, value in inputs.items()))
    if key not in _COMPILED:
        # nutpie also builds helpers in the default mode. They run once, so need no compiler.
        with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
            for message in _HARMLESS:
                warnings.filterwarnings("ignore", message)
            graph = build(inputs)
            _COMPILED[key] = nutpie.compile_pymc_model(graph), [v.name for v in graph.free_RVs]
    compiled, free = _COMPILED[key]
    return compiled.with_data(**{PACKED: pack(inputs)}), free
