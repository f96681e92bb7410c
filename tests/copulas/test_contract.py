"""One suite for every family and rotation. A family compiles once, with its rotation and parameters as data."""

import jax
import mpmath
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxcyl import InputError
from jaxcyl.copulas import FAMILIES, AnyCopula, Clayton, Frank, Gaussian, Gumbel, Independence, Joe, Rotated, StudentT

NAMES = FAMILIES[1:]
CASES = [("gaussian", rho, 8.0, 0) for rho in (-0.7, 0.3)]
CASES += [("student_t", rho, df, 0) for rho, df in ((-0.7, 2.0), (0.0, 4.5), (0.9, 50.0))]
CASES += [("frank", theta, 8.0, 0) for theta in (-12.0, 0.01, 1.9, 5.0)]
CASES += [(name, 2.5, 8.0, rotation) for name in ("clayton", "gumbel", "joe") for rotation in (0, 90, 180, 270)]
CASES += [("clayton", 0.01, 8.0, 0), ("gumbel", 1.0, 8.0, 0), ("joe", 1.0, 8.0, 0), ("joe", 2.000001, 8.0, 0)]
every_case = pytest.mark.parametrize("case", CASES, ids=str)
MODERATE = {"gaussian": 0.6, "student_t": 0.6, "clayton": 2.0, "gumbel": 2.0, "frank": -4.0, "joe": 2.0}
EXTREME = {"gaussian": 0.999, "student_t": 0.999, "clayton": 65.0, "gumbel": 63.3, "frank": 800.0, "joe": 65.0}
POINTS = 2000
U, V = np.random.default_rng(0).uniform(0.005, 0.995, (2, POINTS))


def make(name, parameter, df, rotation):
    return AnyCopula(FAMILIES.index(name), rotation, parameter, df, [name])


def grid(values, dtype=float):
    return [np.resize(axis, POINTS).astype(dtype) for axis in np.meshgrid(values, values)]


@pytest.fixture(scope="module")
def evaluate(quick):
    @quick
    def kernel(copula, u, v):
        return copula.log_prob(u, v), copula.h(u, v), copula.h_inverse(u, v), copula.tau

    return lambda copula, u, v: [np.asarray(part) for part in kernel(copula, u, v)]


@every_case
def test_agrees_with_pyvinecopulib(case, evaluate):
    (name, parameter, df, rotation), points = case, np.column_stack([U, V])
    family, parameters = ("student", [[parameter], [df]]) if name == "student_t" else (name, [[parameter]])
    reference = pv.Bicop(family=getattr(pv.BicopFamily, family), rotation=rotation, parameters=np.array(parameters))
    log_prob, h, h_inverse, tau = evaluate(make(*case), U, V)
    _, h_given_u, h_given_u_inverse, _ = evaluate(make(*case).transposed, V, U)
    assert_allclose(log_prob, np.log(reference.pdf(points)), atol=1e-9)
    assert_allclose(h, reference.hfunc2(points), atol=1e-9)
    assert_allclose(h_given_u, reference.hfunc1(points), atol=1e-9)
    assert_allclose(h_inverse, reference.hinv2(points), atol=1e-7, rtol=0)
    assert_allclose(h_given_u_inverse, reference.hinv1(points), atol=1e-7, rtol=0)
    assert_allclose(tau, reference.tau, atol=1e-8)


@every_case
def test_margins_are_uniform(case, evaluate):
    x, step = np.linspace(-7.5, 7.5, POINTS, retstep=True)
    for v in (0.001, 0.6, 0.999):
        density = np.exp(evaluate(make(*case), special.ndtr(x), np.full(POINTS, v))[0])
        assert_allclose(stats.norm.pdf(x) @ density * step, 1, atol=1e-7)


@every_case
def test_inverting_h_gives_draws_with_the_right_tau(case, evaluate):
    p, v = np.random.default_rng(1).uniform(size=(2, POINTS))
    *_, u, tau = evaluate(make(*case), p, v)
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    assert stats.kendalltau(u, v).statistic == pytest.approx(float(tau), abs=0.04)


