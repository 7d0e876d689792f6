"""The likelihood in a PyMC model of your own, and that model's posterior."""

import json
import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayespcm.data.labels import plain, positions, warn_of_order
from bayespcm.data.study import MATRIX_DIMS, Data, Study
from bayespcm.graph.by_run import Parameters, pointwise
from bayespcm.graph.draws import InferenceData, warn_unmixed
from bayespcm.graph.likelihood import LogLikelihood
from bayespcm.graph.nuts import WITHOUT_COMPILER, Chains, Nuts, labelled, labelled_posterior
from bayespcm.graph.observed import Statistic
from bayespcm.graph.predictive import PARAMETERS
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import PLAIN_NOISE_MODELS, Likelihood
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.matrix import NUMBER_CONDITIONS, Part, is_exchangeable
from bayespcm.support.messages import listed
from bayespcm.support.workers import one_blas_thread

# So many draws of G and the noise are kept for `predictive_check`.
_KEPT_DRAWS = 400


@one_blas_thread()
def pymc_loglik(
    data: Data,
    G: Any,
    noise: Any,
    *,
    run_variance: Any = None,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
) -> Any:
    """Return each subject's log-likelihood as a term for a PyMC model of your own.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    G : (K, K) or (n_subjects, K, K) tensor
        The second moment of the K conditions' patterns, in the units of the data. It follows the
        sorted conditions, with a warning if text labels come in another order. A DataFrame labelled
        by condition is matched by label.
    noise : tensor, or list of tensors
        The noise variance: one, or one per subject. Or the whole covariance across rows: one
        (n_rows, n_rows) matrix, or a list with one per subject. A matrix replaces ``noise_cov``.
    run_variance : scalar or (n_subjects,) tensor, optional
        The variance of the run effects, which ``run_effect="random"`` needs.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    noise_model : {"auto", "coupled", "constant"}
        "coupled" lets the noise covary over conditions, and "constant" takes it as white. "auto" is
        "coupled" with `temper`. A matrix given as `noise` replaces this option.

    Returns
    -------
    (n_subjects,) tensor
        Pass it to ``pm.Potential``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> data = bp.simulate(bp.Fixed("distinct", np.eye(3)), **design, seed=0)
    >>> with pm.Model():
    ...     G = pm.HalfNormal("weight") * np.eye(3)
    ...     term = pm.Potential("loglik", bp.pymc_loglik(data, G, noise=pm.HalfNormal("noise")))
    """
    term = _Term.of(data, G, noise, run_variance, run_effect, temper, noise_model)
    return LogLikelihood()(*term.inputs, *term.statistic.given)[0]


