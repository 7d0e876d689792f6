"""Differentiating a G that is written with PyTensor operations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph


@contextmanager
def _without_compiler() -> Iterator[None]:
    """Even PyTensor's Python mode builds a module in C if it finds a compiler, working or not."""
    with pytensor.config.change_flags(cxx=""):
        yield


@_without_compiler()
def traced(function: Callable, count: int, name: str) -> tuple[Any, Any]:
    """Return a symbolic θ, and the G that the function builds from it."""
    theta = pt.tensor("theta", shape=(count,), dtype="float64")
    try:
        return theta, pt.as_tensor_variable(function(theta)).astype("float64")
    except Exception as error:  # the user's code may fail in any way on a tensor
        raise ValueError(
            f"Model {name!r}: the function returns G alone, but PyTensor cannot follow it "
            f"({error}). "
            "Build G with pytensor.tensor operations, or return the derivatives too: (G, dG)."
        ) from error


@_without_compiler()
def differentiated(function: Callable, count: int, name: str) -> Callable:
    """Return a NumPy function from θ to G and its (count, K, K) derivatives."""
    theta, G = traced(function, count, name)
    # Differentiating the pullback, which is linear in its weights, gives the push-forward. That
    # takes one pass per parameter, where the plain Jacobian takes one per entry of G.
    weights, direction = G.type(), theta.type()
    pulled = pytensor.grad((weights * G).sum(), theta, disconnected_inputs="ignore")
    pushed = pytensor.grad((pulled * direction).sum(), weights, disconnected_inputs="ignore")
    replacements = {direction: pt.as_tensor(np.eye(count)), weights: pt.zeros_like(G)}
    derivatives = vectorize_graph(pushed, replacements) + pt.zeros((count,) + (1,) * G.ndim)
    # The matrices are small, so compiling would take far longer than all the fits.
    return pytensor.function(
        [theta], [G, derivatives], mode="FAST_COMPILE", on_unused_input="ignore"
    )
