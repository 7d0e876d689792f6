"""What differs between PyTensor 2 and 3, and what neither promises."""

import logging
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from bayespcm.internals import internal

_NUMBA = "pytensor.link.numba.dispatch.basic"


def _concerns_us(record: logging.LogRecord) -> bool:
    """Drop PyTensor's notice that it has no C compiler, since our graphs run under Numba."""
    return not record.getMessage().startswith("g++ not detected")


_LOG = logging.getLogger("pytensor.configdefaults")
_LOG.addFilter(_concerns_us)
try:
    from pytensor.graph.op import Op
    from pytensor.graph.replace import clone_replace
finally:
    _LOG.removeFilter(_concerns_us)


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 knows as ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
            """Return the gradients by the inputs."""
            return self.pullback(inputs, outputs, cotangents)


def under_numba(op: type, function: Callable, version: int) -> None:
    """Tell PyTensor's Numba backend what an Op computes. Newer ones cache it by `version`.

    A backend that cannot be told calls the Op in Python.
    """
    register, njit = (
        internal(_NUMBA, name) for name in ("register_funcify_default_op_cache_key", "numba_njit")
    )
    if register and njit:
        register(op)(lambda *_, **__: (njit(function), version))
    elif funcify := internal(_NUMBA, "numba_funcify"):
        funcify.register(op)(lambda *_, **__: numba.njit(function))


def in_python_under_numba(op: type, quietly: Callable) -> None:
    """Let the backend call an Op in Python, as it would anyway, but within a context."""
    funcify, fallback = (internal(_NUMBA, n) for n in ("numba_funcify", "generate_fallback_impl"))

    def implementation(op: Op, node: Any, **_: Any) -> Callable:
        with quietly():
            return fallback(op, node)

    if funcify and fallback:
        funcify.register(op)(implementation)


def toposort(outputs: Sequence, known: Container) -> Iterator:
    """Yield the nodes between the known variables and the outputs, each after its inputs."""
    done, waiting = set(), list(outputs)
    while waiting:
        if (node := waiting[-1].owner) is None or node in done or waiting[-1] in known:
            waiting.pop()
        elif first := [
            v for v in node.inputs if v.owner and v.owner not in done and v not in known
        ]:
            waiting += first
        else:
            done.add(node)
            yield node


def inlined(node: Any) -> list | None:
    """Return the outputs of an OpFromGraph as a graph of the node's own inputs, if it shows one."""
    with suppress(AttributeError):
        graph = node.op.fgraph.unfreeze() if hasattr(node.op.fgraph, "unfreeze") else node.op.fgraph
        given = dict(zip(graph.inputs, node.inputs, strict=True))
        return clone_replace(graph.outputs, given, rebuild_strict=False)
    return None


def pullback(node: Any, cotangents: Sequence) -> list:
    """Return the gradients by the inputs of any node."""
    method = node.op.pullback if hasattr(Op, "pullback") else node.op.L_op
    return method(node.inputs, node.outputs, cotangents)


def perform(node: Any, inputs: list) -> Iterator:
    """Return the values of any node's outputs."""
    cells: list = [[None] for _ in node.outputs]
    if hasattr(node.op, "prepare_node"):
        node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, cells)
    return (value for (value,) in cells)
