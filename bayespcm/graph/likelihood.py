"""The likelihood as a PyTensor Op with analytic gradients, and as a term in any PyMC model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply

from bayespcm.data.labels import plain, positions, warn_of_order
from bayespcm.data.study import Data, Study
from bayespcm.internals.pytensor import DifferentiableOp, in_python_under_numba, under_numba
from bayespcm.kernels.compiling import KERNEL_DIGEST
from bayespcm.kernels.density import loglik
from bayespcm.likelihood.options import PLAIN_NOISE_MODELS, Likelihood
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.matrix import NUMBER_CONDITIONS, Part, is_exchangeable
from bayespcm.support.messages import ignoring
from bayespcm.support.workers import one_blas_thread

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


@one_blas_thread()
def pymc_loglik(
    data: Data,
    G: Any,
    noise: Any,
    *,
    run_variance: Any = None,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
) -> Any:
    """Return each subject's log-likelihood as a term for a PyMC model of your own.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    G : (K, K) or (n_subjects, K, K) tensor
        The second moment of the K conditions' patterns, in the units of the data. It follows the
        sorted conditions, with a warning if text labels come in another order. A DataFrame labelled
        by condition is matched by label.
    noise : tensor, or list of tensors
        The noise variance: one, or one per subject. Or the whole covariance across rows: one
        (n_rows, n_rows) matrix, or a list with one per subject. A matrix replaces ``noise_cov``.
    run_variance : scalar or (n_subjects,) tensor, optional
        The variance of the run effects, which ``run_effect="random"`` needs.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    noise_model : {"auto", "coupled", "constant"}
        "coupled" lets the noise covary over conditions, and "constant" takes it as white. "auto" is
        "coupled" with `temper`. A matrix given as `noise` replaces this option.

    Returns
    -------
    (n_subjects,) tensor
        Pass it to ``pm.Potential``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> data = bp.simulate(bp.Fixed("distinct", np.eye(3)), **design, seed=0)
    >>> with pm.Model():
    ...     G = pm.HalfNormal("weight") * np.eye(3)
    ...     term = pm.Potential("loglik", bp.pymc_loglik(data, G, noise=pm.HalfNormal("noise")))
    """
    if (run_variance is None) == (run_effect == "random"):
        raise ValueError("Give run_variance if run_effect is 'random', and only then.")
    each = [
        pt.as_tensor_variable(v) for v in (noise if isinstance(noise, list | tuple) else [noise])
    ]
    own = each[0].ndim == 2
    if own and noise_model == "coupled":
        raise ValueError(
            "noise_model='coupled' estimates the covariance that `noise` gives. Give a variance "
            "as `noise`, or leave noise_model out."
        )
    noise_model = "constant" if own and noise_model == "auto" else noise_model
    likelihood = Likelihood.of(run_effect, noise_model, temper, PLAIN_NOISE_MODELS)
    subjects = Subjects.of(data, likelihood, complete=own)
    if any(dataset.noise_components for dataset in subjects.study.datasets):
        raise ValueError("The data have noise_components. Leave them out, and add them to `noise`.")
    size, stats = len(subjects), subjects.statistics.in_units(1 / subjects.unit)
    ones, parts = np.ones(size), []
    if run_variance is not None:
        parts.append(
            (_per_subject(run_variance, "run_variance", size, ()), subjects.run_covariance)
        )
    if own:
        level = subjects.unit
        parts.append((ones, subjects.rows @ _beyond_plain_noise(subjects, each) @ subjects.rows.mT))
    else:
        level = _per_subject(each[0] if len(each) == 1 else pt.stack(each), "noise", size, ())
    if subjects.held_noise is not None:
        # The Op adds the noise to every contrast. Those with coupled noise get the difference back.
        parts.append((subjects.unit - level, subjects.held_noise))
    weights, terms = zip(*parts or [(ones, 0 * subjects.identity)], strict=True)
    given = _over_conditions(G, subjects.study), pt.stack([*weights, level], 1), pt.stack(terms, 1)
    return LogLikelihood()(*given, *stats._replace(R=subjects.design))[0]


def _over_conditions(G: Any, study: Study) -> Any:
    """Return G as an (n_subjects, K, K) tensor."""
    shape = len(study.names), (len(study.conditions),) * 2
    if isinstance(G, pd.DataFrame) and None not in positions(
        study.conditions, list(map(plain, G.index))
    ):
        return _per_subject(Part.of(G, "pymc_loglik").over(study)[0], "G", *shape)
    given = pt.as_tensor_variable(G)
    tensor = _per_subject(given, "G", *shape)
    if study.reordered and not (
        isinstance(given, pt.TensorConstant) and is_exchangeable(given.data)
    ):
        warn_of_order("pymc_loglik", study.conditions, NUMBER_CONDITIONS)
    return tensor


def _per_subject(value: Any, name: str, size: int, shape: tuple[int, ...]) -> Any:
    tensor = pt.as_tensor_variable(value)
    wanted = (size, *shape)[-tensor.ndim :] if tensor.ndim else ()
    known = zip(tensor.type.shape, wanted, strict=False)
    if tensor.ndim - len(shape) not in (0, 1) or any(a not in (None, b) for a, b in known):
        raise ValueError(
            f"{name} has shape {tensor.type.shape}. Give {shape}, or {(size, *shape)}."
        )
    return tensor + np.zeros((size, *shape))


def _beyond_plain_noise(subjects: Subjects, matrices: list) -> Any:
    """Return the given covariances, less the plain noise that the Op adds."""
    datasets, most = subjects.study.datasets, subjects.rows.shape[2]
    if len(matrices) not in (1, len(datasets)):
        raise ValueError(f"noise holds {len(matrices)} matrices. Give one, or one per subject.")
    whole = pt.zeros((len(datasets), most, most))
    for s, (dataset, name) in enumerate(zip(datasets, subjects.study.names, strict=True)):
        n = len(dataset.Y)
        given = _per_subject(
            matrices[s % len(matrices)], f"The noise of subject {name!r}", 1, (n, n)
        )
        known = np.eye(n) if dataset.noise_cov is None else dataset.noise_cov
        whole = pt.set_subtensor(whole[s, :n, :n], given[0] - subjects.unit[s] * known)
    return whole
