import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats
from scipy.special import beta

from bayespcm.populations.people import false_discovery_rate, over_people, t_log_bf

RNG = np.random.default_rng(0)
VALUES = RNG.normal(0.5, 1, 12)


def regress(values, *predictors, person=None):
    person = np.arange(len(values)) if person is None else np.array(person)
    columns = np.array(predictors, dtype=float).reshape(-1, len(values)).T
    return over_people(np.array(values)[:, None], columns, person)


def assert_interval(found, row, test):
    assert_allclose(np.array(found.interval(0.9))[:, row, 0], test.confidence_interval(0.9))


@pytest.mark.parametrize("positive", [True, False])
@pytest.mark.parametrize(("t", "dof", "size"), [(0, 6, 7), (2.5, 11, 12), (-3, 22, 6), (7, 2, 3)])
def test_bayes_factor_is_the_integral_over_the_prior(t, dof, size, positive):
    def joint(delta):
        def given_chi(x):
            return x * stats.norm.pdf(t * x - delta * size**0.5) * stats.chi.pdf(x * dof**0.5, dof)

        x = np.linspace(1e-9, 7, 4000)
        return np.trapezoid(given_chi(x), x) * dof**0.5 * stats.cauchy.pdf(delta, scale=0.6)

    marginal = integrate.quad(joint, 0 if positive else -40, 40, points=[0.5])[0] * (1 + positive)
    found = t_log_bf(*map(np.array, (t, dof, size)), 0.6, positive)
    assert found == pytest.approx(np.log(marginal / stats.t.pdf(t, dof)), abs=1e-5)


@given(st.floats(-1e6, 1e6), st.integers(2, 5000))
def test_the_two_sides_average_to_the_two_sided_bayes_factor(t, n):
    def log_bf(t, positive):
        return t_log_bf(np.array(t), np.array(n - 1), np.array(n), 0.7, positive)

    halves = np.logaddexp(log_bf(t, True), log_bf(-t, True)) - np.log(2)
    assert halves == pytest.approx(log_bf(t, False), rel=1e-6, abs=1e-9)


def test_mean_groups_and_sessions_give_the_textbook_intervals():
    x = np.repeat([0, 1], 6)
    assert_interval(regress(VALUES), 0, stats.ttest_1samp(VALUES, 0))
    groups, paired = regress(VALUES, x), regress(VALUES, x, person=np.tile(range(6), 2))
    assert_interval(groups, 1, stats.ttest_ind(VALUES[6:], VALUES[:6]))
    assert_interval(paired, 1, stats.ttest_rel(VALUES[6:], VALUES[:6]))
    assert_interval(paired, 0, stats.ttest_1samp(VALUES.reshape(2, 6).mean(axis=0), 0))
    assert_allclose([groups.size.ravel(), paired.size.ravel()], [[12, 3], [6, 6]])


def test_unequal_groups_keep_their_own_spreads_and_a_single_case_borrows():
    welch = stats.ttest_ind(VALUES[8:], VALUES[:8], equal_var=False)
    found = regress(VALUES, np.arange(12) >= 8)
    assert found.mean[1] / found.se[1] == pytest.approx(welch.statistic)
    single = regress(VALUES, np.arange(12) == 11)
    assert_interval(single, 1, stats.ttest_ind(VALUES[11:], VALUES[:11]))


def test_errors_and_degrees_of_freedom_equal_the_dense_formulas():
    person = np.array([0, 1, 2, 3, 4, 0, 1, 2, 0, 5, 6, 6])
    predictors = np.c_[person % 2, np.random.default_rng(1).normal(size=12)]
    same = 1.0 * (person[:, None] == person)
    mean = same / same.sum(axis=1)
    W = np.eye(12) - mean + mean / np.sqrt(100 * same.sum(axis=1))
    X = W @ np.c_[np.ones(12), predictors - np.average(predictors, 0, mean.diagonal())]
    solver, left = np.linalg.pinv(X), np.eye(12) - X @ np.linalg.pinv(X)
    root = np.linalg.inv(linalg.sqrtm(left * same))
    found = over_people(VALUES[:, None], predictors, person)
    for j, row in enumerate(solver):
        parts = (person == np.arange(7)[:, None]) * (row @ root) @ left
        spectrum = np.linalg.eigvalsh(parts @ parts.T)
        expected = row @ W @ VALUES, np.linalg.norm(parts @ W @ VALUES)
        assert_allclose([found.mean[j, 0], found.se[j, 0]], expected)
        assert found.dof[j, 0] == pytest.approx(spectrum.sum() ** 2 / (spectrum**2).sum())


@given(st.lists(st.integers(0, 11), max_size=20))
def test_copies_of_a_person_add_nothing(copies):
    rows = [*range(12), *copies]
    once, again = regress(VALUES), regress(VALUES[rows], person=rows)
    assert_allclose(np.array(again[:4]), np.array(once[:4]))


def test_missing_values_leave_out_only_their_own_rows():
    x = np.repeat([0.0, 1], 6)[:, None]
    values = np.c_[VALUES, np.where(np.arange(12) == 3, np.nan, VALUES), np.where(x, np.nan, 1 + x)]
    found = over_people(values, x, np.arange(12))
    assert_allclose(found.se[:, :1], regress(VALUES, x).se)
    assert_allclose(found.se[:, 1:2], regress(np.delete(VALUES, 3), np.delete(x, 3)).se)
    assert_allclose(found.mean[:, 2], [1, np.nan])


def test_false_discovery_rate_equals_a_sum_over_all_configurations():
    log_bf = np.array([4.0, 3.2, -1.5, -2.0, 0.3])
    has = np.arange(32)[:, None] >> np.arange(5) & 1
    count = has.sum(axis=1)
    weight = (beta(1 + count, 6 - count) + (count == 0)) * np.exp(has @ log_bf)
    expected = 1 - (weight @ has / weight.sum())[:2].mean()
    assert false_discovery_rate(log_bf, log_bf > 3) == pytest.approx(expected, rel=1e-4)
