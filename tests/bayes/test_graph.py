import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespcm as bp
from bayespcm.bayes.graph import posterior_layout
from bayespcm.bayes.sampling import _zero_sum_coordinates
from bayespcm.fitting.solve import solve
from bayespcm.fitting.solvers.objective import GRADIENT, evaluate
from tests import oracle, samples

PRIORS = bp.Priors(signal=bp.LogNormal(0.3, 1.5), noise=bp.LogNormal(0.9, 1.0), scale_sigma=0.7)


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def as_point(graph, layout, x):
    """Translate the vector of the fitters into PyMC's unconstrained variables."""
    local, point = layout.unpack(x), {}
    for variable in graph.value_vars:
        name = variable.name.removeprefix("raw_")
        if name == "theta":
            value = (
                local[0, 0, layout.signal] if layout.setting.pooled else local[:, 0, layout.signal]
            )
        elif name.startswith("scale"):
            value = _zero_sum_coordinates(local[0, :, layout.scale.start])
        else:
            value = local[..., layout.noise.start + layout.noise_block.labels.index(name)].ravel()
        point[variable.name] = value
    return point


@pytest.mark.parametrize("model", samples.models(), ids=lambda model: model.name)
@pytest.mark.parametrize(
    ("pooling", "run_effect"),
    [("individual", "fixed"), ("individual", "random"), ("group", "none"), ("group", "random")],
)
def test_graph_has_the_density_that_the_fitters_maximise(model, pooling, run_effect):
    data = samples.datasets(map(samples.awkward, range(3)))
    graph = bp.pymc_model(data, model, pooling=pooling, priors=PRIORS, run_effect=run_effect)
    layout = posterior_layout(data, model, pooling, PRIORS, True, run_effect)
    mode = solve(layout, "auto")
    problem, x = mode.problem, layout.to_x(mode.values)
    logp, dlogp = graph.compile_logp(), graph.compile_dlogp()
    assert_allclose(dlogp(as_point(graph, layout, x)), 0, atol=1e-3)

    moves = np.random.default_rng(0).normal(size=(2, *x.shape))
    if layout.balanced:
        scales = moves[:, 0, layout.scale.start :: len(layout.links) - layout.n_shared]
        scales -= scales.mean(axis=1, keepdims=True)
    x, direction = x + 0.1 * moves[0], moves[1]
    ends = [evaluate(problem, b, row, GRADIENT) for b, row in enumerate(x)]
    constant = layout.setting.subjects.statistics.constant.sum()
    constant += layout.log_prior_constant(problem).sum()
    point, along = (as_point(graph, layout, each) for each in (x, direction))
    assert_allclose(logp(point), sum(at.value for at in ends) + constant, rtol=1e-11)
    slope = dlogp(point) @ np.concatenate([value.ravel() for value in along.values()])
    assert_allclose(slope, np.sum([at.gradient for at in ends] * direction), rtol=1e-8)


@pytest.mark.parametrize("model", samples.models()[1:], ids=lambda model: model.name)
def test_reported_variables_are_those_of_the_likelihood(model):
    many = [samples.awkward(seed) for seed in range(2)]
    many[1]["Y"] = 1e-3 * many[1]["Y"]
    graph = bp.pymc_model(
        samples.datasets(many), model, pooling="group", temper=False, run_effect="random"
    )
    names = ["G", "noise", "run_variance", "loglik"]
    G, noise, run, loglik = pm.draw(
        [graph[name] for name in names], random_seed=1, mode="FAST_COMPILE"
    )
    dense = [oracle.loglik(many[s], G[s], noise[s], "random", run[s]) for s in range(2)]
    assert_allclose(loglik, dense, rtol=1e-9)


def test_prior_of_the_free_model_is_as_documented():
    """The size is log-normal, the shape is uniform, and the density is the normalised one."""
    given = samples.arrays(G=np.eye(3))
    graph = bp.pymc_model(bp.Dataset(**given), bp.Free("free"), pooling="group", priors=PRIORS)
    raw, G = pm.draw([graph["raw_theta"], graph["G"]], 4000, random_seed=1, mode="FAST_COMPILE")
    unit = bp.fit(bp.Dataset(**given), bp.Free("free")).noise.iloc[0, 0]
    size = np.trace(G[:, 0], axis1=1, axis2=2)
    assert stats.kstest(np.log(size / 2 / unit), stats.norm(np.log(0.3), 1.5).cdf).pvalue > 0.01
    # Matrices of size 2 and trace 1 form a disc, whose squared radius is then uniform.
    spectrum = np.linalg.eigvalsh(G[:, 0]) / size[:, None]
    assert stats.kstest((spectrum[:, 2] - spectrum[:, 1]) ** 2, "uniform").pvalue > 0.01
    density = graph.compile_logp(graph["raw_theta"])
    logp = np.array([density({"raw_theta": x, "raw_noise": np.zeros(1)}) for x in raw])
    inner = stats.multivariate_normal(np.median(raw, axis=0), [1.0, 0.2, 0.7]).logpdf(raw)
    assert_allclose(np.mean(np.exp(inner - logp)), 1, atol=0.06)
