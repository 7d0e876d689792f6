"""Writing a PyTensor graph down as the steps that `kernels.program` runs.

The graph is evaluated once. What does not depend on the inputs stays as a constant. Everything else
gets an address in one flat memory for each of its entries. Operations that only move entries are
applied to those addresses, and so cost nothing later.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from bayespcm.internals.pytensor import inlined, perform, pullback, toposort
from bayespcm.kernels import program
from bayespcm.kernels.program import ADD, COPY, DIV, EQ, EXP, LE, LT, MAX, MIN, MUL, SUB, WIDTH

_MOVES = (
    *("Reshape", "Join", "Split", "MakeVector", "Alloc", "SpecifyShape", "ViewOp"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "JoinDims"),
    *("SplitDims", "TypeCastingOp", "CheckAndRaise"),
)
_INCREMENTS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
# Scalar operations in terms of those of the program, given a function that records one.
_SPELLED: dict[str, Callable] = {
    "Neg": lambda do, a: do(SUB, 0.0, a),
    "Sqr": lambda do, a: do(MUL, a, a),
    "Reciprocal": lambda do, a: do(DIV, 1.0, a),
    "Sigmoid": lambda do, a: do(DIV, 1.0, do(ADD, 1.0, do(EXP, do(SUB, 0.0, a)))),
    "Sign": lambda do, a: do(SUB, do(LT, 0.0, a), do(LT, a, 0.0)),
    "Abs": lambda do, a: do(MAX, a, do(SUB, 0.0, a)),
    "Softplus": lambda do, a: do(
        ADD, do(MAX, a, 0.0), do(program.LOG1P, do(EXP, do(MIN, a, do(SUB, 0.0, a))))
    ),
    "IsInf": lambda do, a: do(ADD, do(EQ, a, np.inf), do(EQ, a, -np.inf)),
    "Clip": lambda do, a, low, high: do(MIN, do(MAX, a, low), high),
    "GT": lambda do, a, b: do(LT, b, a),
    "GE": lambda do, a, b: do(LE, b, a),
    "NEQ": lambda do, a, b: do(SUB, 1.0, do(EQ, a, b)),
    "Second": lambda do, a, b: np.broadcast_arrays(a, b)[1],
}
# The step that each reduction repeats, and the value that it starts from.
_REDUCTIONS = {
    "Add": (ADD, 0.0),
    "Mul": (MUL, 1.0),
    "Maximum": (MAX, -np.inf),
    "Minimum": (MIN, np.inf),
    "OR": (MAX, 0.0),
    "AND": (MIN, 1.0),
}


class Program:
    """A function of one vector, recorded from a graph at an example.

    Attributes
    ----------
    memory : array
        The constants, and room for all else. The input goes at its start.
    parts : list
        Arrays of steps. Between them are functions of the memory, for operations that the program
        does not know, such as a user's NumPy code.
    result : int array
        The addresses of the outputs' entries.
    """

    def __init__(self, inputs: Sequence, outputs: Sequence, example: Sequence[np.ndarray]) -> None:
        self._blocks: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []
        self.parts: list[Any] = []
        self._size = 0
        self._values: dict[Any, Any] = dict(zip(inputs, example, strict=True))
        self._places = {v: self._store(values) for v, values in self._values.items()}
        self._record(outputs)
        self.result = np.concatenate([self._place(v).ravel() for v in outputs])
        self._end_part()
        self.memory = np.concatenate(self._blocks)
        del self._blocks, self._values, self._places

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the entries of all outputs."""
        memory = self.memory.copy()
        memory[: len(x)] = x
        for part in self.parts:
            part(memory) if callable(part) else program.run.numba(part, memory)
        return memory[self.result]

    def _record(self, outputs: Sequence) -> None:
        for node in toposort(outputs, self._values):
            given = list(map(self._value, node.inputs))
            self._values.update(zip(node.outputs, perform(node, given), strict=True))
            if any(v in self._places for v in node.inputs) and not _is(node.op, "Shape", "Shape_i"):
                found = self._translated(node) or self._in_python(node, given)
                self._places.update(zip(node.outputs, found, strict=True))

    def _translated(self, node: Any) -> Sequence[np.ndarray] | None:
        """Record a node and return the addresses of its outputs, if the program can do its job."""
        op, inputs, shape = node.op, node.inputs, np.shape(self._values[node.outputs[0]])
        if _is(op, "Elemwise"):
            found = self._scalar(op.scalar_op, inputs)
            return None if found is None else [np.broadcast_to(found, shape)]
        if _is(op, "OpFromGraph") and (inner := inlined(node)):
            self._record(inner)
            return list(map(self._place, inner))
        if _is(op, "LogLikelihood"):
            return self._loglik(node)
        if _is(op, "Dot") or _is(getattr(op, "core_op", None), "Dot"):
            return [self._product(*map(self._place, inputs)).reshape(shape)]
        if _is(op, "CAReduce") and _name(op.scalar_op) in _REDUCTIONS:
            terms, (kind, start) = self._place(inputs[0]), _REDUCTIONS[_name(op.scalar_op)]
            axes = range(terms.ndim) if op.axis is None else op.axis
            total = self._store(np.full(shape, start))
            self._add_steps(kind, total, total, np.moveaxis(terms, axes, range(len(axes))))
            return [total]
        if _is(op, "DimShuffle"):  # of truth values too
            kept = [k for k in op.new_order if k != "x"]
            return [self._place(inputs[0]).transpose(*kept, *op.drop).reshape(shape)]
        if any(v in self._places and not _is_real(v) for v in inputs):
            return None
        if _is(op, "CumOp") and op.axis is not None:
            total, kind = self._do(COPY, self._place(inputs[0])), ADD if op.mode == "add" else MUL
            along = np.moveaxis(total, op.axis, 0)
            self._add_steps(kind, along[1:], along[1:], along[:-1])
            return [total]
        if _is(op, *_INCREMENTS) and not op.set_instead_of_inc:
            return self._incremented(node)
        if _is(op, *_MOVES, *_INCREMENTS) and all(v.dtype == "float64" for v in node.outputs):
            # Whole numbers are indices or sizes, unless they are joined to the reals.
            first = int(_is(op, "Join") and not hasattr(op, "axis"))
            last = len(inputs) if _is(op, "Join", "MakeVector") else 1 + _is(op, *_INCREMENTS)
            given = list(map(self._value, inputs))
            given[first:last] = [np.array(self._place(v), float) for v in inputs[first:last]]
            return [np.asarray(each).astype(int) for each in perform(node, given)]
        return None

    def _scalar(self, op: Any, inputs: Sequence) -> np.ndarray | None:
        name = _name(op)
        if name == "Mul":  # gradients are full of factors of 1
            inputs = [v for v in inputs if v in self._places or np.any(self._value(v) != 1)]
        at = list(map(self._place, inputs))
        if name == "Cast" and (op.o_type.dtype == "float64" or inputs[0].dtype == "bool"):
            return at[0]
        if name in ("AND", "OR") and all(v.dtype == "bool" for v in inputs):
            return self._do(_REDUCTIONS[name][0], *at)
        if name in ("Add", "Mul"):
            return reduce(partial(self._do, program.OPERATIONS.index(name)), at)
        if name in program.OPERATIONS:
            return self._do(program.OPERATIONS.index(name), *at)
        return _SPELLED[name](self._do, *at) if name in _SPELLED else None

    def _product(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        A, B = A[None] if A.ndim == 1 else A, B[None] if B.ndim == 1 else B.swapaxes(-1, -2)
        batch = np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
        A, B = (np.broadcast_to(M, (*batch, *M.shape[-2:])) for M in (A, B))
        out = self._store(np.zeros((*batch, A.shape[-2], B.shape[-2])))
        sizes = int(np.prod(batch)), A.shape[-2], *B.shape[-2:]
        starts = [self._in_a_row(each) for each in (A, B, out)]
        self._steps.append(np.array([[program.PRODUCTS, *sizes], [*starts, 0, 0]]))
        return out

    def _loglik(self, node: Any) -> list[np.ndarray]:
        at = list(map(self._place, node.inputs))
        found = [self._store(self._values[v]) for v in node.outputs]
        (S, r, K), T = at[3].shape, at[2].shape[1]
        starts = [self._in_a_row(each) for each in (*at[:5], np.array(at[5:]), *found)]
        self._steps.append(np.reshape([program.LOGLIK, S, K, r, T, *starts], (3, WIDTH)))
        return found

    def _incremented(self, node: Any) -> list[np.ndarray] | None:
        """Record ``x[index] += y``. Pulling positions back to y shows where each entry goes."""
        x, y = map(self._place, node.inputs[:2])
        weights = np.ones(x.shape), 1.0 * np.arange(x.size).reshape(x.shape)
        pulled = [pullback(node, [pt.constant(each)])[1] for each in weights]
        self._record(pulled)
        count, where = (np.asarray(self._value(v)) for v in pulled)
        if (count != 1).any():  # y is broadcast
            return None
        total = self._do(COPY, x)
        targets = total.ravel()[where.astype(int)]
        self._add_steps(ADD, targets, targets, y)
        return [total]

    def _in_python(self, node: Any, given: list) -> list[np.ndarray]:
        inputs = [self._places.get(v) for v in node.inputs]
        outputs = [self._store(self._values[v]) for v in node.outputs]

        def call(memory: np.ndarray) -> None:
            arguments = [
                value if at is None else v.type.filter(memory[at].astype(v.dtype))
                for v, at, value in zip(node.inputs, inputs, given, strict=True)
            ]
            for at, values in zip(outputs, perform(node, arguments), strict=True):
                memory[at] = values

        self._end_part()
        self.parts.append(call)
        return outputs

    def _value(self, v: Any) -> Any:
        if v not in self._values:
            self._values[v] = v.data if isinstance(v, Constant) else v.get_value()
        return self._values[v]

    def _place(self, v: Any) -> np.ndarray:
        return self._places[v] if v in self._places else self._store(self._value(v))

    def _store(self, values: Any) -> np.ndarray:
        self._blocks.append(np.array(values, dtype=float).ravel())
        first, self._size = self._size, self._size + len(self._blocks[-1])
        return np.arange(first, self._size).reshape(np.shape(values))

    def _do(self, kind: int, *arguments: Any) -> np.ndarray:
        """Record a scalar operation on addresses or floats, and return those of its result."""
        at = [self._store(a) if isinstance(a, float) else a for a in arguments]
        out = self._store(np.zeros(np.broadcast_shapes(*map(np.shape, at))))
        self._add_steps(kind, out, *at)
        return out

    def _add_steps(self, *columns: Any) -> None:
        padded = np.broadcast_arrays(*columns, *[0] * (WIDTH - len(columns)))
        self._steps.append(np.stack(padded, axis=-1, dtype=np.int32).reshape(-1, WIDTH))

    def _in_a_row(self, at: np.ndarray) -> int:
        """Return where entries start, after copying them if they do not follow each other."""
        if not at.size:
            return 0
        if (np.diff(at.ravel()) != 1).any():
            at = self._do(COPY, at)
        return int(at.flat[0])

    def _end_part(self) -> None:
        if self._steps:
            self.parts.append(np.concatenate(self._steps, dtype=np.int32))
        self._steps = []


def _is(op: Any, *names: str) -> bool:
    """Go by the names of classes, since PyTensor moves them between versions."""
    return any(kind.__name__ in names for kind in type(op).__mro__)


def _name(scalar_op: Any) -> str:
    return type(scalar_op).__name__.removeprefix("Scalar")


def _is_real(v: Any) -> bool:
    return getattr(v, "dtype", "").startswith("float")
