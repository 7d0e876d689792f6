"""G(θ) and the prior of θ as PyMC graphs, one for each kind of form."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import sqrt
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph

from bayespcm.graph.compat import DifferentiableOp
from bayespcm.inference.parameterisation import Layout
from bayespcm.kernels.problem import ERF, ROOT_EXP, SINH
from bayespcm.models.free_form import FreeForm, draw_free_prior
from bayespcm.models.nonlinear import Nonlinear
from bayespcm.models.nonlinear_form import NonlinearForm
from bayespcm.models.symbolic import traced
from bayespcm.models.terms import PolynomialForm

Tensor = Any

_LINKS = {ROOT_EXP: lambda x: pt.exp(x / 2), ERF: lambda x: pt.erf(x / sqrt(2)), SINH: pt.sinh}


def dim(name: str, labels: Sequence) -> str:
    """Add a dim to the current PyMC model, and return its name."""
    # With a constant length, every PyTensor knows that a dim of one entry may be broadcast.
    pm.modelcontext(None).add_coord(
        name, tuple(labels), length=pt.constant(len(labels), dtype="int64")
    )
    return name


def declare(variables: dict[str, tuple], dims: tuple[str, ...], prefix: str = "") -> None:
    """Add the named variables of a form or of the noise to the current PyMC model."""
    for name, (values, *own) in variables.items():
        pm.Deterministic(prefix + name, values, dims=(*dims, *(dim(*each) for each in own)))


class SignalGraph(ABC):
    """Parameters that are held stay in the graph, idle, and follow their prior."""

    # The factor that takes a difference in the raw parameters to users' units.
    theta_unit: Tensor = 1.0

    def __init__(self, layout: Layout) -> None:
        self.form = layout.form
        # A pooled form has the same units and priors in every row.
        self.rows: Any = 0 if layout.setting.pooled else slice(None)
        self.fitted = np.isnan(self.form.held)
        dim("parameter", self.form.labels)

    def prior(self, name: str, *dims: str, only: np.ndarray | slice = slice(None)) -> Tensor:
        """Declare the unlinked parameters, or those that a mask selects."""
        mean, sigma = self.form.prior_mean[self.rows], self.form.prior_sigma[self.rows]
        return pm.Normal(name, mean[..., only], sigma[..., only], dims=dims)

    @abstractmethod
    def G(self, raw: Tensor) -> Tensor:
        """Return G for one row of parameters, or one per subject."""

    def reported(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """Return the arguments of `Form.named`."""
        return raw, raw

    def report(self, raw: Tensor, prefix: str = "") -> None:
        """Declare the variables that the form names."""
        declare(self.form.named(*self.reported(raw)), ("subject",) * (raw.ndim - 1), prefix)


class PolynomialGraph(SignalGraph):
    """Fixed, component, feature and correlation models."""

    form: PolynomialForm

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._unit = (self.form.value_unit * self.fitted)[self.rows]
        self._held = (self.form.value_unit * np.nan_to_num(self.form.held))[self.rows]
        self.theta_unit = 1.0 * (self._unit != 0)

    def G(self, raw: Tensor) -> Tensor:
        products, matrices = self.form.products, self.form.polynomial.matrices
        values = pt.concatenate([self._values(raw), pt.ones_like(raw[..., :1])], axis=-1)
        slots = np.array([(*row, -1, -1)[:3] for row in products]).T
        weights = pt.mul(*(values[..., slot] for slot in slots))
        flat = matrices.reshape(*matrices.shape[:2], -1)
        G = weights @ flat[0] if len(flat) == 1 else (weights[..., None, :] @ flat)[:, 0]
        return G.reshape((*tuple(G.shape)[:-1], *matrices.shape[2:]))

    def reported(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        values, size = self._values(raw), np.square(self._unit + self._held)
        logs = raw * self.theta_unit + np.log(np.where(size > 0, size, 1))
        variances, source = self.form.variances, self.form.source
        theta, params = (pt.where(variances, each, values) for each in (logs, pt.square(values)))
        return theta[..., source], params[..., source]

    def _values(self, raw: Tensor) -> Tensor:
        """Return the values in the units of the model."""
        total = self._held
        for kind, link in _LINKS.items():
            if (mask := self.form.links == kind).any():
                total = total + link(raw * mask) * (self._unit * mask)
        return total + pt.zeros_like(raw)


class FreeGraph(SignalGraph):
    """``theta`` holds the coordinates of `FreeForm`, which mean little without G."""

    form: FreeForm

    @property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        return 1.0 * self.form.rows, 1.0 * (self.form.rows == self.form.columns)

    def prior(self, name: str, *dims: str, only: np.ndarray | slice = slice(None)) -> Tensor:
        form = self.form
        return pm.CustomDist(
            name,
            form.prior_mean[0, 0],
            form.prior_sigma[0, 0],
            1.0 * form.rank[self.rows],
            form.log_prior_constant()[self.rows],
            *self._entries,
            logp=_free_logp,
            random=_free_random,
            support_point=lambda rv, *_: pt.zeros_like(rv),
            signature="(),(),(),(),(p),(p)->(p)",
            dims=dims,
        )

    def G(self, raw: Tensor) -> Tensor:
        form = self.form
        entries = _shape_entries(raw, *self._entries) * pt.exp(raw[..., 0, None] / 2)
        places = np.zeros(form.basis.shape[2:] * 2, dtype=int)
        places[form.rows, form.columns] = np.arange(len(form.rows))
        lower = entries[..., places.ravel()].reshape((*tuple(raw.shape)[:-1], *places.shape))
        root = pt.as_tensor(form.basis[self.rows]) @ (lower * np.tri(len(places)))
        return root @ root.mT


def _shape_entries(raw: Tensor, row: Tensor, diagonal: Tensor) -> Tensor:
    """Return the entries of L, whose first is 1."""
    return pt.exp(raw * (diagonal * (row > 0) / 2)) * diagonal + raw * (1 - diagonal)


def _free_logp(raw: Tensor, *given: Tensor) -> Tensor:
    """The density of `FreeForm`. Entries beyond a subject's rank are idle, and standard normal."""
    mean, sigma, rank, constant, row, diagonal = given
    used = rank[..., None] > row
    log_norm = pt.log((used * pt.square(_shape_entries(raw, row, diagonal))).sum(axis=-1))
    size = pm.logp(pm.Normal.dist(mean, sigma), raw[..., 0] + log_norm - pt.log(rank))
    power = (rank[..., None] + 1 - row) * diagonal * (row > 0) / 2
    each = pt.where(used, power * raw, pm.logp(pm.Normal.dist(), raw))
    return size + each.sum(axis=-1) - rank * (rank + 1) / 2 * log_norm + constant


