import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.bayes.compat import from_groups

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
