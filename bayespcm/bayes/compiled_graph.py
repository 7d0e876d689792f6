"""NUTS on a PyMC graph, which is compiled once for all graphs of its structure."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import graph_replace, rewrite_graph, vectorize_graph
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayespcm.bayes.callbacks import native_model
from bayespcm.bayes.compat import DifferentiableOp
from bayespcm.bayes.nuts import Nuts, python_model
from bayespcm.data.labels import as_index
from bayespcm.messages import warn
from bayespcm.progress import waiting

_HARMLESS = (
    "PyTensor could not link to a BLAS",  # concerns the C backend
    "Numba will use object mode to run NumPyFunction",  # is how a user's NumPy code must run
    r".*np\.dot\(\) is faster on contiguous arrays",  # is wrong, and PyTensor hides it too
    "Cannot cache compiled function",
)
_COMPILED: dict[Hashable, Any] = {}
# Each array has a record in the data: where it starts and stops, and then its shape.
_RECORD = 6
_DRAWS_AT_ONCE = 1000

Point = Mapping[str, np.ndarray]  # the unconstrained value of each free variable


def sample_graph(
    nuts: Nuts, graph: Any, starts: Callable[[np.random.Generator], Point], kind: Hashable = None
) -> dict[str, xr.Dataset]:
    """Return the groups "posterior" and "sample_stats".

    `kind` must tell apart graphs that hold different functions of the user's.
    """
    names, given = [rv.name for rv in graph.free_RVs], _given(graph)
    point = starts(np.random.default_rng(0))
    example = [point[name] for name in names]
    data = _packed(example, [variable.get_value() for variable in given])

    def start(rng: np.random.Generator) -> np.ndarray:
        point = starts(rng)
        return np.concatenate([point[name].ravel() for name in names])

    first = np.concatenate(example, axis=None)
    with waiting("Preparing the sampler; the first time for a kind of model takes a minute"):
        if (key := (kind, _structure(graph))) not in _COMPILED:
            _COMPILED[key] = _compiled_density(graph, (first, data))
        model = _sampler_model(_COMPILED[key], data, start, len(first))
    draws, stats = nuts.run(*model)
    ends = np.cumsum([each.size for each in example])[:-1]
    parts = np.split(draws.reshape(-1, len(first)), ends, axis=1)
    values = [part.reshape(-1, *each.shape) for part, each in zip(parts, example, strict=True)]
    return {
        "posterior": labelled(graph, _variables(graph, values), len(draws)),
        "sample_stats": stats,
    }


def labelled(graph: Any, draws: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    """Label draws of a graph's variables, whose first axis runs over the chains in turn."""
    found = xr.Dataset()
    for name, values in draws.items():
        own = graph.named_vars_to_dims.get(name) or [
            f"{name}_dim_{k}" for k in range(values.ndim - 1)
        ]
        found[name] = ("chain", "draw", *own), values.reshape(chains, -1, *values.shape[1:])
    coords = graph.coords | {dim: range(found.sizes[dim]) for dim in ("chain", "draw")}
    return found.assign_coords({d: as_index(coords[d], d) for d in coords if d in found.dims})


def _given(graph: Any) -> list:
    return [*graph.data_vars, *graph.dim_lengths.values()]


def _structure(graph: Any) -> Hashable:
    """Describe the graph of the density without its data, as operations on numbered variables."""
    given = {variable: k for k, variable in enumerate(_given(graph))}
    variables = list(ancestors([*graph.free_RVs, *graph.potentials]))
    number = {variable: k for k, variable in enumerate(variables)}

    def described(v: Any) -> tuple:
        constant = np.asarray(v.data).tobytes() if isinstance(v, pt.TensorConstant) else None
        origin = (str(v.owner.op), v.index, *map(number.get, v.owner.inputs)) if v.owner else ()
        return str(v.type), v.name, given.get(v), constant, *origin

    return tuple(map(described, variables))


def _packed(free: Sequence[np.ndarray], given: Sequence[np.ndarray]) -> np.ndarray:
    """Return the records of the free variables within x, those of the data, and then the data."""
    records = np.zeros((len(free) + len(given), _RECORD))
    for rows, arrays, stop in [(records, free, 0), (records[len(free) :], given, records.size)]:
        for row, array in zip(rows, arrays, strict=False):
            row[: 2 + array.ndim] = stop, (stop := stop + array.size), *array.shape
    return np.concatenate([records.ravel(), *map(np.ravel, given)], dtype=float)


