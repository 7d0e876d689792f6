import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import bayespcm as bp
from bayespcm import rsa
from bayespcm.plot.scores import distance_fit, similarities
from tests import samples

DATA = rsa.distances(samples.datasets(samples.study()), crossvalidated=False)
MEAN = np.mean([each.vector for each in DATA], axis=0)


def drawn(plot, *arguments):
    ax = plot(*arguments, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax


def test_similarities_show_intervals_null_and_ceiling():
    found = rsa.compare(rsa.crossvalidate(DATA, samples.models()[1:3], bootstraps=0))
    ax = drawn(similarities, found)
    intervals = np.array(ax.collections[-1].get_segments())[:, :, 0]
    assert_allclose(intervals, found.table.loc[["line", "both"], ["lower", "upper"]])
    assert_allclose(ax.lines[0].get_xdata(), found.table.loc["null", "mean"])
    assert_allclose(ax.patches[0].get_x(), found.lower_ceiling.mean())


def test_similarities_show_an_evaluation_and_its_chance_levels():
    found = rsa.evaluate(DATA, samples.models()[:2], over="subjects")
    ax = drawn(similarities, found)
    intervals = np.array(ax.collections[-1].get_segments())[:, :, 0]
    assert_allclose(intervals, found.table[["lower", "upper"]])
    assert_allclose(ax.lines[0].get_xdata(), found.table["chance"])


def test_distance_fit_shows_the_means():
    fit = rsa.fit(DATA, samples.models())
    points = drawn(distance_fit, fit, "both").collections[0].get_offsets()
    assert_allclose(points.T, [fit.predicted["both"].mean(axis=1), MEAN])
    with pytest.raises(ValueError, match="no model 'other'"):
        distance_fit(fit, "other")


def test_rdm_and_mds_take_results():
    for given, expected in [(DATA, MEAN), (DATA[0], DATA[0].vector), (MEAN, MEAN)]:
        image = drawn(bp.plot.rdm, given).images[0].get_array()
        assert_allclose(image[np.triu_indices(4, 1)], expected)
    flat = rsa.distances(bp.Dataset(**samples.arrays(0, np.eye(3))), crossvalidated=False)
    points = drawn(bp.plot.mds, flat).collections[0].get_offsets()
    assert_allclose(pdist(points, "sqeuclidean"), flat.vector)
