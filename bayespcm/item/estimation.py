"""Trial-wise estimates of all channels at once."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from bayespcm.data.ar1 import ScanNoise
from bayespcm.data.checks import as_matrix
from bayespcm.data.projection import column_space, complement, residual
from bayespcm.item.design import (
    Hrf,
    Response,
    Schedule,
    Shape,
    TrialDesign,
    described,
    kernel_of,
    run_name,
)
from bayespcm.item.events import CONDITION, UNLABELLED, is_missing, labels_of, transformation
from bayespcm.item.trials import METHODS, Trials
from bayespcm.support.messages import check_choice, listed, warn

# A trial is dropped if less of its response lies within the scans, or if the other regressors
# multiply the standard errors of its contrasts by more.
_LEAST_ENERGY, _MOST_INFLATION = 0.05, 200.0
# So many trials that differ measurably from each other are of use without a known common level.
_LEAST_LINKED = 5
# Relative to the largest singular value of a design. It bounds the condition number of U by 1e10.
_LEAST_SINGULAR = 1e-5
_INSTEAD = (
    "Use method='lss' to decode single trials, or method='condition' for one estimate per "
    "condition, which is all that PCM and RSA need."
)


def estimate_trials(
    bold: ArrayLike,
    events: Any,
    *,
    tr: float,
    confounds: Any = None,
    method: str = "lsa",
    scan_cov: Any = "ar1",
    residuals: bool = True,
    condition: Hashable = CONDITION,
    modulators: Sequence[Hashable] = (),
    hrf: Hrf = "spm",
    drift: str = "cosine",
    high_pass: float = 1 / 128,
    slice_time_ref: float = 0.0,
    scan_times: ArrayLike | None = None,
    name: Hashable | None = None,
) -> Trials:
    """Estimate the response to each trial of one run, and how those estimates covary.

    This is a first-level GLM with a regressor per trial. For its design X and the noise V across
    scans, the estimates are ``U X' V⁻¹ y``, and their covariance is ``U = (X' V⁻¹ X)⁻¹`` up to a
    factor. X holds the nuisance regressors too, and the trials' block of U is kept. Events whose
    response the scans miss, or that cannot be told from another, stay in the model as nuisance and
    are listed in a warning and in ``.dropped``.

    Parameters
    ----------
    bold : (n_scans, n_channels) array
        The time series of one run.
    events : DataFrame
        A row per event, with its ``onset`` and ``duration`` in seconds from the first scan's start.
    tr : float
        The repetition time in seconds.
    confounds : (n_scans, n_confounds) array or DataFrame, optional
        Regressors of no interest. A column named "censor" is 0 for the scans to leave out.
    method : {"lsa", "lss", "condition"}
        "lsa" fits all trials together, and is what ITEM starts from. "lss" fits each trial
        against the sum of the others. "condition" gives one estimate per condition.
    scan_cov : "ar1", "white", float or (n_scans, n_scans) array
        V, the covariance of the noise across scans. "ar1" estimates one autocorrelation from up to
        1000 channels; a float gives it.
    residuals : bool
        Keep the residuals, which take about as much memory as the data.
    condition : str
        The column of the events that holds the conditions.
    modulators : sequence of str
        Numeric columns of the events, to use as parametric modulators.
    hrf : "spm", "glover", Response or function
        The haemodynamic response: a standard one, one from `fit_response`, or a function for
        nilearn.
    drift : {"cosine", "linear", "quadratic", "constant", "none"}
        The regressors for slow drift. All but "none" include a constant.
    high_pass : float
        The cut-off of the cosine drifts, in Hz.
    slice_time_ref : float
        Where in the TR the reference slice was taken, from 0 to 1.
    scan_times : (n_scans,) array, optional
        The second at which each scan starts, if they are not evenly spaced.
    name : str or int, optional
        The run's label in results and messages.

    Returns
    -------
    Trials
        With ``.patterns`` (trial by channel) and ``.U``.

    References
    ----------
    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> events = pd.DataFrame({"onset": range(0, 160, 8), "duration": 1, "trial_type": [1, 2] * 10})
    >>> bold = np.random.default_rng(0).normal(100, size=(90, 50))  # 90 scans by 50 voxels
    >>> bp.item.estimate_trials(bold, events, tr=2)
    <Trials (lsa): 20 estimates, 50 channels; T holds 1, 2>
    """
    check_choice("method", method, METHODS)
    owner = run_name(name)
    Y = as_matrix(bold, f"{owner}: bold", allow_vector=True)
    options: dict[str, Any] = {
        "tr": tr,
        "drift": drift,
        "high_pass": high_pass,
        "slice_time_ref": slice_time_ref,
    }
    modulators = (modulators,) if isinstance(modulators, str) else tuple(modulators)
    schedule = Schedule.of(
        events, len(Y), confounds=confounds, scan_times=scan_times, name=name, **options
    )
    design = schedule.design(events, condition, modulators, hrf)
    model = _by_condition if method == "condition" else _by_trial
    found = model(design, method, condition, modulators, owner)
    noise = ScanNoise(scan_cov, Y, found.everything(design.trials), owner)
    free = found.residual_rows(design.trials, noise) if residuals else None
    if isinstance(hrf, Response) and hrf.member is not None:
        estimates = _by_member(found, hrf, schedule, noise, free, Y, drift)
    else:
        estimates = _estimates(found.estimator(design.trials, noise), free, noise, Y, drift)
    used = design.events if found.dropped is None else design.events.drop(found.dropped.index)
    return Trials(
        **estimates,
        events=found.events,
        condition=condition,
        T=found.T,
        method=method,
        name=name,
        onsets=_mean_onsets(used, found.events, condition) if method == "condition" else None,
        settings=options
        | {
            "modulators": modulators,
            "hrf": described(hrf),
            "rho": noise.rho,
            "confounds": _named(design, "confound "),
            "censored": tuple(map(int, _named(design, "censored scan "))),
            "counts": dict(Counter(labels_of(used, condition, owner))),
        },
        frame_times=design.frame_times,
        dropped=found.dropped,
    )


def _named(design: TrialDesign, kind: str) -> tuple[str, ...]:
    """Return the names of the nuisance regressors of one kind."""
    return tuple(name.removeprefix(kind) for name in design.nuisance if name.startswith(kind))


class _ScanModel(NamedTuple):
    """What to estimate. The first three take the trials' regressors to other ones."""

    wanted: np.ndarray
    unwanted: np.ndarray
    explained: np.ndarray  # what is removed to leave noise
    nuisance: np.ndarray
    separately: bool  # LS-S
    events: pd.DataFrame
    T: pd.DataFrame
    dropped: pd.DataFrame | None

    def everything(self, trials: np.ndarray) -> np.ndarray:
        """Return the regressors of all that is not noise."""
        return np.hstack([trials @ self.explained, self.nuisance])

    def residual_rows(self, trials: np.ndarray, noise: ScanNoise) -> np.ndarray:
        """Return the orthonormal rows that take whitened scans to noise."""
        return complement(column_space(noise.whiten(self.everything(trials))))

    def estimator(self, trials: np.ndarray, noise: ScanNoise) -> np.ndarray:
        """Return the (n_wanted, n_scans) matrix that takes whitened scans to estimates."""
        basis = column_space(noise.whiten(np.hstack([trials @ self.unwanted, self.nuisance])))
        X = noise.whiten(trials @ self.wanted)
        if self.separately:
            # Each LS-S fit has two regressors of interest, so its solution is one projection.
            X = residual(X, basis)
            others = residual(noise.whiten(trials.sum(axis=1, keepdims=True)), basis) - X
            size = np.square(others).sum(axis=0)
            own = X - others * (X * others).sum(axis=0) / np.where(size > 0, size, 1)
            return (own / np.square(own).sum(axis=0)).T
        # What the scans do not measure at all gets a vast but finite variance, so U can be stored.
        free, lengths = complement(basis), np.linalg.norm(X, axis=0)
        left, values, right = np.linalg.svd(free @ X / lengths, full_matrices=False)
        inverse = right.T / np.maximum(values, _LEAST_SINGULAR * values[0]) / lengths[:, None]
        return inverse @ left.T @ free


