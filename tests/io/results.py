"""One small result of every kind. ``python -m tests.io.results FILE`` saves them."""

import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import xarray as xr

import bayespcm as bp
from bayespcm.graph.draws import from_groups, group
from tests.brain.volumes import brain, search
from tests.item.runs import recorded, study


def subjects():
    rng, labels = np.random.default_rng(0), ["a/b", "=1", "ü"] * 4
    signal = [np.tile(rng.normal(size=(3, P)), (4, 1)) for P in (5, 6)]
    return [
        bp.Dataset(
            U + rng.normal(size=U.shape), condition=labels, run=np.arange(12) // 3, name=name
        )
        for U, name in zip(signal, ("s/1", 2), strict=True)
    ]


def everything():
    data = subjects()
    first = pd.DataFrame(np.diag([1.0, 0, 0]), data[0].conditions, data[0].conditions)
    family = bp.Family({"x": np.eye(3), 1: first})
    evidence = bp.evidence(
        data, family, method="laplace", priors=bp.Priors(scale_sigma=0.5), seed=3
    )
    prior = bp.sample_prior(data, family[-1], draws=4, seed=1)
    runs, maps = (
        study(repeats=(2, 2), channels=3),
        [search(brain(s), centres=[(0, 0, 0)]) for s in (0, 1)],
    )
    design = {"condition": data[0].conditions * 4, "run": np.arange(12) // 3}
    people = bp.simulate(family[1], n_subjects=6, seed=0, **design)
    rdms = bp.rsa.distances(data)
    square = (
        np.array([[0.0, 0, 0], [2, 0, 0], [0, 2, 0], [2, 2, 0]]),
        np.array([[0, 1, 2], [1, 3, 2]]),
    )
    vertices = bp.Dataset(
        data[0].Y[:, :4], condition=data[0].conditions * 4, run=np.arange(12) // 3
    )
    discs = bp.searchlight(
        vertices, [bp.Fixed("line", np.eye(3)), family[0]], surface=square, radius=2.5
    )
    similarities = bp.rsa.crossvalidate(rdms, family[2], bootstraps=0)
    return {
        "data": data,
        "fit": bp.fit(data, [family[1], bp.Free("free")], pooling="group"),
        "evidence": evidence,
        "crossvalidation": bp.crossvalidate(data, family[1], over="runs"),
        "comparison": bp.compare(evidence, null="null"),
        "inclusion": family.inclusion(evidence),
        "population": bp.population(people, family[1], predictors={"age": range(6)}),
        "plan": bp.plan(people, family[1], n_people=5),
        "regions": bp.compare_regions(
            {"a": people, 2: [d.select(channels=range(50)) for d in people]}, family[1]
        ),
        "trial effects": bp.trial_effects(people, family[1], [np.sin(range(12))] * 6),
        "time course": bp.timecourse(
            [bp.Epochs(d.Y.reshape(12, -1, 2), times=[0, 0.1], **design) for d in people], family[1]
        ),
        "random effects": bp.random_effects(evidence),
        "patterns": bp.estimate_patterns(data, family[1]),
        "draws": from_groups({"posterior": group(prior, "prior")}),
        "check": bp.predictive_check(data, prior, draws=2, seed=1),
        "design": bp.item.trial_design(runs[0].events, n_scans=25, tr=2),
        "trials": runs[0],
        "response": bp.item.fit_response(*recorded(runs=1), tr=2, per_channel=True),
        "confounds": bp.item.fit_confounds(*recorded(runs=2, shared=0.2), tr=2),
        "decoding": bp.item.decode(runs, permutations=2),
        "contrast": bp.item.contrast(runs, {"a": 1}),
        "variances": bp.item.fit_variances(runs),
        "distances": rdms[0],
        "moments": bp.rsa.distance_moments(np.eye(3), n_runs=2),
        "rsa fit": bp.rsa.fit(rdms, family[-1]),
        "similarities": similarities,
        "rsa comparison": bp.rsa.compare(similarities),
        "rsa evaluation": bp.rsa.evaluate(rdms, family[2], over="subjects"),
        "series fit": bp.matnormal.fit(data, family[1]),
        "series evidence": bp.matnormal.evidence(data, family[1], method="laplace"),
        "connectivity": bp.matnormal.isfc([each.Y[:, :2] for each in data]),
        "searchlight": maps[0],
        "discs": discs,
        "cortex": discs.cortex,
        "group maps": bp.group_maps(maps, null="null"),
    }


def assert_same(found, expected):
    if type(expected).__name__ in ("InferenceData", "DataTree"):
        names = expected.children if isinstance(expected, xr.DataTree) else expected.groups()
        found, expected = ({n: group(each, n) for n in names} for each in (found, expected))
    if isinstance(expected, xr.DataArray | xr.Dataset):
        xr.testing.assert_identical(found, expected)
    elif isinstance(expected, Mapping):
        assert_same(list(found.items()), list(expected.items()))
    elif is_dataclass(expected):
        assert type(found) is type(expected)
        for name in {field.name for field in fields(expected)} - {"_derived"}:
            assert_same(getattr(found, name), getattr(expected, name))
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, list | tuple):
        assert isinstance(found, list) == isinstance(expected, list)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


if __name__ == "__main__":
    bp.io.save(everything(), sys.argv[1])
