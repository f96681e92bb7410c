"""Pairs and vines are fitted on one number of rows, so that they share the kernel of all families."""

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from jaxcyl import InputError
from jaxcyl.copulas import CVine, fit_pair, select_pair, select_vine

ROWS = 2000
ONES = np.ones(ROWS)
TRUTHS = {
    "independence": ("indep", [], 0),
    "gaussian": ("gaussian", [-0.6], 0),
    "student_t": ("student", [0.5, 3.0], 0),
    "clayton_90": ("clayton", [0.8], 90),
    "gumbel": ("gumbel", [33.0], 0),
    "gumbel_180": ("gumbel", [1.7], 180),
    "frank": ("frank", [-6.0], 0),
    "joe_270": ("joe", [1.5], 270),
}


def reference(family, parameters, rotation):
    values = {"parameters": np.array(parameters, float)[:, None]} if len(parameters) else {}
    return pv.Bicop(family=getattr(pv.BicopFamily, family), rotation=rotation, **values)


def draws(name, seed=0):
    p, v = np.random.default_rng(seed).uniform(size=(2, ROWS))
    return np.column_stack([reference(*TRUTHS[name]).hinv2(np.column_stack([p, v])), v])


def select(points, weights=ONES, criterion="bic"):
    return select_pair(*special.ndtri(points.T), weights, criterion=criterion, scores=True)


@pytest.mark.parametrize("name", TRUTHS)
def test_selects_the_true_family_at_the_maximum_of_pyvinecopulibs_likelihood(name):
    (family, truth, rotation), points = TRUTHS[name], draws(name)
    fit = select(points)
    assert (fit.copula.names, bool(fit.converged), int(fit.parameter_count)) == (name, True, len(truth))
    if truth:
        best = optimize.minimize(
            lambda x: -reference(family, x, rotation).loglik(points), truth, method="Nelder-Mead", tol=1e-6
        )
        assert_allclose([fit.copula.parameter, fit.copula.df][: len(truth)], best.x, rtol=1e-5)
        assert_allclose(fit.log_likelihood, -best.fun, rtol=1e-9)
        expected = reference(family, best.x, rotation)
        assert_allclose([fit.aic, fit.bic], [expected.aic(points), expected.bic(points)], rtol=1e-9)


def test_the_criteria_penalise_differently():
    """Scores with this correlation gain 2.5 in log-likelihood: more than AIC asks of a parameter, less than BIC."""
    noise = np.random.default_rng(0).normal(size=(ROWS, 2))
    x = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(ROWS) @ np.linalg.cholesky([[1, 0.05], [0.05, 1]]).T
    bic, aic, best = (select(special.ndtr(x), criterion=name) for name in ("bic", "aic", "log_likelihood"))
    assert (int(bic.parameter_count), int(aic.parameter_count)) == (0, 1)
    assert best.log_likelihood >= aic.log_likelihood > 2.5


