"""What is known of each dataset: its group, covariates and session, and whose it is."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from bayespcm.data.checks import as_matrix, check_unique
from bayespcm.data.labels import as_index, is_numbered, plain, positions, warn_alike
from bayespcm.data.pairing import identify, match, people_of
from bayespcm.data.prewhitening import in_given_units
from bayespcm.data.study import Study
from bayespcm.support.messages import listed, warn

CROSS = " × "
# Predictors whose numbers are nearly always codes.
_KINDS = ("group", "cohort", "site", "diagnosis", "arm", "scanner", "sex", "gender", "genotype")


def predictor_table(predictors: Any, study: Study, interactions: Any = None) -> pd.DataFrame:
    """Return a numeric table in the order of the subjects; text becomes contrasts to its first."""
    table = pd.DataFrame() if predictors is None else by_subject(predictors, study, "predictors")
    crossed = [
        _factors(term, table)
        for term in ([interactions] if isinstance(interactions, str) else interactions or ())
    ]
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
        if str(label).lower() in _KINDS and is_numeric_dtype(column) and column.nunique() > 2:
            warn(
                f"The predictor {label!r} holds numbers, so its effect is a slope along them. If "
                "they stand for groups, give them as text, or list their Levels in "
                "participants.json."
            )
    numeric = _numeric(table)
    # Products of centred columns leave each main effect that at the mean of the others.
    for names in crossed:
        for parts in product(*(_numeric(table[[name]]).items() for name in names)):
            label = CROSS.join(str(name) for name, _ in parts)
            numeric[label] = np.prod([column - column.mean() for _, column in parts], axis=0)
    values = as_matrix(numeric, "The table of predictors")
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    if np.linalg.matrix_rank(standard, rtol=1e-9) < values.shape[1]:
        raise ValueError(f"The predictors {listed(numeric.columns)} are collinear. Remove one.")
    return pd.DataFrame(values, study.index, numeric.columns)


def _numeric(table: pd.DataFrame) -> pd.DataFrame:
    return pd.get_dummies(table.infer_objects(), prefix_sep=": ", dtype=float, drop_first=True)


def _factors(term: Any, table: pd.DataFrame) -> list:
    names = [name.strip() for name in term.split(":")] if isinstance(term, str) else list(term)
    if len(set(names)) < max(len(names), 2) or any(name not in table for name in names):
        raise ValueError(
            f"The interaction {term!r} must name two or more of the predictors "
            f"({listed(table.columns) or 'there are none'}), as 'group:session'."
        )
    return names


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
    table = pd.DataFrame() if predictors is None else by_subject(predictors, study, "predictors")
    return {
        (name, plain(level)): (column == level).to_numpy(bool)
        for name, column in table.infer_objects().items()
        if column.nunique() == 2 or not is_numeric_dtype(column)
        for level in pd.Categorical(column).categories
    }


def person_codes(person: Any, study: Study) -> np.ndarray:
    """Number the people from 0. Without labels, the datasets' names say whose they are."""
    if person is None:
        return pd.factorize(as_index(people_of(study.names), "person"))[0]
    given = pd.Series(person) if isinstance(person, Mapping) else person
    labels = by_subject({"person": given}, study, "labels in `person`")["person"]
    if labels.isna().any():
        raise ValueError(
            f"`person` is missing for subject {listed(labels.index[labels.isna()])}. Fill it in."
        )
    return pd.factorize(labels.map(plain))[0]


def by_subject(given: Any, study: Study, what: str) -> pd.DataFrame:
    """Match rows to subjects by name, or by position if the rows have no names."""
    remedy = "Index them by subject name, or give one value per subject in the order of the data."
    try:
        table = pd.DataFrame(given)
    except ValueError as error:
        raise ValueError(f"The {what} do not form a table ({error}). {remedy}") from None
    if named := [column for column in ("subject", "participant_id") if column in table]:
        table = table.set_index(named[0]).drop(columns=named[1:])
    if table.columns.empty:
        return table
    labels, count = [plain(label) for label in table.index], len(study.names)
    # Datasets without a name can be found only under the one that they got by default.
    unnamed = any(dataset.name is None for dataset in study.datasets)
    order = (positions if unnamed else match)(study.names, labels)
    # The numbers that pandas gives rows are no names, also after the rows were sorted.
    numbered = table.index.name is None and set(labels) == set(range(len(labels)))
    if numbered and len(table) != count:
        raise ValueError(
            f"The {what} have {len(table)} rows, but there are {count} datasets. {remedy}"
        )
    if is_numbered(table) and not named:
        if set(study.names) == set(labels) and order != labels and not isinstance(given, Mapping):
            raise ValueError(
                f"The {what} have only row numbers, and the datasets are named "
                f"{listed(study.names)}, so order and number disagree. Add a column 'subject', or "
                "pass a dict of lists."
            )
        order = list(range(count))
    elif None in order:  # a row per person serves all of that person's sessions
        people = [identify(name).person or name for name in study.names]
        by_person = match(people, labels) if len(set(people_of(study.names))) < count else order
        order = order if None in by_person else by_person
    if None in order:
        missing = (name for name, i in zip(study.names, order, strict=True) if i is None)
        remedy += " Name the datasets with `name=`." * unnamed
        raise ValueError(f"The {what} lack subject {listed(missing)}. {remedy}")
    check_unique(table.index, f"subjects in the {what}")
    table = table.iloc[order].set_axis(study.index)
    for label in table.select_dtypes("category"):
        table[label] = table[label].cat.remove_unused_categories()
    return table
