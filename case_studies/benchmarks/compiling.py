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


def main():
    models = [f"--model=m{i}={FILE}:Model({i}).G_cent" for i in (1, 2)]
    jobs = {
        "first fit": ["-c", READ + "bp.fit(*given)", FILE],
        "first posterior": ["-c", READ + "bp.sample(*given, pooling='group')", FILE],
        "finished report": ["-m", "bayespcm", "compare", FILE, *models, "--overwrite"],
    }
    for name, arguments in jobs.items():
        with TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            options = {"env": os.environ | caches, "cwd": folder, "capture_output": True}
            job = partial(subprocess.run, [sys.executable, *arguments], check=True, **options)
            cold, *warm = (timed(job)[0] for _ in range(3))
        print(f"  {name}: {cold:.1f} s with empty caches, {min(warm):.1f} s with filled ones")
