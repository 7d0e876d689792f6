"""The likelihood of a correlation model along r."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespcm.data.study import Data
from bayespcm.fitting.batches import form_of
from bayespcm.fitting.fit import fit
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.subjects import Subjects
from bayespcm.models.base import picked_for
from bayespcm.models.correlation import Correlation


def profile_correlation(
    data: Data,
    model: Correlation,
    *,
    r: ArrayLike | None = None,
    pooling: str = "individual",
    run_effect: str = "fixed",
    noise_model: str = "auto",
    temper: bool = False,
) -> pd.DataFrame:
    """Return the maximum log-likelihood with r held at each of a range of values.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    model : Correlation
        The model whose r is varied. Its other parameters are fitted anew at each value.
    r : sequence of float, optional
        The correlations to try. Default: from -1 to 1 in steps of 0.05.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.

    Returns
    -------
    DataFrame
        Subject by r. `compare` takes it as it is.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> model = bp.Correlation("hands", sets=([0, 1, 2], [3, 4, 5]), common=False)
    >>> design = {"condition": np.tile(range(6), 8), "run": np.repeat(range(8), 6)}
    >>> data = bp.simulate(model, {"variance_1": 1, "variance_2": 0.5, "r": 0.6}, **design, seed=0)
    >>> profile = bp.profile_correlation(data, model, r=[0, 0.3, 0.6, 0.9])
    >>> (profile - profile.max(axis=None)).round(1)
    r           0.0   0.3  0.6   0.9
    subject
    subject_1 -42.9 -14.7  0.0 -22.5
    """
    if not isinstance(model, Correlation):
        raise TypeError(f"{model!r} has no correlation to vary. Pass a Correlation model.")
    grid = np.linspace(-1, 1, 41).round(2) if r is None else np.ravel(r).astype(float)
    study = picked_for(data, [model])
    sets = model._sets_in(study)

    def with_r(name: str, value: float | None) -> Correlation:
        return Correlation(
            name,
            sets=sets,
            within=model.within,
            r=value,
            common=model.common,
            per_subject=[label for label in model.per_subject if label != "r"],
            hold={label: held for label, held in model.hold.items() if label != "r"},
        )

    # This refuses a design that cannot give r, whose profile would mean nothing.
    subjects = Subjects.of(study, run_effect, noise_model)
    form_of(with_r(model.name, None), Setting(subjects, pooling == "group", None))
    models = [with_r(f"{model.name}, r = {value}", value) for value in grid.tolist()]
    result = fit(
        study,
        models,
        pooling=pooling,
        run_effect=run_effect,
        noise_model=noise_model,
        temper=temper,
    )
    return result.loglik.set_axis(pd.Index(grid, name="r"), axis=1)
