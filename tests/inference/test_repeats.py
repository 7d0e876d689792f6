"""The identity beside few features: the small space gives what the dense likelihood does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.data.dataset import is_wide
from bayespcm.graph.draws import group
from tests import oracle

SIZE = 40
RNG = np.random.default_rng(0)
SETS = {"a": RNG.normal(1, 1, size=(SIZE, 3)), "b": RNG.normal(size=(SIZE, 4))}
MODEL = bp.Component.from_features("m", SETS, each=True)


def arrays(seed, nuisance=False):
    """Stimuli are shown up to three times, in any of four runs, and some not at all."""
    rng = np.random.default_rng(seed)
    condition = rng.permutation(
        np.repeat(range(SIZE), np.r_[rng.integers(1, 4, SIZE - 1), 1 - seed % 2])
    )
    run = np.sort(rng.integers(4, size=len(condition)))
    U = 0.4 * SETS["a"] @ rng.normal(size=(3, 30)) + 0.6 * rng.normal(size=(SIZE, 30))
    Y = U[condition] + rng.normal(size=(len(run), 30)) + rng.normal(size=(4, 30))[run]
    extra = {"nuisance": rng.normal(size=(len(run), 2))} if nuisance else {}
    return {"Y": 1e3 * Y, "condition": condition, "run": run, **extra}


@pytest.fixture
def both(monkeypatch):
    """Call a function in the space of the conditions, and then in that of the sets."""

    def call(function, *arguments, **options):
        dense = function(*arguments, noise_model="constant", **options)
        with monkeypatch.context() as patch:
            patch.setattr("bayespcm.models.base.MANY_CONDITIONS", 10)
            patch.setattr("bayespcm.likelihood.subjects.reduced", None)
            return dense, function(*arguments, noise_model="constant", **options)

    return call


DATA = [bp.Dataset(**arrays(seed), effective_channels=20) for seed in (0, 1)]


@pytest.mark.parametrize("run_effect", ["fixed", "random", "none"])
@pytest.mark.parametrize("pooling", ["individual", "group"])
def test_fits_are_the_same(both, run_effect, pooling):
    data = [bp.Dataset(**arrays(seed, seed == 1)) for seed in (0, 1)]
    models = [MODEL, bp.Fixed("null", 2 * np.eye(SIZE)), bp.Fixed("a", SETS["a"] @ SETS["a"].T)]
    dense, small = both(bp.fit, data, models, run_effect=run_effect, pooling=pooling)
    assert_allclose(small.loglik, dense.loglik, atol=1e-4, rtol=0)
    assert_allclose(small.params["m"], dense.params["m"], rtol=2e-3, atol=20)
    assert_allclose(small.G["m"], dense.G["m"], rtol=2e-3, atol=200)


def test_the_maximum_is_the_dense_density(both):
    given = arrays(0)
    found = both(bp.fit, bp.Dataset(**given), MODEL)[1]
    V = oracle.covariance(given, found.G["m"].values[0], found.noise["m"].item())
    assert_allclose(found.loglik["m"].item(), oracle.density(given, V, "fixed"), rtol=1e-10)


@pytest.mark.parametrize(("method", "error"), [("laplace", 2e-3), ("importance", 0.1)])
def test_evidence_is_the_same_also_for_a_family(both, method, error):
    family = bp.Family({k: F @ F.T for k, F in SETS.items()}, base={"each": np.eye(SIZE)})
    dense, small = both(bp.evidence, DATA, family, method=method)
    assert_allclose(small.log_evidence, dense.log_evidence, atol=error, rtol=0)


@pytest.mark.parametrize("over", ["subjects", "conditions"])
def test_crossvalidation_is_the_same(both, over):
    dense, small = both(bp.crossvalidate, DATA, MODEL, over=over, temper=True)
    for field in ("loglik", "max_loglik", "r2", "r")[: 4 if over == "conditions" else 2]:
        assert_allclose(getattr(small, field), getattr(dense, field), atol=5e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::bayespcm.ConvergenceWarning")
def test_posteriors_are_the_same(both, monkeypatch, tmp_path):
    options = {"draws": 300, "tune": 200, "chains": 2, "log_likelihood": False, "seed": 0}
    dense = bp.sample(DATA[0], MODEL, noise_model="constant", **options)
    monkeypatch.setattr("bayespcm.graph.model.MANY_CONDITIONS", 10)
    bp.io.save(bp.sample(DATA[0], MODEL, **options), tmp_path / "draws.nc")
    small = bp.io.load(tmp_path / "draws.nc")
    a, b = (bp.summarize(x, var_names=["weight", "noise", "share"]) for x in (dense, small))
    assert_allclose((a["mean"] - b["mean"]) / a["sd"], 0, atol=0.35)
    one = group(small, "posterior").isel(chain=0, draw=5, subject=0)
    assert_allclose(one["G"], MODEL.G(one["weight"].values, conditions=range(SIZE)))


def test_random_features_predict_no_new_stimuli():
    models = [bp.Component.from_features(k, {k: F}, each=True) for k, F in SETS.items()]
    found = bp.crossvalidate(DATA, [bp.Fixed("null", np.eye(SIZE)), *models], over="conditions")
    gain = found.loglik.sub(found.loglik["null"], axis=0).sum()
    assert gain["a"] > 100 > 3 > gain["b"]
    assert (found.r2["a"] > 0.1).all()
    assert_allclose(found.r2[["null", "b"]], 0, atol=0.01)


def test_thousands_of_stimuli_never_get_a_design(tmp_path):
    rng, size = np.random.default_rng(0), 3000
    model = bp.Component.from_features("m", {"a": rng.normal(size=(size, 5))}, each=True)
    design = {"condition": np.tile(range(size), 2), "run": np.repeat(range(4), size // 2)}
    (data,) = bp.simulate(model, [0.1, 0.5], **design, n_channels=50, seed=0)
    found = bp.evidence(data, [model, bp.Fixed("null", np.eye(size))], method="laplace")
    assert_allclose(found.params["m"], [[0.1, 0.5]], rtol=0.2)
    assert 45 < found.effective_channels.item() <= 50
    bp.io.save(data, tmp_path / "data.nc")
    again = bp.io.load(tmp_path / "data.nc").select(runs=[0, 1, 2])
    assert is_wide(again)
    assert not any("written_out" in str(key) for key in data._derived)
    few = again.select(conditions=[0, 2999])
    pd.testing.assert_series_equal(pd.Series(few.design.argmax(axis=1)), pd.Series([0, 1, 0]))


def test_without_repeats_the_identity_is_refused(both, monkeypatch):
    monkeypatch.setattr("bayespcm.models.base.MANY_CONDITIONS", 10)
    once = bp.Dataset(RNG.normal(size=(SIZE, 5)), condition=range(SIZE))
    with pytest.raises(ValueError, match="leave the identity out"):
        bp.fit(once, MODEL)
