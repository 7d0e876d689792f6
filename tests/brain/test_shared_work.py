"""What many spheres share gives the answers that each would get alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.data.channel_sets import ChannelSets
from bayespcm.data.effective_channels import Splits
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.kernels import lanes, newton
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from tests.brain.volumes import DESIGN, MODELS, SHAPE, brain, image, search, within
from tests.item.runs import study


@pytest.fixture(scope="module")
def subjects():
    values = brain().reshape(-1, 24).T
    return [bp.Dataset(values[:, s : s + 10 + s % 30], **DESIGN) for s in range(70)]


@pytest.mark.parametrize("priors", [None, bp.Priors()])
@pytest.mark.parametrize("options", [("fixed", "coupled"), ("random", "constant")])
def test_lanes_take_the_steps_of_newton(subjects, options, priors):
    family = bp.Family({"a": np.diag([1.0, 0, 0, 0]), "b": np.kron(np.eye(2), np.ones((2, 2)))})
    parameters = Parameterisation(
        list(family), NoiseBlock(Subjects.of(subjects, Likelihood.of(*options, True)), priors)
    )
    problem, x = parameters.problem(), parameters.to_x(parameters.start())
    assert lanes.suits(problem)
    ends = x.copy()
    values, loglik, _, steps = newton.newton_batch(problem, ends, newton.MAX_ITERATIONS)
    found = lanes.side_by_side(problem, x, True)
    done = np.isfinite(found[:, 0])
    assert done.mean() > 0.95
    assert_allclose(found[done, :2], np.c_[values, loglik][done], atol=1e-5)
    assert (found[done, 2] == steps[done]).mean() > 0.95
    if priors:
        value, _, _, log_det = lanes.side_by_side(problem, ends, False).T
        assert_allclose(value - log_det / 2, newton.normal_masses(problem, ends), atol=1e-8)


@given(st.integers(5, 9), st.integers(2, 5), st.booleans())
def test_one_quadratic_form_counts_as_the_splits_do(runs, conditions, balanced):
    rng, rows = np.random.default_rng(runs), slice(1 - balanced, None)
    design = {
        "condition": np.tile(range(conditions), runs),
        "run": np.repeat(range(runs), conditions),
    }
    Y = rng.normal(size=(runs * conditions, 30)).cumsum(axis=1)
    splits, noise = Splits.of(bp.Dataset(Y[rows], **{k: x[rows] for k, x in design.items()}))
    sets = ChannelSets(rng.integers(30, size=(7, 12)), 30)
    assert_allclose(splits._form(noise.T, sets), splits._split_by_split(noise.T, sets))
    assert splits._form._size == runs - 1 or not balanced


@pytest.mark.parametrize("run_effect", ["fixed", "random"])
def test_a_whole_map_equals_single_spheres_in_an_unbalanced_design(run_effect):
    design = {key: np.r_[x[1:], 3] for key, x in DESIGN.items()}
    options = {"score": "laplace", "run_effect": run_effect, **design}
    whole = search(brain(), **options)
    for centre in [(0, 0, 0), (3, 2, 2)]:
        region = bp.Dataset(brain()[within(centre, 4.5)].T, **design)
        expected = bp.evidence(region, MODELS, method="laplace", run_effect=run_effect).scores
        assert_allclose(
            whole.scores.iloc[[np.ravel_multi_index(centre, SHAPE)]], expected, atol=1e-4
        )


@pytest.mark.parametrize("method", ["posterior", "item", "independent"])
@pytest.mark.parametrize("target", ["trial_type", "onset"])
def test_spheres_decoded_together_equal_those_decoded_alone(method, target):
    runs, inside = study(repeats=(4, 4), channels=27), image(np.ones((3, 3, 3)))
    options = {"mask": inside, "radius": 4, "method": method, "target": target}
    together = bp.searchlight_decode(runs, **options)
    # Selecting more channels than there are changes nothing, but takes each sphere on its own.
    alone = bp.searchlight_decode(runs, n_channels=100, **options)
    assert len(set(together.sizes)) > 2
    assert_allclose(together.scores, alone.scores, atol=1e-8)
