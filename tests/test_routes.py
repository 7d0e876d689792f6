"""Every kind of model through every route, beside dense densities and finite differences."""

import warnings

import numpy as np
import pandas as pd
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespcm as bp
from bayespcm.graph.model import pooling_of
from bayespcm.graph.nuts import recorded_density
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.inference.solve import objective_of, solve
from bayespcm.kernels.objective import GRADIENT, OBSERVED
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from tests import oracle, samples
from tests.catalogue import CASES

pytestmark = [
    pytest.mark.parametrize("case", CASES.values(), ids=CASES),
    pytest.mark.filterwarnings("ignore:Model 'm' takes the shape of G from the data"),
]
each_pooling = pytest.mark.parametrize("pooling", ["individual", "group"])
PRIORS = bp.Priors(signal=bp.LogNormal(0.3, 1.5), noise=bp.LogNormal(0.9, 1.0), scale_sigma=0.7)


def effects(case):
    return case.options.get("run_effect", "fixed"), case.options.get("noise_model", "auto")


@each_pooling
@pytest.mark.parametrize(
    ("priors", "temper"),
    [(None, False), (PRIORS, False), (PRIORS, True)],
    ids=["ml", "map", "default"],
)
def test_gradient_and_hessian(case, pooling, priors, temper):
    subjects = Subjects.of(samples.datasets(case.arrays()), Likelihood.of(*effects(case), temper))
    parameters = Parameterisation([case.model], NoiseBlock(subjects, priors), pooling == "group")
    problem, objective = parameters.problem(), objective_of(parameters)
    x, free = parameters.to_x(parameters.start())[0], ~problem.held[0]
    x[free] += 0.1 * np.random.default_rng(0).normal(size=free.sum())

    def at(move):
        return objective(problem, 0, x + move @ np.eye(len(x))[free], GRADIENT)

    found, origin = objective(problem, 0, x, OBSERVED), np.zeros(free.sum())
    assert_allclose(found.gradient[free], oracle.slope(lambda m: at(m).value, origin), atol=1e-6)
    bends = oracle.slope(lambda m: at(m).gradient[free], origin)
    assert_allclose(oracle.arrowhead(found)[free][:, free], -bends, rtol=1e-5, atol=1e-5)


@each_pooling
def test_fit_by_both_optimisers(case, pooling):
    many, name = case.arrays(), case.model.name
    newton, cg = (
        bp.fit(samples.datasets(many), case.model, pooling=pooling, method=method, **case.options)
        for method in ("newton", "cg")
    )
    assert_allclose(cg.loglik.sum(), newton.loglik.sum(), atol=1e-5, rtol=0)
    for s, each in enumerate(many):
        V = oracle.fitted_covariance(each, newton, name, s)
        assert_allclose(
            newton.loglik[name].iloc[s], oracle.density(each, V, effects(case)[0]), atol=1e-6
        )
        # The reported parameters, read by the model itself, give the reported G.
        params = newton.params[name].iloc[s].fillna(0)
        G = np.broadcast_to(case.model.G(params, conditions=samples.datasets(many)), (3, 4, 4))[s]
        assert_allclose(G * newton.scale[name].iloc[s], newton.G[name][s], atol=1e-9)
    for label, value in case.model.hold.items():
        assert_allclose(newton.params[name][label], value)
    if pooling == "group":
        shared = newton.params[name].drop(columns=list(case.model.per_subject))
        assert_allclose(shared, shared.iloc[[0, 0, 0]])


def test_crossvalidate_over_subjects(case):
    data = samples.datasets(case.arrays())
    held_out = bp.crossvalidate(data, case.model, **case.options)
    assert_allclose(
        held_out.max_loglik, bp.fit(data, case.model, pooling="group", **case.options).loglik
    )
    other = bp.crossvalidate(data, case.model, method="cg", **case.options)
    assert_allclose(other.loglik, held_out.loglik, atol=2e-3, rtol=0)
    assert held_out.loglik.sum().item() < held_out.max_loglik.sum().item() + 1e-5


def test_crossvalidate_over_runs(case):
    many, name, run_effect = case.arrays(), case.model.name, effects(case)[0]
    found = bp.crossvalidate(
        samples.datasets(many), case.model, over="runs", folds="odd_even", **case.options
    )
    expected = np.zeros(len(many))
    for fold in (0, 1):
        parts = [oracle.rows_of(each, each["run"] % 2 != fold) for each in many]
        trained = bp.fit(samples.datasets(parts), case.model, **case.options)
        for s, pair in enumerate(zip(many, parts, strict=True)):
            whole, part = (
                oracle.density(each, oracle.fitted_covariance(each, trained, name, s), run_effect)
                for each in pair
            )
            expected[s] += whole - part
    assert_allclose(found.loglik[name], expected, atol=1e-3, rtol=0)


@each_pooling
def test_evidence(case, pooling):
    data, options = samples.datasets(case.arrays()), {"pooling": pooling, **case.options}
    laplace, ml = (bp.evidence(data, case.model, method=m, **options) for m in ("laplace", "ml"))
    assert_allclose(
        bp.evidence(data, case.model, **options).log_evidence,
        laplace.log_evidence,
        atol=1.5,
        rtol=0,
    )
    # Averaging over a prior loses against the best fit, but no more than a few nats a parameter.
    loss = (ml.log_evidence - laplace.log_evidence).to_numpy()
    assert ((loss > 0) & (loss < 4 * ml.n_parameters.to_numpy())).all()


