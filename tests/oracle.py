"""Slow, obvious versions of the mathematics, which share no code with the package."""

import numpy as np
from scipy import linalg, stats


def indicator(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == np.unique(labels))


def contrast_basis(arrays, run_effect):
    """Orthonormal columns that span what the fixed effects leave."""
    X = np.zeros((len(arrays["Y"]), 1))
    if run_effect == "fixed":
        X = np.c_[X, indicator(arrays["run"])]
    if arrays.get("nuisance") is not None:
        X = np.c_[X, arrays["nuisance"]]
    return linalg.null_space(X.T)


def design(arrays):
    return arrays["design"] if "design" in arrays else indicator(arrays["condition"])


def covariance(arrays, G, noise, run_variance=0.0):
    Z, runs = design(arrays), indicator(arrays["run"])
    S = arrays.get("noise_cov", np.eye(len(Z)))
    return Z @ np.asarray(G) @ Z.T + run_variance * runs @ runs.T + noise * S


def density(arrays, V, run_effect):
    K = contrast_basis(arrays, run_effect)
    return stats.multivariate_normal(cov=K.T @ V @ K).logpdf(arrays["Y"].T @ K).sum()


def loglik(arrays, G, noise, run_effect="fixed", run_variance=0.0):
    """The log density of the error contrasts of the arrays that make a Dataset."""
    return density(arrays, covariance(arrays, G, noise, run_variance), run_effect)


def slope(function, x, step=1e-4):
    """Central differences of fourth order; the last axis runs over the entries of x."""
    x = np.asarray(x, dtype=float)

    def along(h):
        near, far = (function(x + k * h) - function(x - k * h) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.stack([along(h) for h in step * np.eye(x.size).reshape(-1, *x.shape)], axis=-1)


def grid_posterior(arrays, matrices, axes, medians, sigmas):
    """Evidence and posterior on a grid of log signal-to-noise ratios and log relative noise.

    The priors are written out as the manual describes them, for fixed run effects. Returns the
    log evidence, the probability of each grid point, and its weights and noise in data units.
    """
    K, Z, Y = contrast_basis(arrays, "fixed"), design(arrays), arrays["Y"]
    n, P, A = K.shape[1], Y.shape[1], K.T @ Z
    outside = linalg.null_space(A.T)
    unit = np.mean((outside.T @ K.T @ Y) ** 2)
    terms = np.array([A @ G @ A.T for G in matrices] + [np.eye(n)])
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    variances = unit * np.exp(points) * n / np.trace(terms, axis1=1, axis2=2)
    V = np.tensordot(variances, terms, 1)
    fit = np.einsum("gij,ij->g", np.linalg.inv(V), K.T @ Y @ Y.T @ K)
    joint = -(P * (n * np.log(2 * np.pi) + np.linalg.slogdet(V)[1]) + fit) / 2
    joint += stats.norm(np.log(medians), sigmas).logpdf(points).sum(axis=1)
    mass = np.exp(joint - joint.max())
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    return joint.max() + np.log(mass.sum() * cell), mass / mass.sum(), variances


def arrowhead(at):
    """Write out the information matrix that the solvers store in two parts."""
    p, (members, q, _) = len(at.shared), at.private.shape
    matrix = np.zeros((p + members * q,) * 2)
    matrix[:p, :p] = at.shared
    for u, rows in enumerate(at.private):
        own = slice(p + u * q, p + (u + 1) * q)
        matrix[own, :p], matrix[:p, own], matrix[own, own] = rows[:, :p], rows[:, :p].T, rows[:, p:]
    return matrix


def noise_covariance(arrays, params):
    """The covariance across rows that one row of `Fit.noise_params` describes."""
    run, params = np.asarray(arrays["run"]), params.dropna()
    same, place = run[:, None] == run, np.array([np.sum(run[:i] == r) for i, r in enumerate(run)])
    S = arrays.get("noise_cov", np.eye(len(run)))
    if "rho" in params:
        S = same * params["rho"] ** np.abs(place[:, None] - place)
    if "noise" in params:
        V = params["noise"] * S
    else:
        mean = params.filter(like="run_noise").mean()
        V = S * np.array([params.get(f"run_noise[{r}]", mean) for r in run])
    for label, component in arrays.get("noise_components", {}).items():
        V = V + params.get(f"noise_weight[{label}]", 0) * component
    return V + params.get("run_variance", 0) * same


def fitted_covariance(arrays, result, model, s):
    signal = covariance(arrays, result.G[model][s], 0)
    return signal + noise_covariance(arrays, result.noise_params[model].iloc[s])


def rows_of(arrays, mask):
    """Cut rows from the arguments of a Dataset, keeping a column for every condition."""
    cut = {"design": design(arrays)[mask]}
    cut |= {key: arrays[key][mask] for key in ("Y", "run", "nuisance") if key in arrays}
    if "noise_cov" in arrays:
        cut["noise_cov"] = arrays["noise_cov"][mask][:, mask]
    if "noise_components" in arrays:
        cut["noise_components"] = {
            h: S[mask][:, mask] for h, S in arrays["noise_components"].items()
        }
    return cut
