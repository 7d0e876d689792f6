"""A nonlinear model between NumPy and PyTensor, whichever of them its function is written in."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph

from bayespcm.internals.pytensor import DifferentiableOp

if TYPE_CHECKING:
    from bayespcm.models.nonlinear import Nonlinear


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


def graph_of(model: "Nonlinear", theta: Any) -> Any:
    """Return a model's G for a (..., n_params) tensor."""
    theta = pt.specify_shape(theta, (*[None] * (theta.ndim - 1), len(model.start)))
    if not model._symbolic:
        return NumPyFunction(model)(theta)[0]
    one, G = traced(model.function, len(model.start), model.name)
    return vectorize_graph(G, {one: theta})


class NumPyFunction(DifferentiableOp):
    """Calls the user's NumPy code for G and its derivatives, over any leading axes of θ."""

    def __init__(self, model: "Nonlinear") -> None:
        self.model, self.shape = model, model._evaluate(model.start)[1].shape

    def make_node(self, theta: Any) -> Apply:
        """Declare G and its derivatives."""
        shapes = [(*theta.type.shape[:-1], *shape) for shape in (self.shape[1:], self.shape)]
        return Apply(self, [theta], [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence) -> None:
        """Run the function on each row."""
        (theta,) = inputs
        found = [self.model._evaluate(row) for row in theta.reshape(-1, theta.shape[-1])]
        for output, parts in zip(outputs, zip(*found, strict=True), strict=True):
            output[0] = np.array(parts).reshape(*theta.shape[:-1], *parts[0].shape)

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        """Contract the gradient by G with the derivatives."""
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0])]
        return [(cotangents[0][..., None, :, :] * outputs[1]).sum(axis=(-2, -1))]
