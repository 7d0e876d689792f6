"""A dataset under coupled noise: its statistics, and its rows as if their noise were white."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayespcm.data.channel_sets import ChannelSets
from bayespcm.data.coupling import CoupledNoise, Coupling
from bayespcm.data.dataset import Dataset, fixed_effects, run_indicator
from bayespcm.data.geometry import nearest_psd
from bayespcm.data.projection import Contrasts, contrasts, inverse_root
from bayespcm.data.study import Study
from bayespcm.likelihood.statistics import Statistics, reduce
from bayespcm.support.messages import listed, warn_once


def coupling_of(dataset: Dataset, run_effect: str, found: Contrasts) -> Coupling:
    """Return how the runs of a dataset measure the contrasts that `found` holds."""
    conditions = found
    if run_effect == "random" or found.rank < len(found.R):
        X = fixed_effects(dataset, "none" if run_effect == "none" else "fixed")
        conditions = contrasts(dataset.Y[:, :1], dataset.design, X, dataset.noise_cov)
    return Coupling(found, conditions, run_indicator(dataset))


def coupled_statistics(
    plain: Statistics, coupling: Coupling, noise: CoupledNoise, unit: np.ndarray
) -> Statistics:
    """Turn the statistics of white noise into those of ``B / P = Ĝ + N`` and ``V = G + N``.

    Their coordinates are chosen so that N is σ² I, which is what the kernel expects.
    """
    turn, replicated = coupling.rotation, np.arange(len(coupling.rotation)) < coupling.size
    B = noise.whiten @ (turn @ plain.B @ turn.T - noise.within_runs) @ noise.whiten.mT
    B = (B + B.mT) / 2 + (plain.P * unit)[:, None, None] * np.diag(replicated)
    constant = plain.constant - plain.P * np.log(noise.spectrum).sum(axis=1) / 2
    return plain._replace(R=noise.whiten @ turn @ plain.R, B=B, constant=constant)


def counted_channels(effective: np.ndarray, P: np.ndarray, noise: CoupledNoise) -> np.ndarray:
    """Lower the effective number of channels where few of them carry the signal."""
    return np.maximum(1 / (1 / effective + noise.kurtosis / P), 1)


class CoupledData(NamedTuple):
    """One dataset's coupled noise.

    Attributes
    ----------
    statistics : Statistics
        Untempered, and in the units of the data.
    channels : float
        The number of channels that they count for when tempered.
    unit : float
        The residual variance σ².
    across_conditions : (n_conditions, n_conditions) array
        The covariance of the noise in the conditions' mean patterns.
    terms : dict of arrays
        What each noise component adds to V.
    """

    coupling: Coupling
    noise: CoupledNoise
    statistics: Statistics
    channels: float
    unit: float
    across_conditions: np.ndarray
    terms: Mapping[Hashable, np.ndarray]

    @classmethod
    def of(
        cls, found: Contrasts, coupling: Coupling, effective: float, given: bool
    ) -> "CoupledData":
        """Estimate the noise, with the P_eff of all residuals. A `given` one is taken as it is."""
        plain, scores, q = reduce(found), coupling.scores(found.Y), coupling.size
        rss, spare = plain.rss[0] + plain.B[0].diagonal()[found.rank :].sum(), found.n - found.rank
        unit = rss / (spare * plain.P[0])
        if coupling.has_repeats and not given:
            # What varies between runs may be smoother than what varies within them.
            splits, left = coupling.splits(scores)
            effective = min(effective, splits.count(left) or effective)
        counts, units = np.array([effective]), np.array([unit])
        noise = coupling.estimate(scores, ChannelSets.whole(len(scores)), plain.P, counts, units)
        back = np.linalg.pinv(coupling.rotation[:q] @ found.R, rtol=1e-9)
        return cls(
            coupling,
            noise,
            coupled_statistics(plain, coupling, noise, units),
            effective if given else counted_channels(counts, plain.P, noise)[0],
            unit,
            unit * back @ noise.covariance[0] @ back.T,
            {},
        )

    def with_components(self, plain: Mapping[Hashable, np.ndarray], rank: int) -> "CoupledData":
        """Add noise components, given the terms that they would add to V under white noise.

        N holds what they add within runs. The rest is indefinite if a component spans runs, so its
        negative part goes into B instead, at the weight that the contrasts past `rank` show.
        """
        turn, whiten, stats = self.coupling.rotation, self.noise.whiten[0], self.statistics
        shapes = [*plain.values(), np.eye(len(turn))]
        regressors = np.column_stack([each[rank:, rank:].ravel() for each in shapes])
        weights = np.linalg.lstsq(regressors, stats.B[0, rank:, rank:].ravel())[0].clip(0)
        terms, B = {}, stats.B
        for (label, each), weight in zip(plain.items(), weights, strict=False):
            term = whiten @ (turn @ each @ turn.T - self.coupling.within_runs(each)) @ whiten.T
            terms[label] = nearest_psd(term)
            B = B + weight * (terms[label] - term)
        return self._replace(statistics=stats._replace(B=B), terms=terms)

    def recoloured(self, dataset: Dataset, Y: np.ndarray, power: float) -> np.ndarray:
        """Multiply rows by a power of their estimated noise covariance, relative to ``σ² S``."""
        relative = self.noise.covariance[0], self.noise.within[0]
        if dataset.noise_cov is None:
            return self.coupling.recoloured(Y, *relative, power)
        root, _ = inverse_root(dataset.noise_cov)
        return dataset.noise_cov @ (root @ self.coupling.recoloured(root @ Y, *relative, power))

    def whitened(self, dataset: Dataset) -> Dataset:
        """Return the dataset with rows whose noise is ``σ² S``, as the plain likelihood takes it.

        The statistics are no density of the rows, so whatever predicts rows works on these.
        """
        white, K = copy(dataset), len(dataset.conditions)
        both = self.recoloured(dataset, np.hstack([dataset.design, dataset.Y]), -0.5)
        vars(white).update(
            design=both[:, :K], Y=both[:, K:], noise_components={}, _from_labels=False, _derived={}
        )
        return white


def across_conditions(study: Study, coupled: Sequence[CoupledData | None]) -> xr.DataArray | None:
    """Label each subject's noise across conditions; NaN where it was not estimated."""
    if not any(coupled) or study.features is not None:
        return None
    found = np.full(study.template.shape, np.nan)
    for target, dataset, each in zip(found, study.datasets, coupled, strict=True):
        if each:
            K, place = len(dataset.conditions), np.ix_(*[study.columns(dataset)] * 2)
            target[place] = each.across_conditions[:K, :K]
    return study.label(found)


def warn_uncoupled(names: Sequence[Hashable], couplings: Sequence[Coupling | None]) -> None:
    """Say in one warning which subjects keep white noise, wholly or in some of their contrasts."""
    lacking = {
        name: each.size
        for name, each in zip(names, couplings, strict=True)
        if each and each.unreplicated
    }
    if lacking:
        warn_once(
            f"Subject {listed(lacking)}: the design cannot show how the noise couples "
            f"{'some of the ' * any(lacking.values())}conditions, because they are not measured in "
            "two or more runs. Their noise is taken as white, so noise that they share may pass "
            "for signal. Give `run` labels if there are several runs, or pass "
            "noise_model='constant' to accept this."
        )