def _estimates(
    estimator: np.ndarray, free: np.ndarray | None, noise: ScanNoise, Y: np.ndarray, drift: str
) -> dict[str, Any]:
    return {
        "patterns": _applied(noise.before(estimator), Y, drift),
        "U": estimator @ estimator.T,
        "residuals": None if free is None else _applied(noise.before(free), Y, drift),
    }


def _by_member(
    model: _ScanModel,
    response: Response,
    schedule: Schedule,
    noise: ScanNoise,
    free: np.ndarray | None,
    Y: np.ndarray,
    drift: str,
) -> dict[str, Any]:
    """Estimate each channel with its own response. `free` holds the common one's residual rows."""
    member, parts = np.asarray(response.member), []
    if len(member) != Y.shape[1]:
        raise ValueError(
            f"{schedule.owner} has {Y.shape[1]} channels, but the response was fitted to each of "
            f"{len(member)}. Give the same channels, or fit it with per_channel=False."
        )
    for k, shape in enumerate(pd.DataFrame(response.family)[list(Shape._fields)].to_numpy()):
        trials, own = schedule.regressors(kernel_of(Shape(*shape), schedule.tr)), None
        if free is not None:
            # Turned to match the common rows, so that channels' residuals still correlate.
            own = model.residual_rows(trials, noise)
            own = linalg.polar(free @ own.T)[0] @ own
        parts.append(
            _estimates(model.estimator(trials, noise), own, noise, Y[:, member == k], drift)
        )
    order, member_U = (
        np.argsort(np.argsort(member, kind="stable")),
        np.array([p["U"] for p in parts]),
    )
    return {
        **{
            key: np.hstack([part[key] for part in parts]).take(order, axis=1)
            for key in ["patterns", "residuals"][: 1 + (free is not None)]
        },
        "U": np.average(member_U, axis=0, weights=np.bincount(member)),
        "member_U": member_U,
        "member": member,
    }


