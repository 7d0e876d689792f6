"""The default evidence beside quadrature, and beside SMC with the priors as the manual has them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import bayespcm as bp
from bayespcm.inference import evidence as evidence_module
from bayespcm.inference import importance
from tests import oracle, samples, smc
from tests.catalogue import BOTH, SETS
from tests.samples import LINE, PAIRS


@pytest.mark.parametrize(
    ("truth", "matrices"),
    [
        (0 * LINE, [LINE]),
        (LINE, [LINE]),
        (0 * LINE, [LINE, PAIRS]),
        (PAIRS, [np.eye(4), PAIRS]),
        (samples.TRUTH, [LINE, PAIRS]),
        (20 * LINE, [LINE, LINE]),
    ],
    ids=["no signal", "one", "both absent", "one absent", "both present", "two modes"],
)
def test_default_evidence_and_mean_weights_agree_with_quadrature(truth, matrices):
    given, count = samples.arrays(G=truth, runs=3, channels=60), len(matrices)
    axes = [np.linspace(-12, 4, 161)] * count + [np.linspace(-0.4, 0.4, 17)]
    expected, mass, values = oracle.grid_posterior(given, matrices, axes, [0.1] * count + [1], 2)
    found = bp.evidence(
        bp.Dataset(**given), bp.Component("m", dict(enumerate(matrices))), temper=False
    )
    assert abs(found.log_evidence.iloc[0, 0] - expected) < min(4 * found.error.iloc[0, 0], 0.1)
    assert_allclose(found.params["m"].iloc[0], (mass @ values)[:count], rtol=0.12)


class Subject:
    """The likelihood of three centred contrasts and the residuals, for many draws at once."""

    def __init__(self, given):
        runs, self.P = len(set(given["run"])), given["Y"].shape[1]
        self.C = linalg.helmert(4)
        scores = self.C @ given["Y"].reshape(runs, 4, -1)
        mean = scores.mean(axis=0)
        self.runs, self.B, self.rss = runs, runs * mean @ mean.T, np.sum((scores - mean) ** 2)
        self.unit = self.rss / (3 * (runs - 1) * self.P)

    def size(self, G):
        return np.trace(self.C @ G @ self.C.T) / 3

    def loglik(self, centred, z):
        """`centred` is G in contrasts and in units of the residuals; z gives the noise."""
        noise = np.exp(2 * z)
        V = self.unit * (self.runs * centred + noise[:, None, None] * np.eye(3))
        fit = np.einsum("nij,ij->n", np.linalg.inv(V), self.B) + self.rss / (self.unit * noise)
        log_det = np.linalg.slogdet(V)[1] + 3 * (self.runs - 1) * np.log(self.unit * noise)
        return -(self.P * (3 * self.runs * np.log(2 * np.pi) + log_det) + fit) / 2


def ratio(z):
    return 0.1 * np.exp(2 * z)


def component(z, one):
    return np.tensordot(ratio(z), [one.C @ G @ one.C.T / one.size(G) for G in BOTH.values()], 1)


def feature(z, one):
    # "second" is linked to "first", and so has a sign; "unique" stands alone.
    theta = np.sqrt(ratio(z))
    theta[:, 1] = np.sqrt(0.1) * np.sinh(1.3 * z[:, 1])
    M = np.tensordot(theta, [one.C @ M / one.size(M @ M.T) ** 0.5 for M in SETS.values()], 1)
    return M @ M.mT


def correlation(z, one):
    sides = [np.diag(np.arange(4) // 2 == side) for side in (0, 1)]
    u, v = (ratio(z[:, :2]) / [one.size(side) for side in sides]).T
    covariance = (2 * special.ndtr(z[:, 2]) - 1) * np.sqrt(u * v)
    matrices = [one.C @ G @ one.C.T for G in [*sides, np.kron(1 - np.eye(2), np.eye(2))]]
    return np.tensordot(np.c_[u, v, covariance], matrices, 1)


def free(z, one):
    # A Wishart matrix with one more degree of freedom than rows has a uniform shape.
    root = z[:, 1:].reshape(-1, 3, 4)
    shape = root @ root.mT
    return shape * (3 * ratio(z[:, 0]) / np.trace(shape, axis1=1, axis2=2))[:, None, None]


MODELS = {
    "component": (bp.Component("m", BOTH), component, 2),
    "feature": (bp.Feature("m", SETS), feature, 3),
    "correlation": (bp.Correlation("m", 2, common=False), correlation, 3),
    "free": (bp.Free("m"), free, 13),
}
MIRRORED = np.kron([[1, 1], [1, 1]], np.eye(2))


@pytest.mark.parametrize(
    ("name", "truth", "count"),
    [
        ("feature", samples.TRUTH, 1),
        ("feature", np.diag([0.0, 0, 1, 1]), 1),
        ("correlation", MIRRORED, 1),
        ("free", samples.TRUTH, 1),
        ("free", 0 * LINE, 1),
        ("component", samples.TRUTH, 3),
        ("free", PAIRS, 2),
    ],
    ids=[
        "feature",
        "feature, sign unknown",
        "r of 1",
        "free",
        "free, no signal",
        "pooled",
        "pooled free",
    ],
)
def test_default_evidence_agrees_with_smc(name, truth, count):
    model, shared, size = MODELS[name]
    many = [samples.arrays(seed, truth, channels=30) for seed in range(count)]
    subjects = list(map(Subject, many))

    def loglik(z):
        G, scales = (
            shared(z[:, :size], subjects[0]),
            np.exp(z[:, size + count :] @ linalg.helmert(count)),
        )
        return sum(
            one.loglik(G * scales[:, s, None, None], z[:, size + s])
            for s, one in enumerate(subjects)
        )

    expected = smc.log_evidence(loglik, size + 2 * count - 1)
    found = bp.evidence(samples.datasets(many), model, pooling="group", temper=False)
    assert_allclose(found.log_evidence, expected, atol=0.3, rtol=0)


@pytest.mark.parametrize("annealed", [False, True])
def test_stated_error_matches_the_spread_over_seeds(annealed, monkeypatch):
    data, model = bp.Dataset(**samples.arrays(G=PAIRS)), samples.models()[2]
    plain = bp.evidence(data, model).log_evidence.iloc[0, 0]
    if annealed:
        monkeypatch.setattr(
            importance.Weighted, "is_reliable", property(lambda self: self.annealed)
        )
    runs = [bp.evidence(data, model, seed=seed) for seed in range(60)]
    estimates, errors = np.array([(r.log_evidence.iloc[0, 0], r.error.iloc[0, 0]) for r in runs]).T
    assert runs[0].annealed.iloc[0, 0] == annealed
    assert 0.7 < estimates.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.35
    assert abs(estimates.mean() - plain) < 0.04


def test_annealing_rescues_a_poor_proposal(monkeypatch):
    data, model = bp.Dataset(**samples.arrays()), bp.Free("m")
    good = bp.evidence(data, model)
    around = importance.Proposal.around

    def misplaced(modes):
        return around(
            [m._replace(mean=m.mean + 2 * np.sqrt(m.covariance.diagonal())) for m in modes]
        )

    monkeypatch.setattr(importance.Proposal, "around", misplaced)
    monkeypatch.setattr(importance.Proposal, "refitted", lambda self, *_: self)
    rescued = bp.evidence(data, model)
    assert rescued.annealed.iloc[0, 0]
    assert_allclose(rescued.log_evidence, good.log_evidence, atol=0.15, rtol=0)
    monkeypatch.setattr(importance, "_LADDERS", ())
    with pytest.warns(bp.ConvergenceWarning, match=r"'m'.*imprecise for subject 'subject_1'"):
        bp.evidence(data, model)


def test_model_beyond_sampling_gets_laplace_and_no_error_bar(monkeypatch):
    monkeypatch.setattr(evidence_module, "_MOST_FOR_SAMPLING", 3)
    data, model = bp.Dataset(**samples.arrays()), bp.Free("m")
    with pytest.warns(bp.ConvergenceWarning, match="too many parameters for importance"):
        found = bp.evidence(data, model)
    assert found.log_evidence.equals(bp.evidence(data, model, method="laplace").log_evidence)
    assert found.error.isna().all(axis=None)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_tail_shape(shape):
    weights = stats.genpareto(shape).rvs((40, 4000), random_state=0)
    assert_allclose(np.mean(list(map(importance.tail_shape, weights))), shape, atol=0.06)


def test_widening_a_prior_costs_the_larger_model_its_occam_factor():
    """For weights near the prior's centre, doubling sigma halves the density of each."""
    data = bp.Dataset(**samples.arrays(G=0.1 * np.eye(4) + 0.1 * PAIRS, channels=20_000))
    models = [bp.Fixed("null", np.eye(4)), bp.Component("m", {"each": np.eye(4), "pairs": PAIRS})]
    table = bp.prior_sensitivity(data, models, null="null", factors=[1, 2, 4])
    assert_allclose(np.diff(table.loc["m"]), -np.log(2), atol=0.05)
