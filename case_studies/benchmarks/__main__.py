"""Run all benchmarks, or those named: ``python -m case_studies.benchmarks finger scaling``."""

import os
import sys
from importlib import import_module

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before threads can be limited)
from threadpoolctl import threadpool_limits

BENCHMARKS = [
    "finger",
    "conditions",
    "family",
    "features",
    "stimuli",
    "free",
    "subjects",
    "population",
    "timecourse",
    "scaling",
    "growth",
    "noise",
    "evidence",
    "compiling",
    "sampling",
    "trials",
    "reading",
    "searchlight",
    "maps",
    "rsa",
    "matnormal",
]

# Warm timings are of compiled code, whatever the caches hold.
os.environ.setdefault("BAYESPCM_COMPILE", "always")

for name in (sys.argv[1:] or BENCHMARKS) if __name__ == "__main__" else ():
    if name not in BENCHMARKS:
        sys.exit(f"Unknown benchmark {name!r}. Choose from {', '.join(BENCHMARKS)}.")
    module = import_module(f"{__package__}.{name}")
    print(f"\n{name}: {module.__doc__}", flush=True)
    with threadpool_limits(1):
        module.main()
