import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from bayespcm.graph.likelihood import LogLikelihood
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from tests import oracle, samples

MANY = [samples.awkward(seed) for seed in range(2)]
SUBJECTS = Subjects.of(samples.datasets(MANY), Likelihood())
STATISTICS = SUBJECTS.statistics.in_units(1 / SUBJECTS.unit)
NO_TERMS = np.empty((2, 0, *STATISTICS.B.shape[1:]))


@pytest.mark.parametrize("mode", [None, "NUMBA"], ids=["default", "numba"])
def test_value_and_gradient_on_each_backend(mode):
    # PyTensor warns when it falls back to object mode, and warnings fail tests.
    x = pt.dvector("x")
    # One part of G enters as such, and the other as a term whose matrix and coefficient both vary.
    G, terms = x[0] * samples.LINE, STATISTICS.R @ samples.PAIRS @ STATISTICS.R.mT
    coefficients = pt.stack([x[1] ** 2 * np.array([1, 2]), pt.exp(x[2:])], axis=1)
    given = pt.stack([G, 2 * G]), coefficients, terms[:, None] / x[1]
    values = LogLikelihood()(*given, *STATISTICS)[0]
    total = values[0] + 3 * values[1]
    function = pytensor.function([x], [total, pytensor.grad(total, x)], mode=mode)

    def dense(x):
        G = x[0] * samples.LINE + x[1] * samples.PAIRS
        first, second = np.exp(x[2:])
        return oracle.loglik(MANY[0], G, first) + 3 * oracle.loglik(MANY[1], 2 * G, second)

    point = np.array([0.4, 0.2, -0.1, 0.3])
    value, gradient = function(point)
    assert_allclose(value, dense(point), rtol=1e-12)
    assert_allclose(gradient, oracle.slope(dense, point), rtol=1e-6)
    assert function(-100 * point)[0] == -np.inf
    nodes = function.maker.fgraph.apply_nodes
    assert sum(isinstance(node.op, LogLikelihood) for node in nodes) == 1


def test_wrong_rank_is_refused_when_the_graph_is_built():
    with pytest.raises(ValueError, match="G has 2 dimensions but needs 3"):
        LogLikelihood()(np.eye(4), np.ones((2, 1)), NO_TERMS, *STATISTICS)


def test_second_derivative_is_refused_and_not_silently_zero():
    x = pt.dvector("x")
    value = LogLikelihood()(np.array([np.eye(4)] * 2), x[:, None], NO_TERMS, *STATISTICS)[0].sum()
    with pytest.raises(pytensor.gradient.NullTypeGradError):
        pytensor.grad(pytensor.grad(value, x)[0], x)
