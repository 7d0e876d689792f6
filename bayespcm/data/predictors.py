"""What is known of each dataset: its group, covariates and session, and whose it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from bayespcm.data.checks import as_matrix, check_unique
from bayespcm.data.labels import plain, positions, warn_alike
from bayespcm.data.prewhitening import in_given_units
from bayespcm.data.study import Study
from bayespcm.messages import listed, warn


def predictor_table(predictors: Any, study: Study) -> pd.DataFrame:
    """Return a numeric table in the order of the subjects; text becomes contrasts to its first."""
    table = pd.DataFrame() if predictors is None else _by_subject(predictors, study, "predictors")
    if table.columns.empty:
        return pd.DataFrame(index=study.index)
    for label, column in table.items():
        if (missing := column.isna()).any() or column.nunique() < 2:
            remedy = (
                f"Fill it in for subject {listed(column.index[missing])}, or leave those out."
                if missing.any()
                else "All subjects have the same value, so leave it out."
            )
            raise ValueError(
                f"The predictor {label!r} has missing values or never varies. {remedy}"
            )
        warn_alike(column, f"The predictor {label!r}: the")
    numeric = pd.get_dummies(table.infer_objects(), prefix_sep=": ", dtype=float, drop_first=True)
    values = as_matrix(numeric, "The table of predictors")
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    if np.linalg.matrix_rank(standard, rtol=1e-9) < values.shape[1]:
        raise ValueError(f"The predictors {listed(numeric.columns)} are collinear. Remove one.")
    return pd.DataFrame(values, study.index, numeric.columns)


def warn_of_scaling(table: pd.DataFrame, study: Study) -> None:
    """Warn if our own scaling of the data follows a predictor, where effects cannot undo it."""
    if len(table) < 3 or (given := in_given_units(study.datasets)) is None:
        return
    pairs = zip(given, study.datasets, strict=True)
    logs = np.log([Y.var(axis=0).sum() / dataset.Y.var(axis=0).sum() for Y, dataset in pairs])
    r = table.corrwith(pd.Series(logs, table.index)) if np.ptp(logs) > 0.1 else pd.Series([])
    if len(follows := r.index[r**2 * (len(table) - 2) > 9 * (1 - r**2)]):
        warn(
            f"The data were divided by their noise, and that noise depends on {listed(follows)}. "
            "So its effects on the weights may be due to noise alone. Sample from the data as "
            "they were before prewhitening, or use `population`, which goes back to them itself."
        )


def groups_of(predictors: Any, study: Study) -> dict[tuple, np.ndarray]:
    """Flag the datasets of each (predictor, level), for predictors of text or of two values."""
    table = pd.DataFrame() if predictors is None else _by_subject(predictors, study, "predictors")
    return {
        (name, plain(level)): (column == level).to_numpy(bool)
        for name, column in table.infer_objects().items()
        if column.nunique() == 2 or not is_numeric_dtype(column)
        for level in pd.Categorical(column).categories
    }


def person_codes(person: Any, study: Study) -> np.ndarray:
    """Number the people from 0. Without labels, each dataset is a person of its own."""
    if person is None:
        return np.arange(len(study.names))
    given = pd.Series(person) if isinstance(person, Mapping) else person
    labels = _by_subject({"person": given}, study, "labels in `person`")["person"]
    if labels.isna().any():
        raise ValueError(
            f"`person` is missing for subject {listed(labels.index[labels.isna()])}. Fill it in."
        )
    return pd.factorize(labels.map(plain))[0]


def _bare(name: object) -> str:
    return str(name).removeprefix("sub-")


def _by_subject(given: Any, study: Study, what: str) -> pd.DataFrame:
    """Match rows to subjects by name, or by position if the rows have no names."""
    remedy = "Index them by subject name, or give one value per subject in the order of the data."
    try:
        table = pd.DataFrame(given)
    except ValueError as error:
        raise ValueError(f"The {what} do not form a table ({error}). {remedy}") from None
    if named := [column for column in ("subject", "participant_id") if column in table]:
        table = table.set_index(named[0]).drop(columns=named[1:])
    order = positions(study.names, [plain(label) for label in table.index])
    if None in order and not isinstance(table.index, pd.RangeIndex):
        order = positions(*([_bare(x) for x in own] for own in (study.names, table.index)))
    if table.columns.empty:
        return table
    if isinstance(table.index, pd.RangeIndex) and (None in order or isinstance(given, Mapping)):
        if len(table) == len(order):
            order = list(range(len(table)))
        elif None in order:
            raise ValueError(
                f"The {what} have {len(table)} rows, but there are {len(order)} datasets. {remedy}"
            )
    if None in order:
        missing = (name for name, i in zip(study.names, order, strict=True) if i is None)
        unnamed = " Name the datasets with `name=`." * (study.datasets[0].name is None)
        raise ValueError(f"The {what} lack subject {listed(missing)}. {remedy}{unnamed}")
    check_unique(table.index, f"subjects in the {what}")
    table = table.iloc[order].set_axis(study.index)
    for label in table.select_dtypes("category"):
        table[label] = table[label].cat.remove_unused_categories()
    return table
