"""A model and its data as a PyMC graph around the likelihood Op."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayespcm.bayes.graphs.base import SignalGraph, over
from bayespcm.bayes.graphs.free import FreeGraph
from bayespcm.bayes.graphs.hierarchy import Hierarchical
from bayespcm.bayes.graphs.noise import NoiseGraph
from bayespcm.bayes.graphs.nonlinear import NonlinearGraph
from bayespcm.bayes.graphs.packing import Inputs, declare
from bayespcm.bayes.graphs.polynomial import PolynomialGraph
from bayespcm.bayes.graphs.pooling import Group, Individual
from bayespcm.data.study import MATRIX_DIMS, Data
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.forms.free import FreeForm
from bayespcm.fitting.forms.nonlinear import NonlinearForm
from bayespcm.fitting.forms.polynomial import PolynomialForm
from bayespcm.fitting.jobs import Job
from bayespcm.fitting.results import POOLINGS
from bayespcm.fitting.subjects import Subjects
from bayespcm.messages import check_choice
from bayespcm.models.base import Model, one_model
from bayespcm.models.priors import Priors, check_priors
from bayespcm.threads import one_blas_thread

_GRAPHS: dict[type, type[SignalGraph]] = {
    PolynomialForm: PolynomialGraph,
    FreeForm: FreeGraph,
    NonlinearForm: NonlinearGraph,
}


def pymc_model(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    predictors: Any = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "auto",
) -> pm.Model:
    """Return the PyMC model that `sample` draws from, to inspect or extend.

    Its free variables are free of units and start with ``raw_``. The variables that `sample`
    documents are deterministic functions of them, and the data enter as the potential ``loglik``.

    Parameters
    ----------
    data, model, pooling, priors, predictors, temper, run_effect, noise_model
        As in `sample`.
    """
    plan = Plan.of(data, model, pooling, priors, temper, run_effect, noise_model, predictors)
    return plan.build(plan.inputs(), plan.coords)


class Plan:
    """The three parts of a graph: G(θ), how θ is pooled, and the noise."""

    def __init__(self, model: Model, pooling: Individual, settings: dict) -> None:
        self.model, self.settings, layout = model, settings, pooling.layout
        self.layout, self.pooling, self.noise = layout, pooling, NoiseGraph(layout.noise_block)
        kind = next(graph for form, graph in _GRAPHS.items() if isinstance(layout.form, form))
        self.signal = kind(layout)
        self._parts = (self.signal, pooling, self.noise) if layout.form.labels else (self.noise,)

    @classmethod
    @one_blas_thread()
    def of(
        cls,
        data: Data,
        model: Model,
        pooling: str,
        priors: Priors | None,
        temper: bool,
        run_effect: str,
        noise_model: str,
        predictors: Any = None,
    ) -> "Plan":
        """Check the arguments that define a posterior, and lay out its parameters."""
        check_choice("pooling", pooling, (*POOLINGS, "hierarchical"))
        if predictors is not None and pooling != "hierarchical":
            raise ValueError("Predictors describe a population. Choose pooling='hierarchical'.")
        job, subjects = Job([one_model(model)]), Subjects.of(data, run_effect, noise_model, temper)
        priors = check_priors(priors, job.models)
        # The members of a family differ only in their data, and so share one compiled graph.
        layout = job.layout(Setting(subjects, pooling != "individual", priors), as_family=True)
        if pooling == "hierarchical" and layout.form.labels:
            joined: Individual = Hierarchical(layout, priors, predictors)
        else:
            joined = Individual(layout) if pooling == "individual" else Group(layout)
        settings: dict = {"model": job.models[0].name, "pooling": pooling, "priors": str(priors)}
        settings |= {"temper": int(temper), "run_effect": run_effect}
        return cls(job.models[0], joined, settings | {"noise_model": subjects.noise_model})

    @property
    def structure(self) -> Hashable:
        """Plans with the same structure and shapes of inputs give the same graph."""
        return tuple(part.structure for part in self._parts)

    @property
    def coords(self) -> dict[str, tuple]:
        """The labels of every dim."""
        study = self.layout.setting.subjects.study
        found = dict(
            zip(MATRIX_DIMS, (study.names, study.conditions, study.conditions), strict=True)
        )
        return found | {
            dim: labels for part in self._parts for dim, labels in part.coords.items() if labels
        }

    @property
    def places(self) -> dict[str, range]:
        """Every dim numbered from 0. Samplers take only some types of label."""
        return {dim: range(len(labels)) for dim, labels in self.coords.items()}

    def inputs(self) -> Inputs:
        """Return every number in the graph, by name."""
        return {name: value for part in self._parts for name, value in part.inputs().items()}

    def build(self, inputs: Inputs, coords: Mapping[str, Sequence]) -> pm.Model:
        """Assemble the graph."""
        with pm.Model(coords=coords, check_bounds=False) as graph:
            data = declare(inputs)
            if self.layout.form.labels:
                G = self.pooling.build(data, self.signal)
            else:
                G = pt.zeros(over(*MATRIX_DIMS)["shape"])
            G = pm.Deterministic("G", G, dims=MATRIX_DIMS)
            pm.Potential("loglik", self.noise.build(data, G), dims="subject")
        return graph
