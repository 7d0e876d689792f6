"""A solution in the units of the data."""

from functools import cached_property
from itertools import compress

import numpy as np
import xarray as xr

from bayespcm.data.labels import Labels, as_index
from bayespcm.fitting.layout import Layout


class Estimates:
    """Values of a layout's usual problems, repeated for any number of variants or draws.

    Arrays have the leading axes (n_repeats, n_subjects).

    Attributes
    ----------
    signal, noise : array
        The values of the form, and of the noise block.
    scale : array
        The factor that takes the form's G to each subject's.
    """

    def __init__(self, layout: Layout, values: np.ndarray) -> None:
        self.layout, setting, values = layout, layout.setting, values.copy()
        if layout.scaled:
            values[..., layout.scale] *= np.sqrt(setting.subjects.unit / setting.unit)[:, None]
            # Under a prior the log scales sum to 0 already.
            if layout.form.scalable and setting.priors is None:
                members = np.tile(layout.members, (len(values), 1))
                values = layout.with_typical_scale(values, members)
        values = values.reshape(-1, len(setting.subjects), len(layout.links))
        self.signal, self.noise = values[..., layout.signal], values[..., layout.noise]
        self.scale = np.square(values[..., layout.scale]).prod(axis=-1)

    @cached_property
    def G(self) -> np.ndarray:
        """Each subject's G, with its scale."""
        return self.layout.form.G(self.signal) * self.scale[..., None, None]

    def variables(self) -> xr.Dataset:
        """Return the parameters as posteriors name them, with a first dim ``draw``."""
        form, setting = self.layout.form, self.layout.setting
        own = self.layout.noise_block.variables(np.square(self.noise), self.noise)
        own = ({"scale": (self.scale,)} if self.layout.scaled else {}) | own
        subjects, found = {"subject": setting.subjects.study.index}, xr.Dataset()
        for name, (values, *dims) in (form.variables(self.signal) | own).items():
            coords = subjects | {dim: as_index(labels, dim) for dim, labels in dims}
            array = xr.DataArray(values, coords, ("draw", *coords))
            shared = name not in own and setting.pooled and not form.private.any()
            found[name] = array.isel(subject=0, drop=True) if shared else array
        return found


def params_of_variants(layout: Layout, labels: Labels, params: np.ndarray) -> list[tuple]:
    """Return each variant's (n_subjects, n_params) array and labels, without what it lacks."""
    kept = ~layout.absent if layout.absent.any() else np.ones((len(params), len(labels)), bool)
    return [(each[:, k], tuple(compress(labels, k))) for each, k in zip(params, kept, strict=True)]
