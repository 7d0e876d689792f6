"""Whole processes on the finger data, from their start, with empty and with filled caches."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from .common import timed

FILE = Path(os.environ["BAYESPCM_DATA"], "pcm", "data_recipe_finger7T.mat")
READ = """
import sys, bayespcm as bp
matrices = {i: bp.io.read_matrix(sys.argv[1], variable=f"Model({i}).G_cent") for i in (1, 2)}
given = bp.io.read_datasets(sys.argv[1]), bp.Component("both", matrices)
"""
WORKFLOW = """
import numpy as np
models = [bp.Fixed(str(i), G) for i, G in enumerate([np.eye(5), *matrices.values()])]
given = given[0], [*models, given[1], bp.Free("ceiling")]
bp.fit(*given), bp.fit(*given, pooling="group"), bp.crossvalidate(*given)
"""
OWN = """
import numpy as np, pymc as pm
with pm.Model() as model:
    share = pm.math.sigmoid(pm.Normal("level") + pm.Normal("slope") * np.linspace(-1, 1, 7))
    share, strength = share[:, None, None], pm.LogNormal("strength", -1, 1, shape=7)[:, None, None]
    G = strength * (share * matrices[1] + (1 - share) * matrices[2])
    bp.pymc_patterns("patterns", given[0], G, pm.LogNormal("noise", 0, 0.5, shape=7))
bp.sample_pymc(model)
"""
PEER = """
import sys, numpy as np, PcmPy as pcm, scipy.io
file = scipy.io.loadmat(sys.argv[1], simplify_cells=True)
labels = [{"cond_vec": c, "part_vec": r} for c, r in zip(file["condVec"], file["partVec"])]
data = [pcm.dataset.Dataset(Y, obs_descriptors=own) for Y, own in zip(file["Y"], labels)]
matrices = [model["G_cent"] for model in file["Model"][:2]]
models = [pcm.FixedModel(str(i), G) for i, G in enumerate([np.eye(5), *matrices])]
models += [pcm.ComponentModel("both", matrices), pcm.FreeModel("ceiling", 5)]
for route in pcm.fit_model_individ, pcm.fit_model_group, pcm.fit_model_group_crossval:
    route(data, models, fit_scale=True, verbose=False)
"""


def main():
    models = [f"--model=m{i}={FILE}:Model({i}).G_cent" for i in (1, 2)]
    compare = ["-m", "bayespcm", "compare", FILE, *models, "--overwrite"]
    peer = partial(
        subprocess.run, [sys.executable, "-c", PEER, FILE], check=True, capture_output=True
    )
    print(f"  PcmPy's script of the finger workflow: {min(timed(peer)[0] for _ in range(2)):.1f} s")
    jobs = {
        "finger workflow": ["-c", READ + WORKFLOW, FILE],
        "first posterior": ["-c", READ + "bp.sample(*given, pooling='group')", FILE],
        "first posterior of one's own model": ["-c", READ + OWN, FILE],
        "report without a posterior": [*compare, "--posterior=none"],
        "finished report": compare,
    }
    for name, arguments in jobs.items():
        with TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            caches["BAYESPCM_COMPILE"] = "auto"
            options = {"env": os.environ | caches, "cwd": folder, "capture_output": True}
            job = partial(subprocess.run, [sys.executable, *arguments], check=True, **options)
            cold, *warm = (timed(job)[0] for _ in range(3))
        print(f"  {name}: {cold:.1f} s with empty caches, {min(warm):.1f} s with filled ones")