def _by_trial(
    design: TrialDesign, method: str, condition: Hashable, modulators: Sequence, owner: str
) -> _ScanModel:
    X, nuisance = design.trials, design.nuisance.to_numpy()
    reasons = _unseen(design)
    seen = X[:, reasons == ""]
    _check_seen(seen, design, owner)
    explained = each = np.eye(X.shape[1])
    room = len(X) - column_space(np.hstack([X[:, reasons != ""], nuisance])).shape[1]
    if method == "lsa" and seen.shape[1] >= room:
        raise ValueError(
            f"{owner} has more trials than its scans can tell apart: {seen.shape[1]} trials and "
            f"{len(X) - room} nuisance regressors, but {len(X)} scans. {_INSTEAD}"
        )
    if method == "lsa":
        tangled = _inseparable(X, nuisance)
        if 2 * (tangled & (reasons == "")).sum() > max(seen.shape[1], 4):
            raise ValueError(f"{owner}: most trials are too close to be told apart. {_INSTEAD}")
    else:
        tangled = _inflation_of_each(X, nuisance) > _MOST_INFLATION
        if seen.shape[1] >= room:
            explained = design.T.to_numpy()
    reasons[tangled & (reasons == "")] = "inseparable from other events or confounds"
    kept = reasons == ""
    dropped = _report_dropped(design, reasons, owner)
    events = design.events[kept]
    T, lss = transformation(events, condition, modulators, owner), method == "lss"
    unwanted = each[:, ~kept & (not lss)]
    return _ScanModel(each[:, kept], unwanted, explained, nuisance, lss, events, T, dropped)


def _mean_onsets(trials: pd.DataFrame, rows: pd.DataFrame, condition: Hashable) -> np.ndarray:
    labels = pd.Series(labels_of(trials, condition, "The events"), trials.index)
    means = pd.to_numeric(trials["onset"], errors="coerce").groupby(labels, sort=False).mean()
    return rows[condition].map(means).to_numpy(float)


def _by_condition(
    design: TrialDesign, method: str, condition: Hashable, modulators: Sequence, owner: str
) -> _ScanModel:
    inside = design.energy >= _LEAST_ENERGY
    _check_seen(design.trials[:, inside], design, owner)
    dropped = _report_dropped(design, _unseen(design), owner)
    T, nuisance = design.T.to_numpy(), design.nuisance.to_numpy()
    X = design.trials @ T
    kept = T[inside].any(axis=0) & (design.T.columns != UNLABELLED)
    kept[T.shape[1] - len(modulators) :] = False
    tangled = kept & _inseparable(X, nuisance)
    if tangled.any() or not kept.any():
        raise ValueError(
            f"{owner}: condition {listed(design.T.columns[tangled]) or UNLABELLED} cannot be told "
            "from the other regressors. Check the labels and onsets, or use fewer confounds."
        )
    events = pd.DataFrame({condition: design.T.columns[kept].tolist()})
    own = transformation(events, condition, (), owner)
    return _ScanModel(T[:, kept], T[:, ~kept], T, nuisance, False, events, own, dropped)


