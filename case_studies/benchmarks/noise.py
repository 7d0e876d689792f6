"""What coupled noise costs: the default beside noise_model="constant", on the same data."""

import nibabel as nib
import numpy as np

import bayespcm as bp

from .common import components, finger, own_datasets, simulated, timed


def beside_white(what, job):
    job("auto"), job("constant")
    rounds = [[timed(lambda n=n: job(n))[0] for n in ("auto", "constant")] for _ in range(5)]
    coupled, white = np.median(rounds, axis=0)
    print(f"  {what}: {coupled:.2f} s beside {white:.2f} s, {coupled / white:.2f} times as long")


def evidence(what, arrays, matrices):
    models = [bp.Fixed(str(i), G) for i, G in enumerate(matrices)]
    models.append(bp.Component("all", dict(enumerate(matrices))))
    beside_white(what, lambda n: bp.evidence(own_datasets(arrays), models, noise_model=n))


def searchlight(rng, conditions, runs):
    matrices = components(rng, 2, conditions, conditions)
    Y, condition, run = simulated(rng, 0.1 * matrices.sum(axis=0), runs, 12**3)
    volumes = Y.T.reshape(12, 12, 12, -1), np.ones((12, 12, 12))
    images, mask = (nib.Nifti1Image(values, np.diag([2.0, 2, 2, 1])) for values in volumes)
    models = [bp.Fixed("null", np.eye(conditions)), bp.Fixed("first", matrices[0])]
    models.append(bp.Component("both", dict(enumerate(matrices))))
    options = {"condition": condition, "run": run, "mask": mask, "radius": 6, "score": "evidence"}
    beside_white(
        f"searchlight, {conditions} conditions in {runs} runs",
        lambda n: bp.searchlight(images, models, noise_model=n, **options),
    )


def main():
    rng, (arrays, *matrices) = np.random.default_rng(0), finger()
    evidence("evidence, finger data", arrays, matrices)
    matrices = components(rng, 3, 92, 10)
    evidence("evidence, 92 conditions", [simulated(rng, 0.05 * sum(matrices), 8, 160)], matrices)
    for conditions, runs in [(5, 8), (5, 4), (20, 8)]:
        searchlight(rng, conditions, runs)
