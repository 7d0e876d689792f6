"""Leave-one-run-out decoding of any set of channels, and its scores."""

from typing import NamedTuple

import numpy as np

from bayespcm.item.decoder import Decoder, DecoderOptions, Training, TrialBlock, check_trials
from bayespcm.item.targets import Targets
from bayespcm.item.trials import Runs
from bayespcm.messages import listed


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