def _unseen(design: TrialDesign) -> np.ndarray:
    """Say for each event why the scans miss its response, or nothing if they hold it."""
    reasons = np.where(design.energy < _LEAST_ENERGY, "outside the scans", "").astype(object)
    reasons[is_missing(design.events["onset"])] = "no onset (n/a)"
    return reasons


def _likely_unit(design: TrialDesign) -> str:
    """Name the unit in which onsets that lie far past the scans would fit them."""
    last, end = pd.to_numeric(design.events["onset"], errors="coerce").max(), design.frame_times[-1]
    for unit, most in [("scans", len(design.frame_times)), ("milliseconds", 1000 * end)]:
        if max(1.1 * end, 0.3 * most) < last <= 1.1 * most:
            return f" The onsets reach {last:g}, so they may count {unit} and not seconds."
    return ""


def _check_seen(seen: np.ndarray, design: TrialDesign, owner: str) -> None:
    if not seen.shape[1]:
        raise ValueError(
            f"{owner}: no event lies within the scans, which end at {design.frame_times[-1]:g} s. "
            "Give onsets and tr in seconds, and bold as scans by channels." + _likely_unit(design)
        )
    if design.nuisance.shape[1] >= len(seen) - 1:
        raise ValueError(
            f"{owner} has {design.nuisance.shape[1]} confounds, censored scans and drifts but only "
            f"{len(seen)} scans. Choose fewer confounds, such as the six motion parameters."
        )


def _report_dropped(design: TrialDesign, reasons: np.ndarray, owner: str) -> pd.DataFrame | None:
    events = design.events
    dropped = events.assign(reason=reasons.astype(str))[reasons != ""]
    causes = [
        f"trial {listed(rows.index + 1)} (onset {listed(rows['onset'])} s): {reason}"
        for reason, rows in dropped.groupby("reason")
    ]
    if len(dropped) == len(events):
        raise ValueError(
            f"{owner}: no trial can be estimated: {'; '.join(causes)}. Check the events."
        )
    if causes:
        warn(
            f"{owner}: left out {len(dropped)} of {len(events)} trials, counted from 1: "
            f"{'; '.join(causes)}. Check their onsets, that tr is right, and that the "
            "data are scans by channels." + _likely_unit(design)
        )
    return dropped if causes else None


def _unit_residuals(X: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(X, axis=0)
    return residual(X / np.where(lengths > 0, lengths, 1), column_space(nuisance))


def _inseparable(X: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
    """Flag the columns that no well-measured differences link to rest, or to several others.

    A difference is well measured unless the remaining columns raise its standard error more than
    `_MOST_INFLATION`-fold. Trials without gaps add up to nearly a drift, so each one's level is
    unknown; but they are all linked, and decoders and models need no more.
    """
    free, lengths = _unit_residuals(X, nuisance), np.linalg.norm(X, axis=0)
    values, vectors = np.linalg.eigh(free.T @ free)
    scale = 1 / np.where(lengths > 0, lengths, 1)
    root = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-13))
    # Rest joins as a last column, whose amplitude is known to be 0.
    U, alone = np.pad(root @ root.T, (0, 1)), np.append(scale**2, np.inf)
    variance = U.diagonal()[:, None] + U.diagonal() - 2 * U
    group = connected_components(variance < _MOST_INFLATION**2 * np.minimum.outer(alone, alone))[1]
    return ((group != group[-1]) & (np.bincount(group)[group] < _LEAST_LINKED))[:-1]


def _inflation_of_each(X: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
    """Return the factor by which its most similar trial raises each LS-S standard error."""
    free = _unit_residuals(X, nuisance)
    gram = free.T @ free
    own = np.maximum(gram.diagonal(), 1e-13)
    shared = np.square(gram - np.diag(gram.diagonal())) / own
    return 1 / np.sqrt(np.maximum(own - shared.max(axis=1), 1e-13))


def _applied(rows: np.ndarray, Y: np.ndarray, drift: str) -> np.ndarray:
    """Return ``rows @ Y``, with exact zeros for constant channels so that later steps know them."""
    result, flat = rows @ Y, np.flatnonzero((Y[0] == Y[-1]) & (drift != "none"))
    result[:, flat[(Y[:, flat] == Y[0, flat]).all(axis=0)]] = 0
    return result
