"""Hamiltonian Monte Carlo on the fields, their sills, all coefficients and T, with the angles' feedback."""

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxcyl.arrays import Key
from jaxcyl.inference.noise import to_uniform
from jaxcyl.inference.runtime import import_blackjax
from jaxcyl.models.extreme_angular.data import Data
from jaxcyl.models.extreme_angular.density import Params, Scalar
from jaxcyl.models.extreme_angular.gev_likelihood import extremes_log_likelihood
from jaxcyl.models.extreme_angular.sampler.angle_coordinates import AngleFrame
from jaxcyl.models.extreme_angular.sampler.field_coordinates import FieldFrame, FieldPoint
from jaxcyl.models.extreme_angular.sampler.state import Tuning

ACCEPTANCE = 0.8
NOISE = (2,)
_DURATION = (1.0, 3.0)
_MAX_LEAPS = 100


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

    hmc, origin = import_blackjax().mcmc.hmc, jnp.zeros(sites.size + shared.size)
    # Random steps and lengths avoid resonance, and the short steps get a chain out of a tight corner.
    uniform = to_uniform(noise)
    step = size * (1.2 - uniform[0] ** 2)
    duration = _DURATION[0] + (_DURATION[1] - _DURATION[0]) * uniform[1]
    leaps = jnp.minimum(jnp.ceil(duration / size), _MAX_LEAPS).astype(int)

    def trajectory(state: tuple, sizes: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        state, info = hmc.build_kernel()(
            key, state, lambda shift: evaluate(*position(shift))[0], sizes[0], jnp.ones_like(origin), sizes[1]
        )
        return state, (info.acceptance_rate, info.is_divergent)

    # A first leap of length 0 from log-density -inf evaluates the start, so the gradient is compiled once.
    start: tuple = hmc.HMCState(origin, jnp.array(-jnp.inf), origin)
    end, (acceptance, diverging) = lax.scan(trajectory, start, (jnp.array([0, step]), jnp.array([1, leaps])))
    at_sites, at_shared = position(end.position)
    record = {"sites": at_sites, "shared": at_shared, "gradient": end.logdensity_grad}
    record |= {"acceptance_rate": acceptance[1], "diverging": diverging[1], "step_size": step, "n_steps": leaps}
    return evaluate(at_sites, at_shared)[1], acceptance[1] - ACCEPTANCE, record
