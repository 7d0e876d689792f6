"""Decoding of classes and continuous variables, leaving one run out."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.labels import as_index
from bayespcm.data.selection import usable_channels
from bayespcm.display import Headlined, Summary, Table
from bayespcm.item.decoder import DecoderOptions
from bayespcm.item.events import CONDITION
from bayespcm.item.folds import Folds
from bayespcm.item.targets import targets_of
from bayespcm.item.trials import AnyRuns, Runs
from bayespcm.limits import check_draws
from bayespcm.messages import check_count, recorded_seed
from bayespcm.parallel import run_tasks
from bayespcm.threads import one_blas_thread


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decoding(Headlined):
    """Held-out predictions. Tables with a row per trial are indexed by run and trial.

    Attributes
    ----------
    score : float
        The share of trials classified correctly, or the correlation of truth and reconstruction,
        taken within runs and averaged over runs and variables.
    metric : {"accuracy", "correlation"}
        What `score` is.
    predictions, truth : Series or DataFrame
        The class of each scored trial, or a column per variable.
    probabilities : DataFrame or None
        Trial by class, from the posterior decoder.
    outputs : DataFrame
        Trial by class or variable: what the decoder returned.
    confusion : DataFrame or None
        Counts, with true classes in rows and predicted ones in columns.
    run_scores : DataFrame
        The score in each held-out run.
    chance : float
        The score of always naming the commonest class; 0 for a correlation.
    null_scores : (permutations,) array
        The scores with shuffled targets.
    p_value : float
        The p of the permutation test, or NaN without one.
    folds : DataFrame
        Per held-out run, the ``alpha`` and the ``trial_share``, σ_γ² / (σ_γ² + σ_t²), in use.
    channels : (n_runs, n_selected) int array
        The channels that each fold used.
    settings : dict
        The options of the call.
    """

    score: float
    metric: str
    predictions: pd.Series | pd.DataFrame
    truth: pd.Series | pd.DataFrame
    probabilities: pd.DataFrame | None
    outputs: pd.DataFrame
    confusion: pd.DataFrame | None
    run_scores: pd.DataFrame
    chance: float
    null_scores: np.ndarray
    p_value: float
    folds: pd.DataFrame
    channels: np.ndarray
    settings: dict

    def _summary(self) -> Summary:
        count = len(self.null_scores)
        test = f"; p = {self.p_value:.3g} from {count} permutations" if count else ""
        return [
            f"Decoding ({self.settings['method']}): {self.metric} {self.score:.3f} over "
            f"{len(self.truth)} trials in {len(self.folds)} runs; chance {self.chance:.3f}{test}",
            Table(self.run_scores, ".3f", max_cols=10),
        ]


@one_blas_thread()
def decode(
    runs: AnyRuns,
    *,
    target: Any = CONDITION,
    task: str = "auto",
    classes: Any = None,
    contrast: Any = None,
    method: str = "posterior",
    alpha: float | str = "auto",
    n_channels: int | None = None,
    trial_variance: str = "reml",
    permutations: int = 0,
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
) -> Decoding:
    """Predict each run's trials from a decoder that was trained on the other runs.

    The trial variance, the choice of channels and the penalty all come from the training runs. The
    published procedure is ``method="item", alpha=0``, with ``trial_variance="reml"`` in its
    simulation and "none" on real data. LS-S estimates are always taken as independent.

    Parameters
    ----------
    runs : sequence of Trials
        One subject's trial estimates, a `Trials` per run.
    target : str or list of str
        The column of the events to decode. Trials in which it is n/a are not scored.
    task : {"auto", "classify", "reconstruct"}
        "auto" reconstructs several columns, or a numeric one with more than two values that is
        not the condition. It classifies any other.
    classes : list or dict, optional
        The labels to tell apart, or a list of labels for each class.
    contrast : DataFrame or dict, optional
        The matrix C, with a row per label or target column and a column per output. One column of
        +1 and -1 makes two classes.
    method : {"posterior", "item", "independent", "iem"}
        "posterior" gives each trial's posterior, allowing for the correlation between the estimates
        of trials. "item" is the inverse transformed encoding model, and "independent" the same with
        trials taken as uncorrelated. "iem" is the inverted encoding model.
    alpha : "auto" or float
        The ridge penalty, relative to the mean variance along a direction of the standardised
        patterns. "auto" chooses it by leaving out training runs.
    n_channels : int, optional
        Keep this many channels, by crossvalidated log model evidence.
    trial_variance : {"reml", "none"}
        "reml" allows for responses that vary from trial to trial; "none" for scan noise only.
    permutations : int
        How often to repeat everything with the targets shuffled within runs.
    seed : int or Generator, optional
        Makes the random numbers repeatable.
    n_jobs : int, optional
        The number of workers for the permutations, or -1 for all cores.

    Returns
    -------
    Decoding
        With ``.score``, ``.chance``, ``.predictions`` and, after permutations, ``.p_value``.

    References
    ----------
    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> signal = np.tile(rng.normal(0, 0.3, size=(2, 20)), (8, 1))  # 16 trials by 20 voxels
    >>> runs = [bp.item.Trials(rng.normal(signal), np.eye(16), events) for _ in range(4)]
    >>> bp.item.decode(runs)
    <Decoding (posterior): accuracy 0.672 over 64 trials in 4 runs; chance 0.500>
    """
    options, joined = DecoderOptions(method, alpha, n_channels, trial_variance), Runs(runs)
    check_count("permutations", permutations, least=0)
    check_draws("permutations", permutations)
    folds = Folds.of(joined, targets_of(joined, target, task, classes, contrast), options)
    usable = usable_channels(joined.patterns, joined.codes, "Decoding")
    patterns = joined.patterns[:, usable]
    outputs, decoders = folds.predict(patterns, folds.trainings())
    streams = np.random.default_rng(seed).spawn(permutations)
    shuffled = partial(_shuffled_score, folds, patterns)
    null = np.array(list(run_tasks(shuffled, streams, n_jobs, "Permutations")), dtype=float)
    score, names = folds.score(outputs), as_index(folds.names, "run")
    columns = ["accuracy"] if folds.targets.classes else as_index(folds.targets.labels, "variable")
    return Decoding(
        score=score,
        **_tables(folds, outputs, joined.index[folds.rows]),
        run_scores=pd.DataFrame(folds.run_scores(outputs), names, columns),
        chance=folds.chance,
        null_scores=null,
        p_value=(1 + (null >= score - 1e-12).sum()) / (1 + len(null)) if len(null) else np.nan,
        folds=pd.DataFrame([(d.alpha, d.share) for d in decoders], names, ["alpha", "trial_share"]),
        channels=usable[np.array([decoder.channels for decoder in decoders])],
        settings=asdict(options)
        | {"target": target, "estimates": joined.each[0].method, "seed": recorded_seed(seed)},
    )


def _shuffled_score(folds: Folds, patterns: np.ndarray, rng: np.random.Generator) -> float:
    folds = folds.shuffled(rng)
    return folds.score(folds.predict(patterns, folds.trainings())[0])


def _tables(folds: Folds, outputs: np.ndarray, index: pd.Index) -> dict[str, Any]:
    values, scored, labels, classes = folds.targets
    columns = as_index(labels, "class" if classes else "variable")
    found, truth = (pd.DataFrame(a[scored], index[scored], columns) for a in (outputs, values))
    tables = {"outputs": found, "probabilities": None, "confusion": None}
    if not classes:
        return tables | {
            "metric": "correlation",
            "predictions": found,
            "truth": truth,
        }
    counts = values[scored].T @ np.eye(len(labels))[outputs[scored].argmax(axis=1)]
    return tables | {
        "metric": "accuracy",
        "predictions": found.idxmax(axis=1).rename("predicted"),
        "truth": truth.idxmax(axis=1).rename("true"),
        "probabilities": found if folds.options.method == "posterior" else None,
        "confusion": pd.DataFrame(
            counts.astype(int), columns.rename("true"), columns.rename("predicted")
        ),
    }
