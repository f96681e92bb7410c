"""Hamiltonian Monte Carlo on the fields, their sills, all coefficients and T, with the angles' feedback."""

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxcyl.arrays import Key
from jaxcyl.inference.hamiltonian import ACCEPTANCE, hamiltonian_move
from jaxcyl.models.extreme_angular.data import Data
from jaxcyl.models.extreme_angular.density import Params, Scalar
from jaxcyl.models.extreme_angular.gev_likelihood import extremes_log_likelihood
from jaxcyl.models.extreme_angular.sampler.angle_coordinates import AngleFrame
from jaxcyl.models.extreme_angular.sampler.field_coordinates import FieldFrame, FieldPoint
from jaxcyl.models.extreme_angular.sampler.state import Tuning


def gradient_move(
    key: Key, noise: Float[Array, "2"], params: Params, size: Scalar, tuning: Tuning, data: Data
) -> tuple[Params, Scalar, dict[str, Array]]:
    """One trajectory: the new parameters, the excess acceptance, and the position and gradient to tune on."""
    extremes, sites, of_angles = data.extremes, jnp.zeros((0, 3)), None
    of_fields: tuple[Array, ...] = ()
    if extremes is not None:
        assert params.extremes is not None
        assert tuning.surrogate is not None
        field_frame = FieldFrame.at(params.extremes, tuning.surrogate, extremes, data.distances)
        point = field_frame.locate(params.extremes)
        sites, of_fields = point.sites.T, point[1:]
    if params.angles is not None:
        angle_frame, of_angles = AngleFrame.at(params.angles, params.extremes and params.extremes.fields, data)
    shared, unravel = ravel_pytree((of_fields, of_angles))

    def evaluate(sites: Array, shared: Array) -> tuple[Scalar, Params]:
        (of_fields, of_angles), total, fields, angles = unravel(shared), jnp.zeros(()), None, None
        if extremes is not None:
            fields, total = field_frame.params(FieldPoint(sites.T, *of_fields), extremes)
            total += extremes_log_likelihood(fields.fields, extremes)
        if of_angles is not None:
            angles, log_density = angle_frame.params(of_angles, fields and fields.fields, data)
            total += log_density
        return total, Params(fields, angles)

    def position(shift: Array) -> tuple[Array, Array]:
        at_sites = shift[: sites.size].reshape(sites.shape)
        return sites + jnp.sum(tuning.sites * at_sites[:, None], axis=2), shared + tuning.shared @ shift[sites.size :]

    origin = jnp.zeros(sites.size + shared.size)
    end, statistics = hamiltonian_move(key, noise, lambda shift: evaluate(*position(shift))[0], origin, size)
    at_sites, at_shared = position(end.position)
    record = {"sites": at_sites, "shared": at_shared, "gradient": end.logdensity_grad} | statistics
    return evaluate(at_sites, at_shared)[1], statistics["acceptance_rate"] - ACCEPTANCE, record
