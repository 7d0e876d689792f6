"""What is computed from the draws afterwards: shares of variance, and likelihoods by run."""

import numpy as np
import xarray as xr

from bayespcm.data.dataset import run_indicator, with_rows
from bayespcm.fitting.covariance import loglik_of_draws
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.forms.noise import NoiseBlock
from bayespcm.fitting.forms.polynomial import PolynomialForm
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.subjects import Subjects
from bayespcm.progress import with_progress


def with_ratios(draws: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Add ``snr`` and, where components add up to G, their ``share`` of its variance."""
    subjects, form = layout.setting.subjects, layout.form
    R = subjects.plain_design
    reach = R.mT @ R / subjects.statistics.n[:, None, None]
    added = {"snr": np.einsum("cdsij,sij->cds", draws["G"].values, reach) / draws["noise"]}
    if isinstance(form, PolynomialForm) and form.convex and "weight" in draws:
        size = xr.DataArray(
            (form.polynomial.matrices * reach[:, None]).sum(axis=(2, 3)),
            dims=("subject", "component"),
        )
        variance = draws["weight"] * (
            size if "subject" in draws["weight"].dims else size.mean("subject")
        )
        total = variance.sum("component")
        added["share"] = variance / total.where(total > 0, 1)
    return draws.assign(added)


def loglik_by_run(draws: xr.Dataset, block: NoiseBlock) -> xr.Dataset:
    """Return the log density of each run given the subject's other runs, tempered if the fit is.

    Runs share their patterns, so the plain density of a run is not what leaving it out changes.
    Coupled noise is held at its estimate from all runs.
    """
    channels, shape = block.subjects.statistics.P, draws["G"].shape[:2]
    G = draws["G"].values.reshape(-1, *draws["G"].shape[2:])
    raw = draws["raw_noise"].values.reshape(len(G), len(channels), -1)
    block, values = block.whitened(block.from_draws(raw))
    subjects, columns, labels = block.subjects, [], []
    study, powers = subjects.study, channels / subjects.statistics.P
    for s in with_progress(range(len(subjects)), "Likelihood by run"):
        dataset, whole = study.datasets[s], loglik_of_draws(block, s, G[:, s], values[:, s])
        labels += [f"{study.names[s]}, run {run}" for run in dataset.runs]
        if len(dataset.runs) == 1:
            columns.append(powers[s] * whole)
            continue
        parts = study.parts_of(s, [with_rows(dataset, ~rows) for rows in run_indicator(dataset).T])
        others = Subjects.of(parts, subjects.run_effect, subjects.noise_model, check=False)
        rest = NoiseBlock(Setting(others, False, None))
        for m in range(len(others)):
            kept = loglik_of_draws(rest, m, G[:, s], rest.adopt(m, block, s, values[:, s]))
            columns.append(powers[s] * (whole - kept))
    pointwise = np.column_stack(columns).reshape(*shape, -1)
    coords = {"chain": draws["chain"], "draw": draws["draw"], "subject_run": labels}
    return xr.Dataset({"Y": (("chain", "draw", "subject_run"), pointwise)}, coords)
