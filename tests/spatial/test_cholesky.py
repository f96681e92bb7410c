import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from jaxcyl.spatial import cholesky
from jaxcyl.spatial.symbolic import analyse


def random_problem(seed, size, reach=0.2, pivots=None):
    rng = np.random.default_rng(seed)
    points = rng.random((size, 2))
    links = np.triu((cdist(points, points) < reach) * rng.normal(size=(size, size)), 1)
    matrix = links + links.T
    matrix += np.diag(abs(matrix).sum(axis=1) + rng.uniform(0.01, 1, size))
    plan = analyse(sp.csr_array(matrix), points, pivots)
    return matrix, plan, plan.values_of(sp.csr_array(matrix))


@jax.jit
def log_determinant_and_solution(plan, values, rhs):
    factor = cholesky.factorise(plan, values)
    return factor.log_determinant(), cholesky.solve(plan, factor, rhs)


@settings(max_examples=12)
@given(
    st.integers(0, 99), st.integers(1, 150), st.sampled_from([0.0, 0.1, 0.3, 2.0]), st.sampled_from([None, 1, 7, 16])
)
def test_agrees_with_dense_on_any_pattern(seed, size, reach, pivots):
    matrix, plan, values = random_problem(seed, size, reach, pivots)
    rhs = np.random.default_rng(seed).normal(size=(size, 3))
    log_determinant, solution = log_determinant_and_solution(plan, values, rhs)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-9)
    assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-9)


def test_draws_have_the_inverse_as_covariance():
    matrix, plan, values = random_problem(0, 70)
    factor = cholesky.factorise(plan, values)
    root = cholesky.colour(plan, factor, jnp.eye(plan.node_of_slot.size))
    assert_allclose(root @ root.T, np.linalg.inv(matrix), atol=1e-12)
    draws = jax.vmap(lambda key: cholesky.sample(key, plan, factor))(jax.random.split(jax.random.key(0), 4000))
    assert_allclose(np.cov((draws @ np.linalg.cholesky(matrix)).T), np.eye(70), atol=0.09)


def test_gradients_under_vmap_agree_with_dense():
    matrix, plan, values = random_problem(1, 60)
    rhs = np.linspace(-1, 1, 60)

    def sparse(values):
        log_determinant, solution = log_determinant_and_solution(plan, values, rhs)
        return log_determinant + jnp.sum(jnp.sin(solution))

    def dense(values):
        lower = jnp.tril(jnp.zeros_like(matrix).at[plan.rows, plan.columns].set(values))
        full = lower + jnp.tril(lower, -1).T
        return jnp.linalg.slogdet(full)[1] + jnp.sum(jnp.sin(jnp.linalg.solve(full, rhs)))

    batch = np.stack([values, 3 * values])
    assert_allclose(jax.jit(jax.vmap(jax.grad(sparse)))(batch), [jax.grad(dense)(each) for each in batch], atol=1e-10)


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    _, plan, values = random_problem(2, 40)
    values[plan.locate(np.array(5), np.array(5))] = -1
    assert np.isnan(cholesky.factorise(plan, values).log_determinant())


@pytest.mark.parametrize("side", [30, 60])
def test_the_factor_of_a_lattice_is_no_larger_than_a_band(side):
    line = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(side, side))
    points = np.indices((side, side)).reshape(2, -1).T / side
    assert analyse(sp.kron(line, line), points).pivot_at.shape[1] <= side + 10
