"""Decoding of classes and continuous variables, leaving one run out."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.labels import as_index, usable_channels
from bayespcm.item.decoder import Decoder, DecoderOptions, Training, TrialBlock, check_trials
from bayespcm.item.encoding import Targets, targets_of
from bayespcm.item.events import CONDITION
from bayespcm.item.trials import AnyRuns, Runs
from bayespcm.support.display import Headlined, Summary, Table
from bayespcm.support.messages import check_count, check_draws, listed, recorded_seed
from bayespcm.support.workers import one_blas_thread, run_tasks


class Folds(NamedTuple):
    """The trials that take part, with their runs and targets."""

    rows: np.ndarray  # among all trials
    codes: np.ndarray  # the run of each, counted among `names`
    names: tuple
    blocks: list[TrialBlock]
    targets: Targets
    options: DecoderOptions

    @classmethod
    def of(cls, runs: Runs, targets: Targets, options: DecoderOptions) -> "Folds":
        """Leave out runs with nothing to score, and check that the others can be decoded."""
        useful = np.unique(runs.codes[targets.scored])
        # The authors keep the other trials, with targets of 0. Otherwise they are marginalised.
        taking_part = np.isin(runs.codes, useful) if options.method == "item" else targets.scored
        if len(useful) < 2:
            raise ValueError(
                "Decoding needs two or more runs that hold the target, since each is left out in "
                "turn. Pass a list with the estimates of every run."
            )
        check_trials(int(taking_part.sum()))
        blocks, correlated = [], options.uses_U and runs.each[0].method != "lss"
        for code in useful:
            own = taking_part[runs.codes == code]
            U = runs.each[code].U[np.ix_(own, own)] if correlated else np.eye(own.sum())
            blocks.append(TrialBlock(U))
        rows, names = np.flatnonzero(taking_part), tuple(runs.names[code] for code in useful)
        codes = np.searchsorted(useful, runs.codes[rows])
        folds = cls(rows, codes, names, blocks, targets.take(rows), options)
        folds._check()
        return folds

    @property
    def chance(self) -> float:
        """The accuracy of always naming the commonest class, or a correlation of 0."""
        values, scored, _, classes = self.targets
        return float(values[scored].mean(axis=0).max()) if classes else 0.0

    def trainings(self) -> list[Training]:
        """Return the training set of each fold."""
        return [
            Training(
                self.blocks[:j] + self.blocks[j + 1 :],
                self.targets.take(self.codes != j),
                self.options,
            )
            for j in range(len(self.blocks))
        ]

    def predict(
        self, patterns: np.ndarray, trainings: list[Training]
    ) -> tuple[np.ndarray, list[Decoder]]:
        """Return the held-out outputs of all trials that take part, and each fold's decoder.

        The patterns may be a stack of sets of channels; see `Training.fit`.
        """
        X = patterns[..., self.rows, :]
        decoders = [
            training.fit(X[..., self.codes != j, :]) for j, training in enumerate(trainings)
        ]
        outputs = [
            d.predict(X[..., self.codes == j, :], self.blocks[j]) for j, d in enumerate(decoders)
        ]
        return np.concatenate(outputs, axis=-2), decoders

    def run_scores(self, outputs: np.ndarray) -> np.ndarray:
        """Return each run's accuracy, or its correlation for each variable: (n_runs, n_scores)."""
        truth = self.targets.values
        scores: list = []
        for j in range(len(self.blocks)):
            rows = (self.codes == j) & self.targets.scored
            if self.targets.classes:
                scores.append([(outputs[rows].argmax(axis=1) == truth[rows].argmax(axis=1)).mean()])
            else:
                scores.append(_correlations(outputs[rows], truth[rows]))
        return np.array(scores)

    def score(self, outputs: np.ndarray) -> float:
        """Return the accuracy over all trials, or the mean correlation over runs and variables."""
        scores = self.run_scores(outputs)
        if self.targets.classes:
            return float(
                np.average(scores[:, 0], weights=np.bincount(self.codes[self.targets.scored]))
            )
        return float(scores[np.isfinite(scores)].mean())

    def shuffled(self, rng: np.random.Generator) -> "Folds":
        """Permute the targets among the scored trials of each run."""
        order = np.arange(len(self.codes))
        for j in range(len(self.blocks)):
            own = np.flatnonzero((self.codes == j) & self.targets.scored)
            order[own] = rng.permutation(own)
        return self._replace(targets=self.targets.take(order))

    def _check(self) -> None:
        values, labels = self.targets.values, np.array(self.targets.labels, dtype=object)
        each = [values[(self.codes == j) & self.targets.scored] for j in range(len(self.blocks))]
        if min(self.targets.scored.sum() - len(rows) for rows in each) < 4:
            raise ValueError("Some fold has fewer than four trials to train on. Add runs.")
        if self.targets.classes:
            rare = sum(rows.any(axis=0) for rows in each) < 2
            cause = "occurs in one run only, so is never in training and test at once"
        else:
            rare = sum(np.ptp(rows, axis=0) > 0 for rows in each) < 1
            cause = "is constant within every run, where correlations are taken"
        if np.any(rare):
            raise ValueError(f"{listed(labels[rare])} {cause}. Leave it out of the targets.")


def _correlations(predicted: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Correlate columns. A constant truth gives NaN, and a constant prediction 0."""
    varies = np.ptp(truth, axis=0) > 0
    a, b = predicted - predicted.mean(axis=0), truth - truth.mean(axis=0)
    size = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
    return np.where(varies, (a * b).sum(axis=0) / np.where(size > 0, size, 1), np.nan)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decoding(Headlined):
    """Held-out predictions. Tables with a row per trial are indexed by run and trial.

    Attributes
    ----------
    score : float
        The part of trials classified correctly, or the correlation of truth and reconstruction,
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
