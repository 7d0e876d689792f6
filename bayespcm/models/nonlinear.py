"""Models whose G is any differentiable function of its parameters."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespcm.data.checks import as_matrix
from bayespcm.data.labels import warn_of_order
from bayespcm.data.study import Study
from bayespcm.models.base import Curve, Hold, Model
from bayespcm.models.matrix import NUMBER_CONDITIONS, is_exchangeable, second_moment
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
        self._declare(named or [f"theta_{h}" for h in range(len(values))], per_subject, hold)
        vars(self).update(function=function, start=self._vector(None, values))
        self.start.flags.writeable = False
        vars(self)["_symbolic"] = not self._returns_derivatives()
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
        theta = self._vector(params, self.start)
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

            vars(self)["_compiled"] = differentiated(self.function, len(theta), self.name)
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

    def _curve(self, study: Study) -> Curve:
        held, places = self.start * ~self._fitted, np.eye(len(self.start))[self._fitted]
        bounds = np.full((2, len(places)), [[-np.inf], [np.inf]])
        starts = self.start[None, self._fitted]
        return Curve(lambda x: self._evaluate(held + x @ places)[0][None], starts, bounds)

    def _check(self, study: Study) -> None:
        size = len(self._evaluate(self.start)[0])
        if size != len(study.conditions):
            raise ValueError(
                f"Model {self.name!r}: G has {size} rows but the data have {len(study.conditions)} "
                f"conditions ({listed(study.conditions)}). Return a row for each, in order."
            )
        if study.reordered and not all(
            is_exchangeable(part)
            for at in (self.start, self._nearby)
            for part in self._evaluate(at)
        ):
            warn_of_order(f"Model {self.name!r}", study.conditions, NUMBER_CONDITIONS)

    def _second_moment(self, params: Any, study: Study) -> np.ndarray:
        self._check(study)
        given = dict(params) if hasattr(params, "keys") else None
        scale = given.pop("scale", 1.0) if given and "scale" not in self.parameters else 1.0
        G = self._evaluate(self._vector(params if given is None else given, self.start))[0]
        return second_moment(scale * G, f"Model {self.name!r}").values[None]
