"""The options of the likelihood: on every result, and in the manual's table of defaults."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import bayespcm as bp
from bayespcm.likelihood.options import Likelihood, likelihood_of
from tests import samples
from tests.catalogue import BOTH

DATA = samples.datasets([samples.arrays(s) for s in range(3)])
FAMILY, OPTIONS = bp.Family(BOTH), {"run_effect": "none", "noise_model": "per_run", "temper": True}


def results():
    model, scores = FAMILY[-1], bp.evidence(DATA, FAMILY, method="laplace", **OPTIONS)
    prior = bp.sample_prior(DATA, model, draws=20, seed=0, **OPTIONS)
    yield from (scores, FAMILY.inclusion(scores), bp.random_effects(scores))
    yield from (bp.compare(scores, null="null"), bp.group_test(scores, null="null"))
    yield from (
        call(DATA, model, **OPTIONS) for call in (bp.fit, bp.crossvalidate, bp.laplace_intervals)
    )
    yield bp.prior_sensitivity(DATA, FAMILY, null="null", method="laplace", **OPTIONS)
    yield (profile := bp.profile_correlation(DATA, bp.Correlation("r", 2), r=[0, 1], **OPTIONS))
    yield from (bp.compare(profile, null=0), bp.summarize(prior))
    yield bp.predictive_check(DATA, prior, draws=5)


def test_every_result_records_and_shows_them_also_once_saved(tmp_path):
    bp.io.save(dict(enumerate(found := list(results()))), tmp_path / "all.nc")
    for result in (*found, *bp.io.load(tmp_path / "all.nc").values()):
        assert likelihood_of(result) == Likelihood(**OPTIONS)
        assert "Likelihood: run effect none, per_run noise, tempered" in repr(result)


def test_the_noise_model_on_record_is_the_one_that_was_used():
    assert bp.evidence(DATA, FAMILY[-1], method="ml").likelihood == Likelihood(
        "fixed", "coupled", True
    )
    assert bp.estimate_patterns(DATA, FAMILY[-1]).likelihood == Likelihood()
    one_run = bp.Dataset(DATA[0].Y, condition=np.arange(len(DATA[0].Y)) % 4, effective_channels=9)
    with pytest.warns(UserWarning, match="cannot show how the noise couples"):
        assert bp.fit(one_run, FAMILY[-1], temper=True).likelihood.noise_model == "constant"


def test_the_manuals_table_has_every_functions_defaults():
    page = (Path(__file__).parents[1] / "docs/data.md").read_text("utf-8")
    table = page[page.index("| Functions | `temper`") :].split("\n\n")[0].splitlines()[2:]
    stated = {}
    for names, *cells in (row.strip("|").split("|")[:3] for row in table):
        defaults = [(re.findall(r'^ `"?(\w+)', cell) or [None])[0] for cell in cells]
        stated |= dict.fromkeys(re.findall(r"`([\w.]+)`", names), defaults)
    found = {}
    for prefix, package in {"": bp, "rsa.": bp.rsa, "matnormal.": bp.matnormal}.items():
        for name in (prefix + name for name in package.__all__ if name.islower() or "_G" in name):
            own = inspect.signature(attrgetter(name)(bp)).parameters
            if "run_effect" in own:
                assert own["run_effect"].default == "fixed"
                found[name] = [
                    str(own[k].default) if k in own else None for k in ("temper", "noise_model")
                ]
    assert stated == found
