"""One suite for every family and rotation."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import stats

from jaxcyl.copulas import Clayton, Gaussian, Gumbel, Independence, Rotated

FAMILIES = {"gaussian": Gaussian, "clayton": Clayton, "gumbel": Gumbel}
CASES = [("gaussian", rho, 0) for rho in (-0.7, 0.3)]
CASES += [(name, 2.5, rotation) for name in ("clayton", "gumbel") for rotation in (0, 90, 180, 270)]
CASES += [("clayton", 0.01, 0), ("gumbel", 1.0, 0)]
every_case = pytest.mark.parametrize(("name", "parameter", "rotation"), CASES)
U, V = np.random.default_rng(0).uniform(0.005, 0.995, (2, 200))


def make(name, parameter, rotation):
    return Rotated(FAMILIES[name](parameter), rotation)


@every_case
def test_agrees_with_pyvinecopulib(name, parameter, rotation):
    copula, points = make(name, parameter, rotation), np.column_stack([U, V])
    reference = pv.Bicop(family=getattr(pv.BicopFamily, name), rotation=rotation, parameters=np.array([[parameter]]))
    assert_allclose(copula.log_prob(U, V), np.log(reference.pdf(points)), atol=1e-9)
    assert_allclose(copula.log_prob_scores(stats.norm.ppf(U), stats.norm.ppf(V)), copula.log_prob(U, V), atol=1e-9)
    assert_allclose(copula.h(U, V), reference.hfunc2(points), atol=1e-9)
    assert_allclose(copula.h_inverse(U, V), reference.hinv2(points), atol=1e-7)
    assert_allclose(copula.tau, reference.tau, atol=1e-9)


@every_case
def test_margins_are_uniform(name, parameter, rotation):
    x, step = np.linspace(-9, 9, 3001, retstep=True)
    density = np.exp(make(name, parameter, rotation).log_prob_scores(x[:, None], np.array([[-3, 0.2, 3]])))
    assert_allclose(stats.norm.pdf(x) @ density * step, 1, atol=1e-7)


@every_case
def test_draws_have_uniform_margins_and_the_right_tau(name, parameter, rotation):
    copula = make(name, parameter, rotation)
    u, v = copula.sample(jax.random.key(1), (5000,))
    assert min(stats.kstest(u, "uniform").pvalue, stats.kstest(copula.h(u, v), "uniform").pvalue) > 1e-3
    assert stats.kendalltau(u, v).statistic == pytest.approx(float(copula.tau), abs=0.03)


@pytest.mark.parametrize(("name", "parameter"), [("gaussian", 0.6), ("clayton", 2.0), ("gumbel", 2.0)])
@pytest.mark.parametrize("method", ["log_prob", "h", "h_inverse"])
def test_gradients_match_finite_differences(name, parameter, method):
    def function(x):
        return getattr(FAMILIES[name](x[0]), method)(x[1], x[2])

    at = np.array([parameter, 0.5, 0.3])
    differences = [(function(at + step) - function(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(jax.grad(function)(at), differences, atol=1e-7)


@pytest.mark.parametrize(("name", "parameter"), [("gaussian", 0.999), ("clayton", 40.0), ("gumbel", 63.3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_finite_at_the_edges(name, parameter, dtype):
    u, v = np.array(np.meshgrid(*[[0, 1e-12, 0.002105, 0.002115, 0.5, 1]] * 2), dtype).reshape(2, -1)
    for rotation in (0, 180):
        value, gradients = jax.value_and_grad(
            lambda theta, u, rotation=rotation: jnp.sum(make(name, theta, rotation).log_prob(u, v)), (0, 1)
        )(dtype(parameter), u)
        assert value.dtype == dtype
        assert all(np.isfinite(part).all() for part in (value, *gradients))


@pytest.mark.parametrize("theta", [1.0001, 1.5, 8.0, 60.0])
def test_gumbel_inverts_far_in_the_tails(theta):
    p, v = np.array(np.meshgrid(*[[1e-12, 1e-4, 0.5, 1 - 1e-4]] * 2)).reshape(2, -1)
    assert_allclose(Gumbel(theta).h(Gumbel(theta).h_inverse(p, v), v), p, rtol=1e-6)


def test_scores_beyond_the_reach_of_the_normal_cdf():
    with mpmath.workdps(120):
        u, v = mpmath.ncdf(12), mpmath.ncdf(11)
        density = mpmath.diff(lambda u, v: mpmath.exp(-mpmath.hypot(mpmath.log(u), mpmath.log(v))), (u, v), (1, 1))
        assert_allclose(Gumbel(2.0).log_prob_scores(12.0, 11.0), float(mpmath.log(density)), rtol=1e-10)


@pytest.mark.parametrize("family", FAMILIES.values())
def test_from_tau_inverts_tau_and_refuses_the_impossible(family):
    assert_allclose(family.from_tau(np.array([0.01, 0.5, 0.97])).tau, [0.01, 0.5, 0.97])
    with pytest.raises(ValueError, match="needs"):
        family.from_tau(1.2)


def test_independence():
    assert_allclose(Independence().log_prob(U, V), 0)
    assert_allclose(Rotated(Independence(), 90).h_inverse(U, V), U)
    with pytest.raises(ValueError, match="0, 90, 180 or 270"):
        Rotated(Independence(), 45)
