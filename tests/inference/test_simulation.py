import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespcm as bp
from tests import samples
from tests.catalogue import BOTH, SETS, tuning

DESIGN = {"condition": np.tile(np.arange(4), 6), "run": np.repeat(np.arange(6), 4)}
LINE = bp.Fixed("m", samples.LINE)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (LINE, {"m": 0.7}),
        (bp.Component("m", BOTH), {"line": 0.6, "pairs": 0.2}),
        (bp.Feature("m", SETS), {"first": 0.8, "second": -0.4, "unique": 0.5}),
        (
            bp.Correlation("m", 2),
            {"variance_1": 0.8, "variance_2": 0.3, "common_1": 0.1, "common_2": 0.4, "r": 0.6},
        ),
        (bp.Nonlinear("m", tuning, {"width": 0.0}), {"width": 0.7, "scale": 0.5}),
    ],
)
def test_fit_recovers_the_generating_parameters(model, params):
    options = {"n_channels": 20_000, "n_subjects": 3, "scale": [0.5, 1, 2], "noise": [1, 2, 0.5]}
    data = bp.simulate(model, params, run_variance=0.4, seed=0, **DESIGN, **options)
    result = bp.fit(data, model, pooling="group", run_effect="random")
    assert_allclose(result.params["m"].iloc[0], list(params.values()), atol=0.025)
    assert_allclose(result.scale["m"], options["scale"], rtol=0.03)
    assert_allclose(result.noise["m"], options["noise"], rtol=0.01)
    assert_allclose(result.run_variance, 0.4, rtol=0.03)


def test_noise_parameters_are_recovered():
    run, rows = DESIGN["run"], np.arange(24)
    same, lag = run[:, None] == run, np.abs(rows[:, None] - rows)
    cases = [
        ("ar1", 2 * same * (-0.4) ** lag, {}, [-0.4, 2]),
        ("per_run", np.diag(1 + run / 5), {}, 1 + np.arange(6) / 5),
        ("constant", np.eye(24) + 0.5 * 0.9**lag, {"slow": 0.9**lag}, [0.5, 1]),
    ]
    for noise_model, S, components, expected in cases:
        (drawn,) = bp.simulate(LINE, noise_cov=S, n_channels=40_000, seed=0, **DESIGN)
        data = bp.Dataset(drawn.Y, noise_components=components, **DESIGN)
        result = bp.fit(data, LINE, noise_model=noise_model)
        assert_allclose(result.noise_params["m"].iloc[0], expected, rtol=0.04)
        assert_allclose(result.params["m"], 1, rtol=0.02)


def test_channel_covariance_is_recovered():
    spatial, options = np.array([[1, 0.8], [0.8, 1]]), {"n_channels": 2, "seed": 0}
    noise = bp.simulate(
        bp.Fixed("m", [[0.0]]), condition=[1] * 50_000, channel_cov=spatial, **options
    )
    assert_allclose(np.cov(noise[0].Y.T), spatial, atol=0.02)
    many = bp.Fixed("m", np.eye(200))
    signal = bp.simulate(
        many, condition=range(200), noise=0, n_subjects=200, channel_cov=spatial, **options
    )
    assert_allclose(np.cov(np.vstack([data.Y for data in signal]).T), spatial, atol=0.02)


def test_row_covariance_is_recovered_with_fewer_channels_than_rows():
    S = np.eye(6) + samples.semidefinite(np.random.default_rng(0), 6)
    data = bp.simulate(
        bp.Fixed("m", np.zeros((3, 3))),
        condition=[1, 2, 3] * 2,
        noise_cov=S,
        n_channels=4,
        n_subjects=2000,
        seed=0,
    )
    assert_allclose(np.cov(np.hstack([each.Y for each in data])), S, atol=0.1)
    assert_array_equal(data[0].noise_cov, S)


def test_exact_second_moment_needs_only_as_many_channels_as_its_rank():
    G = samples.semidefinite(np.random.default_rng(0), 4, 2)
    options = {"condition": range(4), "noise": 0, "scale": 3, "exact": True}
    (data,) = bp.simulate(bp.Free("m"), G, n_channels=2, **options)
    assert_allclose(data.Y @ data.Y.T / 2, 3 * G, atol=1e-12)
    with pytest.raises(ValueError, match="rank 2 needs as many"):
        bp.simulate(bp.Free("m"), G, n_channels=1, **options)


def test_seed_decides_the_data():
    first, again, other = (bp.simulate(LINE, seed=seed, **DESIGN)[0].Y for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": None}, "parameters 'line', 'pairs'"),
        ({"params": {"line": 1, "pears": 1}}, "parameters 'line', 'pairs'"),
        ({"noise": -1}, "noise is -1"),
        ({"channel_cov": np.eye(3)}, "n_channels is 100"),
        ({"channel_cov": [[1, 2], [2, 1]], "n_channels": 2}, "not positive semidefinite"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        bp.simulate(bp.Component("m", BOTH), **{"params": [1, 1]} | DESIGN | options)
