import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxcyl.distributions import student_t

DF = np.array([0.5, 1, 2, 2.7, 8, 50, 1234.5, 1e7])[:, None]
T = np.concatenate([-np.geomspace(1e-6, 30, 60), [0], np.geomspace(1e-6, 30, 39)]) * np.ones_like(DF)


def exact_cdf(t, df):
    tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2
    return tail if t < 0 else 1 - tail


def test_agrees_with_scipy():
    assert_allclose(student_t.cdf(T, DF), special.stdtr(DF, T), rtol=1e-8)
    assert_allclose(student_t.cdf(T, DF)[1:], special.stdtr(DF, T)[1:], atol=1e-10, rtol=0)
    assert_allclose(student_t.log_pdf(T, DF), stats.t.logpdf(T, DF), atol=1e-8)
    p = np.concatenate([np.geomspace(1e-60, 0.4, 50), np.linspace(0.41, 1 - 1e-9, 50)]) * np.ones_like(DF)
    assert_allclose(special.stdtr(DF, student_t.quantile(p, DF))[1:], p[1:], rtol=1e-8)
    assert_allclose(special.stdtr(DF, student_t.quantile(p, DF))[0], p[0], rtol=1e-6)


def test_scores_hold_ten_digits_over_the_whole_table():
    for seed in range(20):
        random = np.random.default_rng(seed)
        df, z = 10 ** random.uniform(0, 4, DF.shape), -random.uniform(0.1, 37, T.shape)
        t = np.maximum(student_t.from_score(z, df), -1e150)
        exact = special.ndtri(special.stdtr(df, t))
        assert_allclose(student_t.to_score(t, df), exact, rtol=1e-10)
        assert_allclose(z[t > -1e150], exact[t > -1e150], rtol=1e-10)


def test_scores_reach_where_probabilities_round_to_one():
    with mpmath.workdps(30):
        expected = -special.ndtri(float(exact_cdf(mpmath.mpf(-1e20), mpmath.mpf(8))))
    assert float(student_t.to_score(T * 0 + 1e20, DF)[4, 0]) == pytest.approx(expected, rel=1e-11)
    assert float(student_t.from_score(T * 0 + expected, DF)[4, 0]) == pytest.approx(1e20, rel=1e-8)


def test_the_ends_of_every_range():
    df = np.array([4, np.inf, 0.4, -1, np.nan, 4, 4, 4])[:, None]
    t, p = np.resize([-np.inf, 0, np.inf, 1.5], T.shape), np.resize([0, 0.5, 1, 1.5], T.shape)
    cdf, quantile = np.asarray(student_t.cdf(t, df)), np.asarray(student_t.quantile(p, df))
    assert_allclose(cdf[1, :4], [0, 0.5, 1, special.ndtr(1.5)])
    assert_allclose(quantile[0, :4], [-np.inf, 0, np.inf, np.nan])
    assert_allclose(np.asarray(student_t.log_pdf(t, df))[0, [0, 2]], -np.inf)
    assert np.isnan(cdf[2:5]).all()
    assert np.isnan(quantile[2:5]).all()


def test_derivatives_match_mpmath():
    @jax.jit
    def derivatives(t, p, df):
        return [jax.grad(function, (0, 1))(x, df) for function, x in ((student_t.cdf, t), (student_t.quantile, p))]

    for t, df in [(0.0, 4.0), (1e-3, 2.0), (-1.3, 1.0), (2.5, 7.7), (-9.0, 30.0), (1.0, 5000.0)]:
        with mpmath.workdps(40):
            by_df = float(mpmath.diff(lambda df, t=t: exact_cdf(mpmath.mpf(t), df), df))
        density = stats.t.pdf(t, df)
        expected = [[density, by_df], [1 / density, -by_df / density]]
        assert_allclose(derivatives(t, special.stdtr(df, t), df), expected, rtol=1e-6, atol=1e-15)


@pytest.mark.slow
def test_second_derivatives_hold_at_the_median():
    """There t = (p - 1/2) / f(0), so ∂²t / ∂p ∂df is the derivative of 1 / f(0)."""
    mixed = jax.jit(jax.jacfwd(jax.jacfwd(student_t.quantile), 1))(0.5, 4.0)
    expected = (1 / stats.t.pdf(0, 4 + 1e-5) - 1 / stats.t.pdf(0, 4 - 1e-5)) / 2e-5
    assert float(mixed) == pytest.approx(expected, rel=1e-7)
