import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from jaxcyl.distributions import WrappedNormal

ANGLES = np.linspace(-np.pi, np.pi, 400, endpoint=False)


def reference(angles, loc, scale):
    return logsumexp(stats.norm.logpdf(angles + 2 * np.pi * np.arange(-60, 61)[:, None], loc, scale), axis=0)


@pytest.mark.parametrize("scale", [0.05, 1.0, 1.74, 1.76, 4.0, 30.0])
def test_density_and_gradient_match_the_long_sum(scale):
    assert_allclose(WrappedNormal(2.0, scale).log_prob(ANGLES + 4 * np.pi), reference(ANGLES, 2, scale), rtol=1e-10)
    assert_allclose(np.exp(WrappedNormal(2.0, scale).log_prob(ANGLES)).mean() * 2 * np.pi, 1)
    gradient = jax.grad(lambda scale: WrappedNormal(2.0, scale).log_prob(1.0))(scale)
    assert_allclose(gradient, (reference(1, 2, scale + 1e-6) - reference(1, 2, scale - 1e-6))[0] / 2e-6, 1e-6, 1e-8)


def test_draws_have_the_stated_moments():
    distribution = WrappedNormal(np.array([3.0, -7.0]), 0.8)
    draws = distribution.sample(jax.random.key(0), (20_000,))
    assert np.all(distribution.support(draws))
    assert_allclose(stats.circmean(draws, np.pi, -np.pi, axis=0), distribution.mean, atol=0.02)
    assert_allclose(stats.circvar(draws, axis=0), distribution.variance, atol=0.01)


def test_finite_in_float32():
    value = WrappedNormal(np.float32(0), np.float32(0.01)).log_prob(np.float32(3.1))
    assert_allclose(value, reference(3.1, 0, 0.01)[0], rtol=1e-5)
