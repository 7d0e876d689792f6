import atexit
import gc
import json
import os
import re
import shutil
import tempfile
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import bayespcm as bp

# Libraries choose their cache folders when they are first imported, so this comes before them all.
os.environ["HOME"] = os.environ["USERPROFILE"] = tempfile.mkdtemp(prefix="bayespcm-home-")
atexit.register(shutil.rmtree, os.environ["HOME"], ignore_errors=True)
for variable in [name for name in os.environ if re.fullmatch(r"XDG_\w+_HOME|MPLCONFIGDIR", name)]:
    del os.environ[variable]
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


def find_data(name):
    """Find a file of public data. Without it a test is skipped, unless CI was given the data."""
    folder = os.environ.get("BAYESPCM_DATA")
    if not folder or not Path(folder, name).exists():
        stop = pytest.fail if folder and os.environ.get("CI") else pytest.skip
        stop(f"needs {name} in the folder that BAYESPCM_DATA names; see docs/development.md")
    return Path(folder, name)


@pytest.fixture(scope="session")
def real_data():
    return find_data


def pytest_runtest_setup(item):
    for mark in item.iter_markers("data"):
        find_data(*mark.args)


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
# A test file may touch PyMC, PyTensor or ArviZ if it names any of these. The catalogue has a model
# in PyTensor, the commands sample, and the manual and the case studies do all of that.
_TOUCHES = re.compile(
    r"pymc|pytensor|arviz|bayespcm\.graph|sample\w*\(|summarize|\.posterior\b|catalogue"
    r"|invoke|tests\.io(\.| import )results|docs/|case_studies|doctest",
    re.IGNORECASE,
)


def pytest_addoption(parser):
    parser.addoption("--stack", choices=STACKS, help="Run this stack's share of .ci/run.")


def pytest_collection_modifyitems(config, items):
    if stack := config.getoption("stack"):
        items[:] = [item for item in items if stack in stacks_of(item)]


def stacks_of(item):
    """Deal a test by its name, so that adding one moves no other."""
    number = zlib.crc32(item.nodeid.encode())
    # The stack of PyMC 5 has no data, like a fresh clone. It shows that these tests then skip.
    needs_data = "real_data" in item.fixturenames or item.get_closest_marker("data")
    if _touches(item.path):
        return {
            "pymc6",
            *(("floors", "pymc5") if needs_data else [("floors", "pymc5")[number % 2]]),
        }
    return {"pymc5", STACKS[1 + number % 2]} if needs_data else {STACKS[number % 3]}


@cache
def _touches(path):
    return bool(_TOUCHES.search(path.read_text("utf-8")))
