"""NUTS on each kind of model. By default a covering selection runs; BAYESPCM_SAMPLE_ALL=1 runs
every case with both poolings."""

import os

import numpy as np
import pytest

import bayespcm as bp
from tests import samples
from tests.catalogue import CASES

SELECTION = [
    ("feature, own and held", "group"),
    ("correlation", "individual"),
    ("nonlinear, NumPy", "group"),
    ("AR(1) noise", "individual"),
]
SLOW = ("nonlinear, NumPy", "AR(1) noise")
EVERYTHING = [(name, pooling) for name in CASES for pooling in ("individual", "group")]


@pytest.mark.filterwarnings("ignore:Model 'm' takes the shape of G from the data")
@pytest.mark.parametrize(
    ("name", "pooling"), EVERYTHING if os.environ.get("BAYESPCM_SAMPLE_ALL") else SELECTION
)
def test_posterior_surrounds_the_mode(name, pooling):
    case = CASES[name]
    data, options = samples.datasets(case.arrays()), {"pooling": pooling, **case.options}
    short = {"draws": 1000, "tune": 400} if name in SLOW else {}
    posterior = bp.sample(data, case.model, seed=1, target_accept=0.95, **short, **options)
    posterior = posterior["posterior"]
    mode = bp.fit(data, case.model, priors=bp.Priors(), temper=True, **options)
    for draws, expected in [("G", mode.G[case.model.name]), ("noise", mode.noise.iloc[:, 0])]:
        low, high = posterior[draws].quantile([0.05, 0.95], ("chain", "draw")).values
        assert np.all((low <= expected) & (expected <= high))
