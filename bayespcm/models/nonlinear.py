"""Models whose G is any differentiable function of its parameters."""

from collections.abc import Callable, Iterable, Mapping
from math import ceil, exp, log
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespcm.data.checks import as_matrix
from bayespcm.data.labels import Labels, warn_of_order
from bayespcm.data.study import Study
from bayespcm.kernels.problem import IDENTITY, LINEARISED, ROOT_EXP
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import Hold, Model
from bayespcm.models.formula import (
    AMPLITUDE,
    Array,
    Components,
    Formula,
    MomentEstimate,
    SignalBlock,
    is_tensor,
    namespace,
    parameter_vector,
)
from bayespcm.models.matrix import NUMBER_CONDITIONS, is_exchangeable, second_moment
from bayespcm.models.priors import Normal, Priors, prior_on
from bayespcm.support.messages import listed

# The largest gap between given derivatives and finite differences that counts as agreement.
_AGREEMENT = 1e-4


class Nonlinear(Model):
    """A hypothesis that G is your own function of parameters θ: ``G = s · function(θ)``.

    The scale s is fitted only if the function cannot scale G by itself. Rows and columns of G
    follow the sorted conditions, with a warning if text labels come in another order.

    Parameters
    ----------
    name : str
        The model's label in results.
    function : callable
        Takes the vector θ. Either it builds G with PyTensor operations, and is differentiated for
        you; or it uses NumPy and returns ``(G, dG)``, with ``dG[h]`` the derivative by ``θ[h]``.
        Given derivatives are checked at the start.
    start : sequence or dict
        Starting values, which are also the centre of the default prior. A dict names the
        parameters; otherwise they are ``theta_0``, ``theta_1`` and so on.
    per_subject : sequence of labels
        The parameters that each subject has for itself in a group fit. The others are shared.
    hold : dict, optional
        Parameters that are not fitted, with their values.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    Patterns become less alike with the distance between conditions, at an unknown rate.

    >>> import numpy as np
    >>> import bayespcm as bp
    >>> distance = np.abs(np.subtract.outer(range(5), range(5)))
    >>> def tuning(theta):
    ...     G = np.exp(-np.exp(theta[0]) * distance)
    ...     return G, np.array([-np.exp(theta[0]) * distance * G])
    >>> bp.Nonlinear("tuning", tuning, start={"log_rate": 0.0})
    <Nonlinear 'tuning': 'log_rate'>
    """

    function: Callable
    start: np.ndarray
    _symbolic: bool
    _derivatives_last: bool = False

    def __init__(
        self,
        name: str,
        function: Callable,
        start: ArrayLike | Mapping[Any, float],
        *,
        per_subject: Iterable = (),
        hold: Hold = None,
    ) -> None:
        super().__init__(name)
        if not callable(function):
            raise TypeError(f"Model {name!r}: `function` must be callable, and take θ.")
        named = dict(start) if isinstance(start, Mapping | pd.Series) else None
        given = np.ravel(start if named is None else list(named.values()))  # type: ignore[arg-type]
        values = as_matrix(given, f"Model {name!r}: start", allow_vector=True)[:, 0]
        labels = named or [f"theta_{h}" for h in range(len(values))]
        self._describe(dict.fromkeys(labels, AMPLITUDE), per_subject, hold)
        self.function, self.start = function, parameter_vector(self, None, values)
        self.start.flags.writeable = False
        self._symbolic = not self._returns_derivatives()
        second_moment(self._evaluate(self.start)[0], f"Model {name!r}, at its start")
        if not self._symbolic:
            self._verify_derivatives()

    def check_derivatives(self, params: Any = None) -> pd.Series:
        """Compare the derivatives with finite differences, at the start or at the given values.

        Returns
        -------
        Series
            Per parameter, the largest gap relative to the size of the derivative. Correct
            derivatives give less than about 1e-6.
        """
        theta = parameter_vector(self, params, self.start)
        (G, given), gaps = self._evaluate(theta), []
        for h, direction in enumerate(np.eye(len(theta))):
            # One of two steps suits a parameter of any size.
            steps = {1e-5, 1e-5 * abs(theta[h]) or 1e-5}
            gaps.append(min(self._gap(theta, step, direction, G, given[h]) for step in steps))
        return pd.Series(gaps, index=list(self.parameters), name="relative_error")

    def __getstate__(self) -> dict:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    @property
    def _nearby(self) -> np.ndarray:
        return self.start * 1.01 + 0.01 * (self.start == 0)

    def _gap(
        self, theta: np.ndarray, step: float, along: np.ndarray, G: np.ndarray, given: np.ndarray
    ) -> float:
        above, below = (self._evaluate(theta + sign * step * along)[0] for sign in (1, -1))
        numeric = (above - below) / (2 * step)
        rounding = 1e-10 * np.abs(G).max() / step + np.finfo(float).tiny
        size = max(np.abs(numeric).max(), np.abs(given).max(), rounding)
        return float(np.nan_to_num(np.abs(numeric - given).max() / size, nan=np.inf))

    def _returns_derivatives(self) -> bool:
        try:
            return isinstance(self.function(self.start.copy()), tuple | list)
        except AttributeError:  # it uses a method that only tensors have
            return False

    def _evaluate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return G and its (n_params, K, K) derivatives."""
        if self._symbolic and "_compiled" not in vars(self):
            from bayespcm.models.symbolic import differentiated

            self._compiled = differentiated(self.function, len(theta), self.name)
        function = vars(self).get("_compiled", self.function)
        # Optimisers and samplers probe extreme values, and take what is not finite as a refusal.
        with np.errstate(all="ignore"):
            G, dG = (np.asarray(part, dtype=float) for part in function(np.array(theta)))
        return G, np.moveaxis(dG, -1, 0) if self._derivatives_last else dG

    def _verify_derivatives(self) -> None:
        """Accept derivatives along the first axis or, as in MATLAB, the last; refuse wrong ones."""
        G, dG = self._evaluate(self.start)
        shapes = {False: (len(self.start), *G.shape), True: (*G.shape, len(self.start))}
        errors = {}
        for last in [last for last, shape in shapes.items() if shape == dG.shape]:
            vars(self)["_derivatives_last"] = last
            # A start of 0 or 1 hides many slips, so a point nearby is checked as well.
            near = self.check_derivatives(self._nearby).replace(np.inf, 0.0)
            errors[last] = np.maximum(self.check_derivatives(), near)
            if errors[last].max() < _AGREEMENT:
                return
        if not errors:
            raise ValueError(
                f"Model {self.name!r}: the derivatives have shape {dG.shape}. "
                f"Return one matrix per parameter, with shape {shapes[False]}."
            )
        gaps = min(errors.values(), key=np.sum)
        raise ValueError(
            f"Model {self.name!r}: the derivative by {listed(gaps.index[gaps >= _AGREEMENT])} "
            f"differs from finite differences, by up to {gaps.max():.2g} of its size. Correct it, "
            "or write G with PyTensor operations and return it alone."
        )

    def _formula(self, study: Study) -> Formula:
        size = len(self._evaluate(self.start)[0])
        if size != len(study.conditions):
            raise ValueError(
                f"Model {self.name!r}: G has {size} rows but the data have {len(study.conditions)} "
                f"conditions ({listed(study.conditions)}). Return a row for each, in order."
            )
        parts = (part for at in (self.start, self._nearby) for part in self._evaluate(at))
        if study.reordered and not all(map(is_exchangeable, parts)):
            warn_of_order(f"Model {self.name!r}", study.conditions, NUMBER_CONDITIONS)
        return NonlinearFormula(self, study)


class NonlinearFormula(Formula):
    """The values are the user's θ."""

    model: Nonlinear

    def __init__(self, model: Nonlinear, study: Study) -> None:
        super().__init__(model, study)
        self.start, self.with_slopes = model.start, model._evaluate

    def G(self, values: Array) -> Array:
        if is_tensor(values):
            from bayespcm.models.symbolic import graph_of

            return graph_of(self.model, values)
        G = np.array([self.with_slopes(row)[0] for row in values.reshape(-1, len(self.start))])
        return G.reshape(*values.shape[:-1], *G.shape[1:])

    def linearised(self, values: np.ndarray) -> np.ndarray:
        G, dG = self.with_slopes(values)
        return np.concatenate([G[None], dG])[None]

    def second_moment(self, params: Any) -> Array:
        given = dict(params) if hasattr(params, "keys") else None
        scale = given.pop(_SCALE, 1.0) if given and _SCALE not in self.labels else 1.0
        theta = parameter_vector(self.model, params if given is None else given, self.start)
        G = scale * self.G(theta)
        return (G if is_tensor(G) else second_moment(G, f"Model {self.model.name!r}").values)[None]

    def block(self, subjects: Subjects, pooled: bool, priors: Priors | None) -> SignalBlock:
        return NonlinearBlock(self, subjects, pooled, priors)

    @property
    def fingerprint(self) -> Components:
        return {0: self.G(self.start[None])}


