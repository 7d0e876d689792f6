"""A small simulated brain, with a signal in one corner."""

import nibabel as nib
import numpy as np

import bayespcm as bp
from tests import samples

AFFINE = np.array([[2.0, 0, 0, -5], [0, 2, 0, -4], [0, 0, 4, 8], [0, 0, 0, 1]])
SHAPE = (6, 5, 4)
DESIGN = {"condition": np.tile(np.arange(4), 6), "run": np.repeat(np.arange(6), 4)}
PARTS = {"line": samples.LINE, "pairs": samples.PAIRS}
MODELS = [bp.Fixed("null", np.eye(4)), bp.Fixed("line", samples.LINE), bp.Component("both", PARTS)]


def image(values, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(values, dtype=float), affine)


def brain(seed=0, shape=SHAPE):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(*shape, 24))
    patterns = rng.multivariate_normal(np.zeros(4), 2 * samples.LINE, (3, 3, 2), method="eigh")
    values[:3, :3, :2] += patterns[..., DESIGN["condition"]]
    return values


def within(centre, radius, shape=SHAPE, affine=AFFINE):
    gaps = (np.moveaxis(np.indices(shape), 0, -1) - centre) @ affine[:3, :3].T
    return np.linalg.norm(gaps, axis=-1) <= radius


def search(values, models=MODELS, function=None, **options):
    options = {"mask": image(np.ones(values.shape[:3])), "radius": 4.5, **DESIGN} | options
    return (function or bp.searchlight)(image(values), models, **options)
