import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.base import clone

import bayespcm as bp
from bayespcm import matnormal as mn
from bayespcm.matnormal import inputs, srm
from tests.matnormal import dense

RUN = np.arange(40) // 20


def simulate(seed, widths=(8, 8, 8), noise=(0.5, 1.0, 2.0), run=RUN):
    rng, time = np.random.default_rng(seed), dense.ar1(0.5, run)
    S = dense.draw(rng, time, np.eye(2))
    return S, [
        np.sqrt(level) * (S @ rng.normal(size=(2, v)) + dense.draw(rng, time, np.eye(v))) + 3 * j
        for j, (v, level) in enumerate(zip(widths, noise, strict=True))
    ]


def objective(data, S, time, means, noise, spaces):
    columns = linalg.block_diag(*[level * V for level, V in zip(noise, spaces, strict=True)])
    centred = np.hstack(data) - np.concatenate(means)
    prior = stats.matrix_normal(rowcov=time, colcov=np.eye(S.shape[1])).logpdf(S)
    return stats.matrix_normal(rowcov=time + S @ S.T, colcov=columns).logpdf(centred) + prior


@settings(max_examples=15)
@given(
    seed=st.integers(0, 999),
    k=st.integers(1, 6),
    time=st.sampled_from(["ar1", "identity"]),
    space=st.sampled_from(
        ["isotropic", "diagonal", "unconstrained", mn.Kronecker([mn.AR1(2), mn.AR1(4)])]
    ),
    shared=st.booleans(),
)
def test_the_objective_never_falls(seed, k, time, space, shared):
    data = simulate(seed)[1]
    state = srm.first_state(
        data, k, inputs.time_family(time, RUN), [inputs.space_family(space, 8)] * 3
    )
    state = state._replace(S=np.random.default_rng(seed).normal(size=(40, k)))
    values = [srm.objective(data, state)]
    for _ in range(12):
        state, value = srm.cycle(data, state, shared)
        values.append(value)
    assert np.diff(values).min() > -1e-9


@pytest.mark.parametrize("accelerated", [False, True])
def test_the_updates_reach_the_closed_form_from_a_random_start(accelerated):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 5)))[0] for size in (15, 24))
    values = np.array([200, 90, 45, 15, 5.0])
    white, S, time = left * np.sqrt(values) @ right.T, rng.normal(size=(15, 4)), mn.Identity(15)
    for _ in range(600):
        S, _ = srm.expected_steps(white, 24, S, time)
        S = srm.best_in_span(white, 24, S, time) if accelerated else S
    lengths = np.maximum((np.sqrt(24**2 + 4 * values[:4]) - 24) / 2 - 1, 0)
    assert lengths[-1] == 0
    assert_allclose(S @ S.T, left[:, :4] * lengths @ left[:, :4].T, atol=1e-12)


def test_the_estimator_ends_at_the_closed_form():
    data = simulate(1)[1]
    model = mn.SRM(2, time_cov="identity", space_cov="diagonal", tol=1e-12).fit(data)
    variances = np.concatenate(
        [c.diagonal() * n for c, n in zip(model.space_cov_, model.noise_, strict=True)]
    )
    centred = np.hstack(data) - np.concatenate(model.means_)
    values, axes = np.linalg.eigh(centred / variances @ centred.T)
    expected = axes[:, -2:] * ((np.sqrt(24**2 + 4 * values[-2:]) - 24) / 2 - 1) @ axes[:, -2:].T
    assert_allclose(model.shared_response_ @ model.shared_response_.T, expected, atol=1e-6)