_SCALE = "scale"


class NonlinearBlock(SignalBlock):
    """``G = gain · a² · F(centre + width · x)``, with an amplitude a only if F cannot scale itself.

    If F can, the centre is the user's start, moved until G has a typical signal-to-noise ratio,
    and the widths follow that move. Either way x is free of the units of the data.

    Attributes
    ----------
    centre, width : (n_subjects, n_theta) arrays
    gain : (n_subjects,) array
    """

    formula: NonlinearFormula
    per_subject_arrays = ("gain", "centre", "width")

    # Only the user knows where else the function makes sense, and each climb is slow.
    restartable = False

    def __init__(
        self, formula: NonlinearFormula, subjects: Subjects, pooled: bool, priors: Priors | None
    ) -> None:
        super().__init__(formula, subjects, pooled, priors)
        self.count = p = len(formula.labels)
        self._fitted = formula.fitted
        self._scaling = self._scaling_parameters()
        amplitude = () if self._scaling.any() else (p, p)
        label = f"overall_{_SCALE}" if _SCALE in formula.labels else _SCALE
        self.declare(formula.labels + (label,) * bool(amplitude), len(subjects))
        self.links[:p], self.amplitudes[p:] = LINEARISED, True
        self.links[p:] = IDENTITY if priors is None else ROOT_EXP
        self.held[:, :p][:, ~self._fitted] = 0
        self.products = [amplitude, *[(*amplitude, h) for h in range(p)]]
        self._place((priors or Priors()).signal.median)
        self.theta_unit[:, :p] = self.width * self._fitted
        self.terms = self.linearise(np.zeros(self.held.shape), np.arange(len(subjects)))
        if priors is not None:
            self._set_priors(priors)

    @property
    def shares_size(self) -> bool:
        return bool(self.amplitudes.any() or (self._scaling & ~self.private).any())

    def linearise(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        theta = self._theta(values, members)
        alike = (theta == theta[0]).all()
        matrices = np.concatenate(list(map(self.formula.linearised, theta[:1] if alike else theta)))
        factors = np.column_stack([np.ones(len(members)), self.width[members]])
        factors *= (self.gain / self.unit)[members, None]
        R = self.subjects.design[members, None]
        with np.errstate(all="ignore"):
            return R @ matrices @ R.mT * factors[:, :, None, None]

    def start(self, guess: MomentEstimate) -> np.ndarray:
        """Start where the user said, with G at the size that the data suggest."""
        signal = np.einsum("sii->s", guess.moment) / self.subjects.statistics.n
        ratio = np.maximum(guess.pool(signal) / guess.pool(guess.strength), guess.floor)
        values = np.tile(1.0 * self.amplitudes, (len(ratio), 1, 1))
        factor = np.sqrt(ratio / self._centre_ratio)[:, None, None]
        return self.rescaled(values, factor, guess.members[:, :1])[:, 0]

    def rescaled(self, values: np.ndarray, factor: np.ndarray, members: np.ndarray) -> np.ndarray:
        if not self._scaling.any():
            return super().rescaled(values, factor, members)
        theta, factors = self._theta(values, members), np.broadcast_to(factor, values.shape)
        moved: dict[bytes, np.ndarray] = {}
        for at in np.ndindex(members.shape):
            key, change = theta[at].tobytes() + factors[at].tobytes(), factors[at][0] ** 2
            if key not in moved:
                moved[key] = self._scale_by(theta[at], change) if change > 0 else theta[at].copy()
            theta[at] = moved[key]
        return (theta - self.centre[members]) / self.width[members]

    def G(self, values: Array) -> Array:
        scale = self.gain * (
            values[..., -1] ** 2 if self.amplitudes.any() else 1 + 0 * values[..., 0]
        )
        return self.formula.G(self._theta(values, slice(None))) * scale[..., None, None]

    def params(self, values: Array) -> tuple[Labels, Array]:
        scale, theta = values[..., self.count :] ** 2, self._theta(values, slice(None))
        both = [theta, scale * self.gain[..., None]]
        return self.labels, namespace(values).concatenate(both, axis=-1)

    def variables(self, values: Array) -> dict[str, tuple]:
        return self.theta(self.params(values)[1], self.amplitudes)

    def _theta(self, values: Array, members: np.ndarray | slice) -> Array:
        return values[..., : self.count] * self.width[members] + self.centre[members]

    def _place(self, typical: float) -> None:
        """Set gain, centre and width, so that x = 0 gives a G of known size."""
        start = self.formula.start
        R, (G, _) = self.subjects.design[:, None], self.formula.with_slopes(start)
        size = self.size(R @ G @ R.mT)[:, 0]
        if (size <= 1e-10 * G.max() * self.size(R @ R.mT)[:, 0]).any():
            raise ValueError(
                f"Model {self.name!r}: at its start, G predicts nothing that outlasts the "
                "removal of run effects and nuisance. Choose a start at which conditions differ."
            )
        self.gain, self._centre_ratio = self.unit / size, 1.0
        self.centre, self.width = np.tile(start, (len(size), 1)), np.ones((len(size), self.count))
        if self._scaling.any():
            factors, where = np.unique(typical * self.gain, return_inverse=True)
            centres = np.array([self._scale_by(start, factor) for factor in factors])
            before, after = (
                self._sensitivity(start),
                np.array([self._sensitivity(c) for c in centres]),
            )
            width = np.divide(before, after, out=np.ones_like(after), where=before * after > 0)
            self.centre, self.width = centres[where], width[where]
            self.gain, self._centre_ratio = np.ones(len(size)), typical

    def _sensitivity(self, theta: np.ndarray) -> np.ndarray:
        G, dG = self.formula.with_slopes(theta)
        return np.abs(dG).max(axis=(1, 2)) / np.abs(G).max()

    def _scaling_parameters(self) -> np.ndarray:
        """Return which parameters move to double G; none if the function cannot do that."""
        start = self.formula.start
        for theta in (start + self._fitted * (0.01 * start + 0.01 * (start == 0)), start):
            moved, G = self._scale_by(theta, 2.0), self.formula.with_slopes(theta)[0]
            if (
                not np.abs(self.formula.with_slopes(moved)[0] - 2 * G).max()
                < 1e-8 * np.abs(G).max()
            ):
                return np.zeros(len(start), dtype=bool)
        return np.abs(moved - start) * self._sensitivity(start) > 1e-6

    def _scale_by(self, theta: np.ndarray, factor: float) -> np.ndarray:
        """Find the θ whose G is `factor` times as large, by Gauss-Newton steps along the way."""
        G, theta = self.formula.with_slopes(theta)[0], theta.copy()
        stages = max(ceil(2 * abs(log(factor))), 1)
        for stage in [*range(1, stages + 1), *[stages] * 12]:
            now, dG = self.formula.with_slopes(theta)
            gap = (G * exp(log(factor) * stage / stages) - now).ravel()
            slopes = dG[self._fitted].reshape(-1, gap.size).T
            if not np.isfinite(gap.sum() + slopes.sum()) or abs(gap).max() < 1e-14 * abs(now).max():
                break
            lengths = np.abs(slopes).max(axis=0, initial=np.finfo(float).tiny)
            theta[self._fitted] += np.linalg.lstsq(slopes / lengths, gap, rcond=1e-9)[0] / lengths
        return theta

    def _set_priors(self, priors: Priors) -> None:
        self.prior_sigma[:] = priors.nonlinear_sigma
        for k, label in enumerate(self.labels):
            if k == self.count:
                self.prior_mean[:, k], self.prior_sigma[:, k] = (
                    priors.signal.mu,
                    priors.signal.sigma,
                )
            elif label in priors.parameters:
                prior = prior_on(priors, label, Normal(0, 1))
                self.prior_mean[:, k] = (prior.mu - self.centre[:, k]) / self.width[:, k]
                self.prior_sigma[:, k] = prior.sigma / self.width[:, k]
