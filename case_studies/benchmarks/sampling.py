"""The finger data's group posterior of two components, beside the same model in pm.MvNormal."""

from time import sleep

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import null_space

import bayespcm as bp

from .common import check_close, finger, own_datasets, timed

SETTINGS = {"chains": 2, "target_accept": 0.9}
# At full length the dense model would run for more than 20 minutes, so it gets a time limit.
PEER_TUNE, PEER_SECONDS = 80, 210
NAMES = ["weight", "scale", "noise"]


def dense_model(arrays, matrices):
    """Write the default priors, and the density of the error contrasts, in plain PyMC."""
    contrasts, terms, units = [], [], []
    for Y, condition, run in arrays:
        K = null_space(1.0 * (np.unique(run)[:, None] == run))
        Z = K.T @ (condition[:, None] == np.unique(condition))
        contrasts.append(Y.T @ K)
        terms.append(Z @ matrices @ Z.T)
        units.append(np.mean((contrasts[-1] @ null_space(Z.T)) ** 2))
    typical = np.exp(np.mean(np.log(units)))
    size = np.mean([np.einsum("hii->h", each) / each.shape[1] for each in terms], axis=0)
    with pm.Model() as model:
        weight = pm.LogNormal("weight", np.log(0.1 * typical / size), 2)
        noise = pm.LogNormal("noise", np.log(units), 2)
        raw = pm.ZeroSumNormal("raw", sigma=1, shape=len(units))
        scale = pm.Deterministic("scale", pt.exp(raw) * (units / typical))
        for s, (Y, each) in enumerate(zip(contrasts, terms, strict=True)):
            identity = np.eye(Y.shape[1])
            V = scale[s] * (weight[0] * each[0] + weight[1] * each[1]) + noise[s] * identity
            pm.MvNormal(f"Y{s}", np.zeros(len(identity)), cov=V, observed=Y)
    return model


def summarise(trace):
    draws = np.dstack([trace["posterior"][name].values for name in NAMES])
    worst = min(az.ess(draws[:, :, k]) for k in range(draws.shape[2]))
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), worst


def sample_for_a_while(compiled):
    """Return the draws, and the share of the time that their gradients took."""
    options = {"tune": PEER_TUNE, "draws": 10_000, "seed": 1, "progress_bar": False}
    sampler = nutpie.sample(compiled, blocking=False, **options, **SETTINGS)
    sleep(PEER_SECONDS)
    trace = sampler.abort()
    steps, warm_up = (
        trace[name]["n_steps"].values for name in ("sample_stats", "warmup_sample_stats")
    )
    kept = int(np.isfinite(trace["posterior"]["noise"].values[:, :, 0]).sum(axis=1).min())
    total = np.nansum(steps) + np.nansum(warm_up)
    print(
        f"  pm.MvNormal: {kept} draws per chain in {PEER_SECONDS} s, at "
        f"{steps[:, :kept].mean():.1f} gradients a draw "
        f"and {1000 * PEER_SECONDS * SETTINGS['chains'] / total:.0f} ms a gradient"
    )
    draws = {"posterior": trace["posterior"].isel(draw=slice(kept))}
    return PEER_SECONDS * steps[:, :kept].sum() / total, draws


def main():
    arrays, muscle, usage = finger()
    both = bp.Component("both", {"muscle": muscle, "usage": usage})

    def ours(seed):
        data = own_datasets(arrays)
        options = {"temper": False, "log_likelihood": False, "seed": seed}
        return bp.sample(data, both, pooling="group", **options, **SETTINGS)

    ours(0)
    runs = [timed(lambda seed=seed: ours(seed)) for seed in range(1, 6)]
    own_rate = np.median([summarise(trace)[2] / time for time, trace in runs])
    print(f"  bayespcm: {np.median([time for time, _ in runs]):.2f} s", flush=True)
    model = dense_model(arrays, np.array([muscle, usage]))
    # Like ours, its chains start in the bulk of the posterior, which spares it a long search.
    start = {name: runs[0][1]["posterior"][name].values[0, -1] for name in ("weight", "noise")}
    start["raw"] = runs[0][1]["posterior"]["raw_scale"].values[0, -1]
    options = {"initial_points": start, "jitter_rvs": set()}
    compiling, compiled = timed(lambda: nutpie.compile_pymc_model(model, **options))
    print(f"  pm.MvNormal: {compiling:.0f} s of compiling", flush=True)
    time, trace = sample_for_a_while(compiled)
    mean, sd, worst = summarise(trace)
    print(
        f"  worst bulk ESS per second: pm.MvNormal {worst / time:.3g} without its warm-up, "
        f"bayespcm {own_rate:.0f} with it: {own_rate * time / worst:.0f} times as many"
    )
    gap = np.abs((summarise(runs[0][1])[0] - mean) / sd).max() * np.sqrt(worst)
    check_close("largest gap in a posterior mean, in Monte Carlo standard errors", gap, 4)
