"""The first fit and the first posterior in a new process, with empty and with filled caches."""

import os
import subprocess
import sys
from tempfile import TemporaryDirectory

SCRIPT = """
import bayespcm as bp
from case_studies.benchmarks.common import finger, own_datasets, timed
arrays, muscle, usage = finger()
data, both = own_datasets(arrays), bp.Component("both", {"muscle": muscle, "usage": usage})
fit = timed(lambda: bp.fit(data, both))[0]
first, second = (timed(lambda: bp.sample(data, both, pooling="group"))[0] for _ in range(2))
print(f"first fit {fit:.1f} s, first posterior {first:.1f} s, next posterior {second:.1f} s")
"""


def main():
    with TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for state in ("empty", "filled"):
            command = [sys.executable, "-W", "ignore", "-c", SCRIPT]
            output = subprocess.check_output(command, env=os.environ | caches, text=True)
            print(f"  {state} caches: {output.strip()}")
