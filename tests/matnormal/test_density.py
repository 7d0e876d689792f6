import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayespcm import matnormal as mn
from tests.matnormal import dense

sizes, seeds = st.integers(1, 5), st.integers(0, 999)


@given(rows=sizes, columns=sizes, seed=seeds)
def test_logpdf_is_that_of_the_flattened_matrix(rows, columns, seed):
    rng = np.random.default_rng(seed)
    U, V, Y = dense.spd(rng, rows), dense.spd(rng, columns), rng.normal(size=(rows, columns))
    for mean in (0, 1.5, Y[0], Y[:, :1], Y[::-1]):
        found = mn.logpdf(Y, row_cov=U, col_cov=V, mean=mean)
        assert isinstance(found, float)
        assert found == pytest.approx(dense.logpdf(Y, U, V, mean), rel=1e-10)


def test_structured_density_and_its_gradients():
    rng, mask = np.random.default_rng(0), np.array([[1, 1, 0], [1, 1, 1]])
    rows = mn.LowRank(mn.AR1(6, 0.4, run=[0, 0, 0, 1, 1, 1]), rng.normal(size=6))
    columns = mn.Kronecker([mn.Unconstrained(dense.spd(rng, 2)), mn.AR1(3, -0.3)], mask=mask)
    Y, mean = rng.normal(size=(2, 6, 5))

    def value(rows=rows, columns=columns, mean=mean):
        return dense.logpdf(Y, rows.dense(), columns.dense(), mean)

    model = mn.MatrixNormal(row_cov=rows, col_cov=columns, mean=mean)
    assert_allclose([model.logpdf(Y), model.T.logpdf(Y.T)], value(), rtol=1e-12)
    expected = (
        dense.slope(lambda x: value(mean=x), mean),
        dense.slope(lambda x: value(rows=rows.with_parameters(x)), rows.parameters),
        dense.slope(lambda x: value(columns=columns.with_parameters(x)), columns.parameters),
    )
    for found, numeric in zip(model.gradient(Y), expected, strict=True):
        assert_allclose(found, numeric, atol=1e-6)


@given(i=sizes, j=sizes, k=sizes, seed=seeds)
def test_marginalising_either_factor(i, j, k, seed):
    rng = np.random.default_rng(seed)
    Si, Sj, Sk = (dense.spd(rng, size) for size in (i, j, k))
    X, Y, C, Z = (rng.normal(size=shape) for shape in [(i, j), (j, k), (i, k), (i, k)])
    over_Y = mn.MatrixNormal(mean=Y, row_cov=Sj, col_cov=Sk).marginal(X, noise_cov=Si, offset=C)
    over_X = (
        mn.MatrixNormal(mean=X, row_cov=Si, col_cov=Sj).T.marginal(Y.T, noise_cov=Sk, offset=C.T).T
    )
    for found, linear, prior in [
        (over_Y, np.kron(X, np.eye(k)), np.kron(Sj, Sk)),
        (over_X, np.kron(np.eye(i), Y.T), np.kron(Si, Sj)),
    ]:
        whole = linear @ prior @ linear.T + np.kron(Si, Sk)
        expected = dense.logpdf(Z.reshape(-1, 1), whole, np.eye(1), (X @ Y + C).reshape(-1, 1))
        assert found.logpdf(Z) == pytest.approx(expected, rel=1e-9)


@given(order=st.permutations(range(6)), count=st.integers(1, 5), seed=seeds)
def test_conditioning_is_the_ratio_of_joint_and_marginal(order, count, seed):
    rng, seen, rest = np.random.default_rng(seed), order[:count], sorted(order[count:])
    rows, V = mn.LowRank(mn.AR1(6, 0.5), rng.normal(size=6)), dense.spd(rng, 3)
    U, (Y, mean) = rows.dense(), rng.normal(size=(2, 6, 3))
    expected = dense.logpdf(Y, U, V, mean)
    expected -= dense.logpdf(Y[seen], U[np.ix_(seen, seen)], V, mean[seen])
    by_rows = mn.MatrixNormal(row_cov=rows, col_cov=V, mean=mean).conditional(seen, Y[seen])
    assert by_rows.logpdf(Y[rest]) == pytest.approx(expected, rel=1e-9)
    flags, wide = np.isin(range(6), seen), mn.MatrixNormal(row_cov=V, col_cov=U, mean=mean.T)
    by_columns = wide.T.conditional(flags, Y[flags]).T
    assert by_columns.logpdf(Y[rest].T) == pytest.approx(expected, rel=1e-9)


def test_number_formats_and_units():
    Y = np.random.default_rng(0).integers(-9, 9, (4, 6))
    options = {"row_cov": mn.AR1(4, 0.3), "col_cov": np.eye(6, dtype=np.int16)}
    variants = (
        Y.astype(np.float32),
        Y.astype(np.int16),
        np.asfortranarray(Y),
        Y.repeat(2, 1)[:, ::2],
    )
    (value,) = {mn.logpdf(each, **options) for each in variants}
    tiny = mn.logpdf(1e-13 * Y, row_cov=mn.AR1(4, 0.3), col_cov=1e-26 * np.eye(6))
    assert tiny == pytest.approx(value - Y.size * np.log(1e-13), rel=1e-12)


def test_bad_input():
    Y, model = np.ones((3, 2)), mn.MatrixNormal(row_cov=np.eye(3), col_cov=np.eye(2))
    for call, message in [
        (lambda: mn.logpdf(Y, row_cov=np.eye(2), col_cov=np.eye(3)), "row_cov has size 2"),
        (lambda: mn.logpdf(Y, row_cov=np.eye(3), col_cov=np.eye(2), mean=np.ones(3)), "mean has"),
        (lambda: model.logpdf(Y * np.nan), "NaN"),
        (lambda: model.logpdf(Y.T), r"shape \(3, 2\)"),
        (lambda: model.marginal(Y, noise_cov=np.eye(3)), "2 columns"),
        (lambda: model.conditional([0, 0], Y[:2]), "each of them once"),
        (lambda: model.conditional([5], Y[:1]), "does not fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_public_names_are_documented_and_load_lazily():
    assert all(getattr(mn, name).__doc__ for name in mn.__all__)
    script = (
        "import sys; from bayespcm import matnormal as mn\n"
        "[getattr(mn, name) for name in mn.__all__ if name[:4] not in ('samp', 'pymc')]\n"
        "print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"pymc", "pytensor", "arviz", "matplotlib"} & set(done.stdout.split())
