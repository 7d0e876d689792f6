"""A model and its data as a PyMC graph around the likelihood Op."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.op import LogLikelihood
from bayespcm.bayes.packing import Inputs, Tensor, declare
from bayespcm.bayes.signal_graphs import SIGNAL_GRAPHS, over
from bayespcm.data.study import MATRIX_DIMS, Data
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.results import POOLINGS
from bayespcm.fitting.subjects import Subjects
from bayespcm.likelihood.compiling import one_blas_thread
from bayespcm.likelihood.statistics import Statistics
from bayespcm.messages import check_choice
from bayespcm.models.base import Model, as_models
from bayespcm.models.priors import Priors, check_priors


def pymc_model(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    temper: bool = True,
    run_effect: str = "fixed",
) -> pm.Model:
    """Return the PyMC model that `sample` draws from, to inspect or extend.

    Its free variables are free of units and start with ``raw_``. The variables that `sample`
    documents are deterministic functions of them, and the data enter as the potential ``loglik``.

    Parameters
    ----------
    data, model, pooling, priors, temper, run_effect
        As in `sample`.
    """
    layout = posterior_layout(data, model, pooling, priors, temper, run_effect)
    return build_graph(layout, graph_inputs(layout), graph_coords(layout))


@one_blas_thread()
def posterior_layout(
    data: Data, model: Model, pooling: str, priors: Priors | None, temper: bool, run_effect: str
) -> Layout:
    """Check the arguments that define a posterior, and lay out its parameters."""
    check_choice("pooling", pooling, POOLINGS)
    chosen = as_models(model)
    if len(chosen) > 1:
        raise ValueError(f"A posterior belongs to one model, not {len(chosen)}. Pass each in turn.")
    priors = check_priors(priors, chosen)
    setting = Setting(Subjects.of(data, run_effect, temper), pooling == "group", priors)
    return Layout(chosen[0], setting)


def graph_coords(layout: Layout) -> dict[str, Sequence]:
    """Return the labels of every dim."""
    study, labels = layout.setting.subjects.study, layout.form.labels
    coords = dict(zip(MATRIX_DIMS, (study.names, study.conditions, study.conditions), strict=True))
    return {**coords, "parameter": labels, "component": labels} if labels else {**coords}


def graph_inputs(layout: Layout) -> Inputs:
    """Return every number in the graph, by name."""
    setting, form, noise = layout.setting, layout.form, layout.noise_block
    subjects = setting.subjects
    inputs = SIGNAL_GRAPHS[type(form)].inputs(form, 0 if setting.pooled else slice(None))
    stats = subjects.statistics.in_units(1 / subjects.unit)
    inputs |= {f"data_{name}": value for name, value in stats._asdict().items()}
    for k, label in enumerate(noise.labels):
        inputs[f"{label}_mean"] = np.array(noise.prior_mean[k])
        inputs[f"{label}_sigma"] = np.array(noise.prior_sigma[k])
        inputs[f"{label}_unit"] = noise.variance_unit[:, k]
    if subjects.run_effect == "random":
        K, width = subjects.design.shape[2], stats.R.shape[2]
        inputs["run_block"] = np.diag(np.arange(width) >= K).astype(float)
    if layout.balanced and len(subjects) > 1:
        inputs["scale_sigma"] = np.array(layout.prior_sigma[layout.scale.start])
        inputs["scale_unit"] = subjects.unit / setting.unit
    return inputs


def build_graph(layout: Layout, inputs: Inputs, coords: Mapping[str, Sequence]) -> pm.Model:
    """Assemble the graph. All that is particular to the data must come from `inputs`."""
    with pm.Model(coords=coords, check_bounds=False) as graph:
        data = declare(inputs)
        dims = () if layout.setting.pooled else ("subject",)
        G = SIGNAL_GRAPHS[type(layout.form)].build(data, dims)
        if G.ndim == 2:
            G = _scale(data)[:, None, None] * G
        G = pm.Deterministic("G", G, dims=MATRIX_DIMS)
        if "run_block" in data:
            run = pm.Normal("raw_run", data["run_mean"], data["run_sigma"], **over("subject"))
            variance = pm.Deterministic(
                "run_variance", pt.exp(run) * data["run_unit"], dims="subject"
            )
            K = len(coords["condition"])
            G = pt.inc_subtensor((variance[:, None, None] * data["run_block"])[:, :K, :K], G)
        raw = pm.Normal("raw_noise", data["noise_mean"], data["noise_sigma"], **over("subject"))
        pm.Deterministic("noise", pt.exp(raw) * data["noise_unit"], dims="subject")
        statistics = [data[f"data_{name}"] for name in Statistics._fields]
        loglik = LogLikelihood()(G, raw + pt.log(data["noise_unit"]), *statistics)[0]
        pm.Potential("loglik", loglik, dims="subject")
    return graph


def _scale(data: dict[str, Tensor]) -> Tensor:
    """Return the factor from the shared G to each subject's."""
    if "scale_unit" not in data:
        return pt.ones_like(data["noise_unit"])
    raw = pm.ZeroSumNormal("raw_scale", sigma=data["scale_sigma"], **over("subject"))
    return pm.Deterministic("scale", pt.exp(raw) * data["scale_unit"], dims="subject")
