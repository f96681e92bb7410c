import jax
import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import simpson

from jaxcyl.distributions.gev import GEV

SHAPES = np.array([-1.3, -0.4, -0.0201, -0.0199, -1e-9, 0.0, 1e-9, 0.005, 0.3, 0.7, 1.2])


@jax.jit
def log_prob_and_gradient(value, loc, scale, shape):
    return jax.value_and_grad(lambda *at: GEV(*at[1:]).log_prob(at[0]), argnums=(0, 1, 2, 3))(value, loc, scale, shape)


def test_density_cdf_and_quantiles_match_scipy_inside_and_outside_the_support():
    x, q = np.r_[-np.inf, np.linspace(-6, 30, 37) + 0.01, np.inf][:, None], np.array([0, 1e-12, 0.3, 0.99, 1])[:, None]
    ours = jax.jit(lambda d: (d.log_prob(x), d.cdf(x), d.icdf(q)))(GEV(1.0, 2.0, SHAPES))
    reference = stats.genextreme(-SHAPES, 1.0, 2.0)
    np.testing.assert_allclose(ours[0][1:-1], reference.logpdf(x[1:-1]), rtol=1e-11)
    assert np.all(np.asarray(ours[0])[[0, -1]] == -np.inf)
    np.testing.assert_allclose(ours[1], reference.cdf(x), rtol=1e-10)
    np.testing.assert_allclose(ours[2], reference.ppf(q), rtol=1e-11)


def test_moments_match_high_precision_formulas():
    mean, variance = jax.jit(lambda d: (d.mean, d.variance))(GEV(1.0, 2.0, SHAPES))
    with mpmath.workdps(80):
        for index, shape in enumerate(mpmath.mpf(shape or 1e-25) for shape in SHAPES):
            first, second = mpmath.gamma(1 - shape), mpmath.gamma(1 - 2 * shape)
            assert float(mean[index]) == pytest.approx(float(1 + 2 * (first - 1) / shape) if shape < 1 else np.inf)
            expected = float(4 * (second - first**2) / shape**2) if shape < 0.5 else np.inf
            assert float(variance[index]) == pytest.approx(expected, rel=1e-9)


def test_density_integrates_to_one():
    x = np.linspace(-8, 400, 200_001)
    density = np.exp(jax.jit(GEV.log_prob)(GEV(0.0, 1.0, np.array([-0.3, 0.0, 0.2])), x[:, None]))
    np.testing.assert_allclose(simpson(density, x=x, axis=0), 1, atol=1e-7)


@pytest.mark.parametrize("shape", [0.0, 1e-9, -1e-9, 0.0066, 0.0067, -0.2])
def test_value_and_gradient_are_smooth_through_shape_zero(shape):
    def exact(x, loc, scale, shape):
        base = 1 + shape * (x - loc) / scale
        return -mpmath.log(scale) - (1 + 1 / shape) * mpmath.log(base) - base ** (-1 / shape)

    value, gradient = log_prob_and_gradient(-3.0, 0.0, 1.0, shape)
    with mpmath.workdps(80):
        at = (-3, 0, 1, mpmath.mpf(shape or 1e-25))
        expected = [float(mpmath.diff(exact, at, order)) for order in np.eye(4, dtype=int).tolist()]
        assert float(value) == pytest.approx(float(exact(*at)), rel=1e-13)
    np.testing.assert_allclose(gradient, expected, rtol=1e-11)
    assert abs(shape) > 1e-8 or float(value) == pytest.approx(-17.0855, abs=1e-4)


@pytest.mark.parametrize(("value", "shape"), [(2.5, -0.4), (9.0, -0.4), (-2.0, 0.5), (-1e4, 0.0), (np.inf, 0.1)])
def test_outside_the_support_is_minus_infinity_with_zero_gradient(value, shape):
    log_prob, gradient = log_prob_and_gradient(value, 0.0, 1.0, shape)
    assert log_prob == -np.inf
    assert not np.any(gradient)


def test_float32_stays_finite():
    with jax.enable_x64(False):
        for value, shape in [(-3.0, 0.0), (-3.0, 1e-9), (50.0, 0.3), (2.4999, -0.4)]:
            log_prob, gradient = log_prob_and_gradient(value, 0.0, 1.0, shape)
            assert log_prob.dtype == np.float32
            assert np.all(np.isfinite([log_prob, *gradient]))


def test_samples_follow_the_distribution():
    distribution = GEV(1.0, 2.0, np.array([-0.4, 0.0, 0.3]))
    draws = np.asarray(jax.jit(lambda key: distribution.sample(key, (4000,)))(jax.random.key(0)))
    assert draws.shape == distribution.shape((4000,))
    for column, shape in zip(draws.T, distribution.tail, strict=True):
        assert stats.kstest(column, stats.genextreme(-shape, 1.0, 2.0).cdf).pvalue > 0.01