def _free_random(*given: np.ndarray, rng: Any, size: Any) -> np.ndarray:
    mean, sigma, rank, _, row, _ = given
    batch = np.shape(rank) if size is None else tuple(size)
    draws = rng.normal(size=(*batch, row.shape[-1]))
    for index, own in np.ndenumerate(np.broadcast_to(rank, batch).astype(int)):
        drawn = draw_free_prior(own, np.ravel(mean)[0], np.ravel(sigma)[0], rng)
        draws[index][: len(drawn)] = drawn
    return draws


class NonlinearGraph(SignalGraph):
    """``theta`` holds the user's parameters, then the log of any fitted scale."""

    form: NonlinearForm

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        form, scale = self.form, np.ones((len(self.form.gain), int(self.form.amplitudes.sum())))
        self.theta_unit = np.c_[form.width * self.fitted[:, : form.count], scale][self.rows]
        self._centre = np.c_[form.centre, scale * np.log(form.gain[:, None])][self.rows]

    def G(self, raw: Tensor) -> Tensor:
        model, count, theta = self.form.model, self.form.count, self._centre + self.theta_unit * raw
        own = pt.specify_shape(theta[..., :count], (*[None] * (raw.ndim - 1), count))
        if model._symbolic:
            one, G = traced(model.function, count, model.name)
            G = vectorize_graph(G, {one: own})
        else:
            G = NumPyFunction(model)(own)[0]
        return G * pt.exp(theta[..., -1])[..., None, None] if self.form.amplitudes.any() else G

    def reported(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        return super().reported(self._centre + self.theta_unit * raw)


class NumPyFunction(DifferentiableOp):
    """Calls the user's NumPy code for G and its derivatives, over any leading axes of θ."""

    def __init__(self, model: Nonlinear) -> None:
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


_GRAPHS: dict[type, type] = {
    PolynomialForm: PolynomialGraph,
    FreeForm: FreeGraph,
    NonlinearForm: NonlinearGraph,
}


def signal_graph(layout: Layout) -> SignalGraph:
    """Return the graph of a layout's form."""
    return next(_GRAPHS[kind] for kind in type(layout.form).__mro__ if kind in _GRAPHS)(layout)
