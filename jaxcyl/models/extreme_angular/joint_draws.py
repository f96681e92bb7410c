"""Predictive draws that are joint over rows: one place has one GEV, and one year has one field of directions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcyl.arrays import Key, numpy_generator
from jaxcyl.data.observations import Observations
from jaxcyl.distributions.angles import TURN
from jaxcyl.errors import InputError
from jaxcyl.inference.runtime import one_blas_thread, serial_kernel
from jaxcyl.limits import dense_bytes, over_limit
from jaxcyl.models.contract import Predictive
from jaxcyl.models.extreme_angular import kriging
from jaxcyl.models.extreme_angular.density import gev_of
from jaxcyl.models.extreme_angular.kriging import Arrays, Network, Places
from jaxcyl.models.extreme_angular.layout import straight_distances
from jaxcyl.models.extreme_angular.predictor import Predictor
from jaxcyl.models.extreme_angular.sites import Placed
from jaxcyl.spatial.covariance import JITTER, cholesky, one_of

MAX_PLACES = 4000


def check_joint_draws(sites: Observations) -> None:
    _check_places(len(np.unique(sites.coordinates, axis=0)))


def _check_places(count: int) -> None:
    if count > MAX_PLACES:
        asked = f"predict.draws: joint draws would factorise a matrix over {count:,} places"
        raise over_limit(asked, MAX_PLACES, dense_bytes(count, 10), "Use a coarser grid or fewer sites.")


def joint_draws(key: Key, predictor: Predictor, placed: Placed, draws: int | None) -> Predictive:
    layout, places, held = predictor.layout, len(placed.coordinates), predictor.count
    if draws is not None and not 1 <= draws <= held:
        raise InputError(f"predict.draws: ask for 1 to {held} draws, not {draws}, or fit with more sampler.draws.")
    _check_places(places)
    rng, rows = numpy_generator(key), np.flatnonzero(placed.place >= 0)
    chosen = np.linspace(0, held - 1, draws or held).round().astype(int)
    responses = {name: np.full((len(chosen), len(placed.place)), np.nan) for name in ("direction", "value")}
    _, first, occasion = np.unique(placed.labels[rows], return_index=True, return_inverse=True)
    years, conditioned = placed.year[rows[first]], predictor.conditioned(placed)[rows[first]]
    apart = straight_distances(placed.coordinates, placed.coordinates, layout.columns.geographic)
    shared = jax.device_put((predictor.network, Places.of(layout, placed, np.arange(places)), apart))
    posterior = jax.device_get(predictor.draws)
    with one_blas_thread():
        for line, number in enumerate(chosen if len(rows) else ()):
            noise = {"fields": rng.normal(size=(3, places)), "vectors": rng.normal(size=(len(first), places, 2))}
            noise["values"] = rng.gumbel(size=len(rows))
            year = np.where(conditioned, years, predictor.other_years(rng.uniform(size=len(first))))
            draw = {name: values[number] for name, values in posterior.items()}
            for name, drawn in _one_draw(draw, noise, *shared, placed.place[rows], occasion, year).items():
                responses[name][line, rows] = drawn
    for name, drawn in responses.items():
        if getattr(layout.columns, name) and np.isnan(drawn[:, rows]).any():
            raise InputError(
                "predict.draws: the places' covariance is singular to rounding. Use fewer or more distant places, "
                "or fit with a nugget."
            )
    return Predictive(*(drawn if getattr(layout.columns, name) else None for name, drawn in responses.items()))


@serial_kernel
def _one_draw(
    draw: Arrays,
    noise: Arrays,
    network: Network,
    places: Places,
    apart: Array,
    place: Array,
    occasion: Array,
    year: Array,
) -> Arrays:
    diagonal, responses, fields = jnp.eye(len(apart), dtype=bool), {}, None
    same = diagonal | ((places.station[:, None] == places.station[None]) & (places.station[None] >= 0))

    def root(correlations: Array, white: Array) -> Float[Array, "places places"]:
        return cholesky(correlations - white.T @ white + JITTER * diagonal)

    def scatter(index: Array, white: Array) -> Float[Array, " places"]:
        among = one_of(network.correlations[:3], index, "between", draw["covariance"][index, 1:], apart, same)
        return root(among, white) @ noise["fields"][index]

    if "fields" in draw:
        fields = kriging.draw_fields(draw, network, places, scatter)
        responses["value"] = gev_of(fields[:, place], network.log_scale).from_gumbel(noise["values"])
    if "vectors" in draw:
        shifts, white = kriging.krige_vectors(draw, network, places)
        among = network.correlations[3].between(draw["correlation"], apart, same)
        errors = noise["vectors"] @ cholesky(draw["cross_covariance"]).T
        given_year = jnp.moveaxis(shifts[:, :, year], 2, 0) + jnp.einsum("pq,oqc->opc", root(among, white), errors)
        new_year = jnp.einsum("pq,oqc->opc", root(among, 0 * white), errors)
        vectors = jnp.where(year[:, None, None] >= 0, given_year, new_year)[occasion, place]
        vectors += kriging.angular_means(draw, network, places.designs, fields).T[place]
        responses["direction"] = jnp.arctan2(vectors[:, 1], vectors[:, 0]) % TURN
    return responses
