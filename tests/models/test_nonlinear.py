import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples
from tests.catalogue import BOTH, DISTANCE, symbolic_tuning, tuning

MATRICES = np.array(list(BOTH.values()))


def log_weights(theta):
    parts = np.exp(theta)[:, None, None] * MATRICES
    return parts.sum(axis=0), parts


def amplitudes(theta):
    return theta[0] ** 2 * samples.LINE + theta[1] ** 2 * samples.PAIRS


def strong(factor=1.0):
    many = [samples.arrays(seed, channels=400) for seed in range(3)]
    return samples.datasets([each | {"Y": factor * each["Y"]} for each in many])


@pytest.mark.parametrize("pooling", ["individual", "group"])
@pytest.mark.parametrize("factor", [1.0, 1e-13])
def test_function_with_its_own_scale_gives_the_weights_of_a_component_model(pooling, factor):
    models = [
        bp.Component("c", BOTH),
        bp.Nonlinear("log", log_weights, [0, 0]),
        bp.Nonlinear("root", amplitudes, [1, 1]),
    ]
    result = bp.fit(strong(factor), models, pooling=pooling)
    assert_allclose(result.loglik, result.loglik[["c"] * 3], atol=1e-6, rtol=0)
    assert_allclose(np.exp(result.params["log"]), result.params["c"], rtol=1e-5)
    assert_allclose(result.params["root"] ** 2, result.params["c"], rtol=1e-5)


def test_scale_is_fitted_where_the_function_has_none():
    models = [bp.Nonlinear("a", tuning, {"width": 0}), bp.Nonlinear("b", symbolic_tuning, [0, 0])]
    first, second = bp.fit(strong(), models).params.values()
    assert list(first) == ["width", "scale"]
    assert_allclose(np.c_[np.log(first["scale"]), first["width"]], second, atol=1e-5)


def test_evidence_does_not_depend_on_units():
    models = [
        bp.Fixed("null", np.eye(4)),
        bp.Nonlinear("a", tuning, [0]),
        bp.Nonlinear("b", amplitudes, [1, 1]),
    ]
    usual, tiny = (
        bp.compare(bp.evidence(strong(f), models, method="laplace"), null="null").log_bf
        for f in (1, 1e-13)
    )
    assert_allclose(tiny, usual, atol=1e-3)


def test_prior_and_held_value_are_in_the_users_units():
    priors = bp.Priors(parameters={"theta_0": bp.Normal(-2.0, 1e-4)})
    pinned = bp.fit(strong(), bp.Nonlinear("m", log_weights, [0, 0]), priors=priors).params["m"]
    held = bp.fit(strong(), bp.Nonlinear("m", log_weights, [0, 0], hold={"theta_0": -2.0})).params[
        "m"
    ]
    assert_allclose(pinned["theta_0"], -2, atol=1e-4)
    assert (held["theta_0"] == -2).all()


def test_derivatives_may_lie_along_the_last_axis():
    def last(theta):
        parts = np.exp(theta) * np.eye(4)[:, None] * (1 + np.eye(4)[0]) * np.eye(4)[:, :, None]
        parts[0, 0, 1] = np.exp(theta[1])
        return parts.sum(axis=2), parts

    assert bp.Nonlinear("m", last, np.zeros(4)).check_derivatives([1, 2, 3, 4]).max() < 1e-8


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: (log_weights(t)[0], MATRICES), "derivative by 'theta_0', 'theta_1' differs"),
        (
            lambda t: (log_weights(t)[0], log_weights(t)[1] * [[[1]], [[2]]]),
            "derivative by 'theta_1' d",
        ),
        (lambda t: (log_weights(t)[0], MATRICES[0]), r"derivatives have shape \(4, 4\)"),
        (lambda t: float(t[0] + 1) * samples.LINE, "PyTensor cannot follow it"),
        (lambda t: t[0] - DISTANCE, "not positive semidefinite"),
    ],
)
def test_bad_functions_are_refused(function, message):
    with pytest.raises(ValueError, match=f"Model 'm'.*{message}"):
        bp.Nonlinear("m", function, [0.0, 0.0])


def test_symbolic_model_pickles():
    model = pickle.loads(pickle.dumps(bp.Nonlinear("m", symbolic_tuning, [0.1, 0.2])))
    assert model.check_derivatives().max() < 1e-8
