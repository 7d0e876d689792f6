"""MN-RSA beside BrainIAK's, then its time and memory as the voxels grow tenfold."""

import os
import tracemalloc
from importlib.util import find_spec

import numpy as np
from scipy.signal import lfilter

from bayespcm import matnormal

from .common import check_close, race, timed

SCANS, CONDITIONS, RHO = 300, 8, 0.5
VOXELS = 5000, 10_000, 20_000, 50_000
# Two blocks of four similar conditions.
CORRELATION = 0.6 * np.kron(np.eye(2), np.ones((4, 4))) + 0.4 * np.eye(CONDITIONS)


def simulated(voxels, seed=0):
    """Return a correlated design, and data with AR(1) noise, uneven voxels and one nuisance."""
    rng = np.random.default_rng(seed)

    def smooth(columns, rho):
        series = lfilter(
            [np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(SCANS + 50, columns)), 0
        )
        return series[50:]

    design = smooth(CONDITIONS, 0.7)
    design += 0.5 * np.roll(design, 1, axis=1)
    patterns = 0.5 * np.linalg.cholesky(CORRELATION) @ rng.normal(size=(CONDITIONS, voxels))
    Y = design @ patterns + smooth(voxels, RHO) + smooth(1, 0.9) @ rng.normal(size=(1, voxels))
    return design, Y * np.sqrt(rng.uniform(0.5, 1.5, voxels))


def ours(design, Y):
    model = matnormal.RSA(n_latent=1, run_effect="none").fit(design, Y)
    return model.correlation_.to_numpy()


def theirs(design, Y):
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import tensorflow as tf
    from brainiak.matnormal.covs import CovAR1, CovDiagonal
    from brainiak.matnormal.mnrsa import MNRSA

    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)
    tf.random.set_seed(0)
    model = MNRSA(CovAR1(size=SCANS), CovDiagonal(size=Y.shape[1]), n_nureg=1)
    model.fit(Y, design)
    return np.asarray(model.C_)


def error(correlation, truth=CORRELATION):
    """Compare correlations, since BrainIAK leaves the scale of the covariance undetermined."""
    return np.sqrt(np.mean((correlation - truth)[np.triu_indices(CONDITIONS, 1)] ** 2))


def beside_the_peer():
    design, Y = simulated(500)
    peer, own = race(lambda: theirs(design, Y), lambda: ours(design, Y), rounds=1, name="BrainIAK")
    print(f"  RMS error of the correlations: BrainIAK {error(peer):.4f}, bayespcm {error(own):.4f}")
    check_close("RMS gap between the two", error(own, peer), 0.05)
    check_close("our error over theirs", error(own) / error(peer), 1.1)


def scaling():
    ours(*simulated(500))
    for voxels in VOXELS:
        design, Y = simulated(voxels)
        times, found = zip(
            *[timed(lambda d=design, Y=Y: ours(d, Y)) for _ in range(3)], strict=True
        )
        tracemalloc.start()
        ours(design, Y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"  {voxels} voxels: {np.median(times):.2f} s, {peak / 1e6:.0f} MB "
            f"({peak / Y.nbytes:.1f} times the data), error {error(found[0]):.4f}"
        )


def main():
    if find_spec("brainiak"):
        beside_the_peer()
    else:
        print("  BrainIAK is not installed, so there is no race. It runs on Python 3.11.")
    scaling()
