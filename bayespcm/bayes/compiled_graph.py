"""A PyMC graph as two compiled functions of a flat vector, once per structure and shape."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import graph_replace, rewrite_graph

from bayespcm.bayes.callbacks import native_model
from bayespcm.bayes.graphs.packing import PACKED, Inputs, pack
from bayespcm.bayes.nuts import Nuts, python_model
from bayespcm.messages import warn

_HARMLESS = (
    "PyTensor could not link to a BLAS",  # concerns the C backend
    "Numba will use object mode to run NumPyFunction",  # is how a user's NumPy code must run
    r".*np\.dot\(\) is faster on contiguous arrays",  # is wrong, and PyTensor hides it too
    "Cannot cache compiled function",
)
_COMPILED: dict[Hashable, "CompiledGraph"] = {}

Point = Mapping[str, np.ndarray]  # the unconstrained value of each free variable


class CompiledGraph:
    """The log density with its gradient, and the variables to report."""

    def __init__(self, graph: Any, point: Point) -> None:
        self.free, ends = [rv.name for rv in graph.free_RVs], [0]
        x, data = pt.dvector("x"), graph[PACKED].type()
        replaced = {graph[PACKED]: data}
        for length in graph.dim_lengths.values():
            replaced[length] = pt.constant(length.get_value(), dtype=length.dtype)
        for name, value in zip(self.free, graph.value_vars, strict=True):
            ends.append(ends[-1] + point[name].size)
            replaced[value] = x[ends[-2] : ends[-1]].reshape(point[name].shape)
        logp = graph_replace(graph.logp(), replaced, strict=False)
        logp = rewrite_graph(
            logp, include=["canonicalize", "stabilize", "local_remove_check_parameter"]
        )
        reported = [v for v in graph.unobserved_value_vars if not v.name.endswith("__")]
        self._dims = {v.name: graph.named_vars_to_dims.get(v.name) for v in reported}
        self._coords = {dim: list(labels) for dim, labels in graph.coords.items()}
        values = [
            replaced.get(v) if v in replaced else graph_replace(v, replaced, strict=False)
            for v in reported
        ]
        example = self.flat(point), graph[PACKED].get_value()
        with graph:
            self.density = _compiled(
                [x, data], [pt.concatenate([logp[None], pytensor.grad(logp, x)])], example
            )
            self._report = _compiled([x, data], values, example)

    def flat(self, point: Point) -> np.ndarray:
        """Return the vector for a point."""
        return np.concatenate([point[name].ravel() for name in self.free])

    def variables(self, draws: np.ndarray, data: np.ndarray) -> xr.Dataset:
        """Return the reported variables for (chain, draw, size) vectors."""
        flat = np.array(draws.reshape(-1, draws.shape[2]), order="C")
        arrays = [np.empty((len(flat), *np.shape(each))) for each in self._report(flat[0], data)]
        for i, x in enumerate(flat):
            for array, value in zip(arrays, self._report(x, data), strict=True):
                array[i] = value
        found = {}
        for (name, dims), array in zip(self._dims.items(), arrays, strict=True):
            own = dims or [f"{name}_dim_{k}" for k in range(array.ndim - 1)]
            found[name] = (
                ("chain", "draw", *own),
                array.reshape(*draws.shape[:2], *array.shape[1:]),
            )
        coords = self._coords | {"chain": range(draws.shape[0]), "draw": range(draws.shape[1])}
        dataset = xr.Dataset(found)
        return dataset.assign_coords({dim: coords[dim] for dim in coords if dim in dataset.dims})


def sample_graph(
    nuts: Nuts,
    structure: Hashable,
    inputs: Inputs,
    build: Callable[[Inputs], Any],
    starts: Callable[[np.random.Generator], Point],
) -> dict[str, xr.Dataset]:
    """Return the groups "posterior" and "sample_stats" for the graph ``build(inputs)``."""
    key = (structure, tuple((name, value.shape) for name, value in inputs.items()))
    if key not in _COMPILED:
        # Whatever is evaluated while the graph is built runs once, and needs no compiler.
        with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
            for message in _HARMLESS:
                warnings.filterwarnings("ignore", message)
            _COMPILED[key] = CompiledGraph(build(inputs), starts(np.random.default_rng(0)))
    graph, data = _COMPILED[key], pack(inputs)
    draws, stats = nuts.run(*_sampler_model(graph, data, lambda rng: graph.flat(starts(rng))))
    return {"posterior": graph.variables(draws, data), "sample_stats": stats}


def _sampler_model(
    graph: CompiledGraph, data: np.ndarray, start: Callable
) -> tuple[Any, int | None]:
    """Return nutpie's model, and the number of cores that it can use."""
    size = len(start(np.random.default_rng(0)))
    try:
        return native_model(
            graph.density, data, size, lambda s: start(np.random.default_rng(s))
        ), None
    except (TypeError, AttributeError) as error:
        warn(f"Sampling takes a slower route with these versions of Numba and nutpie ({error}).")

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        (found,) = graph.density(x, data)
        return found[0], found[1:]

    return python_model(density, start), 1


def _compiled(inputs: list, outputs: list, example: tuple) -> Callable:
    """Return the Numba function itself, which PyTensor keeps on disk, compiled by a first call."""
    kernel = compile_graph(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
    kernel(*example)
    return kernel
