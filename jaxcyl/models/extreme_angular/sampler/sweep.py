"""One sweep through all blocks."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcyl.arrays import Key
from jaxcyl.inference import hamiltonian
from jaxcyl.inference.noise import normals
from jaxcyl.models.extreme_angular.data import Data
from jaxcyl.models.extreme_angular.density import Params
from jaxcyl.models.extreme_angular.gev_likelihood import extremes_log_likelihood
from jaxcyl.models.extreme_angular.sampler import (
    carrying_move,
    direction_moves,
    gradient_move,
    holding_move,
    mirror_move,
)
from jaxcyl.models.extreme_angular.sampler.feedback import Feedback
from jaxcyl.models.extreme_angular.sampler.state import State, Steps, Tuning

Noise = dict[str, list[Array]]
Record = dict[str, Array]
_LOG_STEPS = (-12.0, 0.0)


def sweep(key: Key, state: State, tuning: Tuning, data: Data) -> tuple[State, Record]:
    keys, steps = jax.random.split(key, 3), Steps(*map(jnp.exp, state.log_steps))
    noise = draw_noise(keys[0], data)
    params, excess, record = gradient_move.gradient_move(
        keys[1], noise["gradient"][0], state.params, steps.gradient, tuning, data
    )
    excesses = Steps(*map(jnp.zeros_like, steps))._replace(gradient=excess)
    if params.extremes is not None:
        params, excess, of_fields = _field_moves(noise, params, steps.covariance, tuning, data)
        excesses, record = excesses._replace(covariance=excess), record | of_fields
    if params.angles is not None:
        fields = params.extremes.fields if params.extremes else None
        propose = tuning.correlation.proposal(steps.correlation)
        process, excess = direction_moves.direction_moves(
            keys[2], noise["direction"], params.angles, fields, propose, data
        )
        params, excesses = params._replace(angles=process), excesses._replace(correlation=excess)
    log_steps = jax.tree.map(lambda old, by: jnp.clip(old + tuning.gain * by, *_LOG_STEPS), state.log_steps, excesses)
    # A factorisation can fail at an extreme point that another move accepted. The whole sweep is then a rejection.
    sound = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(params)))
    params = jax.tree.map(lambda new, old: jnp.where(sound, new, old), params, state.params)
    return State(params, log_steps), record | _to_record(params) | {"failed": ~sound}


def _to_record(params: Params) -> Record:
    record = params.extremes._asdict() if params.extremes else {}
    if params.angles:
        (record["cos"], record["sin"]), record["anisotropy"], record["correlation"], latent = params.angles
        record["latent"] = latent.astype(jnp.float32)
    return record


def draw_noise(key: Key, data: Data) -> Noise:
    shapes = {
        "gradient": [hamiltonian.NOISE],
        "mirror": mirror_move.noise_shapes(data.angles) if data.angles and data.feedback else [],
        "carrying": [carrying_move.NOISE, data.extremes.coefficient_prior.sd.shape] if data.extremes else [],
        "holding": holding_move.noise_shapes(data.extremes, data.feedback) if data.extremes else [],
        "direction": direction_moves.noise_shapes(data.angles) if data.angles else [],
    }
    pool = iter(normals(key, *(shape for block in shapes.values() for shape in block)))
    return {name: [next(pool) for _ in block] for name, block in shapes.items()}


def _field_moves(
    noise: Noise, params: Params, steps: Array, tuning: Tuning, data: Data
) -> tuple[Params, Array, Record]:
    """The first two moves integrate the fields' coefficients out, and the last starts by drawing them afresh."""
    (layer, process), extremes, surrogate, record = params, data.extremes, tuning.surrogate, {}
    assert layer is not None
    assert extremes is not None
    assert surrogate is not None
    narrow = carrying_move.narrowed(noise["carrying"][1], layer.coefficients, surrogate, extremes)
    covariances = lax.map(
        lambda given: carrying_move.marginal_covariance(given[0], given[1], narrow, data.distances),
        (jnp.arange(3), layer.covariance),
    )
    log_likelihood, stiffness = partial(extremes_log_likelihood, extremes=extremes), surrogate.curvature
    if process is not None and data.feedback:
        feedback = Feedback.of(process, replace(data, extremes=narrow))
        # The jump only changes the slopes' signs, which leaves this curvature as it is.
        stiffness += feedback.curvature(surrogate.centre, process.coefficients)
        fields, coefficients, record["mirror_rate"] = mirror_move.mirror_move(
            noise["mirror"], layer.fields, process.coefficients, covariances, feedback, surrogate
        )
        layer, process = layer._replace(fields=fields), process._replace(coefficients=coefficients)
        log_likelihood = partial(feedback.log_likelihood, coefficients=coefficients)
    layer, carried = carrying_move.carrying_moves(
        noise["carrying"][0],
        layer,
        covariances,
        log_likelihood,
        stiffness,
        tuning.covariance,
        steps[0],
        surrogate,
        narrow,
        data.distances,
    )
    walks = steps[1, :, None, None] * tuning.covariance.root
    layer, held = holding_move.holding_moves(noise["holding"], layer, walks, extremes, data.distances)
    return Params(layer, process), jnp.stack([carried, held]), record
