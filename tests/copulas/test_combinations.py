"""Families as data, and mixtures."""

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import special

from jaxcyl import InputError
from jaxcyl.copulas import (
    FAMILIES,
    AnyCopula,
    Clayton,
    Frank,
    Gaussian,
    Gumbel,
    Independence,
    Mixture,
    Rotated,
    StudentT,
)

POINTS = np.random.default_rng(0).uniform(0.01, 0.99, (50, 2))
U, V = POINTS.T


def reference(family, *parameters, rotation=0):
    values = {"parameters": np.array(parameters)[:, None]} if parameters else {}
    return pv.Bicop(family=getattr(pv.BicopFamily, family), rotation=rotation, **values)


@pytest.mark.slow
def test_each_element_has_its_own_family(quick):
    copulas = AnyCopula.stack([Independence(), StudentT(0.5, 3.0), Rotated(Clayton(2.0), 90), Frank(-3.0)])
    assert list(copulas.names) == ["independence", "student_t", "clayton_90", "frank"]
    assert [one.copula() for one in copulas][2].degrees == 90
    log_prob, h = quick(AnyCopula.log_prob_and_h_scores)(copulas, *special.ndtri(POINTS.T[..., None]))
    references = (
        reference("indep"),
        reference("student", 0.5, 3),
        reference("clayton", 2.0, rotation=90),
        reference("frank", -3.0),
    )
    for column, expected in enumerate(references):
        assert_allclose(np.exp(log_prob)[:, column], expected.pdf(POINTS), rtol=1e-9)
        assert_allclose(special.ndtr(h)[:, column], expected.hfunc2(POINTS), atol=1e-9)


def test_every_family_takes_a_tau_of_either_sign(quick):
    @quick
    def kernel(tau, family, rotation):
        return jax.jvp(lambda tau: AnyCopula.from_tau(family, rotation, tau).tau, (tau,), (tau * 0 + 1,))

    tau, family, rotation = np.meshgrid([-0.97, -0.01, 0, 0.97], np.arange(1, len(FAMILIES)), [0, 90, 180])
    back, slope = kernel(tau, family, rotation)
    assert_allclose(back, tau, atol=1e-9)
    assert_allclose(slope, 1, atol=1e-8)
    turned = AnyCopula.from_tau(FAMILIES.index("gumbel"), 180, np.array([-0.5, 0.5]), families=["gumbel"])
    assert list(turned.names) == ["gumbel_270", "gumbel_180"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((9, 0, 0.5), "code must be one of"),
        ((1, 0, 0.5, 8.0, ["frank"]), "code must be one of"),
        ((1, 45, 0.5), "0, 90, 180 or 270"),
        ((np.array([1, 4]), 0, 0.5), "Gumbel copula needs"),
        ((3, 0, 1.0, 8.0, ["claton"]), "Did you mean 'clayton'"),
    ],
)
def test_bad_fields_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        AnyCopula(*arguments)


@pytest.mark.slow
def test_a_mixture_mixes_densities_and_h_functions(quick):
    @quick
    def kernel(weight):
        mixture = Mixture(Gaussian(0.9), Rotated(Clayton(2.0), 90), weight)
        h = mixture.h(U, V)
        return mixture.log_prob(U, V), h, mixture.h_given_u(U, V), mixture.h_inverse(h, V)

    first, second = reference("gaussian", 0.9), reference("clayton", 2.0, rotation=90)
    for weight in (0.0, 0.3, 1.0):
        log_prob, h, h_given_u, u = kernel(weight)
        for ours, method in ((np.exp(log_prob), "pdf"), (h, "hfunc2"), (h_given_u, "hfunc1")):
            expected = (1 - weight) * getattr(first, method)(POINTS) + weight * getattr(second, method)(POINTS)
            assert_allclose(ours, expected, atol=1e-9)
        assert_allclose(u[h < 1 - 1e-6], U[h < 1 - 1e-6], atol=1e-8)


@pytest.mark.slow
def test_a_mixtures_tau_and_tails(quick):
    """Two Gaussian copulas have the concordance 2 asin((rho + rho') / 2) / π."""
    rho, weights = np.array([0.98, -0.4]), np.array([0.7, 0.3])
    expected = weights @ (2 / np.pi * np.arcsin((rho + rho[:, None]) / 2)) @ weights
    assert_allclose(quick(lambda: Mixture(Gaussian(0.98), Gaussian(-0.4), 0.3).tau)(), expected, atol=1e-6)
    tails = quick(lambda: Mixture(Clayton(1.0), Gumbel(2.0), 0.3).tail_dependence)()
    assert_allclose(tails, [0.7 * 0.5, 0.3 * (2 - np.sqrt(2))])
    with pytest.raises(InputError, match="weight"):
        Mixture(Clayton(1.0), Gumbel(2.0), 1.3)
