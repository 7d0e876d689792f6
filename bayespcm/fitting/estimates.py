"""A solution in the units of the data."""

from functools import cached_property

import numpy as np

from bayespcm.fitting.layout import Layout
from bayespcm.fitting.solve import Solution


class Estimates:
    """The parameters at a solution of a layout's usual problems.

    Arrays have the leading axes (n_variants, n_subjects).

    Attributes
    ----------
    signal, noise : array
        The values of the form, and of the noise block.
    scale : array
        The factor that takes the form's G to each subject's.
    """

    def __init__(self, layout: Layout, solution: Solution) -> None:
        self.layout, setting, values = layout, layout.setting, solution.values.copy()
        if layout.scaled:
            values[..., layout.scale] *= np.sqrt(setting.subjects.unit / setting.unit)[:, None]
            if layout.form.scalable:
                values = layout.with_typical_scale(values, solution.problem.members)
        values = values.reshape(len(layout.absent), len(setting.subjects), -1)
        self.signal, self.noise = values[..., layout.signal], values[..., layout.noise]
        self.scale = np.square(values[..., layout.scale]).prod(axis=-1)

    @cached_property
    def G(self) -> np.ndarray:
        """Each subject's G, with its scale."""
        return self.layout.form.G(self.signal) * self.scale[..., None, None]
