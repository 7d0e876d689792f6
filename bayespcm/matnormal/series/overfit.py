"""What fitting latent time courses does to the estimate of the noise.

They are chosen to suit the residuals, so they remove more noise there than along the design. The
difference would pass for signal. Both functions take the eigenvalues of the whitened residuals'
sums of products, largest first, with one for each error contrast.
"""

import numpy as np
from scipy.optimize import brentq

# The 99% point of the Tracy-Widom law.
_CHANCE = 2.02


def above_noise(spectrum: np.ndarray, n_channels: int, most: int) -> int:
    """Count the components that are stronger than the strongest of white noise would be."""
    rows, channels = len(spectrum) - np.arange(most), n_channels - np.arange(most)
    level = spectrum[::-1].cumsum()[::-1][:most] / (rows * channels)
    reach = np.sqrt(rows) + np.sqrt(channels)
    limit = reach * (reach + _CHANCE * np.cbrt(rows**-0.5 + channels**-0.5)) * level
    return int(np.flatnonzero(spectrum[:most] > limit).max(initial=-1)) + 1


def excess(spectrum: np.ndarray, count: int) -> float:
    """Return by what share the noise of a new row exceeds that which the fit predicts.

    This is leave-one-out cross-validation, of a row that lies equally along all eigenvectors. The
    eigenvalues of the other rows are then the roots of ``Σ 1 / (λ − μ)``.
    """
    values, n = spectrum / spectrum.mean(), len(spectrum)
    others, captured = values[1 : count + 1].copy(), np.zeros(count)
    for j, gap in enumerate(values[:count] - values[1 : count + 1]):
        if gap > 1e-6 * values[j]:
            ends = values[j + 1] + 1e-7 * gap, values[j] - 1e-7 * gap
            others[j] = brentq(lambda mu: (1 / (values - mu)).sum(), *ends, xtol=1e-14)
            captured[j] = 1 / (others[j] * np.mean((values - others[j]) ** -2.0))
    level = (n - 1 - others.sum()) / (n - 1 - count)
    # The model itself expects a little more than the level, as the loadings are uncertain.
    left = 1 - captured @ (others / np.maximum(others - level, 1e-2 * level))
    return max(left / level - 1, 0.0)
