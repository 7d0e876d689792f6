from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.graph.draws import from_groups

DRAWS = np.random.default_rng(0).normal([1, 5], 1, size=(2, 100, 2))
POSTERIOR = from_groups(
    {
        "posterior": xr.Dataset(
            {"weight": (("chain", "draw", "component"), DRAWS)}, {"component": ["a", "b"]}
        )
    }
)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


def test_evidence_shows_means_subjects_and_ceiling(ax):
    scores = pd.DataFrame({"null": [0.0, 1], r"$\broken{$": [2.0, 5], "top": [7.0, 10]})
    assert bp.plot.evidence(bp.compare(scores, null="null", ceiling="top"), ax=ax) is ax
    bar, ceiling = ax.patches
    assert (bar.get_height(), ceiling.get_y()) == (3, 8)
    assert_allclose(ax.collections[-1].get_offsets()[:, 1], [2, 4])


def test_second_moment_averages_subjects_and_is_white_at_zero(ax):
    G = xr.DataArray(
        [np.eye(2), 3 * np.eye(2)], {"subject": [1, 2], "i": ["a", "b"], "j": ["a", "b"]}
    )
    image = bp.plot.second_moment(G, ax=ax).images[0]
    assert_allclose(image.get_array(), 2 * np.eye(2))
    assert image.get_clim() == (-2, 2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]


def test_intervals_are_equal_tailed(ax):
    bars = bp.plot.intervals(POSTERIOR, prob=0.8, ax=ax).collections[0].get_segments()
    assert_allclose(np.array(bars)[:, :, 0].T, np.quantile(DRAWS, [0.1, 0.9], axis=(0, 1)))
    assert "80% equal-tailed" in ax.get_xlabel()


def test_trace_joins_the_chains(ax):
    assert_allclose(bp.plot.trace(POSTERIOR, ax=ax).lines[1].get_ydata(), DRAWS[:, :, 1].ravel())


def test_rdm_and_mds_show_the_same_geometry(ax):
    G = pd.DataFrame([[1.0, 0, 1], [0, 4, 4], [1, 4, 5]], list("abc"), list("abc"))
    points = bp.plot.mds(G, ax=ax).collections[0].get_offsets()
    image = bp.plot.rdm(bp.G_to_distances(G), ax=ax.figure.add_subplot()).images[0]
    assert_allclose(((points[:, None] - points) ** 2).sum(axis=2), image.get_array(), atol=1e-12)


def test_family_figures(ax):
    family = bp.Family(dict.fromkeys("abc", np.eye(2)))
    scores = pd.DataFrame([family.membership @ [3.0, -1, 0]] * 2)
    result = family.inclusion(scores)
    lines, dots, ring = bp.plot.lattice(result, ax=ax).collections
    assert len(lines.get_segments()) == 12
    assert_allclose(dots.get_array(), scores.iloc[0])
    assert ring.get_offsets()[0, 1] == 1
    bars = bp.plot.inclusion(result, ax=ax.figure.add_subplot()).patches
    assert_allclose([bar.get_height() for bar in bars], [3, -1, 0], atol=1e-12)


def test_correlation_profile_is_relative_to_the_best_mean(ax):
    profile = pd.DataFrame([[1.0, 5, 4], [10, 12, 11]], columns=[0, 0.5, 1])
    assert_allclose(bp.plot.correlation_profile(profile, ax=ax).lines[-1].get_ydata(), [-3, 0, -1])


def test_rank_histograms_show_a_stuck_chain(ax):
    stuck = xr.Dataset({"r": (("chain", "draw"), DRAWS[:, :, 0] + [[0], [100]])})
    heights = [
        bar.get_height()
        for bar in bp.plot.rank(from_groups({"posterior": stuck}), entry="r", ax=ax).patches
    ]
    assert_allclose(heights, np.repeat([0.9, 0, 0, 0.9], 10))


def test_pair_shows_the_named_entries(ax):
    points = bp.plot.pair(POSTERIOR, x="weight[b]", y="weight[a]", ax=ax).collections[0]
    assert_allclose(points.get_offsets(), DRAWS.reshape(-1, 2)[:, ::-1])
    with pytest.raises(ValueError, match=r"no entry 'weight\[c\]'"):
        bp.plot.pair(POSTERIOR, x="weight[c]", y="weight[a]", ax=ax)


def test_predictive_intervals_stand_at_the_observed_entries(ax):
    observed = xr.DataArray([[[1.0, 2], [2, 3]]], dims=("subject", "i", "j"))
    replicated = xr.DataArray(np.linspace(-1, 1, 101), dims="draw") + observed
    check = SimpleNamespace(observed=observed, replicated=replicated)
    lines = np.array(bp.plot.predictive(check, prob=0.5, ax=ax).collections[0].get_segments())
    assert_allclose(lines[:, :, 1] - lines[:, :, 0], [[-0.5, 0.5]] * 3)
