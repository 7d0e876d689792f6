"""NUTS on a PyMC graph, and the graph's variables for each draw.

The recorded density goes to nutpie by two C callbacks, so its threads never enter the interpreter.
They serve all models, and Numba keeps them on disk. If nutpie cannot take them, it calls the
density in Python. If it cannot do that either, PyMC's own NUTS does.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numba
import numpy as np
import nutpie
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numba import types
from pytensor.graph import rewrite_graph, vectorize_graph

from bayespcm import __version__
from bayespcm.data.labels import as_index
from bayespcm.graph.draws import InferenceData, from_groups, group
from bayespcm.graph.likelihood import WithGradients
from bayespcm.graph.recording import Program
from bayespcm.inference.posterior import Target
from bayespcm.internals.numba import c_callback
from bayespcm.internals.nutpie import Start, compiled_model, python_model
from bayespcm.kernels.compiling import versioned, while_compiling
from bayespcm.kernels.program import WIDTH, run, write
from bayespcm.support.messages import (
    MOST_DRAWS,
    check_count,
    check_draws,
    check_limit,
    check_probability,
    recorded_seed,
    warn_once,
)
from bayespcm.support.workers import is_watched

_DRAWS_AT_ONCE = 1000
_SLOWER = "Sampling takes a slower route with this version of nutpie."
# What is evaluated here runs too seldom to repay a compiler.
WITHOUT_COMPILER = partial(
    pytensor.config.change_flags, mode="FAST_COMPILE", cxx="", traceback__limit=0
)

Point = Mapping[str, np.ndarray]  # the unconstrained value of each free variable
_DOUBLES = types.CPointer(types.float64)
# nutpie's code for a point that a step may back away from.
_NOT_FINITE = 4
_HEADER = 2  # the numbers of memory cells and of steps
# As a call, it would be optimised a second time, which takes two seconds.
_run = numba.njit(inline="always")(run.python)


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

    def run_in_python(self, density: Callable, start: Start) -> tuple[np.ndarray, xr.Dataset]:
        """Return the same for a function that gives the log density and its gradient."""
        if (model := python_model(density, start)) is not None:
            return self.run(model, cores=1)
        import pymc as pm

        warn_once(_SLOWER)
        rng = np.random.default_rng(self.seed)
        starts = [{"x": start(rng)} for _ in range(self.chains)]
        with WITHOUT_COMPILER(), pm.Model():
            pm.Potential(
                "density", WithGradients(density)(pm.Flat("x", size=len(starts[0]["x"])))[0]
            )
            trace = pm.sample(
                self.draws,
                tune=self.tune,
                chains=self.chains,
                cores=1,
                step=pm.NUTS(target_accept=self.target_accept),
                initvals=starts,
                random_seed=rng,
                progressbar=is_watched(),
                compute_convergence_checks=False,
            )
        return group(trace, "posterior")["x"].to_numpy(), group(trace, "sample_stats")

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

        u, stats = self.run_in_python(density, start)
        return [centre + u[..., place] @ root.T for _, centre, root, place in frames], stats


def labelled_posterior(groups: dict[str, xr.Dataset], settings: dict, seed: Any) -> InferenceData:
    """Join the groups, and record in the first how its draws were made."""
    name, draws = next(iter(groups.items()))
    record = settings | {"seed": str(recorded_seed(seed)), "bayespcm_version": __version__}
    return from_groups(groups | {name: draws.assign_attrs(record)})


class Chains:
    """Draws from the posterior of a graph, and the means to evaluate the graph anywhere else.

    Attributes
    ----------
    points : (n_chains, n_draws, size) array
        The unconstrained values of all free variables, in a row.
    groups : dict of Dataset
        "posterior" and "sample_stats".
    """

    def __init__(
        self,
        nuts: Nuts,
        graph: Any,
        starts: Callable[[np.random.Generator], Point],
        centre: np.ndarray | None = None,
    ) -> None:
        names, point = [rv.name for rv in graph.free_RVs], starts(np.random.default_rng(0))
        self._graph, self._example = graph, [point[name] for name in names]
        self._program = recorded_density(graph, self._example)

        def start(rng: np.random.Generator) -> np.ndarray:
            point = starts(rng)
            x = np.concatenate([point[name].ravel() for name in names])
            return x if centre is None else self._feasible(x, centre)

        with while_compiling():
            start(np.random.default_rng(0))  # nutpie would hide its error
        self.points, stats = _run_program(nuts, self._program, start)
        with WITHOUT_COMPILER():
            named = [v for v in graph.unobserved_value_vars if not v.name.endswith("__")]
        found = self.function({v.name: v for v in named})(np.concatenate(self.points))
        self.groups = {"posterior": labelled(graph, found, len(self.points)), "sample_stats": stats}

    def _feasible(self, x: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Move a start towards the centre until it has a density."""
        for share in [*0.5 ** np.arange(20), 0]:
            with np.errstate(all="ignore"):
                if np.isfinite(self._program(point := centre + share * (x - centre))).all():
                    return point
        raise ValueError(
            "The model's log density or its gradient is not finite at its initial point. "
            "model.debug() shows where. Check that G is positive semi-definite and the noise "
            "positive there, or give the variables an initval."
        )

    def logp(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each row."""
        return np.array([self._program(x)[0] for x in points])

    def function(self, wanted: Mapping[str, Any]) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """Return a function that evaluates expressions at rows of points, in NumPy."""
        free, ends = self._graph.value_vars, np.cumsum([each.size for each in self._example])[:-1]

        @cache
        def compiled() -> Callable:
            stacks = [pt.tensor(shape=(None, *v.type.shape), dtype=v.dtype) for v in free]
            outputs = self._graph.replace_rvs_by_values(list(wanted.values()))
            outputs = vectorize_graph(outputs, dict(zip(free, stacks, strict=True)))
            mode = pytensor.compile.Mode("py", None)
            return pytensor.function(stacks, outputs, mode=mode, on_unused_input="ignore")

        def evaluate(points: np.ndarray) -> dict[str, np.ndarray]:
            found = {}
            for first in range(0, len(points), _DRAWS_AT_ONCE):
                rows = slice(first, first + _DRAWS_AT_ONCE)
                parts = zip(np.split(points[rows], ends, axis=1), self._example, strict=True)
                with WITHOUT_COMPILER():
                    outputs = compiled()(*(x.reshape(len(x), *like.shape) for x, like in parts))
                for (name, v), values in zip(wanted.items(), outputs, strict=True):
                    if not first:  # a variable that is constant comes without the axis of draws
                        shape = values.shape[values.ndim - v.ndim :]
                        found[name] = np.empty((len(points), *shape), values.dtype)
                    found[name][rows] = values
            return found

        return evaluate


def labelled(graph: Any, draws: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    """Label draws of a graph's variables, whose first axis runs over the chains in turn."""
    found = xr.Dataset()
    for name, values in draws.items():
        given = graph.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
        own = [dim or f"{name}_dim_{k}" for k, dim in enumerate(given)]
        found[name] = ("chain", "draw", *own), values.reshape(chains, -1, *values.shape[1:])
    labels = {dim: graph.coords.get(dim) or range(size) for dim, size in found.sizes.items()}
    return found.assign_coords({dim: as_index(own, str(dim)) for dim, own in labels.items()})


def recorded_density(graph: Any, example: list[np.ndarray]) -> Program:
    """Return the log density and then its gradient, as a function of all free values in a row."""
    with WITHOUT_COMPILER(), graph:
        rewrites = ["canonicalize", "stabilize", "local_remove_check_parameter"]
        logp, free = rewrite_graph(graph.logp(), include=rewrites), graph.value_vars
        return Program(free, [logp, *pytensor.grad(logp, free)], example)


def _run_program(nuts: Nuts, program: Program, start: Start) -> tuple[np.ndarray, xr.Dataset]:
    """Sample from a program that returns ``[log density, *gradient]``."""

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = program(x)
        return found[0], found[1:]

    model = None
    with while_compiling():
        if not any(map(callable, program.parts)):
            (steps,) = program.parts
            sizes = np.r_[len(program.memory), len(steps)].astype(np.int32)
            data = [sizes, program.memory, steps, program.result.astype(np.int32)]
            words = np.concatenate([each.ravel().view(np.int32) for each in data])
            if (model := compiled_model(*_callbacks(), words, start)) is None:
                warn_once(_SLOWER)
        if model is None:
            density(start(np.random.default_rng(0)))  # so that any compiling is done here
    return nuts.run_in_python(density, start) if model is None else nuts.run(model)


@cache
def _callbacks() -> tuple[Any, Any]:
    density = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    copy = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return c_callback(versioned(_density), density), c_callback(versioned(_copy), copy)


def _density(size: int, x: Any, gradient: Any, value: Any, user_data: Any) -> int:
    sizes = numba.carray(user_data, _HEADER, np.int32)
    cells, count = np.int64(sizes[0]), np.int64(sizes[1])
    first = _HEADER + 2 * cells
    last = first + WIDTH * count
    words = numba.carray(user_data, last + np.int64(size) + 1, np.int32)
    # Chains run side by side, so each call has a memory of its own.
    memory = np.empty(cells)
    write(memory, np.int32(0), numba.carray(user_data, 1 + cells, np.float64)[1:])
    write(memory, np.int32(0), numba.carray(x, size))
    _run(words[first:last].reshape((count, WIDTH)), memory)
    value[0] = total = memory[words[last]]
    for k in range(np.int64(size)):
        gradient[k] = memory[words[last + 1 + k]]
        total += gradient[k]
    return 0 if math.isfinite(total) else _NOT_FINITE


def _copy(size: int, _: int, x: Any, out: Any, user_data: Any) -> int:
    for k in range(size):
        out[k] = x[k]
    return 0