@pytest.mark.parametrize(
    ("pooling", "temper"), [("individual", False), ("group", False), ("group", True)]
)
def test_pymc_model(case, pooling, temper):
    many = case.arrays()
    data = samples.datasets(many)
    pooled = pooling_of(data, case.model, pooling, PRIORS, (*effects(case), temper))
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", traceback__limit=0):
        graph = bp.pymc_model(
            data, case.model, pooling=pooling, priors=PRIORS, temper=temper, **case.options
        )
        outputs = graph.replace_rvs_by_values([*graph.deterministics, graph["loglik"]])
        # The graph runs as it was written, whereas the sampler's is rewritten.
        slopes = pytensor.grad(logp := graph.logp(), graph.value_vars)
        outputs = [logp, pytensor.tensor.concatenate([each.ravel() for each in slopes]), *outputs]
        function = pytensor.function(graph.value_vars, outputs, pytensor.compile.Mode("py", None))

    def evaluate(point):
        return function(*point.values())

    parameters, names = pooled.parameters, [variable.name for variable in graph.deterministics]
    mode = solve(parameters, "auto")
    problem, held = mode.problem, mode.problem.held

    def point(x):
        found = pooled.point(x)
        return {
            v.name: found[rv.name] for rv, v in zip(graph.free_RVs, graph.value_vars, strict=True)
        }

    # Held parameters are idle in the graph, so they are put at the centre of their prior.
    fixed, centre = parameters.to_x(mode.values), problem.prior_mean
    assert_allclose(evaluate(point(np.where(held, centre, fixed)))[1], 0, atol=2e-3)

    moves = np.random.default_rng(0).normal(size=(2, *fixed.shape)) * ~held
    if parameters.balanced:
        scales = moves[
            :, 0, problem.n_shared + problem.balanced :: len(parameters.links) - problem.n_shared
        ]
        scales -= scales.mean(axis=1, keepdims=True)
    x, direction = fixed + 0.1 * moves[0], moves[1]
    logp, dlogp, *values, loglik = evaluate(point(np.where(held, centre, x)))
    ends = [objective_of(parameters)(problem, b, row, GRADIENT) for b, row in enumerate(x)]
    idle = (
        stats.norm(0, parameters.pack(parameters.prior_sigma[problem.members])[held])
        .logpdf(0)
        .sum()
    )
    constant = (
        parameters.subjects.statistics.constant.sum() + parameters.log_prior_constant(problem).sum()
    )
    assert_allclose(logp, sum(at.value for at in ends) + constant + idle, rtol=1e-11)
    # What NUTS is given is recorded at another point, and only a user's NumPy code runs in Python.
    recorded = recorded_density(graph, list(point(np.where(held, centre, fixed)).values()))
    there = np.concatenate(list(point(np.where(held, centre, x)).values()), axis=None)
    assert_allclose(recorded(there), np.r_[logp, dlogp], rtol=1e-9, atol=1e-9)
    assert any(map(callable, recorded.parts)) == (not getattr(case.model, "_symbolic", True))
    along = np.concatenate([value.ravel() for value in point(direction).values()])
    assert_allclose(dlogp @ along, np.sum([at.gradient for at in ends] * direction), rtol=1e-8)

    if temper:
        # Coupled noise has no density of the rows. The fitters' is checked in test_coupling.py.
        return
    named = dict(zip(names, values, strict=True))
    for s, each in enumerate(many):
        params = {key: named[key][s] for key in ("run_variance", "rho", "noise") if key in named}
        if "run_noise" in named:
            params = {f"run_noise[{r}]": v for r, v in enumerate(named["run_noise"][s])}
        if "noise_weight" in named:
            params["noise_weight[drift]"] = named["noise_weight"][s, 0]
        V = oracle.covariance(each, named["G"][s], 0) + oracle.noise_covariance(
            each, pd.Series(params)
        )
        assert_allclose(loglik[s], oracle.density(each, V, effects(case)[0]), rtol=1e-10)


def test_the_models_own_G_in_numpy_and_in_pytensor(case):
    data = samples.datasets(case.arrays())
    params = bp.fit(data, case.model, **case.options).params[case.model.name].iloc[0].fillna(0)
    G = case.model.G(params, conditions=data)
    if case.model.parameters:
        symbolic = case.model.G(
            {
                label: pytensor.tensor.constant(value, dtype="float64")
                for label, value in params.items()
            },
            conditions=data,
        )
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            assert_allclose(symbolic.eval(), G, atol=1e-12)
    if G.ndim == 2 and (terms := case.model.terms(range(4))) is not None:
        total = sum(M * np.prod([params[h] ** p for h, p in powers.items()]) for M, powers in terms)
        assert_allclose(total + np.zeros((4, 4)), G, atol=1e-12)


def test_simulation_rsa_and_population_recover_the_models_G(case):
    """Without noise, every route by least squares must fit exactly."""
    given, name = samples.datasets(case.arrays()), case.model.name
    params = bp.fit(given, case.model, **case.options).params[name].iloc[0].fillna(0)
    G = np.broadcast_to(case.model.G(params, conditions=given), (3, 4, 4))
    design = {"condition": np.tile(range(4), 4), "run": np.repeat(range(4), 4)}
    data = bp.simulate(case.model, params, **design, n_subjects=3, noise=1e-14, exact=True, seed=0)
    found = bp.rsa.fit(data, case.model).predicted[name]
    first, second = np.triu_indices(4, 1)
    distances = G[:, first, first] + G[:, second, second] - 2 * G[:, first, second]
    assert_allclose(found.T, distances, atol=1e-4)
    if not G.any():
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "3 people are too few|.* is withheld")
        people = bp.population(data, case.model, run_effect="none")
    assert_allclose(people.explained.loc[name, "mean"], 1, atol=1e-4)
    for label, weight in people.weights.get(name, pd.DataFrame()).mean().items():
        if label in params and not any(case.model.hold.values()):
            assert_allclose(weight, params[label], atol=1e-4)