@one_blas_thread()
def pymc_patterns(
    name: str,
    data: Data,
    G: Any,
    noise: Any,
    *,
    run_variance: Any = None,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
) -> Any:
    """Add the data to your own PyMC model, as an observed variable that can also be drawn from.

    Its density is `pymc_loglik`. Its values are all that the likelihood needs of each subject's
    data: an unbiased estimate of every entry of G, and the variance of the residuals. So PyMC's
    ``sample_prior_predictive`` and ``sample_posterior_predictive`` give those as an experiment
    would, with the effective number of channels.

    Parameters
    ----------
    name : str
        The name of the variable.
    data : Dataset or sequence of Dataset
        One dataset per subject.
    G : (K, K) or (n_subjects, K, K) tensor
        The second moment of the K conditions' patterns, in the units of the data. It follows the
        sorted conditions, with a warning if text labels come in another order. A DataFrame labelled
        by condition is matched by label.
    noise : tensor, or list of tensors
        The noise variance: one, or one per subject. Or the whole covariance across rows: one
        (n_rows, n_rows) matrix, or a list with one per subject. A matrix replaces ``noise_cov``.
    run_variance : scalar or (n_subjects,) tensor, optional
        The variance of the run effects, which ``run_effect="random"`` needs.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    noise_model : {"auto", "coupled", "constant"}
        "coupled" lets the noise covary over conditions, and "constant" takes it as white. "auto" is
        "coupled" with `temper`. A matrix given as `noise` replaces this option.

    Returns
    -------
    PyMC variable
        With the dims (subject, statistic). The statistics are labelled as "G[a, b]" and "noise". If
        the noise has more structure, contrasts outside the conditions follow as "G[a, other 1]".

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> data = bp.simulate(bp.Fixed("distinct", np.eye(3)), **design, seed=0)
    >>> with pm.Model() as model:
    ...     G = pm.HalfNormal("weight") * np.eye(3)
    ...     patterns = bp.pymc_patterns("patterns", data, G, noise=pm.HalfNormal("noise"))
    >>> model.coords["statistic"]
    ('G[0, 0]', 'G[0, 1]', 'G[0, 2]', 'G[1, 1]', 'G[1, 2]', 'G[2, 2]', 'noise')
    """
    if not isinstance(name, str):
        raise TypeError(
            "The first argument of pymc_patterns is the variable's name, as 'patterns'."
        )
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError(
            "pymc_patterns adds a variable to a model. Call it inside `with pm.Model():`."
        )
    term = _Term.of(data, G, noise, run_variance, run_effect, temper, noise_model)
    statistic, names = term.statistic, term.statistic.subjects.study.names
    dims = _dim(model, name, "subject", names), _dim(model, name, "statistic", statistic.labels)
    variable = pm.CustomDist(
        name,
        *term.inputs,
        np.zeros(len(statistic.labels)),
        logp=statistic.logp,
        random=statistic.random,
        signature="(k,k),(c),(t,r,r),(e)->(e)",
        class_name="patterns",
        observed=statistic.observed,
        dims=dims,
    )
    # Under Numba, PyMC draws it in Python. That costs nothing, and users could not change it.
    warnings.filterwarnings("ignore", "Numba will use object mode to run patterns_rv")
    # Each variable has a class of its own, which copies of the model keep.
    type(variable.owner.op).bayespcm_term = term._replace(inputs=())
    return variable


def _dim(model: pm.Model, name: str, dim: str, labels: Sequence) -> str:
    """Use the model's dim unless it has other labels, and then one of the variable's own."""
    if dim in model.coords and tuple(map(plain, model.coords[dim] or ())) != tuple(labels):
        dim = f"{name}_{dim}"
    if dim not in model.coords:
        model.add_coord(dim, tuple(labels))
    return dim


@one_blas_thread()
def sample_pymc(
    model: pm.Model,
    *,
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    log_likelihood: bool = True,
    seed: int | np.random.Generator | None = None,
) -> InferenceData:
    """Draw from the posterior of your own PyMC model with NUTS, without waiting for a compiler.

    It takes the place of ``pm.sample`` for any model whose free variables are continuous.

    Parameters
    ----------
    model : pm.Model
        The model. Chains start around its initial point, which ``initval`` sets.
    draws : int
        The number of draws that each chain keeps.
    tune : int
        The number of warm-up draws before those.
    chains : int
        The number of independent chains.
    target_accept : float
        The sampler's acceptance rate. Raise it towards 1 if there are divergences.
    log_likelihood : bool
        For each `pymc_patterns`, add the log density of each run given the others, for ``az.loo``
        and ``az.compare``.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    InferenceData (ArviZ 0) or DataTree (ArviZ 1)
        For PyMC's and ArviZ's functions, `summarize` and the plots. If the model has
        `pymc_patterns`, `predictive_check` takes it too.

    Warns
    -----
    ConvergenceWarning
        On divergences, a high R-hat or few effective draws.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> data = bp.simulate(bp.Fixed("distinct", np.eye(3)), [0.5], **design, seed=0)
    >>> with pm.Model() as model:
    ...     G = pm.HalfNormal("weight") * np.eye(3)
    ...     patterns = bp.pymc_patterns("patterns", data, G, noise=pm.HalfNormal("noise"))
    >>> bp.summarize(bp.sample_pymc(model, seed=0))["mean"].round(1).to_dict()
    {'weight': 0.5, 'noise': 1.0}
    """
    nuts, terms = Nuts(draws, tune, chains, target_accept, seed), _terms_in(model)
    found = Chains(nuts, model, *_starts(model))
    groups = found.groups
    with WITHOUT_COMPILER():
        observed = {rv.name: model.rvs_to_values[rv].eval()[None] for rv in model.observed_RVs}
    if observed:
        groups["observed_data"] = labelled(model, observed, 1).isel(chain=0, draw=0, drop=True)
    by_run, free = [], [rv.name for rv in model.free_RVs]
    settings = {"free_variables": json.dumps(free)}
    for name, term in terms.items():
        evaluate, block = found.function(term.wanted), NoiseBlock(term.statistic.subjects)
        groups[f"{name}{PARAMETERS}"] = kept = term.recorded(found.points, evaluate)
        settings |= kept.attrs if len(terms) == 1 else {}
        if log_likelihood:
            own = pointwise(name, block, found, partial(_at, block, evaluate))
            by_run.append(own if len(terms) == 1 else own.rename(subject_run=f"{name}_run"))
    if by_run:
        groups["log_likelihood"] = reduce(xr.Dataset.assign, by_run)
    posterior = labelled_posterior(groups, settings, seed)
    warn_unmixed(posterior, model.name or "of your own", free)
    return posterior


