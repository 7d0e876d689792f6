import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespcm as bp
from tests import samples
from tests.brain.volumes import AFFINE, DESIGN, MODELS, PARTS, SHAPE, brain, image, search, within
from tests.item.runs import study

CENTRES = [(0, 0, 0), (2, 2, 1), (5, 4, 3)]
VALUES = brain()


def regions(values=VALUES):
    return [bp.Dataset(values[within(c, 4.5)].T, **DESIGN) for c in CENTRES]


@pytest.mark.parametrize(
    ("score", "options"),
    [
        ("ml", {}),
        ("ml", {"run_effect": "random"}),
        ("ml", {"run_effect": "none", "temper": True}),
        ("ml", {"noise_model": "per_run"}),
        ("ml", {"noise_model": "ar1"}),
        ("aic", {}),
        ("bic", {}),
        ("laplace", {}),
        ("laplace", {"run_effect": "random"}),
        ("laplace", {"noise_model": "constant"}),
        ("ml", {"noise_model": "coupled"}),
        ("laplace", {"priors": bp.Priors(signal=bp.LogNormal(1, 1)), "temper": False}),
        ("importance", {}),
    ],
)
def test_a_sphere_scores_as_the_same_region(score, options):
    models = [*MODELS, bp.Fixed("zero", np.zeros((4, 4)))] + [bp.Free("free")] * (not options)
    found = search(VALUES, models, score=score, centres=CENTRES, **options)
    expected = bp.evidence(regions(), models, method=score, **{"temper": score != "ml"} | options)
    # Rounding changes the draws of importance sampling, so that agrees within its error.
    limit = 1e-5 + 5 * expected.error.to_numpy()
    assert (np.abs(found.scores.to_numpy() - expected.scores.to_numpy()) < limit).all()
    assert found.maps["line"].get_fdata()[2, 2, 1] == found.scores["line"][1]
    for model in ("line", "both") if score != "importance" else ():
        assert_allclose(found.params[model], expected.params[model], atol=1e-4)


@pytest.mark.parametrize("design", [*samples.DESIGNS, "components"])
def test_a_sphere_has_the_coupled_noise_of_the_same_region(design):
    arrays = samples.coupled(0, samples.TRUTH, design, np.prod(SHAPE))
    if design == "components":
        arrays["noise_components"] = {"first": np.diag(1.0 * (arrays["condition"] == 0))}
    options = {"mask": image(np.ones(SHAPE)), "radius": 4.5, "centres": CENTRES}
    found = bp.searchlight(bp.Dataset(**arrays), MODELS, score="evidence", **options)
    parts = [arrays | {"Y": arrays["Y"][:, within(c, 4.5).ravel()]} for c in CENTRES]
    expected = bp.evidence([bp.Dataset(**each) for each in parts], MODELS, method="laplace")
    assert_allclose(found.scores, expected.scores, atol=1e-4, rtol=0)
    assert found.settings["noise_model"] == "coupled"


@pytest.mark.filterwarnings("ignore:A radius of 1 mm")
@given(st.integers(0, 999), st.floats(-3, 3), st.integers(1, 3), st.sampled_from([1, 4.5]))
def test_the_diagonal_fit_reaches_the_maximum(seed, log_signal, rank, radius):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, rank)) * 10 ** rng.uniform(-2, 2, rank)
    values = rng.normal(size=(*SHAPE, 24)) + 10**log_signal * np.tile(
        rng.normal(size=(*SHAPE, 4)), 6
    )
    model = bp.Fixed("m", root @ root.T)
    found = search(values, model, centres=[(2, 2, 1)], radius=radius)
    data = bp.Dataset(values[within((2, 2, 1), radius)].T, **DESIGN)
    assert found.scores["m"][0] == pytest.approx(bp.fit(data, model).loglik.iloc[0, 0], abs=1e-4)


