"""One case of every kind of model and noise, for the tests that take each through every route."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

import bayespcm as bp
from bayespcm.models.polynomial import Kind, Polynomial, Terms
from tests import own_models, samples
from tests.samples import LINE, PAIRS

DISTANCE = np.abs(np.subtract.outer(np.arange(4.0), np.arange(4.0)))
FIRST, SECOND, UNIQUE = (
    np.kron(block, np.eye(2)) for block in np.eye(4).reshape(4, 2, 2)[[0, 2, 3]]
)


def tuning(theta):
    """A width alone, so that a scale is fitted."""
    G = np.exp(-DISTANCE / np.exp(theta[0]))
    return G + 0.2 * np.eye(4), [G * DISTANCE / np.exp(theta[0])]


def symbolic_tuning(theta):
    """A width, and a scale of its own."""
    return pt.exp(theta[0]) * (pt.exp(-DISTANCE / pt.exp(theta[1])) + 0.2 * np.eye(4))


class ByEarlierRecipe(Polynomial):
    """`own_models.Neighbours`, as the manual of the first releases gave it."""

    def __init__(self, name):
        super().__init__(name)
        vars(self)["_kinds"] = (Kind.WEIGHT, Kind.WEIGHT)
        self._declare(["own", "shared"], per_subject=(), hold=None)

    def _terms(self, study):
        own = np.eye(len(study.conditions))
        pairs = own[:, 1:] + own[:, :-1]
        return Terms(np.array([[own, pairs @ pairs.T]]), [(0, 0), (1, 1)])


class Case(NamedTuple):
    model: object
    options: dict = {}  # noqa: RUF012
    noise_components: bool = False

    def arrays(self):
        many = [
            samples.arrays(s, samples.TRUTH * (1 + s / 2), 4 + s % 2, 40, 0.5) for s in range(3)
        ]
        many[1]["Y"] = 1.5 * many[1]["Y"]
        for each in many[:2] if self.noise_components else ():
            drift = np.cos(np.linspace(0, 8, len(each["Y"])))
            each["Y"] = each["Y"] + np.outer(drift, np.random.default_rng(0).normal(size=40))
            each["noise_components"] = {"drift": np.outer(drift, drift)}
        return many


BOTH = {"line": LINE, "pairs": PAIRS}
SETS = {"first": FIRST, "second": SECOND, "unique": UNIQUE}
CASES = {
    "zero": Case(bp.Fixed("m", np.zeros((4, 4)))),
    "fixed": Case(bp.Fixed("m", LINE)),
    "fixed per subject": Case(bp.Fixed("m", [LINE, PAIRS + LINE, np.eye(4)])),
    "component": Case(bp.Component("m", BOTH), {"run_effect": "random"}),
    "component, own weight": Case(bp.Component("m", BOTH, per_subject="line")),
    "component, all own": Case(bp.Component("m", BOTH, per_subject=list(BOTH))),
    "component, held weight": Case(bp.Component("m", BOTH, hold={"pairs": 0.2})),
    "family member": Case(bp.Family(BOTH | {"each": np.eye(4)})["line+each"]),
    "feature": Case(bp.Feature("m", SETS), {"run_effect": "none"}),
    "feature, own and held": Case(
        bp.Feature("m", SETS, per_subject="second", hold={"unique": 0.5})
    ),
    "correlation": Case(bp.Correlation("m", 2), {"run_effect": "random"}),
    "correlation per item": Case(
        bp.Correlation("m", 2, within="per_item", common=False), {"run_effect": "none"}
    ),
    "correlation 0": Case(bp.Correlation("m", 2, r=0)),
    "correlation 0.999": Case(bp.Correlation("m", 2, r=0.999)),
    "correlation, own r": Case(bp.Correlation("m", 2, per_subject="r")),
    "nonlinear, NumPy": Case(bp.Nonlinear("m", tuning, [0.5])),
    "nonlinear, NumPy, own": Case(bp.Nonlinear("m", tuning, {"width": 0.5}, per_subject="width")),
    "nonlinear, PyTensor": Case(bp.Nonlinear("m", symbolic_tuning, [0.0, 0.5])),
    "free": Case(bp.Free("m")),
    "free, random runs": Case(bp.Free("m"), {"run_effect": "random"}),
    "free, direct": Case(bp.Free("m", direct=True)),
    "noise per run": Case(bp.Component("m", BOTH), {"noise_model": "per_run"}),
    "AR(1) noise": Case(bp.Fixed("m", LINE), {"noise_model": "ar1", "run_effect": "random"}),
    "noise components": Case(bp.Free("m"), noise_components=True),
    "own": Case(own_models.Neighbours("m")),
    "own, earlier recipe": Case(ByEarlierRecipe("m")),
    "own, powers of r": Case(own_models.Decay("m"), {"run_effect": "none"}),
    "own, four factors": Case(own_models.Relay("m"), {"run_effect": "none"}),
    "own, four factors, held": Case(own_models.Relay("m", per_subject="p", hold={"q": 0.4})),
    "own, product of sizes": Case(own_models.Synergy("m")),
}
