from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayespcm as bp


def test_a_complete_design_gives_the_projections_of_an_anova():
    levels = pd.DataFrame(product("LR", [1, 2, 3]), list("uvwxyz"), ["a", "b"])
    terms = bp.factorial(levels.iloc[::-1])
    mean = {n: np.full((n, n), 1 / n) for n in (2, 3)}
    contrast = {n: np.eye(n) - mean[n] for n in (2, 3)}
    expected = [(contrast[2], mean[3]), (mean[2], contrast[3]), (contrast[2], contrast[3])]
    assert list(terms) == ["a", "b", "a:b"]
    for G, pair in zip(terms.values(), expected, strict=True):
        assert_allclose(G.loc[levels.index, levels.index], np.kron(*pair), atol=1e-12)


@given(st.lists(st.integers(2, 3), min_size=1, max_size=4), st.integers(1, 2))
def test_effects_are_orthogonal_and_fill_the_space_of_cells(sizes, repeats):
    cells = list(product(*map(range, sizes)))
    terms = bp.factorial(pd.DataFrame(cells * repeats))
    total = sum(terms.values()).to_numpy()
    assert len(terms) == 2 ** len(sizes) - 1
    assert_allclose(total @ total, total, atol=1e-10)
    assert total.trace() == pytest.approx(len(cells) - 1)


def test_nested_factors_have_no_interaction():
    levels = {"condition": list("uvwxyz"), "kind": list("ffhhhh"), "item": [1, 2, 3, 3, 4, 4]}
    terms = bp.factorial(levels)
    assert list(terms) == ["kind", "item"]
    assert list(terms["kind"].index) == list("uvwxyz")


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({"a": [1, 1]}, "only the level 1"),
        ({"a": [1, None, 2]}, "'a' is missing"),
        ({"a": [1, 2], "b": [1]}, "one level per condition"),
        ({"condition": [1, 1], "a": [1, 2]}, "Duplicate conditions"),
        ({}, "no factors"),
    ],
)
def test_bad_tables(levels, message):
    with pytest.raises(ValueError, match=message):
        bp.factorial(levels)
