"""The likelihood as a PyTensor Op, with analytic gradients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayespcm.bayes.compat import DifferentiableOp
from bayespcm.likelihood.compiling import KERNEL_DIGEST
from bayespcm.likelihood.density import loglik

_RANKS = {"G": 3, "log_noise": 1, "R": 3, "B": 3, "rss": 1, "n": 1, "P": 1, "constant": 1}


class LogLikelihood(DifferentiableOp):
    """Maps ``(G, ln σ², *Statistics)`` to each subject's log-likelihood and both its gradients.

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
        G, log_noise = tensors[:2]
        return Apply(self, tensors, [log_noise.type(), G.type(), log_noise.type()])

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence) -> None:
        """Run the kernel from Python."""
        results = loglik(*[np.array(value, order="C") for value in inputs])
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list:
        """Return the shapes of the outputs, given those of the inputs as the last argument."""
        G, log_noise = arguments[-1][:2]
        return [log_noise, G, log_noise]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        """Return the gradients by the inputs, from those that the forward pass has computed."""
        missing = [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            return missing
        weight = cotangents[0]
        return [weight[:, None, None] * outputs[1], weight * outputs[2], *missing[2:]]


@register_funcify_default_op_cache_key(LogLikelihood)
def _numba_loglik(op: LogLikelihood, **_: Any) -> tuple[Callable, int]:
    @numba_njit
    def pcm_loglik(
        G: np.ndarray,
        log_noise: np.ndarray,
        R: np.ndarray,
        B: np.ndarray,
        rss: np.ndarray,
        n: np.ndarray,
        P: np.ndarray,
        constant: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Copies are contiguous and writable, so they match the one cached version of the kernel.
        return loglik(
            G.copy(), log_noise.copy(), R.copy(), B.copy(),
            rss.copy(), n.copy(), P.copy(), constant.copy(),
        )  # fmt: skip

    return pcm_loglik, int(KERNEL_DIGEST, 16)
