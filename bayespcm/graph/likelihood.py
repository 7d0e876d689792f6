"""Likelihoods as PyTensor Ops with analytic gradients."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply

from bayespcm.internals.pytensor import DifferentiableOp, in_python_under_numba, under_numba
from bayespcm.kernels.compiling import KERNEL_DIGEST
from bayespcm.kernels.density import loglik
from bayespcm.support.messages import ignoring

_RANKS = {"G": 3, "coefficients": 2, "terms": 4, "R": 3, "B": 3}
_RANKS |= dict.fromkeys(["rss", "n", "P", "constant"], 1)


class LogLikelihood(DifferentiableOp):
    """Maps the arguments of the kernel `loglik` to each subject's log-likelihood and its gradients.

    The statistics are inputs, so one compiled graph serves any data. A covariance that is not
    positive definite gives minus infinity.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        """Check the ranks of the inputs, and cast them to float64."""
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        for (name, rank), tensor in zip(_RANKS.items(), tensors, strict=True):
            if tensor.ndim != rank:
                raise ValueError(
                    f"{name} has {tensor.ndim} dimensions but needs {rank}, the first for subjects."
                )
        G, coefficients, _, _, B, rss = tensors[:6]
        return Apply(self, tensors, [each.type() for each in (rss, G, coefficients, B)])

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence) -> None:
        """Run the kernel from Python."""
        results = loglik(*[np.array(value, order="C") for value in inputs])
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list:
        """Return the shapes of the outputs, given those of the inputs as the last argument."""
        return [arguments[-1][k] for k in (5, 0, 1, 4)]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        """Return the gradients by the inputs, from those that the forward pass has computed."""
        missing = [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            return missing
        weight, (_, by_G, by_coefficient, by_V) = cotangents[0][:, None], outputs
        by_terms = (weight * inputs[1][:, :-1])[..., None, None] * by_V[:, None]
        return [weight[..., None] * by_G, weight * by_coefficient, by_terms, *missing[3:]]


def _compiled(
    G: np.ndarray,
    coefficients: np.ndarray,
    terms: np.ndarray,
    R: np.ndarray,
    B: np.ndarray,
    rss: np.ndarray,
    n: np.ndarray,
    P: np.ndarray,
    constant: np.ndarray,
) -> tuple[np.ndarray, ...]:
    # Copies are contiguous and writable, so they match the one cached version of the kernel.
    return loglik(
        G.copy(), coefficients.copy(), terms.copy(), R.copy(), B.copy(),
        rss.copy(), n.copy(), P.copy(), constant.copy(),
    )  # fmt: skip


under_numba(LogLikelihood, _compiled, int(KERNEL_DIGEST, 16))


class WithGradients(DifferentiableOp):
    """Calls a function in NumPy that returns a log density, and then its gradient by each input.

    Where it returns None the density is 0. Two Ops are never equal, so a compiled graph cannot be
    reused for other data.
    """

    def __init__(self, function: Callable[..., tuple | None]) -> None:
        self.function = function

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        """Cast the inputs to float64."""
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.dscalar(), *[tensor.type() for tensor in tensors]])

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence) -> None:
        """Evaluate in NumPy."""
        with np.errstate(all="ignore"):
            results = self.function(*map(np.asarray, inputs))
        results = results or (-np.inf, *map(np.zeros_like, inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.array(result, dtype=float, order="C")

    def infer_shape(self, *arguments: Any) -> list:
        """Return the shapes of the outputs, given those of the inputs as the last argument."""
        return [(), *arguments[-1]]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        """Return the gradients by the inputs, from those that the forward pass has computed."""
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        return [cotangents[0] * slope for slope in outputs[1:]]


# The work is matrix products, so calling back into NumPy costs little and needs no warning.
in_python_under_numba(WithGradients, partial(ignoring, message="Numba will use object mode"))