@pytest.mark.parametrize("shared", [False, True])
def test_the_fit_is_a_maximum_of_the_dense_objective(shared):
    data = simulate(2)[1]
    model = mn.SRM(2, space_cov="diagonal", share_space_cov=shared, tol=1e-11).fit(data, run=RUN)
    S, variances = model.shared_response_, np.array([c.diagonal() for c in model.space_cov_])
    found = {"S": S, "rho": model.time_cov_.rho, "means": model.means_, "noise": model.noise_}
    found["variances"] = variances[: 1 if shared else 3]

    def value(S, rho, means, noise, variances):
        spaces = [np.diag(v) for v in np.broadcast_to(variances, (3, 8))]
        return objective(data, S, dense.ar1(rho, RUN), means, noise, spaces)

    assert model.objective_[-1] == pytest.approx(value(**found), rel=1e-12)
    assert np.diff(model.objective_).min() > -1e-9
    for name, best in found.items():
        ways = np.random.default_rng(0).normal(size=(3, *np.shape(best)))
        moved = [[value(**found | {name: best + s * way}) for s in (1e-6, -1e-6)] for way in ways]
        assert_allclose(np.diff(moved) / 2e-6, 0, atol=1e-3)
    assert_allclose(variances.mean(axis=1), 1)
    gain = np.linalg.solve(model.time_cov_.dense() + S @ S.T, S)
    assert_allclose(model.weights_[1], (data[1] - model.means_[1]).T @ gain, atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"time_cov": "identity", "space_cov": "diagonal"}])
def test_noise_free_subjects_with_offsets_project_alike(options):
    rng = np.random.default_rng(0)
    S, new = rng.normal(size=(2, 50, 3)) + 1
    maps = [(rng.normal(size=(3, v)), b) for v, b in [(12, 0), (15, 100), (9, -50), (11, 7)]]
    data, later = ([each @ W + b for W, b in maps] for each in (S, new))
    model = mn.SRM(3, **options).fit(data[:3])
    before = model.transform(data[:3])
    model.add_subject(data[3])
    assert_allclose(model.transform([*data[:3], None])[:3], before, atol=0)
    for series in (data, later):
        shared = model.transform(series)
        assert_allclose(shared, [shared[0]] * 4, atol=1e-9)
        assert_allclose(np.hstack(model.inverse_transform(shared[0])), np.hstack(series), atol=1e-9)


def test_recovery_with_unequal_subjects():
    run = np.arange(200) // 100
    S, data = simulate(3, (150, 200, 250, 180), (0.5, 1.0, 2.0, 3.0), run)
    model = pickle.loads(pickle.dumps(clone(mn.SRM(2)).fit(data[:3], run=run))).add_subject(data[3])
    assert np.cos(linalg.subspace_angles(model.shared_response_, S - S.mean(axis=0))).min() > 0.99
    assert_allclose(model.noise_, [0.5, 1, 2, 3], rtol=0.05)
    assert model.time_cov_.rho == pytest.approx(0.5, abs=0.03)


def test_units_of_single_subjects_do_not_matter():
    data = simulate(4)[1]
    scaled = [X * unit for X, unit in zip(data, [1e-13, 1, 1e6], strict=True)]
    assert_allclose(mn.SRM(2).fit_transform(scaled), mn.SRM(2).fit_transform(data), atol=1e-6)


def test_trouble_is_reported():
    data = simulate(5)[1]
    with pytest.warns(bp.ConvergenceWarning):
        assert not mn.SRM(2, max_iter=2).fit(data).converged_
    with pytest.warns(UserWarning, match="do not support 1 of the components"):
        spare = mn.SRM(3, time_cov="identity").fit(
            [X[:, :1] * [1, 2, 3] + X[:, :1] for X in data[:2]]
        )
    assert not spare.shared_response_[:, 2].any()
    model = mn.SRM(2, share_space_cov=True).fit(data)
    for call, message in [
        (lambda: mn.SRM(2).fit(data[0]), "list of at least two"),
        (lambda: mn.SRM(2).fit([data[0], data[1][1:]]), "39, 40 rows"),
        (lambda: mn.SRM(2).fit([data[0], data[1] * (np.arange(8) != 3)]), "Subject 1: column 3"),
        (lambda: mn.SRM(9).fit(data), "Lower n_components"),
        (lambda: mn.SRM(2, time_cov=mn.Isotropic(40)).fit(data), "free scale"),
        (lambda: model.add_subject(data[0][:, 1:]), "share_space_cov=False"),
        (lambda: model.add_subject(data[0][1:]), "39 rows"),
        (lambda: model.transform(data[:2]), "each of the 3 subjects"),
        (lambda: model.transform([None, None, data[0].T]), "Subject 2 has 40 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
