import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import bayespcm as bp
from bayespcm import item
from tests.item.runs import remade, study


@pytest.fixture(scope="module")
def spm(real_data, reference):
    arrays = np.load(real_data("../reference/item_reml_input.npz"))
    events = pd.DataFrame({"trial_type": arrays["X"].argmax(axis=1)})
    return item.Trials(arrays["Y"], arrays["U"], events), reference("item")["h_polished"]


def as_fixed_model(runs):
    Y, T = np.vstack([r.patterns for r in runs]), np.vstack([r.T for r in runs])
    U, run = linalg.block_diag(*[r.U for r in runs]), np.repeat(range(len(runs)), len(runs[0].U))
    data = bp.Dataset(Y, design=np.eye(len(Y)), run=run, nuisance=T, noise_cov=U)
    return data, [bp.Fixed("constant", 0 * U), bp.Fixed("variable", np.eye(len(Y)))]


@pytest.mark.parametrize("method", ["newton", "cg"])
def test_reml_agrees_with_spm(spm, method):
    found = item.fit_variances(spm[0], method=method)
    assert found.converged
    np.testing.assert_allclose([found.trial_variance, found.scan_variance], spm[1], rtol=1e-5)


def test_reml_maximises_the_dense_density():
    runs = study(repeats=(5, 5))
    data, _ = as_fixed_model(runs)
    A = linalg.null_space(np.column_stack([data.nuisance, np.arange(30) < 15]).T)

    def loglik(h):
        V = A.T @ (h[0] * np.eye(30) + h[1] * data.noise_cov) @ A
        return stats.multivariate_normal(cov=V).logpdf(data.Y.T @ A).sum()

    found = item.fit_variances(runs)
    h = np.array([found.trial_variance, found.scan_variance])
    assert found.loglik == pytest.approx(loglik(h), abs=1e-8)
    assert -optimize.minimize(lambda x: -loglik(np.exp(x)), np.log(h) + 1).fun < found.loglik + 1e-6


def test_evidence_is_that_of_the_fixed_model():
    runs = study(repeats=(4, 4))
    found = item.variance_evidence(runs, temper=False)
    expected = bp.evidence(*as_fixed_model(runs), temper=False)
    np.testing.assert_allclose(found.max_loglik, expected.max_loglik, atol=1e-6)
    gap = (found.log_evidence - expected.log_evidence).abs()
    assert (gap < 4 * np.hypot(found.error, expected.error)).all(axis=None)


def test_evidence_speaks_for_and_against_variability_in_any_units():
    def log_bf(runs):
        return bp.compare(item.variance_evidence(runs), null="constant").log_bf.iloc[0, 1]

    varied = study(channels=60, repeats=(8,), spread=1)
    assert log_bf(varied) > 5
    assert log_bf(remade(varied, lambda Y: 1e-13 * Y)) == pytest.approx(log_bf(varied), abs=1e-4)
    assert log_bf(study(channels=200, spread=0)) < 0


def test_posterior_covers_spm_and_agrees_with_importance_sampling(spm):
    trials, polished = spm
    table = bp.summarize(item.sample_variances(trials, seed=1))
    assert (table.eti95_lower < polished).all()
    assert (table.eti95_upper > polished).all()
    means = item.variance_evidence(trials).params["variable"].iloc[0]
    assert ((table["mean"] - means).abs() < 0.15 * table.sd).all()
    assert [v.name for v in item.variance_model(trials).free_RVs] == ["raw_variances"]


def test_designs_that_cannot_tell_are_refused():
    (run,) = study(repeats=(4,))
    with pytest.raises(ValueError, match="multiple of the identity"):
        item.fit_variances(item.Trials(run.patterns, np.eye(12), run.events))
    with pytest.raises(ValueError, match="LS-S estimates mix"):
        item.fit_variances(study(method="lss"))


def test_t_and_F_equal_the_comparison_of_two_regressions():
    runs = study(repeats=(5, 5), signal=0.2)
    data, _ = as_fixed_model(runs)
    white = np.linalg.inv(np.linalg.cholesky(data.noise_cov))
    T, Y = white @ data.nuisance, white @ data.Y
    full = np.linalg.lstsq(T, Y)[1]
    for weights, merged in [
        ({"a": 1, "b": -1}, [[1, 0], [1, 0], [0, 1]]),
        ([{"a": 1, "b": -1}, [0, 1, -1], {"a": 1, "c": -1}], [[1], [1], [1]]),
    ]:
        found, k = item.contrast(runs, weights, trial_variance="none"), 3 - len(merged[0])
        F = (np.linalg.lstsq(T @ merged, Y)[1] - full) / k / (full / 27)
        np.testing.assert_allclose(found.statistic ** (3 - k), F)
        np.testing.assert_allclose(found.p_value, stats.f.sf(F, k, 27))
        assert found.df == (k, 27)
    t = item.contrast(runs, {"a": 1, "b": -1})
    np.testing.assert_array_equal(t.statistic > 0, t.beta.loc["a"] > t.beta.loc["b"])
    with pytest.raises(ValueError, match="names 'z'"):
        item.contrast(runs, {"z": 1})


def test_false_positives_with_trial_variability():
    p = item.contrast(study(channels=4000, signal=0, spread=1), {"a": 1, "b": -1}).p_value
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.011)  # 3 standard errors


@pytest.mark.parametrize("trial_variance", ["reml", "component"])
def test_pcm_on_trial_estimates_recovers_signal_and_trial_variance(trial_variance):
    runs = study(channels=3000, signal=0.2, spread=0.5, noise=0.2, repeats=(6, 6))
    data = item.to_dataset(runs, trial_variance=trial_variance)
    found = bp.fit(data, bp.Fixed("m", np.eye(3)))
    assert found.params["m"].iloc[0, 0] == pytest.approx(0.04, abs=0.006)
    if trial_variance == "component":
        np.testing.assert_allclose(found.noise_params["m"].iloc[0], [0.25, 0.04], rtol=0.08)


def test_dataset_leaves_out_unlabelled_trials_and_removes_modulators():
    runs = study(repeats=(3, 3), modulators="gain")
    for run in runs:
        run.events["kind"] = run.events.trial_type.replace("c", "n/a")
    data = item.to_dataset(runs, condition="kind", name="s")
    kept = (runs[0].events.trial_type != "c").to_numpy()
    assert (data.conditions, data.runs, data.nuisance.shape) == (("a", "b"), (1, 2), (12, 1))
    np.testing.assert_array_equal(data.noise_cov[:6, :6], runs[0].U[np.ix_(kept, kept)])
