"""Two ways to hand nutpie a density without PyMC's compiler. Each gives None if it has gone."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np

from bayespcm.internals import internal

Start = Callable[[np.random.Generator], np.ndarray]


def compiled_model(density: Any, copy: Any, user_data: np.ndarray, start: Start) -> Any:
    """Wrap two C callbacks, which nutpie's threads call without entering the interpreter."""
    kind = internal("nutpie.compile_pymc", "CompiledPyMCModel")
    size = len(start(np.random.default_rng(0)))
    given = {
        "compiled_logp_func": density,
        "compiled_expand_func": copy,
        "initial_point_func": lambda seed: start(np.random.default_rng(seed)),
        "user_data": user_data,
        "shared_data": {},
        "logp_func": None,
        "expand_func": None,
        "n_expanded": size,
        "shape_info": (["x"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"x": (size,)},
        "_coords": {},
    }
    with suppress(TypeError, AttributeError):
        if any(field.name == "shared_var_keys" for field in fields(kind)):
            given["shared_var_keys"] = {}
        return kind(**given)
    return None


def python_model(density: Callable[[np.ndarray], tuple[float, np.ndarray]], start: Start) -> Any:
    """Wrap a log density with its gradient. It holds Python's lock, so give it one core."""
    first = start(np.random.default_rng(0))
    with suppress(TypeError):
        return internal("nutpie.compiled_pyfunc", "from_pyfunc")(
            len(first),
            lambda: density,
            lambda *_: lambda x: {"x": x.copy()},
            [first.dtype],
            [first.shape],
            ["x"],
            make_initial_point_fn=lambda seed: start(np.random.default_rng(seed)),
        )
    return None
