"""The model that leaves G unconstrained."""

from bayespcm.models.base import Model


class Free(Model):
    """G is any positive semidefinite matrix. Its fit is the noise ceiling.

    Only what the design identifies is estimated, and the rest of G is reported as 0. With fixed
    run effects that leaves the centred G.

    Parameters
    ----------
    name : str
        The model's label in results.
    """