class _Part(DifferentiableOp):
    """The array of a given rank that record k of the data marks out in a vector."""

    __props__ = ("rank",)
    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def make_node(self, vector: Any, data: Any, k: Any) -> Apply:
        inputs = [vector, data, pt.constant(k, dtype="int64") if isinstance(k, int) else k]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(None,) * self.rank)])

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence) -> None:
        vector, data, k = inputs
        start, stop, *shape = data[k * _RECORD :][: 2 + self.rank].astype(int)
        outputs[0][0] = vector[start:stop].reshape(shape)


@register_funcify_default_op_cache_key(_Part)
def _numba_part(op: _Part, **_: Any) -> Callable:
    rank = op.rank

    @numba_njit
    def part(vector: np.ndarray, data: np.ndarray, k: np.ndarray) -> np.ndarray:
        at = k.item() * _RECORD
        flat = vector[int(data[at]) : int(data[at + 1])]
        shape = int(data[at + 2]), int(data[at + 3]), int(data[at + 4]), int(data[at + 5])
        return flat.reshape(shape[:rank])

    return part


def _compiled_density(graph: Any, example: tuple) -> Any:
    """Return a Numba function of ``(x, data)`` that gives the log density and its gradient."""
    # Whatever is evaluated while the graph is built runs once, and needs no compiler.
    with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings(), graph:
        for message in _HARMLESS:
            warnings.filterwarnings("ignore", message)
        rewrites = ["canonicalize", "stabilize", "local_remove_check_parameter"]
        logp, free = rewrite_graph(graph.logp(), include=rewrites), graph.value_vars
        whole = pt.concatenate([logp[None], *(g.ravel() for g in pytensor.grad(logp, free))])
        x, data = pt.dvector("x"), pt.dvector("data")
        parts = {
            v: v.type.filter_variable(
                _Part(v.ndim)(x if k < len(free) else data, data, k).astype(v.dtype)
            )
            for k, v in enumerate([*free, *_given(graph)])
        }
        whole = graph_replace(whole, parts, strict=False)

        def compile_and_call() -> Any:
            kernel = compile_graph([x, data], [whole], mode="NUMBA").vm.jit_fn
            kernel(*example)
            return kernel

        try:
            return compile_and_call()
        except Exception:  # PyTensor's cache may be damaged, and then only costs time
            with pytensor.config.change_flags(numba__cache=False):
                return compile_and_call()


def _variables(graph: Any, draws: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Evaluate all variables for stacks of the free ones' values, in NumPy."""
    wanted = [v for v in graph.unobserved_value_vars if not v.name.endswith("__")]
    stacks = [pt.tensor(shape=(None, *v.type.shape), dtype=v.dtype) for v in graph.value_vars]
    outputs = vectorize_graph(wanted, dict(zip(graph.value_vars, stacks, strict=True)))
    mode = pytensor.compile.Mode("py", None)
    function = pytensor.function(stacks, outputs, mode=mode, on_unused_input="ignore")
    found = {}
    for first in range(0, len(draws[0]), _DRAWS_AT_ONCE):
        rows = slice(first, first + _DRAWS_AT_ONCE)
        for v, values in zip(wanted, function(*(each[rows] for each in draws)), strict=True):
            if not first:  # a variable that is constant comes without the axis of draws
                found[v.name] = np.empty((len(draws[0]), *values.shape[values.ndim - v.ndim :]))
            found[v.name][rows] = values
    return found


def _sampler_model(
    kernel: Any, data: np.ndarray, start: Callable, size: int
) -> tuple[Any, int | None]:
    """Return nutpie's model, and the number of cores that it can use."""
    try:
        return native_model(kernel, data, size, lambda s: start(np.random.default_rng(s))), None
    except (TypeError, AttributeError) as error:
        warn(f"Sampling takes a slower route with these versions of Numba and nutpie ({error}).")

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        (found,) = kernel(x, data)
        return found[0], found[1:]

    return python_model(density, start), 1