def test_crossvalidation_prewhitening_and_inclusion_equal_those_of_regions():
    found = search(VALUES, score="crossval", centres=CENTRES)
    assert_allclose(
        found.scores, bp.crossvalidate(regions(), MODELS, over="runs").loglik, atol=1e-5
    )
    wide = np.concatenate([VALUES, brain(1)], axis=3)
    design = {"condition": np.arange(48) % 4, "run": np.arange(48) // 4}
    found = search(wide, shrinkage="auto", centres=CENTRES, **design)
    data = [bp.prewhiten(bp.Dataset(wide[within(c, 4.5)].T, **design)) for c in CENTRES]
    assert_allclose(found.scores, bp.fit(data, MODELS).loglik, atol=1e-5)
    family = bp.Family(PARTS)
    found = search(VALUES, family, score="evidence", centres=CENTRES, inclusion_prior=0.3)
    expected = family.inclusion(bp.evidence(regions(), family, method="laplace"), prior=0.3)
    assert_allclose(found.inclusion_probability, expected.probability, atol=1e-5)
    assert_allclose(found.params["family"], expected.weights, atol=1e-4)
    assert found.inclusion["line"].get_fdata()[0, 0, 0] > 0.9


@pytest.mark.parametrize("options", [{}, {"noise_model": "per_run"}, {"crossvalidated": False}])
def test_rsa_equals_that_of_regions(options):
    rdms = {name: bp.G_to_distances(G) for name, G in PARTS.items()}
    found = search(VALUES, rdms, bp.searchlight_rsa, centres=CENTRES, **options)
    assert_allclose(found.scores, bp.rsa.similarity(bp.rsa.distances(regions(), **options), rdms))


@pytest.mark.parametrize("method", ["posterior", "item"])
def test_a_sphere_that_covers_the_region_decodes_as_the_region(method):
    runs = study(labels="ab", repeats=(4, 5, 6), signal=0.2, gain=0.3)
    options = {"mask": image(np.ones((3, 2, 2))), "radius": 20, "method": method}
    for target in ("trial_type", "gain"):
        found = bp.searchlight_decode(runs, centres=[(1, 1, 0)], target=target, **options)
        expected = bp.item.decode(runs, method=method, target=target)
        assert found.scores.iloc[0, 0] == pytest.approx(expected.score, abs=1e-12)
        assert found.baseline == expected.chance


def test_trials_bring_their_covariance():
    runs, model = study(), bp.Fixed("m", np.eye(3))
    found = bp.searchlight(runs, model, mask=image(np.ones((3, 2, 2))), radius=20)
    assert_allclose(found.scores, bp.fit(bp.item.to_dataset(runs), model).loglik.iloc[0, 0])
    with pytest.raises(ValueError, match="12 channels but the mask selects 8"):
        bp.searchlight(runs, model, mask=image(np.ones((2, 2, 2))), radius=20)


def test_the_signal_is_found_where_it_is_in_any_units():
    found = search(VALUES).log_bf("null")["line"]
    assert np.argmax(found.get_fdata()[:, :, :].max(axis=(1, 2))) < 3
    assert_array_equal(found.affine, AFFINE)
    tiny = search(VALUES * 1e-13).log_bf("null")["line"]
    assert_allclose(tiny.get_fdata(), found.get_fdata(), atol=1e-6)


def test_voxels_outside_the_mask_do_not_matter():
    inside, spoiled = within((2, 2, 1), 5), VALUES.copy()
    spoiled[~inside] = 1e6
    first, second = (
        search(v, mask=image(inside)).maps["both"].get_fdata() for v in (VALUES, spoiled)
    )
    assert_array_equal(first, second)
    assert_array_equal(np.isnan(first), ~inside)


def test_a_region_read_from_images_keeps_its_place():
    mask = image(within((2, 2, 1), 5))
    data = bp.io.read_regions(image(VALUES), mask=mask, **DESIGN)["mask"]
    found = bp.searchlight(data, MODELS, mask=mask, radius=4.5)
    assert_array_equal(found.scores, search(VALUES, mask=mask).scores)
    with pytest.raises(ValueError, match="channels outside the mask"):
        bp.searchlight(data, MODELS, mask=image(within((2, 2, 1), 3)), radius=4.5)


def test_the_radius_is_in_millimetres():
    assert search(VALUES, MODELS[0], radius=3).size.get_fdata()[2, 2, 1] == 9
    with pytest.warns(UserWarning, match="single voxel of 2 × 2 × 4 mm"):
        search(VALUES, MODELS[0], radius=1.5)
    oblique = np.array([[2, 1, 0, 0], [-0.5, 2, 1, 0], [0, 0.3, -3, 0], [0, 0, 0, 1]])
    mask = image(np.ones(SHAPE), oblique)
    found = bp.searchlight(image(VALUES, oblique), MODELS[0], mask=mask, radius=5, **DESIGN)
    assert_array_equal(found.sizes, [within(c, 5, affine=oblique).sum() for c in found.centres])


@pytest.mark.parametrize("spoil", [np.nan, "no noise"])
def test_a_bad_sphere_fails_alone(spoil):
    values = VALUES.copy()
    values[within((2, 2, 1), 3)] = DESIGN["condition"] if spoil == "no noise" else spoil
    with pytest.warns(UserWarning, match="NaN|dropped") as raised:
        found = search(values, radius=3)
    assert "1 of 120 spheres failed" in str(raised[-1].message)
    assert found.failed[["i", "j", "k"]].to_numpy().tolist() == [[2, 2, 1]]
    assert np.isnan(found.maps["line"].get_fdata()).sum() == 1
    assert "FAILED: 1" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": image(np.ones((6, 5, 3)))}, r"grids differ.*\(6, 5, 4\).*\(6, 5, 3\)"),
        ({"mask": image(np.ones(SHAPE), np.eye(4))}, "affines differ"),
        ({"mask": image(np.zeros(SHAPE))}, "0 everywhere"),
        ({"radius": -1}, "radius is -1"),
        ({"centres": [(9, 0, 0)]}, "voxel indices within"),
        ({"run": [1, 2]}, "2 labels but Y has 24 rows"),
        ({"models": bp.Fixed("m", np.eye(3))}, "G has 3 rows"),
        ({"priors": bp.Priors()}, "uses no priors"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        search(VALUES, **options)


def test_group_maps():
    subjects = [search(brain(seed), score="aic") for seed in range(6)]
    group = bp.group_maps(subjects, null="null")
    effects = np.array([s.scores["line"] - s.scores["null"] for s in subjects])
    expected = stats.ttest_1samp(effects, 0, alternative="greater")
    assert_allclose(group.tables["t"]["line"], expected.statistic)
    assert_allclose(group.tables["p"]["line"], expected.pvalue)
    signs = np.array(np.meshgrid(*[[1, -1]] * 6)).reshape(6, -1, 1)
    largest = stats.ttest_1samp(signs * effects[:, None], 0).statistic.max(axis=1)
    corrected = (largest[:, None] >= expected.statistic - 1e-9).mean(axis=0)
    assert_allclose(group.tables["p_fwe"]["line"], corrected)
    for row in (0, 119):
        scores = type(subjects[0].scores)([s.scores.iloc[row].to_dict() for s in subjects])
        table = bp.random_effects(scores).table
        for name in ("frequency", "protected_exceedance"):
            assert_allclose(group.tables[name].iloc[row], table[name], atol=1e-3)
    assert group.maps["frequency"]["line"].get_fdata()[0, 0, 0] > 0.5


def test_group_maps_keep_to_common_centres_and_one_grid():
    first, second = search(VALUES), search(brain(1), centres=CENTRES[1:])
    with pytest.warns(UserWarning, match="118 of 120 centres lack some subject"):
        group = bp.group_maps([first, second], null="null")
    both = [s.log_bf("null")["line"].get_fdata() for s in (first, second)]
    assert_allclose(group.maps["mean"]["line"].get_fdata(), np.mean(both, axis=0))
    with pytest.raises(ValueError, match="grids differ"):
        bp.group_maps([first, search(brain(1, (6, 5, 3)))], null="null")
    with pytest.raises(ValueError, match="Run them alike"):
        bp.group_maps([first, search(VALUES, bp.Fixed("null", samples.PAIRS))], null="null")
