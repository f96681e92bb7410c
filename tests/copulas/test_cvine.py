import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxcyl import InputError
from jaxcyl.copulas import AnyCopula, Clayton, CVine, Gaussian, Gumbel, Independence, Rotated, StudentT

U = np.random.default_rng(0).uniform(0.1, 0.9, (100, 4))
PAIRS = [
    StudentT(0.7, 3.0),
    Rotated(Clayton(1.0), 90),
    Gumbel(1.5),
    Rotated(Gumbel(1.2), 270),
    Independence(),
    Gaussian(-0.2),
]


def reference(trees):
    """pyvinecopulib lists roots last, and gives a pair the arguments (variable, root) as we do."""
    described = [("student", [0.7, 3], 0), ("clayton", [1], 90), ("gumbel", [1.5], 0)]
    described += [("gumbel", [1.2], 270), ("gaussian", [0], 0), ("gaussian", [-0.2], 0)]
    pairs = [
        pv.Bicop(family=getattr(pv.BicopFamily, name), parameters=np.array(values, float)[:, None], rotation=rotation)
        for name, values, rotation in described
    ]
    by_tree = [pairs[2::-1], pairs[4:2:-1], pairs[5:]][:trees]
    return pv.Vinecop.from_structure(structure=pv.CVineStructure([4, 3, 2, 1], trees), pair_copulas=by_tree)


def gaussian_vine(correlation, order=None):
    """The pairs are the partial correlations given the earlier roots."""
    ordered, partials = correlation if order is None else correlation[np.ix_(order, order)], []
    for root, variable in zip(*CVine.edges(len(correlation)), strict=True):
        kept = [*range(root + 1), variable]
        precision = np.linalg.inv(ordered[np.ix_(kept, kept)])
        partials.append(-precision[-1, -2] / np.sqrt(precision[-1, -1] * precision[-2, -2]))
    return CVine(AnyCopula(1, 0, np.array(partials), families=["gaussian"]), len(correlation), order)


PLACES = np.array([0.5, 1.2, 0.0, 1e-4])
CORRELATION = np.exp(-abs(PLACES - PLACES[:, None]))


def test_density_and_truncation_agree_with_pyvinecopulib(quick):
    vine = CVine(AnyCopula.stack(PAIRS), 4)
    assert_allclose(quick(CVine.log_prob)(vine, U), np.log(reference(3).pdf(U)), atol=1e-8)
    first_tree = CVine(AnyCopula.stack(PAIRS[:3]), 4)
    assert vine.truncated(1).trees == 1
    assert_allclose(jax.tree.leaves(vine.truncated(1)), jax.tree.leaves(first_tree))
    assert_allclose(quick(CVine.log_prob)(first_tree, U), np.log(reference(1).pdf(U)), atol=1e-8)


def test_draws_become_independent_uniforms_under_pyvinecopulibs_transform(quick):
    draws = quick(lambda key: CVine(AnyCopula.stack(PAIRS), 4).sample(key, (4000,)))(jax.random.key(0))
    innovations = reference(3).rosenblatt(np.asarray(draws))
    assert min(stats.kstest(column, "uniform").pvalue for column in innovations.T) > 1e-3
    assert_allclose(np.corrcoef(innovations.T), np.eye(4), atol=0.05)


def test_a_gaussian_vine_is_the_normal_copula_of_its_observed_variables(quick):
    vine, kernel = gaussian_vine(CORRELATION, (2, 0, 3, 1)), quick(CVine.log_prob_scores)
    x = np.random.default_rng(1).multivariate_normal(np.zeros(4), CORRELATION, 50)
    for kept in ([0, 1, 2, 3], [0, 2, 3], [0, 2]):
        observed = np.isin(np.arange(4), kept)
        joint = stats.multivariate_normal(cov=CORRELATION[np.ix_(kept, kept)]).logpdf(x[:, kept])
        assert_allclose(
            kernel(vine, np.where(observed, x, np.nan), observed),
            joint - stats.norm.logpdf(x[:, kept]).sum(1),
            atol=1e-8,
        )
    assert_allclose(kernel(vine, x, np.arange(4) != 2), 0)


@pytest.mark.slow
def test_gradients_pass_through_the_trees_and_around_gaps(quick):
    observed = np.random.default_rng(2).uniform(size=(2, 50, 3)) > 0.2
    x = np.where(observed, special.ndtri(U[:, :3]).reshape(2, 50, 3), np.nan)

    @quick
    @jax.value_and_grad
    def kernel(parameters):
        return (
            CVine(AnyCopula(2, 0, parameters[0], 10 * parameters[1], ["student_t"]), 3)
            .log_prob_scores(x, observed)
            .sum()
        )

    at, direction = np.random.default_rng(3).uniform(0.2, 0.8, (2, 2, 3, 2, 1))
    difference = (kernel(at + 1e-6 * direction)[0] - kernel(at - 1e-6 * direction)[0]) / 2e-6
    assert_allclose(np.sum(kernel(at)[1] * direction), difference, rtol=1e-7)


def test_the_root_of_a_gaussian_vine_is_the_kriging_distribution(quick):
    others, p = [0, 1, 3], np.array([0.001, 0.5, 0.975])[:, None]
    x = 2 * np.random.default_rng(4).multivariate_normal(np.zeros(4), CORRELATION, 50)[:, others]

    @quick
    def kernel(vine, observed):
        root = vine.root_given(x, observed, scores=True)
        return (root.weights * root.nodes).sum(0), root.quantile(p)

    weights = np.linalg.solve(CORRELATION[np.ix_(others, others)], CORRELATION[others, 2])
    kriging = x @ weights, np.sqrt(1 - weights @ CORRELATION[others, 2])
    for observed, (mean, sd) in ((True, kriging), (False, (np.zeros(50), 1))):
        means, quantiles = kernel(gaussian_vine(CORRELATION, (2, 0, 3, 1)), np.full(3, observed))
        assert_allclose(means, mean, atol=1e-6 * sd)
        assert_allclose(quantiles, mean + sd * special.ndtri(p), atol=1e-4 * sd)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CVine(AnyCopula.stack(PAIRS[:4]), 4), r"among \[0, 3, 5, 6\]"),
        (lambda: CVine(AnyCopula.stack(PAIRS), 4, (0, 1, 1, 2)), "each of its 4 columns once"),
        (lambda: CVine(AnyCopula.stack(PAIRS), 4).log_prob(U.T), "4 variables on the last axis"),
        (lambda: CVine(AnyCopula.stack(PAIRS), 4).root_given(U), "3 variables on the last axis"),
    ],
)
def test_bad_shapes_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
