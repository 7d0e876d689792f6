import gc
import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import bayespcm as bp

# The suite is long enough to repay compiling. test_compiling.py runs the kernels as Python.
os.environ.setdefault("BAYESPCM_COMPILE", "always")
# Importing, compiling and building graphs make many objects that last, and little garbage.
gc.set_threshold(50_000, 20, 20)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """Find a file of public data. Without it users see a skip, and CI a failure."""

    def find(name):
        folder = os.environ.get("BAYESPCM_DATA")
        if not folder or not Path(folder, name).exists():
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"needs {name} in the folder that BAYESPCM_DATA names; see docs/development.md")
        return Path(folder, name)

    return find


@pytest.fixture(scope="session")
def reference():
    return lambda name: json.loads((Path(__file__).parent / f"reference/{name}.json").read_text())


@pytest.fixture(scope="session")
def finger_file(real_data):
    return real_data("pcm/data_recipe_finger7T.mat")


@pytest.fixture(scope="session")
def finger(finger_file):
    """The seven subjects of the finger study, and the five models of its recipe."""
    muscle, usage = (bp.io.read_matrix(finger_file, variable=f"Model({i}).G_cent") for i in (1, 2))
    return bp.io.read_datasets(finger_file), [
        bp.Fixed("null", np.eye(5)),
        bp.Fixed("muscle", muscle),
        bp.Fixed("usage", usage),
        bp.Component("muscle+usage", {"muscle": muscle, "usage": usage}),
        bp.Free("freechol"),
    ]


STACKS = ("pymc5", "pymc6", "floors")
# These rest on what differs between PyMC 5 and 6, or between ArviZ 0 and 1.
_ON_BOTH = re.compile(r"bayes/test_(graph|op|recording|sampling)\.py|test_saving|test_pymc_model")


def pytest_addoption(parser):
    parser.addoption("--stack", choices=STACKS, help="Run this stack's share of .ci/run.")


def pytest_collection_modifyitems(config, items):
    """Deal the tests out in turn, so that every stack meets every module."""
    if stack := config.getoption("stack"):
        items[:] = [
            item
            for k, item in enumerate(items)
            if STACKS[k % 3] == stack or (stack != "floors" and _ON_BOTH.search(item.nodeid))
        ]
