"""Handing a compiled density to nutpie, whose threads then never enter the interpreter.

nutpie's own route compiles two C callbacks for each model, which takes ten seconds in every new
process. The two here serve all models, because they call the density by its address, and so Numba
keeps them on disk. They rely on nutpie's `CompiledPyMCModel` and on Numba's calling convention.
`compiled_graph` falls back on nutpie's public route, through Python, if either has changed.
"""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic
from nutpie.compile_pymc import CompiledPyMCModel

from bayespcm.likelihood.compiling import cached

_VECTOR, _DOUBLES = types.float64[::1], types.CPointer(types.float64)
_ARGUMENTS, _RESULT = (_VECTOR, _VECTOR), types.UniTuple(types.float64[:], 1)
# nutpie's codes for a failed call, and for a point that a step may back away from.
_FAILED, _NOT_FINITE = 1, 4


def native_model(kernel: Any, data: np.ndarray, size: int, start: Callable) -> Any:
    """Wrap a Numba function of ``(x, data)`` that returns ``([log density, *gradient],)``.

    Raises TypeError or AttributeError if Numba or nutpie are not built as this module expects.
    """
    (compiled,) = kernel.overloads.values()
    arguments, (result, *more) = compiled.signature.args, compiled.signature.return_type
    # The calling convention flattens a tuple of arguments, so both spellings are the same.
    known = arguments in (_ARGUMENTS, (types.UniTuple(_VECTOR, 2),))
    if more or not known or (result.dtype, result.ndim) != (types.float64, 1):
        raise TypeError(f"the compiled density has the signature {compiled.signature}")
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    density, copy = _callbacks()
    given = {
        "compiled_logp_func": density,
        "compiled_expand_func": copy,
        "initial_point_func": start,
        "user_data": np.array([address, data.ctypes.data, len(data)], dtype=np.intp),
        # These two keep alive what the addresses point to.
        "shared_data": {"data": data},
        "logp_func": kernel,
        "expand_func": None,
        "n_expanded": size,
        "shape_info": (["x"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"x": (size,)},
        "_coords": {},
    }
    if any(field.name == "shared_var_keys" for field in fields(CompiledPyMCModel)):
        given["shared_var_keys"] = {}
    return CompiledPyMCModel(**given)


@cache
def _callbacks() -> tuple[Any, Any]:
    density = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    copy = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return _callback(_density, density), _callback(_copy, copy)


def _callback(function: Callable, signature: Any) -> Any:
    callback = cached(CFunc(function, (signature.args, signature.return_type), {}, {}), function)
    callback.compile()
    return callback


def _density(size: int, x: Any, gradient: Any, value: Any, user_data: Any) -> int:
    record = numba.carray(user_data, 3, np.intp)
    try:
        (found,) = _evaluate(
            record[0], numba.carray(x, size), numba.carray(_doubles(record[1]), record[2])
        )
    except Exception:
        return _FAILED
    value[0], total = found[0], found[0]
    for k in range(len(found) - 1):
        gradient[k] = found[k + 1]
        total += found[k + 1]
    return 0 if math.isfinite(total) else _NOT_FINITE


def _copy(size: int, _: int, x: Any, out: Any, user_data: Any) -> int:
    for k in range(size):
        out[k] = x[k]
    return 0


@numba.njit
def _evaluate(address: int, x: np.ndarray, data: np.ndarray) -> tuple[np.ndarray]:
    return _call(address, x, data)


@intrinsic
def _call(_: Any, address: Any, x: Any, data: Any) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, values: list) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(_RESULT, _ARGUMENTS).as_pointer()
        callee = builder.inttoptr(values[0], kind)
        status, result = convention.call_function(builder, callee, _RESULT, _ARGUMENTS, values[1:])
        with builder.if_then(status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return _RESULT(types.intp, *_ARGUMENTS), generate


@intrinsic
def _doubles(_: Any, address: Any) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, values: list) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(_DOUBLES))

    return _DOUBLES(types.intp), generate
