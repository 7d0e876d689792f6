"""Do the fitters survive hard problems, and do they reach the best of many starts?

Each seed draws a design, a model and a signal from none to 10,000 times the noise, with one to 500
channels, two to eight runs, collinear or ill-conditioned components, and units from 1e-13 to 1e6.

    python case_studies/stress.py [--quick] [first seed] [number of problems]
"""

import sys
import warnings
from collections import Counter

import numpy as np

import bayespcm as bp
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.inference.solve import climb, objective_of, solve
from bayespcm.kernels.problem import ERF, SINE
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from bayespcm.support.workers import one_blas_thread

STARTS, GAP = 12, 0.05


def root_of(rng, K):
    rank = rng.integers(1, K + 1)
    spread = 10 ** rng.uniform(-2, 0, rank) if rng.random() < 0.25 else 1
    return rng.normal(size=(K, rank)) * spread / np.sqrt(rank)


def subject(rng, root, signal, channels):
    K, runs = len(root), rng.choice([2, 4, 8])
    condition, run = np.tile(np.arange(K), runs), np.repeat(np.arange(runs), K)
    U = np.sqrt(signal * rng.lognormal()) * root @ rng.normal(size=(root.shape[1], channels))
    Y = U[condition] + rng.normal(size=(K * runs, channels))
    Y += rng.integers(2) * rng.normal(size=(runs, channels))[run]
    kept = np.arange(len(Y)) != (rng.integers(len(Y)) if runs > 2 and rng.random() < 0.3 else -1)
    unit = 10.0 ** rng.integers(-13, 7)
    return bp.Dataset(unit * Y[kept], condition=condition[kept], run=run[kept])


def model_of(rng, roots):
    matrices, K = [A @ A.T for A in roots], len(roots[0])
    if rng.random() < 0.3:
        other = root_of(rng, K)
        matrices.append(matrices[0] + rng.choice([0, 1e-3]) * other @ other.T)
    kind = rng.choice(
        ["fixed", "component", "free", "feature", "correlation"], p=[0.3, 0.3, 0.2, 0.1, 0.1]
    )
    if kind == "fixed":
        return bp.Fixed("fixed", matrices[0] * 10.0 ** rng.integers(-6, 7))
    if kind == "feature":
        return bp.Feature("feature", dict(enumerate(rng.normal(size=(rng.integers(1, 4), K, 2)))))
    if kind == "correlation" and K % 2 == 0 and K > 2:
        return bp.Correlation("correlation", K // 2)
    return (
        bp.Free("free") if kind == "free" else bp.Component("component", dict(enumerate(matrices)))
    )


def problem(rng):
    K, signal = rng.choice([2, 3, 4, 5, 8]), rng.choice([0, 0.01, 0.3, 10, 1e4])
    roots, channels = (
        [root_of(rng, K) for _ in range(rng.integers(1, 5))],
        rng.choice([1, 3, 30, 500]),
    )
    truth = (
        root_of(rng, K) if rng.random() < 0.5 else np.hstack([A * rng.integers(2) for A in roots])
    )
    data = [subject(rng, truth, signal, channels) for _ in range(rng.choice([1, 2, 4]))]
    options = {
        "pooling": rng.choice(["individual", "group"]).item(),
        "run_effect": rng.choice(["fixed", "random", "none"]).item(),
        "priors": bp.Priors() if rng.random() < 0.3 else None,
        "method": "cg" if rng.random() < 0.1 else "newton",
    }
    return (
        data,
        model_of(rng, roots),
        options,
        f"{K=:} {signal=:} {channels=:} {len(data)} subjects",
    )


def shortfall(rng, data, model, options):
    """Return how far the fit lies below the best of many scattered starts."""
    subjects = Subjects.of(data, Likelihood(options["run_effect"]))
    parameters = Parameterisation(
        [model], NoiseBlock(subjects, options["priors"]), options["pooling"] == "group"
    )
    found = solve(parameters, options["method"])
    best, start = found.objective, parameters.start()
    for _ in range(STARTS):
        values = start * rng.lognormal(0, 1.5, start.shape)
        size = rng.lognormal(0, 3, (len(start), 1, 1))
        values[..., parameters.signal] = parameters.signal_block.rescaled(
            values[..., parameters.signal], size, parameters.members
        )
        bounded = np.isin(parameters.links, (SINE, ERF))
        values[..., bounded] = rng.uniform(-1, 1, bounded.sum())
        values = parameters.from_x(parameters.to_x(values))
        if parameters.balanced:
            values = parameters.with_typical_scale(values, parameters.members)
        x = parameters.to_x(parameters.holding(values))
        best = np.fmax(best, climb(objective_of(parameters), found.problem, x, "newton").objective)
    return np.max(np.where(found.converged, best - found.objective, 0))


def verdict(seed):
    rng = np.random.default_rng(seed)
    data, model, options, described = problem(rng)
    fitted = bp.fit(data, model, **options)
    described += f" {model.name} {options | {'priors': options['priors'] is not None}}"
    if not all(np.isfinite(x).all(axis=None) for x in (fitted.loglik, fitted.G[model.name].values)):
        return "not finite", described
    if (gap := shortfall(rng, data, model, options)) > GAP:
        return "below the best start", f"by {gap:.3g} {described}"
    return ("fine" if fitted.converged.all(axis=None) else "says it did not converge"), described


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--quick"]
    first, count = numbers or (0, 20 if "--quick" in sys.argv else 2000)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)
    counts = Counter()
    with one_blas_thread():
        for seed in range(first, first + count):
            outcome, details = verdict(seed)
            counts[outcome] += 1
            if outcome != "fine":
                print(f"seed {seed}: {outcome}: {details}", flush=True)
    print(dict(counts))
    if counts["not finite"] or counts["below the best start"]:
        sys.exit(1)