def test_weights_are_frequencies_and_masked_rows_may_be_missing():
    half = draws("student_t")[: ROWS // 2]
    doubled = select(np.concatenate([half, half]))
    weighted = select(np.concatenate([half, half * np.nan]), np.repeat([2.0, 0.0], ROWS // 2))
    assert_allclose(jax.tree.leaves(weighted), jax.tree.leaves(doubled), rtol=1e-5)


def test_degenerate_samples_end_with_a_status():
    empty, identical = select(draws("gaussian"), 0 * ONES), select(draws("gaussian")[:, [0, 0]])
    assert (empty.copula.names, bool(empty.converged)) == ("independence", False)
    assert np.isfinite(identical.log_likelihood)
    assert identical.copula.names != "independence"


def test_a_batch_has_a_status_for_each_member(quick):
    u, v = np.stack([draws("gumbel_180", seed) for seed in range(3)]).transpose(2, 0, 1)
    u[2, 0] = np.nan
    fit = quick(lambda u, v: fit_pair("gumbel", u, v, rotation=180))(u, v)
    assert list(np.asarray(fit.converged)) == [True, True, False]
    assert_allclose(fit.copula.parameter[1], select(draws("gumbel_180", 1)).copula.parameter, rtol=1e-6)


@pytest.mark.slow
def test_a_held_tau_leaves_only_the_family_and_the_df(quick):
    points, tau = (
        np.stack([draws(name) for name in ("student_t", "gumbel", *["independence"] * 2)]),
        np.array([1 / 3, 0.97, -0.01, 0]),
    )
    fit = quick(lambda u, v, tau: select_pair(u, v, tau=tau, families=["student_t", "gumbel"]))(
        *points.transpose(2, 0, 1), tau
    )
    best = optimize.minimize_scalar(lambda df: -reference("student", [0.5, df], 0).loglik(points[0]), bounds=(2, 50))
    assert list(fit.copula.names[:2]) == ["student_t", "gumbel"]
    assert fit.copula.names[2] in ("gumbel_90", "gumbel_270")
    assert_allclose(fit.copula.parameter, [0.5, 1 / 0.03, 1 / 0.99, 1])
    assert_allclose(fit.copula.df[0], best.x, rtol=1e-4)
    assert np.all(fit.converged)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: select_pair(u, u, criterion="aik"), "Did you mean 'aic'"),
        (lambda u: select_pair(u, u, families=[]), "at least one"),
        (lambda u: fit_pair("student", u, u), "Did you mean 'student_t'"),
        (lambda u: fit_pair("joe", u, u, tau=-0.3), "other sign"),
        (lambda u: select_pair(u + 1, u), "strictly between 0 and 1"),
        (lambda u: select_pair(u * np.nan, u), "weight 0"),
        (lambda u: select_pair(u, u, -u), "not negative"),
        (lambda u: select_pair(u, u[:3]), "do not match"),
        (lambda u: select_pair(u[:, None], u[:, None]), "at least 2 observations"),
        (lambda u: select_vine(u), "2 columns"),
        (lambda u: select_vine(np.column_stack([u, u]), trees=0), "at least 1 tree"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(np.linspace(0.1, 0.9, 9))


@pytest.fixture(scope="module")
def vine_scores():
    """Draws of a C-vine made with pyvinecopulib's h-functions: student_t and frank on the root, then gumbel_180."""
    root, first, second = np.random.default_rng(3).uniform(size=(3, ROWS))

    def inverse(name, p, v):
        return reference(*TRUTHS[name]).hinv2(np.column_stack([p, v]))

    columns = root, inverse("student_t", first, root), inverse("frank", inverse("gumbel_180", second, first), root)
    return special.ndtri(np.column_stack(columns))


def test_a_vine_is_selected_tree_by_tree(vine_scores, compilations):
    fit = select_vine(vine_scores, criterion="bic", scores=True)
    assert list(fit.vine.pairs.names) == ["student_t", "frank", "gumbel_180"]
    assert_allclose(fit.vine.pairs.parameter, [0.5, -6, 1.7], rtol=0.1)
    assert fit.converged
    assert fit.bic == pytest.approx(4 * np.log(ROWS) - 2 * fit.log_likelihood)
    with compilations() as compiled:
        truncated = select_vine(vine_scores[::-1], criterion="bic", scores=True, trees=1)
    assert not any("fit_batch" in name or "evaluate" in name for name in compiled)
    assert truncated.log_likelihood == pytest.approx(float(fit.pairs.log_likelihood[:2].sum()))


@pytest.mark.slow
def test_the_order_starts_with_the_most_dependent_variable(vine_scores, quick):
    x = vine_scores[:, [1, 2, 0]]
    total = [sum(abs(stats.kendalltau(one, other).statistic) for other in x.T) for one in x.T]
    fit = select_vine(x, criterion="bic", scores=True, choose_order=True)
    assert fit.vine.order[0] == np.argmax(total) == 2
    assert float(quick(CVine.log_prob_scores)(fit.vine, x).sum()) == pytest.approx(fit.log_likelihood)