def _at(block: NoiseBlock, evaluate: Callable, points: np.ndarray) -> Parameters:
    found = evaluate(points)
    return Parameters(found["G"], block.from_variances(found), found.get("extra"))


def _terms_in(model: pm.Model) -> dict[str, "_Term"]:
    """Check that NUTS can sample a model, and return its `pymc_patterns` by name."""
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"sample_pymc takes a PyMC model, not a {type(model).__name__}. For bayespcm's own "
            "models, call sample(data, model)."
        )
    if not model.free_RVs:
        raise ValueError("The model has no free variables. Give its parameters priors.")
    if discrete := [v.name for v in model.discrete_value_vars]:
        raise ValueError(
            f"NUTS cannot sample the discrete variable {listed(discrete)}. Sum it out, as with "
            "pm.math.logsumexp over one pymc_loglik for each of its values; or use pm.sample."
        )
    found = {}
    for rv in model.observed_RVs:
        if term := getattr(rv.owner.op, "bayespcm_term", None):
            with WITHOUT_COMPILER():
                # Other values than the data's own have no runs to leave out.
                if np.array_equal(model.rvs_to_values[rv].eval(), term.statistic.observed):
                    found[rv.name] = term._replace(inputs=rv.owner.op.dist_params(rv.owner)[:3])
    return found