@pytest.mark.parametrize("name", NAMES)
def test_inverts_far_in_the_tails(name, evaluate):
    p, v = grid([1e-12, 1e-4, 0.5, 1 - 1e-4])
    weak = {"gumbel": 1.0001, "joe": 1.0001}.get(name, 1e-4)
    for parameter in (weak, MODERATE[name], EXTREME[name]):
        for rotation in (0, 180):
            copula = make(name, parameter, 3.0, rotation)
            u = evaluate(copula, p, v)[2]
            precise = u < 1 - 1e-9  # a float nearer to 1 has too few digits to come back from
            assert_allclose(evaluate(copula, u, v)[1][precise], p[precise], rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("name", NAMES)
def test_gradients_match_finite_differences(name, evaluate, quick):
    @quick
    def slope(at, direction):
        def outputs(at):
            copula = make(name, at[0], at[1], 0)
            return copula.log_prob(at[2], at[3]), copula.h(at[2], at[3]), copula.h_inverse(at[2], at[3]), copula.tau

        return jax.jvp(outputs, (at,), (direction,))[1]

    # 0.5 is where a t quantile changes sign, and u = v and theta = 0 are where Frank's formulas change.
    u, v = grid([0.01, 0.3, 0.5, 0.97])
    for parameter in (MODERATE[name], 0.0) if name == "frank" else (MODERATE[name],):
        for direction in np.eye(4):
            ahead, behind = (
                evaluate(make(name, float(parameter + step[0]), float(4 + step[1]), 0), u + step[2], v + step[3])
                for step in (1e-7 * direction, -1e-7 * direction)
            )
            slopes = slope((parameter, 4.0, u, v), (*map(float, direction[:2]), *np.outer(direction[2:], u * 0 + 1)))
            for ours, first, second in zip(slopes, ahead, behind, strict=True):
                assert_allclose(ours, (first - second) / 2e-7, rtol=1e-6, atol=3e-7)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_finite_at_the_edges(name, dtype, quick):
    def total(parameter, df, u, v, rotation):
        return make(name, parameter, df, rotation).log_prob(u, v).sum()

    kernel, (u, v) = quick(jax.value_and_grad(total, (0, 1, 2, 3))), grid([0, 1e-12, 0.002105, 0.002115, 0.5, 1], dtype)
    for rotation in (0, 180):
        for parameter, df in ((EXTREME[name], 2), (MODERATE[name], 50)):
            value, gradients = kernel(dtype(parameter), dtype(df), u, v, rotation)
            assert value.dtype == dtype
            assert all(np.isfinite(part).all() for part in (value, *gradients))


@pytest.mark.parametrize("name", NAMES)
def test_tail_dependence_is_the_limit_of_h(name, evaluate, quick):
    """C(q, q) / q tends to h(q | q) + h_given_u(q, q), and the upper tail is the lower one turned by 180 degrees."""
    q, coefficients = np.full(POINTS, 1e-13), quick(lambda copula: copula.tail_dependence)

    def limit(rotation):
        copula = make(name, 0.3 if name == "gaussian" else MODERATE[name], 3.0, rotation)
        return evaluate(copula, q, q)[1][0] + evaluate(copula.transposed, q, q)[1][0]

    for rotation in (0, 90, 180, 270):
        expected = limit(rotation), limit((rotation + 180) % 360)
        assert_allclose(coefficients(make(name, MODERATE[name], 3.0, rotation)), expected, atol=1e-3)


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_a_fixed_rotation_equals_one_given_as_data(degrees, evaluate, quick):
    @quick
    def kernel(copula):
        forward = copula.log_prob(U, V), copula.h(U, V), copula.h_inverse(U, V), copula.tau
        return *forward, copula.h_given_u(U, V), copula.h_given_u_inverse(U, V)

    same = make("clayton", 2.5, 8.0, degrees)
    expected = *evaluate(same, U, V), *evaluate(same.transposed, V, U)[1:3]
    for ours, theirs in zip(kernel(Rotated(Clayton(2.5), degrees)), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_scores_and_draws(evaluate, quick):
    x, y, copula = special.ndtri(U), special.ndtri(V), make("gumbel", 2.5, 8.0, 90)
    log_prob, h, h_inverse, tau = evaluate(copula, U, V)

    @quick
    def kernel(key):
        return *copula.log_prob_and_h_scores(x, y), copula.h_inverse_scores(x, y), *copula.sample(key, (POINTS,))

    *ours, u, v = kernel(jax.random.key(1))
    assert_allclose([ours[0], *special.ndtr(ours[1:])], [log_prob, h, h_inverse], atol=1e-11)
    assert min(stats.kstest(draws, "uniform").pvalue for draws in (u, v, evaluate(copula, u, v)[1])) > 1e-3
    assert stats.kendalltau(u, v).statistic == pytest.approx(float(tau), abs=0.04)


def test_scores_beyond_the_reach_of_the_normal_cdf():
    with mpmath.workdps(120):
        u, v = mpmath.ncdf(12), mpmath.ncdf(11)
        density = mpmath.diff(lambda u, v: mpmath.exp(-mpmath.hypot(mpmath.log(u), mpmath.log(v))), (u, v), (1, 1))
        assert_allclose(Gumbel(2.0).log_prob_scores(12.0, 11.0), float(mpmath.log(density)), rtol=1e-10)


def test_infinite_degrees_of_freedom_are_gaussian(evaluate):
    limit, gaussian = (evaluate(make(name, 0.6, np.inf, 0), U, V) for name in ("student_t", "gaussian"))
    assert_allclose(limit[:3], gaussian[:3], atol=1e-9)


@pytest.mark.parametrize("family", [Gaussian, StudentT, Clayton, Gumbel, Frank, Joe])
def test_from_tau_inverts_tau_and_refuses_the_impossible(family, quick):
    df, tau = (4.0,) * (family is StudentT), np.linspace(1e-6, 0.999, 50)
    back, slope = quick(lambda tau: jax.jvp(lambda tau: family.from_tau(tau, *df).tau, (tau,), (tau * 0 + 1,)))(tau)
    assert_allclose(back, tau, rtol=1e-9)
    assert_allclose(slope, 1, rtol=1e-8)
    with pytest.raises(InputError, match="needs"):
        family.from_tau(1.2, *df)


@pytest.mark.parametrize(
    "build", [lambda: StudentT(1.0, 4), lambda: StudentT(0.5, 0), lambda: Joe(0.9), lambda: Frank(np.nan)]
)
def test_parameters_out_of_range_are_refused(build):
    with pytest.raises(InputError, match="needs"):
        build()


def test_independence():
    assert_allclose(Independence().log_prob(U, V), 0)
    assert_allclose(Rotated(Independence(), 90).h_inverse(U, V), U)
    with pytest.raises(ValueError, match="0, 90, 180 or 270"):
        Rotated(Independence(), 45)
