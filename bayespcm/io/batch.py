"""One analysis over many regions or simulations, in parallel and resumably."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bayespcm.io.saving import load, save
from bayespcm.support.checkpoints import Checkpoint
from bayespcm.support.files import FileName
from bayespcm.support.messages import check_count
from bayespcm.support.workers import run_tasks


def run_each(
    function: Callable,
    inputs: Mapping | Iterable,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
    checkpoint: FileName | None = None,
) -> dict:
    """Apply a function to each input. Results do not depend on the number of workers.

    Parameters
    ----------
    function : callable
        Takes one input, such as a region's datasets. With `seed`, it takes a generator as well.
    inputs : dict or sequence
        The inputs, such as each region's datasets by the region's name.
    seed : int, optional
        Gives each input its own stream of random numbers.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. Default: 1, or what joblib is configured to.
    checkpoint : path, optional
        A folder in which each result is kept with `io.save`. The same call resumes from it. It
        refuses if the inputs, the files that they name, or the function's code, variables and
        helpers have changed. It cannot see a file whose name the function puts together.

    Returns
    -------
    dict
        By the keys of `inputs`, or by position.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> regions = {"M1": data, "S1": bp.simulate(model, [0.1], **design, seed=1)}
    >>> fits = bp.run_each(lambda region: bp.fit(region, model), regions)
    """
    if not callable(function):
        raise TypeError(
            f"function is a {type(function).__name__}. Call run_each(function, inputs)."
        )
    named = dict(inputs) if isinstance(inputs, Mapping) else dict(enumerate(inputs))
    if seed is not None:
        check_count("seed", seed, least=0)
    streams = (
        [()] * len(named)
        if seed is None
        else [(g,) for g in np.random.default_rng(seed).spawn(len(named))]
    )
    calls = [(key, item, *extra) for (key, item), extra in zip(named.items(), streams, strict=True)]
    store = Checkpoint.open(checkpoint, {"function": function, "inputs": named, "seed": seed})
    files = [store.file(i, ".nc") for i in range(len(calls))] if store else []
    found = {i: load(file) for i, file in enumerate(files) if file.exists()}
    left = [i for i in range(len(calls)) if i not in found]
    results = run_tasks(partial(_call, function), [calls[i] for i in left], n_jobs, "Inputs")
    for i, result in zip(left, results, strict=True):
        found[i] = result
        if store:
            save(result, files[i], overwrite=True)
    return {key: found[i] for i, key in enumerate(named)}


def _call(function: Callable, call: tuple) -> Any:
    try:
        return function(*call[1:])
    except Exception as error:
        error.add_note(f"This happened for the input {call[0]!r}.")
        raise
