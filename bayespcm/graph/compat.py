"""What differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import arviz as az
import numba
import xarray as xr

from bayespcm.graph.expansion import with_G


def _concerns_us(record: logging.LogRecord) -> bool:
    """Drop PyTensor's notice that it has no C compiler, since our graphs run under Numba."""
    return not record.getMessage().startswith("g++ not detected")


_LOG = logging.getLogger("pytensor.configdefaults")
_LOG.addFilter(_concerns_us)
try:
    from pytensor import graph as graphs
    from pytensor.graph.op import Op
    from pytensor.graph.replace import clone_replace
    from pytensor.link.numba.dispatch import basic as numba_backend
finally:
    _LOG.removeFilter(_concerns_us)

# An InferenceData under ArviZ 0, and a DataTree under ArviZ 1.
InferenceData = Any


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 knows as ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
            """Return the gradients by the inputs."""
            return self.pullback(inputs, outputs, cotangents)


def toposort(outputs: Sequence, known: Iterable) -> Iterable:
    """Return the nodes between the known variables and the outputs, each after its inputs."""
    walks: Any = getattr(graphs, "traversal", None)
    if hasattr(walks, "toposort"):
        return walks.toposort(outputs, blockers=known)
    return graphs.basic.io_toposort(known, outputs)


def under_numba(op: type, function: Callable, version: int) -> None:
    """Tell PyTensor's Numba backend what an Op computes. Newer ones cache it by `version`."""
    if register := getattr(numba_backend, "register_funcify_default_op_cache_key", None):
        register(op)(lambda *_, **__: (numba_backend.numba_njit(function), version))
    else:
        numba_backend.numba_funcify.register(op)(lambda *_, **__: numba.njit(function))


def inlined(node: Any) -> list:
    """Return the outputs of an OpFromGraph as a graph of the node's own inputs."""
    graph = node.op.fgraph.unfreeze() if hasattr(node.op.fgraph, "unfreeze") else node.op.fgraph
    given = dict(zip(graph.inputs, node.inputs, strict=True))
    return clone_replace(graph.outputs, given, rebuild_strict=False)


def pullback(node: Any, cotangents: Sequence) -> list:
    """Return the gradients by the inputs of any node."""
    method = node.op.pullback if hasattr(Op, "pullback") else node.op.L_op
    return method(node.inputs, node.outputs, cotangents)


def group(posterior: InferenceData, name: str) -> xr.Dataset:
    """Return one group of what `sample` returns, as a plain dataset."""
    found = posterior[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def draws_of(result: InferenceData) -> xr.Dataset:
    """Return the posterior draws or, of what `sample_prior` returns, those of the prior."""
    return group(result, "posterior" if "posterior" in result else "prior")


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """Return the container that the installed ArviZ takes."""
    groups = with_G(groups)
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
