"""Posterior draws for time series, by NUTS on the NumPy density. Nothing has to compile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayespcm.bayes.compat import Posterior, from_groups
from bayespcm.bayes.nuts import Nuts, labelled_posterior, python_model
from bayespcm.bayes.summary import warn_unmixed
from bayespcm.data.labels import as_index
from bayespcm.data.study import Data, Study
from bayespcm.fitting.forms.polynomial import PolynomialForm
from bayespcm.matnormal.series.recordings import (
    Options,
    channel_counts,
    latent_counts,
    reduce_study,
)
from bayespcm.matnormal.series.target import SeriesTarget
from bayespcm.models.base import Model, one_model
from bayespcm.models.free import Free
from bayespcm.models.priors import Priors, check_priors
from bayespcm.threads import one_blas_thread

_EACH = ("chain", "draw", "subject")


@one_blas_thread()
def sample(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    time_cov: Any = "ar1",
    space_cov: Any = "diagonal",
    n_latent: int = 0,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int | np.random.Generator | None = None,
) -> Posterior:
    """Draw from the posterior of one model, given raw time series, with NUTS.

    Parameters
    ----------
    data, model, pooling, time_cov, space_cov, n_latent, run_effect, temper, noise_model
        As in `matnormal.fit`.
    priors, draws, tune, chains, target_accept, seed
        As in `bayespcm.sample`.

    Returns
    -------
    InferenceData (ArviZ 0) or DataTree (ArviZ 1)
        For `bayespcm.summarize`. The posterior holds ``G``, ``noise`` and, where they apply,
        ``theta``, ``weight``, ``r``, ``scale`` and ``rho``. Its attributes record the options, and
        ``converged`` is 0 if there was a warning about the chains or the noise model.

    Warns
    -----
    ConvergenceWarning
        On divergences, a high R-hat or few effective draws.
    """
    nuts = Nuts(draws, tune, chains, target_accept, seed)
    model = one_model(model)
    priors = check_priors(priors, [model])
    options = Options(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    study, sets = reduce_study(data, options, pooling)
    targets = [SeriesTarget(one, model, priors) for one in sets]
    points, stats = _run(targets, nuts)
    groups = {"posterior": _variables(targets, points, study), "sample_stats": stats}
    converged = warn_unmixed(from_groups(groups), model.name)
    converged &= all(each.noise.converged for one in sets for each in one.each)
    settings = options.recorded(sets) | {"temper": int(temper), "converged": int(converged)}
    settings |= {"model": model.name, "pooling": pooling, "priors": str(priors)}
    groups["constant_data"] = xr.Dataset(
        {c.name: c for c in (channel_counts(study, sets), latent_counts(study, sets))}
    )
    return labelled_posterior(groups, settings, nuts.seed)


def _run(targets: Sequence[SeriesTarget], nuts: Nuts) -> tuple[list[np.ndarray], xr.Dataset]:
    """Sample all targets at once, in coordinates that make each Laplace fit standard normal."""
    modes = [target.modes() for target in targets]
    centres = [found[0].mean for found in modes]
    roots = [np.linalg.cholesky(found[0].covariance) for found in modes]
    ends = np.cumsum([target.size for target in targets])
    places = [slice(end - target.size, end) for end, target in zip(ends, targets, strict=True)]
    frames = list(zip(targets, centres, roots, places, strict=True))

    def density(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = 0.0, np.empty(len(u))
        for target, centre, root, place in frames:
            at = target.at(centre + root @ u[place])
            value, gradient[place] = value + at.value, at.gradient @ root
        return value, gradient

    def start(rng: np.random.Generator) -> np.ndarray:
        """Spread the chains over all modes, so that R-hat shows if they cannot cross."""
        chosen = [found[rng.integers(len(found))].mean - found[0].mean for found in modes]
        return np.concatenate(list(map(np.linalg.solve, roots, chosen))) + rng.normal(size=ends[-1])

    u, stats = nuts.run(python_model(density, start), cores=1)
    return [centre + u[..., place] @ root.T for _, centre, root, place in frames], stats


def _variables(
    targets: Sequence[SeriesTarget], points: Sequence[np.ndarray], study: Study
) -> xr.Dataset:
    """Return the draws in the units of the data, named as `bayespcm.sample` names them."""
    parts = [_of_target(target, y) for target, y in zip(targets, points, strict=True)]
    found = xr.concat(parts, "subject")
    layout, (chains, count, _) = targets[0].layout, points[0].shape
    if not any(one.has_rho for target in targets for one in target.recordings):
        found = found.drop_vars("rho")
    if layout.setting.pooled and not layout.form.private.any():
        shared = [name for name in ("theta", "weight", "r") if name in found]
        found = found.assign({name: found[name].isel(subject=0) for name in shared})
    found["raw_parameters"] = (("chain", "draw", "raw_parameter"), np.dstack(points))
    numbers = {"chain": np.arange(chains), "draw": np.arange(count)}
    return found.assign_coords(study.template.coords).assign_coords(numbers)


def _of_target(target: SeriesTarget, y: np.ndarray) -> xr.Dataset:
    layout, form = target.layout, target.layout.form
    found, rho = target.estimates(y.reshape(-1, target.size))
    arrays: dict[str, tuple] = {
        "G": (found.G, "condition", "condition_2"),
        "noise": (layout.noise_block.variances(found.noise)[0],),
        "rho": (rho,),
    }
    if layout.scaled:
        arrays["scale"] = (found.scale,)
    coords = {}
    if not isinstance(form.model, Free) and form.labels:
        labels, theta = form.params(found.signal)
        coords["parameter"] = as_index(labels, "parameter")
        if isinstance(form, PolynomialForm):
            if form.variances.any():
                arrays["weight"] = (theta[..., form.variances], "component")
                coords["component"] = coords["parameter"][form.variances].rename("component")
            if not form.amplitudes.all():
                arrays["r"] = (theta[..., form.amplitudes.argmin()],)
            with np.errstate(divide="ignore"):
                theta = np.log(theta, out=theta.copy(), where=form.variances)
        arrays["theta"] = (theta, "parameter")
    variables = {
        name: ((*_EACH, *dims), values.reshape(*y.shape[:2], *values.shape[1:]))
        for name, (values, *dims) in arrays.items()
    }
    return xr.Dataset(variables, coords)