def _starts(model: pm.Model) -> tuple[Callable, np.ndarray]:
    """Return a function that scatters chains around the initial point, and that point."""
    with WITHOUT_COMPILER():
        point = model.initial_point(0)
    centre = {rv.name: point[model.rvs_to_values[rv].name] for rv in model.free_RVs}

    def scattered(rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {name: np.asarray(x + rng.uniform(-1, 1, x.shape)) for name, x in centre.items()}

    return scattered, np.concatenate([x.ravel() for x in centre.values()])


class _Term(NamedTuple):
    """The data, and the tensors G, coefficients and terms that `LogLikelihood` takes with them."""

    statistic: Statistic
    inputs: Sequence
    has_matrix: bool  # whether the noise was given as a covariance across rows

    @classmethod
    def of(
        cls,
        data: Data,
        G: Any,
        noise: Any,
        run_variance: Any,
        run_effect: str,
        temper: bool,
        noise_model: str,
    ) -> "_Term":
        if (run_variance is None) == (run_effect == "random"):
            raise ValueError("Give run_variance if run_effect is 'random', and only then.")
        each = [
            pt.as_tensor_variable(v)
            for v in (noise if isinstance(noise, list | tuple) else [noise])
        ]
        own = each[0].ndim == 2
        if own and noise_model == "coupled":
            raise ValueError(
                "noise_model='coupled' estimates the covariance that `noise` gives. Give a "
                "variance as `noise`, or leave noise_model out."
            )
        noise_model = "constant" if own and noise_model == "auto" else noise_model
        likelihood = Likelihood.of(run_effect, noise_model, temper, PLAIN_NOISE_MODELS)
        subjects = Subjects.of(data, likelihood, complete=own)
        if any(dataset.noise_components for dataset in subjects.study.datasets):
            raise ValueError(
                "The data have noise_components. Leave them out, and add them to `noise`."
            )
        size, ones, parts = len(subjects), np.ones(len(subjects)), []
        if run_variance is not None:
            parts.append(
                (_per_subject(run_variance, "run_variance", size, ()), subjects.run_covariance)
            )
        if own:
            level = subjects.unit
            parts.append(
                (ones, subjects.rows @ _beyond_plain_noise(subjects, each) @ subjects.rows.mT)
            )
        else:
            level = _per_subject(each[0] if len(each) == 1 else pt.stack(each), "noise", size, ())
        if subjects.held_noise is not None:
            # The Op adds noise to every contrast. Those with coupled noise get the difference back.
            parts.append((subjects.unit - level, subjects.held_noise))
        weights, terms = zip(*parts or [(ones, 0 * subjects.identity)], strict=True)
        given = (
            _over_conditions(G, subjects.study),
            pt.stack([*weights, level], 1),
            pt.stack(terms, 1),
        )
        return cls(Statistic(subjects), given, own)

    @property
    def wanted(self) -> dict[str, Any]:
        """The tensors whose draws the checks need. ``extra`` is a part of V, in each one's unit."""
        (G, weights, terms), subjects = self.inputs, self.statistic.subjects
        found = {"G": G, "noise": weights[:, -1]}
        if subjects.run_effect == "random":
            found["run_variance"] = weights[:, 0]
        if self.has_matrix:
            found["extra"] = terms[:, -1] / subjects.unit[:, None, None]
        return found

    def recorded(self, points: np.ndarray, evaluate: Callable) -> xr.Dataset:
        """Label some of the draws of `wanted`, with all else that `predictive_check` needs."""
        subjects, (chains, length, _) = self.statistic.subjects, points.shape
        kept = np.arange(0, length, max(chains * length // _KEPT_DRAWS, 1))
        dims = {"G": MATRIX_DIMS, "extra": ("subject", "contrast", "contrast_2")}
        found = {
            key: (("chain", "draw", *dims.get(key, ["subject"])), np.array(np.split(x, chains)))
            for key, x in evaluate(np.concatenate(points[:, kept])).items()
        }
        constants = {
            "effective_channels": subjects.statistics.P,
            "residual_variance": subjects.unit,
        }
        return xr.Dataset(
            found | {key: ("subject", x) for key, x in constants.items()},
            {**subjects.study.template.coords, "chain": np.arange(chains), "draw": kept},
            vars(subjects.likelihood) | {"temper": int(subjects.likelihood.temper)},
        )


def _over_conditions(G: Any, study: Study) -> Any:
    """Return G as an (n_subjects, K, K) tensor."""
    shape = len(study.names), (len(study.conditions),) * 2
    if isinstance(G, pd.DataFrame) and None not in positions(
        study.conditions, list(map(plain, G.index))
    ):
        return _per_subject(Part.of(G, "pymc_loglik").over(study)[0], "G", *shape)
    given = pt.as_tensor_variable(G)
    tensor = _per_subject(given, "G", *shape)
    if study.reordered and not (
        isinstance(given, pt.TensorConstant) and is_exchangeable(given.data)
    ):
        warn_of_order("pymc_loglik", study.conditions, NUMBER_CONDITIONS)
    return tensor


def _per_subject(value: Any, name: str, size: int, shape: tuple[int, ...]) -> Any:
    tensor = pt.as_tensor_variable(value)
    wanted = (size, *shape)[-tensor.ndim :] if tensor.ndim else ()
    known = zip(tensor.type.shape, wanted, strict=False)
    if tensor.ndim - len(shape) not in (0, 1) or any(a not in (None, b) for a, b in known):
        raise ValueError(
            f"{name} has shape {tensor.type.shape}. Give {shape}, or {(size, *shape)}."
        )
    return tensor + np.zeros((size, *shape))


def _beyond_plain_noise(subjects: Subjects, matrices: list) -> Any:
    """Return the given covariances, less the plain noise that the Op adds."""
    datasets, most = subjects.study.datasets, subjects.rows.shape[2]
    if len(matrices) not in (1, len(datasets)):
        raise ValueError(f"noise holds {len(matrices)} matrices. Give one, or one per subject.")
    whole = pt.zeros((len(datasets), most, most))
    for s, (dataset, name) in enumerate(zip(datasets, subjects.study.names, strict=True)):
        n = len(dataset.Y)
        given = _per_subject(
            matrices[s % len(matrices)], f"The noise of subject {name!r}", 1, (n, n)
        )
        known = np.eye(n) if dataset.noise_cov is None else dataset.noise_cov
        whole = pt.set_subtensor(whole[s, :n, :n], given[0] - subjects.unit[s] * known)
    return whole
