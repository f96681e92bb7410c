import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

from jaxcyl.spatial.covariance import Correlation, normal_log_prob, one_of

DISTANCES = np.r_[0, np.geomspace(1e-6, 200, 40)]
APART = np.zeros(len(DISTANCES), bool)


def matern(x, nu):
    with np.errstate(invalid="ignore"):
        return np.where(x > 0, 2 * (x / 2) ** nu * special.kv(nu, x) / special.gamma(nu), 1)


@pytest.mark.parametrize(
    ("correlation", "expected"),
    [
        (Correlation(), lambda x: np.exp(-x)),
        (Correlation("powered_exponential", 0.7, 0.25), lambda x: 0.75 * np.exp(-(x**0.7))),
        (Correlation("powered_exponential", None, None), lambda x: 0.8 * np.exp(-(x**1.2))),
        (Correlation("matern", None), lambda x: matern(x, 3.0)),
        *[(Correlation("matern", nu), lambda x, nu=nu: matern(x, nu)) for nu in (0.2, 0.5, 1.5, 2.5, 5.0)],
    ],
)
def test_correlations_match_their_formulas(correlation, expected):
    position = np.array([np.log(2), special.logit(0.6), special.logit(0.2)])
    assert_allclose(jax.jit(correlation.between)(position, DISTANCES, APART), expected(DISTANCES / 2), atol=2e-8)


def test_the_matern_has_gradients_in_range_and_smoothness_also_at_distance_zero():
    def exact(position):
        return matern(DISTANCES / np.exp(position[0]), 5 * special.expit(position[1])).sum()

    position = np.array([0.3, -1.0, 0.0])
    gradient = jax.jit(jax.grad(lambda at: Correlation("matern", None).between(at, DISTANCES, APART).sum()))(position)
    expected = [(exact(position + shift) - exact(position - shift)) / 2e-5 for shift in 1e-5 * np.eye(3)]
    assert_allclose(gradient, expected, rtol=1e-5)


def test_inactive_sites_are_integrated_out_and_coincident_ones_stay_finite():
    rng = np.random.default_rng(0)
    points, field, active = rng.uniform(size=(6, 2)), rng.normal(size=6), np.arange(6) != 2
    correlations = (Correlation("matern", 2.5), Correlation())

    @jax.jit
    def log_prob(distances):
        return normal_log_prob(one_of(correlations, 1, "matrix", np.zeros(3), distances, active), field)

    among_active = stats.multivariate_normal(cov=np.exp(-cdist(points[active], points[active])))
    expected = among_active.logpdf(field[active]) + stats.norm.logpdf(field[2])
    assert float(log_prob(cdist(points, points))) == pytest.approx(expected, rel=1e-6)
    assert np.isfinite(log_prob(np.zeros((6, 6))))
