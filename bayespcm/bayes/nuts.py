"""Running nutpie's NUTS on any log density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from bayespcm import __version__
from bayespcm.bayes.compat import InferenceData, from_groups, group
from bayespcm.bayes.posterior import Target
from bayespcm.limits import MOST_DRAWS, check_draws, check_limit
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
            check_draws(name, getattr(self, name))
        total, remedy = int(self.chains) * int(self.draws), "Take fewer draws, or fewer chains."
        check_limit(total, 4 * MOST_DRAWS, "All chains together would have {} draws", remedy)
        check_probability("target_accept", self.target_accept)

    def run(self, model: Any, cores: int | None = None) -> tuple[np.ndarray, xr.Dataset]:
        """Return (chain, draw, size) draws of a nutpie model's ``x``, and the statistics."""
        sampler = nutpie.sample(
            model,
            draws=int(self.draws),
            tune=int(self.tune),
            chains=int(self.chains),
            cores=cores,
            target_accept=self.target_accept,
            seed=int(np.random.default_rng(self.seed).integers(2**63)),
            save_warmup=False,
            progress_bar=is_watched(),
            blocking=False,  # or nutpie would answer Ctrl-C with the draws so far
        )
        try:
            trace = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
        stats = group(trace, "sample_stats")
        # netCDF cannot take messages beside the missing values of other draws.
        stats = stats.drop_vars([name for name in stats if stats[name].dtype.kind == "O"])
        return group(trace, "posterior")["x"].to_numpy(), stats

    def run_targets(self, targets: Sequence[Target]) -> tuple[list[np.ndarray], xr.Dataset]:
        """Sample densities without a graph, in coordinates that standardise their Laplace fits."""
        modes = [target.modes() for target in targets]
        centres = [found[0].mean for found in modes]
        roots = [np.linalg.cholesky(found[0].covariance) for found in modes]
        ends = np.cumsum([target.size for target in targets])
        places = [slice(end - target.size, end) for end, target in zip(ends, targets, strict=True)]
        frames = list(zip(targets, centres, roots, places, strict=True))

        def density(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = 0.0, np.empty(len(u))
            for target, centre, root, place in frames:
                (own,), (slope,) = target((centre + root @ u[place])[None])
                value, gradient[place] = value + own, slope @ root
            return value, gradient

        def start(rng: np.random.Generator) -> np.ndarray:
            """Spread the chains over all modes, so that R-hat shows if they cannot cross."""
            chosen = [found[rng.integers(len(found))].mean - found[0].mean for found in modes]
            return np.concatenate(list(map(np.linalg.solve, roots, chosen))) + rng.normal(
                size=ends[-1]
            )

        u, stats = self.run(python_model(density, start), cores=1)
        return [centre + u[..., place] @ root.T for _, centre, root, place in frames], stats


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


def labelled_posterior(groups: dict[str, xr.Dataset], settings: dict, seed: Any) -> InferenceData:
    """Join the groups, and record in the first how its draws were made."""
    name, draws = next(iter(groups.items()))
    record = settings | {"seed": str(recorded_seed(seed)), "bayespcm_version": __version__}
    return from_groups(groups | {name: draws.assign_attrs(record)})
