import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from jaxcyl.distributions import elementary, normal

POSITIVE = np.concatenate(
    [np.geomspace(1e-300, 1e300, 1000), np.linspace(0.5, 2, 1000), 1 + np.geomspace(1e-15, 1, 99)]
)


def test_logarithms_match_numpy():
    x = np.concatenate([POSITIVE, [0, -1, np.inf, np.nan]])
    with np.errstate(all="ignore"):
        assert_allclose(elementary.log(x), np.log(x), rtol=2e-15)
        assert_allclose(elementary.log1p(x), np.log1p(x), rtol=2e-15)


def test_ratios_are_smooth_through_zero():
    x = np.concatenate([np.geomspace(1e-12, 0.9, 200), -np.geomspace(1e-12, 0.9, 200)])
    assert_allclose(elementary.log1p_ratio(x), np.log1p(x) / x, rtol=2e-15)
    assert_allclose(elementary.expm1_ratio(x), special.exprel(x), rtol=2e-15)
    slopes = jax.jit(jax.jacfwd(lambda x: (elementary.log1p_ratio(x), elementary.expm1_ratio(x))))(0.0)
    assert_allclose(slopes, [-0.5, 0.5])


def test_the_normal_quantile_matches_scipy_in_both_tails():
    p = np.concatenate([np.geomspace(1e-300, 0.4, 1000), 0.5 - np.geomspace(1e-15, 0.1, 100), [0, 0.5]])
    p = np.where(p > 0.25, 1 - (1 - p), p)
    assert_allclose(normal.score_of(p, 1 - p), special.ndtri(p), rtol=1e-13)
    assert_allclose(normal.score_of(1 - p, p), -special.ndtri(p), rtol=1e-13)
